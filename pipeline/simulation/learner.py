"""A policy that learns as the workers do, from contexts, states, cohorts and measured outcomes."""

from typing import Literal

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.learning.learn import learn
from crb.pipeline.learning.model import Model
from crb.pipeline.planning.problem import Problem
from crb.pipeline.records.event import Event
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.records.status import ELIGIBLE, is_selected
from crb.pipeline.selection.decide import decide, score
from crb.schemas.fields import HOUR_US
from crb.schemas.program import Program, build_program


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
        self.model: Model | None = None  # The one that made the latest choice.
        self.expected_kwh: Floats = np.full(users, np.nan, np.float32)  # [N], by that model
        self.program = program
        self._users = np.arange(users)
        self._cohorts = np.full(users, UNKNOWN)
        if cohorts is not None:
            self._cohorts = np.unique(cohorts, return_inverse=True)[1]
        self._events = 0
        self._choices: list[tuple[int, Ints, Bools]] = []
        self._outcomes: list[Floats] = []

    def signal(self, context: int, states: Ints) -> Bools:
        program = self.program
        if self._events and self._events % program.epoch_events == 0:
            warm_start = self.model.multipliers if self.model else None
            self.model = learn(self.evidence(), program, warm_start)
        event = Event(str(self._events), 0, 0, HOUR_US, context)
        scores = score(program, event, self.model, self._users, states) if self.model else None
        if scores:
            self.expected_kwh = scores.expected_kwh
        everyone = np.full(len(states), ELIGIBLE, np.int8)
        signalled = is_selected(decide(program, event, self._events, everyone, scores).status)
        self._choices.append((context, states.astype(np.int8), signalled))
        return signalled

    def observe(self, measured_kwh: Floats) -> None:
        self._events += 1
        self._outcomes.append(measured_kwh.astype(np.float32))
        memory = self.program.learning.memory_events
        del self._choices[:-memory], self._outcomes[:-memory]

    def evidence(self) -> Evidence:
        """The remembered events, once at least one has been observed."""
        contexts, states, signalled = zip(*self._choices[: len(self._outcomes)], strict=True)
        return Evidence(
            contexts=np.array(contexts),
            hours=np.ones(len(contexts)),
            states=np.stack(states),
            signalled=np.stack(signalled),
            reduction_kwh=np.stack(self._outcomes),
            cohorts=self._cohorts,
            enrolled=np.ones(len(self._users), bool),
        )
