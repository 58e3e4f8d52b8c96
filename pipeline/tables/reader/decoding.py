"""Any file's bytes as blocks of whole lines in UTF-8."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, AnyStr, cast

import polars as pl

from crb.pipeline.tables.frames import TableSource, source_name, to_polars
from crb.schemas.errors import InputError

BLOCK_BYTES = 1 << 24
HEAD_BYTES = 1 << 16
_TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".parquet", ".pq"),
    *(".xlsx", ".xlsm", ".xls", ".ods", ".jsonl", ".ndjson", ".json"),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's cp1252 refuses five bytes, which Windows reads as Latin-1.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


@dataclass(frozen=True)
class Source:
    """A file, a frame, or what came on standard input. It can be read more than once."""

    name: str
    content: Path | bytes | pl.DataFrame

    @property
    def stem(self) -> str:
        return Path(re.sub(r"(?i)\.gz$", "", self.name)).stem

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        content = self.content
        assert not isinstance(content, pl.DataFrame)
        try:
            with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as file:
                packed = file.read(2) == b"\x1f\x8b"
                file.seek(0)
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self.name}: the gzip file is cut short or damaged") from None
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}") from None

    def read(self, most_bytes: int = -1) -> bytes:
        with self.open() as file:
            return file.read(most_bytes)


def list_sources(paths: Sequence[TableSource], role: str) -> tuple[list[Source], list[str]]:
    """The files that `paths` name, folders included, and notes on those passed over."""
    sources, notes = [], []
    for number, path in enumerate(paths, 1):
        if not isinstance(path, Path):
            name = source_name(path, role) + f" {number}" * (len(paths) > 1)
            sources.append(Source(name, to_polars(path, name)))
        elif str(path) == "-":
            sources.append(Source("standard input", sys.stdin.buffer.read()))
        elif path.is_dir():
            files = [file for file in sorted(path.rglob("*")) if _is_visible(file, path)]
            tables = [file for file in files if file.suffix.lower() in _TABLE_SUFFIXES]
            if not tables:
                raise InputError(f"{path}: the folder holds no CSV, xlsx, Parquet or JSON file")
            if others := sorted(set(files) - set(tables)):
                notes.append(
                    f"{path}: left out {len(others)} other files, such as {others[0].name}"
                )
            sources += [Source(str(file), file) for file in tables]
        else:
            # A pipe gives its bytes only once.
            is_pipe = path.exists() and not path.is_file()
            sources.append(Source(str(path), path.read_bytes() if is_pipe else path))
    return list({source.name: source for source in sources}.values()), notes


def _is_visible(file: Path, folder: Path) -> bool:
    parts = file.parts[len(folder.parts) :]
    return file.is_file() and not any(part.startswith((".", "~$", "__MACOSX")) for part in parts)


class Decoder:
    """Unicode is recognised. Other text is read as `encoding`, or else as Windows-1252."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self.guessed: set[str] = set()  # the files that were taken for Windows-1252

    def head(self, source: Source) -> str:
        """The first lines of a file."""
        text = next(self.blocks(source, HEAD_BYTES), b"")[:HEAD_BYTES].decode(errors="ignore")
        if text.count("\0") > 16 and text.count("\0") > text.count("\n") * 64:
            raise InputError(f"{source.name}: this is not CSV, xlsx, Parquet or JSON Lines")
        return text

    def blocks(self, source: Source, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """Each block ends with a line feed, and outside quotes if the file's quotes pair up."""
        with source.open() as file:
            start = file.read(4096)
            file.seek(3 if start.startswith(codecs.BOM_UTF8) else 0)
            wide = _wide_encoding(start)
            if wide or (b"\r" in start[:-1] and start.count(b"\r") > 2 * start.count(b"\n")):
                # Latin-1 gives every byte back, so only the line ends change.
                text = io.TextIOWrapper(file, wide or "latin-1")
                try:
                    for lines in _whole_lines(text, size, '"'):
                        yield (
                            lines.encode() if wide else self._utf8(lines.encode("latin-1"), source)
                        )
                except UnicodeError:
                    raise InputError(f"{source.name}: the {wide} text is damaged") from None
            else:
                for block in _whole_lines(file, size, b'"'):
                    yield self._utf8(block, source)

    def _utf8(self, block: bytes, source: Source) -> bytes:
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError:
            if self._encoding is None:
                self.guessed.add(source.name)
                return block.decode("latin-1").translate(_WESTERN).encode()
            try:
                return block.decode(self._encoding).encode()
            except UnicodeError:
                raise InputError(
                    f"{source.name}: the text is not {self._encoding}; give another --encoding"
                ) from None
        return block


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _whole_lines(file: IO[AnyStr], size: int, quote: AnyStr) -> Iterator[AnyStr]:
    line_feed = "\n" if isinstance(quote, str) else b"\n"
    while block := file.read(size):
        parts = [block, file.readline()]
        quotes = sum(part.count(quote) for part in parts if quote in part)
        # A lone quote, as in 5", must not draw the rest of the file into this block.
        while quotes % 2 and len(parts) < 1000 and (line := file.readline()):
            parts.append(line)
            quotes += line.count(quote)
        block = block[:0].join(parts) if parts[1] else block
        yield block if block.endswith(line_feed) else block + line_feed
