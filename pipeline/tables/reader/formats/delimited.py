"""CSV and its kin. Files with one layout are read together, so many small files stay quick."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from crb.pipeline.arrays import Ints
from crb.pipeline.tables.reader.formats.builder import SheetBuilder
from crb.pipeline.tables.reader.formats.decoding import BLOCK_BYTES, Decoder
from crb.pipeline.tables.reader.formats.sources import Source
from crb.pipeline.tables.reader.layout.finding import HEAD_ROWS, NoTable, find_layout
from crb.pipeline.tables.reader.layout.positions import Layout, ReadRequest
from crb.pipeline.tables.reader.sheet import Sheet
from crb.schemas.errors import InputError

_SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class Dialect:
    separator: str
    layout: Layout
    lines_above: int  # more than the layout's rows where a title holds a line break


@dataclass(frozen=True)
class _Piece:
    file: int
    text: bytes
    lines: int


def find_dialect(name: str, head: str, request: ReadRequest, known: Sequence[str]) -> Dialect:
    """Return the separator under which the wanted columns appear, with the layout that it gives.

    `known` is the header of the file before, which spares a search among this one's titles.
    """
    failures, fitting = [], []
    refusal = None
    for separator in [each for each in _SEPARATORS if each in head] or [","]:
        reader = csv.reader(_lines(head), delimiter=separator, skipinitialspace=True)
        rows, lines = [], [0]
        try:
            for row in islice(reader, HEAD_ROWS):
                rows.append([cell.strip() for cell in row])
                lines.append(reader.line_num)
            layout = find_layout(name, rows, request, known)
        except csv.Error as error:
            failures.append(NoTable(f"{name}: this is not a table ({error})", -1))
        except NoTable as failure:
            failures.append(failure)
        except InputError as error:  # Perhaps only under a separator that is not the file's.
            refusal = refusal or error
        else:
            fitting.append(Dialect(separator, layout, lines[layout.rows_above]))
    if refusal and all(len(each.layout.header) < 2 for each in fitting):
        raise refusal
    if not fitting:
        raise max(failures, key=lambda failure: (failure.matched, failure.width))
    # In a tie, commas are more likely decimal marks than the others are part of a cell.
    return max(
        reversed(fitting), key=lambda each: (len(each.layout.header), len(each.layout.found))
    )


def _lines(text: str) -> io.StringIO:
    return io.StringIO(re.sub(r"\r+\n", "\n", text) if "\r" in text else text, newline="")


def read_delimited(sources: Sequence[Source], dialect: Dialect, request: ReadRequest) -> Sheet:
    layout, decoder = dialect.layout, Decoder(request.options.encoding)
    # Elsewhere 1.234 may be a thousand, which only the whole file can tell.
    points = dialect.separator != ";" and request.options.decimal != "comma"
    builder = SheetBuilder(layout, [source.name for source in sources], points)
    blocks = _split(_batches(sources, dialect, decoder), sources, dialect, points)
    # The next block is read and split while this one is taken in.
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, blocks, None)
        while block := coming.result():
            coming = reader.submit(next, blocks, None)
            builder.add(*block)
    sheet = builder.finish()
    return replace(sheet, separator=dialect.separator, guessed_encoding=bool(decoder.guessed))


def _split(
    batches: Iterator[list[_Piece]], sources: Sequence[Source], dialect: Dialect, points: bool
) -> Iterator[tuple[pl.DataFrame, Ints, Ints]]:
    """Each batch's cells, with each row's file and number."""
    layout = dialect.layout
    floats = {each.position for each in layout.found if points and each.column.kind == "number"}
    if floats and layout.spread:
        floats = set(layout.spread.labels)
    # A column that is read for two things is read as text.
    floats -= {each.position for each in layout.found if each.column.kind != "number"}
    next_row = [layout.rows_above + 1] * len(sources)
    for pieces in batches:
        block = _split_quickly(pieces, dialect, floats)
        if block is None and floats:
            floats = set()
            block = _split_quickly(pieces, dialect, floats)
        sizes = [piece.lines for piece in pieces]
        if block is None:
            blocks = [
                _split_carefully(piece, sources[piece.file].name, next_row[piece.file], dialect)
                for piece in pieces
            ]
            block, sizes = pl.concat(blocks), [len(each) for each in blocks]
        rows = []
        for piece, size in zip(pieces, sizes, strict=True):
            rows.append(np.arange(next_row[piece.file], next_row[piece.file] + size, dtype="i4"))
            next_row[piece.file] += size
        yield (
            block,
            np.array([piece.file for piece in pieces], "i4").repeat(sizes),
            np.concatenate(rows),
        )


def _batches(
    sources: Sequence[Source], dialect: Dialect, decoder: Decoder
) -> Iterator[list[_Piece]]:
    """About a block of data rows at a time, and at most one piece of each file."""
    pieces: list[_Piece] = []
    size = 0
    for file, source in enumerate(sources):
        for number, text in enumerate(decoder.blocks(source)):
            if number == 0:
                above = re.match(rb"(?:[^\n]*\n){0,%d}" % dialect.lines_above, text)
                text = text[above.end() if above else 0 :]
            elif pieces:
                yield pieces
                pieces, size = [], 0
            if text:
                lines = np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))
                pieces.append(_Piece(file, text, int(lines)))
                size += len(text)
        if size >= BLOCK_BYTES:
            yield pieces
            pieces, size = [], 0
    if pieces:
        yield pieces


def _split_quickly(
    pieces: Sequence[_Piece], dialect: Dialect, floats: set[int]
) -> pl.DataFrame | None:
    """Parse the pieces with polars, or return None if they need the slower, more careful parser.

    Polars will do if each line is one well-formed row, with plain numbers in the columns `floats`.
    """
    text, separator = b"".join(piece.text for piece in pieces), dialect.separator
    if b'"' in text and f'{separator} "'.encode() in text:
        return None
    schema = {
        str(at): pl.Float64 if at in floats else pl.String for at in range(dialect.layout.width)
    }
    try:
        block = pl.read_csv(
            text, has_header=False, separator=separator, schema=schema, missing_columns="insert"
        )
    except pl.exceptions.PolarsError:
        return None
    return block if len(block) == sum(piece.lines for piece in pieces) else None


def _split_carefully(piece: _Piece, name: str, first_row: int, dialect: Dialect) -> pl.DataFrame:
    width, separator = dialect.layout.width, dialect.separator
    text = re.sub(rf'" +(?=[{separator}\r\n])', '"', piece.text.decode())
    rows: list[list[str | None]] = []
    try:
        for row in csv.reader(
            _lines(text), delimiter=separator, skipinitialspace=True, strict=True
        ):
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{name}, row {first_row + len(rows)}: {len(row)} cells, where the table has "
                    f"{width} columns. Put quotes around a cell that holds {separator!r}"
                )
            rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
    except csv.Error:
        raise InputError(
            f"{name}, row {first_row + len(rows)}: a cell opens a quote and does not end with one"
        ) from None
    return pl.DataFrame(rows, schema={str(at): pl.String for at in range(width)}, orient="row")
