"""`crb report` and `crb.report`, on invented readings with a planted response."""

import base64
import json
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import crb as package
from tests.support.real_seasons import Fleet, invented, plant
from tests.support.rig import Rig, outcome

FILES = ("--meters", "meters.parquet", "--events", "events.csv")


def write(season):
    season.meters().write_parquet("meters.parquet")
    season.events().write_csv("events.csv")
    season.signals().write_csv("signals.csv")
    return (*FILES, "--signals", "signals.csv")


def holds(figure, truth):
    return figure["low"] <= truth <= figure["high"]


@pytest.fixture(scope="module")
def season():
    return plant(invented(0, users=300), 0, events=8, signalled_share=0.5)


@pytest.fixture(scope="module")
def found(season):
    zones = pl.DataFrame({"user_id": season.fleet.user_ids, "zone": ["north", "south", None] * 100})
    return package.report(season.meters(), season.events(), signals=season.signals(), users=zones)


def test_each_hour_has_the_readings_own_sum_and_the_planted_impact(season, found):
    held = []
    for number, event in enumerate(found.json["events"]):
        who, start = season.signalled[number], season.starts[number]
        assert (event["signals"], event["method"]) == (who.sum(), "control-group")
        assert [hour["in_event"] for hour in event["hours"]] == [0, 0, 1, 1, 1, 0, 0, 0]
        assert event["hours"][2]["start"] == event["start"]
        read_kw = season.fleet.kwh[who, start - 2 : start + 6].sum(axis=0)
        assert [hour["observed_kw"] for hour in event["hours"]] == pytest.approx(read_kw, rel=1e-5)
        true_kw = np.pad(season.true_kwh[number, who].sum(axis=0), (1, 2))
        for hour, kw in zip(event["hours"], true_kw, strict=True):
            impact_kw = hour["impact_kw"]["estimate"]
            assert hour["reference_kw"] - hour["observed_kw"] == pytest.approx(impact_kw)
            held.append(holds(hour["impact_kw"], kw))
    assert np.mean(held) >= 0.88


@pytest.mark.parametrize(
    "keywords",
    [
        {"baseline": "ten-in-ten"},
        {"baseline": ""},
        {"baseline": "weather", "adjust": "ratio"},
        {"adjust": "scaled"},
        {"adjust_cap": 0.4},
        {"adjust": "ratio", "adjust_cap": -1},
        {"saving": "gross"},
    ],
)
def test_a_bad_baseline_keyword_gets_the_error_that_prepare_gives(keywords):
    with pytest.raises(package.InputError) as expected:
        package.prepare("meters.csv", "events.csv", **{"baseline": "10-in-10", **keywords})
    with pytest.raises(package.InputError, match=r"--(baseline|adjust|saving)") as raised:
        package.report("meters.csv", "events.csv", **keywords)
    assert str(raised.value) == str(expected.value)


@pytest.mark.slow
def test_baseline_settings_are_checked_and_change_no_figure(crb, season, found):
    keywords = {"baseline": "high-3-of-5", "adjust": "ratio", "adjust_cap": 0.5, "saving": "net"}
    other = package.report(season.meters(), season.events(), signals=season.signals(), **keywords)
    assert other.hours.equals(found.hours)
    assert other.json["season"] == found.json["season"]
    files = write(season)
    assert crb("report", *files, "--adjust", "ratio").stdout == crb("report", *files).stdout
    assert "'ten' is not a rule" in crb("report", *files, "--baseline", "ten", exit_code=2).stderr


def test_the_season_the_average_event_and_the_zones_are_the_planted_ones(season, found):
    true_kwh = (season.true_kwh * season.signalled[:, :, None]).sum(axis=0)
    before, *during, after = true_kwh.sum(axis=0)
    totals, average = found.json["season"], found.json["average_event"]
    assert holds(totals["total_kwh"], sum(during))
    assert holds(totals["kwh_per_signal"], season.kwh_per_signal)
    assert holds(totals["impact_before_kwh"], before)
    assert holds(totals["impact_after_kwh"], after)
    assert totals["impact_before_kwh"]["high"] < 0 < totals["net_kwh"]["low"]
    assert holds(average["impact_kw"], sum(during) / 3 / 8)
    assert [hour["hour"] for hour in average["hours"]] == list(range(-2, 6))
    assert [zone["zone"] for zone in found.json["zones"]] == ["north", "south", None]
    for first, zone in enumerate(found.json["zones"]):
        assert holds(zone["total_kwh"], true_kwh[first::3, 1:4].sum())


def test_the_frames_and_the_command_say_what_the_json_does(crb, season, found):
    printed = json.loads(crb("report", *write(season), "--json", "--out", "r.json").stdout)
    assert printed == json.loads(Path("r.json").read_text())
    assert printed["season"]["total_kwh"] == pytest.approx(found.json["season"]["total_kwh"])
    lows = [event["impact_kw"]["low"] for event in printed["events"]]
    assert found.events["impact_kw_low"].to_list() == pytest.approx(lows)
    by_event = found.hours.filter("in_event").group_by("event_id", maintain_order=True)
    assert by_event.agg(pl.mean("impact_kw"))["impact_kw"].to_list() == pytest.approx(
        found.events["impact_kw"].to_list()
    )


@pytest.mark.slow
def test_prepare_and_the_backtest_give_the_reports_figure(crb, season, found):
    options = (*write(season), "--baseline", "high-5-of-10", "--out", "log.csv")
    saving = found.json["season"]["kwh_per_signal"]
    summary = json.loads(crb("prepare", *options, "--json").stdout)
    assert summary["kwh_per_signal"] == pytest.approx(saving)
    assert summary["event_saving_kwh"] == pytest.approx(saving["estimate"], abs=1e-4)
    text = crb("prepare", *options).stdout
    assert text.index(f"A signal saved {saving['estimate']:.2f} kWh") < text.index("bias")
    logged = json.loads(crb("backtest", "log.csv", "--policy", "random", "--json").stdout)
    policy = logged["policies"]["logged"]
    in_log = found.events.filter(
        pl.col("event_id").is_in(pl.read_csv("log.csv")["event_id"].implode())
    )
    expected_kwh = in_log["impact_kwh"].sum() / in_log["signals"].sum()
    assert policy["kwh_per_signal"]["estimate"] == pytest.approx(expected_kwh, abs=1e-4)


def test_the_margins_foretold_for_a_control_share_are_those_that_it_then_gives():
    fleet = invented(1, users=500)
    everyone, held_back = plant(fleet, 1), plant(fleet, 1, signalled_share=0.8)
    plans = package.report(everyone.meters(), everyone.events()).json["control_shares"]
    (plan,) = [each for each in plans if each["control_share"] == 0.2]
    then = package.report(held_back.meters(), held_back.events(), signals=held_back.signals())
    margin_kw = (then.events["impact_kw_high"] - then.events["impact_kw"]).median()
    assert plan["event_margin_kw"] == pytest.approx(margin_kw, rel=0.25)
    saving = then.json["season"]["kwh_per_signal"]
    margin_kwh = saving["high"] - saving["estimate"]
    assert plan["season_margin_kwh_per_signal"] == pytest.approx(margin_kwh, rel=0.3)


def test_the_placebo_check_passes_and_finds_an_event_that_the_calendar_lacks(found):
    assert found.json["placebo"]["passed"]
    season = plant(invented(2, users=300), 2, events=4, responding=1)
    days = season.starts // 24
    assert min(np.diff(days)) <= 3  # so that the hidden one is among the most similar days
    hidden = int(np.diff(days).argmin())
    events = season.events()
    result = package.report(season.meters(), events.filter(pl.row_index() != hidden))
    assert f"Use on {events['start'][hidden]:%Y-%m-%d} fell" in " ".join(result.warnings)


def test_with_too_few_days_it_says_so_and_gives_no_number(crb):
    fleet = invented(0, users=20, days=6)
    season = replace(plant(invented(0, users=20), 0, events=1), fleet=fleet, starts=np.array([89]))
    result = crb("report", *write(season), "--out", "r.html", "--out", "r.xlsx", "--out", "r.json")
    assert result.stdout.startswith("These readings cannot tell what the events saved.")
    assert "too few days" in result.stdout
    printed = json.loads(Path("r.json").read_text())
    assert printed["season"]["total_kwh"] is None
    assert (printed["events"][0]["impact_kw"], printed["events"][0]["hours"]) == (None, [])
    assert "kWh" not in Path("r.html").read_text("utf-8")


def test_the_page_and_the_workbook_stand_alone_and_keep_users_text_as_text(crb):
    season = plant(invented(0, users=40), 0, events=3)
    season.meters().write_parquet("meters.parquet")
    names = ["<script>x()</script>", "=1+1", r"$\nope{$"]
    season.events().with_columns(event_id=pl.Series(names)).write_csv("events.csv")
    pl.DataFrame({"user_id": season.fleet.user_ids, "zone": "<iframe>"}).write_csv("users.csv")
    crb("report", *FILES, "--users", "users.csv", "--out", "r.html", "--out", "r.xlsx")

    page = Path("r.html").read_text("utf-8")
    assert not re.search("<(script|iframe|link|a)[ >]", page)
    assert "&lt;script&gt;x()" in page
    images = re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)
    assert len(images) == page.count(" src=") == 5
    assert all(len(ElementTree.fromstring(base64.b64decode(each))) for each in images)
    sheets = pl.read_excel("r.xlsx", sheet_id=0)
    assert sheets["events"]["event_id"].to_list() == names
    assert (len(sheets["hours"]), sheets["zones"]["zone"].to_list()) == (24, ["<iframe>"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--events", "events.csv"), "Give --meters"),
        (("--meters", "meters.parquet"), "Give --events"),
        ((*FILES, "--out", "r.pdf"), ".html, .xlsx or .json"),
        ((*FILES, "--users", "users.xlsx", "--out", "users.xlsx"), "written over"),
        ((*FILES, "--users", "users.xlsx"), "no user has a zone"),
        ((*FILES, "--shift-hours", 30), "from 0 to 8"),
    ],
)
def test_mistakes_exit_2_and_name_the_cause(crb, arguments, cause):
    write(plant(invented(0, users=3), 0, events=1))
    pl.DataFrame({"user_id": ["home-00000"]}).write_excel("users.xlsx")
    assert cause in crb("report", *arguments, exit_code=2).stderr


@pytest.mark.slow
def test_a_running_program_gets_its_targets_forecasts_money_and_zones(crb):
    fleet, days = invented(3, users=300), [15, 17, 22, 24, 29, 31]
    homes, kwh = fleet.user_ids, fleet.kwh.copy()
    Path("p.toml").write_text(
        'name = "p"\nbudget = 100\n[contexts]\nlabels = ["mild", "hot"]\n'
        "[rules]\ncontrol_share = 0.3\nsignal_cost = 0.1\nvalue_per_kwh = {mild = 1, hot = 4}\n"
        '[metering]\nmeters = "meters.parquet"\n'
    )
    rules = {"control_share": 0.3, "signal_cost": 0.1, "value_per_kwh": {"mild": 1, "hot": 4}}
    rig = Rig("crb.db", name="p", budget=100, states={}, rules=rules)
    rig.enroll(homes, zone=["North", "north", "south"] * 100)
    true_kwh, signals, forecasts = [], [], []
    for number, day in enumerate(days):
        asked = {"target_kw": 20} if number == 5 else {}
        decision = rig.decide(day, context=("mild", "hot")[number % 2], **asked)
        signalled = np.isin(homes, decision.selected)
        kwh[signalled, day * 24 + 12 : day * 24 + 18] -= 0.4
        rig.send("outcomes", outcome(day, homes, signalled.tolist(), (2.4 * signalled).tolist()))
        rig.workers.learn()
        signals.append(int(signalled.sum()))
        forecasts.append(decision.expected_kwh and decision.expected_kwh / 6)
    true_kwh = 2.4 * np.array(signals)
    rig.decide(33)
    rig.decide(33, revision=1, cancelled=True)
    season = replace(plant(fleet, 0), fleet=Fleet(homes, fleet.monday, kwh))
    season.meters().write_parquet("meters.parquet")

    found = json.loads(crb("report", "--program", "p.toml", "--json", "--out", "r.html").stdout)
    events = found["events"]
    assert [event["signals"] for event in events] == signals
    assert {event["method"] for event in events} == {"control-group"}
    assert [event["target_kw"] for event in events] == [None] * 5 + [20]
    assert [event["forecast_kw"] for event in events] == pytest.approx(forecasts)
    assert holds(found["season"]["total_kwh"], true_kwh.sum())
    assert holds(found["money"]["value"], true_kwh @ ([1, 4] * 3))
    assert found["money"]["cost"] == pytest.approx(0.1 * sum(signals))
    assert [zone["zone"].lower() for zone in found["zones"]] == ["north", "south"]
    assert "Target, kW" in Path("r.html").read_text("utf-8")

    # A vendor's report replaces the program's own record, in the events that it covers.
    pl.DataFrame({"event_id": "e15", "user_id": homes[:40]}).write_csv("sent.csv")
    found = json.loads(
        crb("report", "--program", "p.toml", "--signals", "sent.csv", "--json").stdout
    )
    assert [event["signals"] for event in found["events"]] == [40, *signals[1:]]
