"""What the log alone can tell of whether a program's workers are able to work."""

import time
from contextlib import closing
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel

from crb.consumers.runtime.blockages import PATIENCE_S, describe_blockage, partitions_behind
from crb.consumers.runtime.lease import HEARTBEAT_S, MISSED_HEARTBEATS
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.lineage import lost_decisions
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_specs, workers_spec
from crb.pipeline.transport.wire.workers import Heartbeat, decode_heartbeats

_STATES = {"claim": "active", "released": "stopped", "left": "stopped"}


class WorkerStatus(BaseModel):
    role: str
    process: str
    state: Literal["active", "standby", "silent", "stopped"]
    heard_at: datetime
    error: str | None


class LogHealth(BaseModel):
    workers: list[WorkerStatus]
    blocked_topics: list[str]
    warnings: list[str]

    def facts(self) -> dict[str, str]:
        """Return the lines that `crb status` shows, by their labels."""
        workers = {
            f"{each.role} {each.process}": f"{each.state}, last heard {each.heard_at:%F %T%z}"
            + (f": {each.error}" if each.error else "")
            for each in self.workers
        }
        return workers | {f"warning {number}": text for number, text in enumerate(self.warnings, 1)}


def read_log_health(log: Log, name: str) -> LogHealth:
    existing = log.topics()
    specs = [spec for spec in (*topic_specs(name), workers_spec(name)) if spec.name in existing]
    blockages = {spec.name: text for spec in specs if (text := _blockage(log, spec.name))}
    warnings, workers = list(blockages.values()), []
    if workers_spec(name).name in existing:
        workers = _workers(log, name)
        warnings += filter(None, [lost_decisions(log, name)])
    return LogHealth(
        workers=workers, blocked_topics=list(blockages), warnings=warnings + log.warnings(specs)
    )


def _blockage(log: Log, topic: str) -> str | None:
    deadline = time.monotonic() + PATIENCE_S
    with closing(log.reader(topic)) as reader:
        ends = reader.ends(to_high_watermark=True)
        while partitions_behind(ends, visible := reader.ends()):
            if time.monotonic() > deadline:
                return describe_blockage(topic, visible, ends)
            time.sleep(0.1)
    return None


def _workers(log: Log, name: str) -> list[WorkerStatus]:
    """Return, for each role, the process that claimed it last and those that were heard since."""
    last: dict[tuple[str, str], tuple[int, Heartbeat]] = {}
    for record, heartbeat in decode_heartbeats(read_topic(log, workers_spec(name).name)):
        if heartbeat.state == "claim":
            last = {key: heard for key, heard in last.items() if key[0] != heartbeat.role}
        last[heartbeat.role, heartbeat.process] = record.timestamp_ms, heartbeat
    return [
        _status(heartbeat, heard_ms / 1000)
        for _, (heard_ms, heartbeat) in sorted(last.items())
        if heartbeat.state != "left" or heartbeat.error
    ]


def _status(heartbeat: Heartbeat, heard_s: float) -> WorkerStatus:
    state = _STATES.get(heartbeat.state, heartbeat.state)
    if state != "stopped" and time.time() - heard_s > MISSED_HEARTBEATS * HEARTBEAT_S:
        state = "silent"
    fields = heartbeat.model_dump(include={"role", "process", "error"})
    heard_at = datetime.fromtimestamp(heard_s, UTC)
    return WorkerStatus.model_validate(fields | {"state": state, "heard_at": heard_at})
