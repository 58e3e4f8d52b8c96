"""A decision, cut into parts that each fit a record."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import numpy as np
import orjson

from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.engine.decision import Draft
from crb.pipeline.records.status import STATUS_NAMES, is_selected
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire import TARGET_BYTES
from crb.schemas.message import Refused, parse, readable
from crb.schemas.outputs import Decision, DecisionSummary, DecisionUsers

_KEYS_BYTES = 200  # The keys and brackets beside the summary, and the digits of `part` and `parts`.
_LEAST_ROOM_BYTES = 50_000  # Ten times what one user can take.
_NAMES_AT_ONCE = 1 << 14
# Each of these is with its comma.
_STATUS_BYTES = np.array([len(name) + 3 for name in STATUS_NAMES])
_NULL_BYTES, _FLAG_BYTES, _DOUBLE_BYTES, _SIX_DIGITS_BYTES = 5, 6, 25, 14


def encode_decision(draft: Draft) -> Iterator[bytes]:
    """Yield a decision's records. Raise `Refused` rather than yield one that cannot be read.

    Each part is made when it is asked for, so that the ones before are already on their way.
    """
    summary = draft.summary.encode()
    parse(DecisionSummary, summary)
    room_bytes, nobody = TARGET_BYTES - len(summary) - _KEYS_BYTES, slice(0)
    if room_bytes < _LEAST_ROOM_BYTES:
        raise Refused("too_large", f"the decision has {len(summary):,} bytes without its users")
    sizes, released_sizes = _user_bytes(draft), _name_bytes(draft.released)
    if sizes.sum() + released_sizes.sum() < room_bytes:
        parts = [(slice(None), slice(None))]
    else:
        parts = [(rows, nobody) for rows in _parts(sizes, room_bytes)]
        if draft.released:
            parts += [(nobody, released) for released in _parts(released_sizes, room_bytes)]
    for part, (rows, released) in enumerate(parts):
        summary = draft.summary.model_copy(update={"part": part, "parts": len(parts)}).encode()
        lists, columns = draft.part(rows, released)
        rest = orjson.dumps(lists | {"users": columns}, option=orjson.OPT_SERIALIZE_NUMPY)
        yield readable(b"".join([summary[:-1], b",", memoryview(rest)[1:]]))  # As one object.


def decode_decisions(records: Iterable[Record]) -> Iterator[Decision]:
    """Each decision with its parts joined. The learner reports what is not a decision."""
    parts: list[Decision] = []
    for record in records:
        with suppress(Refused):
            decision = parse(Decision, record.value)
            parts = [*parts[: decision.part], decision]
            if len(parts) == decision.parts:
                yield _joined(parts)


def decode_summary(value: bytes | None) -> DecisionSummary:
    """Return the summary in a part of a decision, if possible without parsing its users."""
    if value and (users_start := value.find(b',"selected":')) > 0:
        with suppress(Refused):
            summary = parse(DecisionSummary, value[:users_start] + b"}")
            if "parts" in summary.model_fields_set:  # It is the last field, so none was cut off.
                return summary
    return parse(DecisionSummary, value)


def summary_of(decision: DecisionSummary) -> DecisionSummary:
    fields = {field: getattr(decision, field) for field in DecisionSummary.model_fields}
    return DecisionSummary.model_construct(**fields)


def _joined(parts: list[Decision]) -> Decision:
    columns: dict[str, Any] = {
        name: list(chain.from_iterable(getattr(part.users, name) for part in parts))
        for name in DecisionUsers.model_fields
        if all(getattr(part.users, name) is not None for part in parts)
    }
    lists = {
        name: list(chain.from_iterable(getattr(part, name) for part in parts))
        for name in ("selected", "added", "released")
    }
    users = DecisionUsers.model_construct(**columns)
    return parts[0].model_copy(update={"parts": 1, "users": users, **lists})


def _parts(sizes: Ints, room_bytes: int) -> list[slice]:
    """No size is near `room_bytes`."""
    ends, step = np.cumsum(sizes), room_bytes - sizes.max(initial=0)
    cuts = np.searchsorted(ends, np.arange(step, sizes.sum(), step)).tolist()
    return [slice(start, stop) for start, stop in pairwise([0, *cuts, len(sizes)])]


def _user_bytes(draft: Draft) -> Ints:
    """The most that each user adds. Kafka's time goes with the number of parts, so it is close."""
    users, status, scores = draft.candidates, draft.selection.status, draft.selection.scores
    sizes = _name_bytes(draft.user_ids)
    # An id stands again when its user is selected, and once more when they are added.
    sizes *= 1 + is_selected(status) * np.int8(1 + (draft.added is not None))
    sizes += _STATUS_BYTES.take(status)
    if (users.cohorts != UNKNOWN).any():
        sizes += np.append(_name_bytes(users.cohort_labels), _NULL_BYTES).take(users.cohorts)
    alike = _NULL_BYTES + _DOUBLE_BYTES + _FLAG_BYTES * int(users.stale.any())
    for column in (scores.index, scores.expected_kwh, scores.reserve) if scores else ():
        if column is not None:  # A large number is written out whole.
            alike += _SIX_DIGITS_BYTES if np.abs(column).max(initial=0) < 1e9 else _DOUBLE_BYTES
    sizes += alike
    return sizes


def _name_bytes(names: Sequence[str]) -> Ints:
    """Return each name's length in JSON, with its comma. Names hold no control characters."""
    sizes = np.empty(len(names), np.int32)
    for first in range(0, len(names), _NAMES_AT_ONCE):
        some = slice(first, first + _NAMES_AT_ONCE)
        escaped = "\n".join(names[some]).encode().replace(b"\\", b"..").replace(b'"', b"..")
        text = np.frombuffer(escaped, np.uint8)
        ends = np.append(np.flatnonzero(text == ord("\n")), len(text))
        sizes[some] = np.diff(ends, prepend=-1) + 2
    return sizes
