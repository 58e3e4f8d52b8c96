import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.pipeline.records.status import ELIGIBLE
from crb.pipeline.selection.derived import derive_states
from crb.pipeline.selection.rules import apply_limits
from crb.schemas.fields import DAY_US, HOUR_US
from crb.schemas.program import DERIVED_STATES, Rules, States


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
)
def test_a_user_is_eligible_exactly_if_one_more_signal_breaks_no_limit(
    days, day, most, period, rest
):
    rules = Rules(max_signals=most, period_days=period, min_rest_hours=rest)
    (status,) = apply_limits(rules, on_day(day), map(signalled_on, sorted(days)), 1)
    periods = (range(first, first + period) for first in range(day - period + 1, day + 1))
    within_limit = all(sum(each in span for each in days) < most for span in periods)
    rested = rest is None or all(abs(each - day) * 24 - 2 >= rest for each in days)
    assert (status == ELIGIBLE) == (within_limit and rested)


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
