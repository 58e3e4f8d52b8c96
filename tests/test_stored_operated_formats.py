"""What operating a program stored still opens, whole. tests/fixtures/make_operated.py made it."""

import json
import os
import shutil
import tarfile
import tomllib
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from crb import Engine
from crb.consumers.decider.worker import Decider
from crb.consumers.learner.worker import Learner
from crb.consumers.measure.inputs import all_readings
from crb.consumers.measure.worker import Measurer
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime
from crb.pipeline.tables.event_log import read_event_log
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.transport.copy_mark import read_copy_mark
from crb.pipeline.transport.newest import newest_model_and_report
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.program import load_program
from tests.fixtures.make_operated import ARCHIVE, newest_model, open_rig
from tests.support.rig import Rig, by_user
from tests.support.stored import assert_holds

ARCHIVES = sorted(Path(__file__).parent.glob(f"fixtures/*/{ARCHIVE}"))
OPTIONS = "--program", "program.toml", "--broker", "log.db"
CACHE = Path("crb-state/measured.measurer.cache")


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.parent.name)
def unpacked(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(autouse=True)
def sample(request, unpacked, tmp_path, monkeypatch):
    """Work in a copy of the test class's `part` of the archive."""
    shutil.copytree(unpacked / request.cls.part, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def program(sample):
    return load_program(Path("program.toml"))


def read_csv(name):
    return pl.read_csv(name, schema_overrides={"user_id": pl.String, "home": pl.String})


def read_json(name):
    return json.loads(Path(name).read_text())


def grid(frame, column):
    """Return a column as a table of events, in order of time, by users, in order of id."""
    values = frame.sort("start", "user_id")[column].to_numpy()
    return values.reshape(frame["event_id"].n_unique(), -1)


def assert_exports_as_it_did(crb):
    crb("export", *OPTIONS, "--out", "now.csv")
    then = read_csv("exported.csv")
    assert_frame_equal(read_csv("now.csv").select(then.columns), then)


class TestAMeasuredProgram:
    part = "measured"

    def test_the_program_file_keeps_every_setting(self, program):
        written = tomllib.loads(Path("program.toml").read_text())
        del written["version"]
        assert_holds(program.model_dump(mode="json"), written)

    def test_the_log_keeps_the_measured_outcomes(self, crb):
        assert_exports_as_it_did(crb)

    @pytest.mark.slow
    def test_the_cache_keeps_the_readings_of_files_that_were_deleted(self, program):
        shutil.rmtree("meters")
        found = all_readings(program.metering, CACHE, [])
        then = read_csv("readings.csv").filter(pl.col("time") < "2024-02-01").sort("home", "time")
        assert found.to_frame()["user_id"].to_list() == then["home"].to_list()
        minutes = [datetime.fromisoformat(time).timestamp() // 60 for time in then["time"]]
        assert found.start_minute.tolist() == minutes
        np.testing.assert_array_equal(found.kwh, then["kwh"].cast(pl.Float32))

    def test_the_measurers_checkpoint_is_restored_and_not_rebuilt(self, program):
        session, folder = LogSession(None, "measured", "measurer"), Path("crb-state")
        with closing(Measurer(program, session, program.metering, folder, False)) as measurer:
            Runtime(measurer, Checkpoint.of(folder, "measured", "measurer")).restore()
        assert list(measurer.engine.calendar.decided) == ["e28", "e29", "e30", "e31"]
        state = measurer.save()
        rounds = state["rounds"]
        known = {event_id: len(rows) for event_id, _, rows in rounds["events"]}
        assert known == {"e28": 12, "e29": 12, "e30": 12}
        assert dict(rounds["reasons"])["e31"] == "its readings have not come"
        assert rounds["until_us"] == to_micros(datetime(2024, 2, 1, tzinfo=UTC))
        celsius = read_csv("temperatures.csv")["temperature_c"]
        np.testing.assert_array_equal(rounds["inputs"]["weather"]["celsius"], celsius)
        assert any("holidays" in note for note in state["notes"])

    @pytest.mark.slow
    @pytest.mark.parametrize("touched_by_days", [0, -9999, 9999])
    def test_a_file_that_moved_is_read_again_only_if_touched(self, crb, touched_by_days):
        stamps = (file["stamp"] for file in read_json(CACHE / "index.json")["files"].values())
        (modified_ns,) = (ns for path, _, ns in stamps if path.endswith("day-30.csv"))
        os.utime("meters/day-30.csv", ns=(0, modified_ns + touched_by_days * 86_400 * 10**9))
        summary = json.loads(crb("measure", *OPTIONS, "--json").stdout)
        assert (summary["files_read"], summary["outcomes_published"]) == (bool(touched_by_days), 0)

    @pytest.mark.slow
    def test_the_waiting_event_is_measured_against_days_that_only_the_cache_has(self, crb):
        Path("late.csv").rename("meters/late.csv")
        assert json.loads(crb("measure", *OPTIONS, "--json").stdout)["outcomes_published"] == 12
        crb("export", *OPTIONS, "--out", "now.csv")
        now, then = (grid(read_csv(name), "reduction_kwh") for name in ("now.csv", "prepared.csv"))
        np.testing.assert_allclose(now, then, atol=2e-4, equal_nan=False)

    @pytest.mark.parametrize("name", ["prepared.csv", "prepared.parquet", "prepared.xlsx"])
    def test_a_prepared_log_keeps_its_ex_post_columns(self, name):
        log, then = read_event_log(Path(name), ReadOptions()), read_csv("prepared.csv")
        assert log.user_ids == tuple(sorted(set(then["user_id"])))
        np.testing.assert_array_equal(log.signalled, grid(then, "signalled"))
        for column in ("reduction_kwh", "baseline_bias_kwh", "ex_post_kwh", "ex_post_error_kwh"):
            assert np.isfinite(grid(then, column)[log.signalled]).all()
            np.testing.assert_allclose(getattr(log, column), grid(then, column), atol=1e-6)

    def test_a_copy_keeps_its_mark_and_decides_no_dropped_event_again(self):
        rig = open_rig("copy.db")
        with closing(rig.log):
            mark = read_copy_mark(rig.log, "measured")
            assert (mark.copy_id, mark.finished) == (Path("copy-id.txt").read_text(), True)
            midnight_in_chicago = datetime(2024, 1, 30, 6, tzinfo=UTC)
            assert mark.dropped_until_us == to_micros(midnight_in_chicago)
            rig.restart(Path("copy-state"))
            rig.decide(28)
            assert [each.event_id for each in rig.decisions()] == ["e29", "e30", "e31"]
            users = set(read_csv("exported.csv")["user_id"])
            assert set(rig.decide(32).users.user_id) == users - {"dée"}

    @pytest.mark.parametrize(
        ("broker", "state"), [("copy.db", "workers-state"), ("log.db", "copy-state")]
    )
    def test_a_checkpoint_from_the_other_side_of_the_copy_is_refused(self, broker, state):
        rig = open_rig(broker)
        with closing(rig.log), pytest.raises(InputError, match="was made on another log"):
            rig.restart(Path(state))


def assert_keeps_reviews_and_outcomes(engine):
    """Check a learning engine against the exported log. It has no reductions of e3 and e5."""
    reviews = [engine._screen.reviews.of(event_id) for event_id in ("e3", "e4", "e5")]
    assert reviews == ["check", "accept", "exclude"]
    then, epoch = read_csv("exported.csv").filter(pl.col("event_id") != "e25"), engine.epoch()
    evidence, rows = epoch.evidence.take(), slice(59)
    assert epoch.user_ids[rows] == sorted(set(then["user_id"]))
    np.testing.assert_array_equal(evidence.signalled[:24, rows], grid(then, "signalled"))
    reduction_kwh = grid(then, "reduction_kwh").copy()
    reduction_kwh[[2, 4]] = np.nan
    np.testing.assert_allclose(evidence.reduction_kwh[:24, rows], reduction_kwh, atol=1e-5)


class TestAReviewedProgram:
    part = "reviewed"

    def test_the_log_keeps_its_outcomes(self, crb):
        assert_exports_as_it_did(crb)

    def test_the_model_keeps_its_wear_and_its_held_out_events(self):
        rig, then = open_rig(), read_json("learned.json")
        with closing(rig.log):
            manifest, report = newest_model_and_report(rig.log, "reviewed")
            named = newest_model(rig)
        assert_holds(manifest.model_dump(mode="json"), then["manifest"])
        assert_holds(report.model_dump(mode="json"), then["report"])
        for name, table in then["tables"].items():
            assert getattr(named.model, name).tolist() == table
        assert named.model.terms.wear.rate > 0
        assert named.model.wear.any()
        held_out = [(each.event_id, each.reason) for each in named.doubts.held_out]
        assert held_out == [("e3", "scale"), ("e5", "excluded")]

    @pytest.mark.parametrize(("role", "kind"), [("decider", Decider), ("learner", Learner)])
    def test_a_checkpoint_is_restored_and_not_rebuilt(self, program, role, kind):
        worker = kind(program, LogSession(None, "reviewed", role))
        Runtime(worker, Checkpoint(Path("state"), role)).restore()
        decided = worker.engine.calendar.decided
        assert list(decided)[-2:] == ["e24", "e25"]
        assert decided["e24"].error is None
        assert "a fault" in decided["e25"].error
        if role == "learner":
            assert_keeps_reviews_and_outcomes(worker.engine)
            assert worker.save()["allowance"] == read_json("learned.json")["allowance"]

    @pytest.mark.slow
    @pytest.mark.parametrize("state", ["state", "empty"])
    def test_the_workers_go_on_where_they_stopped(self, state):
        rig = open_rig()
        with closing(rig.log):
            rig.restart(Path(state))
            decision = rig.decide(26)
            assert "a fault" in rig.decisions()[-2].error
            rig.workers.learn()
        assert decision.error is None
        assert decision.model == read_json("learned.json")["manifest"]["model"]
        assert list(by_user(decision, "status")) == [f"home-{number:02}" for number in range(59)]
        engine = rig.workers.learner.engine
        assert_keeps_reviews_and_outcomes(engine)
        load_kw = engine.epoch().evidence.take().features.numbers["load_kw"]
        assert load_kw[:59].tolist() == [2] * 58 + [3]  # The last by an update.

    def test_a_saved_engine_keeps_its_users_outcomes_and_last_decision(self):
        engine = Engine.load("engine.crb")
        assert_holds(engine.decide(Rig.context(26)).model_dump(mode="json"), read_json("e26.json"))
        assert_keeps_reviews_and_outcomes(engine._loop.engine)
        load_kw = engine.users().sort("user_id")["load_kw"]
        updated_kw = [2.5, *(1 + row / 32 for row in range(1, 59))]
        np.testing.assert_allclose(load_kw[:59], updated_kw, atol=1e-4)

    @pytest.mark.slow
    def test_a_saved_engine_decides_and_takes_the_outcome_that_had_been_waiting(self):
        engine = Engine.load("engine.crb")
        assert len(engine.decide(Rig.context(27)).selected) == 20
        assert engine._loop.engine.epoch().evidence.take().reduction_kwh[-1, 1] == 0.25
