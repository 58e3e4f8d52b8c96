from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.pipeline.records.status import ELIGIBLE
from crb.pipeline.selection.derived import derive_states
from crb.pipeline.selection.rules import apply_limits
from crb.schemas.fields import DAY_US, HOUR_US
from crb.schemas.program import DERIVED_STATES, States
from tests.support.rig import program_with


def on_day(day, hours=2):
    return Event(f"e{day}", day * DAY_US, day * DAY_US, day * DAY_US + hours * HOUR_US, 0)


def signalled_on(day, kwh=np.nan, hours=2):
    return Past(on_day(day, hours), np.array([True]), np.array([kwh]))


@given(
    days=st.lists(st.integers(0, 20), max_size=6),
    day=st.integers(0, 20),
    most=st.integers(1, 4),
    period=st.integers(1, 12),
    rest=st.sampled_from([None, 0.0, 22.0, 23.0, 72.0]),
    most_hours=st.sampled_from([None, 1.0, 4.0, 5.5, 9.0]),
)
def test_a_user_is_eligible_exactly_if_one_more_signal_breaks_no_limit(
    days, day, most, period, rest, most_hours
):
    rules = {"max_signals": most, "max_hours": most_hours, "period_days": period}
    program = program_with(rules=rules | {"min_rest_hours": rest})
    (status,) = apply_limits(program, on_day(day), [*map(signalled_on, sorted(days))], 1)
    periods = (range(first, first + period) for first in range(day - period + 1, day + 1))
    count = 1 + max(sum(each in span for each in days) for span in periods)
    within_limit = count <= most and 2 * count <= (most_hours or np.inf)
    rested = rest is None or all(abs(each - day) * 24 - 2 >= rest for each in days)
    assert (status == ELIGIBLE) == (within_limit and rested)


@pytest.mark.parametrize(
    ("start", "end", "signalled", "asked", "counted"),
    [
        ("06-01", "09-30", "2024-06-01", "2024-09-30", True),
        ("06-01", "09-30", "2024-09-30", "2024-10-09", True),
        ("06-01", "09-30", "2024-09-30", "2025-05-28", False),
        ("11-15", "03-15", "2024-12-20", "2025-03-01", True),
        ("11-15", "03-15", "2025-03-01", "2025-12-20", False),
        ("01-01", "12-31", "2024-01-01", "2024-12-31", True),
        ("01-01", "12-31", "2024-12-31", "2025-01-01", False),
    ],
)
def test_without_a_period_the_limits_count_by_season(start, end, signalled, asked, counted):
    before, day = ((date.fromisoformat(x) - date(1970, 1, 1)).days for x in (signalled, asked))
    for limit in ({"max_signals": 1}, {"max_hours": 3.5}):
        program = program_with(rules=limit, season={"start": start, "end": end})
        (status,) = apply_limits(program, on_day(day), [signalled_on(before)], 1)
        assert (status != ELIGIBLE) == counted


def state(day, *pasts):
    return DERIVED_STATES[derive_states(States(), on_day(day), pasts, 1)[0][0]]


def test_fatigue_builds_with_signals_and_fades_with_time():
    three = [signalled_on(day) for day in (1, 2, 3)]
    assert [state(4, *three[:count]) for count in range(4)] == [f"fatigue-{n}" for n in range(4)]
    assert [state(day, *three) for day in (7, 14, 28)] == ["fatigue-2", "fatigue-1", "fatigue-0"]
    assert state(0, *three) == "fatigue-0"


def test_a_miss_is_judged_by_the_hour_against_the_users_own_record():
    usual = signalled_on(1, kwh=8.0, hours=8)
    assert not state(3, usual, signalled_on(2, kwh=1.0, hours=1)).endswith("missed")
    assert state(3, usual, signalled_on(2, kwh=1.0, hours=4)).endswith("missed")
    assert state(3, signalled_on(1, kwh=-1.0), signalled_on(2)).endswith("missed")
    assert state(60, signalled_on(1, kwh=-1.0)) == "fatigue-0"
