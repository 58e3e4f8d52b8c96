"""The one reader of people's tables. docs/data.md lists the forms that it takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import polars.selectors as cs

from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.frames import TableSource, source_name
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.decoding import Source, list_sources
from crb.pipeline.tables.reader.feature_kinds import settle_kind
from crb.pipeline.tables.reader.formats import read_sheets
from crb.pipeline.tables.reader.headers import words
from crb.pipeline.tables.reader.layout import Features, Found, Request
from crb.pipeline.tables.reader.numbers import read_numbers
from crb.pipeline.tables.reader.sheet import Origins, Sheet
from crb.pipeline.tables.reader.texts import read_booleans, read_texts
from crb.pipeline.tables.reader.times import read_times
from crb.schemas.errors import InputError


@dataclass(frozen=True)
class Table:
    """`frame` has the columns that were found, under our names, with null for an empty cell.

    Text is String, a number Float64, a boolean Boolean, a time Datetime("us", "UTC").
    """

    frame: pl.DataFrame
    features: tuple[str, ...]  # the other columns of `frame`, in lower_snake_case
    notes: tuple[str, ...]  # what was assumed or left out
    origins: Origins

    def where(self, position: int) -> str:
        """The file and row of one of `frame`'s rows, to start a message: "log.csv, row 7"."""
        return self.origins.where(position)


def read_table(
    source: TableSource,
    columns: Sequence[Column],
    options: ReadOptions,
    *,
    features: Features = False,
    categorical: bool = False,
    role: str = "data",
) -> Table:
    """Reads a file, a folder of files, standard input for "-", or a frame. There may be no rows.

    With `categorical`, text stays Categorical, which takes a quarter of the memory.
    Messages call a frame after its `role`.
    """
    sources, notes = list_sources([source], role)
    parts = list(read_parts(sources, columns, options, notes, features=features))
    if not parts:
        raise InputError(f"{source}: every file in the folder is empty")
    frame = _joined([part.frame for part in parts])
    found = tuple(dict.fromkeys(name for part in parts for name in part.features))
    _check_mapping(source_name(source, role), columns, options, frame.columns)
    sizes = np.concatenate([np.diff(part.origins.first) for part in parts])
    origins = Origins(
        tuple(file for part in parts for file in part.origins.files),
        np.append(0, sizes.cumsum()),
        pl.concat([part.origins.rows for part in parts]),
    )
    notes += [note for part in parts for note in part.notes]
    frame = frame if categorical else frame.cast({pl.Categorical: pl.String})
    return Table(frame, found, tuple(notes), origins)


def read_parts(
    sources: Sequence[Source],
    columns: Sequence[Column],
    options: ReadOptions,
    notes: list[str],
    *,
    features: Features = False,
) -> Iterator[Table]:
    """A table for each run of files with one layout, its text Categorical."""
    for sheet in read_sheets(sources, Request(columns, options, features), notes):
        yield _read_values(sheet, options)


def names_of(columns: Sequence[Column]) -> set[str]:
    """The names that --column may give for a table."""
    return {form.name for column in columns for form in column.forms}


def options_for(columns: Sequence[Column], options: ReadOptions) -> ReadOptions:
    """Where one --column serves several tables, each takes only the names that are its own."""
    own = {name: header for name, header in options.columns.items() if name in names_of(columns)}
    return replace(options, columns=own)


def number_labels(texts: pl.Series) -> tuple[tuple[str, ...], Ints]:
    """A text column's distinct labels, sorted, and each row's position among them or UNKNOWN.

    >>> number_labels(pl.Series(["b", None, "a"]))
    (('a', 'b'), array([ 1, -1,  0], dtype=int32))
    """
    texts = texts.cast(pl.Categorical)
    labels = texts.unique().drop_nulls().sort()
    codes = labels.to_physical().to_numpy().astype(np.int64)
    positions = np.full(codes.max(initial=0) + 1, UNKNOWN, np.int32)
    positions[codes] = np.arange(len(labels))
    rows = pl.Series(positions).gather(texts.to_physical()).fill_null(UNKNOWN)
    return tuple(labels.cast(pl.String)), rows.to_numpy()


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """A feature that is a label in one file is a label in all."""
    labels = [name for frame in frames for name in frame.select(cs.categorical()).columns]
    others = cs.by_name(labels, require_all=False) - cs.categorical()
    as_text = others.cast(pl.String).str.strip_suffix(".0").cast(pl.Categorical)
    return pl.concat([frame.with_columns(as_text) for frame in frames], how="diagonal_relaxed")


def _read_values(sheet: Sheet, options: ReadOptions) -> Table:
    notes = list(sheet.notes)
    settled = (
        settle_kind(sheet, each, notes) if each.column.kind == "feature" else each
        for each in sheet.layout.found
    )
    found = [each for each in settled if each]

    def of_kind(*kinds: str) -> list[Found]:
        return [each for each in found if each.column.kind in kinds]

    values = {each.column.name: read_texts(sheet, each, notes) for each in of_kind("text")}
    values |= {each.column.name: read_booleans(sheet, each) for each in of_kind("boolean")}
    values |= read_numbers(sheet, of_kind("number"), options, notes)
    times = of_kind("time", "stamp", "date")
    values |= read_times(sheet, times, options, values.get("user_id"), notes)
    for each in found:
        if not each.column.may_be_empty and values[each.column.name].has_nulls():
            _refuse_empty(sheet, each, values[each.column.name])
        if remark := _assumption(each, options):
            notes.append(f"{sheet.origins.summary()}: {remark}")
    kept = [each for each in found if each.column.name in values]
    frame = pl.DataFrame({each.column.name: values[each.column.name] for each in kept})
    features = tuple(each.column.name for each in kept if each.is_feature)
    return Table(frame, features, tuple(notes), sheet.origins)


def _refuse_empty(sheet: Sheet, found: Found, values: pl.Series) -> None:
    rows = values.is_null().arg_true()
    if found.column.kind == "stamp":
        # A stamp that was written but is null is one that the clocks skipped.
        written = sheet.cells[found.column.name].gather(rows).cast(pl.String).str.strip_chars()
        rows = rows.filter(written.fill_null("") == "")
    if len(rows):
        raise sheet.refuse(found, rows[0], f"gives no value, and {found.column.name} needs one")


def _assumption(found: Found, options: ReadOptions) -> str | None:
    name, unit = found.column.name, found.column.unit
    wanted = options.columns.get(name)
    if wanted and not wanted.isdecimal() and words(wanted) != words(found.label):
        return f"found no column {wanted!r}, so read {found.label!r} as {name}"
    if (
        unit
        and not wanted
        and found.label[0].isalpha()
        and not {*words(unit), "kilowatt", "watt", "celsius", "fahrenheit"} & {*words(found.label)}
    ):
        return f"took {found.label!r} to be in {unit}"
    return None


def _check_mapping(
    source: str, columns: Sequence[Column], options: ReadOptions, found: Sequence[str]
) -> None:
    for name, header in options.columns.items():
        meant = next((names for each in columns if name in (names := names_of([each]))), {name})
        if not meant & set(found):
            raise InputError(
                f"{source}: --column {name}={header} fits nothing. Write NAME=HEADER, with one of "
                f"the file's headers and a NAME from {', '.join(each.name for each in columns)}"
            )
