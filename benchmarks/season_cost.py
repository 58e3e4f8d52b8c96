"""What a season's plan and a target cost, for a large fleet of `summer` with a limit of 8 signals.

    python -m benchmarks.season_cost [--users 1000000]

The engine plays 12 events. The next is then worked out with and without each.
"""

import tracemalloc
from collections import deque
from dataclasses import replace

import click
import numpy as np

from benchmarks.measuring import timed
from crb.pipeline.engine.loop import Loop
from crb.pipeline.learning.shared_estimate import estimate
from crb.pipeline.planning.solve import solve
from crb.pipeline.simulation.season import SeasonWorld
from crb.pipeline.simulation.summer import draw_summer, summer_program
from crb.pipeline.simulation.world import play
from crb.pipeline.transport.wire.decisions import encode_decision
from crb.schemas.fields import to_micros
from tests.support.planned_seasons import summer_with

EVENTS = 12


def seconds(work):
    return timed(work)[0]


def allocated_gib(work):
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**30


@click.command(help=__doc__)
@click.option("--users", default=1_000_000, show_default=True)
def main(users):
    rarely = {"epoch_events": EVENTS // 2, "budget": 0.2}
    planned, plain = (
        x.model_copy(update=rarely) for x in (summer_with(max_signals=8), summer_program())
    )
    world, loop = SeasonWorld(draw_summer(users, seed=0), planned), Loop(planned)
    deque(play(world, loop, EVENTS), 0)
    engine, held, context = loop.engine, loop.held, world.context()

    def announced(**fields):
        asked = context.model_copy(update=fields)
        return engine.preview(asked, to_micros(context.announced_at))

    evidence, candidates = engine.epoch().evidence.take(), engine.candidates(announced())
    problem = estimate(evidence, plain).problem(plain, np.arange(users))
    solving = seconds(lambda: solve(problem))
    planning = seconds(lambda: candidates.scores(planned, held))
    planning -= seconds(lambda: replace(candidates, future=None).scores(planned, held))
    print(f"{users:,} users: a solve takes {solving:.2f} s, and the plan {planning:.2f} s more")
    print(f"  both over the solve alone: {1 + planning / solving:.2f} (target: at most 3)")
    gib = allocated_gib(lambda: candidates.scores(planned, held))
    print(f"  the plan's arrays, with the scores: {gib:.2f} GiB (target: at most 2)")

    def deciding(**fields):
        def work():
            deque(encode_decision(engine.draft(announced(**fields), held, context.announced_at)), 0)

        return seconds(work)

    engine.program = plain
    without, with_target = deciding(), deciding(target_kw=users / 20)
    print(
        f"a decision and its messages take {without:.2f} s, and with a target {with_target:.2f} s"
    )
    print(f"  {with_target / without:.2f} times (target: at most 1.5)")


if __name__ == "__main__":
    main()
