"""A decision, cut into parts that each fit a record."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, compress, pairwise
from typing import Any

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.records.status import Status, is_selected
from crb.pipeline.selection.decide import Scores, Selection
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire import TARGET_BYTES
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, DecisionSummary, DecisionUsers

_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
_STATUS_CODES = {name: code for code, name in enumerate(_STATUS_NAMES)}
# The longest status, state and flag, three doubles, and the quotes and commas around all fields.
_BYTES_BESIDE_NAMES = 120


@dataclass(frozen=True)
class DecidedUsers:
    """The N enrolled users, in id order."""

    user_ids: list[str]
    states: Ints  # [N], or UNKNOWN
    stale: Bools  # [N]
    cohorts: Ints  # [N] positions in cohort_labels, or UNKNOWN
    cohort_labels: list[str]
    selection: Selection
    scores: Scores | None


def encode_decision(summary: DecisionSummary, users: DecidedUsers) -> Iterator[bytes]:
    # UNKNOWN is -1, so it picks the None at the end.
    states = np.array([*range(len(summary.states)), None], object)
    cohorts = np.array([*users.cohort_labels, None], object)
    has_cohorts, has_stale = (users.cohorts != UNKNOWN).any(), users.stale.any()
    scores = users.scores
    parts = _parts(users, TARGET_BYTES - len(summary.encode()))
    for part, rows in enumerate(parts):
        user_ids, status = users.user_ids[rows], users.selection.status[rows]
        columns = DecisionUsers.model_construct(
            user_id=user_ids,
            status=_STATUS_NAMES[status].tolist(),
            state=states[users.states[rows]].tolist(),
            probability=users.selection.probability[rows].tolist(),
            index=_short(scores.index[rows]) if scores else None,
            expected_kwh=_short(scores.expected_kwh[rows]) if scores else None,
            cohort=cohorts[users.cohorts[rows]].tolist() if has_cohorts else None,
            stale=users.stale[rows].tolist() if has_stale else None,
        )
        selected = list(compress(user_ids, is_selected(status).tolist()))
        fields: dict[str, Any] = dict(summary) | {"part": part, "parts": len(parts)}
        yield Decision.model_construct(**fields, selected=selected, users=columns).encode()


def decode_decisions(records: Iterable[Record]) -> Iterator[Decision]:
    """Each event's decision with its parts joined. The learner reports what is not a decision."""
    parts: list[Decision] = []
    for record in records:
        with suppress(Refused):
            decision = parse(Decision, record.value)
            parts = [*parts[: decision.part], decision]
            if len(parts) == decision.parts:
                yield _joined(parts)


def status_codes(users: DecisionUsers) -> Ints:
    return np.fromiter(map(_STATUS_CODES.__getitem__, users.status), np.int8, len(users.status))


def summary_of(decision: DecisionSummary) -> DecisionSummary:
    fields = {field: getattr(decision, field) for field in DecisionSummary.model_fields}
    return DecisionSummary.model_construct(**fields)


def _joined(parts: list[Decision]) -> Decision:
    columns: dict[str, Any] = {
        name: list(chain.from_iterable(getattr(part.users, name) for part in parts))
        for name, column in parts[0].users
        if column is not None
    }
    selected = list(chain.from_iterable(part.selected for part in parts))
    users = DecisionUsers.model_construct(**columns)
    return parts[0].model_copy(update={"parts": 1, "selected": selected, "users": users})


def _parts(users: DecidedUsers, room_bytes: int) -> list[slice]:
    cohort_bytes = np.append(_most_bytes(users.cohort_labels), 0)[users.cohorts]
    # An id stands twice when its user is selected.
    sizes = 2 * _most_bytes(users.user_ids) + cohort_bytes + _BYTES_BESIDE_NAMES
    part = np.cumsum(sizes) // (room_bytes - sizes.max(initial=0))
    cuts = [0, *(np.flatnonzero(np.diff(part)) + 1).tolist(), len(sizes)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _most_bytes(names: list[str]) -> Ints:
    """An upper bound on each name's length in JSON. Names hold no control characters."""
    text = "".join(names)
    plain = text.isascii() and '"' not in text and "\\" not in text
    return np.fromiter(map(len, names), np.int64, len(names)) * (1 if plain else 4)


def _short(values: Floats) -> list[float]:
    """Six significant digits: more than a model holds, and a third of a double's text."""
    doubles = values.astype(float)
    digits = 5 - np.floor(np.log10(np.abs(doubles), where=doubles != 0, out=np.zeros(len(doubles))))
    scale = 10.0 ** np.clip(digits, 0, 22)
    rounded: list[float] = (np.round(doubles * scale) / scale).tolist()
    return rounded
