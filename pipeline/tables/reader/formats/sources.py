"""The files that a path stands for, through folders and archives, within limits on their size."""

import gzip
import io
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

import polars as pl

from crb.pipeline.tables.frames import TableSource, source_name, to_polars
from crb.schemas.errors import InputError

# Tables pack to between a fifth and a fiftieth of their size, and a file made to fill memory
# to a thousandth.
MOST_EXPANSION = 200
FREE_EXPANSION_BYTES = 64 << 20
MOST_ARCHIVE_DEPTH = 2
MOST_ARCHIVE_FILES = 200_000
_TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".parquet", ".pq", ".zip", ".xml"),
    *(".xlsx", ".xlsm", ".xls", ".ods", ".jsonl", ".ndjson", ".json"),
}
_LOCKED_OR_PATCHED = 0x61  # of a zip entry's flags
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


@dataclass(frozen=True)
class Member:
    archive: zipfile.ZipFile
    entry: zipfile.ZipInfo
    packed_bytes: float  # its share of the outermost archive


@dataclass(frozen=True)
class Source:
    """A file, a frame, or what came on standard input. It can be read more than once."""

    name: str
    content: Path | bytes | Member | pl.DataFrame
    may_be_other: bool = False  # it lay in an archive, or is of a kind that often holds no table

    @property
    def stem(self) -> str:
        return Path(re.sub(r"(?i)\.gz$", "", self.name)).stem

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self._open_packed() as file:
                is_gzip = file.read(2) == b"\x1f\x8b"
                file.seek(0)
                if is_gzip:
                    unpacked = _Unpacked(gzip.GzipFile(fileobj=file), self.name, self.most_bytes())
                    yield cast(IO[bytes], io.BufferedReader(unpacked))
                else:
                    yield file
        except _DAMAGE:
            raise InputError(f"{self.name}: the packed file is cut short or damaged") from None
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}") from None

    def read(self, most_bytes: int = -1) -> bytes:
        with self.open() as file:
            return file.read(most_bytes)

    def _open_packed(self) -> IO[bytes]:
        content = self.content
        assert not isinstance(content, pl.DataFrame)
        if isinstance(content, Member):
            try:
                return content.archive.open(content.entry)
            except (ValueError, OverflowError, NotImplementedError) as error:
                raise zipfile.BadZipFile from error  # Its offset, name or flags are wrong.
        return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")

    def stored_bytes(self) -> int:
        """Return the size of the file as it is stored, which is 0 for a frame."""
        content = self.content
        if isinstance(content, Member):
            return int(content.packed_bytes)
        if isinstance(content, Path):
            return content.stat().st_size
        return len(content) if isinstance(content, bytes) else 0

    def most_bytes(self) -> float:
        """Return the most bytes that this file may expand to.

        A small file has a free allowance, but the files in an archive do not each get one.
        """
        if isinstance(self.content, Member):
            return MOST_EXPANSION * self.stored_bytes()
        return _allowance(self.stored_bytes())


class _Unpacked(io.RawIOBase):
    """A gzip stream that raises once it has expanded too far. Its stated size cannot be trusted."""

    def __init__(self, file: gzip.GzipFile, name: str, most_bytes: float) -> None:
        self._file, self._name, self._most_bytes = file, name, most_bytes

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        size = self._file.readinto(buffer)
        _limit_expansion(self._name, self._most_bytes, self._file.tell())
        return size


def _allowance(packed_bytes: int) -> int:
    return max(FREE_EXPANSION_BYTES, MOST_EXPANSION * packed_bytes)


def _limit_expansion(name: str, most_bytes: float, unpacked_bytes: int) -> None:
    if unpacked_bytes > most_bytes:
        raise InputError(
            f"{name}: it expands to more than {MOST_EXPANSION} times its size. If it is sound, "
            "unpack it first"
        )


def list_sources(paths: Sequence[TableSource], role: str) -> tuple[list[Source], list[str]]:
    """The files that `paths` name, and notes on those passed over."""
    sources: list[Source] = []
    notes: list[str] = []
    for number, path in enumerate(paths, 1):
        if not isinstance(path, Path):
            name = source_name(path, role) + f" {number}" * (len(paths) > 1)
            sources.append(Source(name, to_polars(path, name)))
        elif str(path) == "-":
            sources += _unzipped(Source("standard input", sys.stdin.buffer.read()), notes)
        elif path.is_dir():
            for own in tables_in_folder(path, notes):
                # Opening thousands of CSV files once more would show in the time.
                sources += [own] if own.name.endswith(".csv") else _unzipped(own, notes)
        else:
            # A pipe gives its bytes only once.
            is_pipe = path.exists() and not path.is_file()
            sources += _unzipped(Source(str(path), path.read_bytes() if is_pipe else path), notes)
    return list({source.name: source for source in sources}.values()), notes


def tables_in_folder(folder: Path, notes: list[str]) -> list[Source]:
    """Return the files below a folder that may hold tables. Archives are not opened."""
    inside = {
        file.relative_to(folder).as_posix(): Source(
            str(file), file, file.suffix.lower() in (".xml", ".zip")
        )
        for file in sorted(folder.rglob("*"))
        if file.is_file()
    }
    return _tables(str(folder), inside, notes)


def _tables(place: str, inside: Mapping[str, Source], notes: list[str]) -> list[Source]:
    """Return the files with a table's extension, and NEM12 files, which often have none."""
    tables, others = [], []
    for name, source in inside.items():
        if re.search(r"(^|/)(\.[^./]|~\$|__MACOSX)", name):
            continue
        if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES or _is_nem12(source):
            tables.append(source)
        else:
            others.append(name)
    if not tables:
        raise InputError(f"{place}: it holds no CSV, xlsx, Parquet, JSON or XML file")
    if others:
        notes.append(f"{place}: left out {len(others)} other files, such as {others[0]!r}")
    return tables


def _is_nem12(source: Source) -> bool:
    try:
        return b"100,NEM12" in source.read(16)
    except InputError:
        return False


def _unzipped(source: Source, notes: list[str], depth: int = 0) -> list[Source]:
    """An archive's files, which stay packed until they are read. Nothing is written to disk."""
    if source.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
        return [source]
    content = source.read()
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (*_DAMAGE, NotImplementedError, ValueError):
        raise InputError(
            f"{source.name}: the workbook or zip file is cut short or damaged"
        ) from None
    entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
    # Python gives no more of a file than its entry declares.
    unpacked_bytes = sum(each.file_size for each in archive.infolist())
    _limit_expansion(source.name, source.most_bytes(), unpacked_bytes)
    packed_bytes = (
        source.content.packed_bytes if isinstance(source.content, Member) else len(content)
    )
    if entries.keys() & {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}:
        return [source]
    if depth >= MOST_ARCHIVE_DEPTH or len(entries) > MOST_ARCHIVE_FILES:
        raise InputError(
            f"{source.name}: archives may lie {MOST_ARCHIVE_DEPTH} deep, and hold "
            f"{MOST_ARCHIVE_FILES:,} files. Unpack this one first"
        )
    inside = {}
    for name, entry in sorted(entries.items()):
        # Python unpacks the other methods with no bound on what one read may give.
        is_usual = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if entry.flag_bits & _LOCKED_OR_PATCHED or not is_usual:
            raise InputError(
                f"{source.name}: it is locked, or packed in a rare way. Unpack it first"
            )
        shown = "".join(each if each.isprintable() else "?" for each in name)
        member = Member(archive, entry, packed_bytes * entry.compress_size / len(content))
        inside[name] = Source(f"{source.name}/{shown}", member, may_be_other=True)
    return [
        each
        for own in _tables(source.name, inside, notes)
        for each in _unzipped(own, notes, depth + 1)
    ]
