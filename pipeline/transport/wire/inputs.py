"""Per-user records, single or batched, as columns."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from crb.pipeline.arrays import Ints
from crb.pipeline.engine.columns import BadRows
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire import TARGET_BYTES
from crb.schemas.inputs import PER_USER, Batch
from crb.schemas.message import Message, Refused, parse
from crb.schemas.wrappers import unwrap

Refuse = Callable[[Record, Refused], None]

_LOOKS_BATCHED = re.compile(rb'"user_id"\s*:\s*\[')
_TEXT_VALUE = re.compile(rb'\s*:\s*"([^"]*)"')
_BATCH_USERS = 10_000


@dataclass(frozen=True)
class Rows:
    """Valid rows and the records that they came from: one for all of them, or one for each."""

    batch: Batch
    records: Sequence[Record]

    @property
    def received_us(self) -> Ints:
        return np.array([1000 * record.timestamp_ms for record in self.records])

    def refuse(self, bad: BadRows, refuse: Refuse) -> None:
        """Refuse the records that hold the `bad` rows."""
        if len(self.records) < len(bad.rows):
            refuse(self.records[0], bad.refusal())
            return
        for position in np.flatnonzero(bad.rows).tolist():
            refuse(self.records[position], Refused(bad.reason, bad.why(position)))


def decode_rows(
    kind: str,
    records: Sequence[Record],
    refuse: Refuse,
    scan: Callable[[bytes | None], Batch | None] = lambda _: None,
) -> Iterator[Rows]:
    """Yield the valid records as columns. Single ones are joined, by event where they name one.

    `scan` is tried first on each record, and returns None for one that must be parsed in full.
    """
    single, batched = PER_USER[kind]
    by_event = "event_id" in single.model_fields
    fields = [field for field in single.model_fields if field not in ("version", "event_id")]
    cells_of = attrgetter(*fields)
    # Flat, since messages that stay alive would set off the garbage collector again and again.
    singles: dict[str | None, tuple[list[Any], list[Record]]] = defaultdict(lambda: ([], []))
    for record in records:
        try:
            message: Any = scan(record.value) or _parse_either(single, batched, record.value)
        except Refused as refusal:
            refuse(record, refusal)
            continue
        if type(message) is batched:
            yield Rows(message, [record])
        else:
            cells, origins = singles[message.event_id if by_event else None]
            cells += cells_of(message)
            origins.append(record)
    for event_id, (cells, origins) in singles.items():
        columns: dict[str, Any] = {
            field: cells[position :: len(fields)] for position, field in enumerate(fields)
        }
        if all(each is None for each in columns.get("features", ())):
            columns.pop("features", None)
        yield Rows(batched.model_construct(event_id=event_id, **columns), origins)


def plain_text_field(value: bytes | None, name: str) -> str | None:
    """Return a text field of a record without parsing it, or None if that would not be safe.

    It serves to skip large records quickly. The record may still be invalid.

    >>> plain_text_field(b'{"user_id": ["a", "b"], "action": "update"}', "action")
    'update'
    >>> plain_text_field(b'{"user_id": ["a", "b"], "action": ["update", "leave"]}', "action")
    """
    key = b'"%s"' % name.encode()
    # An escape could spell the name in another way, and a second mention could be the real field.
    if not value or b"\\" in value or (at := value.find(key)) < 0 or value.find(key, at + 1) > 0:
        return None
    text = _TEXT_VALUE.match(value, at + len(key))
    return text[1].decode(errors="replace") if text else None


def _parse_either(single: type[Message], batched: type[Batch], value: bytes | None) -> Message:
    if value and b"[" in value and _LOOKS_BATCHED.search(unwrap(value, batched) or b""):
        try:
            return parse(batched, value)
        except Refused as refusal:
            # The list may belong to an unknown field of a single record.
            try:
                return parse(single, value)
            except Refused:
                raise refusal from None
    return parse(single, value)


def encode_batch(batch: Batch) -> Iterator[tuple[bytes, bytes]]:
    """Keys and values for a batch of any size. A record's key is its first user's id."""
    for start in range(0, len(batch.user_id), _BATCH_USERS):
        yield from _halved_to_fit(_rows_of(batch, slice(start, start + _BATCH_USERS)))


def _halved_to_fit(batch: Batch) -> Iterator[tuple[bytes, bytes]]:
    value = batch.encode()
    if len(value) <= TARGET_BYTES:
        yield batch.user_id[0].encode(), value
    else:
        middle = len(batch.user_id) // 2
        yield from _halved_to_fit(_rows_of(batch, slice(middle)))
        yield from _halved_to_fit(_rows_of(batch, slice(middle, None)))


def _rows_of(batch: Batch, rows: slice) -> Batch:
    cut: dict[str, Any] = {
        field: column[rows] for field, column in batch if isinstance(column, list)
    }
    if isinstance(features := getattr(batch, "features", None), dict):
        lists = {
            name: column[rows] for name, column in features.items() if isinstance(column, list)
        }
        cut["features"] = features | lists
    return batch.model_copy(update=cut)
