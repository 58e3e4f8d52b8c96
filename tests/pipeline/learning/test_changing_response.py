"""Lasting wear, a moving level and breaks between seasons, on fleets whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from crb.pipeline.engine.models import NamedModel
from crb.pipeline.learning.forecast import AFTER_BREAK, UNCHECKED_BASELINE, foresee
from crb.pipeline.learning.learn import learn
from crb.pipeline.learning.shared_estimate import SharedEstimate
from crb.pipeline.learning.user_effects import estimate_effects
from crb.pipeline.learning.wear import cost_of_wear
from crb.pipeline.records.event import Event
from crb.pipeline.records.evidence import ShardedEvidence
from crb.pipeline.records.features import UserFeatures
from crb.pipeline.selection.factors import find_factors
from crb.pipeline.selection.reserve import charge_for_wear
from crb.pipeline.selection.scores import Scored, doubting_recovery, score
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.models import decode_model, encode_model
from crb.schemas.fields import DAY_US, HOUR_US
from tests.support.evidence import evidence_of, program_of

USERS, EVENTS = 800, 20
PROGRAM = program_of()


def fleet(wear=0.0, levels=1.0, kept=1.0, days=None):
    """Return evidence, and each user's true effect and signals before one more event.

    `levels` includes that event's. The share `kept` of the wear outlasts the tenth event.
    """
    rng = np.random.default_rng(0)
    signalled = rng.random((EVENTS + 1, USERS)) < rng.uniform(0.1, 0.7, USERS)
    signals = np.cumsum(signalled, axis=0) - signalled.astype(float)
    signals[10:] -= (1 - kept) * signals[10]
    true = rng.lognormal(0, 0.4, USERS) * np.exp(-wear * signals) * np.reshape(levels, (-1, 1))
    kwh = signalled * true + rng.normal(0, 0.3, true.shape)
    return evidence_of(signalled[:-1], kwh[:-1], days=days), true[-1], signals[-1]


def event_on(day):
    return Event("next", day * DAY_US, day * DAY_US, day * DAY_US + HOUR_US, 0)


def users_of(model):
    return Scored(model, np.arange(USERS), np.zeros(USERS, np.int8), np.empty((0, USERS)))


def forecast(model, day=EVENTS):
    return score(PROGRAM, event_on(day), users_of(model))


@pytest.fixture(scope="module")
def worn():
    evidence, true, signals = fleet(wear=0.1)
    return learn(evidence, PROGRAM), evidence, true, signals


def test_wear_is_found_and_each_user_bears_their_own(worn):
    model, _, true, signals = worn
    assert model.terms.wear.rate == pytest.approx(0.1, abs=0.015)
    for some in (signals < 5, signals > 10):
        assert forecast(model).expected_kwh[some].sum() == pytest.approx(true[some].sum(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_strong_wear_is_found_on_precise_meters_and_is_not_taken_for_fatigue(noise):
    """Users are all alike, and their derived states rise with their signals, as fatigue would."""
    rng = np.random.default_rng(0)
    signalled = rng.random((EVENTS, USERS)) < np.linspace(0.1, 0.7, USERS)
    signals = np.cumsum(signalled, axis=0) - signalled
    kwh = signalled * np.exp(-0.16 * signals) + rng.normal(0, noise, signalled.shape)
    evidence = evidence_of(signalled, kwh, states=np.minimum(signals // 2, 3))
    terms = learn(evidence, program_of(states=None)).terms
    assert terms.wear.rate == pytest.approx(0.16, abs=0.015)


def test_smooth_wear_is_not_taken_for_giving_up(worn):
    assert (
        SharedEstimate.fit(ShardedEvidence.of(worn[1]), PROGRAM).estimator.shared.fit.groups.hazard
        == 0
    )


@pytest.mark.slow
def test_users_who_have_given_up_are_told_from_those_who_have_not():
    rng = np.random.default_rng(0)
    signalled = rng.random((EVENTS, USERS)) < 0.6
    sizes, patience = rng.lognormal(0, 0.4, USERS), rng.geometric(0.08, USERS)
    signals = np.cumsum(signalled, axis=0)
    kwh = sizes * signalled * (signals <= patience) + rng.normal(0, 0.3, signalled.shape)
    evidence, true = evidence_of(signalled, kwh), sizes * (signals[-1] < patience)
    model, gone = learn(evidence, PROGRAM), signals[-1] >= patience + 3
    expected = forecast(model).expected_kwh
    assert model.terms.wear.rate == pytest.approx(-np.log(0.92), abs=0.02)
    assert expected.sum() == pytest.approx(true.sum(), rel=0.1)
    assert expected[gone].mean() < 0.1 * expected[true > 0].mean()
    effects = estimate_effects(ShardedEvidence.of(evidence), PROGRAM)
    assert effects.lasting_wear[gone].mean() > 0.85 > 0.25 > effects.lasting_wear[true > 0].mean()
    assert effects.response_chance[gone].mean() < 0.1
    # Those who gave up before a break may have come back, so they are not written off.
    assert (model.wear_at(np.flatnonzero(gone), 300 * DAY_US)[1] > 0).all()


@pytest.mark.parametrize(
    "levels",
    [
        1.0,
        np.exp(-0.04 * np.arange(21)),
        np.exp(0.03 * np.arange(21)),
        np.repeat([1, 0.5], [15, 6]),
    ],
    ids=["steady", "fading", "growing", "halved"],
)
def test_the_forecast_follows_the_fleets_level_and_does_not_call_it_wear(levels):
    evidence, true, _ = fleet(levels=levels)
    model = learn(evidence, PROGRAM)
    scores = forecast(model)
    low, high = scores.uncertainty.interval(scores.expected_kwh)
    assert low < true.sum() < high
    assert scores.expected_kwh.sum() == pytest.approx(true.sum(), rel=0.1)
    assert model.terms.wear is None
    assert charge_for_wear(PROGRAM, users_of(model), scores).reserve is None


def test_a_steady_fleet_keeps_a_narrow_interval():
    scores = forecast(learn(fleet()[0], PROGRAM))
    low, high = scores.uncertainty.interval(scores.expected_kwh)
    assert high / low < 1.2


@pytest.mark.parametrize("kept", [0.0, 1.0])
def test_the_data_tell_how_much_wear_outlasts_a_break(kept):
    days = np.arange(EVENTS) + 300 * (np.arange(EVENTS) >= 10)
    evidence, true, _ = fleet(wear=0.1, kept=kept, days=days)
    model = learn(evidence, PROGRAM)
    assert model.terms.wear.kept_over_break == pytest.approx(kept, abs=0.25)
    assert forecast(model, 320).expected_kwh.sum() == pytest.approx(true.sum(), rel=0.1)


def test_the_first_event_after_a_break_has_a_wider_interval(worn):
    soon, later = (forecast(worn[0], day) for day in (EVENTS, 300))
    widths = [np.ptp(each.uncertainty.interval(each.expected_kwh)) for each in (soon, later)]
    assert widths[1] > 2 * widths[0]
    assert (soon.uncertainty.notes, later.uncertainty.notes) == ((), (AFTER_BREAK,))


def test_an_assumed_recovery_raises_no_promise(worn):
    model, rows = worn[0], np.arange(USERS)
    recovery = np.exp(model.wear_at(rows, 300 * DAY_US)[1])
    recovered = score(PROGRAM, event_on(300), replace(users_of(model), sizes=recovery))
    before, after = forecast(model), doubting_recovery(recovered, recovery)
    assert after.expected_kwh.sum() > 1.3 * before.expected_kwh.sum()
    promises = [each.uncertainty.quantile(each.expected_kwh, 0.1) for each in (before, after)]
    assert promises[1] < promises[0]


def test_announcing_a_new_seasons_first_event_changes_nothing_that_all_users_share():
    evidence, _, _ = fleet(wear=0.03)
    unmeasured = np.vstack([evidence.reduction_kwh, np.full(USERS, np.nan)])
    signalled = np.vstack([evidence.signalled, np.zeros(USERS, bool)])
    rates = [
        learn(
            evidence_of(signalled, unmeasured, days=[*range(EVENTS), day]), PROGRAM
        ).terms.wear.rate
        for day in (EVENTS, 300)
    ]
    assert rates[1] == pytest.approx(rates[0], rel=0.02)


@pytest.mark.parametrize("stated", [0.8, 1.25])
def test_forecasts_that_keep_missing_one_way_are_corrected(stated):
    evidence, _, _ = fleet()
    true = np.nanmean(np.where(evidence.signalled, evidence.reduction_kwh, np.nan))
    totals = [
        forecast(
            learn(replace(evidence, expected_kwh=np.full_like(evidence.expected_kwh, x)), PROGRAM)
        ).expected_kwh.sum()
        for x in (true, stated * true)
    ]
    assert totals[1] / totals[0] == pytest.approx(1 + 0.55 * (1 / stated - 1), abs=0.03)


def test_the_cost_of_wear_is_that_of_dynamic_programming():
    """At prices of 0, by value iteration over the number of signals that a user has had."""
    gains, shares, rate, discount = np.array([1.0, 2.0, 8.0]), np.array([0.5, 0.3, 0.2]), 0.1, 0.95
    worn_gains, values = np.exp(-rate * np.arange(400))[:, None] * gains, np.zeros(401)
    for _ in range(600):
        signal, rest = worn_gains + discount * values[1:, None], discount * values[:-1, None]
        values[:-1] = np.maximum(signal, rest) @ shares
    exact = discount * (values[0] - values[1])
    assert gains[1] < exact < gains[2]  # So this user waits for the best context.
    assert cost_of_wear(gains[None], shares, rate, discount)[0] == pytest.approx(exact, rel=1e-3)


def test_the_index_gives_up_what_wear_costs_the_users_who_will_be_needed(worn):
    plain = forecast(worn[0])
    charged = charge_for_wear(PROGRAM, users_of(worn[0]), plain)
    np.testing.assert_allclose(charged.index + charged.reserve, plain.index, atol=1e-5)
    assert (charged.reserve[plain.index > 0.01] > 0).all()
    assert not charged.reserve[plain.index < -0.01].any()


def test_explanations_and_the_table_of_users_show_the_wear(worn):
    model, evidence, true, signals = worn
    row = int(signals.argmax())
    for day, kept in ((EVENTS, 1.0), (300, 0.5)):
        factors = find_factors(model, event_on(day), row, USERS, UserFeatures(), 1.0)
        shown = {each.cause: each.factor for each in factors}["lasting wear"]
        assert -np.log(shown) == pytest.approx(0.1 * kept * signals[row], rel=0.15)
    effects = estimate_effects(ShardedEvidence.of(evidence), PROGRAM)
    np.testing.assert_allclose(effects.lasting_wear, 1 - np.exp(-0.1 * signals), atol=0.06)
    assert effects.effect_kw.sum() == pytest.approx(true.sum(), rel=0.1)


def test_a_published_model_keeps_each_users_wear(worn):
    named = NamedModel(worn[0], [f"u{row}" for row in range(USERS)], [], "1-a", 1, 0)
    manifest, pairs = encode_model(named, PROGRAM)
    blank = Record(*[None] * len(Record._fields))
    chunks = [blank._replace(value=value) for _, value in pairs][:-1]
    np.testing.assert_array_equal(decode_model(manifest, chunks).model.wear, worn[0].wear)


@pytest.mark.parametrize("with_load", [True, False])
def test_an_unchecked_baseline_widens_the_interval_until_it_holds_the_truth(with_load):
    rng = np.random.default_rng(0)
    load_kw, signalled = rng.lognormal(0.5, 0.4, USERS), rng.random((10, USERS)) < 0.3
    kwh = load_kw * (0.1 * signalled + 0.25 + rng.normal(0, 0.2, signalled.shape))
    everyone = evidence_of(signalled, kwh, **({"load_kw": load_kw} if with_load else {}))
    alone = replace(everyone, reduction_kwh=np.where(signalled, everyone.reduction_kwh, np.nan))
    scores = forecast(learn(alone, PROGRAM), 10)
    assert scores.expected_kwh.sum() > 0.3 * load_kw.sum()
    assert scores.uncertainty.interval(scores.expected_kwh)[0] < 0.1 * load_kw.sum()
    assert scores.uncertainty.notes == (UNCHECKED_BASELINE,)
    for checked in (everyone, replace(alone, placebos=np.ones(10, bool))):
        _, uncertainty = foresee(learn(checked, PROGRAM).terms.event, 0, {}, 1.0)
        assert (uncertainty.notes, uncertainty.shared_kwh) == ((), 0)
