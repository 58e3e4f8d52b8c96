"""Finds the table in a file's first rows, with or without a header."""

import re
from collections.abc import Sequence
from dataclasses import replace

from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.reader.cell_kinds import CLOCK, DATE, NUMBER, SAMPLE_ROWS, Rows, share_like
from crb.pipeline.tables.reader.headers import interval_starts, squeezed
from crb.pipeline.tables.reader.layout import Found, Layout, Request, missing_columns
from crb.pipeline.tables.reader.matching import find_features, match_columns
from crb.schemas.errors import InputError

HEAD_ROWS = 200
_UNIT = re.compile(r"(?i)[(\[]?([kmg]?wh?|°?[cf]|deg ?[cf])[)\]]?")


class NoTable(InputError):
    """The wanted columns are not there. `matched` says how near this reading of the file came."""

    def __init__(self, message: str, matched: int) -> None:
        super().__init__(message)
        self.matched = matched


def find_layout(name: str, rows: Rows, request: Request) -> Layout:
    """`rows` are the file's first rows, as trimmed text."""
    nearest: tuple[tuple[int, int], int, list[Column]] | None = None
    for number, row in enumerate(rows):
        if not any(row):
            continue
        sample = [cells for cells in rows[number + 1 : number + SAMPLE_ROWS] if any(cells)]
        intervals = interval_starts(row) if _is_series(request) else {}
        is_data = not intervals and any(DATE.match(cell) for cell in row)
        if is_data and not nearest and (layout := _without_header(rows, number, request)):
            return layout
        found = [] if is_data else match_columns(name, row, sample, intervals, request)
        missing = missing_columns(found, request)
        if found and not missing and not _is_title(row, sample):
            return _complete(name, rows, number, found, intervals, request)
        score = (len(found), 0 if is_data else sum(map(bool, row)))
        if nearest is None or score > nearest[0]:
            nearest = (score, number, missing)
    if nearest is None:
        raise NoTable(f"{name}: the file is empty", -1)
    (matched, _), number, missing = nearest
    if not matched:
        first = next((at for at, row in enumerate(rows) if any(map(DATE.match, row))), number)
        if layout := _without_header(rows, first, request):
            return layout
    absent = [column.name for column in missing or request.columns]
    raise NoTable(
        f"{name}: found no column for {', '.join(absent)}. Row {number + 1} has "
        f"{', '.join(repr(cell[:40]) for cell in rows[number][:12] if cell)}. "
        f"Name it with --column {absent[0]}=HEADER, or by its number if there is no header",
        matched,
    )


def _is_series(request: Request) -> bool:
    return any(column.kind == "stamp" for column in request.columns)


def _is_title(row: Sequence[str], below: Rows) -> bool:
    """A lone cell such as "Public holidays" heads no table whose rows are wider."""
    return sum(map(bool, row)) == 1 and bool(below) and sum(map(bool, below[0])) > 1


def _complete(
    name: str,
    rows: Rows,
    number: int,
    found: list[Found],
    intervals: dict[int, int],
    request: Request,
) -> Layout:
    header, above, notes = tuple(rows[number]), number + 1, []
    if titles := sum(any(row) for row in rows[:number]):
        notes.append(f"left out {titles} rows above the header")
    if above < len(rows) and _is_units_row(name, rows[above], found):
        above += 1
    if request.features:
        found += find_features(header, rows[above:], found, request)
    width = max(len(header), *(len(row) for row in rows[number : above + 1]))
    return Layout(header, above, width, tuple(found), intervals, tuple(notes))


def _is_units_row(name: str, row: Sequence[str], found: Sequence[Found]) -> bool:
    filled = {at for at, cell in enumerate(row) if cell}
    keys = {each.position for each in found if each.column.kind != "number"}
    has_values = any(each.column.kind in ("number", "time", "stamp") for each in found)
    if not has_values or any(re.search(r"\d", cell) for cell in row):
        return False
    if filled & keys and not any(map(_UNIT.fullmatch, row)):
        return False
    amounts = [each for each in found if each.column.unit and each.position < len(row)]
    for each in amounts:
        unit = row[each.position]
        stated = squeezed(unit).removeprefix("deg")
        if _UNIT.fullmatch(unit) and stated != squeezed(each.column.unit):
            raise InputError(
                f"{name}: {each.label} is in {unit}, and must be in {each.column.unit}"
            )
    return True


def _without_header(rows: Rows, number: int, request: Request) -> Layout | None:
    """Columns are taken by number where mapped, and in a series or list of days by content."""
    sample = [row for row in rows[number : number + SAMPLE_ROWS] if any(row)]
    width, mapping = len(rows[number]), request.options.columns
    numbered = {
        name: int(cell) - 1
        for name, cell in mapping.items()
        if cell.isdecimal() and 1 <= int(cell) <= width
    }
    # A row of words just above is a header that we failed to match: its units may differ.
    headed = number > 0 and sum(map(bool, rows[number - 1])) >= max(width, 2)
    by_content = any(column.kind in ("stamp", "date") for column in request.columns)
    dates = [at for at in range(width) if share_like(DATE, sample, at) > 0.5]
    clocks = [at for at in range(width) if share_like(CLOCK, sample, at) > 0.5]
    numbers = [at for at in range(width) if share_like(NUMBER, sample, at) > 0.5]
    clocks = [at for at in clocks if at not in numbers]
    found = []
    for column in request.columns:
        choice = next((each for each in column.forms if each.name in numbered), column)
        if choice.name in numbered:
            fitting = [numbered[choice.name]]
        elif not by_content or not dates or (headed and column.kind != "date"):
            continue
        elif column.kind == "text":
            before_value = range(max([dates[0], *numbers]) if column.name == "user_id" else 0)
            fitting = [at for at in before_value if at not in dates + clocks][:1]
        elif column.kind == "number":
            fitting = [at for at in numbers if at > dates[0] and at not in numbered.values()]
        else:
            fitting = clocks if len(clocks) == 1 and column.kind == "stamp" else dates
        if len(fitting) == 1:
            each = Found(choice, f"{fitting[0] + 1}", fitting[0])
            found.append(replace(each, date_position=dates[0]) if fitting == clocks else each)
    if not found or missing_columns(found, request):
        return None
    taken = ", ".join(f"column {each.label} as {each.column.name}" for each in found)
    return Layout((), number, width, tuple(found), notes=(f"found no header, so read {taken}",))
