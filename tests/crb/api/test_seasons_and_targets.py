"""Seasons, outlooks, targets, zones and forecasts, as a user of `crb.Engine` meets them."""

import copy
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import crb
from crb.pipeline.learning.forecast import AFTER_BREAK
from crb.pipeline.selection.explain import explain
from tests.support.rig import Rig

HOMES = [f"home-{n:02}" for n in range(60)]
SIZES_KW = np.linspace(0.5, 3, 60)
ZONES = ["north", "south"] * 30
PROGRAM = {
    "name": "trial",
    "budget": 15,
    "discount": 0.1,  # So that the learner's own plan leaves all looking ahead to the decider.
    "contexts": {"labels": ["mild", "hot"]},
    "exploration": {"start": 1.0, "end": 0.0, "half_life_events": 0.01},
    "rules": {"value_per_kwh": {"mild": 1.0, "hot": 10.0}},
}
SEASON = {"start": "06-01", "end": "09-30", "events": {"mild": 10, "hot": 6}}
BEST = set(HOMES[-8:])


def at(day, hours=0):
    """Day 0 is 1 June 2025."""
    return (datetime(2025, 6, 1, 17, tzinfo=UTC) + timedelta(days=day, hours=hours)).isoformat()


def event(day, context="mild", **fields):
    times = {"announced_at": at(day, -4), "start": at(day), "end": at(day, 2)}
    return {"event_id": f"day{day}", "context": context, "mode": "simulated"} | times | fields


def last_summer(send, decide):
    """Twelve events in which any half of the homes were signalled. Each signal tires for days."""
    rng, fatigue = np.random.default_rng(0), np.zeros(60)
    send(
        "enrollments", {"user_id": HOMES, "action": "join", "observed_at": at(-400), "zone": ZONES}
    )
    for number, day in enumerate(range(-350, -326, 2)):
        decide(event(day, ("mild", "hot")[number % 2]))
        signalled = rng.random(60) < 0.5
        kwh = 2 * SIZES_KW * signalled * np.exp(-0.4 * fatigue) + rng.normal(0, 0.05, 60)
        outcomes = {"signalled": signalled.tolist(), "reduction_kwh": kwh.tolist()}
        send(
            "outcomes",
            outcomes | {"event_id": f"day{day}", "user_id": HOMES, "observed_at": at(day, 3)},
        )
        fatigue = (fatigue + signalled) * 0.5


def taught(season=None, **rules):
    engine = crb.Engine(PROGRAM | {"rules": PROGRAM["rules"] | rules, "season": season})
    last_summer(engine.send, engine.decide)
    return engine


@pytest.fixture(scope="module")
def plain_engine():
    return taught()


@pytest.fixture
def engine(plain_engine):
    return copy.deepcopy(plain_engine)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"max_signals": 2}, {"max_hours": 4.5}])
def test_the_best_are_kept_for_hot_days_and_spent_freely_at_the_end(limit):
    engine = taught(SEASON, **limit)
    june = engine.decide(event(3))
    assert not BEST & set(june.selected)
    assert "kept for a hotter day" in explain(june, HOMES[-1]).reason
    assert 10 < june.events_expected < 18
    assert set(engine.decide(event(40, "hot")).selected) >= BEST
    assert set(engine.decide(event(121)).selected) >= BEST
    last = engine.decide(event(121.2, "hot"))
    assert not BEST & set(last.selected)
    assert last.at_limit >= 15
    assert set(engine.decide(event(400, "hot")).selected) >= BEST


@pytest.mark.slow
def test_a_rolling_limit_is_foreseen_too():
    engine = taught(max_signals=1, period_days=20.0)
    assert set(copy.deepcopy(engine).decide(event(0)).selected) >= BEST
    for day in range(0, 20, 2):
        engine.decide(event(day, ("hot", "mild")[day % 4 // 2], budget=1))
    busy = engine.decide(event(41, budget=2))
    assert busy.events_expected > 2
    assert not {*HOMES[-2:]} & set(busy.selected)


@pytest.mark.slow
def test_a_season_without_limits_changes_no_decision(engine):
    planned, plain = (each.decide(event(3)) for each in (taught(SEASON), engine))
    assert planned.users == plain.users
    assert plain.users.reserve is None


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"min_rest_hours": 30.0}])
def test_before_a_heat_wave_those_who_will_be_needed_are_rested(rules):
    engine = taught(**rules)
    wave = [{"start": at(day), "end": at(day, 2), "context": "hot"} for day in (4, 5)]
    far = [{"start": at(60), "end": at(60, 2), "context": "hot"}]
    usual, told, unmoved = (
        copy.deepcopy(engine).decide(event(3, outlook=each)) for each in (None, wave, far)
    )
    assert len(BEST & set(usual.selected)) >= 6
    assert not BEST & set(told.selected)
    assert told.signals == 15
    assert unmoved.selected == usual.selected


@pytest.mark.slow
def test_with_observed_states_a_heat_wave_keeps_batteries_full():
    """A signal empties a battery until the event after the next."""
    states = {"states": {"labels": ["full", "empty"]}}
    chain = {"labels": ["mild", "hot"], "transitions": [[0.98, 0.02], [0.9, 0.1]]}
    engine, rng = crb.Engine(PROGRAM | states | {"contexts": chain}), np.random.default_rng(0)
    engine.send("enrollments", {"user_id": HOMES, "action": "join", "observed_at": at(-1)})
    empty = np.zeros(60, bool)
    for day in range(20):
        engine.send(
            "observations", {"user_id": HOMES, "state": empty * 1, "observed_at": at(day, -5)}
        )
        engine.decide(event(day, ("mild", "hot")[day % 2]))
        signalled = rng.random(60) < 0.4
        kwh = 2 * SIZES_KW * signalled * ~empty + rng.normal(0, 0.05, 60)
        outcomes = {"user_id": HOMES, "signalled": signalled, "reduction_kwh": kwh}
        engine.send("outcomes", outcomes | {"event_id": f"day{day}", "observed_at": at(day, 3)})
        empty = signalled
    engine.send("observations", {"user_id": HOMES, "state": "full", "observed_at": at(20, -5)})
    wave = [{"start": at(21), "end": at(21, 2), "context": "hot"}]
    assert set(copy.deepcopy(engine).decide(event(20)).selected) >= BEST
    assert not BEST & set(engine.decide(event(20, outlook=wave)).selected)


def test_outlooks_that_do_not_come_true_lose_their_weight(engine):
    def reserve(day):
        wave = [{"start": at(day + n), "end": at(day + n, 2), "context": "hot"} for n in (1, 2, 3)]
        return engine.decide(event(day, budget=0, outlook=wave)).users.reserve[-1]

    first, *_, last = map(reserve, range(0, 40, 10))
    assert 0 < last < first / 3


def test_an_outlook_that_fits_no_context_costs_a_note_and_not_the_event(engine):
    decision = engine.decide(event(3, outlook=[{"start": at(4), "end": at(5), "context": "Hot"}]))
    assert decision.signals == 15
    assert "outlook.0 was left out: context: 'Hot' is not one of" in decision.notes[0]


def test_a_target_is_really_met_by_few(engine):
    decision = engine.decide(event(3, target_kw=12))
    true_kw = SIZES_KW[np.isin(HOMES, decision.selected)].sum()
    assert 12 < true_kw < 20
    assert decision.target_chance >= decision.confidence == 0.9
    assert "enough for the target" in explain(decision, HOMES[0]).reason
    assert decision.notes == [AFTER_BREAK]  # The engine was taught the summer before.


def test_a_target_out_of_reach_says_how_far_short_it_will_fall(engine):
    promised_kw = engine.forecast(event(3), signals=15, confidence=0.9).table["promised_kw"][0]
    decision = engine.decide(event(3, target_kw=100))
    assert (decision.signals, round(decision.target_chance, 3)) == (15, 0)
    assert float(decision.notes[0].split()[-3]) == pytest.approx(100 - promised_kw, abs=0.06)


def test_a_revision_adds_for_a_higher_target_and_releases_only_for_a_lower(engine):
    first = engine.decide(event(3, target_kw=12))
    again = engine.decide(event(3, target_kw=12, revision=1))
    assert (again.selected, again.added, again.released) == (first.selected, [], [])
    away = {"user_id": first.selected[-2:], "action": "leave", "observed_at": at(3, -4)}
    engine.send("enrollments", away)
    replaced = engine.decide(event(3, target_kw=12, revision=2))
    higher = engine.decide(event(3, target_kw=20, revision=3))
    lower = engine.decide(event(3, target_kw=5, revision=4))
    assert replaced.released == away["user_id"]
    assert set(higher.selected) > set(replaced.selected) > set(lower.selected)
    assert min(each.target_chance for each in (replaced, higher, lower)) >= 0.9
    with pytest.raises(crb.InputError, match="other details"):
        engine.decide(event(3, target_kw=6, revision=4))


def test_users_of_other_zones_are_not_selected_and_keep_their_limits():
    engine = taught(SEASON, max_signals=1, control_share=0.1, fill_budget=True)
    north = engine.decide(event(3, zones=["north"], budget=60))
    statuses = np.array(north.users.status)
    assert set(statuses[1::2]) == {"other_zone"}
    assert not any(north.users.probability[1::2])
    assert north.signals == 27
    moved = {"user_id": HOMES[1], "action": "join", "observed_at": at(4), "zone": "east"}
    engine.send("enrollments", moved)
    engine.send("enrollments", {"user_id": HOMES[1], "action": "join", "observed_at": at(4.5)})
    later = engine.decide(event(5, zones=["east", "west"]))
    assert later.selected == [HOMES[1]]
    assert "zones: no enrolled user is in 'west'" in later.notes


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("target_kw", each) for each in (0, -5, "100", float("nan"), float("inf"), True)),
        *(("confidence", each) for each in (0, 1, 90, -0.1)),
        *(("zones", each) for each in ([], "north", [""], [3])),
        ("outlook", [{"start": at(5), "end": at(4), "context": "hot"}]),
    ],
)
def test_a_request_that_makes_no_sense_is_refused_by_name(plain_engine, field, value):
    with pytest.raises(crb.InputError, match=field):
        plain_engine.decide(event(3, **{field: value}))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        *(({"start": x}, "season.start") for x in ("6-1", "13-01", "02-30", "2025-06-01", 601)),
        ({"end": None}, "season.end"),
        *(({"events": x}, "events") for x in (0, -3, "many", {"mild": 0, "hot": 0})),
        ({"events": {"warm": 3}}, "season.events"),
    ],
)
def test_a_season_that_makes_no_sense_is_refused_by_name(change, named):
    with pytest.raises(crb.InputError, match=named):
        crb.Engine(PROGRAM | {"season": SEASON | change})


@pytest.mark.slow
def test_a_forecast_changes_nothing_and_its_promises_can_be_bid():
    engine = taught(control_share=0.05)
    untouched = copy.deepcopy(engine)
    asked = {"start": at(3), "end": at(3, 2), "context": "mild", "mode": "simulated"}
    table = engine.forecast(asked | {"zones": ["south"]}, signals=[3, 12]).table
    assert engine.decide(event(3)).users == copy.deepcopy(untouched).decide(event(3)).users
    assert table["promised_kw"][:4].is_sorted(descending=True)
    assert table["expected_kw"][-1] == pytest.approx(SIZES_KW[1::2][-13:-1].sum(), rel=0.12)
    for signals, confidence, kw, _ in table.rows():
        bid = event(3, zones=["south"], budget=signals, target_kw=kw, confidence=confidence)
        decision = copy.deepcopy(untouched).decide(bid)
        assert decision.target_chance >= confidence


def test_a_forecast_refuses_what_it_cannot_know(engine):
    with pytest.raises(crb.InputError, match="no signal has been measured"):
        crb.Engine(PROGRAM).forecast(event(3))
    with pytest.raises(crb.InputError, match="zones: no enrolled user is in 'nort'"):
        engine.forecast(event(3, zones=["nort"]))
    with pytest.raises(crb.InputError, match="confidence"):
        engine.forecast(event(3), confidence=90)


@pytest.mark.slow
def test_the_commands_agree_with_python_and_a_forecast_writes_nothing(crb, engine):
    program = (
        'name = "trial"\nbudget = 15\ndiscount = 0.1\ncontexts.labels = ["mild", "hot"]\n'
        "exploration = { start = 1.0, end = 0.0, half_life_events = 0.01 }\n"
        "rules.value_per_kwh = { mild = 1.0, hot = 10.0 }\n"
    )
    Path("p.toml").write_text(program)
    rig = Rig("crb.db", **PROGRAM | {"states": {}})

    def decide(context):
        rig.workers.learn()
        rig.send("contexts", context)
        rig.workers.decide()

    last_summer(rig.send, decide)
    rig.workers.learn()
    rig.send("enrollments", b"junk")
    ends = [rig.log.reader(topic).ends() for topic in rig.log.topics()]
    options = "--program", "p.toml", "--start", at(3), "--end", at(3, 2), "--context", "hot"
    printed = crb("forecast", *options, "--zone", "north", "--json", "--plot", "bid.png").stdout
    assert json.loads(printed) == engine.forecast(event(3, "hot", zones=["north"])).as_json()
    assert Path("bid.png").read_bytes().startswith(b"\x89PNG")
    assert "at 95%" in crb("forecast", *options).stdout
    assert "plot's name" in crb("forecast", *options, "--plot", "bid.txt", exit_code=2).stderr
    assert ends == [rig.log.reader(topic).ends() for topic in rig.log.topics()]

    decide(event(3, "hot", zones=["north"], target_kw=10))
    crb("produce", "revise", "day3", "--program", "p.toml", "--target-kw", 90)
    rig.workers.decide()
    status = crb("status").stdout
    assert "90 kW at 90%; its chance is 0%" in status
    assert "kW short" in status
    assert "none of the event's zones" in crb("explain", "day3", HOMES[1]).stdout
