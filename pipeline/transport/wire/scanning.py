"""A quick way to read large decisions and batches of outcomes, whose bytes are mostly columns.

Each column is cut out of the record and read by `json_lists.py`, and what is left is parsed by its
schema as usual. A scan never refuses a record. It returns None for one that is invalid or in an
unusual form, and the caller then parses that in full. So it changes no result and no error.
"""

import re
from collections.abc import Collection, Sized
from typing import Any

import numpy as np
import orjson
from pydantic import TypeAdapter

from crb.pipeline.arrays import UNKNOWN, Floats
from crb.pipeline.engine.columns import DecidedUsers
from crb.pipeline.records.status import Status, status_codes
from crb.pipeline.transport.wire.json_lists import Vocabulary, read_names, read_numbers
from crb.schemas.fields import MAX_ID_LENGTH, MAX_KWH, MAX_RECORD_BYTES, MAX_STATES
from crb.schemas.inputs import OutcomeBatch
from crb.schemas.message import parse
from crb.schemas.outputs import Decision, DecisionUsers

_LIST_FIELD = re.compile(rb'"(\w+)": ?(?=\[)')
_CUT = "\0"  # It stands where a column was. No record without a backslash can hold it.
_UNUSUAL = ValueError, KeyError, orjson.JSONEncodeError

_OUTCOME_COLUMNS = "user_id", "signalled", "reduction_kwh", "baseline_bias_kwh"
_BOOLEANS = Vocabulary([False, True])
_STATES = Vocabulary([None, *range(MAX_STATES)])
# The commonest come first, since the words are tried in turn.
_STATUS_NAMES = sorted(
    (each.name.lower() for each in Status if each != Status.NOT_ENROLLED),
    key=lambda name: name != "outranked",
)
_STATUSES, _STATUS_CODES = Vocabulary(_STATUS_NAMES), status_codes(_STATUS_NAMES)
_COHORTS = TypeAdapter(list[str | None], config={"strict": True})


def scan_decision(value: bytes) -> tuple[Decision, DecidedUsers] | None:
    """Return a part of a decision with its `users` left empty, and those users as arrays."""
    try:
        return _decision(value)
    except _UNUSUAL:
        return None


def scan_outcomes(value: bytes) -> OutcomeBatch | None:
    """Return a batch of outcomes in which the columns other than `user_id` are arrays."""
    try:
        return _outcomes(value)
    except _UNUSUAL:
        return None


def _decision(value: bytes) -> tuple[Decision, DecidedUsers]:
    fields, texts = _cut_columns(value, DecisionUsers.model_fields)
    _require_all_cut(fields["users"], texts)
    fields["users"] |= {name: [] for name in texts}
    decision = parse(Decision, orjson.dumps(fields))

    numbers = {
        name: read_numbers(texts[name], exactly=name == "expected_kwh")
        for name in texts.keys() & {"probability", "index", "expected_kwh", "reserve"}
    }
    cohorts = _COHORTS.validate_json(bytes(texts["cohort"])) if "cohort" in texts else None
    user_ids = read_names(texts["user_id"], MAX_ID_LENGTH)
    status = _STATUS_CODES.take(_STATUSES.positions(texts["status"]))
    states = _STATES.positions(texts["state"]) + np.int8(UNKNOWN)
    stale = _BOOLEANS.positions(texts["stale"]) if "stale" in texts else np.zeros(len(states))
    probability = numbers["probability"]
    if probability.max() > 1:  # It may have been rounded up from 0.9999999999999999.
        probability = read_numbers(texts["probability"], exactly=True)
    _require_same_length(user_ids, status, states, stale, cohorts, *numbers.values())
    _require(states.max() < len(decision.states))
    _require(probability.min() >= 0 and probability.max() <= 1)
    _require(not any(np.isnan(each).any() for each in numbers.values()))
    states[stale != 0] = UNKNOWN
    expected_kwh = numbers.get("expected_kwh")
    return decision, DecidedUsers(user_ids, status, states, probability, expected_kwh, cohorts)


def _outcomes(value: bytes) -> OutcomeBatch:
    _require(len(value) <= MAX_RECORD_BYTES)
    fields, texts = _cut_columns(value, _OUTCOME_COLUMNS)
    _require_all_cut(fields, texts)
    user_ids = read_names(texts.pop("user_id"), MAX_ID_LENGTH)
    columns = {
        name: _BOOLEANS.positions(text).view(bool) if name == "signalled" else _read_kwh(text)
        for name, text in texts.items()
    }
    _require_same_length(user_ids, *columns.values())
    valid = {name: False if name == "signalled" else None for name in columns}
    batch = parse(OutcomeBatch, orjson.dumps(fields | valid | {"user_id": user_ids[:1]}))
    return batch.model_copy(update=columns | {"user_id": user_ids})


def _read_kwh(text: memoryview) -> Floats:
    kwh = read_numbers(text, exactly=True)
    _require(not (np.abs(kwh) > MAX_KWH).any())
    return kwh


def _cut_columns(value: bytes, names: Collection[str]) -> tuple[Any, dict[str, memoryview]]:
    """Return the parsed record with _CUT for each list of these names, and each list's text."""
    _require(b"\\" not in value)
    kept, texts = [], {}
    kept_until = searched_until = 0
    while found := _LIST_FIELD.search(value, searched_until):
        name, searched_until = found[1].decode(), value.index(b"]", found.end()) + 1
        if name in names:
            _require(name not in texts)
            texts[name] = memoryview(value)[found.end() : searched_until]
            kept += [value[kept_until : found.end()], orjson.dumps(_CUT)]
            kept_until = searched_until
    fields = orjson.loads(b"".join([*kept, value[kept_until:]]))
    _require(isinstance(fields, dict))
    return fields, texts


def _require_all_cut(fields: Any, texts: Collection[str]) -> None:
    """Check that the lists which were cut are this object's own, and that it has no others."""
    _require(isinstance(fields, dict) and all(fields[name] == _CUT for name in texts))
    _require(not any(isinstance(each, list) for each in fields.values()))


def _require_same_length(*columns: Sized | None) -> None:
    _require(len({len(each) for each in columns if each is not None}) == 1)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the record must be parsed in full")
