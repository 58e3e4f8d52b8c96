"""What any release stored still opens, whole. tests/fixtures/make.py says what the samples hold."""

import json
import shutil
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from crb.consumers.decider.worker import Decider
from crb.consumers.learner.worker import Learner
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime
from crb.pipeline.tables.event_log import read_event_log
from crb.pipeline.tables.read_options import ReadOptions
from crb.schemas.program import load_program
from tests.fixtures.make import USERS
from tests.support.rig import Rig, by_user
from tests.support.stored import assert_holds

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("fixtures/*/log.db"))
SINCE_SEASONS = [path for path in RELEASES if (path / "planned.toml").exists()]
each_program = pytest.mark.parametrize("name", ["observed", "derived"])


@pytest.fixture(params=RELEASES, ids=lambda path: path.name, autouse=True)
def release(request, tmp_path, monkeypatch):
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@each_program
def test_the_program_file_keeps_every_setting(name):
    path = Path(f"{name}.toml")
    written = tomllib.loads(path.read_text())
    del written["version"]
    assert_holds(load_program(path).model_dump(mode="json"), written)


@each_program
def test_the_log_keeps_its_decisions_outcomes_and_dead_letters(crb, name):
    options = "--program", f"{name}.toml", "--broker", "log.db"
    lines = map(json.loads, crb("tail", "decisions", *options, "--json").stdout.splitlines())
    selected = json.loads(Path(f"{name}-selected.json").read_text())
    assert {line["event_id"]: line["selected"] for line in lines} == selected

    crb("export", *options, "--out", "now.csv")
    then = pl.read_csv(f"{name}.csv")
    assert_frame_equal(pl.read_csv("now.csv").select(then.columns), then)
    assert "{not JSON" in crb("dead-letters", "list", *options, "--json").stdout
    assert json.loads(crb("status", *options, "--json").stdout)["model"]["epoch"] == 5


@each_program
@pytest.mark.parametrize(("role", "kind"), [("decider", Decider), ("learner", Learner)])
def test_a_checkpoint_is_restored_and_not_rebuilt(name, role, kind):
    worker = kind(load_program(Path(f"{name}.toml")), LogSession(None, name, role))
    Runtime(worker, Checkpoint(Path(f"{name}-state"), role)).restore()
    assert list(worker.engine.calendar.decided) == ["e1", "e2", "e3", "e4", "e5"]
    assert list(worker.engine.calendar.waiting) == [("e6", 0)]


@pytest.mark.slow
@each_program
@pytest.mark.parametrize("has_state", [True, False])
def test_the_workers_go_on_where_they_stopped(name, has_state):
    rig = Rig("log.db", **load_program(Path(f"{name}.toml")).model_dump())
    rig.restart(Path(f"{name}-state" if has_state else "empty"))
    rig.workers.decide()
    *earlier, decision = rig.decisions()
    before = earlier[-1]
    assert (before.event_id, decision.event_id) == ("e5", "e6")
    assert decision.model.startswith("5-")
    status = by_user(decision, "status")
    assert "fay" not in status
    assert status.pop("gus") == "unavailable"
    signals = Counter(user for each in earlier for user in each.selected)
    signals["007"] += "007" not in earlier[0].selected  # By the correction.
    at_limit = {user for user in status if signals[user] == rig.program.rules.max_signals}
    assert {user for user in status if status[user] == "at_limit"} == at_limit
    assert {user for user in status if status[user] == "resting"} == {*before.selected} - at_limit
    assert None not in decision.users.state

    rig.workers.learn()
    epoch, log = (
        rig.workers.learner.engine.epoch(),
        read_event_log(Path(f"{name}.csv"), ReadOptions()),
    )
    assert epoch.user_ids == list(log.user_ids)
    np.testing.assert_array_equal(epoch.evidence.take().signalled[:5], log.signalled)
    np.testing.assert_array_equal(epoch.evidence.take().reduction_kwh[:5], log.reduction_kwh)
    assert epoch.evidence.take().reduction_kwh[0, 0] == 2.5  # The correction.
    assert epoch.evidence.take().reduction_kwh[5, 1] == 0.25  # The outcome that had been waiting.
    assert len(rig.letters()) == 1


@pytest.mark.parametrize("release", SINCE_SEASONS, ids=lambda path: path.name, indirect=True)
@pytest.mark.parametrize("has_state", [True, False])
def test_features_zones_revisions_and_a_season_are_kept(crb, has_state):
    options = "--program", "planned.toml", "--broker", "log.db"
    crb("export", *options, "--out", "now.csv")
    then = pl.read_csv("planned.csv")
    assert_frame_equal(pl.read_csv("now.csv").select(then.columns), then)

    rig = Rig("log.db", **load_program(Path("planned.toml")).model_dump())
    rig.restart(Path("planned-state" if has_state else "empty"))
    rig.workers.decide()
    final = {each.event_id: each for each in rig.decisions()}
    assert [each.revision for each in final.values()] == [0, 1, 1, 0, 0, 1]
    assert (final["e3"].cancelled, final["e4"].target_kw) == (True, 0.1)
    # The budget of e6 has room for all but those at their limit, and the unread opt-out.
    signals = Counter(user for name in final if name != "e6" for user in final[name].selected)
    assert {*final["e6"].selected} == {x for x in USERS if signals[x] < 3} - {"ben"}
    assert final["e6"].events_expected > 0

    context = {"context": None, "features": {"temperature_c": 31.0}, "zones": ["south"]}
    status = by_user(rig.decide(8, **context), "status")
    assert {user for user in status if status[user] == "other_zone"} == {*USERS[:5]}
    rig.workers.learn()
    features = rig.workers.learner.engine.epoch().evidence.take().features
    assert features.numbers["load_kw"].tolist() == [1 + row / 2 for row in range(8)]
    gas, pump, *_ = heating = features.labels["heating"].tolist()
    assert gas != pump
    assert heating == [gas, pump] * 4


def test_the_problem_file_gives_the_stored_solution(crb):
    crb("solve", "problem.npz", "--tolerance", "1e-6", "--out", "now.npz")
    with np.load("solution.npz") as then, np.load("now.npz") as now:
        assert set(then) <= set(now)
        assert now["bound"] == pytest.approx(then["bound"], rel=2e-6)
        for array in ("multipliers", "indices"):
            np.testing.assert_allclose(now[array], then[array], atol=0.01)
