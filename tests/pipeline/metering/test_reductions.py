from dataclasses import replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.measuring import MEASURES
from crb.pipeline.metering.reductions import prepare_log
from crb.pipeline.metering.series import arrange
from crb.schemas.errors import InputError
from tests.support.meters import MONDAY, events_at, home
from tests.support.tables import utc

WEDNESDAY = utc(2024, 1, 31, 17)
TEN_IN_TEN = BaselineRule(10, 10)
BY_DAY = home(lambda at: at.day)  # as many kW as the day of the month


def last_row(readings, rule, *windows, **options):
    log = prepare_log(readings, events_at(*windows), None, rule, **options).log
    return log.row(-1, named=True)


def reduction(*arguments, **options):
    return last_row(*arguments, **options)["reduction_kwh"]


@pytest.mark.parametrize(
    ("rule", "days"),
    [
        ("10-in-10", [30, 29, 26, 25, 24, 23, 22, 19, 18, 17]),
        ("high-5-of-10", [30, 29, 26, 25, 24]),
        ("high-4-of-5", [30, 29, 26, 25]),
        ("1-of-1", [30]),
    ],
)
def test_a_baseline_is_the_mean_of_its_days(rule, days):
    expected = 2 * (np.mean(days) - 31)
    assert reduction(BY_DAY, BaselineRule.named(rule), (WEDNESDAY, 2)) == pytest.approx(expected)


def test_the_highest_days_are_those_highest_in_the_window():
    readings = home(lambda at: 9 * (at.day == 30) if at.hour < 17 else 1 + (at.day == 26))
    assert reduction(readings, BaselineRule(1, 5), (WEDNESDAY, 2)) == 2


@pytest.mark.parametrize("name", ["high-6-of-5", "0-in-10", "best", "10-in-100"])
def test_a_bad_rule_is_refused(name):
    with pytest.raises(InputError, match="--baseline"):
        BaselineRule.named(name)


def test_like_days():
    def baseline_kw(*windows, **options):
        return reduction(BY_DAY, BaselineRule(2, 2), *windows, **options) + windows[-1][0].day

    assert baseline_kw((utc(2024, 1, 27, 17), 1)) == (21 + 20) / 2
    assert baseline_kw((WEDNESDAY, 1), holidays={date(2024, 1, 29)}) == (30 + 26) / 2
    assert baseline_kw((WEDNESDAY, 1), holidays={date(2024, 1, 31)}) == (28 + 27) / 2
    assert baseline_kw((utc(2024, 1, 29, 23), 2), (WEDNESDAY, 1)) == (26 + 25) / 2
    assert baseline_kw((utc(2024, 1, 29, 23), 1), (WEDNESDAY, 1)) == (30 + 26) / 2


def test_an_event_past_midnight():
    assert reduction(BY_DAY, BaselineRule(1, 1), (utc(2024, 1, 25, 23), 3)) == (24 + 50) - (25 + 52)


@pytest.mark.parametrize("event_day", [(3, 12), (11, 5)])
def test_baselines_follow_the_local_clock_across_its_changes(event_day):
    zone = "America/New_York"
    start = datetime(2024, *event_day, 18, tzinfo=ZoneInfo(zone))
    first = utc(2024, *event_day) - timedelta(days=30)
    readings = home(lambda at: 1 + 4 * (at.hour == 18), 33, 30, first, zone)
    assert reduction(readings, TEN_IN_TEN, (start, 1), zone=zone) == 0
    assert reduction(readings, TEN_IN_TEN, (start, 1), zone="UTC") != 0


def test_a_day_whose_window_holds_a_clock_change_is_passed_over():
    readings = home(lambda at: at.day, 20, start=utc(2024, 3, 20), zone="Europe/London")
    saturday = datetime(2024, 4, 6, tzinfo=ZoneInfo("Europe/London"))
    assert reduction(readings, BaselineRule(1, 1), (saturday, 4), zone="Europe/London") == 4 * (
        30 - 6
    )


@pytest.mark.parametrize(
    ("day", "hour", "known"), [(31, 18, False), (17, 17, False), (16, 17, True), (31, 19, True)]
)
def test_a_gap_is_unknown_and_never_zero_use(day, hour, known):
    readings = home(lambda at: None if (at.day, at.hour) == (day, hour) else 1)
    assert reduction(readings, BaselineRule(5, 10), (WEDNESDAY, 2)) == (0 if known else None)


@pytest.mark.parametrize(
    ("adjustment", "cap", "morning_kw", "baseline_kw"),
    [
        ("additive", 0.2, 1.25, 2.25),
        ("ratio", 0.4, 1.25, 2.5),
        ("ratio", 0.2, 1.25, 2.4),
        ("additive", 0.2, 0, 1.6),
    ],
)
def test_day_of_adjustments(adjustment, cap, morning_kw, baseline_kw):
    def power_kw(at):
        if at.day == 31 and at.hour < 17:
            return morning_kw if 13 <= at.hour < 16 else 50
        return 1 + (at.hour >= 17)

    rule = BaselineRule(5, 10, adjustment, cap)
    assert reduction(home(power_kw), rule, (WEDNESDAY, 2)) == pytest.approx(2 * (baseline_kw - 2))
    assert reduction(home(power_kw), rule, (utc(2024, 1, 31, 14), 1), (WEDNESDAY, 2)) == 0


def test_a_ratio_is_not_taken_of_nothing_and_needs_its_readings():
    rule = BaselineRule(10, 10, "ratio")
    assert reduction(home(lambda at: at.hour > 16 or at.day == 31), rule, (WEDNESDAY, 2)) == 0
    assert reduction(home(lambda at: None if at.hour == 14 else 1), rule, (WEDNESDAY, 2)) is None


def noisy_fleet(users, days=120):
    minutes = int(MONDAY.timestamp()) // 60 + 60 * np.arange(days * 24)
    daily_kw = np.random.default_rng(0).normal(5, 1, (users, days))
    ids = pl.Series([f"{user:03}" for user in range(users)])
    columns = {
        "user_id": ids.gather(np.repeat(np.arange(users), len(minutes))),
        "minute": np.tile(minutes, users),
        "kwh": np.repeat(daily_kw, 24),
    }
    return arrange(pl.DataFrame(columns))


@pytest.mark.parametrize(
    "start", [utc(2024, 4, 24, 17), utc(2024, 1, 17, 17)], ids=["late", "early"]
)
def test_placebos_find_the_bias_that_theory_gives(start):
    """The highest 5 of 10 standard normal draws have a mean of 0.739."""
    fleet, events = noisy_fleet(300), events_at((start, 1))
    high = prepare_log(fleet, events, None, BaselineRule(5, 10)).log
    assert high["baseline_bias_kwh"].mean() == pytest.approx(0.739, abs=0.04)
    assert high["reduction_kwh"].mean() == pytest.approx(0.739, abs=0.18)
    plain = prepare_log(fleet, events, None, TEN_IN_TEN).log
    assert plain["baseline_bias_kwh"].mean() == pytest.approx(0, abs=0.04)
    assert plain["baseline_noise_kwh"].mean() == pytest.approx(1.1**0.5, abs=0.06)


def test_a_placebo_is_the_same_rule_run_on_an_earlier_day():
    fleet, rule, start = noisy_fleet(1), BaselineRule(4, 5, "additive"), utc(2024, 4, 24, 17)
    earlier = [start - timedelta(days=days) for days in range(1, 29)]
    errors = [reduction(fleet, rule, (day, 2)) for day in earlier if day.weekday() < 5]
    row = last_row(fleet, rule, (start, 2))
    assert row["baseline_bias_kwh"] == pytest.approx(np.mean(errors), abs=1e-3)
    assert row["baseline_noise_kwh"] == pytest.approx(np.std(errors, ddof=1), abs=1e-3)


@pytest.mark.parametrize("hours", [2, 30])
def test_nothing_from_the_event_or_later_moves_the_baseline_or_its_bias(hours):
    fleet, rule, events = (
        noisy_fleet(3),
        BaselineRule(5, 10, "ratio"),
        events_at((WEDNESDAY, hours)),
    )
    later = fleet.start_minute >= WEDNESDAY.timestamp() / 60
    before, after = (
        prepare_log(each, events, None, rule).log.select(MEASURES).to_numpy()
        for each in (fleet, replace(fleet, kwh=fleet.kwh - later))
    )
    np.testing.assert_allclose(after - before, [[hours, 0, 0]] * 3, atol=2e-4)


def test_events_that_cannot_be_measured_are_named():
    events = events_at((utc(2024, 1, 10, 17), 1), (WEDNESDAY, 1), (utc(2025, 1, 1), 1))
    prepared = prepare_log(BY_DAY, events, None, TEN_IN_TEN)
    assert prepared.log["event_id"].to_list() == ["e1"]
    assert "fewer than 10 like days" in prepared.left_out["e0"]
    assert "outside the period" in prepared.left_out["e2"]
    with pytest.raises(InputError, match="no event can be measured"):
        prepare_log(BY_DAY, events, None, TEN_IN_TEN, since=date(2024, 1, 18))


def test_a_signalled_user_with_no_meter_stays_in_the_log():
    events = events_at((WEDNESDAY, 1))
    signals = pl.DataFrame({"event_id": "e0", "user_id": ["a", "b"], "signalled": [False, True]})
    log = prepare_log(home(lambda at: 1), events, signals, TEN_IN_TEN).log
    assert log.select("user_id", "signalled", "reduction_kwh").rows() == [
        ("a", 0, 0),
        ("b", 1, None),
    ]
    with pytest.raises(InputError, match="no user in the signals has readings"):
        prepare_log(BY_DAY, events, signals[1:], TEN_IN_TEN)


def test_the_usual_load_is_that_of_the_last_ten_like_days_with_no_gap():
    readings = home(lambda at: None if (at.day, at.hour) == (29, 18) else at.day)
    row = last_row(readings, BaselineRule(1, 1), (WEDNESDAY, 2))
    assert row["load_kw"] == np.mean([30, 26, 25, 24, 23, 22, 19, 18, 17, 16])
