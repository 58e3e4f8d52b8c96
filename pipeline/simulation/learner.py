"""The engine as a policy, for a fleet whose contexts and states are numbers."""

from datetime import UTC, datetime, timedelta
from typing import Literal

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.engine.loop import Loop
from crb.pipeline.planning.problem import Problem
from crb.pipeline.records.status import is_selected
from crb.schemas.inputs import Context, EnrollmentBatch, ObservationBatch, OutcomeBatch
from crb.schemas.program import Program, build_program

_FIRST_START = datetime(2024, 1, 1, tzinfo=UTC)
_HOUR = timedelta(hours=1)


def default_program(
    problem: Problem, seed: int, method: Literal["pooled", "paper"] = "pooled"
) -> Program:
    """What an operator knows of a problem: its labels, budgets and discount."""
    contexts = [str(context) for context in range(problem.contexts)]
    budgets = np.floor(np.minimum(problem.budgets, problem.users)).tolist()
    settings = {
        "name": "simulation",
        "seed": seed,
        "budget": dict(zip(contexts, budgets, strict=True)),
        "discount": float(problem.discount),
        "contexts": {"labels": contexts},
        "states": {"labels": [str(state) for state in range(problem.states)]},
        "learning": {"method": method},
        "exploration": {"mode": "paper" if method == "paper" else "slots"},
    }
    return build_program(settings, "a learner cannot play this problem")


class LearningPolicy:
    """Events last an hour, and each event's outcomes arrive before the next."""

    def __init__(self, program: Program, users: int, cohorts: Ints | None) -> None:
        self.loop = Loop(program)
        self._user_ids = [f"{user:09}" for user in range(users)]
        self._events, self._now, self._signalled = 0, _FIRST_START, np.zeros(users, bool)
        labels: list[str | None] | None = (
            None if cohorts is None else [f"{cohort:09}" for cohort in cohorts.tolist()]
        )
        joining = EnrollmentBatch.model_construct(
            user_id=self._user_ids, action="join", observed_at=self._now, cohort=labels
        )
        self.loop.send(joining, self._now)

    def signal(self, context: int, states: Ints) -> Bools:
        now, names = self._now, self.loop.engine.program.contexts.names
        seen = ObservationBatch.model_construct(
            user_id=self._user_ids, state=states.tolist(), observed_at=now
        )
        self.loop.send(seen, now)
        event = Context(
            event_id=str(self._events),
            announced_at=now,
            start=now,
            end=now + _HOUR,
            context=names[context],
            mode="simulated",
        )
        draft = self.loop.decide(event, now)
        assert draft is not None
        self._signalled = is_selected(draft.selection.status)
        return self._signalled

    def observe(self, measured_kwh: Floats) -> None:
        self._now += _HOUR
        outcomes = OutcomeBatch.model_construct(
            event_id=str(self._events),
            user_id=self._user_ids,
            signalled=self._signalled.tolist(),
            reduction_kwh=measured_kwh.tolist(),
            observed_at=self._now,
        )
        self.loop.send(outcomes, self._now)
        self._events += 1
