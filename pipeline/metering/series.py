"""Meter readings, each user's in order of time."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.metering import kernels
from crb.schemas.errors import InputError

# Until channels are netted, a "user" is one series, named "user, flow, meter" with this between.
SEPARATOR = "\x1f"
# A reading is impossible if it is more than a home's supply can carry, many times what the meter
# records in its busiest twentieth of the time, and one of only a few.
_MOST_HOME_KW = 50
_MOST_TIMES_BUSY = 20
_MOST_SHARE_IMPOSSIBLE = 0.02
CONFLICTING = "readings that differ from another for the same time"
_LEFT_OUT = {
    kernels.REPEATED: "repeated readings",
    kernels.CONFLICTING: CONFLICTING,
    kernels.STRAY: "readings off their meter's grid",
    kernels.OVERLAPPING: "readings that overlap another",
    kernels.EMPTY: "empty readings",
    kernels.REPLACED: "readings that a later file corrects",
}


@dataclass(frozen=True)
class MeterReadings:
    """M readings of N users. None overlap, and a gap is simply absent."""

    user_ids: tuple[str, ...]  # [N], sorted
    first: Ints  # [N + 1], the position of each user's first reading, then M
    start_minute: Ints  # [M] int32, minutes since 1970 in UTC
    length_minutes: Ints  # [M] int8
    kwh: Floats  # [M] float32
    notes: tuple[str, ...] = ()
    file: Ints | None = None  # [M], the rank of each reading's file, until files are merged

    @property
    def users(self) -> Ints:
        """[M], each reading's user."""
        return np.repeat(np.arange(len(self.user_ids), dtype=np.int32), np.diff(self.first))

    def use_kwh(self, windows: Ints, users: slice) -> Floats:
        """[users, W]: the energy in `windows[W, 2]`, given in minutes and sorted by start."""
        first = self.first[users.start : users.stop + 1]
        totals = np.empty((len(first) - 1, len(windows)))
        kernels.sum_windows(
            first, self.start_minute, self.length_minutes, self.kwh, windows, totals
        )
        return totals

    def to_frame(self) -> pl.DataFrame:
        users = pl.Series(self.user_ids, dtype=pl.Categorical).gather(self.users)
        frame = pl.DataFrame({"user_id": users, "minute": self.start_minute, "kwh": self.kwh})
        return frame if self.file is None else frame.with_columns(file=self.file)

    def from_ends(self) -> "MeterReadings":
        """Return the readings in order of time, given ones sorted by their negated end times."""
        end, length, kwh = -self.start_minute, self.length_minutes.copy(), self.kwh.copy()
        # An end written as 00:59 includes that minute.
        start = end + (end % 5 == 4) * (length >= 5) - length
        file = None if self.file is None else self.file.copy()
        for values in (start, length, kwh, file):
            if values is not None:
                kernels.reverse_each(self.first, values)
        return replace(self, start_minute=start, length_minutes=length, kwh=kwh, file=file)


class Conflict(InputError):
    """Most readings have a rival, so something that tells them apart was not read."""


def arrange(frame: pl.DataFrame) -> MeterReadings:
    """Sort rows of user_id, `minute` (the start, since 1970) and kwh into each user's series.

    If the rows have a column `file` (Int16 or Int32), the highest wins among readings of one time.
    """
    types = {"user_id": pl.Categorical, "minute": pl.Int32, "kwh": pl.Float32}
    # A cast that changes nothing would still copy every row.
    frame = frame.cast({name: kind for name, kind in types.items() if frame.schema[name] != kind})
    user_ids, first, minute, kwh, file = _sort(frame)
    length = np.zeros(len(frame), np.int8)
    counts = np.zeros((len(user_ids), len(_LEFT_OUT)), np.int64)
    kernels.tidy(first, minute, kwh, file, length, counts)
    if counts[:, kernels.CONFLICTING].sum() > len(frame) / 2:
        worst = _user(user_ids[counts[:, kernels.CONFLICTING].argmax()])
        raise Conflict(f"most readings differ from another for the same time, as for {worst!r}")
    kept = slice(first[-1])
    notes = _describe(user_ids, np.diff(first), counts)
    files = file[kept] if "file" in frame else None
    return MeterReadings(user_ids, first, minute[kept], length[kept], kwh[kept], notes, files)


def _sort(frame: pl.DataFrame) -> tuple[tuple[str, ...], Ints, Ints, Floats, Ints]:
    """Return the user ids, `first`, and the minutes, kWh and files sorted by user and time.

    It takes linear time where each user's readings already come in order.
    """
    sizes = np.zeros(cast(int, frame["user_id"].to_physical().max() or 0) + 1, np.int64)
    for chunk in frame["user_id"].to_physical().get_chunks():  # Grouping would copy the column.
        own_sizes = np.bincount(chunk.to_numpy())
        sizes[: len(own_sizes)] += own_sizes
    names = pl.Series(np.flatnonzero(sizes), dtype=pl.UInt32).cat.to(frame["user_id"].dtype).sort()
    codes = names.to_physical().to_numpy()
    first = np.append(0, sizes[codes].cumsum())

    def by_user(name: str) -> Ints:
        if name not in frame:
            return np.empty(0, np.int32)
        cursor = np.zeros_like(sizes)
        cursor[codes] = first[:-1]
        kind: type[np.signedinteger] = np.int16 if frame.schema[name] == pl.Int16 else np.int32
        grouped: Ints = np.empty(len(frame), kind)
        for rows in frame.iter_slices(1 << 18):
            users, values = rows["user_id"].to_physical(), rows[name].to_numpy(writable=True)
            kernels.scatter(users.to_numpy(writable=True), values.view(kind), cursor, grouped)
        return grouped

    with ThreadPoolExecutor(2) as pool:
        minute, bits, file = pool.map(by_user, ("minute", "kwh", "file"))
    kwh = bits.view(np.float32)
    falls = np.flatnonzero(minute[1:] < minute[:-1]) + 1
    owners = np.searchsorted(first, falls, side="right") - 1
    for user in np.unique(owners[falls != first[owners]]):
        own = slice(first[user], first[user + 1])
        order = np.argsort(minute[own], kind="stable")
        minute[own], kwh[own] = minute[own][order], kwh[own][order]
        if len(file):
            file[own] = file[own][order]
    return tuple(names.cast(pl.String)), first, minute, kwh, file


def without_impossible(readings: MeterReadings, max_kw: float | None) -> tuple[MeterReadings, int]:
    """Leaves out readings beyond `max_kw` either way, or else far beyond the meter's others."""
    peaks_kw = np.zeros(len(readings.user_ids))
    kernels.peak_kw(readings.first, readings.length_minutes, readings.kwh, peaks_kw)
    rows, owners = [], []
    for user in np.flatnonzero(peaks_kw > (max_kw or _MOST_HOME_KW)):
        own = slice(readings.first[user], readings.first[user + 1])
        kw = np.abs(readings.kwh[own]) * 60.0 / readings.length_minutes[own]
        most_kw = max_kw or max(_MOST_HOME_KW, _MOST_TIMES_BUSY * float(np.quantile(kw, 0.95)))
        beyond = np.flatnonzero(kw > most_kw)
        if len(beyond) and (max_kw or len(beyond) <= max(1, _MOST_SHARE_IMPOSSIBLE * len(kw))):
            rows.append(own.start + beyond)
            owners.append(user)
    if not rows:
        return readings, 0
    gone = np.concatenate(rows)
    among = _among(readings.user_ids, np.isin(np.arange(len(peaks_kw)), owners))
    note = (
        f"left out {len(gone):,} impossible readings, of up to {peaks_kw[owners].max():,.0f} kW "
        f"({among}). --max-kw sets the limit"
    )
    start, length = np.delete(readings.start_minute, gone), np.delete(readings.length_minutes, gone)
    kwh = np.delete(readings.kwh, gone)
    first = readings.first - np.searchsorted(gone, readings.first)
    return MeterReadings(
        readings.user_ids, first, start, length, kwh, (*readings.notes, note)
    ), len(gone)


def _describe(user_ids: Sequence[str], sizes: Ints, counts: Ints) -> tuple[str, ...]:
    notes = [
        f"left out {counts[:, kind].sum():,} {what} ({_among(user_ids, counts[:, kind] > 0)})"
        for kind, what in _LEFT_OUT.items()
        if counts[:, kind].any()
    ]
    if (sizes == 0).any():
        among = _among(user_ids, sizes == 0)
        notes.append(f"no readings at an interval of 60 minutes or less for {among}")
    return tuple(notes)


def _among(user_ids: Sequence[str], flags: Bools) -> str:
    others = np.count_nonzero(flags) - 1
    return _user(user_ids[int(flags.argmax())]) + (f" and {others:,} more" if others else "")


def _user(series: str) -> str:
    """Return a series' name for a message, with spaces between its user and its channel."""
    return " ".join(filter(None, series.split(SEPARATOR)))
