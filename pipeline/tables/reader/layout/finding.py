"""Finds the table in a file's first rows, with or without a header."""

import re
from collections.abc import Sequence
from dataclasses import replace

from crb.pipeline.tables.columns import USER_ID, Column
from crb.pipeline.tables.read_options import listed
from crb.pipeline.tables.reader.layout.head import (
    CLOCK,
    DATE,
    NUMBER,
    SAMPLE_ROWS,
    Head,
    Rows,
    share_like,
)
from crb.pipeline.tables.reader.layout.headers import accepts
from crb.pipeline.tables.reader.layout.matching import (
    find_features,
    find_others,
    find_qualifiers,
    match_columns,
    qualifier,
)
from crb.pipeline.tables.reader.layout.positions import (
    Found,
    Layout,
    ReadRequest,
    Spread,
    TimeParts,
    missing_columns,
)
from crb.pipeline.tables.reader.layout.time_columns import content
from crb.pipeline.tables.reader.layout.titles import Titles
from crb.pipeline.tables.reader.meters.blocks import heads_block, title_flow
from crb.pipeline.tables.reader.meters.day_columns import interval_series
from crb.pipeline.tables.reader.meters.energy_columns import USERS_IN_HEADER
from crb.pipeline.tables.wording import option
from crb.schemas.errors import InputError

HEAD_ROWS = 200
_UNIT = re.compile(
    r"(?i)[(\[]?([kmg]?wh?|(kilo|mega)?watts?([ -]?hours?)?|k?varh?|m3|hours|min|minutes|°?[cf]"
    r"|deg ?[cf]|celsius|fahrenheit|(utc|gmt)[-+\d:]*)[)\]]?"
)


class NoTable(InputError):
    """The wanted columns are not there. `matched` says how near this reading of the file came."""

    def __init__(self, message: str, matched: int, width: int = 0, is_other: bool = False) -> None:
        super().__init__(message)
        self.matched, self.width = matched, width
        self.is_other = is_other or matched <= 0  # it is about something else, such as gas


def find_layout(name: str, rows: Rows, request: ReadRequest, known: Sequence[str] = ()) -> Layout:
    """Find the file's header, and the requested columns in it.

    `rows` are the file's first rows, as trimmed text. `known` is another file's header.
    """
    nearest: tuple[tuple[int, int], int, Head, list[Found]] | None = None
    titles = rows.index(list(known)) if known and list(known) in rows else 0
    for number, row in enumerate(rows):
        if number < titles or not any(row):
            continue
        head = _head(name, rows, number, request)
        is_data = any(map(DATE.match, row)) and not (request.is_series and interval_series(row))
        if is_data and not nearest and (layout := _without_header(rows, number, request)):
            return layout
        own, found, spread = (request, [], None) if is_data else _match(head, request)
        if found and not missing_columns(found, request) and not _is_title(row, head.sample):
            return _complete(head, rows, number, found, spread, own)
        # Of rows that match as many columns, one just above the data is the likelier header.
        heads_data = bool(head.sample) and any(map(DATE.match, head.sample[0]))
        score = (len(found) + heads_data * (not is_data), 0 if is_data else sum(map(bool, row)))
        if nearest is None or score > nearest[0]:
            nearest = (score, number, head, found)
    if nearest is None:
        raise NoTable(f"{name}: the file is empty", -1)
    _, number, head, found = nearest
    if not found:
        first = next((at for at, row in enumerate(rows) if any(map(DATE.match, row))), number)
        if layout := _without_header(rows, first, request):
            return layout
    absent = missing_columns(found, request) or list(request.columns)
    raise NoTable(
        f"{name}: found no column for {', '.join(each.name for each in absent)}. "
        f"Row {number + 1} has {', '.join(repr(cell[:40]) for cell in rows[number][:12] if cell)}. "
        + _advice(head, absent, found),
        len(found) * bool(head.sample),
        sum(map(bool, head.header)) * (not any(map(DATE.match, head.header))),
        any(each.name == "kwh" and not _amounts(head, each, found) for each in absent),
    )


def _match(head: Head, request: ReadRequest) -> tuple[ReadRequest, list[Found], Spread | None]:
    """Match the columns to a header, and return the request that was used with what it found.

    A column's number may be meant for another file, so it counts only where names fall short.
    """
    options = request.options
    names = {
        name: [
            each
            for each in options.headers(name)
            if not each.isdecimal() or each in head.header or name == "ignore"
        ]
        for name in options.columns
    }
    by_name = replace(request, options=replace(options, columns=names))
    if all(names[name] == options.headers(name) for name in names):
        return request, *match_columns(head, request)
    try:
        found, spread = match_columns(head, by_name)
    except InputError:
        return request, *match_columns(head, request)
    if missing_columns(found, request) and (found or request.is_series):
        numbered = match_columns(head, request)
        if not missing_columns(numbered[0], request):
            return request, *numbered
    return by_name, found, spread


def _head(name: str, rows: Rows, number: int, request: ReadRequest) -> Head:
    below = rows[number + 1] if number + 1 < len(rows) else ()
    units = [cell for cell in below if _UNIT.fullmatch(cell)]
    has_units = units and not any(re.search(r"\d", cell) for cell in below if cell not in units)
    has_units = has_units and (request.is_series or not request.features or len(units[0]) > 1)
    has_units = has_units and any(each.required and each.kind != "text" for each in request.columns)
    first = number + 1 + bool(has_units)
    sample = [cells for cells in rows[first : first + SAMPLE_ROWS] if any(cells)]
    head = Head(name, rows[number], below if has_units else (), sample)
    hidden = head.named(request.options.headers("ignore"))
    return replace(
        head, header=["" if at in hidden else cell for at, cell in enumerate(head.header)]
    )


def _amounts(head: Head, column: Column, found: Sequence[Found]) -> list[int]:
    """The columns of numbers that are left, but for those in a unit of something else."""
    return [
        at
        for at in range(len(head.header))
        if not any(at in each.positions for each in found)
        and head.holds(NUMBER, at)
        and accepts(column, column.unit and head.unit(at, column.unit)[0])
    ]


def _advice(head: Head, absent: Sequence[Column], found: Sequence[Found]) -> str:
    """Names a header for each absent column where only one is left that could fit."""
    free = range(len(head.header))
    free_named = [at for at in free if not any(at in each.positions for each in found)]
    has_header = not any(map(DATE.match, head.header))
    has_users = any(each.column.name == "user_id" for each in found)
    guesses, more = [], ""
    for column in absent:
        if column.kind == "number":
            fitting = _amounts(head, column, found)
            if column.name == "kwh" and len(fitting) > 1 and has_header and not has_users:
                more = f". If each column is a user, give --column user_id={USERS_IN_HEADER}"
        elif column.kind in ("time", "stamp"):
            fitting = [at for at in free_named if content(head, at) in ("moment", "date")]
            fitting = sorted(fitting, key=lambda at: not head.holds(DATE, at))[:1]
        else:
            fitting = []
        header = head.header[fitting[0]] if len(fitting) == 1 else "HEADER"
        guesses.append(
            option(
                "--column",
                column.name,
                header if has_header or len(fitting) != 1 else fitting[0] + 1,
            )
        )
    return f"Name it with {' '.join(guesses)}, or by its number if there is no header{more}"


def _is_title(row: Sequence[str], below: Rows) -> bool:
    """Return whether a row is a lone cell, such as "Public holidays", above wider rows."""
    return sum(map(bool, row)) == 1 and bool(below) and sum(map(bool, below[0])) > 1


def _complete(
    head: Head,
    rows: Rows,
    number: int,
    found: list[Found],
    spread: Spread | None,
    request: ReadRequest,
) -> Layout:
    """Return the layout for a header that has matched, with its titles, qualifiers and features."""
    notes = []
    if kwh := next((each for each in found if each.column.name == "kwh" and not spread), None):
        # A block of exports may come first, under a header that names no use.
        earlier = (at for at in range(number) if heads_block(rows[at], head.header, kwh.position))
        number = next((at for at in earlier if any(map(DATE.match, rows[at + 1]))), number)
    above = number + 1
    titles = Titles([row for row in rows[:number] if any(row)])
    if titles.rows:
        notes.append(f"left out {len(titles.rows)} rows above the header")
    if head.units or (above < len(rows) and _is_wordy(rows[above], found)):
        head = replace(head, units=rows[above])
        above += 1
    width = max(len(head.header), *(len(row) for row in rows[number : above + 1]))
    found = [titles.complete(each) for each in found]
    is_zoned = any(each.time.stated_zone or each.time.zone is not None for each in found)
    if (
        not is_zoned
        and (zone := titles.mentioned_zone())
        and any(each.column.kind in ("time", "stamp") for each in found)
    ):
        notes.append(f"the title mentions {zone}, which was not taken for the zone of the times")
    # A cohort may be called "control", so a column can be read for both.
    taken = [at for each in found if each.column.name != "cohort" for at in each.positions]
    taken += [at for each in interval_series(head.header) for at in each] if spread else []
    qualifiers = find_qualifiers(head, [*taken, *(spread.labels if spread else ())], request)
    if spread and spread.flags:
        qualifiers.append(Found(qualifier("quality"), "quality", width + 1))
    if spread and spread.channels:
        qualifiers.append(Found(qualifier("channel"), "channel", width + 2))
    others = find_others(head, found) if request.others else []
    if request.features:
        everything = replace(head, sample=[row for row in rows[above:] if any(row)])
        found += find_features(everything, found, request)
    if spread and spread.by == "user":
        found.insert(0, Found(USER_ID, "the header", width))
    elif spread and spread.by == "channel":
        qualifiers.append(Found(qualifier("channel"), "channel", width))
    only = {
        at: [value.lower() for value in listed(values)]
        for header, values in request.options.only.items()
        for at in replace(head, header=rows[number]).named([header])  # It may also be hidden.
    }
    stated_id = titles.user_id(request.options.headers("user_id")) if request.wants("kwh") else None
    return Layout(
        tuple(rows[number]),
        above,
        width,
        (*found, *qualifiers, *others),
        spread,
        only,
        tuple(notes),
        stated_id,
        next(filter(None, map(title_flow, titles.rows[::-1])), None),
    )


def _is_wordy(row: Sequence[str], found: Sequence[Found]) -> bool:
    """A row of dashes or remarks below the header, with nothing where ids and times go."""
    filled = {at for at, cell in enumerate(row) if cell.strip("-–")}
    keys = {each.position for each in found if each.column.kind != "number"}
    has_values = any(each.column.kind in ("number", "time", "stamp") for each in found)
    is_apart = has_values or not filled
    return is_apart and not filled & keys and not any(re.search(r"\d", cell) for cell in row)


def _without_header(rows: Rows, number: int, request: ReadRequest) -> Layout | None:
    """Return the layout of a table that has no header, or None if its columns cannot be found.

    Columns are taken by number where --column gives one, and in a series or list of days by
    content.
    """
    sample = [row for row in rows[number : number + SAMPLE_ROWS] if any(row)]
    width, options = len(rows[number]), request.options
    numbered = {
        name: int(cell) - 1
        for name in options.columns
        for cell in options.headers(name)
        if cell.isdecimal() and 1 <= int(cell) <= width
    }
    # A row of words just above is a header that we failed to match: its units may differ.
    headed = number > 0 and sum(map(bool, rows[number - 1])) >= max(width, 2)
    # With decimal commas, a comma can split rows whose separator is another.
    headed |= any(mark in cell for cell in rows[number] for mark in ";\t")
    by_content = any(column.kind in ("stamp", "date") for column in request.columns)
    dates = [at for at in range(width) if share_like(DATE, sample, at) > 0.5]
    clocks = [at for at in range(width) if share_like(CLOCK, sample, at) > 0.5]
    numbers = [at for at in range(width) if share_like(NUMBER, sample, at) > 0.5]
    clocks = [at for at in clocks if at not in numbers]
    found = []
    for column in request.columns:
        given = next((name for name in column.names if name in numbered), None)
        if given:
            fitting = [numbered[given]]
        elif (
            column.kind == "flag"
            or not by_content
            or not dates
            or (headed and column.kind != "date")
        ):
            continue
        elif column.kind == "text":
            before_value = range(max([dates[0], *numbers]) if column.name == "user_id" else 0)
            fitting = [at for at in before_value if at not in dates + clocks][:1]
        elif column.kind == "number":
            fitting = [at for at in numbers if at > dates[0] and at not in numbered.values()]
        else:
            fitting = clocks if len(clocks) == 1 and column.kind == "stamp" else dates
        if len(fitting) == 1:
            date = tuple(dates[:1]) if fitting[0] in clocks else ()
            time = TimeParts(date=date, marks="end" if given == "interval_end" else None)
            time = replace(time, marks="start") if given == "interval_start" else time
            unit = dict(column.aliases).get(given or "")
            label = f"{fitting[0] + 1}"
            found.append(Found(column, label, fitting[0], time, unit, "--column" * bool(unit)))
    if not found or missing_columns(found, request):
        return None
    taken = ", ".join(f"column {each.label} as {each.column.name}" for each in found)
    titles = Titles([row for row in rows[:number] if any(row)])
    found = [titles.complete(each) for each in found]
    # With no header to go by, only a column of units can be told from its cells.
    for at in range(width):
        if share_like(_UNIT, sample, at) > 0.5 and any(len(row[at]) > 1 for row in sample[:1]):
            found.append(Found(qualifier(at), f"{at + 1} (unit)", at))
    only = {
        int(header) - 1: [value.lower() for value in listed(values)]
        for header, values in options.only.items()
        if header.isdecimal() and 1 <= int(header) <= width
    }
    return Layout(
        (), number, width, tuple(found), None, only, (f"found no header, so read {taken}",)
    )
