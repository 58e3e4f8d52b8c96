"""The one reader of people's tables. docs/files.md lists the forms that it takes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import polars.selectors as cs

from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.frames import TableSource, source_name
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.formats.detection import read_sheets
from crb.pipeline.tables.reader.formats.sources import Source, list_sources
from crb.pipeline.tables.reader.layout.positions import Features, ReadRequest
from crb.pipeline.tables.reader.sheet import Origins
from crb.pipeline.tables.reader.values.conversion import Interpretation as Interpretation
from crb.pipeline.tables.reader.values.conversion import Table as Table
from crb.pipeline.tables.reader.values.conversion import read_values
from crb.pipeline.tables.reader.values.times import DateOrder, UnknownDateOrder
from crb.pipeline.tables.wording import squeezed
from crb.schemas.errors import InputError


@dataclass(frozen=True)
class Files:
    """What a source stands for. It can be read twice, even if it came through a pipe."""

    name: str
    sources: list[Source]
    notes: list[str]


def find_files(source: TableSource, role: str = "data") -> Files:
    return Files(source_name(source, role), *list_sources([source], role))


def read_table(
    source: TableSource | Files,
    columns: Sequence[Column],
    options: ReadOptions,
    *,
    features: Features = False,
    categorical: bool = False,
    role: str = "data",
    among_others: bool = False,
    others: bool = False,
) -> Table:
    """Reads a file, a folder of files, standard input for "-", or a frame. There may be no rows.

    With `categorical`, text stays Categorical, which takes a quarter of the memory.
    Messages call a frame after its `role`. `among_others` says that the options also serve other
    tables, so the caller must `check_options`. With `others`, the remaining columns come back as
    text in `Table.others`, and the caller lists those that it did not use with `Table.unused_note`.
    """
    files = source if isinstance(source, Files) else find_files(source, role)
    notes = list(files.notes)
    options = options_for(columns, options) if among_others else options
    parts = list(
        read_parts(files.sources, columns, options, notes, features=features, others=others)
    )
    if not parts:
        raise InputError(f"{files.name}: every file in the folder is empty")
    frame = _joined([part.frame for part in parts])
    found = tuple(dict.fromkeys(name for part in parts for name in part.features))
    accounts = tuple(each for part in parts for each in part.interpretations)
    _check_mapping(files.name, columns, options, frame.columns)
    if not among_others:
        check_options(options, accounts)
    sizes = np.concatenate([np.diff(part.origins.first) for part in parts])
    origins = Origins(
        tuple(file for part in parts for file in part.origins.files),
        np.append(0, sizes.cumsum()),
        pl.concat([part.origins.rows for part in parts]),
    )
    notes += [note for part in parts for note in part.notes]
    frame = frame if categorical else frame.cast({pl.Categorical: pl.String})
    return Table(frame, found, tuple(notes), origins, accounts)


def read_parts(
    sources: Sequence[Source],
    columns: Sequence[Column],
    options: ReadOptions,
    notes: list[str],
    *,
    features: Features = False,
    others: bool = False,
) -> Iterator[Table]:
    """Yield a table for each run of files with one layout, its text Categorical.

    Files that leave the order of day and month open come last, in that of files with their header.
    """
    request = ReadRequest(columns, options, features, others)
    shown: dict[tuple[str, ...], set[DateOrder]] = {}
    waiting = []
    for sheet in read_sheets(sources, request, notes):
        try:
            part = read_values(sheet, request)
        except UnknownDateOrder:
            waiting.append(sheet)
            continue
        if order := part.interpretations[0].date_order:
            shown.setdefault(sheet.layout.header, set()).add(order)
        del sheet  # Its cells would otherwise stay in memory while the caller works.
        yield part
        del part  # So that the caller can free its rows before the next are read.
    for sheet in waiting:
        orders = shown.get(sheet.layout.header, set())
        settled = replace(options, date_order=next(iter(orders)) if len(orders) == 1 else None)
        yield read_values(sheet, replace(request, options=settled))


def names_of(columns: Sequence[Column]) -> set[str]:
    """The names that --column may give for a table."""
    return {"ignore", *(name for each in columns if each.kind != "flag" for name in each.names)}


def options_for(columns: Sequence[Column], options: ReadOptions) -> ReadOptions:
    """Return the options with only those --column names that belong to this table."""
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
    """Concatenate several files' rows. A feature that is a label in one file becomes one in all."""
    labels = [name for frame in frames for name in frame.select(cs.categorical()).columns]
    others = cs.by_name(labels, require_all=False) - cs.categorical()
    as_text = others.cast(pl.String).str.strip_suffix(".0").cast(pl.Categorical)
    return pl.concat([frame.with_columns(as_text) for frame in frames], how="diagonal_relaxed")


def check_options(options: ReadOptions, accounts: Iterable[Interpretation]) -> None:
    """Raise if --only or --column ignore names a header that no file has.

    That is a slip, and the rows that it was meant to leave out would count.
    """
    headers = {squeezed(header) for each in accounts for header in each.header}
    for flag, named in (("--only", options.only), ("--column ignore", options.headers("ignore"))):
        for header in named:
            if squeezed(header) not in headers and not header.isdecimal():
                raise InputError(f"{flag}: no file has a column {header!r}")


def _check_mapping(
    source: str, columns: Sequence[Column], options: ReadOptions, found: Sequence[str]
) -> None:
    for name in options.columns.keys() - {"ignore"}:
        if next((each.name for each in columns if name in each.names), name) not in found:
            names = ", ".join(each.name for each in columns if each.kind != "flag")
            raise InputError(
                f"{source}: --column {name}={options.headers(name)[0]} fits nothing. Write "
                f"NAME=HEADER, with one of the file's headers and a NAME from {names}"
            )
