"""A scan must give exactly what the full parser gives, or else give way to it."""

import json

import numpy as np
import pytest

from crb.pipeline.engine.columns import DecidedUsers, column
from crb.pipeline.transport.wire.decisions import summary_of
from crb.pipeline.transport.wire.json_lists import read_numbers
from crb.pipeline.transport.wire.scanning import scan_decision, scan_outcomes
from crb.schemas.inputs import OutcomeBatch
from crb.schemas.message import parse
from crb.schemas.outputs import Decision

pytestmark = pytest.mark.slow  # The first of them may compile the kernels.

AT = "2025-07-01T17:00:00Z"
USER_IDS = ["a", "é, b", "c:d", "e"]
OUTCOMES = {
    "event_id": "e1",
    "user_id": USER_IDS,
    "signalled": [True, False, False, True],
    "reduction_kwh": [1.5, None, -2, 1e-7],
    "baseline_bias_kwh": [0.1 + 0.2, 0.0, None, 1e12],
    "observed_at": AT,
}
DECISION = {
    **dict.fromkeys(["announced_at", "start", "end", "decided_at"], AT),
    **dict.fromkeys(["budget", "enrolled", "signals", "explored", "epsilon", "expected_kwh"], 1),
    **{"event_id": "e1", "mode": "live", "context": "hot", "missed": False, "model": None},
    "multipliers": {"hot": 0.5},
    "states": [f"s{number}" for number in range(11)],
    "notes": ["a note [with brackets]"],
    "selected": ["a", "e"],
    "released": ["z"],
    "users": {
        "user_id": USER_IDS,
        "status": ["selected", "outranked", "other_zone", "explored"],
        "state": [10, None, 1, 0],
        "probability": [1.0, 0, 0.006577499025058108, 0.9999999999999999],
        "index": [-3.5, 1e21, 2, 0.0],
        "expected_kwh": [0.332056, 4.0, 1e-5, -1],
        "reserve": None,
        "cohort": ["x", None, "y", "x"],
        "stale": [False, False, True, False],
    },
}
SCRAPS = [
    *'[]{},:" \n\\-+.eE019\0\x7f',
    *["null", "true", '""', "[]", "1e400", "1.0000000000000002", "NaN", "x" * 300, "0" * 20],
    *['"signalled":[true],', '"state":[0,0,0,0],', '"other":{"index":[1,2,3,4]},', '"reserve":[],'],
]


def forms(fields):
    """Yield the record as orjson writes it, and as Python's json does."""
    for separators in ((",", ":"), (", ", ": ")):
        yield json.dumps(fields, separators=separators, ensure_ascii=False).encode()


def mutants(fields, count):
    rng = np.random.default_rng(0)
    for record in forms(fields):
        for _ in range(count):
            at, scrap = (
                rng.integers(len(record)),
                SCRAPS[rng.integers(len(SCRAPS))] * rng.integers(2),
            )
            yield record[:at] + scrap.encode() + record[at + rng.choice([0, 1, 1, 4]) :]


def check_outcomes(record):
    """Return whether the record was scanned. If so, compare the result with the parser's."""
    if (scanned := scan_outcomes(record)) is None:
        return False
    parsed = parse(OutcomeBatch, record)
    for name in ("event_id", "user_id", "observed_at"):
        assert getattr(scanned, name) == getattr(parsed, name)
    for name in ("signalled", "reduction_kwh", "baseline_bias_kwh"):
        np.testing.assert_equal(column(scanned, name, float), column(parsed, name, float))
    return True


def check_decision(record):
    if (scanned := scan_decision(record)) is None:
        return False
    (decision, users), parsed = scanned, parse(Decision, record)
    assert (summary_of(decision), decision.released) == (summary_of(parsed), parsed.released)
    found = vars(users) | {"probability": users.probability.astype(np.float32)}
    np.testing.assert_equal(found, vars(DecidedUsers.of(parsed.users)))
    return True


@pytest.mark.parametrize(
    ("fields", "check"), [(OUTCOMES, check_outcomes), (DECISION, check_decision)]
)
def test_a_scan_agrees_with_the_parser_on_plain_and_damaged_records(fields, check):
    assert all(map(check, forms(fields)))
    scanned = [check(record) for record in mutants(fields, 3000)]
    assert 0.05 < np.mean(scanned) < 0.6


@pytest.mark.parametrize(
    "change",
    [
        {"observed_at": [AT]},
        {"reduction_kwh": [1, 2, 3, 1.0000001e12]},
        {"reduction_kwh": [1, 2, 3, True]},
        {"signalled": [1, 0, 0, 1]},
        {"user_id": ["a", "b", "c", ""]},
        {"user_id": ["a", "b", "c", "d" * 257]},
        {"user_id": ["a", "b", "c"]},
        {"version": 2},
    ],
)
def test_invalid_outcomes_are_left_to_the_parser(change):
    for record in forms(OUTCOMES | change):
        assert scan_outcomes(record) is None


@pytest.mark.parametrize(
    "change",
    [
        {"status": ["not_enrolled"] * 4},
        {"state": [0, 0, 0, 11]},
        {"state": [0, 0, 0, 1.0]},
        {"probability": [0, 0, 0, 1.0000000000000002]},
        {"probability": [0, 0, 0, None]},
        {"index": [0, 0, 0, None]},
        {"cohort": []},
        {"stale": [True]},
    ],
)
def test_an_invalid_decision_is_left_to_the_parser(change):
    for record in forms(DECISION | {"users": DECISION["users"] | change}):
        assert scan_decision(record) is None


def test_numbers_are_read_as_python_reads_them():
    rng = np.random.default_rng(0)
    texts = ["0", "-0", "-0.0", "-0e0", "9007199254740993", "1e22", "1E23", "123456789012345678"]
    for value in rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000):
        texts.append(f"{value:.{rng.integers(1, 17)}{rng.choice(['e', 'g'])}}")
    for text in texts:
        expected, listed = float(json.loads(text)), memoryview(f"[{text}]".encode())
        assert read_numbers(listed, exactly=True).item().hex() == expected.hex()
        size = abs(read_numbers(listed, exactly=False).item())
        assert abs(expected) <= size <= abs(expected) * (1 + 1e-14)
