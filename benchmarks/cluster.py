"""From a season's outcomes on the log to a model and a decision, on a real Dask cluster.

    python -m benchmarks.cluster [--users 1000000 --users 10000000] [--events 30] [--workers 4]

The scheduler, its workers, `crb learner` and `crb decider` are processes on 127.0.0.1, and the log
is the embedded one. So that one machine can hold them, the decider starts after the others have
ended. With `--workers 0` the learner runs alone, and `--beside COMMIT` then also runs that commit's
workers on the same records. A small fleet goes first, unreported, so that no figure includes
compiling. Ten million users need 50 GB of disk. Linux only.
"""

import sys
import tempfile
import time
from contextlib import ExitStack, closing
from itertools import product
from pathlib import Path

import click
import psutil

from benchmarks.beside import sources
from benchmarks.large_log import COPY_USERS, LargeSeason
from benchmarks.measuring import await_quiet, cpu_s, peak_gib
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.newest import newest_model_and_report
from crb.producers.publisher import Publisher
from tests.support.dask_cluster import DaskCluster

PROGRAM = 'name = "summer"\nbudget = 0.2\ncontexts.bins = { temperature_c = [33, 36] }\n'


class Worker:
    def __init__(self, stack, source, folder, role, *options):
        self._output = folder / f"{role}.log"
        places = "--program", folder / "summer.toml", "--broker", folder / "log.db"
        places += "--state-dir", folder / "state", "--json-logs"
        command = [sys.executable, "-m", "crb", role, *places, *options]
        self.process = psutil.Popen(
            command, cwd=source, stderr=stack.enter_context(self._output.open("w"))
        )
        stack.callback(lambda: self.process.poll() is None and self.process.kill())

    def wait_for(self, text):
        """Returns the time at which it was seen."""
        while text not in self._output.read_text():
            assert self.process.poll() is None, self._output.read_text()
            time.sleep(0.05)
        return time.monotonic()

    def stop(self):
        """Returns its peak."""
        peak = peak_gib(self.process)
        self.process.terminate()
        while self.process.status() != psutil.STATUS_ZOMBIE:  # It saves a checkpoint first.
            peak = max(peak, peak_gib(self.process))
            time.sleep(0.05)
        self.process.wait()
        return peak


def measure(source, folder, season, users, events, workers):
    """Yields each figure with its name."""
    (folder / "summer.toml").write_text(PROGRAM)
    with ExitStack() as stack, closing(open_log(str(folder / "log.db"))) as log:
        season.write(log, users, slice(events - 1))
        options, helpers = [], []
        if workers:
            cluster = stack.enter_context(DaskCluster(folder)).add_workers(workers)
            options, helpers = ["--cluster", cluster.address], [cluster.scheduler, *cluster.workers]
        began_s = time.monotonic()
        learner = Worker(stack, source, folder, "learner", *options)
        everyone = [learner.process, *helpers]
        yield (
            "an empty state to the first model, s",
            learner.wait_for(f"published model {events - 1}-") - began_s,
        )
        yield "  CPU of the learner and the cluster, s", cpu_s(*everyone)

        await_quiet(*everyone)  # It goes on to measure drift and to save a checkpoint.
        learner.process.suspend()  # So that writing the last event is not timed.
        season.write(log, users, slice(events - 1, events), enroll=False)
        began_s, before_s = time.monotonic(), cpu_s(*everyone)
        learner.process.resume()
        yield (
            "one more event to its model, s",
            learner.wait_for(f"published model {events}-") - began_s,
        )
        yield "  CPU of the learner and the cluster, s", cpu_s(*everyone) - before_s
        manifest, _ = newest_model_and_report(log, "summer")
        assert (manifest.users, manifest.converged) == (users, True)
        yield "  of which estimating and solving, s", manifest.solve_seconds
        if workers:
            yield "the largest Dask worker's peak, GiB", max(map(peak_gib, cluster.workers))
            yield "the scheduler's peak, GiB", peak_gib(cluster.scheduler)
        yield "the learner's peak, GiB", learner.stop()
        stack.close()

        decider = Worker(stack, source, folder, "decider")
        decider.wait_for("is ready")
        await_quiet(decider.process)
        began_s = time.monotonic()
        Publisher(log, "summer").contexts([season.next_context])
        yield (
            "context to committed decision, s",
            decider.wait_for(f"model {manifest.model}") - began_s,
        )
        yield "the decider's peak, GiB", peak_gib(decider.process)


@click.command(help=__doc__)
@click.option("--users", "sizes", multiple=True, default=[1_000_000, 10_000_000], show_default=True)
@click.option("--events", default=30, show_default=True)
@click.option("--workers", default=4, show_default=True)
@click.option("--beside", metavar="COMMIT", help="Also measure this commit's workers.")
def main(sizes, events, workers, beside):
    if beside and workers:
        raise click.UsageError("--beside needs --workers 0")
    season = LargeSeason(events)
    with tempfile.TemporaryDirectory() as name:
        checkouts = sources(beside, Path(name, "beside"))
        for source in checkouts.values():
            with tempfile.TemporaryDirectory() as folder:
                list(measure(source, Path(folder), season, 3 * COPY_USERS, events, workers=0))
        for users, (label, source) in product(sizes, checkouts.items()):
            print(f"{label}: {users:,} users, {events} events, {workers} Dask workers")
            with tempfile.TemporaryDirectory() as folder:
                for figure, value in measure(source, Path(folder), season, users, events, workers):
                    print(f"  {figure:44}{value:9.2f}", flush=True)


if __name__ == "__main__":
    main()
