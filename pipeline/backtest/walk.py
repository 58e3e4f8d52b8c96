"""Walks forward through a log, and has each policy decide each event as the decider would.

Every policy learns from what the log shows, whomever it chose itself, and meets the users in the
states that the log's own signals produced. The program's limits count the policy's own signals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.backtest.history import History
from crb.pipeline.backtest.policies import POLICIES, Scorer, program_of
from crb.pipeline.records.ledger import Past
from crb.pipeline.records.status import Status, is_selected
from crb.pipeline.selection.decide import decide
from crb.pipeline.selection.rules import apply_limits, memory_us


@dataclass(frozen=True)
class Choices:
    selected: Bools  # [T, N], one draw
    probability: Floats  # [T, N] float32, given the earlier events


@dataclass(frozen=True)
class Walk:
    choices: dict[str, Choices]
    multipliers: dict[str, float]  # The learner's at the last event, by context.
    unconverged: int  # Epochs in which the learner's solve stopped short of its tolerance.


def walk(
    history: History,
    budget: float | None,
    policies: Sequence[str] = POLICIES,
    after_event: Callable[[], None] = lambda: None,
) -> Walk:
    """Without a `budget`, the program's holds."""
    shape = history.log.present.shape
    choices = {
        policy: Choices(np.zeros(shape, bool), np.zeros(shape, np.float32)) for policy in policies
    }
    scorer = Scorer(history)
    for position, event in enumerate(history.events):
        known = history.program_at(position)
        if budget is not None:
            known = known.model_copy(update={"budget": budget})
        users, held_back = history.users_at(position), history.held_back(position)
        for policy, chosen in choices.items():
            program = program_of(policy, known)
            status = _own_limits(history, position, chosen.selected, users)
            status[held_back] = Status.UNAVAILABLE
            scores = scorer.scores(policy, program, position)
            selection = decide(program, event, position, status, scores)
            chosen.selected[position, users] = is_selected(selection.status)
            chosen.probability[position, users] = selection.probability
        after_event()
    return Walk(choices, scorer.multipliers, scorer.unconverged)


def _own_limits(history: History, position: int, selected: Bools, users: Ints) -> Ints:
    event, rules = history.events[position], history.program.rules
    own = (
        Past(earlier, selected[at, users], reduction_kwh=np.empty(0))
        for at, earlier in enumerate(history.events[:position])
        if event.start_us - earlier.end_us <= memory_us(rules)
    )
    return apply_limits(rules, event, own, len(users))
