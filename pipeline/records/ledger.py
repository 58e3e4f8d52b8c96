"""What was decided and what followed, for each recent event and each user.

Every cell holds the outcome that was observed last, so the ledger depends on the set of records
and not on their order or their duplicates. Users are rows of a roster that may grow.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints, Place, in_memory
from crb.pipeline.records.codebook import MOST_CODES, encode
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import Status, is_selected

NEVER = -1
OUTCOME = np.dtype(
    [("row", "<i4"), ("observed_us", "<i8"), ("signalled", "?"), ("reduction_kwh", "<f4")]
)
Outcomes = NDArray[np.void]

_BLANKS = {
    "status": np.int8(Status.NOT_ENROLLED),
    "states": np.int8(UNKNOWN),
    "cohorts": np.int32(UNKNOWN),
    "expected_kwh": np.float32(np.nan),
    "probability": np.float32(0),
    "in_part": np.False_,  # Added or released while the event ran.
    "sent": np.False_,  # Was selected when the event began, whatever later revisions say.
    "bias_kwh": np.float32(np.nan),
    "observed_us": np.int64(NEVER),
    "signalled": np.False_,
    "reduction_kwh": np.float32(np.nan),
}
# Most users share their value in these columns, so they start out dictionary-encoded.
_REPETITIVE = {"observed_us", "probability"}


@dataclass(frozen=True)
class Past:
    """An earlier event as it was known at some moment."""

    event: Event
    signalled: Bools  # [N]
    reduction_kwh: Floats  # [N], NaN where unknown

    def unmeasured(self) -> "Past":
        """Return the same signals, with every reduction unknown."""
        return Past(self.event, self.signalled, np.full_like(self.reduction_kwh, np.nan))


@dataclass
class Entry:
    """One event. A column takes no memory until it is written, and reads as blank past its end."""

    event: Event
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    # Outcomes that a correction replaced, which a decision that is made late may still need.
    replaced: Outcomes = field(default_factory=lambda: np.empty(0, OUTCOME))
    place: Place = in_memory
    reported_us: int | None = None  # When the log took the event's first outcome.
    placebo_us: int | None = None  # When the first outcome with a `baseline_bias_kwh` was observed.
    # For each column that holds codes, the values that they stand for. The first is the blank.
    codebooks: dict[str, NDArray[Any]] = field(default_factory=dict)
    writes: int = 0  # It tells whoever keeps a copy that the columns have changed.
    _latest: tuple[int, int] = (-1, NEVER)  # The latest `observed_us`, as of so many writes.

    def read(self, name: str, rows: Ints) -> NDArray[Any]:
        # The last cell of a column is always blank.
        column = self.columns.get(name, np.array([_BLANKS[name]]))
        return self._decoded(name, column.take(rows, mode="clip"))

    def write(self, name: str, rows: Ints, values: NDArray[Any], users: int = 0) -> None:
        """Set the column's values in these rows, and grow it if necessary.

        `users` is a hint of the size that the column will reach.
        """
        if name not in self.columns:
            self.columns[name] = np.array([_BLANKS[name]])
            if name in _REPETITIVE:
                self.codebooks[name], self.columns[name] = self.columns[name], np.zeros(1, np.uint8)
        cells = self._encoded(name, values)
        column, needed = self.columns[name], int(rows.max(initial=0)) + 2
        if needed > len(column):
            grown = np.full(max(needed, users + 1, len(column) * 9 // 8), column[-1])
            grown[: len(column)] = column
            column = self.columns[name] = self.place(grown)
        column[rows] = cells
        self.writes += 1

    def add_outcomes(self, outcomes: Outcomes, keep_replaced: bool = False) -> None:
        held = self._outcomes_of(outcomes["row"])
        latest, replaced = _split_latest(
            np.concatenate([held, outcomes]) if len(held) else outcomes
        )
        for name in ("observed_us", "signalled", "reduction_kwh"):
            self.write(name, latest["row"], latest[name], len(self.columns.get("status", ())) - 1)
        if keep_replaced and len(replaced):
            self.replaced = np.concatenate([self.replaced, replaced])

    def past(self, rows: Ints, known_us: int | None = None) -> Past:
        """Return the event as it was known at `known_us`. An outcome overrides the decision."""
        rows = rows.astype(np.intp, copy=False)  # Or each of the reads below would convert them.
        observed_us = self.read("observed_us", rows)
        known = observed_us != NEVER
        if known_us is not None:
            known &= observed_us <= known_us
        selected = is_selected(self.read("status", rows))
        for name in self.columns.keys() & {"in_part", "sent"}:
            selected |= self.read(name, rows)
        signalled = np.where(known, self.read("signalled", rows), selected)
        reduction_kwh = np.where(known, self.read("reduction_kwh", rows), np.float32(np.nan))
        if known_us is not None and len(self.replaced) and not known.all():
            older, _ = _split_latest(self.replaced[self.replaced["observed_us"] <= known_us])
            wanted = np.flatnonzero(~known & np.isin(rows, older["row"]))
            older = older[np.searchsorted(older["row"], rows[wanted])]
            signalled[wanted], reduction_kwh[wanted] = older["signalled"], older["reduction_kwh"]
        if "in_part" in self.columns:  # Their reading is of neither a signal nor a rest.
            reduction_kwh[self.read("in_part", rows)] = np.nan
        return Past(self.event, signalled, reduction_kwh)

    def has_placebo(self, known_us: int | None) -> bool:
        """Return whether an outcome that was observed by `known_us` gave its baseline's bias."""
        return self.placebo_us is not None and (known_us is None or self.placebo_us <= known_us)

    def has_signals(self) -> bool:
        """Return whether anyone counts as signalled."""
        return bool(self.past(np.arange(len(self.columns.get("status", ())))).signalled.any())

    def unchanged_since_us(self, rows: Ints) -> Ints:
        """Return when each user's outcome was first observed with the value that it has now.

        It is NEVER without an outcome. The replaced outcomes must have been kept.
        """
        since_us = self._whole("observed_us").copy()
        _, older = _split_latest(
            np.concatenate([self._outcomes_of(self.replaced["row"]), self.replaced])
        )
        users, times_us, kwh = older["row"], older["observed_us"], older["reduction_kwh"]
        same = np.isclose(kwh, self.read("reduction_kwh", users), rtol=0, atol=0, equal_nan=True)
        same &= older["signalled"] == self.read("signalled", users)
        changed_us = np.full(len(since_us), NEVER)
        np.maximum.at(changed_us, users[~same], times_us[~same])
        unchanged = times_us > changed_us[users]
        np.minimum.at(since_us, users[unchanged], times_us[unchanged])
        return since_us.take(rows, mode="clip")

    def latest_us(self, known_us: int | None = None) -> int:
        """The latest moment of anything in this entry, of what was known by `known_us`."""
        if self._latest[0] != self.writes:
            self._latest = self.writes, int(self._whole("observed_us").max())
        latest_us = self._latest[1]
        if known_us is not None and latest_us > known_us:
            observed_us = np.append(self._whole("observed_us"), self.replaced["observed_us"])
            latest_us = int(observed_us[observed_us <= known_us].max())
        return max(self.event.announced_us, latest_us)

    def cut_us(self, known_us: int | None) -> int | None:
        """Return `known_us`, or None if the whole entry was known by then."""
        return None if known_us is None or self.latest_us() <= known_us else known_us

    def first_after(self, moment_us: int) -> int | None:
        """The earliest time in this entry that is later than `moment_us`."""
        if self.latest_us() <= moment_us:
            return None
        times_us = np.append(self._whole("observed_us"), self.event.announced_us)
        return int(times_us[times_us > moment_us].min())

    def _whole(self, name: str) -> NDArray[Any]:
        """Return all of a column's values. The result need not be a copy."""
        return self._decoded(name, self.columns.get(name, np.array([_BLANKS[name]])))

    def _decoded(self, name: str, cells: NDArray[Any]) -> NDArray[Any]:
        return self.codebooks[name].take(cells) if name in self.codebooks else cells

    def _encoded(self, name: str, values: NDArray[Any]) -> NDArray[Any]:
        """Return the cells that stand for these values, and give the column their type.

        A column that gets too many distinct values is decoded, and holds plain values from then on.
        """
        if name not in self.codebooks:
            return values
        self.codebooks[name], codes = encode(self.codebooks[name], values)
        if len(self.codebooks[name]) > MOST_CODES:
            self.columns[name] = self.place(self._whole(name))
            del self.codebooks[name]
            return values
        if codes.dtype != self.columns[name].dtype:
            self.columns[name] = self.place(self.columns[name].astype(codes.dtype))
        return codes

    def _outcomes_of(self, rows: Ints) -> Outcomes:
        rows = np.unique(rows[self.read("observed_us", rows) != NEVER])
        columns = (self.read(name, rows) for name in ("observed_us", "signalled", "reduction_kwh"))
        return pack_outcomes(rows, *columns)


def pack_outcomes(
    rows: Ints, observed_us: Ints | int, signalled: Bools, reduction_kwh: Floats
) -> Outcomes:
    outcomes = np.empty(len(rows), OUTCOME)
    outcomes["row"], outcomes["observed_us"] = rows, observed_us
    outcomes["signalled"], outcomes["reduction_kwh"] = signalled, reduction_kwh
    return outcomes


def _split_latest(outcomes: Outcomes) -> tuple[Outcomes, Outcomes]:
    """Each row's latest outcome, by row, and those observed strictly before it.

    Of two with the same time, the signalled one wins, since that is the safe side for a user's
    limits; then a known reduction; then the lower one.
    """
    if (np.diff(outcomes["row"]) > 0).all():
        return outcomes, outcomes[:0]
    lower_last = np.nan_to_num(-outcomes["reduction_kwh"], nan=-np.inf)
    keys = (lower_last, outcomes["signalled"], outcomes["observed_us"], outcomes["row"])
    outcomes = outcomes[np.lexsort(keys)]
    last_of_row = np.append(np.diff(outcomes["row"]) != 0, True)
    last_of_time = np.append(np.diff(outcomes["observed_us"]) != 0, True)
    return outcomes[last_of_row], outcomes[last_of_time & ~last_of_row]


def pasts(entries: Iterable[Entry], rows: Ints, known_us: int) -> Iterator[Past]:
    """The entries as they were known at `known_us`, oldest first, one in memory at a time."""
    for entry in sorted(entries, key=lambda entry: entry.event.order):
        yield entry.past(rows, known_us)
