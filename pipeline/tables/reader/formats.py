"""Tells each file's format from its content, and reads runs of like files together."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Literal

import polars as pl

from crb.pipeline.tables.reader.decoding import Decoder, Source
from crb.pipeline.tables.reader.delimited import Dialect, find_dialect, read_delimited
from crb.pipeline.tables.reader.json_rows import read_json
from crb.pipeline.tables.reader.layout import Layout, Request
from crb.pipeline.tables.reader.sheet import Sheet
from crb.pipeline.tables.reader.stored import (
    find_typed_layout,
    read_records,
    read_typed,
    read_workbook,
)

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON_START = re.compile(r"\s*((```|//|#).*\n\s*)*(\[\s*)?\{")

# How to read a file: as delimited text, as typed columns, or by itself in the named way.
_Form = Dialect | Layout | Literal["workbook", "json"]


def read_sheets(sources: Sequence[Source], request: Request, notes: list[str]) -> Iterator[Sheet]:
    """Among several files, an empty one is left out, with a line added to `notes`."""
    for form, run in groupby(_forms(sources, request, notes), key=lambda pair: pair[1]):
        alike = [source for source, _ in run]
        if isinstance(form, Dialect):
            yield read_delimited(alike, form, request)
        elif isinstance(form, Layout):
            yield read_typed(alike, form)
        elif form == "workbook":
            yield from (read_workbook(source, request) for source in alike)
        else:
            yield from (_read_json_file(source, request) for source in alike)


def _forms(
    sources: Sequence[Source], request: Request, notes: list[str]
) -> Iterator[tuple[Source, _Form]]:
    decoder = Decoder(request.options.encoding)
    by_first_line: dict[bytes, Dialect] = {}
    for source in sources:
        if isinstance(source.content, pl.DataFrame):
            yield source, find_typed_layout(source, request)
            continue
        start = source.read(1024)
        first_line = start[: start.find(b"\n") + 1]
        if first_line in by_first_line:
            yield source, by_first_line[first_line]
        elif not start.strip() and len(sources) > 1:
            notes.append(f"{source.name}: left out, as it is empty")
        elif start.startswith(_WORKBOOK_MARKS):
            yield source, "workbook"
        elif start.startswith(b"PAR1"):
            yield source, find_typed_layout(source, request)
        elif _JSON_START.match(head := decoder.head(source)):
            yield source, "json"
        else:
            dialect = find_dialect(source.name, head, request)
            # The header alone settles the layout, unless cells had a say in it.
            is_plain = dialect.layout.header and dialect.lines_above == 1 and not request.features
            if is_plain and first_line and start[len(first_line) :].strip():
                by_first_line[first_line] = dialect
            yield source, dialect


def _read_json_file(source: Source, request: Request) -> Sheet:
    decoder = Decoder(request.options.encoding)
    records = read_json(source.name, b"".join(decoder.blocks(source)))
    sheet = read_records(source.name, records, request)
    return replace(sheet, guessed_encoding=bool(decoder.guessed))
