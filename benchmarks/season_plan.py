"""Planning a season with a limit of 8 signals, and meeting a target of 100 kW, on `summer`.

    python -m benchmarks.season_plan [--seasons 8] [--only plan|target]

A kWh is worth 1, 2 and 6 in the three contexts. tests/support/planned_seasons.py has the outlooks.
"""

import click
import numpy as np

from crb.pipeline.simulation.summer import USERS, draw_summer, summer_program
from tests.support.planned_seasons import USUAL_EVENTS, decisions, summer_with, value_of

LIMIT, TARGET_KW, FROM_EVENT = 8, 100.0, 6


def print_values(seasons):
    def expecting(factor):
        events = {context: factor * count for context, count in USUAL_EVENTS.items()}
        return summer_with(events, max_signals=LIMIT)

    usual = expecting(1)
    runs = {
        "a lottery": (usual, {"policy": "random"}),
        "oracle, with no plan": (usual, {"policy": "oracle"}),
        "largest": (usual, {"policy": "largest"}),
        "the plan (target: 1.65; aim: 1.85)": (usual, {}),
        "with a right outlook": (usual, {"outlook": "right"}),
        "with wrong outlooks": (usual, {"outlook": "wrong"}),
        "expecting half of the events": (expecting(0.5), {}),
        "expecting twice the events": (expecting(2), {}),
        "no season, a rolling 120 days": (
            summer_with(False, max_signals=LIMIT, period_days=120.0),
            {},
        ),
    }
    lottery = None
    for name, (program, asked) in runs.items():
        values = np.array([value_of(season, program, **asked) for season in seasons])
        lottery = values if lottery is None else lottery
        ratios = values / lottery
        spread = f"(seasons from {ratios.min():.2f} to {ratios.max():.2f})"
        print(f"{name:38}{values.sum() / lottery.sum():6.2f} {spread}", flush=True)


def print_target(seasons):
    program = summer_program().model_copy(update={"budget": 800.0})
    later = [
        x for each in seasons for x in decisions(each, program, target_kw=TARGET_KW)[FROM_EVENT:]
    ]
    kw = np.array([kwh / 3 for _, kwh in later])
    print(f"{TARGET_KW:g} kW at 0.9, from event {FROM_EVENT + 1}:")
    print(f"  met in {np.mean(kw >= TARGET_KW):.1%} of {len(kw)} events (target: 85%)")
    print(
        f"  {np.mean([x.signals for x, _ in later]):.0f} signals on average (target: at most 200)"
    )
    print(f"  {kw.mean():.0f} kW on average")


@click.command(help=__doc__)
@click.option("--seasons", "count", default=8, show_default=True)
@click.option("--first-seed", default=100, show_default=True, help="Lower ones served in design.")
@click.option("--only", type=click.Choice(["plan", "target"]))
def main(count, first_seed, only):
    seasons = [draw_summer(USERS, first_seed + seed) for seed in range(count)]
    if only != "plan":
        print_target(seasons)
    if only != "target":
        print_values(seasons)


if __name__ == "__main__":
    main()
