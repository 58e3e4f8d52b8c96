"""Walks an engine through a log, and has each policy choose among its candidates for each event.

Every policy learns from what the log shows, whomever it chose itself, and meets the users in the
states that the log's own signals produced. The program's limits count the policy's own signals.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.backtest.log_messages import LogMessages
from crb.pipeline.backtest.reach import Reach
from crb.pipeline.engine.calendar import Announced
from crb.pipeline.engine.candidates import Candidates
from crb.pipeline.engine.decision import Draft
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.epoch import Epoch
from crb.pipeline.policies.models import PolicyModels
from crb.pipeline.policies.names import LEARNER, MYOPIC
from crb.pipeline.policies.registry import POLICIES, POOLED, Policy, Situation
from crb.pipeline.records.ledger import Past
from crb.pipeline.records.status import ELIGIBLE, Status, is_selected
from crb.pipeline.selection.decide import budget_of, decide
from crb.pipeline.selection.rules import apply_limits, bears_on_limits
from crb.pipeline.selection.scores import Scores
from crb.pipeline.shards import Runner
from crb.schemas.inputs import Batch
from crb.schemas.program import Contexts, Program, States


@dataclass(frozen=True)
class Choices:
    """Whom one policy chose."""

    selected: Bools  # [T, N], one draw
    probability: Floats  # [T, N] float32, given the earlier events
    # [T, N] float16: the share of the open users who rank above each user, or infinity if closed.
    # It is NaN where the policy has no ranking, and chooses by lot.
    standing: Floats


@dataclass(frozen=True)
class Walk:
    choices: dict[str, Choices]
    states: Ints  # [T, N], as the policies took them, or UNKNOWN
    last_epoch: Callable[[], Epoch | None]  # With all of the outcomes.
    multipliers: dict[str, float]  # The learner's at the last event, by context.
    unconverged: int  # Epochs in which the learner's solve stopped short of its tolerance.
    late_outcomes: int  # Those that the workers would have refused.


def walk(
    messages: LogMessages,
    policies: Mapping[str, Policy] | Iterable[str] = POLICIES,
    after_event: Callable[[], None] = lambda: None,
    *,
    assumed: bool = False,
    runner: Runner | None = None,
    reach: Reach | None = None,
) -> Walk:
    """Return the choices of each policy, which may also be given by a built-in one's name.

    An `assumed` program knows only of the labels that have appeared so far.
    """
    runner = runner or Runner()
    engine, shape = CoreEngine(messages.program, runner=runner), messages.log.present.shape
    engine.roster.add(messages.log.user_ids)  # So that its rows are the log's columns.
    named = policies if isinstance(policies, Mapping) else {x: POLICIES[x] for x in policies}
    walking = {name: x for name, x in named.items() if messages.knows_load or not x.needs_load}
    choices = {
        name: Choices(
            np.zeros(shape, bool), np.zeros(shape, np.float32), np.full(shape, np.inf, np.float16)
        )
        for name in walking
    }
    states, models, late = np.full(shape, UNKNOWN, np.int8), PolicyModels(engine.roster), 0

    def send(batches: Iterable[Batch]) -> int:
        found = (bad for batch in batches for bad in engine.take(batch, np.zeros(1, int)))
        return sum(int(bad.rows.sum()) for bad in found)

    def choose(position: int, announced: Announced) -> Draft:
        event = asked = messages.events[position]
        epoch = engine.epoch(event.announced_us)
        now = announced.context.announced_at
        draft = engine.draft(announced, None, now, epoch.doubts if epoch else None)
        candidates, users = draft.candidates, draft.candidates.rows
        states[position, users] = candidates.states
        known = _labels_so_far(messages, states, position) if assumed else messages.program
        is_open = candidates.status != Status.OTHER_ZONE
        if reach is not None:
            is_open &= ~reach.closed[position, users]
            if outside := int(reach.comparison[users].sum()):
                asked = replace(event, budget=budget_of(known, event, len(users) - outside))
        describe_users = cache(partial(messages.known_of_users, position, users))
        for name, policy in walking.items():
            program, chosen = policy.adapt(known), choices[name]
            own = _own_signals(messages, position, users, chosen.selected)
            future = engine.future(program, event, own, len(users))
            status = _own_limits(messages, position, candidates, own)
            status[(status == ELIGIBLE) & ~is_open] = Status.UNAVAILABLE
            planned = replace(candidates, future=future)
            scores = policy.scores(
                Situation(program, planned, status == ELIGIBLE, epoch, models, describe_users)
            )
            selection = decide(program, asked, position, status, scores)
            if name in (LEARNER, MYOPIC):
                # They share one model, which learns from how far its own forecasts have missed.
                draft = replace(draft, selection=replace(draft.selection, scores=scores))
            if name == LEARNER and event.target_kw:
                # The others get as many signals, since most of them forecast nothing.
                signals = int(np.count_nonzero(is_selected(selection.status)))
                asked = replace(event, target_kw=None, budget=signals)
            chosen.selected[position, users] = is_selected(selection.status)
            chosen.probability[position, users] = selection.probability
            chosen.standing[position, users[is_open]] = _standing(scores, is_open, position)
        return draft

    for position in range(len(messages.events)):
        late += send(messages.before(position))
        announced = engine.announce(messages.context(position), 0)
        assert announced is not None
        draft = runner.persist(partial(choose, position, announced))
        engine.record(draft.message())  # The log's own signals then replace the draft's.
        send(messages.after(position))
        after_event()
    late += send(messages.before(len(messages.events)))
    last_epoch = partial(engine.epoch, whole=False)
    multipliers, unconverged = models.multipliers.get(POOLED, {}), models.unconverged.get(POOLED, 0)
    return Walk(choices, states, last_epoch, multipliers, unconverged, late)


def _standing(scores: Scores | None, is_open: Bools, seed: int) -> Floats:
    """Return the open users' ranks as shares, with the best near 0. Ties are broken by lot."""
    if scores is None:
        return np.full(np.count_nonzero(is_open), np.nan)
    order = np.random.default_rng(seed).permutation(np.count_nonzero(is_open))
    order = order[np.argsort(-scores.index[is_open][order], kind="stable")]
    standing = np.empty(len(order))
    standing[order] = (np.arange(len(order)) + 0.5) / len(order)
    return standing


def _labels_so_far(messages: LogMessages, states: Ints, position: int) -> Program:
    program = messages.program
    if labels := program.contexts.labels:
        count = max(event.context for event in messages.events[: position + 1]) + 1
        program = program.model_copy(update={"contexts": Contexts(labels=labels[:count])})
    if labels := program.states.labels:
        count = int(states[: position + 1].max()) + 1
        program = program.model_copy(update={"states": States(labels=labels[:count])})
    return program


def _own_signals(messages: LogMessages, position: int, users: Ints, selected: Bools) -> list[Past]:
    program, event = messages.program, messages.events[position]
    return [
        Past(earlier, selected[at, users], reduction_kwh=np.empty(0))
        for at, earlier in enumerate(messages.events[:position])
        if bears_on_limits(program, event, earlier.start_us, earlier.end_us)
    ]


def _own_limits(
    messages: LogMessages, position: int, candidates: Candidates, own: list[Past]
) -> Ints:
    users = candidates.rows
    status = apply_limits(messages.program, candidates.event, own, len(users))
    status[candidates.status == Status.OTHER_ZONE] = Status.OTHER_ZONE
    if (propensity := messages.log.propensity) is not None:
        # Nothing shows what those whom the rules held back in the log itself would have done.
        held_back = (candidates.status != ELIGIBLE) & (propensity[position, users] == 0)
        status[held_back] = Status.UNAVAILABLE
    return status
