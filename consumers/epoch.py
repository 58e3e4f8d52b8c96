"""A copy of an epoch's evidence, and the solve that turns it into a model."""

import hashlib
import time
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from pydantic_core import to_json

from crb.pipeline.arrays import UNKNOWN, Floats
from crb.pipeline.learning.learn import learn
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.records.ledger import Entry, gather_evidence
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.status import Status
from crb.pipeline.transport.wire.models import NamedModel
from crb.schemas.fields import from_micros
from crb.schemas.program import Program

# A warm start moves λ within the tolerance. A small fleet does without, since it solves in
# moments anyway, and so its model depends on the records alone, to the last bit.
_WARM_START_USERS = 20_000


@dataclass(frozen=True)
class Epoch:
    """Shares nothing that the learner goes on changing, so it can be solved in another thread."""

    number: int
    evidence: Evidence
    expected_kwh: Floats  # [T, N], as each decision stated it, or NaN
    user_ids: list[str]
    cohort_labels: list[str]
    as_of_us: int

    def version(self, program: Program) -> str:
        digest = hashlib.sha256(program.model_dump_json().encode())
        digest.update(to_json([self.user_ids, self.cohort_labels, self.as_of_us]))
        for array in vars(self.evidence).values():
            digest.update(np.ascontiguousarray(array).data)
        return f"{self.number}-{digest.hexdigest()[:12]}"

    def solve(self, program: Program, version: str, last_multipliers: Floats | None) -> NamedModel:
        started = time.perf_counter()
        large = len(self.user_ids) >= _WARM_START_USERS
        model = learn(self.evidence, program, last_multipliers if large else None)
        if not (np.isfinite(model.indices).all() and np.isfinite(model.kwh_per_hour).all()):
            raise ArithmeticError("the model holds values that are not finite")
        return NamedModel(
            model,
            self.user_ids,
            self.cohort_labels,
            version,
            self.number,
            as_of=from_micros(self.as_of_us),
            solved_at=datetime.now(UTC),
            solve_seconds=time.perf_counter() - started,
        )


def copy_epoch(number: int, entries: list[Entry], roster: Roster, cohorts: Roster) -> Epoch:
    """Users and cohorts are put in the order of their names, not of their arrival."""
    rows = roster.sorted_rows()
    seen = np.zeros(len(rows), bool)
    cohort = np.full(len(rows), UNKNOWN, np.int32)
    for entry in entries:
        seen |= entry.read("status", rows) != Status.NOT_ENROLLED
        if "cohorts" in entry.columns:
            given = entry.read("cohorts", rows)
            cohort = np.where(given == UNKNOWN, cohort, given)
    rows, cohort = rows[seen], cohort[seen]
    used = cohorts.sorted_rows()[np.isin(cohorts.sorted_rows(), cohort)]
    renumbered = np.full(len(cohorts) + 1, UNKNOWN, np.int32)
    renumbered[used] = np.arange(len(used))
    evidence = gather_evidence(entries, rows, renumbered[cohort])
    as_of_us = max(entry.latest_us for entry in entries)
    expected_kwh = np.empty(evidence.states.shape, np.float32)
    for position, entry in enumerate(entries):
        expected_kwh[position] = entry.read("expected_kwh", rows)
    return Epoch(
        number, evidence, expected_kwh, roster.names_of(rows), cohorts.names_of(used), as_of_us
    )
