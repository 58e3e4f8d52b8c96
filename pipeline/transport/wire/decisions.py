"""A decision, cut into parts that each fit a record."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import numpy as np

from crb.pipeline.arrays import Ints
from crb.pipeline.engine.decision import Draft
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire import TARGET_BYTES
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, DecisionSummary, DecisionUsers

# The longest status, state and flag, four numbers, and the quotes and commas around all fields.
_BYTES_BESIDE_NAMES = 145


def encode_decision(draft: Draft) -> Iterator[bytes]:
    room_bytes, users, nobody = (
        TARGET_BYTES - len(draft.summary.encode()),
        draft.candidates,
        slice(0),
    )
    cohort_bytes = np.append(_most_bytes(users.cohort_labels), 0)[users.cohorts]
    # An id stands again when its user is selected, and once more when they are added.
    sizes = (2 + (draft.added is not None)) * _most_bytes(draft.user_ids) + cohort_bytes
    parts = [(rows, nobody) for rows in _parts(sizes + _BYTES_BESIDE_NAMES, room_bytes)]
    released_sizes = _most_bytes(draft.released) + 3
    if (
        len(parts) == 1
        and sizes.sum() + _BYTES_BESIDE_NAMES * len(sizes) + released_sizes.sum() < room_bytes
    ):
        parts = [(slice(None), slice(None))]
    elif draft.released:
        parts += [(nobody, released) for released in _parts(released_sizes, room_bytes)]
    for part, (rows, released) in enumerate(parts):
        yield draft.message(rows, released, part, len(parts)).encode()


def decode_decisions(records: Iterable[Record]) -> Iterator[Decision]:
    """Each decision with its parts joined. The learner reports what is not a decision."""
    parts: list[Decision] = []
    for record in records:
        with suppress(Refused):
            decision = parse(Decision, record.value)
            parts = [*parts[: decision.part], decision]
            if len(parts) == decision.parts:
                yield _joined(parts)


def summary_of(decision: DecisionSummary) -> DecisionSummary:
    fields = {field: getattr(decision, field) for field in DecisionSummary.model_fields}
    return DecisionSummary.model_construct(**fields)


def _joined(parts: list[Decision]) -> Decision:
    columns: dict[str, Any] = {
        name: list(chain.from_iterable(getattr(part.users, name) for part in parts))
        for name, column in parts[0].users
        if column is not None
    }
    lists = {
        name: list(chain.from_iterable(getattr(part, name) for part in parts))
        for name in ("selected", "added", "released")
    }
    users = DecisionUsers.model_construct(**columns)
    return parts[0].model_copy(update={"parts": 1, "users": users, **lists})


def _parts(sizes: Ints, room_bytes: int) -> list[slice]:
    part = np.cumsum(sizes) // (room_bytes - sizes.max(initial=0))
    cuts = [0, *(np.flatnonzero(np.diff(part)) + 1).tolist(), len(sizes)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _most_bytes(names: Sequence[str]) -> Ints:
    """An upper bound on each name's length in JSON. Names hold no control characters."""
    text = "".join(names)
    plain = text.isascii() and '"' not in text and "\\" not in text
    return np.fromiter(map(len, names), np.int64, len(names)) * (1 if plain else 4)
