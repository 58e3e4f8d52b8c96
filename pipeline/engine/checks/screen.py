"""Decides which of an epoch's evidence the learner may use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.engine.checks import loads
from crb.pipeline.engine.checks.outcomes import Finding, find_implausible
from crb.pipeline.engine.checks.profile import OutcomeSample, Profile
from crb.pipeline.engine.checks.reviews import Reviews
from crb.pipeline.records.features import LOAD_KW, UserFeatures
from crb.pipeline.records.ledger import Entry
from crb.pipeline.records.roster import Roster
from crb.schemas.doubts import MAX_NAMED, Doubts, HeldOutEvent

_EXCLUDED = Finding("excluded", "the operator has excluded it")


@dataclass(frozen=True)
class Screened:
    """The result of the plausibility checks on one epoch's evidence."""

    held_out: set[str]  # The ids of the events whose reductions must not be learned from.
    features: UserFeatures  # With the doubted loads lowered.
    doubts: Doubts


@dataclass
class _Cached:
    """An event's outcome sample and profile, with the inputs that they were computed from."""

    entry: Entry
    version: tuple[int, int | None, float]
    sample: OutcomeSample
    loads: tuple[bytes, float] | None = None
    profile: Profile | None = None


class Screen:
    """Runs the plausibility checks on an epoch's evidence.

    Apart from the `reviews`, it keeps only a cache.
    """

    def __init__(self) -> None:
        self.reviews = Reviews()
        self._cache: dict[str, _Cached] = {}

    def apply(
        self,
        entries: Sequence[Entry],
        known_us: int | None,
        roster: Roster,
        rows: Ints,
        features: UserFeatures,
    ) -> Screened:
        """Check the entries, oldest first, and the features of the roster's `rows`, in id order."""
        load_kw = features.numbers.get(LOAD_KW, np.full(len(rows), np.nan, np.float32))
        typical_kw = loads.typical_load_kw(load_kw)
        by_row = np.full(len(roster), np.nan, np.float32)
        by_row[rows] = load_kw
        found = self._findings(entries, known_us, rows, by_row, typical_kw)
        trusted = [entry for entry in entries if entry.event.id not in found]
        doubted = loads.outlying(load_kw, typical_kw)
        doubted[doubted] = ~loads.confirmed_by_outcomes(
            load_kw[doubted], rows[doubted], trusted, known_us
        )
        if doubted.any():
            numbers = features.numbers | {LOAD_KW: loads.capped(load_kw, doubted, typical_kw)}
            features = replace(features, numbers=numbers)
        events = [
            HeldOutEvent(event_id=event_id, reason=finding.reason, detail=finding.detail)
            for event_id, finding in found.items()
        ]
        doubts = Doubts(
            held_out=events[-MAX_NAMED:],
            users=roster.names_of(rows[doubted][:MAX_NAMED]),
            user_count=int(doubted.sum()),
        )
        return Screened(set(found), features, doubts)

    def _findings(
        self,
        entries: Sequence[Entry],
        known_us: int | None,
        rows: Ints,
        by_row: Floats,
        typical_kw: float,
    ) -> dict[str, Finding]:
        """Return why each event is held out, oldest first. `by_row` has the roster's loads."""
        reviews = {entry.event.id: self.reviews.of(entry.event.id) for entry in entries}
        self._cache = {key: each for key, each in self._cache.items() if key in reviews}
        checked = [entry for entry in entries if reviews[entry.event.id] != "exclude"]
        profiles = [self._profile(x, known_us, rows, by_row, typical_kw) for x in checked]
        implausible = find_implausible(profiles, [entry.event.context for entry in checked])
        found = {checked[at].event.id: finding for at, finding in implausible.items()}
        return {
            event_id: found.get(event_id, _EXCLUDED)
            for event_id, review in reviews.items()
            if review == "exclude" or (review == "check" and event_id in found)
        }

    def _profile(
        self, entry: Entry, known_us: int | None, rows: Ints, by_row: Floats, typical_kw: float
    ) -> Profile:
        version = entry.writes, entry.cut_us(known_us), entry.event.hours
        cached = self._cache.get(entry.event.id)
        if cached is None or cached.entry is not entry or cached.version != version:
            sample = OutcomeSample.of(entry.past(rows, known_us), rows)
            cached = self._cache[entry.event.id] = _Cached(entry, version, sample)
        load_kw = by_row[cached.sample.rows]
        if cached.profile is None or cached.loads != (load_kw.tobytes(), typical_kw):
            cached.loads = load_kw.tobytes(), typical_kw
            cached.profile = Profile.of(cached.sample, load_kw, typical_kw)
        return cached.profile
