"""Tracks how far a worker has read each topic, and handles records that are hidden or lost."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing

from crb.consumers.runtime.blockages import DISPENSABLE, PATIENCE_S, Blockages
from crb.pipeline.arrays import Saved
from crb.pipeline.transport.feed import drain, read_range, remaining
from crb.pipeline.transport.lineage import (
    loss_horizon_us,
    lost_decisions,
    read_lineage,
    topic_id,
    write_lineage,
)
from crb.pipeline.transport.log import Log, OffsetsLost, Positions, Reader, Record
from crb.pipeline.transport.topics import topic_name

_LOOK_AGAIN_S = 0.05

_logger = logging.getLogger(__name__)


class Cursors:
    """A worker's readers and its offsets in each topic.

    A position moves only once its records are applied and `applied` has returned. Applying a record
    twice changes nothing, so after any failure it is safe to read on from there.
    """

    def __init__(
        self,
        log: Log,
        program_name: str,
        accept_loss: bool,
        applied: Callable[[], None],
        pulse: Callable[[], None],
    ) -> None:
        self.positions: dict[str, Positions] = {}
        self.lag: dict[str, int] = {}
        self.blockages = Blockages(program_name)
        # By kind: what the log took by then may have had a record there that is lost.
        self.lost_until_us: dict[str, int] = {}
        self._log, self._program_name, self._accept_loss = log, program_name, accept_loss
        self._applied, self._pulse = applied, pulse
        self._topic_ids: dict[str, str | None] = {}
        self._readers: dict[str, Reader] = {}
        self._resources = ExitStack()

    def disconnect(self) -> None:
        self._readers = {}
        self._resources.close()

    def check_lineage(self, renew: bool) -> None:
        """Check that `decisions` was not replaced, even if this worker has no memory of the topic.

        With `renew`, a loss that is accepted is put on record, for workers that start afresh later.
        """
        log, name = self._log, self._program_name
        current = topic_id(log, name, "decisions")
        lineage = read_lineage(log, name)
        if current is None:  # Without topic ids, only a loss that `crb copy` carried over is known.
            if lineage:
                self._note_loss("decisions", lineage.lost_until_us)
            return
        known = lineage and (lineage.decisions_id, lineage.lost_until_us)
        try:
            if lineage and lineage.decisions_id == current:
                self._note_loss("decisions", lineage.lost_until_us)
            elif self._topic_ids.get("decisions") != current and (
                loss := lost_decisions(log, name)
            ):
                raise OffsetsLost(loss)
            if renew:
                self._resume("decisions")
        except OffsetsLost as error:
            self._start_over("decisions", error)
        lost_until_us = self.lost_until_us.get("decisions", -1)
        if renew and known != (current, lost_until_us):
            write_lineage(log, name, current, lost_until_us)

    def read(self, kind: str, to_high_watermark: bool) -> Iterator[Sequence[Record]]:
        """Yield a topic's new records in batches.

        With `to_high_watermark` it waits for open transactions, however long they take.
        """
        try:
            yield from self._read(kind, to_high_watermark)
        except OffsetsLost as error:
            self._start_over(kind, error)
            yield from self._read(kind, to_high_watermark)

    def reread(self, kind: str, first: Positions, end: Positions) -> Iterator[list[Record]]:
        """Yield the records between two positions again, without moving the topic's cursor."""
        try:
            yield from self._reread(kind, self.positions.get(kind, {}) | first, end)
        except OffsetsLost as error:
            # These offsets may be from before a loss that was accepted in an earlier run.
            self._raise_unless_loss_accepted(kind, error, accepted=kind in self.lost_until_us)
            yield from self._reread(kind, None, end)

    def save(self) -> Saved:
        return {
            "positions": {kind: sorted(at.items()) for kind, at in self.positions.items()},
            "topic_ids": dict(self._topic_ids),
            "lost_until_us": dict(self.lost_until_us),
        }

    def restore(self, state: Saved) -> None:
        self.positions = {kind: dict(pairs) for kind, pairs in state["positions"].items()}
        self.positions.pop("dead-letters", None)  # Format 1 had it here.
        self._topic_ids = state.get("topic_ids", {})
        self.lost_until_us = state["lost_until_us"]

    def _read(self, kind: str, to_high_watermark: bool) -> Iterator[Sequence[Record]]:
        reader = self._readers.get(kind) or self._resume(kind)
        ends = reader.ends(to_high_watermark=True)
        self.lag[kind] = remaining(reader, ends)
        while remaining(reader, ends):
            visible = {part: min(end, ends.get(part, 0)) for part, end in reader.ends().items()}
            for records in drain(reader, visible):
                if records:
                    yield records
                    self._applied()
                    if kind == "contexts":
                        self._look_for_new_partitions()
                self.positions[kind] = dict(reader.positions())
                self.lag[kind] = remaining(reader, ends)
                self._pulse()
            self.blockages.note(kind, reader.positions(), ends)
            patient = kind != DISPENSABLE and self.blockages.seconds(kind) < PATIENCE_S
            if not remaining(reader, ends) or not (to_high_watermark or patient):
                return
            self.lag[kind] = remaining(reader, reader.ends(to_high_watermark=True))
            self._pulse()
            time.sleep(_LOOK_AGAIN_S)
        self.blockages.note(kind, reader.positions(), ends)

    def _reread(self, kind: str, first: Positions | None, end: Positions) -> Iterator[list[Record]]:
        for records in read_range(self._log, self._topic(kind), first, end):
            yield records
            self._applied()
            self._pulse()

    def _look_for_new_partitions(self) -> None:
        """Refresh each reader's partitions.

        All that was published before an event must be read before it is decided.
        """
        for reader in self._readers.values():
            reader.refresh()

    def _resume(self, kind: str) -> Reader:
        """Open a reader at the saved position. Raises `OffsetsLost` if the topic was replaced."""
        known = self._topic_ids.get(kind)
        if known and known != topic_id(self._log, self._program_name, kind):
            raise OffsetsLost(
                f"{self._topic(kind)} is not the topic that the checkpoint was made on: it was "
                "deleted and created again, or this is another cluster"
            )
        return self._open(kind, self.positions.get(kind, {}))

    def _open(self, kind: str, positions: Positions | None) -> Reader:
        reader = self._log.reader(self._topic(kind), positions)
        self._readers[kind] = self._resources.enter_context(closing(reader))
        self.positions[kind], self._topic_ids[kind] = reader.positions(), reader.topic_id
        return reader

    def _start_over(self, kind: str, error: OffsetsLost) -> None:
        """Go on from the oldest record that is left, if that is allowed."""
        self._raise_unless_loss_accepted(kind, error)
        lost_until_us = loss_horizon_us(self._log, self._program_name, kind)
        self._open(kind, None)
        self._note_loss(kind, lost_until_us)
        self.blockages.forget(kind)

    def _note_loss(self, kind: str, until_us: int) -> None:
        self.lost_until_us[kind] = max(self.lost_until_us.get(kind, -1), until_us)

    def _raise_unless_loss_accepted(
        self, kind: str, error: OffsetsLost, accepted: bool = False
    ) -> None:
        missing = str(error).rstrip(".")
        # Old models are compacted away on purpose.
        if not (accepted or self._accept_loss or kind == DISPENSABLE):
            raise OffsetsLost(f"{missing}. To go on with what is left, add --accept-loss.")
        _logger.warning("%s. Going on with what is left.", missing)

    def _topic(self, kind: str) -> str:
        return topic_name(self._program_name, kind)
