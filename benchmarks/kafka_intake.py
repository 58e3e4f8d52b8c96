"""Part of kafka_workers.py: the workers' intake against a bare kafka-python loop.

Intake is all of a worker's work on a row: fetching, validating and storing it. The bare loop only
counts single records. Each figure is the best of three, taken in turn.
"""

import time
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from crb.consumers.decider.worker import Decider
from crb.consumers.learner.worker import Learner
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name
from crb.producers.program_file import write_program
from crb.producers.publisher import Publisher
from crb.schemas.inputs import PER_USER, Context, EnrollmentBatch
from crb.schemas.program import Program

START = datetime(2024, 6, 1, 17, tzinfo=UTC)
HOUR = timedelta(hours=1)
REPEATS = 3


def decide_one_event(log: Log, program: Program, user_ids: list[str]) -> None:
    publisher = Publisher(log, program.name)
    publisher.batch(EnrollmentBatch(user_id=user_ids, action="join", observed_at=START - 9 * HOUR))
    times = {"announced_at": START - HOUR, "start": START, "end": START + HOUR}
    publisher.contexts([Context(event_id="event-1", context="hot", mode="simulated", **times)])
    decider = Decider(program, LogSession(log, program.name, "decider"))
    decider.connect()
    decider.step()


def publish_rows(log: Log, program: Program, kind: str, user_ids: list[str], batched: bool) -> None:
    draw, size = np.random.default_rng(0), len(user_ids)
    shared = {"observed_at": START + 6 * HOUR}
    if kind == "observations":
        columns = {"state": draw.choice(program.states.names, size).tolist()}
    else:
        shared["event_id"] = "event-1"
        columns = {
            "signalled": (draw.random(size) < 0.2).tolist(),
            "reduction_kwh": draw.normal(0.3, 0.5, size).round(3).tolist(),
        }
    columns["user_id"] = user_ids
    single, batch = PER_USER[kind]
    publisher = Publisher(log, program.name)
    if batched:
        publisher.batch(batch(**shared, **columns))
    else:
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        publisher.records(
            kind, ((row["user_id"].encode(), single(**shared, **row).encode()) for row in rows)
        )


def ready_workers(log: Log, program: Program) -> dict[str, Callable[[], None]]:
    """For each topic, the intake of a worker that has read everything else."""
    decider = Decider(program, LogSession(log, program.name, "decider"))
    decider.connect()
    decider.step()
    learner = Learner(program, LogSession(log, program.name, "learner"))
    learner.connect()
    learner._catch_up()

    def intake(session: LogSession, kind: str, read: Callable[[], object]) -> Callable[[], None]:
        def run() -> None:
            read()
            assert session.positions[kind][0] > 0
            assert not session.refusals

        return run

    return {
        "observations": intake(
            decider.session, "observations", lambda: decider.intake.read_users("observations")
        ),
        "outcomes": intake(learner.session, "outcomes", learner._catch_up),
    }


def bare_seconds(broker: str, topic: str, records: int) -> float:
    with KafkaConsumer(bootstrap_servers=broker, auto_offset_reset="earliest") as consumer:
        consumer.assign([TopicPartition(topic, 0)])
        consumer.position(TopicPartition(topic, 0))
        began, count = time.perf_counter(), 0
        while count < records:
            count += sum(map(len, consumer.poll(timeout_ms=1000).values()))
        return time.perf_counter() - began


def one_run(folder: Path, broker: str, name: str, records: int, batched: bool) -> dict[str, float]:
    program = write_program(folder / f"{name}.toml", "heat-wave", records)
    user_ids = [f"home-{row:07}" for row in range(records)]
    seconds = {}
    with closing(open_log(broker)) as log:
        decide_one_event(log, program, user_ids)
        for kind, intake in ready_workers(log, program).items():
            publish_rows(log, program, kind, user_ids, batched)
            began = time.perf_counter()
            intake()
            seconds[f"{kind}, {'batched' if batched else 'single'}"] = time.perf_counter() - began
            if not batched:
                seconds[f"{kind}, bare"] = bare_seconds(broker, topic_name(name, kind), records)
    return seconds


def measure_intake(folder: Path, broker: str, records: int) -> None:
    best: dict[str, float] = {}
    for number, batched in enumerate([False, True] * REPEATS):
        for what, seconds in one_run(folder, broker, f"intake-{number}", records, batched).items():
            best[what] = min(seconds, best.get(what, np.inf))
    print(f"Intake of {records:,} rows      rows a second   against bare   target")
    for kind in ("observations", "outcomes"):
        for how, target in (("bare", ""), ("single", "0.5"), ("batched", "5")):
            seconds = best[f"{kind}, {how}"]
            ratio = best[f"{kind}, bare"] / seconds
            print(f"  {f'{kind}, {how}':26}{records / seconds:13,.0f}{ratio:15.2f}{target:>9}")
