"""Detects topics that are blocked because a producer has left a transaction open on them.

A reader of committed records stops at the first record of an open transaction. All that follows is
hidden until that transaction ends, whoever wrote it.
"""

import logging
import time
from dataclasses import dataclass

from crb.pipeline.transport.log import Positions
from crb.pipeline.transport.topics import topic_name

# How long a transaction that is merely under way is waited for.
PATIENCE_S = 2.0
_BLOCKED_AFTER_S = 5.0
# The learner's own transactions are long, and a decision is sound without the newest model.
DISPENSABLE = "models"

_logger = logging.getLogger(__name__)


@dataclass
class _Wait:
    ends: Positions
    since_s: float
    blocked: bool = False


class Blockages:
    """Tracks how long open transactions have hidden the end of each topic.

    A wait lasts until the end that was first seen is reached. So a producer whose short
    transactions follow each other without a gap blocks nothing.
    """

    def __init__(self, program_name: str) -> None:
        self.last_blocked_us: dict[str, int] = {}  # By kind.
        self._program_name = program_name
        self._waits: dict[str, _Wait] = {}

    @property
    def any_input_blocked(self) -> bool:
        """Return whether a topic that the worker cannot do without is blocked."""
        return any(self.blocked(kind) for kind in self._waits if kind != DISPENSABLE)

    def blocked(self, kind: str) -> bool:
        return kind in self._waits and self._waits[kind].blocked

    def seconds(self, kind: str) -> float:
        """Return for how long records have been hidden, or 0 if none is."""
        wait = self._waits.get(kind)
        return time.monotonic() - wait.since_s if wait else 0.0

    def note(self, kind: str, positions: Positions, ends: Positions) -> None:
        """Update a topic's wait, after a read has gone as far as it can towards `ends`."""
        topic, wait = topic_name(self._program_name, kind), self._waits.get(kind)
        if wait and not partitions_behind(wait.ends, positions):
            if wait.blocked:
                _logger.info("%s is no longer blocked, after %.0f s", topic, self.seconds(kind))
            del self._waits[kind]
        if not partitions_behind(ends, positions):
            return
        wait = self._waits.setdefault(kind, _Wait(ends, time.monotonic()))
        if self.seconds(kind) >= _BLOCKED_AFTER_S:
            self.last_blocked_us[kind] = time.time_ns() // 1000
            if not wait.blocked:
                wait.blocked = True
                _logger.warning("%s", describe_blockage(topic, positions, ends))

    def forget(self, kind: str) -> None:
        self._waits.pop(kind, None)
        self.last_blocked_us.pop(kind, None)


def describe_blockage(topic: str, positions: Positions, ends: Positions) -> str:
    places = ", ".join(
        f"partition {partition} at offset {positions.get(partition, 0)}"
        for partition in partitions_behind(ends, positions)
    )
    return f"{topic} is blocked by a transaction that a producer has left open: {places}"


def partitions_behind(ends: Positions, positions: Positions) -> list[int]:
    """Return the partitions whose position has not yet reached their end."""
    return [partition for partition, end in ends.items() if positions.get(partition, 0) < end]
