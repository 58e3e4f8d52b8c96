"""A fleet with a known model as a world: an hour's event each day, with its states observed."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from crb.pipeline.arrays import Bools
from crb.pipeline.planning.problem import Problem
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.world import Response, event_id, home_ids, measured
from crb.schemas.inputs import Batch, Context, EnrollmentBatch, ObservationBatch
from crb.schemas.program import Program, build_program

_FIRST_START = datetime(2024, 6, 1, 17, tzinfo=UTC)
_NOTICE = timedelta(hours=4)
_LENGTH = timedelta(hours=1)
_METERING_DELAY = timedelta(hours=6)


def default_program(problem: Problem, seed: int) -> Program:
    """Return the program that has a problem's contexts, states, budgets and discount."""
    contexts = [str(context) for context in range(problem.contexts)]
    budgets = np.floor(np.minimum(problem.budgets, problem.users)).tolist()
    settings = {
        "name": "simulation",
        "seed": seed,
        "budget": dict(zip(contexts, budgets, strict=True)),
        "discount": float(problem.discount),
        "contexts": {"labels": contexts},
        "states": {"labels": [str(state) for state in range(problem.states)]},
    }
    return build_program(settings, "a learner cannot play this problem")


class MarkovWorld:
    def __init__(
        self,
        problem: Problem,
        noise_kwh: float,
        seed: int,
        program: Program,
        cohort_labels: Sequence[str] = (),
    ) -> None:
        self.user_ids, self.response = home_ids(problem.users), 1.0
        self.problem, self._program, self._cohort_labels = problem, program, cohort_labels
        self._fleet, self._played = Fleet(problem, noise_kwh, seed), 0

    def enrollment(self) -> EnrollmentBatch:
        cohorts, labels = self.problem.cohorts, self._cohort_labels
        named: list[str | None] | None = None
        if cohorts is not None and len(np.unique(cohorts)) > 1:
            named = [labels[each] if labels else f"{each:09}" for each in cohorts.tolist()]
        joined_at = _FIRST_START - timedelta(days=1)
        return EnrollmentBatch.model_construct(
            user_id=self.user_ids, action="join", observed_at=joined_at, cohort=named
        )

    def context(self) -> Context:
        start, names = _FIRST_START + timedelta(days=self._played), self._program.contexts.names
        return Context(
            event_id=event_id(self._played),
            announced_at=start - _NOTICE,
            start=start,
            end=start + _LENGTH,
            # A program with other contexts gets the fleet's spread evenly over its own.
            context=names[self._fleet.context * len(names) // self.problem.contexts],
            mode="simulated",
        )

    def news(self) -> list[Batch]:
        if not (labels := self._program.states.labels):
            return []
        states, at = np.array(labels, object)[self._fleet.states], self.context().announced_at
        return [
            ObservationBatch.model_construct(
                user_id=self.user_ids, state=states.tolist(), observed_at=at
            )
        ]

    def respond(self, signalled: Bools) -> Response:
        event, self._fleet.response = self.context(), self.response
        true_kwh, kwh = self._fleet.step(signalled)
        self._played += 1
        at = event.end + _METERING_DELAY
        return Response(true_kwh, measured(event.event_id, self.user_ids, signalled, kwh, at), at)
