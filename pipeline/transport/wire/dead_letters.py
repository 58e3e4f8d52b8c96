"""Refused records, byte for byte, with their origin and the reason."""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire import BINARY_BYTES
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import DeadLetter

# A key only steers a record to a partition, so a freakish one may be cut.
_MOST_KEY_BYTES = 4096
_MOST_DETAIL = 2000

Fingerprint = tuple[str, int, int, int, int]


@dataclass(frozen=True)
class RefusedRecord:
    letter: DeadLetter
    key: bytes | None
    value: bytes | None

    @property
    def origin(self) -> str:
        return f"{self.letter.topic}/{self.letter.partition}/{self.letter.offset}"

    def fields(self) -> dict[str, str | None]:
        """For people and scripts: the value as text, with bytes that are not UTF-8 escaped."""
        return {
            "origin": self.origin,
            "reason": self.letter.reason,
            "detail": self.letter.detail,
            "refused_at": self.letter.refused_at.isoformat(),
            "value": None if self.value is None else self.value.decode(errors="backslashreplace"),
        }


def dead_letters_for(
    topic: str, record: Record, refusal: Refused, now: datetime
) -> Iterator[tuple[bytes, DeadLetter]]:
    """Keys and letters. The key is the same whenever the same record is refused."""
    key, value = record.key, record.value
    starts = range(0, len(value or b"") or 1, BINARY_BYTES)
    for part, start in enumerate(starts):
        letter = DeadLetter(
            topic=topic,
            partition=record.partition,
            offset=record.offset,
            reason=refusal.reason,
            detail=str(refusal)[:_MOST_DETAIL],
            refused_at=now,
            key_base64=None if key is None else _text(key[:_MOST_KEY_BYTES]),
            value_base64=None if value is None else _text(value[start : start + BINARY_BYTES]),
            part=part,
            parts=len(starts),
        )
        yield f"{topic}/{record.partition}/{record.offset}/{part}".encode(), letter


def fingerprint(letter: DeadLetter) -> Fingerprint:
    """The origin would not do: in a topic that was created again, offsets start over."""
    return letter.topic, letter.partition, letter.offset, letter.part, hash(letter.value_base64)


def decode_dead_letters(records: Iterable[Record]) -> Iterator[RefusedRecord]:
    """Each refused record once, whole, however often it was reported."""
    done: set[tuple[tuple[str, int, int], int]] = set()
    pieces: dict[tuple[str, int, int], dict[int, bytes]] = {}
    for record in records:
        # What is not a dead letter has nowhere further to go; `crb tail` shows it.
        with suppress(ValueError):
            letter = parse(DeadLetter, record.value)
            origin = letter.topic, letter.partition, letter.offset
            parts = pieces.setdefault(origin, {})
            parts[letter.part] = b64decode(letter.value_base64 or "")
            if len(parts) == letter.parts:
                value = b"".join(piece for _, piece in sorted(pieces.pop(origin).items()))
                if (origin, hash(value)) in done:
                    continue
                done.add((origin, hash(value)))
                key = None if letter.key_base64 is None else b64decode(letter.key_base64)
                yield RefusedRecord(letter, key, None if letter.value_base64 is None else value)


def _text(data: bytes) -> str:
    return b64encode(data).decode()
