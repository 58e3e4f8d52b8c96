"""The model that each learning policy holds as it goes through the events."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.engine.epoch import LARGE_FLEET, Epoch
from crb.pipeline.engine.loop import relearn
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.learning.budgets import expected_budgets
from crb.pipeline.records.evidence import ShardedEvidence
from crb.pipeline.records.roster import Roster
from crb.schemas.program import Contexts, Program


@dataclass(frozen=True)
class LearningMethod:
    """A way of learning. Policies that have the same one share its model."""

    name: str
    # In a large fleet, learning after every event would take nearly all of the time and change
    # little. So the model is learned anew only when the events have grown by this factor.
    growth: float
    context_blind: bool = False


@dataclass(frozen=True)
class _Learned:
    held: HeldModel | None
    epoch: int
    as_of_us: int
    labels: tuple[int, int]  # How many contexts and states were known.


class PolicyModels:
    """Holds each learner's latest model. Events must come in order."""

    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self._latest: dict[LearningMethod, _Learned] = {}
        self.multipliers: dict[LearningMethod, dict[str, float]] = {}  # The latest, by context.
        # How many solves stopped short of the tolerance.
        self.unconverged: Counter[LearningMethod] = Counter()

    def model(
        self, learner: LearningMethod, program: Program, epoch: Epoch | None
    ) -> HeldModel | None:
        """Return the learner's model for this epoch, and learn it first if that is due."""
        if epoch is None:
            return None
        labels = len(program.contexts.names), len(program.states.names)
        last, held = self._latest.get(learner), None
        if last and last.labels == labels:
            held, large = last.held, len(epoch.user_ids) >= LARGE_FLEET
            same = (epoch.number, epoch.as_of_us) == (last.epoch, last.as_of_us)
            recent = last.epoch < epoch.number < round(learner.growth * last.epoch, 6)
            if same or (large and recent):
                return held
        if learner.context_blind:
            program, evidence = _context_blind(program, epoch.evidence)
            epoch = replace(epoch, evidence=evidence)
        if held := relearn(epoch, program, held, self.roster):
            found = held.model.multipliers.tolist()
            self.multipliers[learner] = dict(zip(program.contexts.names, found, strict=True))
            self.unconverged[learner] += not held.model.converged
        self._latest[learner] = _Learned(held, epoch.number, epoch.as_of_us, labels)
        return held


def with_settings(program: Program, section: str, **settings: object) -> Program:
    """Return the program with some keys of one section replaced."""
    changed = getattr(program, section).model_copy(update=settings)
    return program.model_copy(update={section: changed})


def _context_blind(program: Program, evidence: ShardedEvidence) -> tuple[Program, ShardedEvidence]:
    """Return the program and the evidence with all contexts merged into one average context."""

    def mean(by_context: list[float]) -> float:
        return float(np.array(by_context)[evidence.contexts].mean())

    users = int(evidence.enrolled.sum())
    counts = expected_budgets(program, evidence.contexts, evidence.budgets, users).tolist()
    program = with_settings(
        program,
        "rules",
        signal_cost=mean(program.by_context(program.rules.signal_cost)),
        value_per_kwh=mean(program.by_context(program.rules.value_per_kwh)),
    )
    blind = {"contexts": Contexts(labels=["all"]), "budget": float(round(mean(counts)))}
    contexts, budgets = np.zeros_like(evidence.contexts), np.full_like(evidence.budgets, np.nan)
    return program.model_copy(update=blind), replace(evidence, contexts=contexts, budgets=budgets)
