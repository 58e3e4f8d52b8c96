from datetime import UTC, datetime

import numpy as np
import pytest

from crb.pipeline.records.event import Event
from crb.pipeline.selection.horizon import context_mix, horizon_of, likely_after
from crb.schemas.fields import DAY_US, HOUR_US, to_micros
from tests.support.rig import program_with

JUNE = to_micros(datetime(2025, 6, 1, tzinfo=UTC))
EVEN = np.array([0.5, 0.5])


def on(day, context=0):
    start_us = JUNE + round(day * DAY_US)
    return Event("e", start_us, start_us, start_us + HOUR_US, context)


def ahead(day, earlier_days=(), outlook=(), rules=None, **season):
    """The season has 100 days."""
    season = {"start": "06-01", "end": "09-08"} | season if "events" in season else None
    program = program_with(rules={"max_signals": 5} | (rules or {}), season=season)
    starts_us = np.array([on(each).start_us for each in earlier_days], int)
    return horizon_of(program, on(day), starts_us, EVEN, likely_after(on(day), outlook, 0.9)).events


def test_a_season_on_course_expects_the_rest_and_nothing_at_its_end():
    assert ahead(50, np.linspace(3, 48, 9), events=20).sum() == pytest.approx(10, rel=0.01)
    assert ahead(99.9, np.linspace(3, 98, 19), events=20).sum() < 0.05
    assert ahead(110, np.linspace(3, 98, 19), events=20).sum() == 0


@pytest.mark.parametrize(("seen", "low", "high"), [(4, 5, 8), (19, 15, 20)])
def test_a_season_with_half_or_twice_the_events_is_soon_planned_so(seen, low, high):
    assert low < ahead(50, np.linspace(3, 48, seen), events=20).sum() < high


def test_without_a_count_the_last_season_stands_for_it():
    last_year = np.linspace(1, 99, 40) - 365
    assert ahead(2, last_year, events=None).sum() == pytest.approx(40, rel=0.15)


def test_a_rolling_limit_expects_the_recent_rate_for_one_period():
    events = ahead(90, range(0, 90, 3), rules={"period_days": 30.0})
    assert events.sum() == pytest.approx(10, rel=0.01)


def test_an_outlook_replaces_the_guess_for_its_days_and_not_for_the_season():
    usual, told = (ahead(50, [10, 30], x, events=10) for x in ((), [on(51, 1), on(52, 1), on(40)]))
    assert 0.9 * usual[0] < told[0] < usual[0]
    assert 1.4 < told[1] - usual[1] < 2
    assert ahead(50, [10, 30], [on(95, 1), on(400, 1)], events=10) == pytest.approx(usual, abs=0.3)


def test_a_mild_june_does_not_rule_out_a_hot_july():
    season = {"start": "06-01", "end": "09-08", "events": {"mild": 15, "hot": 5}}
    for program in (program_with(season=season), program_with()):
        assert 0.2 < context_mix(program, np.zeros(8, int))[1] < 0.25
