"""JSON Lines, or one JSON array, as a frame."""

import json
from collections.abc import Sequence
from typing import Any

import polars as pl

from crb.schemas.errors import InputError


def read_json(name: str, text: bytes) -> pl.DataFrame:
    """A row for each line, or for each item of one array."""
    if text.lstrip().startswith(b"["):
        return _from_records(name, _load(name, text, 1))
    try:
        frame = pl.read_ndjson(text, infer_schema_length=None)
        if len(frame) == text.count(b"\n"):
            return frame
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        pass  # Mixed types are read below, and a broken line is named.
    records: list[Any] = [
        _load(name, line, number)
        if line.strip() and not line.startswith((b"```", b"//", b"#"))
        else {}
        for number, line in enumerate(text.splitlines(), 1)
    ]
    return _from_records(name, records)


def _load(name: str, text: bytes, line: int) -> Any:
    try:
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, row {line + error.lineno - 1}: this is not JSON Lines, which has one whole "
            f"object on each line ({error.msg})"
        ) from None
    except RecursionError:
        raise InputError(f"{name}, row {line}: the JSON is nested too deeply") from None


def _from_records(name: str, records: Sequence[Any]) -> pl.DataFrame:
    columns: dict[str, list[str | None]] = {}
    for position, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{name}, row {position + 1}: each row must be a JSON object")
        inner = record.pop("features") if isinstance(record.get("features"), dict) else {}
        for key, value in (inner | record).items():
            if value is not None:
                if key not in columns:
                    columns[key] = [None] * len(records)
                text = value if isinstance(value, str) else json.dumps(value)
                columns[key][position] = text.encode(errors="replace").decode()
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
