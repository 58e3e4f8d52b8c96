"""Which of a header's cells holds each wanted column."""

import re
from collections.abc import Sequence
from dataclasses import replace

from crb.pipeline.tables.channels import CHANNEL_HEADER, METER_HEADER, channel_of
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.flags import STATUS
from crb.pipeline.tables.reader.layout.head import DATE, NUMBER, Head, share_like
from crb.pipeline.tables.reader.layout.headers import candidates, refuse_rivals
from crb.pipeline.tables.reader.layout.positions import OTHER, Found, ReadRequest, Spread, TimeParts
from crb.pipeline.tables.reader.layout.time_columns import content, find_event_end, find_time
from crb.pipeline.tables.reader.layout.titles import UNIT_KEY
from crb.pipeline.tables.reader.meters.day_columns import interval_series, spread_over_day
from crb.pipeline.tables.reader.meters.energy_columns import find_energy
from crb.pipeline.tables.units import CELSIUS, KWH, find_unit
from crb.pipeline.tables.wording import any_word, phrase, squeezed, words
from crb.schemas.errors import InputError

ACCOUNT_HEADER = re.compile(
    r"(?:service )?account(?: id| number| no)?|(?:site|premise|ean|pod|prm|cups)(?: id| code)?"
)
FEW_LABELS = 8  # A column with so few may tell channels apart, whatever its header.
STATION_HEADER = any_word(r"station|stn|site|location|city|sensor|name|usaf|wban")


def match_columns(head: Head, request: ReadRequest) -> tuple[list[Found], Spread | None]:
    options = request.options
    series = interval_series(head.header) if request.is_series else []
    intervals = [at for each in series for at in each]
    found: list[Found] = []
    spread = None
    for column in request.columns:
        free = _free(head, column, found, request, intervals)
        each = None
        if column.kind == "flag":
            continue
        if column.kind in ("time", "stamp"):
            each = _time(head, column, free, found, request, bool(intervals))
        elif column.kind == "number" and request.is_series and intervals:
            spread = spread_over_day(head, column, series, options)
            first = next(iter(spread.labels))
            each = Found(column, f"{head.header[first]} or later", first)
        elif column.name == "kwh":
            has_users = any(other.column.name == "user_id" for other in found)
            if energy := find_energy(head, column, free, options, has_users):
                position, spread = energy
                labels = [head.header[at] for at in (spread.labels if spread else [position])]
                label = ", ".join(labels) if len(labels) < 7 else f"{labels[0]} or later"
                each = Found(column, label, position)
        else:
            each = _plain(head, column, free, request)
        if each:
            found.append(with_unit(head, each, request))
    if spread and spread.by == "time" and "#1" in spread.labels.values():
        found = [
            replace(each, time=replace(each.time, form="number"))
            if each.column.kind == "stamp"
            else each
            for each in found
        ]
    return found, spread


def with_unit(head: Head, found: Found, request: ReadRequest) -> Found:
    """Return the column with its unit: as the file states it, or else as --column implies."""
    if found.column.unit is None:
        return found
    unit, where = head.unit(found.position, found.column.unit)
    for name, implied in () if unit else found.column.aliases:
        if implied and found.position in head.named(request.options.headers(name)):
            unit, where = implied, "--column"
    return replace(found, unit=unit, unit_from=where)


def _free(
    head: Head, column: Column, found: Sequence[Found], request: ReadRequest, intervals: list[int]
) -> list[int]:
    """Return the positions that a column may still be matched to.

    A header that is another column's own name, or is given to it by --column, is not among them.
    """
    others = [each for each in request.columns if each is not column]
    own_names = {squeezed(each.name) for each in others}
    given = head.named(
        header
        for name in request.options.columns
        for header in request.options.headers(name)
        if name not in (*column.names, "overnight_end")
    )
    taken = [at for each in found for at in each.positions]
    free = head.free([*intervals, *given, *taken])
    return [at for at in free if squeezed(head.header[at]) not in own_names]


def _plain(head: Head, column: Column, free: Sequence[int], request: ReadRequest) -> Found | None:
    given = head.named(request.options.headers(*column.names))
    choices = [[at for at in given if head.header[at] == head.header[given[0]]]] * bool(given)
    choices += [fitting for _, fitting in candidates(head, column, free)]
    if column.name == "user_id" and not given:  # "Participant" may hold yes or no.
        choices.sort(key=lambda fitting: _holds_answers(head, fitting[0]))
    if column.name == "event_id" and not (given or column.required) and len(head.sample) >= 24:
        # Beside every half hour of a day, "Event" is a yes or a no.
        marks = [at for at in head.named(["event"]) if _holds_answers(head, at, "0", "1")]
        choices = [fitting for fitting in choices if fitting != marks]
    if column.kind == "date":
        choices = _holding_dates(choices, head)
    if not choices:
        return None
    if len(choices[0]) > 1:
        raise refuse_rivals(head, column.name, choices[0])
    return Found(column, head.header[choices[0][0]], choices[0][0])


def _holds_answers(head: Head, position: int, *more: str) -> bool:
    cells = {cell.lower() for cell in head.cells(position)}
    return bool(cells) and cells <= {"y", "n", "yes", "no", "true", "false", *more}


def _time(
    head: Head,
    column: Column,
    free: Sequence[int],
    found: Sequence[Found],
    request: ReadRequest,
    dates_only: bool,
) -> Found | None:
    options = request.options
    if column.kind == "time" and column.lenient and not options.headers(column.name):
        # A column called "observed" or "announced" may as well hold kWh, or yes and no.
        timely = [at for at in free if content(head, at) == "moment" or head.holds(DATE, at)]
        try:
            return find_time(
                head, column, timely + [at for at in free if not head.cells(at)], options
            )
        except InputError:
            return None
    each = None
    if column.name != "end" or not head.named(options.headers("duration")):
        each = find_time(head, column, free, options, dates_only)
    start = next((other for other in found if other.column.name == "start"), None)
    if column.name == "end" and start and request.wants("event_id"):
        if each is None or (not head.cells(each.position) and head.sample):
            spare = [
                at for at in free if not re.search("observed|announced", phrase(head.header[at]))
            ]
            each = find_event_end(head, column, start, spare, options) or each
        if each and not each.time.stated_zone and each.time.zone is None:
            each = replace(each, time=replace(each.time, stated_zone=start.time.stated_zone))
    return each


def _holding_dates(choices: list[list[int]], head: Head) -> list[list[int]]:
    """Return the choices whose cells are dates. A column called "Holiday" may hold only names."""
    dated = [[at for at in fitting if share_like(DATE, head.sample[:1], at)] for fitting in choices]
    # Without a date or a number below it, a cell such as "Public holidays" is only a title.
    is_title = bool(head.sample) and not any(cell[:1].isdigit() for cell in head.sample[0])
    return list(filter(None, dated)) or ([] if is_title else choices[:-1])


def find_features(head: Head, found: Sequence[Found], request: ReadRequest) -> list[Found]:
    used = [at for each in found if each.time != TimeParts("duration") for at in each.positions]
    names = {column.name for column in request.columns}
    options = request.options
    renamed = {at: name for name in options.columns for at in head.named(options.headers(name))}
    features = []
    for at in head.free(used):
        name = renamed.get(at, "_".join(words(head.header[at])))
        is_numeric = not head.cells(at) or share_like(NUMBER, head.sample, at) >= 0.5
        if not name or name in names:
            continue
        if request.features == "labels too":
            column = Column(name, "feature")
        elif is_numeric or name == "temperature_c":
            column = Column(name, "number", unit=CELSIUS if name.endswith("_c") else None)
        else:
            continue
        each = Found(column.optional(), head.header[at], at, is_feature=True)
        features.append(with_unit(head, each, request))
        names.add(name)
    return features


def find_others(head: Head, found: Sequence[Found]) -> list[Found]:
    """Return the columns that nothing in `found` uses. A repeated header gets a number."""
    others: dict[str, Found] = {}
    for at in head.free(at for each in found for at in each.positions):
        header = head.header[at] + f" ({at + 1})" * (head.header[at] in others)
        others[header] = Found(Column(OTHER + header, "other").optional(), header, at)
    return list(others.values())


def find_qualifiers(head: Head, taken: Sequence[int], request: ReadRequest) -> list[Found]:
    """The other columns that may say something of a row.

    A series is long, so there a column is read only if its header or first cells give cause.
    """
    flags = [column.flag for column in request.columns if column.flag]
    meters = head.named(request.options.headers("meter"))
    marked = head.named(
        each.rpartition("=")[0] for each in request.options.headers("export") if "=" in each
    )

    def qualifies(at: int) -> bool:
        header, text, cells = head.header[at], phrase(head.header[at]), set(head.cells(at))
        if any(flag.is_header(header) for flag in flags) or at in meters + marked:
            return True
        if request.wants("kwh") and (
            METER_HEADER.fullmatch(text) or ACCOUNT_HEADER.fullmatch(text)
        ):
            return True
        if request.is_series and (CHANNEL_HEADER.fullmatch(text) or STATUS.search(text)):
            return True
        if request.wants("temperature_c") and STATION_HEADER.search(text):
            return True
        if head.holds(NUMBER, at) or content(head, at) != "other":
            return False
        flows = {channel_of(cell).flow for cell in cells}
        return (
            not (request.is_series and cells)
            or 1 < len(cells) <= FEW_LABELS
            or all(find_unit(cell, KWH) for cell in cells)
            or bool(UNIT_KEY.search(text) or flows & {"import", "export"} or "note" in text)
            or any(flag.is_raised(header, cell) for flag in flags for cell in cells)
        )

    return [
        Found(qualifier("meter" if at in meters else at), head.header[at], at)
        for at in head.free(taken)
        if qualifies(at)
    ]


def qualifier(name: object) -> Column:
    return Column(f"#{name}", "qualifier").optional()
