"""Connects a worker to the log: it claims the role, reads topics and publishes records."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from crb.consumers.runtime.cursors import Cursors
from crb.consumers.runtime.lease import Lease
from crb.consumers.runtime.outbox import DeadLetterOutbox
from crb.pipeline.arrays import Saved
from crb.pipeline.transport.copy_mark import read_copy_mark
from crb.pipeline.transport.creation import create_topics
from crb.pipeline.transport.feed import positions_before, read_range, require_whole
from crb.pipeline.transport.lineage import topic_id
from crb.pipeline.transport.log import (
    Fenced,
    Log,
    MissingTopic,
    OffsetsLost,
    Positions,
    Record,
    Replaced,
    TransportError,
    Unavailable,
    Writer,
)
from crb.pipeline.transport.topics import topic_name, topic_specs, workers_spec
from crb.pipeline.transport.wire.inputs import Refuse
from crb.schemas.errors import InputError
from crb.schemas.message import Refused

# Several workers read some topics. Only one writes each topic's dead letters, to avoid repeats.
_DEAD_LETTERED_BY = {
    "decider": {"contexts", "enrollments", "observations", "models"},
    "learner": {"outcomes", "decisions"},
}

_logger = logging.getLogger(__name__)


class LogSession:
    """A worker's connection to the log, with its lease, offsets and dead letters.

    It knows nothing of the engine, so any kind of worker can use it.
    """

    def __init__(
        self,
        log: Log,
        program_name: str,
        role: str,
        accept_loss: bool = False,
        standby: bool = False,
    ) -> None:
        self.log, self.program_name, self.role = log, program_name, role
        self.accept_loss = accept_loss
        self.connected = False
        # Called between batches, when state and positions agree. It may raise to stop the worker.
        self.pulse: Callable[[], None] = lambda: None
        self.lease = Lease(log, program_name, role, standby)
        self.outbox = DeadLetterOutbox(log, program_name)
        self.cursors = Cursors(log, program_name, accept_loss, self.outbox.report, self._pulse)
        # If the log is a copy, events that ended before this time may have been left out of it.
        self.dropped_until_us = -1
        self._copy_id: str | None = None  # Names the copy that the positions belong to, if any.
        self._has_lease = False
        self._writer: Writer | None = None
        self._plain_writer: Writer | None = None
        self._produced = 0  # Saved, so that a checkpoint follows what `produce` has sent.

    @property
    def standing_by(self) -> bool:
        """Return whether this process is a standby, which reads but publishes nothing."""
        return self.lease.standby and not self.lease.held

    @property
    def active(self) -> bool:
        """Return whether this process is connected as the role's holder, and so may publish."""
        return self._writer is not None

    @property
    def positions(self) -> dict[str, Positions]:
        return self.cursors.positions

    @property
    def refusals(self) -> Counter[str]:
        return self.outbox.counts

    @property
    def lost_until_us(self) -> dict[str, int]:
        return self.cursors.lost_until_us

    @property
    def last_refused_context_s(self) -> float:
        return self.outbox.last_context_s

    def connect(self, check_log: Callable[[], None] = lambda: None) -> None:
        """Claim the role or stand by for it. Raises `Replaced` if another process took it over.

        `check_log` is called before anything is written, and raises if this is the wrong log.
        """
        self._check_copy()
        check_log()
        self._prepare_topics()
        if self._has_lease:
            # Before the claim, so that a worker which must stop replaces nobody.
            self.cursors.check_lineage(renew=self.role == "decider")
        if not self._has_lease or self.lease.settle():
            self._writer = self.log.writer(f"{self.program_name}.{self.role}")
            # That has aborted what the last holder left open, which was no fault of a producer.
            self.cursors.blockages.forget("decisions")
            if self._has_lease and not self.lease.settle():
                raise Fenced(f"another process has claimed the role of {self.role} meanwhile")
        self.outbox.connect(publishes=self.active)
        self.connected = True

    def disconnect(self) -> None:
        self.connected = False
        self.cursors.disconnect()
        self.outbox.disconnect()
        for writer in filter(None, (self._writer, self._plain_writer)):
            writer.close()
        self._writer = self._plain_writer = None

    def check_role(self) -> None:
        """Raise if the role is lost, as far as the heartbeats have shown."""
        self.lease.check()
        if self._has_lease and self.active and not self.lease.held:
            raise Fenced(f"another process has taken over as {self.program_name}.{self.role}")

    def confirm_role(self) -> None:
        """Ask the log who has the role, and raise if it is lost.

        Call it before an action that the log's fencing cannot stop.
        """
        if self._has_lease:
            self.lease.settle()
        self.check_role()

    def read(self, kind: str, to_high_watermark: bool = False) -> Iterator[Sequence[Record]]:
        """Yield all that is new on a topic, in batches.

        With `to_high_watermark`, the holder of the role waits for open transactions, so nothing
        stays hidden.
        """
        # A standby must not wait for the transaction of a dead holder, which only it can end.
        return self.cursors.read(kind, to_high_watermark and self.active)

    def skip_until(self, kind: str, since_us: int) -> None:
        """Position an unread topic shortly before the first record received at `since_us`."""
        topic = self.topic(kind)
        require_whole(self.log, topic)
        self.positions[kind] = positions_before(self.log, topic, since_us // 1000)

    def reread(self, kind: str, first: Positions, end: Positions) -> Iterator[list[Record]]:
        return self.cursors.reread(kind, first, end)

    def peek(self, kind: str, offset: int) -> Record | None:
        """Return the record at an offset of a topic with one partition, if it is there."""
        with suppress(OffsetsLost, MissingTopic):
            for records in read_range(self.log, self.topic(kind), {0: offset}, {0: offset + 1}):
                if records:
                    return records[0]
        return None

    def publish(self, kind: str, records: Iterable[tuple[bytes, bytes]]) -> None:
        """Publish records in one transaction, and only while this worker holds the role."""
        if self._writer is None:
            raise Fenced(f"this process does not have the role of {self.role}")
        try:
            self._writer.publish((self.topic(kind), key, value) for key, value in records)
        except Fenced as error:
            if not self._has_lease:
                raise Replaced(str(error)) from None
            self.lease.settle()
            raise

    def produce(self, kind: str, records: Iterable[tuple[bytes, bytes]]) -> None:
        """Publish input records, which are safe to repeat.

        No transaction is used, so a crash blocks no reader.
        """
        self.confirm_role()
        self._plain_writer = self._plain_writer or self.log.writer()
        self._plain_writer.publish((self.topic(kind), key, value) for key, value in records)
        self._produced += 1

    def topic(self, kind: str) -> str:
        return topic_name(self.program_name, kind)

    def refuser(self, kind: str) -> Refuse:
        """Return a callback that dead-letters this topic's bad records, if this role does so."""
        return partial(self._refuse, kind)

    def caught_up(self) -> None:
        self.outbox.caught_up()

    def save(self) -> Saved:
        own = {"produced": self._produced, "copy_id": self._copy_id}
        return self.cursors.save() | self.outbox.save() | own

    def restore(self, state: Saved) -> None:
        self.cursors.restore(state)
        self.outbox.restore(state)
        self._copy_id = state.get("copy_id")

    def _check_copy(self) -> None:
        """Refuse a checkpoint from the other side of a `crb copy`, even with `accept_loss`.

        Its offsets would point at other records, and it may hold users who have been erased.
        """
        log, name = self.log, self.program_name
        mark = read_copy_mark(log, name)
        copy_id = mark.copy_id if mark else None
        is_foreign = bool(self.positions) and copy_id != self._copy_id
        # On Kafka a mark may have been lost with its topic, and topic ids tell logs apart anyway.
        if is_foreign and (mark or topic_id(log, name, "contexts") is None):
            raise InputError(
                f"the checkpoint of the {self.role} was made on another log, and `crb copy` has "
                f"made {'this' if mark else 'that'} one. Check --broker. If it is right, delete "
                f"the checkpoints of {name!r} in the state folder: the workers rebuild them."
            )
        self._copy_id = copy_id
        self.dropped_until_us = mark.dropped_until_us if mark else -1

    def _prepare_topics(self) -> None:
        create_topics(self.log, self.program_name)
        own = workers_spec(self.program_name)
        try:
            self.log.create([own])
        except TransportError as error:
            if isinstance(error, Unavailable) or self.lease.standby or self._has_lease:
                raise
            # Where an operator made the topics of 0.1.0 and gave crb no right to make more.
            _logger.warning(
                "%s. Until `crb topics create` makes %s, no standby can run, and a worker that is "
                "replaced may not notice",
                *(error, own.name),
            )
        else:
            self._has_lease = True
            self.lease.open()
        specs = topic_specs(self.program_name) + [own] * self._has_lease
        for warning in self.log.warnings(specs):
            _logger.warning("%s", warning)

    def _pulse(self) -> None:
        self.check_role()
        self.pulse()

    def _refuse(self, kind: str, record: Record, refusal: Refused) -> None:
        if kind in _DEAD_LETTERED_BY.get(self.role, ()):
            self.outbox.add(self.topic(kind), record, refusal)
