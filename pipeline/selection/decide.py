"""Makes one event's selection, from the users' scores and eligibility."""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE, Status
from crb.pipeline.selection.choose import choose, draw_control, event_generator
from crb.pipeline.selection.scores import Scores
from crb.pipeline.selection.target import Draw, meet_target
from crb.schemas.fields import budget_count
from crb.schemas.program import Program


@dataclass(frozen=True)
class Selection:
    """Each user's status in one event, and their probability of being selected."""

    status: Ints  # [N], values of Status
    probability: Floats  # [N]
    budget: int
    epsilon: float
    scores: Scores | None = None  # As they were ranked by.


def budget_of(program: Program, event: Event, users: int) -> int:
    """Return the most signals that an event may send in a fleet of so many `users`."""
    given = program.by_context(program.budget)[event.context]
    return budget_count(given if event.budget is None else event.budget, users)


def draw_of(program: Program, earlier_events: int) -> Draw:
    """Return the shares of random slots and of controls that a target must allow for.

    In the paper's mode a whole event is random or none of it. No margin could cover that, so the
    share of random slots is then 0.
    """
    slots = program.exploration.mode == "slots"
    return Draw(slots * program.exploration.epsilon(earlier_events), program.rules.control_share)


def worthless(program: Program, event: Event, scores: Scores, for_target: bool) -> Bools:
    """Return a mask [N] of the users whose signal is worth no more than an empty slot.

    The index charges λ for the slot, but a slot that stays empty earns nothing.
    """
    if program.fills_budget or (for_target and scores.expected_kwh is None):
        return np.zeros(len(scores.index), bool)
    harmful = scores.index <= -float(scores.multipliers[event.context])
    if for_target and scores.expected_kwh is not None:  # Whoever adds to it is worth a signal.
        harmful &= scores.expected_kwh <= 0
    return harmful


def decide(
    program: Program,
    event: Event,
    earlier_events: int,
    status: Ints,
    scores: Scores | None,
    held: Bools | None = None,
) -> Selection:
    """Choose among the enrolled users, in id order, whose `status` is ELIGIBLE.

    Without `scores` there is no model yet: all users are equal, so the choice is by lot.
    Users who are `held` were signalled before, and count towards a target.
    """
    status = status.copy()
    rng = event_generator(program.seed, event.id)
    budget = budget_of(program, event, len(status))
    epsilon = program.exploration.epsilon(earlier_events)
    control_share = program.rules.control_share
    eligible = status == ELIGIBLE.value

    if scores is not None:
        dropped = eligible & worthless(program, event, scores, event.target_kw is not None)
        eligible &= ~dropped
        status[np.flatnonzero(dropped)] = Status.NOT_WORTH
        # They have their share of controls too, so that the control group mirrors all eligible.
        status[draw_control(dropped, control_share, rng)] = Status.CONTROL

    signals = budget
    if scores is not None and event.target_kw is not None:
        draw = draw_of(program, earlier_events)
        signals, scores = meet_target(event, scores, eligible, budget, draw, held)
    choice = choose(
        np.zeros(len(status), np.float32) if scores is None else scores.index,
        signals,
        rng,
        candidates=eligible,
        epsilon=epsilon,
        whole_event=program.exploration.mode == "paper",
        control_share=control_share,
    )
    status[choice.greedy] = Status.SELECTED
    status[choice.explored] = Status.EXPLORED
    status[choice.control] = Status.CONTROL
    return Selection(status, choice.probability, budget, epsilon, scores)
