"""What each part of the learner earns: every fleet is played with each part switched off in turn.

    python -m benchmarks.ablation [--seasons 6] [--only FLEET]... [--part NAME]... [--data FOLDER]

A row gives the change from the whole learner, on the same seasons, in its share of an oracle's kWh
(with the standard error), in the forecast's median error, and in the share of 90% intervals that
held. A part earns its place if some fleet does worse without it. The last row of each fleet is not
one part, but a plain log-linear ridge prior in place of the hurdle model and its curves.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import click
import numpy as np

from benchmarks.season import FORECASTS_FROM, fleets
from crb.pipeline.learning import constants
from crb.pipeline.simulation.compare import compare, compare_seasons
from crb.pipeline.simulation.markov_world import MarkovWorld, default_program
from crb.pipeline.simulation.scenarios import SCENARIOS
from crb.pipeline.simulation.summer import summer_program
from tests.support.fleets import FLEETS
from tests.support.seasons import learners_record

NIL = 1e-6
MARKOV_USERS, MARKOV_EVENTS = 500, 40
ALL_RESPOND = {"LOG_ODDS": (9.0, NIL), "FIRST_LOG_ODDS": 9.0, "ODDS_OVER_SIZE": NIL}
# The constants that switch each part off.
PARTS = {
    "groups": {"GROUPS": 1},
    "groups' start": {"GROUP_TILT": 0.0},
    "own deviations": {"GUESSED_INTERACTIONS": (0.0,) * 4},
    "hurdle": ALL_RESPOND,
    "curves": {"CURVE_SD": NIL},
    "size from noise": {"NOISE_EXPONENT_SD": NIL, "MOST_SPREAD_BY_NOISE": 0.0},
    "far larger users": {"OUTLIER_CHANCE": 0.0},
    "heavy tails": {"TAILS": (1000.0,), "USUAL_TAIL": 1000.0},
    "lasting errors": {"GUESSED_AUTOCORRELATION": (0.0, 1e12)},
    "absurd readings": {"ABSURD_TIMES_THE_FLEET": np.inf, "WELL_KNOWN_SIGNALS": 10**9},
    "selection of bias": {"SELECTION_DOUBT": NIL},
    "fatigue": {"FATIGUE_SD": NIL},
    "wear": {"CHANGE_CHANCES": (0.45, 0.55, 1e-300)},
    "giving up": {"LEAST_DECLINE": np.inf},
    "trend": {"TREND_SD": NIL},
    "random walk": {"WALK_CHANCES": (1.0, 0.0, 0.0), "MISSED_TREND_CHANCE": 0.0},
    "events' features": {"EVENT_SLOPE_SD": NIL},
    "track record": {"MOST_MISS": 0.0},
    "optimism": {"OPTIMISM": 0.0},
    "odds of helping": {"ODDS_OF_HELPING": 1.0},
    "plain ridge": ALL_RESPOND
    | {"CURVE_SD": NIL, "NOISE_EXPONENT_SD": NIL, "MOST_SPREAD_BY_NOISE": 0.0},
}


def season_round(draw, contexts, events, seed):
    """Return the oracle's kWh, and a function that plays the learner on the same season."""
    program, season = summer_program().model_copy(update={"contexts": contexts}), draw(seed)
    best_kwh = compare_seasons([season], program, ["oracle"], events)["oracle"].kwh.sum()
    return best_kwh, lambda: learners_record(season, program, events)


def markov_round(draw, noise_kwh, seed):
    """Return what `season_round` does, for a fleet with observed states and hidden cohorts.

    The policy `index` is the oracle here.
    """
    problem = replace(draw(MARKOV_USERS, seed), cohorts=None)
    program = default_program(problem, seed)
    best = compare(
        problem, ["index"], events=MARKOV_EVENTS, rounds=4, seed=seed, noise_kwh=noise_kwh
    )
    return best["index"].kwh_by_event.sum(), lambda: learners_record(
        MarkovWorld(problem, noise_kwh, seed, program), program, MARKOV_EVENTS
    )


def measure(rounds):
    """Return each round's share, and over all rounds the median error and the intervals held."""
    records = [play() for _, play in rounds]
    shares = np.array(
        [x.true_kwh.sum() / best for x, (best, _) in zip(records, rounds, strict=True)]
    )
    true, expected, low, high = (
        np.array([getattr(each, f"{what}_kwh")[FORECASTS_FROM:] for each in records])
        for what in ("true", "expected", "low", "high")
    )
    return (
        shares,
        np.nanmedian(np.abs(expected / np.where(true, true, np.nan) - 1)),
        ((low <= true) & (true <= high)).mean(),
    )


def print_fleet(name, rounds, parts):
    shares, error, held = measure(rounds)
    print(f"{name:22} {shares.mean():7.3f} {'':7} {error:7.3f} {held:7.3f}", flush=True)
    for part in parts:
        with patch.multiple(constants, **PARTS[part]):
            own_shares, own_error, own_held = measure(rounds)
        changes = own_shares - shares
        share = f"{changes.mean():+7.3f} {changes.std(ddof=1) / len(changes) ** 0.5:7.3f}"
        print(f"  {part:20} {share} {own_error - error:+7.3f} {own_held - held:+7.3f}", flush=True)


@click.command(help=__doc__)
@click.option("--seasons", "count", default=6, show_default=True, type=click.IntRange(2))
@click.option("--first-seed", default=100, show_default=True, help="Lower ones served in design.")
@click.option("--only", multiple=True)
@click.option("--part", "parts", multiple=True, type=click.Choice(list(PARTS)))
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="CRB_SAMPLE_DATA")
def main(count, first_seed, only, parts, data):
    draws = {name: partial(season_round, *fleet) for name, *fleet in fleets(data)}
    observed = {name: (each.draw, each.noise_kwh) for name, each in SCENARIOS.items()} | FLEETS
    draws |= {name: partial(markov_round, *fleet) for name, fleet in observed.items()}
    print(f"{'':22}", *(f"{each:>7}" for each in ("share", "±", "error", "held")))
    for name, draw in draws.items():
        if name in only or not only:
            print_fleet(name, [draw(first_seed + seed) for seed in range(count)], parts or PARTS)


if __name__ == "__main__":
    main()
