"""The learner in a closed loop, where its own choices decide what it gets to see."""

from dataclasses import replace

import numpy as np
import pytest

import crb
from crb.pipeline.engine.loop import Loop
from crb.pipeline.planning.problem import Problem
from crb.pipeline.simulation.compare import compare
from crb.pipeline.simulation.markov_world import MarkovWorld, default_program
from crb.pipeline.simulation.scenarios import SCENARIOS
from crb.pipeline.simulation.world import play
from crb.schemas.program import Learning
from tests.support.evidence import program_of
from tests.support.fleets import FLEETS
from tests.support.rig import Rig, day, outcome

USERS = 200


def late_shares(problem, noise_kwh):
    policies = ["index", "learner", "paper-learner"]
    results = compare(problem, policies, events=50, rounds=1, seed=0, noise_kwh=noise_kwh)
    return [results[name].share_of(results["index"], 25) for name in policies[1:]]


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_it_nears_the_index_policy_on_the_scenarios_without_cohorts(name):
    problem = replace(SCENARIOS[name].draw(USERS, 0), cohorts=None)
    learner, paper_learner = late_shares(problem, SCENARIOS[name].noise_kwh)
    assert learner > 0.88
    assert paper_learner < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("name", FLEETS)
def test_it_nears_the_index_policy_on_other_fleets(name):
    draw, noise_kwh = FLEETS[name]
    learner, paper_learner = late_shares(draw(USERS, 0), noise_kwh)
    assert learner > max(0.8, paper_learner + 0.1)


def kwh_of_each_signal(program, true_kwh, read):
    """Plays a fleet with one state. `true_kwh` is [T, N]; `read` turns it into readings."""
    rng, means, users = np.random.default_rng(0), [], [f"{user:03}" for user in range(USERS)]
    engine = crb.Engine(program.model_dump())
    engine.send("enrollments", {"user_id": users, "action": "join", "observed_at": day(0)})
    for number, effects in enumerate(true_kwh):
        engine.send("observations", {"user_id": users, "state": 0, "observed_at": day(number)})
        decision = engine.decide(Rig.context(number, context="c0", end=day(number + 13 / 24)))
        signalled = np.isin(users, decision.selected)
        kwh = read(signalled * effects + rng.normal(0, 0.3, USERS), signalled)
        engine.send(
            "outcomes", outcome(number, users, signalled, np.where(np.isnan(kwh), None, kwh))
        )
        means.append(effects[signalled].mean())
    return np.array(means)


@pytest.mark.slow
def test_it_ignores_a_persistent_baseline_bias():
    # Half of the homes do nothing, but their baselines run high by twice the others' response.
    responds = np.arange(USERS) % 2
    true_kwh, bias = np.tile(responds, (25, 1)), 2.0 * (1 - responds)

    def earned(read):
        return kwh_of_each_signal(program_of(), true_kwh, read)[10:]

    assert earned(lambda kwh, _: kwh + bias).mean() > 0.9
    # With no outcomes of unsignalled users, the phantom savings win.
    assert earned(lambda kwh, signalled: np.where(signalled, kwh + bias, np.nan)).mean() < 0.2


@pytest.mark.slow
def test_it_recovers_after_the_fleet_flips():
    responds = np.arange(USERS) < USERS / 4
    true_kwh = np.repeat([responds, responds[::-1]], [30, 25], axis=0) * 2.0

    def earned(half_life_events):
        program = program_of(learning={"half_life_events": half_life_events})
        return kwh_of_each_signal(program, true_kwh, lambda kwh, _: kwh)

    forgetting, remembering = earned(4), earned(None)
    assert forgetting[20:30].mean() > 1.7
    assert forgetting[45:].mean() > 1.6
    # Without forgetting, it finds that the first users have given up, but is slower to try others.
    assert remembering[45:].mean() < forgetting[45:].mean() - 0.1


def test_it_leaves_the_budget_unspent_where_signals_do_harm():
    rewards = np.zeros((50, 2, 1, 2))
    rewards[:, :, 0, 1] = [1, -1]
    moves, chain = np.ones((50, 2, 1, 2, 1)), [[0, 1], [1, 0]]
    problem = Problem.from_arrays(moves, rewards, chain, [10, 10], 0.9, [1, 0], [1])
    results = compare(
        problem, ["learner", "paper-learner"], events=20, rounds=1, seed=0, noise_kwh=0.1
    )
    assert results["learner"].kwh_by_event[-2:].tolist() == [10, 0]
    assert results["paper-learner"].kwh_by_event[-2:].tolist() == [10, -10]


def test_it_remembers_only_the_programs_memory():
    # With ten users, an event can read 0 for everyone, and is then held out as implausible.
    problem = SCENARIOS["paper"].draw(50, 0)
    program = default_program(problem, 0).model_copy(update={"learning": Learning(memory_events=3)})
    loop = Loop(program)
    kwh = [each.true_kwh.sum() for _, each in play(MarkovWorld(problem, 0.0, 0, program), loop, 6)]
    assert loop.engine.epoch().evidence.take().reduction_kwh.sum(axis=1) == pytest.approx(kwh[3:])
