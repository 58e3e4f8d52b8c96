"""From a sheet's cells to a table of values, with an account of how it was read."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

import polars as pl

from crb.pipeline.tables.flags import MISSING_VALUE
from crb.pipeline.tables.reader.layout.positions import OTHER, Found, ReadRequest
from crb.pipeline.tables.reader.layout.titles import Titles
from crb.pipeline.tables.reader.meters.qualifiers import Qualifiers
from crb.pipeline.tables.reader.sheet import Origins, Sheet, by_row, cell_error
from crb.pipeline.tables.reader.values.amounts import read_amounts
from crb.pipeline.tables.reader.values.feature_kinds import settle_kind
from crb.pipeline.tables.reader.values.numbers import read_numbers
from crb.pipeline.tables.reader.values.texts import read_booleans, read_texts
from crb.pipeline.tables.reader.values.times import DateOrder, read_times
from crb.pipeline.tables.wording import option, some, words
from crb.schemas.errors import InputError


@dataclass(frozen=True)
class Interpretation:
    """How files with one layout were understood."""

    files: tuple[str, ...]
    header: tuple[str, ...]
    columns: dict[str, str]  # what was read -> the header that it was read from
    unused: dict[str, list[str]]  # header -> its first labels, where they were looked at
    unit: str = ""
    zone: str = ""
    marks: Literal["start", "end"] | None = None  # of its interval, where a series says or shows
    has_clock: bool = False  # some time is more than a date
    codes: int = 0  # missing-value codes
    stated_ids: dict[str, tuple[str, str]] = field(default_factory=dict)  # by file: key, value
    date_order: DateOrder | None = None  # where the dates themselves show one


@dataclass(frozen=True)
class Table:
    """A table whose columns have been found and converted.

    `frame` has the columns that were found, under our names, with null for an empty cell.

    Text is String, a number Float64, a boolean Boolean, a time Datetime("us", "UTC"). A flag's
    column, `is_power` and `is_foreign` are there only if they hold for some row.
    """

    frame: pl.DataFrame
    features: tuple[str, ...]  # the other columns of `frame`, in lower_snake_case
    notes: tuple[str, ...]  # what was assumed or left out
    origins: Origins
    interpretations: tuple[Interpretation, ...]

    def where(self, position: int) -> str:
        """The file and row of one of `frame`'s rows, to start a message: "log.csv, row 7"."""
        return self.origins.where(position)

    def require_rows(self) -> None:
        """Raise InputError if the table has only a header."""
        if self.frame.is_empty():
            raise InputError(f"{self.origins.summary()}: there are no rows below the header")

    def flagged(self, name: str) -> pl.Series:
        absent = pl.repeat(False, len(self.frame), eager=True)
        return self.frame[name].fill_null(False) if name in self.frame else absent

    @property
    def others(self) -> dict[str, pl.Series]:
        """The text of the columns that were not asked for, by header, if it was read."""
        cells = (each for each in self.frame if each.name.startswith(OTHER))
        return {each.name.removeprefix(OTHER): each.cast(pl.String) for each in cells}

    def refuse_other(self, header: str, position: int, problem: str) -> InputError:
        """Return the error for a cell of `others`, which names its file, row, column and text."""
        return cell_error(
            self.where(position), header, self.frame[OTHER + header][position], problem
        )

    def unused_note(self, used: Collection[str] = ()) -> list[str]:
        """Return a note, if any is due, on the columns that neither the reader nor `used` took."""
        unused = {
            header: labels
            for each in self.interpretations
            for header, labels in each.unused.items()
            if header not in used
        }
        shown = [
            f"{header[:40]!r}"
            + (f" ({', '.join(repr(each[:20]) for each in own)})" if 1 < len(own) < 5 else "")
            for header, own in unused.items()
        ]
        few = [(header, labels[0]) for header, labels in unused.items() if 1 < len(labels) < 5]
        advice = f". To read only some rows, give {option('--only', *few[0])}" if few else ""
        note = f"{self.origins.summary()}: did not use the columns {some(shown, 40)}{advice}"
        return [note] if shown else []

    def without(self, rows: pl.Series) -> "Table":
        if not rows.any():
            return self
        return replace(self, frame=self.frame.filter(~rows), origins=self.origins.filter(~rows))


def read_values(sheet: Sheet, request: ReadRequest) -> Table:
    options, notes = request.options, list(sheet.notes)
    settled = (
        settle_kind(sheet, each, notes) if each.column.kind == "feature" else each
        for each in sheet.layout.found
    )
    remarks = Titles([[each] for each in sheet.remarks], "a remark")
    found = [remarks.complete(each) for each in settled if each]

    def of_kind(*kinds: str) -> list[Found]:
        return [each for each in found if each.column.kind in kinds]

    values = {each.column.name: read_texts(sheet, each, notes) for each in of_kind("text")}
    values |= {each.column.name: read_booleans(sheet, each, notes) for each in of_kind("boolean")}
    qualifiers = Qualifiers(sheet)
    more = qualifiers.channels(options.headers("export")) if request.wants("kwh") else {}
    numbers = read_numbers(sheet, of_kind("number"), options, notes)
    for column in request.columns:
        readings = (
            numbers.get("kwh") if column.flag == MISSING_VALUE and request.is_series else None
        )
        if column.flag and (rows := qualifiers.flagged(column.flag, notes, readings)) is not None:
            more[column.name] = rows
    if request.is_series and request.wants("temperature_c"):
        qualifiers.stations(notes)

    unit, codes, users = "", 0, values.get("user_id")
    for each in of_kind("number"):
        if (name := each.column.name) not in numbers:
            continue
        is_given = bool(options.headers(*each.column.names))
        amounts = read_amounts(sheet, each, numbers.pop(name), users, is_given, notes)
        values[name] = amounts.values
        marks = {"is_power": amounts.is_power, "is_foreign": amounts.is_foreign}
        more |= {key: rows for key, rows in marks.items() if rows is not None and rows.any()}
        if each.column.required:
            unit, codes = amounts.unit, amounts.codes
        if amounts.used:
            qualifiers.used[amounts.used] = "unit"
    times = read_times(sheet, of_kind("time", "stamp", "date"), options, _series(values | more))
    values |= times.values
    notes += times.notes

    kept = [each for each in found if each.column.name in values]
    for each in kept:
        if not each.column.may_be_empty and values[each.column.name].has_nulls():
            _refuse_empty(sheet, each, values[each.column.name], more)
        wanted = options.headers(each.column.name)
        met = (
            *sheet.layout.header,
            "header",
            *(str(at + 1) for at in range(sheet.layout.width) if at in each.positions),
        )
        if wanted and sheet.layout.header and not {*map(words, wanted)} & {*map(words, met)}:
            notes.append(
                f"{sheet.origins.summary()}: found no column {wanted[0]!r}, so read "
                f"{each.label!r} as {each.column.name}"
            )
    read = {each.column.name: _headers(sheet, each) for each in kept}
    read |= {purpose: each.label for each, purpose in qualifiers.used.items()}
    unused = _unused(sheet, [*kept, *qualifiers.used], qualifiers)
    account = Interpretation(
        files=sheet.origins.files,
        header=sheet.layout.header,
        columns=read,
        unused=unused,
        unit=unit,
        zone=times.zone,
        marks=times.marks,
        has_clock=times.has_clock,
        codes=codes,
        stated_ids=sheet.stated_ids,
        date_order=times.order,
    )
    more |= {each.column.name: by_row(*sheet.spellings(each)) for each in of_kind("other")}
    frame = pl.DataFrame({each.column.name: values[each.column.name] for each in kept} | more)
    features = tuple(each.column.name for each in kept if each.is_feature)
    table = Table(frame, features, tuple(notes), sheet.origins, (account,))
    return table if request.others else replace(table, notes=(*notes, *table.unused_note()))


def _series(values: dict[str, pl.Series]) -> pl.Series | None:
    """What tells apart the series whose rows share a file, each of which meets an hour twice."""
    names = ("user_id", "meter", "flow", "circuit", "tariff", "is_power", "is_foreign")
    keys = pl.DataFrame({name: values[name] for name in names if name in values})
    return keys.to_struct() if keys.width > 1 else keys.to_series() if keys.width else None


def _refuse_empty(
    sheet: Sheet, found: Found, values: pl.Series, more: dict[str, pl.Series]
) -> None:
    is_empty = values.is_null()
    if "is_cancelled" in more:
        is_empty &= ~more["is_cancelled"]
    rows = is_empty.arg_true()
    if found.column.kind == "stamp":
        # A stamp that was written but is null is one that the clocks skipped.
        written = sheet.cells[found.column.name].gather(rows).cast(pl.String).str.strip_chars()
        rows = rows.filter(written.fill_null("") == "")
    if len(rows) and not found.column.lenient:
        raise sheet.refuse(found, rows[0], f"gives no value, and {found.column.name} needs one")


def _headers(sheet: Sheet, found: Found) -> str:
    header = sheet.layout.header
    others = sorted(found.positions - {found.position})
    return " + ".join([found.label, *(header[at] if header else str(at + 1) for at in others)])


def _unused(sheet: Sheet, used: list[Found], qualifiers: Qualifiers) -> dict[str, list[str]]:
    layout = sheet.layout
    taken = {at for each in used for at in each.positions} | set(layout.only)
    taken |= set(layout.spread.positions if layout.spread else ())
    looked_at = {each.position: each for each in layout.found if each.column.kind == "qualifier"}
    headers = layout.header or [str(at + 1) for at in range(layout.width)]
    return {
        header: qualifiers.labels(looked_at[at])[:5] if at in looked_at else []
        for at, header in enumerate(headers)
        if header and at not in taken
    }
