"""Cells as UTC times, with the order of day and month that each file shows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.headers import says_utc
from crb.pipeline.tables.reader.layout import Found
from crb.pipeline.tables.reader.sheet import Sheet, first_row
from crb.pipeline.tables.reader.spellings import read_spellings
from crb.pipeline.tables.reader.zones import to_utc
from crb.schemas.errors import InputError
from crb.schemas.fields import DAY_US, SECOND_US

UTC_TIME = pl.Datetime("us", "UTC")
_ORDERS = ("day-first", "month-first")
_YEAR_2200_US = 7_258_118_400 * SECOND_US

_Spelled = dict[Found, tuple[pl.DataFrame, pl.Series]]


def read_times(
    sheet: Sheet,
    columns: Sequence[Found],
    options: ReadOptions,
    users: pl.Series | None,
    notes: list[str],
) -> dict[str, pl.Series]:
    """A stamp comes back null where it is a placeholder for a time that the clocks skipped.

    A lenient column that cannot be read is left out, unless --column asked for it.
    """
    spare = [
        each for each in columns if each.column.lenient and each.column.name not in options.columns
    ]
    try:
        return _read(sheet, columns, options, users, notes)
    except InputError:
        if not spare:
            raise
    needed = [each for each in columns if each not in spare]
    values = _read(sheet, needed, options, users, notes)
    for each in spare:
        try:
            values |= _read(sheet, [*needed, each], options, users, [])
        except InputError as error:
            notes.append(f"left out a column: {error}")
    return values


def _read(
    sheet: Sheet,
    columns: Sequence[Found],
    options: ReadOptions,
    users: pl.Series | None,
    notes: list[str],
) -> dict[str, pl.Series]:
    spelled: _Spelled = {}
    for found in columns:
        texts, codes = sheet.spellings(found)
        readings = read_spellings(texts, ranges=found.column.kind == "stamp")
        unread = (
            readings["filled"] & readings["day-first"].fill_null(readings["month-first"]).is_null()
        )
        if (row := first_row(unread, codes)) is not None:
            raise sheet.refuse(found, row, "is not a date and time, such as 2024-07-31 17:00+01:00")
        spelled[found] = (readings, codes)
    in_doubt = any(
        each["day-first"].ne_missing(each["month-first"]).any() for each, _ in spelled.values()
    )
    spans = sheet.origins.spans() if in_doubt else []
    orders = [_order(sheet, spelled, first, size, options) for _, first, size in spans]
    month_first = np.repeat([order == "month-first" for order in orders], [n for *_, n in spans])

    values = {}
    for found, (readings, codes) in spelled.items():
        # Each spelling is listed twice, once for each order.
        both = pl.concat(readings.with_columns(micros=order) for order in _ORDERS)
        if month_first.any():
            codes = codes + pl.Series(month_first).cast(pl.UInt32) * len(readings)
        # The margin leaves room for any zone, and for an end an hour after a start.
        outside = ~both["micros"].is_between(DAY_US, _YEAR_2200_US - DAY_US)
        if (row := first_row(outside, codes)) is not None:
            raise sheet.refuse(found, row, "is not between 2 January 1970 and 30 December 2199")
        if found.column.kind == "date":
            days = (both["micros"] + both["offset_us"]) // DAY_US
            values[found.column.name] = days.cast(pl.Date).gather(codes)
            continue
        if found.column.name == "end" and "start" in values and _shares_date(found, columns):
            both, codes = _past_midnight(both, codes, values["start"], _zone(found, options))
        micros = to_utc(sheet, found, both, codes, _zone(found, options), users, notes)
        values[found.column.name] = micros.cast(UTC_TIME)
    return values


def _zone(found: Found, options: ReadOptions) -> str | None:
    return "UTC" if says_utc(found.label) else options.time_zone


def _shares_date(end: Found, columns: Sequence[Found]) -> bool:
    dates = [found.date_position for found in columns]
    return end.date_position is not None and dates.count(end.date_position) > 1


def _past_midnight(
    both: pl.DataFrame, codes: pl.Series, starts: pl.Series, zone: str | None
) -> tuple[pl.DataFrame, pl.Series]:
    """With one date for both, an end at 01:00 after a start at 22:00 is on the next day."""
    clock = starts.dt.convert_time_zone(zone or "UTC").dt.replace_time_zone(None).cast(pl.Int64)
    ends = both[codes].with_columns(start=clock)
    start = pl.when("zoned").then(starts.cast(pl.Int64)).otherwise("start")
    ends = ends.with_columns(pl.col("micros") + (pl.col("micros") < start) * DAY_US)
    return ends, pl.int_range(len(ends), dtype=pl.UInt32, eager=True)


def _order(sheet: Sheet, spelled: _Spelled, first: int, size: int, options: ReadOptions) -> str:
    """One file's order: 31/01 shows it, and so do readings that run on from day to day."""
    shown: dict[str, tuple[Found, int]] = {}
    doubt = None
    for found, (readings, codes) in spelled.items():
        own = codes.slice(first, size)
        for order, other in (_ORDERS, _ORDERS[::-1]):
            only = readings[order].is_not_null() & readings[other].is_null()
            if (row := first_row(only, own)) is not None:
                shown.setdefault(order, (found, first + row))
        if (row := first_row(readings["day-first"] != readings["month-first"], own)) is not None:
            doubt = doubt or (found, first + row, readings, own)
    if len(shown) == 2:
        other = sheet.origins.where(shown["day-first"][1])
        raise sheet.refuse(
            *shown["month-first"], f"has the month first, but {other} has the day first"
        )
    if shown or doubt is None or options.date_order:
        return next(iter(shown), options.date_order or "day-first")
    found, row, readings, own = doubt
    if found.column.kind == "stamp":
        used = readings[own.drop_nulls().unique()]
        longest_gap = {order: np.diff(np.sort(used[order])).max(initial=0) for order in _ORDERS}
        regular = [order for order in _ORDERS if longest_gap[order] < DAY_US]
        if len(regular) == 1:
            return regular[0]
    raise sheet.refuse(
        found,
        row,
        "could have the day or the month first. Give --date-order day-first or month-first",
    )
