"""Copies the ledger into shards of evidence, and reuses the parts that have not changed.

A shard is a range of the roster's rows, so a new user changes only the last. Within it, users are
in the order of their names. A fleet of one shard therefore does not depend on who came first.
"""

import hashlib
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crb.pipeline.arrays import Bools, Ints
from crb.pipeline.records.evidence import Row, Shard, ShardedEvidence
from crb.pipeline.records.features import UserFeatures
from crb.pipeline.records.ledger import Entry
from crb.pipeline.shards import Handle, Runner, ShardLayout

SHARD_USERS = 2**16


@dataclass(frozen=True)
class _Kept:
    """A piece of evidence that the runner holds, with the digest of its contents."""

    handle: Handle
    digest: bytes
    source: object = None  # What it was made from. While that is the same, so is it.
    signals: int = 0


class EvidenceStore:
    """A cache of the evidence that the runner holds, so that an epoch sends only what changed."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._rows: dict[tuple[str, int], tuple[Entry, _Kept]] = {}  # By event and shard.
        self._features: dict[int, _Kept] = {}

    def forget_all_but(self, event_ids: Iterable[str]) -> None:
        wanted = set(event_ids)
        self._rows = {key: kept for key, kept in self._rows.items() if key[0] in wanted}

    def gather(
        self,
        entries: Sequence[Entry],
        known_us: int | None,
        rows: Ints,
        cohorts: Ints,
        enrolled: Bools,
        features: UserFeatures,
        held_out: Container[str],
    ) -> tuple[ShardedEvidence, bytes]:
        """Return the evidence on the roster's `rows` [N], and its digest.

        Entries come oldest first. Events that are `held_out` have their reductions left unknown.
        """
        runner, numbers = self._runner, (rows // SHARD_USERS).astype(np.int16)
        order = np.argsort(numbers, kind="stable").astype(np.int32)
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        layout = ShardLayout({int(numbers[own[0]]): own for own in groups})

        shards, digests, signals = {}, [], np.zeros(len(entries), int)
        for shard, own in layout.positions.items():
            users, membership = rows[own], (cohorts[own], enrolled[own])
            source = _digest([users])
            kept = [
                self._row(shard, x, x.cut_us(known_us), x.event.id in held_out, users, source)
                for x in entries
            ]
            shard_features = self._shard_features(shard, features.take(own))
            handles = [each.handle for each in kept]
            shards[shard] = runner.submit(shard, Shard, handles, *membership, shard_features.handle)
            digests += [_digest(membership), shard_features.digest, *(each.digest for each in kept)]
            signals += [each.signals for each in kept]

        events = [entry.event for entry in entries]
        names = sorted({name for event in events for name in event.features})
        evidence = ShardedEvidence(
            contexts=np.array([event.context for event in events]),
            start_us=np.array([event.start_us for event in events]),
            hours=np.array([event.hours for event in events]),
            budgets=np.array(
                [x.budget_brought(n) for x, n in zip(events, signals, strict=True)], float
            ),
            covariates={
                x: np.array([event.features.get(x) for event in events], float) for x in names
            },
            placebos=np.array([entry.has_placebo(known_us) for entry in entries]),
            cohorts=cohorts,
            enrolled=enrolled,
            layout=layout,
            shards=shards,
            runner=runner,
        )
        by_event = evidence.contexts, evidence.start_us, evidence.hours, evidence.budgets
        digests += [_digest([*by_event, evidence.placebos, *evidence.covariates.values()], names)]
        return evidence, hashlib.sha256(b"".join(digests)).digest()

    def _row(
        self,
        shard: int,
        entry: Entry,
        known_us: int | None,
        held_out: bool,
        rows: Ints,
        users: bytes,
    ) -> _Kept:
        """Return one event's evidence for one shard, which is rebuilt only if its source changed.

        `users` is the digest of the shard's `rows`.
        """
        key, source = (entry.event.id, shard), (entry.writes, known_us, held_out, users)
        before, kept = self._rows.get(key, (None, None))
        if (
            kept
            and before is entry
            and kept.source == source
            and self._runner.holds(shard, kept.handle)
        ):
            return kept
        past = entry.past(rows, known_us)
        row = Row(
            entry.read("states", rows),
            past.signalled,
            (past.unmeasured() if held_out else past).reduction_kwh,
            entry.read("expected_kwh", rows),
        )
        digest = _digest(row)
        kept = _Kept(
            self._keep(shard, row, digest, kept),
            digest,
            source,
            int(np.count_nonzero(row.signalled)),
        )
        self._rows[key] = entry, kept
        return kept

    def _shard_features(self, shard: int, features: UserFeatures) -> _Kept:
        columns = [*features.numbers.items(), *features.labels.items()]
        digest = _digest([values for _, values in columns], [name for name, _ in columns])
        handle = self._keep(shard, features, digest, self._features.get(shard))
        self._features[shard] = _Kept(handle, digest)
        return self._features[shard]

    def _keep(self, shard: int, value: object, digest: bytes, before: _Kept | None) -> Handle:
        """Give a value to the runner and return its handle, unless the runner holds it already."""
        if before and before.digest == digest and self._runner.holds(shard, before.handle):
            return before.handle
        return self._runner.keep(shard, value)


def _digest(arrays: Iterable[NDArray[Any]], names: Sequence[str] = ()) -> bytes:
    digest = hashlib.sha256("\n".join(names).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()
