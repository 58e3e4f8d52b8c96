"""What learning costs, as a share of the true-model policy's kWh, and how the drift alarm does.

python -m benchmarks.regret [--only scenarios|others|alarms] [--rounds 10]
"""

import argparse
from dataclasses import replace

import numpy as np

from crb.pipeline.simulation.compare import compare
from crb.pipeline.simulation.scenarios import SCENARIOS
from tests.support.alarms import alarms
from tests.support.fleets import FLEETS

USERS, EVENTS, SEED = 500, 100, 0
TARGETS = {"paper": (0.91, 0.96), "heat-wave": (0.90, 0.94), "heat-wave, hidden": (0.87, 0.92)}
POLICIES = ("learner", "paper-learner", "myopic", "random")


def scenarios():
    for name, scenario in SCENARIOS.items():
        yield name, scenario.draw(USERS, SEED), scenario.noise_kwh
    heat_wave = SCENARIOS["heat-wave"]
    hidden = replace(heat_wave.draw(USERS, SEED), cohorts=None)
    yield "heat-wave, hidden", hidden, heat_wave.noise_kwh


def others():
    for name, (draw, noise_kwh) in FLEETS.items():
        yield name, draw(USERS, SEED), noise_kwh


def print_shares(fleets, rounds):
    print(f"Share of index's kWh in events 1-100 and 51-100; {USERS} users, {rounds} rounds")
    print(f"{'':<20}", *(f"{name:>14}" for name in (*POLICIES, "target")))
    for name, problem, noise_kwh in fleets:
        results = compare(
            problem,
            ["index", *POLICIES],
            events=EVENTS,
            rounds=rounds,
            seed=SEED,
            noise_kwh=noise_kwh,
        )
        shares = [
            [results[policy].share_of(results["index"], first) for first in (0, EVENTS // 2)]
            for policy in POLICIES
        ]
        shares += [TARGETS[name]] if name in TARGETS else []
        print(f"{name:<20}", *(f"{whole:8.3f} {late:.3f}" for whole, late in shares), flush=True)


def print_alarms(rounds):
    """Each round is steady from its first event for 25 to 100 events; then response falls 30%."""
    print(f"The drift alarm; {USERS} users, {rounds} rounds")
    for name, scenario in SCENARIOS.items():
        delays, false_alarms, steady_events = [], 0, 0
        for seed, steady in enumerate(np.linspace(25, 100, rounds).astype(int)):
            on = np.array(alarms(scenario, USERS, [1.0] * steady + [0.7] * 8, seed))
            false_alarms += np.count_nonzero(np.diff(on[:steady], prepend=False) & on[:steady])
            steady_events += steady
            delays.append(str(on[steady:].argmax() + 1) if on[steady:].any() else "over 8")
        print(f"{name}: {false_alarms} false alarms in {steady_events} events (target: 1 in 500)")
        print(f"  events until it fires: {', '.join(delays)} (target: at most 5)", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--only", choices=["scenarios", "others", "alarms"])
    arguments = parser.parse_args()
    if arguments.only in (None, "scenarios"):
        print_shares(scenarios(), arguments.rounds)
    if arguments.only in (None, "others"):
        print_shares(others(), arguments.rounds)
    if arguments.only in (None, "alarms"):
        print_alarms(arguments.rounds)


if __name__ == "__main__":
    main()
