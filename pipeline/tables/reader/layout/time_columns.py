"""Which columns together give a time: a date and a clock, an hour's number, a range, a duration."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Literal

import polars as pl

from crb.pipeline.tables import columns
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.head import CLOCK, DATE, NUMBER, Head
from crb.pipeline.tables.reader.layout.headers import candidates, refuse_rivals
from crb.pipeline.tables.reader.layout.positions import Found, TimeParts
from crb.pipeline.tables.reader.layout.titles import ZONE_KEY
from crb.pipeline.tables.reader.values.ranges import are_ranges
from crb.pipeline.tables.reader.values.spellings import read_spellings
from crb.pipeline.tables.reader.values.zone_names import find_zone, without_zone
from crb.pipeline.tables.wording import any_word, phrase
from crb.schemas.fields import DAY_US, SECOND_US

Content = Literal["moment", "date", "clock", "number", "other"]


def _either(english: str, others: str) -> re.Pattern[str]:
    return any_word(f"{english}|{others.replace(', ', '|')}")


_STARTS = _either(r"\w*start\w*|begin\w*|from|first", columns.START_WORDS)
_ENDS = _either(
    r"ends?|ended|\w*ending|\w*end(?:time|date)\w*|(?:dt|interval|period|hour|event)end"
    r"|to|until|through|thru|stop|finish|last|he|(?:intervall|perioden|zeit)ende"
    r"|(?:end|eind|slutt?|loppu)(?:zeit|tijd|tid|aika|datum)\w*",
    columns.END_WORDS,
)
_DATES = _either(r"date|day", columns.DATE_WORDS)
_CLOCKS = _either(r"time|times|hours?|hr|he|window|period|sp|interval|slot", columns.CLOCK_WORDS)
# Every word of a header such as "Settlement Period" or "Start hour".
_COUNT = re.compile(
    r"(?:(?:settlement|trading|delivery|event|start|end|first|last|from|to|half|quarter|time) ?)*"
    r"(?:hour|hr|he|hh|sp|period|interval|slot|time|hhmm|hora|heure|stunde|uur|ora|periodo?e?)"
    rf"(?: (?:{_STARTS.pattern}|{_ENDS.pattern}|number|no|num|index|id|of day|de))*"
)
_CALENDAR = (
    r"year|yr|yyyy|jahr|annee|ano",
    r"month|mo|mm|monat|mois|mes",
    r"day|dy|dd|tag|jour|dia",
)
_MINUTE = r"minute|min|mi|mn"
_LENGTH_UNIT = any_word(r"h|hrs|hours|mins?|minutes")
_LENGTH = re.compile(r"(?i)[\d.,]+ ?(h|hrs?|hours?|mins?|minutes)|PT\d+[HM]\w*")
_WARNING = any_word(r"noti\w+|lead|ahead|advance|warning|before|ramp|sun\w*|daylight")
_SPREADSHEET_CLOCK = re.compile(r"(1899-12-3\d|1900-01-01) .*")
_WHOLE = re.compile(r"(?:HE ?)?\d{1,4}(\.0)?")
_DOTTED_CLOCK = re.compile(r"\d\d?\.[0-5][0459](\.\d\d)?")
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d|[3-6]\d{4}(\.0)?")
_COUNTED_MOMENT = re.compile(r"\d{9,16}(\.\d+)?|[3-6]\d{4}\.\d+|\d{8}T.*")
_TIME_OF_DAY = re.compile(r"(?i)[ t](?!0?0:00(:00(\.0+)?)?$)\d\d?([:.h]\d\d| ?[ap]\.?m| ?[-–])")


def content(head: Head, position: int) -> Content:
    """Return what a column's cells look like. Midnights count as dates, as in a spreadsheet."""
    cells = head.cells(position)
    if head.holds(_SPREADSHEET_CLOCK, position):
        return "clock"
    if head.holds(DATE, position):
        return "moment" if any(map(_TIME_OF_DAY.search, cells)) else "date"
    if head.holds(_WHOLE, position):
        return "number"
    if head.holds(_COMPACT_DATE, position):
        return "date"
    if head.holds(_COUNTED_MOMENT, position):
        return "moment"
    if head.holds(NUMBER, position) and not all(map(_DOTTED_CLOCK.fullmatch, cells)):
        return "other"  # 0.23 is more likely a reading than a time of day.
    return "clock" if head.holds(CLOCK, position) or are_ranges(cells) else "other"


def side(header: str) -> Literal["start", "end"] | None:
    """Return whether a header names the start or the end of an interval, if either.

    >>> side("Timestamp (interval ending)"), side("From (date)"), side("From - to")
    ('end', 'start', 'start')
    """
    text = phrase(header)
    return "start" if _STARTS.search(text) else "end" if _ENDS.search(text) else None


def find_time(
    head: Head, column: Column, free: Sequence[int], options: ReadOptions, dates_only: bool = False
) -> Found | None:
    """Return where the table gives this time, or None if it does not.

    `dates_only` is for a row a day, whose times of day are in the header.
    """
    names = [name for name in column.names if name not in ("duration", "overnight_end")]
    given = head.named(options.headers(*names))
    position = given[0] if given else _choose(head, column, free)
    calendar = _calendar(head)
    if calendar and (position is None or position in calendar):
        position = calendar[-1]
    if position is None and column.kind == "stamp":
        position = _only_times(head, column, free)
    if position is None:
        return None
    date: tuple[int, ...] = ()
    kind = "date" if position in calendar else content(head, position)
    if kind == "date" and not dates_only and (clock := _clock_beside(head, column, position, free)):
        date, position = calendar if position in calendar else (position,), clock[0]
        kind = content(head, position)
    elif position in calendar:
        date = calendar
    elif kind in ("clock", "number"):
        date = _date_beside(head, position, column.name == "end") or calendar

    label = head.header[position]
    minute = _titled(head, _MINUTE) if kind == "number" and date else None
    is_count = kind == "number" and bool(date) and minute is None
    if column.kind == "time":  # An event's numbers are hours, unless they are a market's periods.
        is_count &= _are_settlement_periods(label, [head.header[at] for at in date])
    about = [head.header[position], head.below(position), *(head.header[at] for at in date)]
    marks = side(label) or side(head.below(position)) or (side(about[2]) if date else None)
    for end in ("start", "end"):
        if {position, *date} & set(head.named(options.headers(f"interval_{end}"))):
            marks = end
    stated_zone = next(filter(None, map(find_zone, about)), None)
    zones = [at for at in head.free([position]) if _holds_zones(head, at)]
    form: Literal["moment", "number", "first"] = "number" if is_count else "moment"
    if column.name != "end" and are_ranges(head.cells(position)):
        form, marks = "first", "start"
    zone = zones[0] if zones and not stated_zone else None
    return Found(column, label, position, TimeParts(form, date, minute, zone, stated_zone, marks))


def find_event_end(
    head: Head, column: Column, start: Found, free: Sequence[int], options: ReadOptions
) -> Found | None:
    """Find an event's end where no header says so: in a range, a duration or a later time."""
    if start.time.form == "first":
        return replace(start, column=column, time=replace(start.time, form="last"))
    for at in free:
        if content(head, at) == "clock" and are_ranges(head.cells(at)):
            time = replace(start.time, form="last", date=start.time.date or (start.position,))
            return Found(column, head.header[at], at, time)
    lengths = head.named(options.headers("duration"))
    lengths += [at for _, fitting in candidates(head, columns.DURATION, free) for at in fitting]
    lengths += [at for at in free if _is_length(head, at)]
    if lengths:
        label = f"{head.header[lengths[0]]} {head.below(lengths[0])}".strip()
        return Found(column, label, lengths[0], TimeParts("duration"))
    later = [at for at in free if _follows(head, start, at)]
    if len(later) > 1:
        raise refuse_rivals(head, "end", later)
    if not later:
        return None
    found = find_time(head, column, free, replace(options, columns={"end": str(later[0] + 1)}))
    return found and replace(found, time=replace(found.time, marks=None))


def _choose(head: Head, column: Column, free: Sequence[int]) -> int | None:
    """Return the position of the header that best fits a column of times, if any does.

    A loose name such as "*start*" counts only over cells that look like times.
    """
    choices = []
    for name, fitting in candidates(head, column, free):
        if "*" in name:
            fitting = [at for at in fitting if _is_timely(head, at) or not head.sample]
        if column.kind == "time" and "*" in name:
            fitting = [at for at in fitting if _has_only_time_words(head.header[at])]
        if fitting:
            choices.append(fitting)
    if column.kind == "stamp":
        choices.sort(key=lambda fitting: min(_rank(head, at) for at in fitting))
    if not choices:
        return None
    best = min(_rank(head, at) for at in choices[0])
    rivals = [at for at in choices[0] if _rank(head, at) == best]
    # The same times on two clocks: those that name their zone leave nothing open.
    rivals = [at for at in rivals if find_zone(head.header[at])][:1] or rivals
    if len(rivals) > 1:
        raise refuse_rivals(head, column.name, rivals)
    return rivals[0]


def _only_times(head: Head, column: Column, free: Sequence[int]) -> int | None:
    """Return the position of a series' only column of dates, whatever its header says."""
    dated = [at for at in free if DATE.match(next(iter(head.cells(at)), ""))]
    dated = [at for at in dated if not any_word(column.excludes).search(phrase(head.header[at]))]
    # Above the header, a title has the same dates below it, but not in the very next row.
    heads_them = len(dated) == 1 and any(map(DATE.match, head.sample[0]))
    return dated[0] if heads_them and head.holds(DATE, dated[0]) else None


def _are_settlement_periods(header: str, dates: Sequence[str]) -> bool:
    text = phrase(" ".join([header, *dates]))
    return bool(re.search(r"\bsp\b", text)) or ("period" in text and "settlement" in text)


def _counts_on(head: Head, date: int, position: int) -> bool:
    """Whether numbers go up one by one within a day, and not on into the next."""
    rows = [row for row in head.sample if len(row) > max(date, position)]
    counts = [(row[date], int(row[position])) for row in rows if row[position].isdecimal()]
    steps = {(day == later, abs(m - n)) for (day, n), (later, m) in pairwise(counts)}
    within = {step for is_same_day, step in steps if is_same_day}
    return within - {0} == {1} and (False, 1) not in steps and max(n for _, n in counts) <= 300


def _has_only_time_words(header: str) -> bool:
    """Return whether a header is about the event's time: "Event start", not "Contract start"."""
    rest = without_zone(header)
    for pattern in (_STARTS, _ENDS, _DATES, _CLOCKS):
        rest = pattern.sub("", rest)
    fillers = (
        r"event|dr|dispatch|scheduled|planned|actual|peak|curtailment|datetime|timestamp|dt|ts"
        r"|settlement|run"
    )
    return not any_word(fillers + r"|at|of|de|du|evenement").sub("", rest).strip()


def _is_length(head: Head, position: int) -> bool:
    """Return whether a column is the event's duration: "Curtailment hours", not "Notice (h)"."""
    text = phrase(head.header[position])
    rest, units = _LENGTH_UNIT.subn("", text)
    if units and rest.strip() and head.holds(NUMBER, position):
        return not side(rest) and _has_only_time_words(rest)
    return head.holds(_LENGTH, position) and not _WARNING.search(text)


def _is_timely(head: Head, position: int) -> bool:
    kind = content(head, position)
    return kind != "other" and (kind != "number" or _counts(head, position))


def _counts(head: Head, position: int) -> bool:
    """Return whether a column numbers the day's periods. An "Interval" always of 30 does not."""
    cells = set(head.cells(position))
    is_constant = len(head.sample) > 24 and len(cells) == 1 and not cells & {"0", "1"}
    is_length = is_constant and "interval" in phrase(head.header[position])
    return bool(_COUNT.fullmatch(without_zone(head.header[position]))) and not is_length


def _rank(head: Head, position: int) -> tuple[int, bool]:
    order = {"moment": 0, "clock": 0, "date": 1, "number": 2, "other": 3}
    return order[content(head, position)], side(head.header[position]) == "end"


def _holds_zones(head: Head, position: int) -> bool:
    """Return whether a column holds time zones.

    Under any header but "Time zone", a short name such as CT or WEST may be a place instead.
    """
    cells = head.cells(position)
    are_plain = cells and all(
        find_zone(cell) == cell and re.match(r"UTC|GMT|\w+/", cell) for cell in cells
    )
    return bool(are_plain or ZONE_KEY.fullmatch(phrase(head.header[position])))


def _titled(head: Head, names: str) -> int | None:
    return next((at for at in head.free([]) if re.fullmatch(names, phrase(head.header[at]))), None)


def _calendar(head: Head) -> tuple[int, ...]:
    year, month, day = (_titled(head, names) for names in _CALENDAR)
    if year is None or month is None or day is None or content(head, day) != "number":
        return ()
    return year, month, day


def _clock_beside(head: Head, column: Column, date: int, free: Sequence[int]) -> list[int]:
    """The columns that could give the time of day on a date, the likeliest first."""
    own = "end" if column.name == "end" else side(head.header[date]) or "start"
    sides: list[str | None] = (
        [own] if column.name == "end" else [own, None, *["end"] * (column.kind == "stamp")]
    )

    numbers = [at for at in free if column.kind == "stamp" and content(head, at) == "number"]
    is_named = any(_counts(head, at) for at in numbers)
    counting = [at for at in numbers if not is_named and _counts_on(head, date, at)]

    def fits(at: int) -> bool:
        kind, header = content(head, at), head.header[at]
        if kind == "number":
            is_bare_side = side(header) and len(phrase(header).split()) == 1
            return _counts(head, at) or bool(is_bare_side) or at in counting
        is_apt = column.kind == "stamp" or _has_only_time_words(header)
        return kind == "clock" and (is_apt or are_ranges(head.cells(at)))

    if column.kind == "time" and column.name not in ("start", "end"):
        return []
    fitting = [at for at in free if at != date and side(head.header[at]) in sides and fits(at)]
    if column.name == "start" and not fitting:  # A row for each hour is listed by the hour's end.
        return [at for at in free if without_zone(head.header[at]) in ("hour ending", "he")]
    if column.kind == "time":
        # "Hours" beside a date is how long the event lasts, and "Time" is when it starts.
        fitting = [
            at
            for at in fitting
            if "hours" not in phrase(head.header[at]) or content(head, at) == "clock"
        ]
    return sorted(
        fitting, key=lambda at: (content(head, at) == "number", sides.index(side(head.header[at])))
    )


def _date_beside(head: Head, position: int, is_end: bool) -> tuple[int, ...]:
    """Return the column of dates for a time of day: "End date" for an end, or else the first."""
    others = [at for at in range(len(head.header)) if at != position]
    named = [at for at in others if _DATES.search(phrase(head.header[at]))]
    dated = [at for at in others if content(head, at) == "date"]
    dates = [at for at in named if at in dated or not head.cells(at)] or dated * (len(dated) == 1)
    dates = dates or [at for at in named if content(head, at) == "moment"]
    if not dates and is_end:
        dates = [at for at in others if content(head, at) == "moment"][:1]
    own = "end" if is_end else side(head.header[position]) or "start"
    dates.sort(
        key=lambda at: (
            side(head.header[at]) != own,
            not _has_only_time_words(head.header[at]),
            side(head.header[at]) is not None,
        )
    )
    return tuple(dates[:1])


def _follows(head: Head, start: Found, position: int) -> bool:
    """Whether a column's times are all round, and within a day after the start's."""
    kind = content(head, position)
    rows = [
        row for row in head.sample if len(row) > max(position, *start.positions) and row[position]
    ]
    if kind not in ("moment", "clock") or len(start.time.date) > 1 or not rows:
        return False

    def micros(at: int) -> pl.Series:
        is_clock = content(head, at) in ("clock", "number")
        day = start.time.date or (start.position,)
        texts = [
            f"{row[day[0]].replace('T', ' ').split()[0]} {row[at]}"
            if is_clock and row[day[0]]
            else row[at]
            for row in rows
        ]
        spelt = read_spellings(pl.Series(texts))
        return spelt["day-first"].fill_null(spelt["month-first"])

    after = micros(position) - micros(start.position)
    is_end = after.is_between(1, DAY_US) & (after % (300 * SECOND_US) == 0)
    return bool(is_end.fill_null(False).all())
