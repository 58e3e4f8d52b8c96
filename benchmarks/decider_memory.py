"""The decider's peak memory on a large fleet, through all that it does in a season.

    python -m benchmarks.decider_memory [--users 1000000] [--events 30] [--beside COMMIT]

`crb decider` reads the season of large_log.py from the embedded log, and loads a model. It then
replaces that with a newer one, decides an event, reads its decision back and saves a checkpoint.
The models are the 10,000 real users' own, repeated, so no learner runs. Ten million users need
35 GB of disk. Linux only.
"""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import click

from benchmarks.beside import sources
from benchmarks.cluster import PROGRAM, Worker
from benchmarks.large_log import LargeSeason
from benchmarks.measuring import await_quiet, peak_gib
from crb.pipeline.transport.connect import open_log
from crb.producers.publisher import Publisher


def measure(source, folder, season, users):
    """Yield each figure with its name. Each peak is the highest since the start."""
    (folder / "summer.toml").write_text(PROGRAM)
    with ExitStack() as stack, closing(open_log(str(folder / "log.db"))) as log:
        season.write(log, users)
        season.write_model("first")
        decider = Worker(stack, source, folder, "decider")
        decider.wait_for("is ready")
        await_quiet(decider.process)
        yield "peak after reading the log, GiB", peak_gib(decider.process)
        season.write_model("second")
        await_quiet(decider.process)
        yield "after a newer model, GiB", peak_gib(decider.process)
        began_s = time.monotonic()
        Publisher(log, "summer").contexts([season.next_context])
        seconds = decider.wait_for("model second") - began_s
        await_quiet(decider.process)
        yield "after a decision and a checkpoint, GiB", decider.stop()
        yield "context to committed decision, s", seconds


@click.command(help=__doc__)
@click.option("--users", default=1_000_000, show_default=True, help="A multiple of 10,000.")
@click.option("--events", default=30, show_default=True)
@click.option("--beside", metavar="COMMIT", help="Also measure this commit's decider.")
def main(users, events, beside):
    season = LargeSeason(events)
    with tempfile.TemporaryDirectory() as name:
        for label, source in sources(beside, Path(name, "beside")).items():
            print(f"{label}: {users:,} users, {events} events")
            with tempfile.TemporaryDirectory() as folder:
                for figure, value in measure(source, Path(folder), season, users):
                    print(f"  {figure:44}{value:9.2f}", flush=True)


if __name__ == "__main__":
    main()
