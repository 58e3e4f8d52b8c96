"""`crb measure` on files that come late, twice, broken or not at all."""

import errno
import json
import os
import re
import shutil
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from crb.consumers.measure.inputs import MeasuringInputs
from crb.consumers.measure.reading_cache import ReadingCache
from crb.consumers.measure.summary import RoundSummary
from crb.consumers.measure.worker import Measurer
from crb.pipeline.metering.online import OnlineMeter
from crb.schemas.metering import Metering
from tests.support.meter_season import Homes, InProcessOperator

HOMES = 12


@pytest.fixture
def make_season(crb, tmp_path):
    def make(settings="", **homes):
        homes = Homes.generated(HOMES, **homes)
        return InProcessOperator(crb, tmp_path, str(tmp_path / "log.db"), homes, settings)

    return make


@pytest.fixture
def season(make_season):
    """Its one event, on day 21, is measured."""
    season = make_season()
    season.play("first", 21)
    season.deliver(range(23))
    assert season.measure()["outcomes_published"] == HOMES
    return season


@pytest.mark.slow
def test_files_that_are_moved_away_are_remembered(season):
    shutil.rmtree(season.folder / "meters")
    (season.folder / "meters").mkdir()
    season.play("second", 23)
    season.deliver([23])
    assert season.measure()["outcomes_published"] == HOMES
    assert not season.differences()


def test_without_its_cache_it_still_keeps_the_outcomes_of_a_file_that_is_gone(season):
    shutil.rmtree(season.folder / "crb-state")
    season.path(21).unlink()
    assert season.measure()["outcomes_published"] == 0
    # Nor does a later round, in which some of the readings are back, take the others for faults.
    season.deliver([21], homes=slice(3))
    assert season.measure()["outcomes_published"] == 0
    assert not season.differences()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.01, *np.random.default_rng(0).random(6).round(3)])
def test_a_half_written_file_changes_no_outcome(season, share):
    whole = season.path(21).read_bytes()
    season.path(21).write_bytes(whole[: int(share * len(whole))])
    assert season.measure()["outcomes_published"] == 0
    season.path(21).write_bytes(whole)
    assert season.measure()["outcomes_published"] == 0


def test_late_readings_fill_gaps_and_only_those_are_published(season):
    season.play("second", 23)
    season.deliver([23], homes=slice(9))
    (event,) = season.measure()["events"]
    assert (event["published"], event["known"]) == (HOMES, 9)
    assert not season.differences()
    season.deliver([23], "late-{}.csv", slice(9, None))
    assert season.measure()["outcomes_published"] == 3
    assert not season.differences()


def test_an_unreadable_file_is_named_and_the_rest_are_measured(season):
    season.play("second", 23)
    season.deliver([23, 24])
    (season.folder / "meters/letter.csv").write_text("Dear customer,\nyour meter\n")
    (season.folder / "meters/broken.zip").write_bytes(b"PK\x03\x04 and no more")
    # Two channels, with nothing to tell them apart, would wipe out the day that they are for.
    rivals = pl.read_csv(season.path(21), infer_schema=False)
    pl.concat([rivals, rivals.with_columns(kwh=pl.lit("9"))]).write_csv("meters/rivals.csv")
    for _ in range(2):
        printed = season.run("measure").stderr
        assert all(f"Skipped meters/{x}" in printed for x in ("letter", "broken", "rivals"))
        assert not season.differences()


def test_a_file_is_read_once_its_permissions_are_put_right(tmp_path, monkeypatch):
    """Changing them leaves the file's size and time as they were."""
    meters, signals = tmp_path / "meters.csv", tmp_path / "signals.csv"
    meters.write_text("user_id,time,kwh\na,2024-07-01T00:00Z,1\na,2024-07-01T01:00Z,1\n")
    signals.write_text("event_id,user_id\nfirst,a\n")
    settings = Metering(meters=[str(meters)], signals=str(signals))
    real_open = Path.open

    def denied(path, *arguments, **keywords):
        if path.suffix == ".csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(path, *arguments, **keywords)

    before, after = RoundSummary(), RoundSummary()
    with closing(MeasuringInputs(settings, tmp_path / "cache", lambda: None)) as inputs:
        with monkeypatch.context() as patch:  # No mode would keep the superuser out.
            patch.setattr(Path, "open", denied)
            inputs.refresh(["a"], 0, before)
        inputs.refresh(["a"], 0, after)
    assert ["Permission denied" in each for each in before.unreadable] == [True, True]
    assert (after.unreadable, after.files_read, inputs.signalled) == ([], 1, {"first": ["a"]})


def test_lifting_the_limit_on_readings_measures_again(make_season):
    season = make_season()
    season.play("first", 21)
    season.deliver(range(23))
    day = pl.read_csv(season.path(18), infer_schema=False)
    home = pl.col(day.columns[0]) == day[0, 0]
    is_spike = home & (home.cum_sum() == home.sum() * 3 // 4)
    day.with_columns(kwh=pl.when(is_spike).then(pl.lit("900")).otherwise("kwh")).write_csv(
        season.path(18)
    )
    assert any("1 impossible readings" in note for note in season.measure()["notes"])
    assert season.measure("--max-kw", "inf")["outcomes_published"] == 1


def test_a_correction_of_a_like_day_republishes_only_its_users(season):
    season.deliver([18], "fix-{}.csv", slice(2), factor=2)
    assert season.measure()["outcomes_published"] == 2
    assert not season.differences()


def test_by_name_a_file_that_was_copied_again_does_not_undo_its_correction(make_season):
    season = make_season('conflicts = "last-name"')
    season.play("first", 21)
    season.deliver(range(22))
    season.deliver([21], "day-{}-v2.csv", slice(2), factor=2)
    os.utime(season.folder / "meters/day-21-v2.csv", (1, 1))
    season.measure()
    assert not season.differences()


def test_a_new_day_measures_no_earlier_event_again(season, monkeypatch):
    measured, real = [], OnlineMeter.measure
    monkeypatch.setattr(
        OnlineMeter, "measure", lambda self, key, *x: measured.append(key) or real(self, key, *x)
    )
    season.play("second", 23)
    season.deliver([23])
    assert season.measure()["files_read"] == 1
    assert measured == ["second"]


def test_one_file_that_grows_every_day_is_cached_once(make_season):
    season = make_season()
    season.play("first", 21)
    season.deliver(range(24))
    days = [pl.read_csv(season.path(day), infer_schema=False) for day in range(24)]
    for last in (20, 22, 24):
        pl.concat(days[:last]).write_csv("all.csv")
        season.measure("--meters", "all.csv")
    assert not season.differences()
    assert len(list(season.folder.glob("crb-state/*.cache/*.rows"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("damaged", ["index.json", "*.rows", "*.series"])
def test_a_damaged_cache_is_rebuilt(season, damaged):
    path = next(season.folder.glob(f"crb-state/*.cache/{damaged}"))
    path.write_bytes(path.read_bytes()[:20])
    summary = season.measure()
    assert (summary["files_read"], summary["outcomes_published"]) == (23, 0)


@pytest.mark.slow
def test_a_cache_of_a_later_release_or_in_use_is_refused(season):
    (folder,) = season.folder.glob("crb-state/*.cache")
    other = ReadingCache(folder, "")
    assert "another `crb measure` is using" in season.run("measure", exit_code=2).stderr
    other.close()
    (folder / "index.json").write_text('{"version": 2}')
    assert "upgrade crb" in season.run("measure", exit_code=2).stderr


def test_a_vendors_report_says_who_really_got_the_signal(season):
    event = season.events["first"]
    missed, extra = min(event["signalled"]), min(event["enrolled"] - event["signalled"])
    event["signalled"] = event["signalled"] - {missed} | {extra}
    pl.DataFrame({"event_id": "first", "user_id": [*event["signalled"]]}).write_csv("vendor.csv")
    summary = season.measure("--signals", "vendor.csv")
    assert summary["outcomes_published"] == 2
    assert "in first, 1 selected users did not get the signal" in summary["notes"]
    # It holds on a morning without the flag, even when the event is measured again.
    season.deliver([21], "fix-{}.csv", factor=1.1)
    assert season.measure()["outcomes_published"] == HOMES
    assert not season.differences()


def test_a_vendors_report_that_comes_before_the_readings_is_not_lost(season):
    season.play("second", 23)
    season.events["second"]["signalled"] = {"0001"}
    (season.folder / "vendor.csv").write_text("event_id,user_id\nsecond,0001\n")
    season.measure("--signals", "vendor.csv")
    season.deliver([23])
    season.measure()
    assert not season.differences()


def test_load_kw_follows_the_last_ten_like_days_in_the_events_hours(season):
    def loads():
        rows = json.loads(season.run("users", "--json").stdout)
        return np.array([row["load_kw"] for row in rows]), [row["enrolled"] for row in rows]

    def usual(days):
        like = [day for day in days if day % 7 < 5 and day != 21][-10:]
        return season.delivered_kwh[:, like, 17:19].mean(axis=(1, 2))

    np.testing.assert_allclose(loads()[0], usual(range(23)), atol=1e-4)
    season.produce("enrollments", [{"user_id": "0000", "action": "leave"}])
    season.deliver(range(23, 37), factor=3)
    assert season.measure()["loads_published"] == HOMES - 1
    kw, enrolled = loads()
    np.testing.assert_allclose(kw[1:], usual(range(37))[1:], atol=1e-4)
    assert enrolled == [False] + [True] * (HOMES - 1)


@pytest.mark.slow
def test_the_weather_baseline_equals_that_of_crb_prepare(make_season):
    season = make_season()
    hours = [season.at(day, hour) for day in range(30) for hour in range(24)]
    celsius = np.random.default_rng(1).normal(25, 4, len(hours)).round(1)
    pl.DataFrame({"time": hours, "temperature_c": celsius}).write_csv("weather.csv")
    flags = ["--baseline", "weather", "--weather", "weather.csv"]
    for event_id, day in [("first", 21), ("second", 24)]:
        season.play(event_id, day)
        season.deliver(range(day + 1))
        season.measure(*flags)
    season.run("export", "--out", "export.csv")
    export = pl.read_csv("export.csv", schema_overrides={"user_id": pl.String})
    export.select("event_id", "start", "end").unique().write_csv("events.csv")
    export.select("event_id", "user_id", "signalled").write_csv("signals.csv")
    given = ["--meters", "meters", "--events", "events.csv", "--signals", "signals.csv"]
    season.crb("prepare", *given, *flags, "--time-zone", "UTC", "--out", "log.parquet")
    prepared = pl.read_parquet("log.parquet").cast({pl.Categorical: pl.String})
    both = export.join(prepared, ["event_id", "user_id"])
    assert len(both) == 2 * HOMES
    for name in ("reduction_kwh", "baseline_bias_kwh"):
        np.testing.assert_allclose(both[name], both[f"{name}_right"], atol=1e-5)
    # The weather is remembered like the readings.
    (season.folder / "weather.csv").write_text("")
    assert season.measure(*flags)["outcomes_published"] == 0


def test_replayed_events_are_dated_on_their_own_clock(make_season):
    season = make_season(first_day=date(2018, 10, 29), mode="replay")
    season.play("first", 21)
    season.deliver(range(40))
    season.measure()
    (batch,) = season.records("outcomes")
    assert batch["observed_at"] == "2018-11-19T19:00:00Z"


def test_past_live_events_count_as_unmeasured_until_they_are_too_late(make_season):
    today = datetime.now(UTC).date()
    monday = today - timedelta(today.weekday() + 84)
    season = make_season(first_day=monday, days=84)
    season.play("too late", 21)
    season.play("recent", 77)
    session = season.session("measurer")
    worker = Measurer(season.program, session, season.program.metering, season.folder, True)
    worker.connect()
    worker.step()
    worker.close()
    figures = {each.name: each.value for each in worker.figures()}
    age = datetime.now(UTC) - datetime.fromisoformat(season.at(77, 19))
    assert figures["unmeasured_events"] == 1
    assert figures["unmeasured_seconds"] == pytest.approx(age.total_seconds(), abs=600)
    season.deliver(range(78))
    states = {each["event_id"]: each["state"] for each in season.measure()["events"]}
    assert states == {"too late": "too_late", "recent": "measured"}


def test_meters_with_other_ids_are_pointed_out(make_season):
    season = make_season()
    season.homes.ids = [each.lstrip("0") or "0" for each in season.homes.ids]
    season.deliver(range(3))
    assert "lost leading zeros" in season.run("measure").stderr


def test_a_wrong_path_or_none_is_a_clear_error(make_season):
    season = make_season()
    program = season.folder / "p.toml"
    program.write_text(program.read_text().replace('"meters"', '"metres"'))
    assert "metres: there is no such file" in season.run("measure", exit_code=2).stderr
    program.write_text(program.read_text().replace('meters = "metres"', ""))
    assert "under [metering]" in season.run("measure", exit_code=2).stderr


def test_earlier_files_settle_the_order_of_a_later_ones_dates(make_season):
    season = make_season()
    season.play("june", 28)  # On 04.06.2035, which could be the sixth of April.
    for days in (range(28), [28]):
        season.deliver(days)
        for path in map(season.path, days):
            path.write_text(re.sub(r"(\d{4})-(\d\d)-(\d\d)T", r"\3.\2.\1 ", path.read_text()))
        assert season.measure()["unreadable"] == []
    assert len(season.published()) == HOMES
    assert not season.differences()


def test_a_vendors_report_with_other_ids_or_events_changes_nothing_and_warns(season):
    (season.folder / "vendor.csv").write_text("event_id,user_id\nfirst,1\nfirst,2\nDec 4,0001\n")
    for _ in range(2):
        printed = season.run("measure", "--signals", "vendor.csv").stderr
        assert "most of their ids are unknown" in printed
        assert "events that were not held: Dec 4" in printed
    assert not season.differences()


@pytest.mark.slow
def test_the_report_uses_archived_readings_and_skips_a_stray_file_too(season):
    season.deliver(range(23, 30))

    def figures():
        return json.loads(season.run("report", "--json").stdout)["season"]

    before, cached = figures(), sorted(season.folder.glob("crb-state/*.cache/*"))
    assert before["total_kwh"]["estimate"] is not None
    for day in range(23):
        season.path(day).unlink()
    (season.folder / "meters/notes.txt").write_text("Ask about meter 7.\n")
    assert figures() == before
    assert sorted(season.folder.glob("crb-state/*.cache/*")) == cached


def test_a_past_event_is_replayed_without_an_announcement_time_and_revised_in_local_time(
    make_season,
):
    season = make_season(first_day=date(2018, 10, 29), mode="replay")
    event = "event_id,start,end,context,mode\ne,2018-11-19T17:00Z,2018-11-19T19:00Z,peak,"
    assert "will be missed" in season.run("produce", "contexts", stdin=event + "live").stderr
    season.run("produce", "contexts", stdin=event.replace("\ne,", "\nf,") + "replay")
    revise = "produce", "revise", "f", "--start", "2018-11-19 20:00"
    assert "has no local_zone" in season.run(*revise, exit_code=2).stderr
    program = season.folder / "p.toml"
    program.write_text('local_zone = "Europe/Zurich"' + program.read_text())
    season.run(*revise)
    _, first, revised = season.records("contexts")
    assert first["announced_at"] == "2018-11-19T17:00:00Z"
    assert datetime.fromisoformat(revised["start"]) == datetime(2018, 11, 19, 19, tzinfo=UTC)


def test_in_a_replay_an_undated_opt_out_is_off_the_list_and_counts_as_unsignalled(make_season):
    season = make_season(first_day=date(2018, 10, 29), mode="replay")
    season.play("first", 21)
    leaver = min(season.events["first"]["signalled"])
    season.produce("enrollments", [{"user_id": leaver, "action": "leave"}])
    season.events["first"]["signalled"] = {row["user_id"] for row in season.selected("first")}
    season.deliver(range(22))
    season.measure()
    assert season.published()["first", leaver][0] is False
    assert not season.differences()
