"""Tells each file's format from its content, and reads runs of like files together."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Literal

import polars as pl

from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.formats.decoding import MOST_JSON_LINE_BYTES, Decoder
from crb.pipeline.tables.reader.formats.delimited import Dialect, find_dialect, read_delimited
from crb.pipeline.tables.reader.formats.json_rows import read_json
from crb.pipeline.tables.reader.formats.sources import Source
from crb.pipeline.tables.reader.formats.stored import (
    find_typed_layout,
    read_records,
    read_typed,
    read_workbook,
)
from crb.pipeline.tables.reader.layout.finding import NoTable
from crb.pipeline.tables.reader.layout.positions import Layout, ReadRequest
from crb.pipeline.tables.reader.meters.nem12 import NEM_START, read_nem12
from crb.pipeline.tables.reader.sheet import Sheet

# A sheet takes twice the memory of the readings in it, so a large fleet's files make several.
_MOST_BYTES_A_SHEET = 256 << 20
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON_START = re.compile(r"\s*((```|//|#).*\n\s*)*(\[\s*)*\{|\s*\[\s*\[")
_XML_START = re.compile(r"\s*<(\?xml|!|[\w:]+(\s+xmlns|>\s*<))")

# How to read a file: as delimited text, as typed columns, or by itself in the named way.
_Form = Dialect | Layout | Literal["workbook", "json", "xml", "nem12"]


def read_sheets(
    sources: Sequence[Source], request: ReadRequest, notes: list[str]
) -> Iterator[Sheet]:
    """Yield a sheet for each run of files with one layout.

    Among several files, an empty one is left out, with a line added to `notes`. So is one of a kind
    that often holds something else, if it has none of the columns.
    """
    failures: list[NoTable] = []

    @contextmanager
    def passing_over(source: Source) -> Iterator[None]:
        try:
            yield
        except NoTable as failure:
            failures.append(failure)
            if not (source.may_be_other and failure.is_other) or len(failures) == len(sources):
                raise
            notes.append(f"{source.name}: left out, as it holds no such table")

    def forms() -> Iterator[tuple[Source, _Form]]:
        by_first_line: dict[bytes, Dialect] = {}
        header: Sequence[str] = ()
        for source in sources:
            form = None
            with passing_over(source):
                form = _form(source, request, by_first_line, header, len(sources) > 1)
                if form is None:
                    notes.append(f"{source.name}: left out, as it is empty")
            header = form.layout.header if isinstance(form, Dialect) else header
            if form is not None:
                yield source, form

    for form, alike in _runs(forms(), _MOST_BYTES_A_SHEET if request.is_series else math.inf):
        files = [source for source, _ in alike]
        if isinstance(form, Dialect):
            ids = {
                source.name: own.layout.stated_id
                for source, own in alike
                if isinstance(own, Dialect) and own.layout.stated_id
            }
            yield replace(read_delimited(files, form, request), stated_ids=ids)
        elif isinstance(form, Layout):
            yield read_typed(files, form)
        else:
            for source in files:
                with passing_over(source):
                    yield _read_alone(source, form, request, notes)


def _runs(
    forms: Iterable[tuple[Source, _Form]], most_bytes: float
) -> Iterator[tuple[_Form, list[tuple[Source, _Form]]]]:
    """Yield each run of files that have one form. A long run is cut into parts of even size."""
    for form, run in groupby(forms, key=lambda pair: pair[1]):
        alike = list(run)
        sizes = [source.stored_bytes() for source, _ in alike]
        parts = min(int(sum(sizes) / most_bytes) + 1, len(alike))
        for part in range(parts):
            yield form, alike[len(alike) * part // parts : len(alike) * (part + 1) // parts]


def _form(
    source: Source,
    request: ReadRequest,
    by_first_line: dict[bytes, Dialect],
    last_header: Sequence[str],
    may_be_empty: bool,
) -> _Form | None:
    if isinstance(source.content, pl.DataFrame):
        return find_typed_layout(source, request)
    start = source.read(1024)
    first_line = start[: start.find(b"\n") + 1]
    second_line = start[len(first_line) :].partition(b"\n")[0]
    # A second line with no digit may be a row of units.
    is_data = re.search(rb"\d", second_line)
    if first_line in by_first_line and is_data:
        return by_first_line[first_line]
    if not start.strip() and may_be_empty:
        return None
    if start.startswith(_WORKBOOK_MARKS):
        return "workbook"
    if start.startswith(b"PAR1"):
        return find_typed_layout(source, request)
    decoder = Decoder(request.options.encoding)
    text = decoder.start(source)
    if _XML_START.match(text):
        return "xml"
    if _JSON_START.match(text):
        return "json"
    if NEM_START.match(text):
        return "nem12"
    dialect = find_dialect(source.name, decoder.head(source), request, last_header)
    # The header alone settles the layout, unless cells had a say in it.
    is_plain = dialect.layout.header and dialect.lines_above == 1 and not request.features
    if is_plain and first_line and is_data:
        by_first_line[first_line] = dialect
    return dialect


def _read_alone(source: Source, form: str, request: ReadRequest, notes: list[str]) -> Sheet:
    if form == "workbook":
        return read_workbook(source, request)
    decoder = Decoder(request.options.encoding)
    if form == "json":
        text = b"".join(decoder.blocks(source, longest=MOST_JSON_LINE_BYTES))
        failures = []
        for records in read_json(source.name, text):
            try:
                sheet = read_records(source.name, records, request)
            except NoTable as failure:
                failures.append(failure)
            else:
                return replace(sheet, guessed_encoding=bool(decoder.guessed))
        raise failures[0]
    if form == "xml":
        from crb.pipeline.tables.reader.meters.green_button import read_green_button

        records = read_green_button(source, notes)
    else:
        records = read_nem12(source.name, decoder.blocks(source), notes)
    # These formats fix what each field means, so options meant for other files do not apply.
    return read_records(source.name, records, replace(request, options=ReadOptions()))
