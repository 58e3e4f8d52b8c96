"""A target in every event under a limit, and the effect that the operator expects."""

import re

import numpy as np
import pytest

import crb
from crb.pipeline.learning.forecast import UNCHECKED_BASELINE
from crb.pipeline.selection.explain import explain
from crb.pipeline.selection.stated_effect import STATED_EFFECT
from tests.crb.api.test_seasons_and_targets import at, event

HOMES = [f"home-{n:03}" for n in range(200)]
LOADS_KW = np.geomspace(0.5, 10, 200)
EFFECTS_KW = 0.2 * LOADS_KW  # They add up to 127 kW.
DAYS = range(2, 120, 6)


def engine_of(max_signals=None, **learning):
    engine = crb.Engine(
        {
            "name": "trial",
            "budget": 150,
            "contexts": {"labels": ["mild"]},
            "exploration": {"start": 0.0, "end": 0.0},
            "learning": learning,
            "rules": {"max_signals": max_signals},
            "season": {"start": "06-01", "end": "09-30", "events": len(DAYS)},
        }
    )
    homes = {"user_id": HOMES, "features": {"load_kw": LOADS_KW.tolist()}}
    engine.send("enrollments", homes | {"action": "join", "observed_at": at(-1)})
    return engine


def play(engine, days, target_kw=None, only_signalled=False, **fields):
    """Return each decision, with the kW that it really saved."""
    rng, played = np.random.default_rng(0), []
    for day in days:
        decision = engine.decide(event(day, target_kw=target_kw))
        signalled = np.isin(HOMES, decision.selected)
        kwh = 2 * (EFFECTS_KW * signalled + rng.normal(0, 0.05 * LOADS_KW))
        rows = signalled | (not only_signalled)
        columns = {"user_id": np.array(HOMES), "signalled": signalled, "reduction_kwh": kwh}
        outcomes = {name: column[rows].tolist() for name, column in columns.items()}
        engine.send(
            "outcomes", outcomes | fields | {"event_id": f"day{day}", "observed_at": at(day, 3)}
        )
        played.append((decision, EFFECTS_KW[signalled].sum()))
    return played


def at_risk(decision):
    return any(note.startswith("later targets are at risk") for note in decision.notes)


@pytest.mark.slow
def test_the_best_users_last_to_the_end_of_the_season():
    """The limit allows 38 kW in each event. With the best first, the last would need 110 users."""
    played = play(engine_of(max_signals=6), DAYS, target_kw=20)
    assert min(kw for _, kw in played) >= 20
    assert max(decision.signals for decision, _ in played[-5:]) < 40
    assert not any(at_risk(decision) for decision, _ in played)
    first, middle = played[0][0], played[8][0]
    assert first.signals < first.budget / 2
    assert "kept for later targets" in first.notes[1]
    kept = next(home for home in reversed(HOMES) if home not in middle.selected)
    assert "kept for later events" in explain(middle, kept).reason


def test_targets_that_the_limit_cannot_sustain_are_met_with_a_warning():
    decision, kw = play(engine_of(max_signals=6), DAYS[:3], target_kw=70)[-1]
    assert kw >= 70
    assert at_risk(decision)


def test_the_warning_and_the_forecast_say_what_the_limit_can_sustain():
    engine = engine_of(max_signals=6, expected_effect_kw=EFFECTS_KW.mean())
    margin = 1 - 1.2816 * 0.15
    forecast = engine.forecast(event(2), signals=150, confidence=0.9)
    offered = re.search(r"the (\d+) more .* about ([\d.]+) kW", " ".join(forecast.notes))
    even_kw = EFFECTS_KW.sum() * 6 / (int(offered[1]) + 1)
    assert float(offered[2]) == pytest.approx(even_kw * margin, rel=0.01)

    ((decision, kw),) = play(engine, [2], target_kw=40)
    warned = re.search(r"about ([\d.]+) kW .* with (\d+) more", " ".join(decision.notes))
    even_kw = (EFFECTS_KW.sum() * 6 - kw) / int(warned[2])
    assert float(warned[1]) == pytest.approx(even_kw * margin, rel=0.01)


@pytest.mark.slow
def test_signals_are_kept_for_every_stated_event_even_if_they_come_evenly():
    """Events are expected to thin out as a season ends, but these do not."""
    played = play(engine_of(max_signals=6), DAYS, target_kw=30)
    assert [round(decision.events_expected) for decision, _ in played[-4:]] == [3, 2, 1, 0]
    assert min(kw for _, kw in played[-4:]) >= 30


def test_a_stated_effect_sizes_the_first_event():
    assert engine_of().decide(event(2, target_kw=20)).signals == 150
    ((decision, kw),) = play(engine_of(expected_effect_kw=EFFECTS_KW.mean()), [2], target_kw=20)
    assert decision.expected_kwh == pytest.approx(2 * kw, rel=1e-3)
    assert 20 < kw < 50
    assert decision.target_chance >= 0.9
    assert STATED_EFFECT in decision.notes


def test_a_stated_effect_gives_a_forecast_before_any_event():
    forecast = engine_of(expected_effect_kw=0.5).forecast(event(2), signals=200, confidence=0.5)
    assert forecast.table["promised_kw"][0] == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("factor", [0.3, 3])
def test_outcomes_soon_outweigh_a_wrong_stated_effect(factor):
    engine = engine_of(expected_effect_kw=factor * EFFECTS_KW.mean())
    decision, kw = play(engine, DAYS[:6], target_kw=20)[-1]
    assert decision.expected_kwh == pytest.approx(2 * kw, rel=0.15)
    assert STATED_EFFECT not in decision.notes


def test_the_papers_method_refuses_a_stated_effect():
    with pytest.raises(crb.InputError, match='expected_effect_kw needs method = "pooled"'):
        engine_of(expected_effect_kw=0.5, method="paper")


@pytest.mark.parametrize(
    ("settings", "unchecked"),
    [
        ({}, False),
        ({"only_signalled": True}, True),
        ({"only_signalled": True, "baseline_bias_kwh": 0.0}, False),
    ],
)
def test_the_notes_say_when_nothing_checks_the_baseline(settings, unchecked, tmp_path):
    engine = engine_of()
    play(engine, DAYS[:2], **settings)
    engine.save(tmp_path / "engine")
    decision = crb.Engine.load(tmp_path / "engine").decide(event(30))
    assert (UNCHECKED_BASELINE in decision.notes) == unchecked
    assert (decision.expected_kwh_low < 0) == unchecked
