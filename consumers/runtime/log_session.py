"""A worker's tie to the log: its claim on the role, its positions, and its dead letters."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from functools import partial

from crb.pipeline.arrays import Saved
from crb.pipeline.transport.feed import drain, read_range, remaining
from crb.pipeline.transport.log import (
    Log,
    MissingTopic,
    OffsetsLost,
    Outgoing,
    Positions,
    Reader,
    Record,
    Writer,
)
from crb.pipeline.transport.topics import topic_name, topic_specs
from crb.pipeline.transport.wire.dead_letters import encode_dead_letter
from crb.pipeline.transport.wire.inputs import Refuse
from crb.schemas.message import Refused

# Both workers read some topics. One of them answers for each, so a bad record is reported once.
_ANSWERS_FOR = {
    "decider": {"contexts", "enrollments", "observations", "models"},
    "learner": {"outcomes", "decisions"},
}
# Old models are compacted away on purpose, and old dead letters are only read to avoid repeats.
_MAY_LOSE_RECORDS = {"models", "dead-letters"}

_logger = logging.getLogger(__name__)


class LogSession:
    """A position moves only once its records are applied and their dead letters are durable.

    Applying a record twice changes nothing, so after any failure it is safe to read on from there.
    """

    _claimed: Writer
    _plain: Writer

    def __init__(self, log: Log, program_name: str, role: str, accept_loss: bool = False) -> None:
        self.log, self.program_name, self.role = log, program_name, role
        self.positions: dict[str, Positions] = {}
        self.lag: dict[str, int] = {}
        self.refusals: Counter[str] = Counter()
        self.last_refusal_s = 0.0
        self.last_refused_context_s = 0.0  # Such an event will never be decided.
        self.lost_until_us: dict[str, int] = {}  # By topic: the log's time of its accepted loss.
        self.connected = False
        # Called between batches, when state and positions agree. It may raise to stop the worker.
        self.pulse: Callable[[], None] = lambda: None
        self.accept_loss = accept_loss
        self._readers: dict[str, Reader] = {}
        self._resources = ExitStack()
        self._refused: list[tuple[str, Record, Refused]] = []
        self._reported: set[bytes | None] = set()

    def connect(self) -> None:
        """Take the role over from whoever has it."""
        specs = topic_specs(self.program_name)
        self.log.create(specs)
        for warning in self.log.warnings(specs):
            _logger.warning("%s", warning)
        self._claimed = self._hold(self.log.writer(f"{self.program_name}.{self.role}"))
        # Dead letters go outside transactions: one left open by a crash would stall all readers.
        self._plain = self._hold(self.log.writer())
        self._reported = {record.key for batch in self._unread_letters() for record in batch}
        self.connected = True

    def disconnect(self) -> None:
        self.connected = False
        self._readers, self._refused = {}, []
        self._resources.close()

    def read(self, kind: str, settled: bool = False) -> Iterator[Sequence[Record]]:
        """All that is new on a topic, in batches."""
        try:
            yield from self._read(kind, settled)
        except OffsetsLost as error:
            self._bear(kind, error)
            self._readers[kind] = self._open(kind, None)
            self.lost_until_us[kind] = time.time_ns() // 1000
            for records in self._read(kind, settled):
                oldest_us = 1000 * records[0].timestamp_ms
                self.lost_until_us[kind] = min(self.lost_until_us[kind], oldest_us)
                yield records

    def reread(self, kind: str, first: Positions, end: Positions) -> Iterator[list[Record]]:
        everywhere = self.positions.get(kind, {}) | first
        try:
            for records in read_range(self.log, self.topic(kind), everywhere, end):
                yield records
                self._report()
                self.pulse()
        except OffsetsLost as error:
            self._bear(kind, error)

    def peek(self, kind: str, offset: int) -> Record | None:
        """The record at an offset of a topic with one partition, if it is there."""
        with suppress(OffsetsLost, MissingTopic):
            for records in read_range(self.log, self.topic(kind), {0: offset}, {0: offset + 1}):
                if records:
                    return records[0]
        return None

    def publish(self, kind: str, records: Iterable[tuple[bytes, bytes]]) -> None:
        """All or none, and only while this worker holds the role."""
        self._claimed.publish((self.topic(kind), key, value) for key, value in records)

    def topic(self, kind: str) -> str:
        return topic_name(self.program_name, kind)

    def refuser(self, kind: str) -> Refuse:
        return partial(self._refuse, kind)

    def caught_up(self) -> None:
        """Every record so far has been read, so none of the dead letters so far can recur."""
        self._report()
        if self._reported:
            self.positions["dead-letters"] = self._readers["dead-letters"].ends()
            self._reported.clear()

    def save(self) -> Saved:
        return {
            "positions": {kind: sorted(at.items()) for kind, at in self.positions.items()},
            "lost_until_us": dict(self.lost_until_us),
            "refusals": dict(self.refusals),
            "last_refusal_s": self.last_refusal_s,
            "last_refused_context_s": self.last_refused_context_s,
        }

    def restore(self, state: Saved) -> None:
        self.positions = {kind: dict(pairs) for kind, pairs in state["positions"].items()}
        self.lost_until_us = state["lost_until_us"]
        self.refusals = Counter(state["refusals"])
        self.last_refusal_s = state["last_refusal_s"]
        self.last_refused_context_s = state["last_refused_context_s"]

    def _read(self, kind: str, settled: bool) -> Iterator[Sequence[Record]]:
        if kind not in self._readers:
            self._readers[kind] = self._open(kind, self.positions.get(kind, {}))
        reader = self._readers[kind]
        ends = reader.ends(settled)
        self.lag[kind] = remaining(reader, ends)
        for records in drain(reader, ends):
            if records:
                yield records
                self._report()
            self.positions[kind] = dict(reader.positions())
            self.lag[kind] = remaining(reader, ends)
            self.pulse()

    def _bear(self, kind: str, error: OffsetsLost) -> None:
        missing = str(error).rstrip(".")
        if not self.accept_loss and kind not in _MAY_LOSE_RECORDS:
            raise OffsetsLost(f"{missing}. To go on with what is left, add --accept-loss.")
        _logger.warning("%s. Going on with what is left.", missing)

    def _unread_letters(self) -> Iterator[Sequence[Record]]:
        """The position stays, since until the worker has caught up these may be refused again."""
        before = self.positions.get("dead-letters", {})
        yield from self.read("dead-letters")
        self.positions["dead-letters"] = before
        del self.lag["dead-letters"]

    def _refuse(self, kind: str, record: Record, refusal: Refused) -> None:
        if kind in _ANSWERS_FOR.get(self.role, ()):
            self._refused.append((self.topic(kind), record, refusal))

    def _report(self) -> None:
        if not self._refused:
            return
        now = datetime.now(UTC)
        letters: dict[bytes, bytes] = {}
        reasons: dict[tuple[str, int, int], str] = {}
        for topic, record, refusal in self._refused:
            if (origin := (topic, record.partition, record.offset)) not in reasons:
                reasons[origin] = refusal.reason
                letters.update(encode_dead_letter(topic, record, refusal, now))
        topic = self.topic("dead-letters")
        new: list[Outgoing] = [
            (topic, *kv) for kv in letters.items() if kv[0] not in self._reported
        ]
        if new:
            self._plain.publish(new)
            self._reported.update(letters)
            self.last_refusal_s = time.time()
            if any(source == self.topic("contexts") for source, _, _ in reasons):
                self.last_refused_context_s = self.last_refusal_s
            source, _, first = self._refused[0]
            _logger.warning("refused %d on %s, the first because: %s", len(reasons), source, first)
        self.refusals.update(reasons.values())
        self._refused = []

    def _open(self, kind: str, positions: Positions | None) -> Reader:
        reader = self.log.reader(self.topic(kind), positions)
        self._resources.enter_context(closing(reader))
        return reader

    def _hold(self, writer: Writer) -> Writer:
        return self._resources.enter_context(closing(writer))
