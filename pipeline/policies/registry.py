"""The registry of policies for backtests and simulations, and the adapter for a caller's own.

A policy turns what is known at an event's announcement into a score for each user. The program's
budget and rules then decide whom it signals, in the same way for every policy.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from crb.pipeline.arrays import Bools
from crb.pipeline.engine.candidates import Candidates
from crb.pipeline.engine.checks.promises import check_promise
from crb.pipeline.engine.epoch import Epoch
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.policies.models import LearningMethod, PolicyModels, with_settings
from crb.pipeline.policies.names import (
    LARGEST,
    LEARNER,
    LOGGED,
    MYOPIC,
    PAPER_LEARNER,
    RANDOM,
    RESTLESS,
)
from crb.pipeline.records.event import Event
from crb.pipeline.selection.scores import Scores
from crb.schemas.errors import InputError
from crb.schemas.fields import from_micros
from crb.schemas.program import Program

POOLED = LearningMethod("pooled", growth=1.1)
_PAPER = LearningMethod("paper", growth=1.25)
_BLIND = LearningMethod("pooled", growth=1.25, context_blind=True)

ScoreFunction = Callable[[Mapping[str, Any], pl.DataFrame], Any]
"""A caller's own policy: from an event's fields and its eligible users to a score for each row."""


@dataclass(frozen=True)
class Situation:
    """What a policy may know when an event is announced."""

    program: Program
    candidates: Candidates  # The N enrolled users.
    eligible: Bools  # [N], whom this policy may signal
    epoch: Epoch | None
    models: PolicyModels
    describe_users: Callable[[], pl.DataFrame]  # Returns N rows of features and history.


def _pooled(program: Program) -> Program:
    return with_settings(program, "learning", method="pooled")


def _as_in_the_paper(program: Program) -> Program:
    program = with_settings(program, "learning", method="paper")
    return with_settings(program, "exploration", mode="paper")


def _without_exploration(program: Program) -> Program:
    """Return the program for a policy that does not learn, and so has no cause to explore."""
    return with_settings(program, "exploration", start=0.0, end=0.0)


@dataclass(frozen=True)
class Policy:
    """A way of choosing whom to signal."""

    description: str
    colour: str
    scores: Callable[[Situation], Scores | None]  # Without scores, the choice is by lot.
    # Returns the program as this policy runs it. The rules are never changed.
    adapt: Callable[[Program], Program] = field(default=_pooled)
    is_usual: bool = True  # The text and the page show it without being asked.
    needs_load: bool = False


def _learned_scores(known: Situation, held: HeldModel | None) -> Scores | None:
    """Return a model's scores, after the same checks that the decider makes."""
    scores = known.candidates.scores(known.program, held)
    return check_promise(known.candidates, scores, held, known.models.roster)[0]


def _learner_scores(known: Situation) -> Scores | None:
    return _learned_scores(known, known.models.model(POOLED, known.program, known.epoch))


def _unplanned_scores(known: Situation, learner: LearningMethod) -> Scores | None:
    """Return a model's scores without a plan for the season, which only `learner` makes."""
    held = known.models.model(learner, known.program, known.epoch)
    return _learned_scores(replace(known, candidates=replace(known.candidates, future=None)), held)


def _myopic_scores(known: Situation) -> Scores | None:
    program, context = known.program, known.candidates.event.context
    scores = _unplanned_scores(known, POOLED)
    if scores is None or scores.expected_kwh is None:
        return scores
    value = program.by_context(program.rules.value_per_kwh)[context]
    cost = program.by_context(program.rules.signal_cost)[context]
    gain = value * scores.expected_kwh - cost
    return replace(scores, index=gain, multipliers=np.zeros(len(program.contexts.names)))


def _restless_scores(known: Situation) -> Scores | None:
    program, event = known.program, known.candidates.event
    held = known.models.model(_BLIND, program, known.epoch)
    blind = replace(known.candidates, future=None, event=replace(event, context=0))
    value = program.by_context(program.rules.value_per_kwh)[event.context]
    priced = with_settings(program, "rules", value_per_kwh=value)
    scores = _learned_scores(replace(known, program=priced, candidates=blind), held)
    contexts = len(program.contexts.names)
    return scores and replace(scores, multipliers=np.resize(scores.multipliers, contexts))


POLICIES = {
    LEARNER: Policy(
        "What crb runs. It pools evidence over users, and weighs context and fatigue.",
        "#0b6e63",
        _learner_scores,
    ),
    PAPER_LEARNER: Policy(
        "The published algorithm, which learns each user alone.",
        "#8a63b8",
        lambda known: _unplanned_scores(known, _PAPER),
        _as_in_the_paper,
        is_usual=False,
    ),
    MYOPIC: Policy(
        "The learner's estimates, ranked by this event's gain alone.",
        "#d98a1f",
        _myopic_scores,
        is_usual=False,
    ),
    RESTLESS: Policy("The learner, blind to context.", "#4a8fd0", _restless_scores, is_usual=False),
    LARGEST: Policy(
        "The users with the highest usual load.",
        "#b5483a",
        lambda known: known.candidates.scores_by_load(known.program),
        _without_exploration,
        needs_load=True,
    ),
    RANDOM: Policy("A lottery.", "#98a1aa", lambda _: None),
}
_OWN_COLOURS = ("#c2529b", "#7a8b1e", "#8c5a2b", "#2a4fb0")


def select_policies(
    names: Iterable[str] = (), own: Mapping[str, ScoreFunction] | None = None, *, usual_only: bool
) -> dict[str, Policy]:
    """Return the built-in policies to score, followed by the caller's `own`.

    Without `names` they are all of them, or the usual ones if `usual_only`. Names of other policies
    add those to the usual ones. Once a usual one is named, only the named ones are scored.
    """
    wanted = set(names)
    for name in sorted(wanted - {*POLICIES, LOGGED}):
        raise InputError(f"--policy: {name!r} is not one of {', '.join([*POLICIES, LOGGED])}")
    usual = {name for name, policy in POLICIES.items() if policy.is_usual}
    if wanted.isdisjoint(usual):
        wanted |= usual if wanted or usual_only else set(POLICIES)
    chosen = {name: policy for name, policy in POLICIES.items() if name in wanted}
    for position, (name, function) in enumerate((own or {}).items()):
        if name in POLICIES or name == LOGGED:
            raise InputError(f"policies: {name!r} is a built-in policy; give yours another name")
        if not (isinstance(name, str) and name and callable(function)):
            raise InputError(f"policies: {name!r} must be a name for a function of (event, users)")
        chosen[name] = _own_policy(name, function, _OWN_COLOURS[position % len(_OWN_COLOURS)])
    return chosen


def _own_policy(name: str, function: ScoreFunction, colour: str) -> Policy:
    def scores(known: Situation) -> Scores | None:
        if not known.eligible.any():
            return None
        fields = event_fields(known.program, known.candidates.event)
        users = known.describe_users().with_columns(_labels(known)).filter(known.eligible)
        where = f"policy {name!r}, in event {fields['event_id']!r},"
        try:
            returned = function(fields, users)
            if isinstance(returned, pl.Expr):
                returned = users.select(returned).to_series()
            values = np.asarray(returned, float)
        except Exception as error:
            raise InputError(f"{where} raised {type(error).__name__}: {error}") from error
        if values.shape != (len(users),):
            raise InputError(
                f"{where} returned scores of shape {values.shape} for {len(users):,} users"
            )
        for row in np.flatnonzero(np.isnan(values))[:1].tolist():
            raise InputError(f"{where} gave user {users['user_id'][row]!r} a null or NaN score")
        # Ranks keep the order of any scores, and are positive, so that no user counts as worthless.
        index = np.zeros(len(known.eligible), np.float32)
        index[known.eligible] = np.unique(values, return_inverse=True)[1] + 1
        return Scores(index, None, np.zeros(len(known.program.contexts.names)))

    documented = function.func if isinstance(function, partial) else function
    summary = (documented.__doc__ or "").strip().partition("\n")[0]
    return Policy(summary or "Your own policy.", colour, scores, _without_exploration)


def _labels(known: Situation) -> list[pl.Series]:
    """Return the users' observed states and their cohorts, where the program has any."""
    users = known.candidates
    columns = {
        "state": (known.program.states.labels, users.states),
        "cohort": (users.cohort_labels, users.cohorts),
    }
    # UNKNOWN is −1, so it picks the null at the end.
    return [
        pl.Series(name, [*labels, None], pl.String).gather(codes.astype(np.int64))
        for name, (labels, codes) in columns.items()
        if labels
    ]


def event_fields(program: Program, event: Event) -> dict[str, Any]:
    """Return an event as a caller's own policy or fleet is given it."""
    return event.features | {
        "event_id": event.id,
        "start": from_micros(event.start_us),
        "end": from_micros(event.end_us),
        "hours": event.hours,
        "context": program.contexts.names[event.context],
        "target_kw": event.target_kw,
    }
