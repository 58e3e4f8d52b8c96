import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crb.pipeline.arrays import UNKNOWN
from crb.pipeline.learning.model import Model, half_precision, scale_for
from crb.pipeline.records.event import Event
from crb.pipeline.selection.scores import Scored, score
from crb.schemas.fields import HOUR_US
from tests.support.evidence import program_of

MODEL = Model(
    multipliers=np.array([0.0, 1.0]),
    indices=np.arange(12, dtype=np.float16).reshape(3, 2, 2),
    index_scale=0.5,
    kwh_per_hour=np.arange(12, 24, dtype=np.float16).reshape(3, 2, 2),
    kwh_scale=2.0,
    users=2,
    state_shares=np.array([0.25, 0.75]),
    typical_hours=2.0,
    bound=1.0,
    gap=0.0,
    converged=True,
    iterations=1,
)
ROWS, STATES = np.array([2, 0, 1], np.int32), np.array([1, 0, UNKNOWN], np.int8)


def scored(hours, value_per_kwh):
    program = program_of(2, 2, rules={"value_per_kwh": value_per_kwh})
    scores = score(
        program, Event("e", 0, 0, hours * HOUR_US, 1), Scored(MODEL, ROWS, STATES, np.empty(0))
    )
    return scores.index, scores.expected_kwh


def test_an_unknown_state_gets_the_mean_over_states():
    index, expected_kwh = scored(2, 3.0)
    assert index.tolist() == [5.5, 1.0, 3.375]
    assert expected_kwh.tolist() == [92.0, 56.0, 75.0]
    assert index.dtype == expected_kwh.dtype == np.float32


def test_an_extra_hour_adds_its_value_to_the_index():
    index, expected_kwh = scored(3, 0.5)
    assert index.tolist() == [5.5 + 23, 1.0 + 14, 3.375 + 18.75]
    assert expected_kwh.tolist() == [138.0, 84.0, 112.5]


@given(st.integers(-20, 30), st.integers(0, 1000))
def test_half_precision_keeps_three_digits_in_any_unit(exponent, seed):
    values = np.random.default_rng(seed).uniform(-1, 1, 50).astype(np.float32) * 10.0**exponent
    scale = scale_for(np.abs(values).max())
    table = half_precision(values, scale)
    assert table.astype(float) * scale == pytest.approx(values, rel=1e-3, abs=0)
    assert np.log2(scale).is_integer()
