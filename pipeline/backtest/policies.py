"""What each policy makes of the events so far. All use the workers' learner and its scores."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crb.pipeline.backtest.history import History, Lesson
from crb.pipeline.learning.learn import learn
from crb.pipeline.learning.model import Model
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.selection.decide import Scores, score
from crb.schemas.fields import budget_count
from crb.schemas.program import Contexts, Program

LOGGED = "logged"
POLICIES = ("learner", "paper-learner", "myopic", "restless", "random")

# As in the workers, a fleet of this size starts each solve from the last one's multipliers.
LARGE_FLEET = 20_000
# In a large fleet the paper's learner would cost more than all the others together. So it learns
# anew only when the events have grown by this factor.
_PAPER_GROWTH = 1.25


@dataclass(frozen=True)
class _Learned:
    model: Model
    lesson: Lesson
    epoch: list[int]
    labels: tuple[int, int]  # How many contexts and states were known.


class Scorer:
    """Holds each policy's latest model. Events must come in order."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._latest: dict[str, _Learned] = {}
        self.multipliers: dict[str, float] = {}  # The learner's latest, by context.
        self.unconverged = 0  # How many of the learner's solves stopped short of the tolerance.

    def scores(self, policy: str, program: Program, position: int) -> Scores | None:
        """For the event's users. Without scores, the choice is by lot."""
        history = self._history
        epoch = history.epoch_at(position)
        if policy == "random" or not epoch:
            return None
        learned = self._learn("learner" if policy == "myopic" else policy, program, epoch)
        event, model = history.events[position], learned.model
        rows = history.model_rows(learned.lesson, position)
        states = history.states[position, history.users_at(position)]
        value = program.by_context(program.rules.value_per_kwh)[event.context]
        contexts = len(program.contexts.names)
        if policy == "restless":
            index, expected_kwh = model.score(rows, 0, states, event.hours, value)
            return Scores(index, expected_kwh, np.repeat(model.multipliers, contexts))
        scores = score(program, event, model, rows, states)
        if policy == "myopic":
            cost = program.by_context(program.rules.signal_cost)[event.context]
            return Scores(
                value * scores.expected_kwh - cost, scores.expected_kwh, np.zeros(contexts)
            )
        return scores

    def _learn(self, policy: str, program: Program, epoch: list[int]) -> _Learned:
        labels = len(program.contexts.names), len(program.states.names)
        last, warm_start = self._latest.get(policy), None
        if last and last.labels == labels:
            large = len(last.lesson.users) >= LARGE_FLEET
            recent = epoch[-1] + 1 < _PAPER_GROWTH * (last.epoch[-1] + 1)
            if epoch == last.epoch or (policy == "paper-learner" and large and recent):
                return last
            warm_start = last.model.multipliers if large else None

        lesson = self._history.lesson(epoch)
        evidence = lesson.evidence
        if policy == "restless":
            program = _context_blind(program, evidence)
            evidence = replace(evidence, contexts=np.zeros_like(evidence.contexts))
        model = learn(evidence, program, warm_start)
        if policy == "learner":
            found = model.multipliers.tolist()
            self.multipliers = dict(zip(program.contexts.names, found, strict=True))
            self.unconverged += not model.converged
        self._latest[policy] = _Learned(model, lesson, epoch, labels)
        return self._latest[policy]


def program_of(policy: str, program: Program) -> Program:
    """All policies keep the program's rules, and all but the paper's its exploration."""
    if policy != "paper-learner":
        return _with(program, "learning", method="pooled")
    return _with(_with(program, "learning", method="paper"), "exploration", mode="paper")


def _context_blind(program: Program, evidence: Evidence) -> Program:
    def mean(by_context: list[float]) -> float:
        return float(np.array(by_context)[evidence.contexts].mean())

    users = int(evidence.enrolled.sum())
    counts = [float(budget_count(budget, users)) for budget in program.by_context(program.budget)]
    program = _with(
        program,
        "rules",
        signal_cost=mean(program.by_context(program.rules.signal_cost)),
        value_per_kwh=mean(program.by_context(program.rules.value_per_kwh)),
    )
    blind = {"contexts": Contexts(labels=["all"]), "budget": float(round(mean(counts)))}
    return program.model_copy(update=blind)


def _with(program: Program, section: str, **settings: Any) -> Program:
    changed = getattr(program, section).model_copy(update=settings)
    return program.model_copy(update={section: changed})
