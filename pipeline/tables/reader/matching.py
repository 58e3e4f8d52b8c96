"""Which of a header's cells holds each wanted column."""

from collections.abc import Sequence

from crb.pipeline.tables.columns import INTERVAL_END, Column
from crb.pipeline.tables.reader.cell_kinds import CLOCK, DATE, NUMBER, Rows, share_like
from crb.pipeline.tables.reader.headers import candidates, squeezed, words
from crb.pipeline.tables.reader.layout import Found, Request
from crb.schemas.errors import InputError

_DAY = Column("date", "date", synonyms=("day", "*date*"))


def match_columns(
    name: str, header: Sequence[str], sample: Rows, intervals: dict[int, int], request: Request
) -> list[Found]:
    found: list[Found] = []
    names = ["" if at in intervals else cell for at, cell in enumerate(header)]
    own = {squeezed(column.name): column for column in request.columns}
    for column in request.columns:
        if intervals and column.kind == "number":
            first = header[min(intervals)]
            stated = [each for each in column.instead if each.name in words(first)]
            found.append(Found(next(iter(stated), column), f"{first} or later", min(intervals)))
            continue
        # A header that is one column's own name is no synonym for another.
        mapped = column.name in request.options.columns
        free = [
            cell if mapped or own.get(squeezed(cell), column) is column else "" for cell in names
        ]
        options = list(candidates(free, column, request.options.columns))
        if column.kind == "stamp" and not intervals:
            options = _with_interval_end(options, free, request)
        if column.kind == "date":
            options = _holding_dates(options, sample)
        if column.kind == "time" and column.lenient and not mapped:
            options = [each for each in options if _may_hold_times(sample, each[1])]
        if not options:
            continue
        choice, (position, *rivals) = options[0]
        if rivals:
            raise InputError(
                f"{name}: columns {position + 1} ({header[position]!r}) and {rivals[0] + 1} "
                f"({header[rivals[0]]!r}) could both be {choice.name}. "
                f"Remove one, or choose with --column {choice.name}=HEADER"
            )
        date = None
        is_clock = share_like(CLOCK, sample, position) > 0.5 or (
            "hour" in words(header[position]) and share_like(NUMBER, sample, position) > 0.5
        )
        if choice.kind in ("time", "stamp") and is_clock:
            date = _date_beside(header, sample, position)
        found.append(Found(choice, header[position], position, date))
        names[position] = ""
    return found


def _may_hold_times(sample: Rows, fitting: list[int]) -> bool:
    """A column called "observed" or "announced" may as well hold kWh, or yes and no."""
    cells = [row[at] for row in sample for at in fitting if at < len(row) and row[at]]
    return len(fitting) == 1 and (
        not cells
        or any(DATE.match(cell) or cell[:9].isdecimal() & (len(cell) > 8) for cell in cells)
    )


def _holding_dates(
    options: list[tuple[Column, list[int]]], sample: Rows
) -> list[tuple[Column, list[int]]]:
    """A column called "Holiday" may hold the days or their names."""
    dated = [
        (column, [at for at in fitting if share_like(DATE, sample[:1], at)])
        for column, fitting in options
    ]
    # Without a date or a number below it, a cell such as "Public holidays" is only a title.
    is_title = bool(sample) and not any(cell[:1].isdigit() for cell in sample[0])
    return [option for option in dated if option[1]] or ([] if is_title else options[:-1])


def _with_interval_end(
    options: list[tuple[Column, list[int]]], header: Sequence[str], request: Request
) -> list[tuple[Column, list[int]]]:
    """Readings are stamped by their end if so mapped, or if only a date stands beside the end."""
    ends = list(candidates(header, INTERVAL_END, request.options.columns))
    starts = [
        option
        for option in options
        if words(header[option[1][0]]) not in (("date",), ("day",))
        and not any(option[1] == end[1] for end in ends)
    ]
    mapped = words(request.options.columns.get(INTERVAL_END.name, ""))
    if ends and words(header[ends[0][1][0]]) == mapped:
        return ends
    return starts + ends + options


def _date_beside(header: Sequence[str], sample: Rows, position: int) -> int | None:
    """An end time goes with "End date" if there is one, or else with the first date."""
    dates = [at for _, fitting in candidates(header, _DAY, {}) for at in fitting if at != position]
    own = [at for at in dates if words(header[at])[0] == words(header[position])[0]]
    unnamed = [at for at in range(len(header)) if share_like(DATE, sample, at) > 0.5]
    return next(iter(own + dates + unnamed * (len(unnamed) == 1)), None)


def find_features(
    header: Sequence[str], sample: Rows, found: Sequence[Found], request: Request
) -> list[Found]:
    used = {at for each in found for at in (each.position, each.date_position)}
    names = {column.name for column in request.columns}
    renamed = {words(cell): name for name, cell in request.options.columns.items()}
    features = []
    for at, cell in enumerate(header):
        name = renamed.get(words(cell), "_".join(words(cell)))
        is_empty = not any(at < len(row) and row[at] for row in sample)
        is_numeric = is_empty or share_like(NUMBER, sample, at) >= 0.5 or name == "temperature_c"
        if not name or at in used or name in names:
            continue
        if request.features == "labels too":
            column = Column(name, "feature")
        elif is_numeric:
            column = Column(name, "number", unit="°C" if name.endswith("_c") else "")
        else:
            continue
        features.append(Found(column.optional(), cell, at, is_feature=True))
        names.add(name)
    return features
