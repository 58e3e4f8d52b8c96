from contextlib import closing

import numpy as np
import pytest

from crb.consumers.runtime.in_process import InProcessWorkers
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.scenarios import SCENARIOS
from crb.pipeline.simulation.summer import draw_summer
from crb.pipeline.transport.connect import open_log
from crb.producers.demo import run_demo
from crb.producers.lockstep import Lockstep
from crb.producers.program_file import write_program
from crb.producers.simulated import ResponseChange, SimulatedFleet
from tests.support.seasons import learners_record


def play(path, program, *runs, drift=None):
    with closing(open_log(str(path))) as log:
        return [
            played
            for events in runs
            for played in SimulatedFleet(program, drift).play(
                Lockstep(log, program, InProcessWorkers(log, program)), events
            )
        ]


@pytest.mark.slow
def test_the_fleet_reacts_to_the_decisions_that_it_reads(tmp_path):
    program = write_program(tmp_path / "p.toml", "paper", 30)
    fleet = Fleet(SCENARIOS["paper"].draw(30, program.seed), 1.5, program.seed)
    for number, played in enumerate(
        play(tmp_path / "a.db", program, 5, drift=ResponseChange(3, 0.5))
    ):
        fleet.response = 0.5 if number >= 3 else 1
        assert played.decision.users.state == fleet.states.tolist()
        signalled = np.isin(played.decision.users.user_id, played.decision.selected)
        measured_kwh = fleet.step(signalled)[1][signalled].sum()
        assert played.measured_kwh == pytest.approx(measured_kwh, abs=0.01)


@pytest.mark.slow
def test_a_second_run_carries_on_from_the_first(tmp_path):
    program = write_program(tmp_path / "p.toml", None, None)
    whole, halves = play(tmp_path / "a.db", program, 4), play(tmp_path / "b.db", program, 2, 2)
    assert [each.measured_kwh for each in halves] == [each.measured_kwh for each in whole]
    assert halves[-1].decision.event_id == "event-0004"


@pytest.mark.slow
def test_the_demos_learner_climbs_from_random_towards_the_index_policy(tmp_path):
    program = write_program(tmp_path / "demo.toml", "paper", 200)
    with closing(open_log(str(tmp_path / "a.db"))) as log:
        result = run_demo(log, program, 40, InProcessWorkers, lambda: None)
    first, last = result.spans[0], result.spans[-1]
    assert abs(first.progress) < 0.3
    assert last.kwh["index"] > 2 * last.kwh["random"]
    assert last.progress > 0.75
    assert result.multipliers["index"]["level-0"] == pytest.approx(9.7, rel=0.1)


@pytest.mark.slow
def test_a_summer_through_the_workers_is_the_engines(tmp_path):
    """Its outcomes come two days late, so the fleet must hold them back from the learner."""
    program = write_program(tmp_path / "p.toml", "summer", 150)
    through_workers = play(tmp_path / "a.db", program, 8)
    record = learners_record(draw_summer(150, program.seed), program, 8)
    assert [each.true_kwh for each in through_workers] == pytest.approx(record.true_kwh)
    assert play(tmp_path / "a.db", program, 1)[0].decision.event_id == "event-0009"


@pytest.mark.slow
def test_the_learner_reports_a_fall_in_response_and_not_a_steady_fleet(tmp_path):
    program, alarms = write_program(tmp_path / "p.toml", "paper", 500), []
    with closing(open_log(str(tmp_path / "a.db"))) as log:
        workers = InProcessWorkers(log, program)
        for _ in SimulatedFleet(program, ResponseChange(20, 0.7)).play(
            Lockstep(log, program, workers), 25
        ):
            alarms.append(workers.learner.report.drift.alarm)
    assert not any(alarms[:20])
    assert any(alarms[20:])
    assert 0 < workers.learner.report.drift.effect_change < 0.2
