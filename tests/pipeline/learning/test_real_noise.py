"""The estimates under what a real season brings, against fleets whose truth is known."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import lognorm

from crb.pipeline.learning.forecast import foresee
from crb.pipeline.learning.pooled.baseline_error import Corrected
from crb.pipeline.learning.pooled.noise import long_run_factor
from crb.pipeline.learning.pooled.signals import Signals
from crb.pipeline.learning.pooled.user_posterior import Groups, UserPrior, Weighting, infer
from crb.pipeline.learning.shared_estimate import SharedEstimate, estimate
from crb.pipeline.records.evidence import ShardedEvidence
from tests.support.evidence import evidence_of, program_of

USERS, EVENTS = 1500, 16


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def signalled(rng):
    return rng.random((EVENTS, USERS)) < 0.25


def responses(signalled, kwh, states=1, **columns):
    return estimate(evidence_of(signalled, kwh, **columns), program_of(states=states)).responses


def fleet_terms(signalled, kwh, states=1, **columns):
    evidence = ShardedEvidence.of(evidence_of(signalled, kwh, **columns))
    return SharedEstimate.fit(evidence, program_of(states=states)).estimator.terms


def error(signalled, kwh, true, **columns):
    return np.sqrt(
        np.mean((responses(signalled, kwh, **columns).effects[:USERS, 0, 0] - true) ** 2)
    )


@pytest.mark.slow
@pytest.mark.parametrize("hazard", [0.0, 0.2])
@pytest.mark.parametrize(
    "readings", [[0.1], [2.0, 1.0, 3.5], [-1.0, 0.3], [4.0] * 4, [3.0, 2.5, 0.2, -0.4, 0.1]]
)
def test_a_users_posterior_is_the_hurdle_models(readings, hazard):
    """The independent answer integrates the lognormal numerically, for each change point."""
    values, ones, bias_variance = np.array(readings), np.ones(len(readings)), 0.3
    baseline = Corrected(None, np.ones(1), None, None, None, np.array([bias_variance]), None)
    nought, rested = np.zeros(len(values), int), np.empty((0, len(values)))
    signals = Signals(
        np.array([0, len(values)]), *[nought] * 3, values, ones, ones, rested, baseline
    )
    prior = UserPrior(np.zeros((1, 1)), np.array([0.4]), np.array([2.0]))

    def posterior_at(hazard):
        groups = Groups(np.array([[0.8]]), np.empty(0), 0.5, 0.0, 1e9, hazard)
        return infer(signals, groups, prior, Weighting(ones, ones))

    inverse = np.linalg.inv(np.eye(len(values)) + bias_variance)
    sizes = lognorm(0.5, scale=2 * np.exp(-0.125))

    def likelihood(size, effective):
        errors = values - 0.8 * size * (np.arange(len(values)) < effective)
        return np.exp(-errors @ inverse @ errors / 2)

    def moment(power, effective):
        return quad(lambda x: x**power * sizes.pdf(x) * likelihood(x, effective), 0, 40)[0]

    chances = -np.diff(np.exp(-hazard * np.arange(len(values))), append=0)
    masses, totals = (
        0.4 * chances * [moment(power, count + 1) for count in range(len(values))]
        for power in (0, 1)
    )
    whole, posterior = masses.sum() + 0.6 * likelihood(0, 0), posterior_at(hazard)
    assert posterior.responds[0] == pytest.approx(masses.sum() / whole, abs=0.02)
    assert posterior.sizes[0, 0] == pytest.approx(totals.sum() / whole, rel=0.05)
    assert posterior.active[-1] == pytest.approx(totals[-1] / totals.sum(), abs=0.02)
    if hazard:
        slope = (posterior_at(hazard + 1e-6).log_likelihoods - posterior.log_likelihoods) / 1e-6
        assert posterior.hazard_scores == pytest.approx(slope, abs=1e-3)


@pytest.mark.parametrize("correlation", [0.0, 0.3])
def test_errors_that_last_count_as_fewer_readings(rng, correlation):
    """Users' own biases must not pass for lasting errors, and nor must gaps hide them."""
    errors = rng.standard_normal((60, USERS))
    for event in range(1, len(errors)):
        errors[event] = (
            correlation * errors[event - 1] + (1 - correlation**2) ** 0.5 * errors[event]
        )
    factor = long_run_factor(errors + rng.normal(0, 2, USERS), rng.random(errors.shape) < 0.8)
    assert factor == pytest.approx(len(errors) * errors.mean(axis=0).var(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["line", "hump", "label", "gaps"])
def test_a_feature_that_tells_of_the_effect_lowers_the_error(rng, signalled, kind):
    x = rng.uniform(-2, 2, USERS)
    true = np.exp(-(x**2) if kind == "hump" else x / 2) * rng.lognormal(0, 0.1, USERS)
    kwh = signalled * true + rng.normal(0, 1, signalled.shape)
    feature = {
        "label": x.round(1).astype(str),
        "gaps": np.where(rng.random(USERS) < 0.2, np.nan, x),
    }
    assert error(signalled, kwh, true, x=feature.get(kind, x)) < 0.7 * error(signalled, kwh, true)


@pytest.mark.slow
def test_features_that_say_nothing_do_little_harm(rng, signalled):
    true = rng.lognormal(-1, 0.5, USERS) * (rng.random(USERS) < 0.5)
    kwh = signalled * true + rng.normal(0, 0.5, signalled.shape)
    useless = {f"x{n}": rng.standard_t(2, USERS) for n in range(8)}
    useless |= {
        "postcode": rng.integers(400, size=USERS).astype(str),
        "load_kw": rng.lognormal(0, 0.5, USERS),
    }
    assert error(signalled, kwh, true, **useless) < 1.1 * error(signalled, kwh, true)


def test_heavy_tails_cost_less_than_their_variance(rng, signalled):
    true, noise = rng.lognormal(-0.5, 0.5, USERS), rng.standard_t(2.5, signalled.shape)
    normal = rng.normal(0, noise.std(), signalled.shape)
    heavy, light = (error(signalled, signalled * true + each / 3, true) for each in (noise, normal))
    assert heavy < 0.95 * light


def test_a_common_error_that_grows_with_load_is_not_taken_for_the_large_users_effect(rng):
    load_kw = rng.lognormal(0, 0.6, USERS)
    signalled = np.tile(load_kw > np.quantile(load_kw, 0.8), (EVENTS, 1))
    common = rng.normal(0.2, 0.2, (EVENTS, 1))
    kwh = load_kw * (0.1 * signalled + common + rng.normal(0, 0.2, signalled.shape))
    effects = responses(signalled, kwh, load_kw=load_kw).effects[:USERS, 0, 0]
    assert effects[signalled[0]].sum() / load_kw[signalled[0]].sum() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("rate", [0.0, 0.3])
def test_fatigue_follows_the_days_between_events(rng, signalled, rate):
    days = np.cumsum(rng.choice([1, 1, 9], EVENTS))
    fatigue = np.tril(0.5 ** ((days[:, None] - days).clip(0) / 3), -1) @ signalled
    kwh = signalled * rng.uniform(1, 2, USERS) * np.exp(-rate * fatigue) + rng.normal(
        0, 0.3, fatigue.shape
    )
    terms = fleet_terms(signalled, kwh, states=None, days=days).fatigue
    for days_ago in (1, 9):
        found = np.dot(terms.rates, 0.5 ** (days_ago / np.array(terms.half_lives_days)))
        assert found == pytest.approx(rate * 0.5 ** (days_ago / 3), abs=0.04)


def test_the_effect_follows_the_temperature_inside_a_context(rng, signalled):
    temperature_c = rng.uniform(30, 36, EVENTS)
    kwh = signalled * (1 + 0.1 * (temperature_c[:, None] - 33)) + rng.normal(
        0, 0.5, signalled.shape
    )
    found, terms = (
        fit(signalled, kwh, covariates={"temperature_c": temperature_c})
        for fit in (responses, fleet_terms)
    )
    for degrees, true in ((31, 0.8), (35, 1.2)):
        factor, _ = foresee(terms.event, 0, {"temperature_c": degrees}, 1.0)
        assert factor * found.effects[:USERS].mean() == pytest.approx(true, abs=0.05)
