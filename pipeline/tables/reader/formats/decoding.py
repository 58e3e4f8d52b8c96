"""Any file's bytes as blocks of whole lines in UTF-8."""

import codecs
import io
from collections.abc import Iterator
from typing import IO, AnyStr

from crb.pipeline.tables.reader.formats.sources import Source
from crb.schemas.errors import InputError

BLOCK_BYTES = 1 << 24
HEAD_BYTES = 1 << 16
MOST_LINE_BYTES = 1 << 20
MOST_JSON_LINE_BYTES = 1 << 26  # A whole document may stand on one line.
_FEWEST_HEAD_LINES = 8
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's cp1252 refuses five bytes, which Windows reads as Latin-1.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


class Decoder:
    """Decodes files. Unicode is recognised, and other text is `encoding` or else Windows-1252."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self.guessed: set[str] = set()  # the files that were taken for Windows-1252

    def start(self, source: Source) -> str:
        """Enough of a file to tell its format, however long its lines are."""
        start = source.read(4096)
        return start.decode(_wide_encoding(start) or "utf-8-sig", errors="ignore")

    def head(self, source: Source) -> str:
        """The first lines of a file."""
        block = next(self.blocks(source, HEAD_BYTES), b"")
        if len(block) >= HEAD_BYTES and block.count(b"\n") < _FEWEST_HEAD_LINES:
            block = next(self.blocks(source, min(len(block) * _FEWEST_HEAD_LINES, BLOCK_BYTES)))
        text = block.decode(errors="ignore")
        if text.count("\0") > 16 and text.count("\0") > text.count("\n") * 64:
            raise InputError(f"{source.name}: this is not CSV, xlsx, Parquet, JSON or XML")
        return text

    def blocks(
        self, source: Source, size: int = BLOCK_BYTES, *, longest: int = MOST_LINE_BYTES
    ) -> Iterator[bytes]:
        """Yield a file as UTF-8 in blocks of whole lines, cut outside quotes if those pair up."""
        with source.open() as file:
            start = file.read(4096)
            file.seek(3 if start.startswith(codecs.BOM_UTF8) else 0)
            wide = _wide_encoding(start)
            if wide or (b"\r" in start[:-1] and start.count(b"\r") > 2 * start.count(b"\n")):
                # Latin-1 gives every byte back, so only the line ends change.
                text = io.TextIOWrapper(file, wide or "latin-1")
                try:
                    for lines in _whole_lines(text, size, '"', longest, source.name):
                        yield (
                            lines.encode() if wide else self._utf8(lines.encode("latin-1"), source)
                        )
                except UnicodeError:
                    raise InputError(f"{source.name}: the {wide} text is damaged") from None
            else:
                for block in _whole_lines(file, size, b'"', longest, source.name):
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


def _whole_lines(
    file: IO[AnyStr], size: int, quote: AnyStr, longest: int, name: str
) -> Iterator[AnyStr]:
    line_feed = "\n" if isinstance(quote, str) else b"\n"
    while block := file.read(size):
        parts = [block, file.readline(longest + 1)]
        quotes = sum(part.count(quote) for part in parts if quote in part)
        room = longest
        # A lone quote, as in 5", must not draw the rest of the file into this block.
        while (
            quotes % 2 and len(parts) < 1000 and room > 0 and (line := file.readline(longest + 1))
        ):
            parts.append(line)
            quotes += line.count(quote)
            room -= len(line)
        is_endless = any(len(part) > longest for part in parts[1:])
        block = block[:0].join(parts) if parts[1] and not is_endless else block
        at = 0
        while not is_endless and len(block) - at > longest:
            at = block.rfind(line_feed, at, at + longest + 1) + 1
            is_endless = at == 0
        if is_endless:
            raise InputError(
                f"{name}: a line is longer than {longest >> 20} MiB, so it is no table"
            )
        yield block if block.endswith(line_feed) else block + line_feed
