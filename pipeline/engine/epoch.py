"""Takes a snapshot of an epoch's evidence, and learns a model from it."""

import hashlib
from dataclasses import dataclass

import numpy as np
from pydantic_core import to_json

from crb.pipeline.arrays import UNKNOWN, Floats, Place
from crb.pipeline.engine.checks.screen import Screen
from crb.pipeline.engine.evidence_store import EvidenceStore
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.engine.users import Users
from crb.pipeline.records.evidence import ShardedEvidence
from crb.pipeline.records.ledger import Entry
from crb.pipeline.records.status import Status
from crb.schemas.doubts import Doubts
from crb.schemas.program import Program
from crb.version import __version__

# A warm start moves λ within the tolerance. A smaller fleet does without, since it solves in
# moments anyway, and so its model depends on the messages alone, to the last bit.
LARGE_FLEET = 20_000


@dataclass(frozen=True)
class Epoch:
    """A snapshot of the evidence, from which one model is learned.

    It shares nothing that the engine goes on changing, so it can be solved in another thread.
    """

    number: int
    evidence: ShardedEvidence
    digest: bytes  # Of the evidence.
    user_ids: list[str]  # Shard by shard, as a model's rows are.
    cohort_labels: list[str]
    as_of_us: int
    place: Place  # For the model's tables.
    doubts: Doubts

    def solve(
        self, program: Program, last_version: str | None, last_multipliers: Floats | None
    ) -> NamedModel | None:
        """Learn this epoch's model, or return None if it would be the last one again."""
        from crb.pipeline.learning.learn import learn  # A decider is spared the slow import.

        version = self.version(program)
        if version == last_version:
            return None
        large = len(self.user_ids) >= LARGE_FLEET
        model = learn(self.evidence, program, last_multipliers if large else None, self.place)
        return NamedModel(
            model=model,
            user_ids=self.user_ids,
            cohort_labels=self.cohort_labels,
            version=version,
            epoch=self.number,
            as_of_us=self.as_of_us,
            doubts=self.doubts,
        )

    def version(self, program: Program) -> str:
        """Return the model's version: the epoch's number, and a hash of all that determines it."""
        digest = hashlib.sha256(program.fingerprint())
        digest.update(to_json([__version__, self.user_ids, self.cohort_labels, self.as_of_us]))
        digest.update(self.digest + to_json(self.doubts))
        return f"{self.number}-{digest.hexdigest()[:12]}"


def copy_epoch(
    number: int,
    entries: list[Entry],
    users: Users,
    known_us: int | None,
    screen: Screen,
    store: EvidenceStore,
    place: Place,
) -> Epoch | None:
    """Return a snapshot of the entries' screened evidence, or None if they have no user.

    `entries` are in the order of their decisions.
    """
    latest, entries = entries[-1], sorted(entries, key=lambda entry: entry.event.order)
    rows, labels = users.roster.sorted_rows(), users.cohorts.sorted_rows()
    seen, cohort = np.zeros(len(rows), bool), np.full(len(rows), UNKNOWN, np.int32)
    for entry in entries:
        status, given = (entry.columns.get(x, rows[:0])[: len(rows)] for x in ("status", "cohorts"))
        seen[: len(status)] |= status != Status.NOT_ENROLLED.value
        np.copyto(cohort[: len(given)], given, where=given != UNKNOWN)
    if not len(rows := rows[seen[rows]]):
        return None
    used = labels[np.isin(labels, cohort)]
    renumbered = np.full(len(labels) + 1, UNKNOWN, np.int32)
    renumbered[used] = np.arange(len(used))
    as_of_us = max(entry.latest_us(known_us) for entry in entries)
    features = users.features.at(as_of_us, latest.event.live, rows)
    enrolled = latest.read("status", rows) != Status.NOT_ENROLLED.value
    cohorts = renumbered[cohort[rows]]
    screened = screen.apply(entries, known_us, users.roster, rows, features)
    evidence, digest = store.gather(
        entries, known_us, rows, cohorts, enrolled, screened.features, screened.held_out
    )
    return Epoch(
        number=number,
        evidence=evidence,
        digest=digest,
        user_ids=users.roster.names_of(rows[evidence.order]),
        cohort_labels=users.cohorts.names_of(used),
        as_of_us=as_of_us,
        place=place,
        doubts=screened.doubts,
    )
