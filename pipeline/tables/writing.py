"""Writes tables in the forms that `table` reads back."""

import gzip
import io
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, cast

import polars as pl
import polars.selectors as cs

from crb.pipeline.atomic import atomic_write
from crb.pipeline.tables.workbook import write_workbook
from crb.schemas.errors import InputError

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_JSON_LINES = (".jsonl", ".ndjson")
_FORMULA = r"^('*[=+\-@])"
_PHONE_NUMBER = r"^\+[0-9][0-9 ().-]*$"  # It starts as a formula does, but can run nothing.
_MOST_SHEET_ROWS = 1_048_575


def table_format(path: Path) -> str:
    """The extension that decides how `path` is written. Call it before long work, to fail early."""
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    packed = (*_SEPARATORS, *_JSON_LINES, ".json")
    if suffix not in (packed if name.endswith(".gz") else (*packed, ".parquet", ".xlsx")):
        raise InputError(
            f"cannot write {path}: end its name in .csv, .tsv, .json or .jsonl (each also with "
            ".gz), .parquet or .xlsx"
        )
    return suffix


def write_table(frame: pl.DataFrame, path: Path, *, keep_phone_numbers: bool = False) -> None:
    """Write the whole file or nothing. NaN is written as an empty cell."""
    write_pieces([frame], len(frame), path, keep_phone_numbers=keep_phone_numbers)


def write_pieces(
    pieces: Iterable[pl.DataFrame], rows: int, path: Path, *, keep_phone_numbers: bool = False
) -> None:
    """Write one table as `write_table` does, from one or more frames with the same columns.

    `rows` is their total length. Except for a workbook, only one of them is held at a time.
    """
    suffix = table_format(path)
    if suffix == ".xlsx" and rows > _MOST_SHEET_ROWS:
        raise InputError(f"cannot write {path}: {rows:,} rows overfill a sheet; use .parquet")
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            write_workbook({"Sheet1": _as_text(pl.concat(pieces))}, file)
        elif suffix == ".parquet":
            _write_parquet(pieces, rows, file, path.parent)
        elif path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0) as packed:
                _write_text(pieces, cast(IO[bytes], packed), suffix, keep_phone_numbers)
        else:
            _write_text(pieces, file, suffix, keep_phone_numbers)


def write_csv(
    frame: pl.DataFrame,
    stream: IO[Any],
    *,
    header: bool = True,
    separator: str = ",",
    keep_phone_numbers: bool = False,
) -> None:
    """Write to a text or binary stream. Text that a spreadsheet would run gets an apostrophe first.

    With `keep_phone_numbers`, a number such as +41 79 555 01 23 is left as it is.
    """
    texts = frame.select(cs.string(include_categorical=True) | cs.enum())
    risky = [
        each.name for each in texts if each.unique().cast(pl.String).str.contains(_FORMULA).any()
    ]
    cells = cs.by_name(risky)
    is_kept = cells.str.contains(_PHONE_NUMBER) & keep_phone_numbers
    escaped = pl.when(is_kept).then(cells).otherwise(cells.str.replace(_FORMULA, "'$1"))
    frame = _as_text(frame).with_columns(escaped)
    names = pl.Series(frame.columns, dtype=pl.String).str.replace(_FORMULA, "'$1")
    frame = frame.rename(dict(zip(frame.columns, names, strict=True)))
    for first in range(0, max(len(frame), 1), 100_000):
        rows = frame.slice(first, 100_000)
        text = rows.write_csv(include_header=header and first == 0, separator=separator)
        _put(text, stream)


def write_json(frame: pl.DataFrame, stream: IO[Any]) -> None:
    """Write an array with an object for each row, to a text or binary stream."""
    _put(_as_text(frame).write_json() + "\n", stream)


def _put(text: str, stream: IO[Any]) -> None:
    stream.write(text if isinstance(stream, io.TextIOBase) else text.encode())


def _write_text(
    pieces: Iterable[pl.DataFrame], file: IO[bytes], suffix: str, keep_phone_numbers: bool
) -> None:
    if suffix in _SEPARATORS:
        for number, piece in enumerate(pieces):
            write_csv(
                piece,
                file,
                header=number == 0,
                separator=_SEPARATORS[suffix],
                keep_phone_numbers=keep_phone_numbers,
            )
        return
    slices = (rows for piece in pieces for rows in _as_text(piece).iter_slices(100_000))
    if suffix in _JSON_LINES:
        file.writelines(rows.write_ndjson().encode() for rows in slices)
        return
    file.write(b"[")
    for number, rows in enumerate(slices):
        objects = rows.write_json().removeprefix("[").removesuffix("]")
        file.write(f"{',' if number else ''}{objects}".encode())
    file.write(b"]\n")


def _write_parquet(
    pieces: Iterable[pl.DataFrame], rows: int, file: IO[bytes], folder: Path
) -> None:
    """Write the pieces as one Parquet file.

    Polars cannot append to a file, so several pieces are first written apart and then joined.
    """
    with tempfile.TemporaryDirectory(prefix=".crb-", suffix=".part", dir=folder) as scratch:
        paths: list[Path] = []
        for piece in pieces:
            cells = piece.with_columns(cs.float().fill_nan(None))
            if len(piece) == rows:
                cells.write_parquet(file)
                return
            paths.append(Path(scratch, f"{len(paths)}.parquet"))
            cells.write_parquet(paths[-1], compression="lz4")
        pl.scan_parquet(paths, glob=False, hive_partitioning=False).sink_parquet(file)


def _as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """Return the frame with its times as ISO 8601 text, since a spreadsheet's hold no zone."""
    frame = frame.with_columns(
        cs.float().fill_nan(None), (cs.categorical() | cs.enum()).cast(pl.String)
    )
    for times in frame.select(cs.datetime()):
        distinct = times.unique()
        is_utc = cast(pl.Datetime, times.dtype).time_zone in (None, "UTC")
        texts = distinct.dt.strftime("%Y-%m-%dT%H:%M:%S%.f" + ("Z" if is_utc else "%:z"))
        frame = frame.with_columns(
            times.to_physical().replace_strict(
                distinct.to_physical(), texts, return_dtype=pl.String
            )
        )
    return frame
