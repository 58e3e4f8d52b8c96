"""The learner at scale: estimating against solving, and peak memory.

The evidence is a real run of the learner on 10,000 users of `heat-wave`, repeated to the size
asked for with fresh meter noise on each copy. The solver asks for users' tables block by block;
the time that takes is shown apart, since it can be counted to either side.
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np

from crb.pipeline.learning.drift import measure_drift
from crb.pipeline.learning.learn import estimate, learn
from crb.pipeline.planning.solve import solve
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.simulation.compare import play
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.learner import LearningPolicy, default_program
from crb.pipeline.simulation.scenarios import SCENARIOS

PLAYED_USERS = 10_000


def parse_size(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--users", type=int, default=1_000_000)
    parser.add_argument("--events", type=int, default=50)
    return parser.parse_args()


def large_evidence(users, events):
    scenario = SCENARIOS["heat-wave"]
    problem = scenario.draw(min(users, PLAYED_USERS), seed=0)
    program = default_program(problem, seed=0)
    policy = LearningPolicy(program.model_copy(update={"epoch_events": 3}), problem.users, None)
    play(policy, Fleet(problem, scenario.noise_kwh, seed=0), events)
    small, copied = policy.loop.engine.epoch(whole=False).evidence, np.arange(users) % problem.users
    kwh, rng = small.reduction_kwh.take(copied, axis=1), np.random.default_rng(0)
    for row in kwh:
        row += 0.1 * rng.standard_normal(users, np.float32)
    evidence = Evidence(
        contexts=small.contexts,
        hours=small.hours,
        budgets=small.budgets,
        states=small.states.take(copied, axis=1),
        signalled=small.signalled.take(copied, axis=1),
        reduction_kwh=kwh,
        cohorts=small.cohorts[copied],
        enrolled=small.enrolled[copied],
    )
    return evidence, program.model_copy(update={"budget": scenario.budget_share})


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
    arguments = parse_size(__doc__)
    evidence, program = large_evidence(arguments.users, arguments.events)
    print(f"{arguments.users:,} users, {arguments.events} events, cohorts hidden")

    estimating_against_solving(evidence, program)
    _, model = timed("learn: estimate, solve and pack", lambda: learn(evidence, program))
    rows, states = np.arange(arguments.users), evidence.states[-1]
    _, (_, kwh) = timed("score one event", lambda: model.score(rows, 0, states, 2.0, 1.0))
    expected_kwh = np.broadcast_to(kwh, evidence.states.shape)
    timed("measure drift", lambda: measure_drift(evidence, expected_kwh, program))
    peak_gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts KiB.
    print(f"peak memory, evidence included: {peak_gib:.2f} GiB (target: at most 4)")


if __name__ == "__main__":
    main()
