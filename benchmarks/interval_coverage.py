"""How often the backtest's 95% intervals hold the truth.

    python -m benchmarks.interval_coverage [--logs 100] [--london FOLDER]

The logs are simulated, with every effect known. With --london they are instead real readings of
homes that were never signalled, with invented signals and a known effect, or none.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import cycle, islice, product
from pathlib import Path

import click
import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.backtest.assumed import assume_program
from crb.pipeline.backtest.gain import Gain, OffPolicyEvaluator
from crb.pipeline.backtest.log_messages import LogMessages
from crb.pipeline.backtest.run import observe
from crb.pipeline.backtest.walk import walk
from crb.pipeline.tables.event_log import EventLog
from tests.support import london_placebo
from tests.support.known_logs import simulate

EPOCHS = 6
COLUMNS = ("learner", "random", "logged", "difference", "beats random")
DESIGNS = {
    "lottery": {"logger": "lottery"},
    "targeted": {"logger": "targeted"},
    "best so far": {"logger": "best-so-far"},
    "lottery, estimated": {"logger": "lottery", "propensities": False},
    "targeted, estimated": {"logger": "targeted", "propensities": False},
    "best so far, estimated": {"logger": "best-so-far", "propensities": False},
    "best lately, estimated": {"logger": "best-lately", "propensities": False},
    "everyone, placebo bias": {"logger": "everyone", "placebo": True},
    "lottery, 12 users": {"logger": "lottery", "users": 12, "events": 40},
    "lottery, 6 events": {"logger": "lottery", "users": 200, "events": 6},
    "best lately, estimated, 1,000 users": {
        "logger": "best-lately",
        "propensities": False,
        "users": 1000,
    },
}


def check(log: EventLog, effect_kwh: Floats) -> dict[str, bool]:
    """Whether each interval that the log supports holds its truth."""
    # Learning takes nearly all of the time, and an interval must hold however often it is done.
    epochs = {"epoch_events": len(log.event_ids) // EPOCHS}
    program = assume_program(log, None, "coverage").program.model_copy(update=epochs)
    messages = LogMessages(log, program, None)
    evaluator = OffPolicyEvaluator(observe(log))
    choices = walk(messages, ["learner", "random"], assumed=True).choices
    signals = {name: each.probability for name, each in choices.items()}
    gains = {name: evaluator.gain(each) for name, each in signals.items()}
    signals["logged"], gains["logged"] = log.signalled * 1.0, evaluator.logged_gain()
    truths = {
        name: np.average(effect_kwh[evaluator.scored], weights=each[evaluator.scored])
        for name, each in signals.items()
    }
    intervals = {name: each.interval() for name, each in gains.items() if isinstance(each, Gain)}
    found = {}
    if isinstance(gains["learner"], Gain) and isinstance(gains["random"], Gain):
        intervals["difference"] = gains["learner"].versus(gains["random"])
        truths["difference"] = truths["learner"] - truths["random"]
        found["beats random"] = intervals["difference"].low > 0
    return found | {name: each.low <= truths[name] <= each.high for name, each in intervals.items()}


def print_row(label: str, logs: Iterable[tuple[EventLog, Floats]]) -> None:
    results = defaultdict(list)
    for log, effect_kwh in logs:
        for name, held in check(log, effect_kwh).items():
            results[name].append(held)
    cells = (f"{sum(results[name])}/{len(results[name])}" for name in COLUMNS)
    print(f"{label:<36}", *(f"{cell:>12}" for cell in cells), flush=True)


def simulated(design: dict[str, object], count: int) -> Iterator[tuple[EventLog, Floats]]:
    """In every other log the signals have no effect at all."""
    for seed in range(count):
        known = simulate(seed=seed, effect=seed % 2, **({"users": 50, "events": 30} | design))
        yield known.event_log(), known.effect_kwh


@click.command(help=__doc__)
@click.option("--logs", default=100, show_default=True, help="Logs for each row.")
@click.option("--london", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(logs: int, london: Path | None) -> None:
    print(f"{'':<36}", *(f"{name:>12}" for name in COLUMNS))
    if london is None:
        for label, design in DESIGNS.items():
            print_row(label, simulated(design, logs))
        return
    with tempfile.TemporaryDirectory() as scratch:
        prepared = list(london_placebo.placebo_logs(london, Path(scratch)).values())
    for effect_kw, share in product((0.0, london_placebo.EFFECT_KW), (0.3, 1.0)):
        # The baselines take turns. With all signalled and no effect, nothing is left to draw.
        count = len(prepared) if share == 1 and not effect_kw else logs
        turns = enumerate(islice(cycle(prepared), count))
        print_row(
            f"{effect_kw:g} kW, {share:.0%} signalled",
            (london_placebo.invent_signals(log, seed, share, effect_kw) for seed, log in turns),
        )


if __name__ == "__main__":
    main()
