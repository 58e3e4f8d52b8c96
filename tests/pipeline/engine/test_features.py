import json

import numpy as np
import pytest

import crb
from tests.support.rig import Rig, by_user, day, outcome, program_with

GREEDY = {"start": 0.0, "end": 0.0}


def engine_with(**settings):
    return crb.Engine(program_with(**{"states": {}, "exploration": GREEDY} | settings).model_dump())


def join(users, at=0, **features):
    return {"user_id": users, "action": "join", "observed_at": day(at), "features": features}


def test_before_any_model_the_largest_come_first_and_nothing_is_forecast():
    engine = engine_with()
    engine.send("enrollments", join(list("abcde"), load_kw=[4, 9, None, 0.5, -2]))
    for number in (1, 2):
        decision = engine.decide(Rig.context(number))
        assert decision.selected == ["a", "b"]
        assert (decision.expected_kwh, decision.expected_kwh_low) == (None, None)
    assert "nothing is forecast" in decision.notes[-1]


def test_a_feature_holds_from_when_it_was_observed_until_it_is_named_again():
    engine = engine_with(budget=1)
    engine.send("enrollments", join("a", at=5, load_kw=9))
    engine.send("enrollments", join(["a", "b", "c"], load_kw=[1, 2, 3], other="x"))
    engine.send("enrollments", join("c", at=0.5, load_kw=None))
    engine.send("enrollments", join("b", at=0.5, other="y"))
    assert by_user(engine.decide(Rig.context(1)), "index") == {"a": 1, "b": 2, "c": 1.5}


def new_users_kwh(seed):
    rng, engine = np.random.default_rng(seed), engine_with(budget=100, exploration={"start": 0.5})
    users, load_kw = [f"u{n:03}" for n in range(300)], rng.lognormal(0, 0.5, 300)
    kind = rng.choice(["pump", "gas"], 300)
    engine.send("enrollments", join(users, load_kw=load_kw, kind=kind))
    for number in range(1, 9):
        on = np.isin(users, engine.decide(Rig.context(number)).selected)
        kw = on * load_kw * np.where(kind == "pump", 0.4, 0.1) + rng.normal(0, 0.1, 300)
        engine.send("outcomes", outcome(number, users, on, 6 * kw, after=0.9))
    engine.send(
        "enrollments", join(["x", "y", "z"], 19, load_kw=[2, 2, 1], kind=["pump", "gas", "pump"])
    )
    expected_kwh = by_user(engine.decide(Rig.context(20)), "expected_kwh")
    return [expected_kwh[user] for user in "xyz"]


@pytest.mark.slow
def test_a_new_user_is_ranked_by_their_features_before_their_first_signal():
    kwh = np.array([new_users_kwh(seed) for seed in range(3)])
    assert (kwh.argsort(axis=1) == [1, 2, 0]).all()
    assert kwh.mean(axis=0) == pytest.approx([4.8, 1.2, 2.4], rel=0.2)


BAD = [
    ({"load_kw": "large"}, "features.load_kw: 'large' is not a number"),
    ({"rooms": [3, 4]}, "features.rooms"),
    ({"rooms": {"bed": 3}}, "features.rooms"),
    ({"area": 1e300}, "features.area"),
    ({"area": 10**400}, "features.area"),
    ({"street": "x" * 300}, "features.street"),
    ({"": 1}, "a name must be"),
    ({f"f{n}": 1 for n in range(65)}, "features.f64: a program may have 64"),
    ("large", "must be an object"),
    ([1, 2, 3], "must be an object"),
]


@pytest.mark.parametrize("user_id", ["a", ["a"]], ids=["single", "batch"])
@pytest.mark.parametrize(("features", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_a_bad_feature_is_named_and_costs_no_opt_out(tmp_path, user_id, features, cause):
    rig, engine = Rig(str(tmp_path / "log.db")), engine_with()
    leave = {"user_id": user_id, "action": "leave", "observed_at": day(0.5), "features": features}
    rig.send("enrollments", join(["a", "b"]), leave)
    assert rig.decide(1).selected == ["b"]
    (refused,) = rig.letters()
    assert cause in refused.letter.detail

    engine.send("enrollments", join(["a", "b"]))
    with pytest.raises(crb.InputError, match="the rest was taken"):
        engine.send("enrollments", leave)
    assert engine.decide(Rig.context(1)).selected == ["b"]
    rig.log.close()


@pytest.mark.slow
def test_explain_leads_from_an_unknown_user_to_this_one(crb):
    crb("demo", "--out", ".", "--users", 300, "--events", 8)
    (batch,) = map(json.loads, crb("tail", "enrollments", "--json").stdout.splitlines())
    smallest, *_, largest = np.array(batch["user_id"])[np.argsort(batch["features"]["load_kw"])]
    anyones_kwh, by_load = [], []
    for user in (smallest, largest):
        why = json.loads(crb("explain", "event-0008", user, "--json").stdout)
        factors = {each["cause"]: each["factor"] for each in why["factors"]}
        anyones_kwh.append(why["expected_kwh"] / np.prod(list(factors.values())))
        by_load.append(factors["load_kw"])
    assert anyones_kwh[0] == pytest.approx(anyones_kwh[1], rel=0.03)
    assert by_load[0] < 0.7 < 1.5 < by_load[1]
    assert "load_kw" in crb("explain", "event-0008", largest).stdout
