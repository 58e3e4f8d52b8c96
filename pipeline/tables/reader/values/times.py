"""Cells as UTC times, with the order of day and month that each file shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import polars as pl

from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.head import MISSING
from crb.pipeline.tables.reader.layout.positions import Found
from crb.pipeline.tables.reader.meters.stamps import closes_its_day, look_like_ends, place_periods
from crb.pipeline.tables.reader.sheet import Sheet, by_row, first_row
from crb.pipeline.tables.reader.values.durations import read_durations
from crb.pipeline.tables.reader.values.ranges import split_range
from crb.pipeline.tables.reader.values.spellings import NEVER, read_spellings
from crb.pipeline.tables.reader.values.zones import settle_zones, to_utc
from crb.pipeline.tables.wording import any_word, option, phrase
from crb.schemas.errors import InputError
from crb.schemas.fields import DAY_US, HOUR_US, SECOND_US

UTC_TIME = pl.Datetime("us", "UTC")
DateOrder = Literal["day-first", "month-first"]
_ORDERS: tuple[DateOrder, DateOrder] = ("day-first", "month-first")
ORDER_IS_OPEN = "could have the day or the month first. Give --date-order day-first or month-first"
_YEAR_2200_US = 7_258_118_400 * SECOND_US
_HOUR_ENDING = any_word(r"hours? ending|he")
_FIRST_ROWS = 2000
_USUAL_NIGHT_HOURS, _LONGEST_NIGHT_HOURS = 6, 12

_Spelled = dict[Found, tuple[pl.DataFrame, pl.Series]]


class UnknownDateOrder(InputError):
    """Nothing in these files shows whether the day or the month comes first. Others may."""


@dataclass
class Times:
    values: dict[str, pl.Series] = field(default_factory=dict)
    zone: str = ""  # and how it is known
    marks: Literal["start", "end"] | None = None  # of its interval, where a series says or shows
    has_clock: bool = False
    order: DateOrder | None = None  # where the dates show one, and no other
    notes: list[str] = field(default_factory=list)


def read_times(
    sheet: Sheet, columns: Sequence[Found], options: ReadOptions, users: pl.Series | None
) -> Times:
    """Return the columns as times in UTC.

    A stamp comes back null where it is a placeholder for a time that the clocks skipped. A lenient
    time that cannot be read is left out, unless --column asked for it.
    """
    spare = [
        each
        for each in columns
        if each.column.lenient
        and not each.column.required
        and each.column.name not in options.columns
    ]
    try:
        return _read(sheet, columns, options, users)
    except InputError:
        if not spare:
            raise
    needed = [each for each in columns if each not in spare]
    times = _read(sheet, needed, options, users)
    for each in spare:
        try:
            times.values |= _read(sheet, [*needed, each], options, users).values
        except InputError as error:
            times.notes.append(f"left out a column: {error}")
    return times


def _read(
    sheet: Sheet, columns: Sequence[Found], options: ReadOptions, users: pl.Series | None
) -> Times:
    times = Times()
    spelled = {
        found: _spell(sheet, found, times.notes)
        for found in columns
        if found.time.form != "duration"
    }
    in_doubt = any(
        each["day-first"].ne_missing(each["month-first"]).any() for each, _ in spelled.values()
    )
    spans = sheet.origins.spans() if in_doubt else []
    orders, times.order = _orders(sheet, spelled, spans, options)
    month_first = np.repeat([order == "month-first" for order in orders], [n for *_, n in spans])

    start: tuple[Found, pl.Series, pl.Series] | None = None
    for found, (readings, codes) in spelled.items():
        both = readings.with_columns(micros=_ORDERS[int(month_first.any())])
        if month_first.any() and not month_first.all():
            # Each spelling is listed twice, once for each order.
            both = pl.concat(readings.with_columns(micros=order) for order in _ORDERS)
            codes = codes + pl.Series(month_first).cast(pl.UInt32) * len(readings)
        # The margin leaves room for any zone, and for an end an hour after a start.
        outside = ~both["micros"].is_between(DAY_US, _YEAR_2200_US - DAY_US)
        if (row := first_row(outside, codes)) is not None:
            raise sheet.refuse(found, row, "is not between 2 January 1970 and 30 December 2199")
        name = found.column.name
        if found.column.kind == "date":
            days = (both["micros"] + both["offset_us"]) // DAY_US
            times.values[name] = days.cast(pl.Date).gather(codes)
            continue
        if found.column.kind == "time" and found.time.form == "number":
            # Settlement periods are half hours from 1, and an event includes its last.
            clock_us = (pl.col("number") - (name == "start")) * (HOUR_US // 2)
            both = both.with_columns(pl.col("micros") + clock_us.fill_null(0), clock_us=clock_us)
        if name == "start":
            times.has_clock = bool((both["micros"] % DAY_US != 0).any() or both["clock_us"].count())
            if _HOUR_ENDING.search(phrase(found.label)):
                both = both.with_columns(pl.col("micros") - HOUR_US)
            start = found, both["micros"], codes
        elif name == "end" and start and _shares_date(start[0], found):
            both = both[codes].with_columns(start=start[1].gather(start[2]))
            both = _roll_past_midnight(sheet, found, both, options, times.notes)
            codes = pl.int_range(len(both), dtype=pl.UInt32, eager=True)
        times.values[name] = _place(sheet, found, both, codes, options, users, times).cast(UTC_TIME)
    for found in columns:
        if found.time.form == "duration":
            times.values["end"] = times.values["start"] + read_durations(sheet, found, times.notes)
    return times


def _roll_past_midnight(
    sheet: Sheet, found: Found, rows: pl.DataFrame, options: ReadOptions, notes: list[str]
) -> pl.DataFrame:
    """Move an end that shares its start's date, and is earlier than it, to the next day.

    From 22:00 to 01:00 is a night's event. From 19:00 to 17:00 is more likely a slip, so a long
    event is refused unless it ends at midnight or --column overnight_end confirms it.
    """
    is_next_day = (rows["micros"] < rows["start"]).fill_null(False)
    ends = rows["micros"] + is_next_day.cast(pl.Int64) * DAY_US
    hours = (ends - rows["start"]) / HOUR_US
    is_in_doubt = is_next_day & rows["clock_us"].ne_missing(0) & (hours > _USUAL_NIGHT_HOURS)
    if is_in_doubt.any() and not options.headers("overnight_end"):
        row = (hours * is_in_doubt).arg_max() or 0
        problem = f"is before the start, so the event would last {hours[row]:g} hours"
        if hours[row] > _LONGEST_NIGHT_HOURS:
            advice = option("--column", "overnight_end", found.label)
            problem += f". Correct the times, or give {advice} if it does end on the next day"
            raise sheet.refuse(found, row, problem)
        notes.append(f"{sheet.refuse(found, row, problem)}. Took it to end on the next day")
    return rows.with_columns(micros=ends)


def _spell(sheet: Sheet, found: Found, notes: list[str]) -> tuple[pl.DataFrame, pl.Series]:
    texts, codes = sheet.spellings(found)
    if found.column.may_be_never:
        is_never = texts.str.contains(NEVER) | texts.str.to_lowercase().is_in(MISSING)
        texts = texts.set(is_never.fill_null(False), None)
    if found.time.form in ("first", "last"):
        is_last = found.time.form == "last"
        ends = (text and (split_range(text) or (text, None))[is_last] for text in texts)
        texts = pl.Series(list(ends), dtype=pl.String)
    readings = read_spellings(texts)
    unread = readings["filled"] & readings["day-first"].fill_null(readings["month-first"]).is_null()
    if (row := first_row(unread, codes)) is not None:
        error = sheet.refuse(found, row, "is not a date and time, such as 2024-07-31 17:00+01:00")
        count = by_row(unread, codes).sum()
        if not (found.column.lenient and found.column.kind == "stamp" and count <= len(codes) / 2):
            raise error
        notes.append(f"left out {count:,} rows: {error}")
    return readings, codes


def _place(
    sheet: Sheet,
    found: Found,
    spellings: pl.DataFrame,
    codes: pl.Series,
    options: ReadOptions,
    users: pl.Series | None,
    times: Times,
) -> pl.Series:
    """Each row's microseconds since 1970. What is learnt of the column is added to `times`."""
    spellings, zones = settle_zones(sheet, found, spellings, codes, options.time_zone)
    files, zone = sheet.origins.summary(), "; ".join(zones[:4]) or "each time's own offset"
    if found.column.required and not times.zone:
        times.zone = zone
        if (
            "the file" in zone
            and options.time_zone
            and not zone.startswith(f"{options.time_zone},")
        ):
            times.notes.append(f"{files}: read {found.label!r} in {zone}")
    if found.column.kind != "stamp":
        return to_utc(sheet, found, spellings, codes, users, times.notes)

    if found.time.form == "number":
        local = next(iter(spellings["zone"].drop_nulls()), None)
        spellings = place_periods(sheet, found, spellings, local, times.notes)
    spread = sheet.layout.spread
    are_numbered = spellings["number"].is_not_null().any()
    are_starts = are_numbered or (spread and spread.by == "time")
    if found.time.date and not are_starts:
        clocks = (spellings["micros"] + spellings["offset_us"]).gather(codes.head(_FIRST_ROWS))
        if closes_its_day(clocks):
            later = (pl.col("clock_us") == 0).fill_null(False) * DAY_US
            spellings = spellings.with_columns(pl.col("micros", "clock_us") + later)
    micros = to_utc(sheet, found, spellings, codes, users, times.notes)
    times.marks = "start" if are_numbered else None if are_starts else found.time.marks
    if found.time.marks or are_starts or found.column.lenient:
        return micros
    if why := look_like_ends(spellings, micros, options.time_zone):
        times.marks = "end"
        undo = option("--column", "interval_start", found.label)
        times.notes.append(f"{files}: took the times for ends, as {why}. If not, give {undo}")
    return micros


def _shares_date(start: Found, end: Found) -> bool:
    return end.time.form == "last" or (
        bool(end.time.date) and end.time.date in (start.time.date, (start.position,))
    )


def _orders(
    sheet: Sheet, spelled: _Spelled, spans: list[tuple[str, int, int]], options: ReadOptions
) -> tuple[list[DateOrder], DateOrder | None]:
    """Return each file's order of day and month, and the one order that the files show.

    A file that shows none takes the option's, or else that of the files beside it.
    """
    own = [_shown_order(sheet, spelled, first, size) for _, first, size in spans]
    shown = set(filter(None, own))
    common = shown.pop() if len(shown) == 1 else None
    if options.date_order:
        return [order or options.date_order for order in own], common
    for file, (_, first, size) in enumerate(spans):
        if own[file] or not (doubt := _first_doubt(spelled, first, size)):
            continue
        own[file] = _running_order(spelled, doubt[0], first, size) or common
        if own[file] is None and not shown:  # Daily files run on from one to the next.
            own[file] = common = _running_order(spelled, doubt[0], 0, len(sheet.cells))
        if own[file] is None:
            raise UnknownDateOrder(str(sheet.refuse(*doubt, ORDER_IS_OPEN)))
    return [order or "day-first" for order in own], common


def _shown_order(sheet: Sheet, spelled: _Spelled, first: int, size: int) -> DateOrder | None:
    """Return the order that a date such as 31/01 shows in one file's rows, if there is one."""
    shown: dict[DateOrder, tuple[Found, int]] = {}
    for found, (readings, codes) in spelled.items():
        for order, other in (_ORDERS, _ORDERS[::-1]):
            only = readings[order].is_not_null() & readings[other].is_null()
            if (row := first_row(only, codes.slice(first, size))) is not None:
                shown.setdefault(order, (found, first + row))
    if len(shown) == 2:
        place = sheet.origins.where(shown["day-first"][1])
        raise sheet.refuse(
            *shown["month-first"], f"has the month first, but {place} has the day first"
        )
    return next(iter(shown), None)


def _first_doubt(spelled: _Spelled, first: int, size: int) -> tuple[Found, int] | None:
    """Return the column and row of the first date that the two orders read differently."""
    for found, (readings, codes) in spelled.items():
        differs = readings["day-first"] != readings["month-first"]
        if (row := first_row(differs, codes.slice(first, size))) is not None:
            return found, first + row
    return None


def _running_order(spelled: _Spelled, found: Found, first: int, size: int) -> DateOrder | None:
    """Return the only order in which a series' readings run on from one day to the next."""
    if found.column.kind != "stamp":
        return None
    readings, codes = spelled[found]
    used = readings[codes.slice(first, size).drop_nulls().unique()]
    # With a period's number, the times here are still midnights.
    most_us = DAY_US if found.time.form == "number" else DAY_US - 1
    regular = [
        order
        for order in _ORDERS
        if np.diff(np.sort(used[order].drop_nulls())).max(initial=0) <= most_us
    ]
    return regular[0] if len(regular) == 1 else None
