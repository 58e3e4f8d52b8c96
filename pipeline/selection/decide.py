"""One event's decision: from a model and the users' states to each user's status."""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE, Status
from crb.pipeline.selection.choose import choose, draw_control, event_generator
from crb.pipeline.selection.scores import Scores
from crb.schemas.fields import budget_count
from crb.schemas.program import Program


@dataclass(frozen=True)
class Selection:
    status: Ints  # [N], values of Status
    probability: Floats  # [N]
    budget: int
    epsilon: float


def budget_of(program: Program, event: Event, users: int) -> int:
    given = program.by_context(program.budget)[event.context]
    return budget_count(given if event.budget is None else event.budget, users)


def decide(
    program: Program, event: Event, earlier_events: int, status: Ints, scores: Scores | None
) -> Selection:
    """Choose among the enrolled users, in id order, whose `status` is ELIGIBLE.

    Without `scores` there is no model yet: all users are equal, so the choice is by lot.
    """
    status = status.copy()
    rng = event_generator(program.seed, event.id)
    budget = budget_of(program, event, len(status))
    epsilon = program.exploration.epsilon(earlier_events)
    control_share = program.rules.control_share
    eligible = status == ELIGIBLE.value

    if scores is not None and not program.fills_budget:
        # The index charges λ for the slot, but a slot that stays empty earns nothing.
        worthless = scores.index <= -float(scores.multipliers[event.context])
        dropped = worthless & eligible
        eligible &= ~worthless
        status[np.flatnonzero(dropped)] = Status.NOT_WORTH
        # They have their share of controls too, so that the control group mirrors all eligible.
        status[draw_control(dropped, control_share, rng)] = Status.CONTROL

    choice = choose(
        np.zeros(len(status), np.float32) if scores is None else scores.index,
        budget,
        rng,
        candidates=eligible,
        epsilon=epsilon,
        whole_event=program.exploration.mode == "paper",
        control_share=control_share,
    )
    status[choice.greedy] = Status.SELECTED
    status[choice.explored] = Status.EXPLORED
    status[choice.control] = Status.CONTROL
    return Selection(status, choice.probability, budget, epsilon)
