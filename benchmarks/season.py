"""One real season: the learner's share of an oracle's kWh, its forecasts, and the drift alarm.

    python -m benchmarks.season [--seasons 8] [--only NAME]... [--alarms] [--data FOLDER]

All use the program file's defaults and a budget of 20%. `--data` is the folder of real meter data.
"""

from pathlib import Path

import click
import numpy as np

from crb.pipeline.simulation.compare import compare_seasons
from crb.pipeline.simulation.summer import EVENTS, USERS, draw_summer, summer_program
from crb.schemas.program import Contexts
from tests.support import seasons

FORECASTS_FROM = 5


def fleets(data):
    """Each name, with how to draw a season, its contexts and its number of events."""
    summer, one = summer_program().contexts, Contexts(labels=["all"])
    yield "summer", lambda seed: draw_summer(USERS, seed), summer, EVENTS
    yield "shuffled", lambda seed: seasons.shuffled_summer(USERS, seed), summer, EVENTS
    yield "cluttered", lambda seed: seasons.cluttered_summer(USERS, seed), summer, EVENTS
    yield "habituating", lambda seed: seasons.habituating_summer(USERS, seed), summer, EVENTS
    yield "fading", lambda seed: seasons.fading_summer(USERS, seed), summer, EVENTS
    yield "quitting", lambda seed: seasons.quitting_summer(USERS, seed), summer, EVENTS
    cold = Contexts(bins={"temperature_c": [-10]})
    yield "winter", lambda seed: seasons.winter(1000, seed), cold, 20
    yield "labelled", lambda seed: seasons.labelled_winter(1000, seed), cold, 18
    two_times, three_times = Contexts(bins={"hour": [17]}), Contexts(bins={"hour": [10, 16]})
    yield "chargers", lambda seed: seasons.car_chargers(1000, seed), two_times, 24
    yield "shifts", lambda seed: seasons.shift_homes(1000, seed), three_times, 24
    yield "sites", lambda seed: seasons.mixed_sites(1000, seed), one, 24
    if data:
        yield "swiss", seasons.swiss_homes(data), one, 25
        yield "london", seasons.london_homes(data), one, 57


def print_shares(name, drawn, program, events):
    rivals = compare_seasons(drawn, program, ["oracle", "largest", "random"], events)
    records = [seasons.learners_record(each, program, events) for each in drawn]
    true, expected, low, high = (
        np.array([getattr(each, f"{what}_kwh") for each in records])
        for what in ("true", "expected", "low", "high")
    )
    best = rivals["oracle"].kwh
    shares = [true.sum() / best.sum(), true[:, :10].sum() / best[:, :10].sum()]
    shares += [rivals[each].share_of(rivals["oracle"]) for each in ("largest", "random")]
    ratios, told = (expected / true)[:, FORECASTS_FROM:], ~np.isnan(low)
    told[:, :FORECASTS_FROM] = False
    forecasts = [
        np.nanmedian(np.abs(ratios - 1)),
        np.nanmedian(ratios),
        np.nanquantile(ratios, 0.95),
    ]
    forecasts += [
        ((low <= true) & (true <= high))[told].mean(),
        np.nanmedian((high - low) / 2 / true),
    ]
    print(f"{name:12}", *(f"{each:9.3f}" for each in shares + forecasts), flush=True)


def print_alarms(name, drawn, program, events):
    """A steady season, and the same with the response halved from two thirds of the way."""
    false_alarms, delays, fall = 0, [], 2 * events // 3
    for season in drawn:
        on = seasons.learners_record(season, program, events, [1.0] * events).alarms > 0
        false_alarms += np.count_nonzero(np.diff(on, prepend=False) & on)
        responses = [1.0] * fall + [0.5] * (events - fall)
        on = seasons.learners_record(season, program, events, responses).alarms[fall:] > 0
        delays.append(str(on.argmax() + 1) if on.any() else f">{len(on)}")
    steady = f"{false_alarms} false alarms in {len(drawn) * events} events"
    print(f"{name:12} {steady}; events to see a halving: {' '.join(delays)}", flush=True)


@click.command(help=__doc__)
@click.option("--seasons", "count", default=8, show_default=True)
@click.option("--first-seed", default=100, show_default=True, help="Lower ones served in design.")
@click.option("--only", multiple=True)
@click.option("--alarms", is_flag=True)
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="CRB_SAMPLE_DATA")
def main(count, first_seed, only, alarms, data):
    if not alarms:
        shares = "learner", "first 10", "largest", "random"
        forecasts = "med error", "med ratio", "95% ratio", "held", "± width"
        print(f"{'':12}", *(f"{each:>9}" for each in shares + forecasts))
    for name, draw, contexts, events in fleets(data):
        if name in only or not only:
            program = summer_program().model_copy(update={"contexts": contexts})
            drawn = [draw(first_seed + seed) for seed in range(count)]
            (print_alarms if alarms else print_shares)(name, drawn, program, events)


if __name__ == "__main__":
    main()
