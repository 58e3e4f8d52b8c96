"""The learner at scale: estimating against solving, and peak memory.

The evidence is a real run of the learner on 10,000 users of `heat-wave` without cohorts, or of
`summer` with ten features, repeated to the size asked for with fresh meter noise on each copy. The
solver asks for users' tables block by block; the time that takes is shown apart, since it can be
counted to either side.
"""

import argparse
import resource
import time
from collections import deque
from dataclasses import replace

import numpy as np

from benchmarks.large_log import summer_with_ten_features
from crb.pipeline.engine.loop import Loop
from crb.pipeline.learning.drift import measure_drift
from crb.pipeline.learning.learn import learn
from crb.pipeline.learning.shared_estimate import estimate
from crb.pipeline.planning.solve import solve
from crb.pipeline.simulation.markov_world import MarkovWorld, default_program
from crb.pipeline.simulation.scenarios import SCENARIOS
from crb.pipeline.simulation.season import SeasonWorld
from crb.pipeline.simulation.summer import summer_program
from crb.pipeline.simulation.world import play

PLAYED_USERS = 10_000


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    parser.add_argument("--events", type=int, default=50)
    parser.add_argument("--scenario", choices=["heat-wave", "summer"], default="heat-wave")
    return parser.parse_args()


def large_evidence(users, events, scenario_name):
    if scenario_name == "summer":
        program = summer_program()
        world = SeasonWorld(summer_with_ten_features(min(users, PLAYED_USERS)), program)
    else:
        scenario = SCENARIOS[scenario_name]
        problem = replace(scenario.draw(min(users, PLAYED_USERS), seed=0), cohorts=None)
        program = default_program(problem, seed=0)
        world = MarkovWorld(problem, scenario.noise_kwh, 0, program)
    loop = Loop(program.model_copy(update={"epoch_events": 3}))
    deque(play(world, loop, events), 0)
    small = loop.engine.epoch(whole=False).evidence.take()
    evidence = small.take(users=np.arange(users) % len(small.cohorts))
    grids = {name: getattr(evidence, name) for name in ("states", "signalled", "reduction_kwh")}
    evidence = replace(evidence, **{name: np.ascontiguousarray(x) for name, x in grids.items()})
    rng = np.random.default_rng(0)
    for row in evidence.reduction_kwh:
        row += 0.1 * rng.standard_normal(users, np.float32)
    return evidence, program.model_copy(update={"budget": 0.2})


def timed(label, work):
    """Prints wall and CPU seconds. Returns the CPU seconds and the result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label:<42}{wall:8.2f} s wall{cpu:8.2f} s CPU")
    return cpu, result


def estimating_against_solving(evidence, program):
    estimating, fleet = timed("estimate", lambda: estimate(evidence, program))
    problem = fleet.problem(program, np.flatnonzero(evidence.enrolled))
    building = []

    def user_models(users):
        started = time.thread_time()
        tables = problem.user_models(users)
        building.append(time.thread_time() - started)
        return tables

    watched = replace(problem, user_models=user_models)
    solving, _ = timed("solve, with building the tables", lambda: solve(watched))
    print(f"{'  of which building the tables':<57}{sum(building):8.2f} s CPU")
    print(f"estimate / solve, CPU: {estimating / solving:.2f} (target: at most 1)")
    strict = (estimating + sum(building)) / (solving - sum(building))
    print(f"the same with the tables counted as estimating: {strict:.2f}")


def main():
    arguments = parse_arguments()
    evidence, program = large_evidence(arguments.users, arguments.events, arguments.scenario)
    print(f"{arguments.users:,} users, {arguments.events} events of {arguments.scenario}")

    estimating_against_solving(evidence, program)
    _, model = timed("learn: estimate, solve and pack", lambda: learn(evidence, program))
    rows, states = np.arange(arguments.users), evidence.states[-1]
    timed("look up one event", lambda: model.look_up(rows, 0, states))
    timed("measure drift", lambda: measure_drift(evidence, program))
    peak_gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts KiB.
    print(f"peak memory, evidence included: {peak_gib:.2f} GiB (target: at most 4)")


if __name__ == "__main__":
    main()
