"""What Kafka's usual tools put around a JSON message."""

import codecs
import json
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import BaseModel

# A schema registry's serializer starts with a zero and the schema's id, in four bytes.
_REGISTRY_PREFIX_BYTES = 5
_MAY_BE_WRAPPED = re.compile(rb'[\x00\xef\xfe\xff]|\s*\{\s*"(?:schema|payload)"\s*:')
_CONNECT_TIMESTAMP = "org.apache.kafka.connect.data.Timestamp"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def unwrap(value: bytes | None, schema: type[BaseModel]) -> bytes | None:
    """Without a registry's prefix, a byte-order mark or Kafka Connect's envelope.

    >>> unwrap(b'{"schema": null, "payload": {"user_id": "ana"}}', BaseModel)
    b'{"user_id": "ana"}'
    """
    if not value or not _MAY_BE_WRAPPED.match(value):
        return value
    if value[0] == 0 and len(value) > _REGISTRY_PREFIX_BYTES:
        value = value[_REGISTRY_PREFIX_BYTES:]
    value = value.removeprefix(codecs.BOM_UTF8)
    # Whatever cannot be unwrapped is left for the parser to refuse.
    with suppress(ValueError, RecursionError, OverflowError):
        if value.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            value = value.decode("utf-16").encode()
        envelope = json.loads(value) if _MAY_BE_WRAPPED.match(value) else None
        if isinstance(envelope, dict) and envelope.keys() == {"schema", "payload"}:
            return _payload(envelope["payload"], envelope["schema"], schema)
    return value


def _payload(payload: Any, described: Any, schema: type[BaseModel]) -> bytes | None:
    if payload is None:
        return None
    if isinstance(payload, str):  # A message that Connect carried as text.
        return payload.encode()
    if isinstance(payload, dict):
        # Connect writes every field of a struct, with null for those that were left out.
        optional = {name for name, field in schema.model_fields.items() if not field.is_required()}
        times = _timestamps(described)
        payload = {
            name: _as_time(cell) if name in times else cell
            for name, cell in payload.items()
            if cell is not None or name not in optional
        }
    return json.dumps(payload).encode()


def _timestamps(described: Any) -> list[Any]:
    """The fields that hold milliseconds since 1970, or lists of them."""
    match described:
        case {"fields": [*fields]}:
            return [field.get("field") for field in fields if _is_timestamp(field)]
    return []


def _is_timestamp(field: Any) -> bool:
    match field:
        case {"items": {"name": name}} | {"name": name}:
            return bool(name == _CONNECT_TIMESTAMP)
    return False


def _as_time(cell: Any) -> Any:
    if isinstance(cell, list):
        return [_as_time(each) for each in cell]
    return (_EPOCH + timedelta(milliseconds=cell)).isoformat() if type(cell) is int else cell
