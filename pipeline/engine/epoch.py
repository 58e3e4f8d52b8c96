"""A copy of an epoch's evidence, and the solve that turns it into a model."""

import hashlib
from dataclasses import dataclass

import numpy as np
from pydantic_core import to_json

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.engine.users import Users
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.records.features import UserFeatures
from crb.pipeline.records.ledger import Entry
from crb.pipeline.records.status import Status
from crb.schemas.program import Program
from crb.version import __version__

# A warm start moves λ within the tolerance. A smaller fleet does without, since it solves in
# moments anyway, and so its model depends on the messages alone, to the last bit.
LARGE_FLEET = 20_000


@dataclass(frozen=True)
class Epoch:
    """Shares nothing that the engine goes on changing, so it can be solved in another thread."""

    number: int
    evidence: Evidence
    user_ids: list[str]
    cohort_labels: list[str]
    as_of_us: int

    def solve(
        self, program: Program, last_version: str | None, last_multipliers: Floats | None
    ) -> NamedModel | None:
        """None if the model would be the last one again."""
        from crb.pipeline.learning.learn import learn  # A decider is spared the slow import.

        version = self.version(program)
        if version == last_version:
            return None
        large = len(self.user_ids) >= LARGE_FLEET
        model = learn(self.evidence, program, last_multipliers if large else None)
        if not (np.isfinite(model.indices).all() and np.isfinite(model.kwh_per_hour).all()):
            raise ArithmeticError("the model holds values that are not finite")
        return NamedModel(
            model, self.user_ids, self.cohort_labels, version, self.number, self.as_of_us
        )

    def version(self, program: Program) -> str:
        digest = hashlib.sha256(program.model_dump_json().encode())
        digest.update(to_json([__version__, self.user_ids, self.cohort_labels, self.as_of_us]))
        for name, array in self.evidence.named_arrays():
            digest.update(name.encode())
            digest.update(np.ascontiguousarray(array).data)
        return f"{self.number}-{digest.hexdigest()[:12]}"


def copy_epoch(number: int, entries: list[Entry], users: Users, known_us: int | None) -> Epoch:
    """`entries` are in the order of their decisions. Users are put in the order of their names."""
    latest, entries = entries[-1], sorted(entries, key=lambda entry: entry.event.order)
    rows, labels = users.roster.sorted_rows(), users.cohorts.sorted_rows()
    seen = np.zeros(len(rows), bool)
    cohort = np.full(len(rows), UNKNOWN, np.int32)
    for entry in entries:
        seen |= entry.read("status", rows) != Status.NOT_ENROLLED
        if "cohorts" in entry.columns:
            given = entry.read("cohorts", rows)
            cohort = np.where(given == UNKNOWN, cohort, given)
    rows, cohort = rows[seen], cohort[seen]
    used = labels[np.isin(labels, cohort)]
    renumbered = np.full(len(labels) + 1, UNKNOWN, np.int32)
    renumbered[used] = np.arange(len(used))
    as_of_us = max(entry.latest_us(known_us) for entry in entries)
    features = users.features.at(as_of_us, latest.event.live, rows)
    enrolled = latest.read("status", rows) != Status.NOT_ENROLLED
    evidence = _gather(entries, rows, renumbered[cohort], enrolled, features, known_us)
    return Epoch(
        number, evidence, users.roster.names_of(rows), users.cohorts.names_of(used), as_of_us
    )


def _gather(
    entries: list[Entry],
    rows: Ints,
    cohorts: Ints,
    enrolled: Bools,
    features: UserFeatures,
    known_us: int | None,
) -> Evidence:
    shape = len(entries), len(rows)
    states = np.empty(shape, np.int8)
    signalled = np.empty(shape, bool)
    reduction_kwh, expected_kwh = np.empty((2, *shape), np.float32)
    budgets = np.empty(len(entries))
    for position, entry in enumerate(entries):
        past = entry.past(rows, known_us)
        budgets[position] = past.budget
        states[position] = entry.read("states", rows)
        signalled[position], reduction_kwh[position] = past.signalled, past.reduction_kwh
        expected_kwh[position] = entry.read("expected_kwh", rows)
    events = [entry.event for entry in entries]
    names = sorted({name for event in events for name in event.features})
    return Evidence(
        contexts=np.array([event.context for event in events]),
        start_us=np.array([event.start_us for event in events]),
        hours=np.array([event.hours for event in events]),
        budgets=budgets,
        covariates={x: np.array([event.features.get(x) for event in events], float) for x in names},
        states=states,
        signalled=signalled,
        reduction_kwh=reduction_kwh,
        expected_kwh=expected_kwh,
        cohorts=cohorts,
        features=features,
        enrolled=enrolled,
    )
