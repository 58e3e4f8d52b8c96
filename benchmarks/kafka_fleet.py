"""Part of kafka_workers.py: `crb learner` and `crb decider` as processes, with a simulated fleet.

The fleet is the heat-wave scenario, with 6 contexts and 8 states.
"""

import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from benchmarks.measuring import await_quiet, cpu_s, pause, peak_gib
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.feed import read_backwards
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.models import MANIFEST_KEY
from crb.producers.lockstep import Lockstep
from crb.producers.program_file import write_program
from crb.producers.simulated import SimulatedFleet
from crb.schemas.inputs import Context
from crb.schemas.outputs import Decision, ModelManifest
from crb.schemas.program import Program

FLEET_EVENTS = 4  # The first has no model, and is left out of the times.
MEMORY_USERS = 2000
Workers = dict[str, psutil.Popen]


class Timed(Lockstep):
    """Announces each event once the workers have taken in the observations and gone quiet."""

    def __init__(self, log: Log, program: Program, workers: Workers) -> None:
        super().__init__(log, program, None)
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self._processes = self._decider, self._learner = workers["decider"], workers["learner"]
        self._ends = log.reader(topic_name(program.name, "decisions")).ends

    def decide(self, context: Context) -> Decision:
        await_quiet(*self._processes)
        before, began_s, used_s = self._ends(), time.time(), cpu_s(self._decider)
        self.publisher.contexts([context])
        while self._ends() == before:
            pause(0.01, *self._processes)
        self.seconds["context to committed decision, s"].append(time.time() - began_s)
        self.seconds["  the decider's CPU in that, s"].append(cpu_s(self._decider) - used_s)
        return super().decide(context)

    def learn(self, users: int) -> None:
        """The first model may have only some of the outcomes, so the last one is timed."""
        if not self._decided:
            return
        began_s, used_s = time.time(), cpu_s(self._learner)
        while not self._has_model():
            pause(0.1, *self._processes)
        await_quiet(*self._processes)
        records = read_backwards(self._log, topic_name(self._program.name, "models"))
        manifest = next(record for record in records if record.key == MANIFEST_KEY)
        self.seconds["last outcome to model, s"].append(manifest.timestamp_ms / 1000 - began_s)
        solve_seconds = ModelManifest.model_validate_json(manifest.value).solve_seconds
        self.seconds["  estimating and solving in that, s"].append(solve_seconds)
        self.seconds["  the learner's CPU in that, s"].append(cpu_s(self._learner) - used_s)


class Hurried(Lockstep):
    """Does not wait for the learner, which solves as often as it can."""

    def learn(self, users: int) -> None:
        pass


@contextmanager
def running(folder: Path, broker: str, name: str, users: int) -> Iterator[tuple[Program, Workers]]:
    path = folder / f"{name}.toml"
    program = write_program(path, "heat-wave", users)
    options = ["--program", path, "--broker", broker, "--state-dir", folder / name]
    workers = {
        role: psutil.Popen([sys.executable, "-m", "crb", role, *options], stderr=subprocess.DEVNULL)
        for role in ("decider", "learner")
    }
    try:
        yield program, workers
    finally:
        for worker in workers.values():
            worker.kill()
            worker.wait()


def one_fleet(folder: Path, broker: str, users: int) -> dict[str, float]:
    with (
        running(folder, broker, f"fleet-{users}", users) as (program, workers),
        closing(open_log(broker)) as log,
    ):
        timed = Timed(log, program, workers)
        models = [each.decision.model for each in SimulatedFleet(program).play(timed, FLEET_EVENTS)]
        assert len(set(models)) == FLEET_EVENTS, f"an event went without a new model: {models}"
        figures = {what: statistics.median(each[1:]) for what, each in timed.seconds.items()}
        return figures | {f"{role}'s peak, GiB": peak_gib(each) for role, each in workers.items()}


def measure_fleets(folder: Path, broker: str, users: int) -> None:
    small, large = (one_fleet(folder, broker, size) for size in (users // 10, users))
    title = f"Median of events 2 to {FLEET_EVENTS}, users:"
    print(f"{title:36}{users // 10:10,}{users:12,}   growth")
    for what in small:
        print(f"  {what:34}{small[what]:10.2f}{large[what]:12.2f}{large[what] / small[what]:9.1f}")
    print("  Targets at a million: 5 s to a decision, the decider within 2 GiB, growth up to 10.")


def measure_memory(folder: Path, broker: str, events: int) -> None:
    with (
        running(folder, broker, "memory", MEMORY_USERS) as (program, workers),
        closing(open_log(broker)) as log,
    ):
        resident_mib = defaultdict(list)
        for _ in SimulatedFleet(program).play(Hurried(log, program, None), events):
            for role, worker in workers.items():
                resident_mib[role].append(worker.memory_info().rss / 2**20)
    ends = [events * quarter // 4 for quarter in range(1, 5)]
    title = f"Most MiB, {MEMORY_USERS:,} users, to event"
    print(f"{title:34}" + "".join(f"{end:7,}" for end in ends) + "   last / second quarter")
    for role, samples in resident_mib.items():
        most = [max(samples[end - events // 4 : end]) for end in ends]
        print(
            f"  {role:32}" + "".join(f"{mib:7.0f}" for mib in most) + f"{most[3] / most[1]:10.2f}"
        )
