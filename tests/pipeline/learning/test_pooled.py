"""The default estimates against fleets whose truth is known."""

from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

from benchmarks.ablation import PARTS
from crb.pipeline.arrays import UNKNOWN
from crb.pipeline.learning import constants
from crb.pipeline.learning.shared_estimate import SharedEstimate, estimate
from crb.pipeline.records.evidence import ShardedEvidence
from tests.support.evidence import evidence_of, program_of

PAPER = {"method": "paper"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def effects(evidence, contexts=1, states=1, **settings):
    return estimate(evidence, program_of(contexts, states, **settings)).responses.effects


def error(estimated, true):
    return np.sqrt(np.mean((estimated - true) ** 2))


def test_a_persistent_bias_is_told_from_the_effect(rng):
    true, bias = rng.uniform(0.5, 1.5, 400), rng.normal(1, 2, 400)
    signalled = rng.random((40, 400)) < np.where(bias > 1, 0.5, 0.2)
    kwh = signalled * true + bias + rng.normal(0, 0.3, signalled.shape)
    responses = estimate(evidence_of(signalled, kwh), program_of()).responses
    assert error(responses.effects[:400, 0, 0], true) < 0.12
    assert error(responses.bias[:400], bias) < 0.08

    only_signalled = effects(evidence_of(signalled, np.where(signalled, kwh, np.nan)))
    assert error(only_signalled[:400, 0, 0], true + bias) < 0.3


def test_an_events_common_error_is_no_effect(rng):
    large = rng.random(30) < 0.5
    signalled = rng.random((30, 300)) < np.where(large, 0.6, 0.05)[:, None]
    kwh = signalled + 3.0 * large[:, None] + rng.normal(0, 0.3, signalled.shape)
    evidence = evidence_of(signalled, kwh)
    assert error(effects(evidence), 1) < 0.07
    assert error(effects(evidence, learning=PAPER)[:300], 1) > 1


def test_a_bias_that_depends_on_context_and_state_is_no_effect(rng):
    contexts, states = np.arange(60) % 2, rng.integers(0, 2, (60, 300))
    signalled = rng.random((60, 300)) < 0.1 + 0.4 * states
    on_hot_days = rng.normal(1, 1, 300) * contexts[:, None]
    kwh = signalled + on_hot_days + 2 * states + rng.normal(0, 0.2, signalled.shape)
    assert (
        error(effects(evidence_of(signalled, kwh, contexts=contexts, states=states), 2, 2), 1)
        < 0.06
    )


def test_a_state_that_follows_the_last_reading_is_not_blamed_for_the_bias(rng):
    bias, missed = rng.normal(0, 1.5, 500), np.zeros(500, int)
    signalled = rng.random((40, 500)) < 0.3
    kwh = signalled + bias + rng.normal(0, 0.4, signalled.shape)
    states = np.empty(signalled.shape, int)
    for event in range(40):
        states[event] = missed
        missed = np.where(signalled[event], kwh[event] <= 0.5, missed)
    responses = estimate(evidence_of(signalled, kwh, states=states), program_of(1, 2)).responses
    assert responses.effects[:500, 0].mean(axis=0) == pytest.approx([1, 1], abs=0.1)
    assert np.abs(responses.resting).max() < 0.05


def test_what_a_state_yields_at_rest_counts_only_for_observed_states(rng):
    signalled, states = rng.random((30, 200)) < 0.2, rng.integers(0, 8, (30, 200))
    kwh = signalled - 0.1 * states + rng.normal(0, 0.2, signalled.shape)
    evidence = evidence_of(signalled, kwh, states=states)
    resting = estimate(evidence, program_of(1, 8)).responses.resting[0, 0]
    assert resting - resting[0] == pytest.approx(-0.1 * np.arange(8), abs=0.04)
    assert not estimate(evidence, program_of(1, states=None)).responses.resting.any()


def test_noisy_meters_do_not_reach_the_top_by_luck(rng):
    def top(method):
        true, noisy = rng.normal(1, 0.3, 500), np.arange(500) < 100
        signalled = rng.random((30, 500)) < 0.2
        kwh = signalled * true + rng.normal(0, np.where(noisy, 5, 0.2), signalled.shape)
        estimated = effects(evidence_of(signalled, kwh), learning={"method": method})
        return true[np.argsort(estimated[:500, 0, 0])[-50:]].mean()

    assert np.mean([top("pooled") for _ in range(5)]) > 1.38
    assert np.mean([top("paper") for _ in range(5)]) < 1.3


@pytest.mark.parametrize("absurd_kwh", [30, 1e4, -1e4, 1e12])
@pytest.mark.parametrize("was_signalled", [True, False])
@pytest.mark.parametrize("events", [2, 30])
def test_one_absurd_reading_changes_little(rng, absurd_kwh, was_signalled, events):
    signalled = rng.random((events, 100)) < 0.3
    signalled[1, 7] = was_signalled
    kwh = signalled * rng.uniform(0.5, 2, 100) + rng.normal(0, 0.2, signalled.shape)
    kwh[1, 7] = np.nan
    without = effects(evidence_of(signalled, kwh))
    kwh[1, 7] = absurd_kwh
    assert effects(evidence_of(signalled, kwh)) == pytest.approx(without, abs=0.02)


def test_a_broken_meter_spoils_nobody_else(rng):
    true, signalled = rng.uniform(0.5, 2, 200), rng.random((30, 200)) < 0.3
    kwh = signalled * true + rng.normal(0, 0.2, signalled.shape)
    kwh[:, 0] = rng.normal(0, 1e5, 30)
    estimated = effects(evidence_of(signalled, kwh))[:200, 0, 0]
    assert error(estimated[1:], true[1:]) < 0.1
    assert abs(estimated[0]) < 2


def test_a_very_large_user_is_believed(rng):
    true, signalled = rng.uniform(0.5, 2, 300), rng.random((30, 300)) < 0.3
    true[0] = 200
    kwh = (signalled + rng.normal(0, 0.2, signalled.shape)) * true
    estimated = effects(evidence_of(signalled, kwh))[:300, 0, 0]
    assert estimated[0] == pytest.approx(200, rel=0.2)
    assert error(estimated[1:], true[1:]) < 0.14


@pytest.mark.parametrize(
    ("users", "responders", "noise"), [(3, 1, 0), (10, 1, 0), (300, 6, 0), (300, 6, 0.01)]
)
@pytest.mark.parametrize("states", [1, None])
def test_on_precise_meters_a_few_responders_among_many_are_believed(
    rng, users, responders, noise, states
):
    true, signalled = 2.0 * (np.arange(users) < responders), rng.random((16, users)) < 0.5
    kwh = signalled * true + rng.normal(0, noise, signalled.shape)
    estimated = effects(evidence_of(signalled, kwh), states=states)[:users, 0, 0]
    np.testing.assert_allclose(estimated, true, atol=0.15)


def test_negative_effects_stay_negative(rng):
    true, signalled = np.resize([1.0, -1.0], 200), rng.random((30, 200)) < 0.4
    kwh = signalled * true + rng.normal(0, 0.3, signalled.shape)
    assert error(effects(evidence_of(signalled, kwh))[:200, 0, 0], true) < 0.1


def test_rare_large_responses_keep_their_mean(rng):
    signalled = rng.random((30, 400)) < 0.3
    kwh = 10 * signalled * (rng.random(signalled.shape) < 0.1) + rng.normal(0, 0.1, signalled.shape)
    estimated = effects(evidence_of(signalled, kwh))[:400]
    assert estimated.mean() == pytest.approx(kwh[signalled].mean(), rel=0.1)
    assert estimated.std() < 0.4


def test_effects_are_rates_whatever_the_events_lengths(rng):
    true, hours = rng.uniform(0.5, 2, 200), np.resize([0.5, 6.0], 40)
    signalled = rng.random((40, 200)) < np.where((hours > 1)[:, None] == (true < 1), 0.6, 0.1)
    kwh = hours[:, None] * signalled * true + rng.normal(0, 0.1, signalled.shape)
    assert error(effects(evidence_of(signalled, kwh, hours=hours))[:200, 0, 0], true) < 0.06


@pytest.mark.parametrize("spread", [0.0, 0.1, 0.5])
def test_pooling_is_nearly_as_good_as_knowing_the_spread(rng, spread):
    true, signalled = rng.normal(2, spread, 1000), rng.random((30, 1000)) < 0.2
    kwh = signalled * true + rng.normal(0, 1, signalled.shape)
    trust = spread**2 / (1 + spread**2 * signalled.sum(axis=0))
    best = 2 + trust * (signalled * (kwh - 2)).sum(axis=0)
    estimated = effects(evidence_of(signalled, kwh))[:1000, 0, 0]
    assert error(estimated, true) < error(best, true) + 0.1


@pytest.mark.parametrize("cohorts", [UNKNOWN, np.arange(400) // 2 % 8], ids=["none", "postcodes"])
def test_hidden_groups_tell_of_a_context_that_a_user_never_met(rng, cohorts):
    true = np.where(np.arange(400)[:, None] % 2, [1.0, 0.2], [2.0, 5.0])
    contexts, signalled = np.arange(30) % 2, rng.random((30, 400)) < 0.4
    signalled[contexts == 1, :100] = False
    kwh = signalled * true.T[contexts] + rng.normal(0, 0.3, signalled.shape)
    estimated = effects(evidence_of(signalled, kwh, contexts=contexts, cohorts=cohorts), 2)
    assert error(estimated[:100, 1, 0], true[:100, 1]) < 0.3


@pytest.mark.slow
def test_a_user_who_is_like_no_group_is_learned_from_their_own_readings(rng):
    true, contexts = rng.uniform(0, 2, (400, 3)), np.arange(60) % 3
    signalled = rng.random((60, 400)) < 0.4
    kwh = signalled * true.T[contexts] + rng.normal(0, 0.1, signalled.shape)
    evidence = evidence_of(signalled, kwh, contexts=contexts)
    whole = error(effects(evidence, 3)[:400, :, 0], true)
    with patch.multiple(constants, **PARTS["own deviations"]):
        assert whole < 0.6 * error(effects(evidence, 3)[:400, :, 0], true)


@pytest.mark.parametrize(("other_kind", "groups"), [([0.3, 1.0], 1), ([1.0, 0.3], 4)])
def test_with_derived_states_groups_are_fitted_only_for_kinds_of_users(rng, other_kind, groups):
    shapes = np.where(np.arange(600)[:, None] % 2, [0.3, 1.0], other_kind)
    true, contexts = rng.lognormal(0, 0.4, (600, 1)) * shapes, np.arange(16) % 2
    signalled = rng.random((16, 600)) < 0.4
    kwh = signalled * true.T[contexts] + rng.normal(0, 0.4, signalled.shape)
    evidence = evidence_of(signalled, kwh, contexts=contexts)
    shared = SharedEstimate.fit(ShardedEvidence.of(evidence), program_of(2, None))
    assert len(shared.estimator.shared.fit.shares) == groups
    assert error(shared.apply(evidence, False).responses.effects[:, :, 0], true) < 0.22


@pytest.mark.slow
@pytest.mark.parametrize(("cohorts", "size"), [(2, 100), (10, 30), (600, 10)])
def test_a_new_user_starts_from_their_cohort(rng, cohorts, size):
    means, cohort = np.linspace(0.5, 3, cohorts), np.repeat(rng.permutation(cohorts), size)
    signalled = rng.random((15, len(cohort))) < 0.3
    true = means[cohort] * rng.normal(1, 0.1, len(cohort))
    kwh = signalled * true + rng.normal(0, 0.3, signalled.shape)
    new = effects(evidence_of(signalled, kwh, cohorts=cohort))[len(cohort) :, 0, 0]
    assert error(new[:-1], means) < 0.2
    assert new[-1] == pytest.approx(means.mean(), rel=0.1)


def test_cohorts_that_mean_nothing_change_little(rng):
    cohort, signalled = np.arange(3000) // 5, rng.random((15, 3000)) < 0.3
    kwh = signalled * rng.uniform(0.5, 3, 3000) + rng.normal(0, 0.3, signalled.shape)
    assert effects(evidence_of(signalled, kwh, cohorts=cohort))[3000:].std() < 0.1


def test_readings_without_a_state_still_tell_of_the_user(rng):
    true, signalled = rng.uniform(0.5, 2, 200), rng.random((30, 200)) < 0.4
    kwh = signalled * true + rng.normal(0, 0.2, signalled.shape)
    estimated = effects(evidence_of(signalled, kwh, states=UNKNOWN), 1, 3)[:200, 0]
    assert error(estimated, true[:, None]) < 0.1


def test_a_tiny_budget_in_a_large_fleet_is_not_lost_in_the_sample(rng):
    signalled = rng.random((10, 40_000)) < 0.0005
    kwh = 2 * signalled + rng.normal(0, 0.5, signalled.shape)
    assert effects(evidence_of(signalled, kwh)).mean() == pytest.approx(2, abs=0.1)


def test_forgetting_follows_a_change(rng):
    signalled, before = rng.random((60, 200)) < 0.4, rng.uniform(0, 2, 200)
    kwh = signalled * np.where(np.arange(60)[:, None] < 35, before, 2 - before)
    evidence = evidence_of(signalled, kwh + rng.normal(0, 0.2, kwh.shape))
    assert error(effects(evidence, learning={"half_life_events": 5})[:200, 0, 0], 2 - before) < 0.2
    assert error(effects(evidence)[:200, 0, 0], 2 - before) > 0.5


def test_optimism_fades_with_evidence(rng):
    signalled = rng.random((60, 300)) < np.repeat([0, 0.05, 0.5], 100)
    kwh = signalled * rng.uniform(0.5, 2, 300) + rng.normal(0, 0.3, signalled.shape)
    optimism = estimate(evidence_of(signalled, kwh), program_of()).responses.optimism
    never, seldom, often = optimism[:300].reshape(3, 100).mean(axis=1)
    assert never > 2 * seldom > 4 * often


def test_on_real_homes_the_estimates_stay_as_modest_as_the_evidence(sample_data):
    log = pl.read_csv(sample_data / "london" / "event_log.csv", try_parse_dates=True)
    log = log.sort("start", "user_id")
    signalled = log["signalled"].to_numpy().reshape(57, 34) == 1
    kwh = log["reduction_kwh"].to_numpy().reshape(57, 34)
    hours = (log["end"] - log["start"]).dt.total_minutes().to_numpy()[::34] / 60
    measured_hours = hours[:, None] * np.isfinite(kwh)
    rates = [np.nansum(kwh[arm]) / measured_hours[arm].sum() for arm in (signalled, ~signalled)]
    estimated = effects(evidence_of(signalled, kwh, hours=hours))
    assert estimated.mean() == pytest.approx(rates[0] - rates[1], abs=0.02)

    # Homes that were never signalled are now said to have been, at random: nothing can be real.
    kwh = kwh[:, ~signalled.any(axis=0)]
    placebo = evidence_of(np.random.default_rng(0).random(kwh.shape) < 0.2, kwh, hours=hours)
    assert np.abs(effects(placebo)).max() < 0.05
    assert np.abs(effects(placebo, learning=PAPER)).max() > 0.2
