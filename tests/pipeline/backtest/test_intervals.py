import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crb.pipeline.backtest.intervals import Estimate


@given(st.integers(0, 10_000), st.integers(2, 6), st.integers(2, 6))
def test_changes_are_those_of_really_leaving_out_an_event_or_a_user(seed, events, users):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=(events, users)), rng.uniform(0.1, 3, (events, users))
    estimate = Estimate.mean(values, weights)
    for axis, changes in enumerate([estimate.by_event, estimate.by_user]):
        for left_out, change in enumerate(changes):
            rest = np.average(
                np.delete(values, left_out, axis), weights=np.delete(weights, left_out, axis)
            )
            assert estimate.value - change == pytest.approx(rest)


@pytest.mark.parametrize("shared_by", ["event", "user"])
def test_an_error_that_is_wholly_shared_gives_students_interval_on_the_clusters(shared_by):
    means = np.array([0.3, 1.9, -0.4, 1.1, 0.8])
    values = np.repeat(means[:, None], 2000, axis=1)
    values = values if shared_by == "event" else values.T
    interval = Estimate.mean(values, np.ones_like(values)).interval()
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    # This jackknife is wider by the root of G / (G − 1), on the safe side.
    assert interval.high - interval.low == pytest.approx((high - low) * (5 / 4) ** 0.5, rel=0.01)


@pytest.mark.parametrize(("events", "users"), [(5, 100), (100, 5), (6, 6), (30, 30)])
def test_intervals_hold_with_few_events_or_few_users(events, users):
    rng = np.random.default_rng(0)
    held = naive = 0
    for _ in range(400):
        shared = rng.normal(size=(events, 1)) + rng.normal(size=users)
        values = shared + rng.normal(size=shared.shape)
        interval = Estimate.mean(values, np.ones_like(values)).interval()
        held += interval.low <= 0 <= interval.high
        naive += abs(values.mean()) <= 1.96 * stats.sem(values, axis=None)
    assert 0.92 <= held / 400 <= 0.99
    assert naive / 400 < 0.8


def test_a_difference_cancels_what_both_sides_share():
    rng = np.random.default_rng(0)
    shared, weights = rng.normal(0, 10, (20, 1)) + np.zeros(30), np.ones((20, 30))
    first = Estimate.mean(shared + 1 + rng.normal(0, 0.1, shared.shape), weights)
    difference = (first - Estimate.mean(shared, weights)).interval()
    assert 0.97 < difference.low < difference.high < 1.03
