"""From a context on Kafka to its committed decision, and the decider's peak memory.

    python -m benchmarks.decision [--users 1000000] [--beside COMMIT] [--only observed|derived]

It starts a broker of its own, and `crb decider` as a process. With --beside, that commit's decider
gets the same records, and the two take turns. Users have 6 contexts and 8 states, which are either
observed before each event or derived from 30 past events. Linux only.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import click
import psutil

from benchmarks.beside import sources
from benchmarks.decision_records import PAST_EVENTS, Records
from benchmarks.measuring import await_quiet, cpu_s, pause, peak_gib
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.feed import read_backwards
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name
from crb.producers.publisher import Publisher
from crb.schemas.inputs import Context
from crb.schemas.outputs import Decision
from tests.support.kafka_broker import KafkaBroker

EVENTS = 5


class Decider:
    """One checkout's decider, on a program of its own."""

    def __init__(self, label: str, source: Path, log: Log, name: str) -> None:
        self.label, self.publisher = label, Publisher(log, name)
        self.seconds: list[float] = []
        self.cpu_seconds: list[float] = []
        self._source, self._log, self._name = source, log, name

    @contextmanager
    def running(self, records: Records, folder: Path, broker: str) -> Iterator[None]:
        path = folder / f"{self._name}.toml"
        path.write_text(records.program_text(self._name))
        command = [sys.executable, "-m", "crb", "decider", "--program", path, "--broker", broker]
        command += ["--state-dir", folder / self._name]
        self.process = psutil.Popen(command, cwd=self._source, stderr=subprocess.DEVNULL)
        try:
            yield
        finally:
            self.process.kill()
            self.process.wait()

    def decide(self, context: Context) -> Decision:
        """Times one event, and returns the last part of its decision."""
        topic = topic_name(self._name, "decisions")
        with closing(self._log.reader(topic)) as reader:
            before, began_s, used_s = reader.ends(), time.perf_counter(), cpu_s(self.process)
            self.publisher.contexts([context])
            while reader.ends() == before:
                pause(0.01, self.process)
        self.seconds.append(time.perf_counter() - began_s)
        self.cpu_seconds.append(cpu_s(self.process) - used_s)
        return Decision.model_validate_json(next(read_backwards(self._log, topic)).value)


def measure(records: Records, deciders: list[Decider]) -> None:
    for decider in deciders:
        await_quiet(decider.process, seconds=3)
    for number in range(EVENTS):
        for kind, pair in records.news(number):
            for decider in deciders:
                decider.publisher.records(kind, [pair])
        for turn in deciders[:: (-1) ** number]:
            for decider in deciders:
                await_quiet(decider.process)
            part = turn.decide(records.context(number))
            assert part.model, f"{turn.label} decided without the model"
            assert (part.enrolled, part.signals) == (records.users, records.users // 5)
    await_quiet(deciders[-1].process)


def report(deciders: list[Decider]) -> None:
    first = statistics.median(deciders[0].seconds)
    for decider in deciders:
        seconds = decider.seconds
        print(
            f"  {decider.label:10}{statistics.median(seconds):6.2f} s"
            f" ({min(seconds):.2f} to {max(seconds):.2f}),"
            f" {statistics.median(decider.cpu_seconds):.2f} s of CPU,"
            f" peak {peak_gib(decider.process):.2f} GiB"
            + (
                f"; this one takes {first / statistics.median(seconds):.2f} of that"
                * (decider is not deciders[0])
            ),
            flush=True,
        )


@click.command(help=__doc__)
@click.option("--users", default=1_000_000, show_default=True)
@click.option("--beside", metavar="COMMIT", help="Also time this commit's decider.")
@click.option("--only", type=click.Choice(["observed", "derived"]))
def main(users: int, beside: str | None, only: str | None) -> None:
    with (
        tempfile.TemporaryDirectory() as name,
        KafkaBroker(Path(name, "kafka")) as broker,
        closing(open_log(broker.address)) as log,
    ):
        folder = Path(name)
        checkouts = sources(beside, folder / "beside")
        for states in [only] if only else ["observed", "derived"]:
            records = Records(users, derived=states == "derived")
            deciders = [
                Decider(label, source, log, f"{states}-{number}")
                for number, (label, source) in enumerate(checkouts.items())
            ]
            for kind, pair in records.history():
                for decider in deciders:
                    decider.publisher.records(kind, [pair])
            with ExitStack() as stack:
                for decider in deciders:
                    stack.enter_context(decider.running(records, folder, broker.address))
                measure(records, deciders)
                past = f", {PAST_EVENTS} past events" * records.derived
                print(f"{users:,} users, {states} states{past}: median of {EVENTS} events")
                report(deciders)


if __name__ == "__main__":
    main()
