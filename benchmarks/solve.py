"""The solver against QuantEcon and Algorithm 1, its scaling, its memory and its start-up time.

    python -m benchmarks.solve [--users 200000 1000000] [--scenario dense] [--beside COMMIT]

Problems are dense float32 arrays, 3.5 GB for a million users. In the scenario `dense`, each row of
a user's transitions is uniform on the simplex, and each reward is uniform between 0 and 1. Times
are wall times unless marked.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
from quantecon.markov import DiscreteDP

from benchmarks.beside import sources
from benchmarks.measuring import timed
from crb import Problem, solve
from crb.pipeline.planning.paper import iterates
from crb.pipeline.planning.solve import load_kernels
from crb.pipeline.simulation.scenarios import SCENARIOS

NAMES = [*SCENARIOS, "dense"]
SHARED = ("context_transitions", "budgets", "discount", "initial_context", "initial_states")


def random_arrays(users):
    """Return random models for the users, with the contexts and budgets of `paper`."""
    drawn, rng = SCENARIOS["paper"].draw(users, seed=0), np.random.default_rng(0)
    rewards = rng.random((users, drawn.contexts, drawn.states, 2), np.float32)
    transitions = rng.standard_exponential((*rewards.shape, drawn.states), np.float32)
    transitions /= transitions.sum(axis=-1, keepdims=True)
    shared = {name: getattr(drawn, name) for name in SHARED}
    return {"transitions": transitions, "rewards": rewards, **shared}


def dense_arrays(scenario, users):
    if scenario == "dense":
        return random_arrays(users)
    drawn = SCENARIOS[scenario].draw(users, seed=0)
    rewards = np.empty((users, drawn.contexts, drawn.states, 2), np.float32)
    transitions = np.empty((*rewards.shape, drawn.states), np.float32)
    for first in range(0, users, 4096):
        block = slice(first, first + 4096)
        transitions[block], rewards[block] = drawn.user_models(block)
    shared = {name: getattr(drawn, name) for name in SHARED}
    return {"transitions": transitions, "rewards": rewards, **shared}


def extra_bytes(problem):
    """Peak resident memory during a solve, less what was resident before and the index table."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    indices = solve(problem).indices
    done.set()
    watcher.join()
    return max(0, max(seen) - seen[0] - indices.nbytes)


def quantecon_seconds_per_user(problem, multipliers, sample=500):
    """Policy iteration alone, at a fixed λ. Building each user's model is not counted."""
    pairs, models = problem.contexts * problem.states, []
    for moves, rewards in zip(*problem.user_models(slice(0, sample)), strict=True):
        joint = np.einsum("gh,gsat->gsaht", problem.context_transitions, moves)
        charged = rewards - np.multiply.outer(multipliers, [0, 1])[:, None]
        shaped = charged.reshape(pairs, 2), joint.reshape(pairs, 2, pairs)
        models.append(DiscreteDP(*shaped, problem.discount))
    wall, cpu, _ = timed(lambda: [model.solve("policy_iteration") for model in models])
    return min(wall, cpu) / len(models)


def fleet_row(scenario, users):
    problem = Problem.from_arrays(**dense_arrays(scenario, users))
    extra_mib = extra_bytes(problem) / 2**20
    wall, cpu, solution = timed(
        lambda: solve(problem),
    )
    reference = quantecon_seconds_per_user(problem, solution.multipliers)
    print(
        f"{users:>11,} users: {wall:7.3f} s, {1e6 * wall / users:5.1f} µs a user"
        f" ({1e6 * cpu / users:.1f} of CPU), {solution.iterations} full passes,"
        f" gap {solution.gap:.1e}, {extra_mib:.0f} MiB extra;"
        f" QuantEcon once {1e6 * reference:.0f} µs a user, {reference * users / wall:.1f} × ours"
    )


def paper_row(scenario, users=50, iterations=3):
    problem = Problem.from_arrays(**dense_arrays(scenario, users))
    wall, _, _ = timed(lambda: list(islice(iterates(problem, 1e-3), iterations)), repeats=1)
    print(f"    method paper: {1e6 * wall / users / iterations:,.0f} µs a user in each iteration")


def start_up_row():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, **dense_arrays("paper", 100))
        command = [sys.executable, "-m", "crb", "solve", path, "--json"]
        wall, _, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    print(f"crb solve on 100 users, with the kernel cached: {wall:.2f} s")


def run_beside(commit, arguments):
    """Run this file again in that commit's folder, where it imports that commit's solver."""
    script = f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"
    options = ["--users", *map(str, arguments.users), "--scenario", *arguments.scenario]
    with tempfile.TemporaryDirectory() as folder:
        source = sources(commit, Path(folder, "beside"))[commit]
        print(f"The same at {commit}:", flush=True)
        subprocess.run([sys.executable, "-c", script, *options], cwd=source, check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[500, 20_000, 200_000, 1_000_000])
    parser.add_argument("--scenario", choices=NAMES, nargs="+", default=NAMES)
    parser.add_argument("--beside", metavar="COMMIT", help="Also measure this commit's solver.")
    arguments = parser.parse_args()
    load_kernels()
    for scenario in arguments.scenario:
        print(f"Scenario {scenario}")
        for users in arguments.users:
            fleet_row(scenario, users)
        paper_row(scenario)
    start_up_row()
    if arguments.beside:
        run_beside(arguments.beside, arguments)


if __name__ == "__main__":
    main()
