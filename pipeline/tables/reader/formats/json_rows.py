"""JSON Lines, an array, or rows that stand under a key, as a frame."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from crb.pipeline.tables.channels import channel_of
from crb.pipeline.tables.reader.layout.head import DATE
from crb.pipeline.tables.wording import any_word, phrase
from crb.schemas.errors import InputError

MOST_DEPTH = 32
# Numbers beside a list of rows are counts and totals, unless they have such a name.
_NAMING = any_word(r"id|number|mpan|mprn|nmi|meter|account|offset")
_OF_TIME = any_word(r"\w*(?:time|date|start|end|stamp)|from|to|since|until|begin|ts|t|dt|at")
_DIGITS = re.compile(r"\d{8}")
_PERIOD = re.compile(r"(19|20)\d\d(-?W?\d\d){0,2}")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\n'))
_MOST_CELLS_A_VALUE = 50

Record = dict[str, Any]


class _Number(str):
    """A number, kept as it was written."""


def read_json(name: str, text: bytes) -> Iterator[pl.DataFrame]:
    """The ways to read it as rows: the innermost records, and failing that the outermost."""
    _limit_depth(name, text)
    if (
        text.lstrip().startswith(b"{")
        and text.count(b"\n") > 1
        and not re.search(rb':\s*(\[|\{\s*"\d)', text)
    ):
        try:
            frame = pl.read_ndjson(text, infer_schema_length=None)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            frame = pl.DataFrame()  # Mixed types are read below, and a broken line is named.
        if len(frame) == text.count(b"\n"):
            yield frame
            return
    records = _records(name, text)
    is_document = len(records) == 1
    if any(isinstance(value, list | dict) for record in records for value in record.values()):
        yield _frame(name, [row for record in records for row in _rows(record, is_document)])
    yield _frame(name, [_cells(record) for record in records])


def _limit_depth(name: str, text: bytes) -> None:
    """Raise if the JSON is nested too deeply for the parsers, which recurse."""
    marks = text.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    outside = re.sub(rb'"[^"\n]*"', b"", marks.replace(b'""', b"")).translate(None, b'"\n')
    depth = 0
    for first in range(0, len(outside), 1 << 20):
        brackets = np.frombuffer(outside[first : first + (1 << 20)], np.uint8)
        depths = depth + np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum()
        if depths.max() > MOST_DEPTH or depths.min() < -MOST_DEPTH:
            raise InputError(f"{name}: the JSON is nested over {MOST_DEPTH} deep")
        depth = depths[-1]


def _records(name: str, text: bytes) -> list[Record]:
    """Each line's object, each item of an array, or the one object that the text is."""
    lines = [b"" if line.startswith((b"```", b"//", b"#")) else line for line in text.splitlines()]
    first = next((line.strip() for line in lines if line.strip()), b"")
    records: list[Any]
    if first.startswith(b"{") and first.endswith(b"}"):
        records = [_load(name, line, n) if line.strip() else {} for n, line in enumerate(lines, 1)]
    else:
        whole = _load(name, b"\n".join(lines), 1)
        records = whole if isinstance(whole, list) else [whole]
    for position, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{name}, row {position + 1}: each row must be a JSON object")
    return records


def _load(name: str, text: bytes, line: int) -> Any:
    try:
        return json.loads(text, parse_int=_Number, parse_float=_Number, parse_constant=_Number)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, row {line + error.lineno - 1}: this is not JSON Lines, which has one whole "
            f"object on each line, nor one JSON document ({error.msg})"
        ) from None


def _cells(record: Record) -> Record:
    """Flatten a record. An inner key is prefixed with its parent's, unless that is `features`."""
    cells: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            prefix = "" if key == "features" else f"{key} "
            cells |= {prefix + inner: cell for inner, cell in _cells(value).items()}
    return cells | {key: value for key, value in record.items() if not isinstance(value, dict)}


def _rows(record: Record, is_document: bool) -> list[Record]:
    """The longest list of rows anywhere in a record, and its like, with what stands around them."""
    lists = {key: _inner_rows(value, record.get(f"{key}_units")) for key, value in record.items()}
    key = max(lists, key=lambda each: len(lists[each]), default="")
    inner, around = (
        lists.get(key),
        {name: value for name, value in record.items() if not lists[name]},
    )
    if not inner:
        return [_cells(record)]
    alike = {
        name: rows
        for name, rows in lists.items()
        if rows and rows[0].keys() == inner[0].keys()
        if 2 * len(rows) >= len(inner) or _header_for([name]) != "series"
    }
    if len(alike) > 1:
        header = _header_for(list(alike))
        inner = [{header: name} | row for name, rows in alike.items() for row in rows]
    if key == "data" and isinstance(names := record.get("columns"), list):
        inner = [dict(zip(map(str, names), row.values(), strict=False)) for row in inner]
    # Beside rows that have their own times, a time is the request's or the file's.
    has_dates = any(_is_moment(name, cell) for name, cell in inner[0].items())
    shared = {
        name: value
        for name, value in _cells(around).items()
        if not isinstance(value, list) and not name.startswith(f"{key}_units ")
        if not (has_dates and _is_moment(name, value))
        if not (isinstance(value, _Number) and (is_document or has_dates))
        or _NAMING.search(phrase(name))
    }
    return [shared | row for row in inner]


def _is_moment(name: str, value: Any) -> bool:
    """Return whether a value is a date: by its look, or by its key if it is only digits."""
    if not isinstance(value, str):
        return False
    return bool(DATE.match(value) or (_DIGITS.match(value) and _OF_TIME.search(phrase(name))))


def _header_for(keys: Sequence[str]) -> str:
    """What the keys of several lists are: {"import": [...], "export": [...]}, or meters' ids."""
    if any(channel_of(key).flow for key in keys):
        return "channel"
    are_ids = all(re.search(r"\d{3}", key) and not _PERIOD.fullmatch(key) for key in keys)
    return "meter id" if are_ids else "series"


def _inner_rows(value: Any, units: Any) -> list[Record]:
    """Return the rows that a JSON value holds, if any.

    Rows come as a list of objects or of lists, as a list for each column, or keyed by time.
    """
    if isinstance(value, list):
        if all(isinstance(item, list) for item in value):
            width = len(value[0]) if value else 0
            header = ["time", "value"] if width == 2 else [str(at) for at in range(width)]
            return [dict(zip(header, item, strict=False)) for item in value]
        items = [item for item in value if isinstance(item, dict)]
        return [row for item in items for row in _rows(item, is_document=False)]
    if not isinstance(value, dict) or not value:
        return []
    if all(DATE.match(key) for key in value):
        return [
            {"time": key} | (_cells(cell) if isinstance(cell, dict) else {"value": cell})
            for key, cell in value.items()
        ]
    columns = {key: cells for key, cells in value.items() if isinstance(cells, list) and cells}
    is_plain = not any(isinstance(cells[0], dict | list) for cells in columns.values())
    if len(columns) == len(value) > 1 and is_plain and len(set(map(len, columns.values()))) == 1:
        stated = units if isinstance(units, dict) else {}
        header = [f"{key} ({stated[key]})" if key in stated else key for key in columns]
        return [dict(zip(header, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    rows = _rows(value, is_document=True)
    return rows if len(rows) > 1 else []


def _frame(file: str, records: Sequence[Record]) -> pl.DataFrame:
    cells = len({key for record in records for key in record}) * len(records)
    if cells > max(1e6, _MOST_CELLS_A_VALUE * sum(map(len, records))):
        raise InputError(f"{file}: the JSON objects share too few keys to be the rows of a table")
    columns: dict[str, list[str | None]] = {}
    for position, record in enumerate(records):
        for key, value in record.items():
            if value is not None:
                name = key.encode(errors="replace").decode()
                if name not in columns:
                    columns[name] = [None] * len(records)
                text = value if isinstance(value, str) else json.dumps(value)
                columns[name][position] = text.encode(errors="replace").decode()
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
