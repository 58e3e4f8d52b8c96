"""Meter readings, each user's in order of time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.metering import kernels
from crb.pipeline.tables import columns
from crb.pipeline.tables.frames import TableSource, source_name
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.decoding import list_sources
from crb.pipeline.tables.reader.zones import MINUTE_US
from crb.pipeline.tables.table import Table, number_labels, options_for, read_parts
from crb.schemas.errors import InputError

METER_COLUMNS = (replace(columns.USER_ID, required=False), columns.TIME, columns.KWH, columns.UNIT)
_KWH_IN = {"kwh": 1.0, "wh": 1e-3, "mwh": 1e3}
_NOT_ENERGY = ("kw", "w", "mw", "kva", "kvar", "kvah", "kvarh", "therms", "ccf", "m3")
_LEFT_OUT = {
    kernels.REPEATED: "repeated readings",
    kernels.CONFLICTING: "readings that differ from another for the same time",
    kernels.STRAY: "readings off their meter's grid",
    kernels.OVERLAPPING: "readings that overlap another",
    kernels.EMPTY: "empty readings",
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


def read_meters(
    paths: Sequence[TableSource],
    options: ReadOptions,
    advance: Callable[[], None] = lambda: None,
) -> MeterReadings:
    """Reads files, folders and frames. `advance` is called now and then, to show progress."""
    sources, notes = list_sources(paths, "meters")
    stems = {source.name: source.stem for source in sources}
    frames, nameless = [], 0
    for part in read_parts(sources, METER_COLUMNS, options_for(METER_COLUMNS, options), notes):
        notes += part.notes
        nameless += 0 if "user_id" in part.frame else len(part.origins.files)
        frames.append(_standard_form(part, stems, notes))
        del part
        advance()
    if nameless:
        notes.append(
            f"{nameless:,} meter files have no user_id column, so the file's name is the id"
        )
    where = ", ".join(source_name(path, "meters") for path in paths[:3]) or "--meters"
    where += " and more" if len(paths) > 3 else ""
    if not sum(map(len, frames)):
        raise InputError(f"{where}: there are no readings")
    readings = arrange(pl.concat(frames))
    if not len(readings.kwh):
        raise InputError(
            f"{where}: found no readings with a value at an interval of 60 minutes or less. "
            "Check that the time column holds the time of day"
        )
    return replace(readings, notes=(*notes, *readings.notes))


def arrange(frame: pl.DataFrame) -> MeterReadings:
    """From rows in any order, with user_id, `minute` (the start, since 1970) and kwh."""
    types = {"user_id": pl.Categorical, "minute": pl.Int32, "kwh": pl.Float32}
    # A cast that changes nothing would still copy every row.
    frame = frame.cast({name: kind for name, kind in types.items() if frame.schema[name] != kind})
    user_ids, first, minute, kwh = _sort(frame)
    length, counts = np.zeros(len(frame), np.int8), np.zeros((len(user_ids), 6), np.int64)
    kernels.tidy(first, minute, kwh, length, counts)
    if counts[:, kernels.CONFLICTING].sum() > len(frame) / 2:
        raise InputError(
            f"most meter readings differ from another for the same user and time, as for "
            f"{user_ids[counts[:, kernels.CONFLICTING].argmax()]!r}. Name the column that tells "
            "meters apart with --column user_id=HEADER, keep one channel for each, and check that "
            "the time column holds the time of day"
        )
    kept = slice(first[-1])
    notes = _describe(user_ids, np.diff(first), counts)
    return MeterReadings(user_ids, first, minute[kept], length[kept], kwh[kept], notes)


def _sort(frame: pl.DataFrame) -> tuple[tuple[str, ...], Ints, Ints, Floats]:
    """By user and time, in linear time where each user's readings already come in order."""
    sizes = np.zeros(cast(int, frame["user_id"].to_physical().max() or 0) + 1, np.int64)
    for chunk in frame["user_id"].to_physical().get_chunks():  # Grouping would copy the column.
        own_sizes = np.bincount(chunk.to_numpy())
        sizes[: len(own_sizes)] += own_sizes
    names = pl.Series(np.flatnonzero(sizes), dtype=pl.UInt32).cat.to(frame["user_id"].dtype).sort()
    codes = names.to_physical().to_numpy()
    first = np.append(0, sizes[codes].cumsum())

    def by_user(name: str) -> Ints:
        cursor = np.zeros_like(sizes)
        cursor[codes] = first[:-1]
        grouped = np.empty(len(frame), np.int32)
        for rows in frame.iter_slices(1 << 18):
            users, values = rows["user_id"].to_physical(), rows[name].to_numpy(writable=True)
            kernels.scatter(users.to_numpy(writable=True), values.view(np.int32), cursor, grouped)
        return grouped

    with ThreadPoolExecutor(2) as pool:
        minute, bits = pool.map(by_user, ("minute", "kwh"))
    kwh = bits.view(np.float32)
    falls = np.flatnonzero(minute[1:] < minute[:-1]) + 1
    owners = np.searchsorted(first, falls, side="right") - 1
    for user in np.unique(owners[falls != first[owners]]):
        own = slice(first[user], first[user + 1])
        order = np.argsort(minute[own])
        minute[own], kwh[own] = minute[own][order], kwh[own][order]
    return tuple(names.cast(pl.String)), first, minute, kwh


def _standard_form(part: Table, stems: dict[str, str], notes: list[str]) -> pl.DataFrame:
    """user_id, minute and kwh, whatever the file's unit and whichever end its stamps mark."""
    frame = part.frame
    if "user_id" not in frame:
        files = [
            file if file in stems else file.rpartition(", sheet ")[0] for file in part.origins.files
        ]
        for file in files:
            if not stems[file].isprintable():
                raise InputError(f"{file!r}: the name cannot be a user's id; rename the file")
        names = pl.Series([stems[file] for file in files]).str.normalize("NFC")
        owners = np.repeat(np.arange(len(names), dtype=np.uint32), np.diff(part.origins.first))
        frame = frame.with_columns(user_id=names.cast(pl.Categorical).gather(owners))
    stamp = "time" if "time" in frame else "interval_end"
    unit = next(name for name in ("kwh", "wh", "kw") if name in frame)
    minute = (pl.col(stamp).to_physical() // MINUTE_US).cast(pl.Int32)
    amount = pl.col(unit) / 1000 if unit == "wh" else pl.col(unit)
    if unit == "kwh" and "unit" in frame:
        amount *= _kwh_in_stated_units(part)
    rows = frame.lazy().select("user_id", minute=minute, kwh=amount.cast(pl.Float32))
    frame = rows.drop_nulls("minute").collect()
    if stamp == "time" and unit != "kw":
        return frame

    # Both need each reading's length. With time running backwards, an end is a start.
    sign = 1 if stamp == "time" else -1
    readings = arrange(frame.with_columns(pl.col("minute") * sign))
    start, length, kwh = readings.start_minute, readings.length_minutes, readings.kwh
    notes += readings.notes
    if sign < 0:
        notes.append(f"{part.origins.summary()}: read each time as the end of its interval")
        # An end written as 00:59 includes that minute.
        start = -start + (-start % 5 == 4) - length
    if unit == "kw":
        notes.append(f"{part.origins.summary()}: read kW as the mean power over each interval")
        kwh = kwh * (length / np.float32(60))
    users = pl.Series(readings.user_ids, dtype=pl.Categorical).gather(readings.users)
    return pl.DataFrame({"user_id": users, "minute": start, "kwh": kwh})


def _kwh_in_stated_units(part: Table) -> pl.Series:
    """A column called "unit" may also hold flat numbers, which say nothing."""
    labels, positions = number_labels(part.frame["unit"])
    for position, label in enumerate(labels):
        if label.lower() in _NOT_ENERGY:
            raise InputError(
                f"{part.where((positions == position).argmax())}: the unit is {label}. Remove rows "
                "that are not electrical energy, or name a column of power with --column kw=HEADER"
            )
    scales = np.array([*(_KWH_IN.get(label.lower(), 1.0) for label in labels), 1.0])
    return pl.Series(scales[positions])


def _describe(user_ids: Sequence[str], sizes: Ints, counts: Ints) -> tuple[str, ...]:
    def among(flags: np.ndarray) -> str:
        others = np.count_nonzero(flags) - 1
        return user_ids[int(flags.argmax())] + (f" and {others:,} more" if others else "")

    notes = [
        f"left out {counts[:, kind].sum():,} {what} ({among(counts[:, kind] > 0)})"
        for kind, what in _LEFT_OUT.items()
        if counts[:, kind].any()
    ]
    if (sizes == 0).any():
        notes.append(f"no readings at an interval of 60 minutes or less for {among(sizes == 0)}")
    if (rising := (sizes >= 24) & (counts[:, kernels.RISING] > 0.9 * sizes)).any():
        notes.append(
            f"WARNING: the readings of {among(rising)} keep rising, like a register's running "
            "total. Their reductions are wrong unless each reading is the use in its interval"
        )
    return tuple(notes)
