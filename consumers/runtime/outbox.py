"""Counts the records that a worker refuses, and publishes each once as a dead letter."""

import logging
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime

from crb.pipeline.arrays import Saved
from crb.pipeline.transport.feed import drain, read_range
from crb.pipeline.transport.log import Log, OffsetsLost, Positions, Reader, Record, Writer
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.dead_letters import Fingerprint, dead_letters_for, fingerprint
from crb.schemas.message import Reason, Refused, parse
from crb.schemas.outputs import DeadLetter

_Origin = tuple[str, int, int]  # Topic, partition, offset.

_logger = logging.getLogger(__name__)


class DeadLetterOutbox:
    """Counts the refused records, and publishes a dead letter for each once.

    A standby publishes none. It keeps each letter until it sees the holder's, or takes over.
    """

    _reader: Reader

    def __init__(self, log: Log, program_name: str) -> None:
        self.counts: Counter[str] = Counter()  # By reason.
        self.last_s = 0.0
        self.last_context_s = 0.0  # Such an event will never be decided.
        self._log = log
        self._topic = topic_name(program_name, "dead-letters")
        self._contexts = topic_name(program_name, "contexts")
        # The letters before this are for records that will not be read again.
        self._position: Positions = {}
        self._published: set[Fingerprint] = set()  # The letters after it.
        self._new: dict[_Origin, tuple[Record, Refused]] = {}
        self._owed: dict[_Origin, tuple[Reason, str]] = {}
        self._publishes = False
        self._writer: Writer | None = None
        self._resources = ExitStack()

    def connect(self, publishes: bool) -> None:
        self._publishes = publishes
        self._published.clear()
        self._open_reader()
        self._read()
        if publishes:
            self._publish_owed_letters()

    def disconnect(self) -> None:
        self._new, self._writer = {}, None
        self._resources.close()

    def add(self, topic: str, record: Record, refusal: Refused) -> None:
        self._new.setdefault((topic, record.partition, record.offset), (record, refusal))

    def report(self) -> None:
        """Publish and count the new refusals, after which their records need not be read again."""
        self._publish(self._new)
        self.counts.update(refusal.reason for _, refusal in self._new.values())
        self._new = {}

    def caught_up(self) -> None:
        """Report the new refusals, and forget the letters that are known to be published.

        Call it when every record so far has been read, so that none of those letters can recur.
        """
        self.report()
        try:
            if self._published:
                self._position = (
                    self._reader.ends() if self._publishes else self._reader.positions()
                )
                self._published.clear()
            if not self._publishes:
                self._read()
        except OffsetsLost:
            self._open_reader()

    def save(self) -> Saved:
        return {
            "letters_position": sorted(self._position.items()),
            "owed_letters": [(*origin, *why) for origin, why in self._owed.items()],
            "refusals": dict(self.counts),
            "last_refusal_s": self.last_s,
            "last_refused_context_s": self.last_context_s,
        }

    def restore(self, state: Saved) -> None:
        in_format_1 = state["positions"].get("dead-letters", ())
        self._position = dict(state.get("letters_position", in_format_1))
        self._owed = {
            (topic, partition, offset): (reason, detail)
            for topic, partition, offset, reason, detail in state.get("owed_letters", ())
        }
        self.counts = Counter(state["refusals"])
        self.last_s, self.last_context_s = state["last_refusal_s"], state["last_refused_context_s"]

    def _open_reader(self) -> None:
        try:
            reader = self._log.reader(self._topic, self._position)
        except OffsetsLost:  # Old letters are read only to avoid repeats.
            reader = self._log.reader(self._topic)
        self._reader = self._resources.enter_context(closing(reader))

    def _read(self) -> None:
        for records in drain(self._reader, self._reader.ends()):
            for record in records:
                with suppress(Refused):
                    letter = parse(DeadLetter, record.value)
                    self._published.add(fingerprint(letter))
                    if letter.part == letter.parts - 1:
                        self._owed.pop((letter.topic, letter.partition, letter.offset), None)

    def _publish(self, refused: dict[_Origin, tuple[Record, Refused]]) -> None:
        """Publish the letters that are not on the topic yet. A standby notes them as owed."""
        now = datetime.now(UTC)
        letters = [
            (origin, key, letter)
            for origin, (record, refusal) in refused.items()
            for key, letter in dead_letters_for(origin[0], record, refusal, now)
            if fingerprint(letter) not in self._published
        ]
        if not self._publishes:
            self._owed |= {origin: (letter.reason, letter.detail) for origin, _, letter in letters}
        elif letters:
            if self._writer is None:
                # Outside transactions: one that a crash left open would stall all readers.
                self._writer = self._resources.enter_context(closing(self._log.writer()))
            self._writer.publish((self._topic, key, letter.encode()) for _, key, letter in letters)
            self._published.update(fingerprint(letter) for _, _, letter in letters)
            self.last_s = time.time()
            if any(letter.topic == self._contexts for _, _, letter in letters):
                self.last_context_s = self.last_s
            first = letters[0][2]
            _logger.warning(
                "refused %d on %s, the first because: %s", len(refused), first.topic, first.detail
            )

    def _publish_owed_letters(self) -> None:
        """Publish the letters that this process noted as a standby and the holder never wrote."""
        offsets: dict[tuple[str, int], list[int]] = defaultdict(list)
        for topic, partition, offset in self._owed:
            offsets[topic, partition].append(offset)
        for (topic, partition), wanted in offsets.items():
            with closing(self._log.reader(topic)) as reader:
                first = reader.ends() | {partition: min(wanted)}
            with suppress(OffsetsLost):
                for records in read_range(self._log, topic, first, {partition: max(wanted) + 1}):
                    found = {(topic, each.partition, each.offset): each for each in records}
                    self._publish(
                        {
                            origin: (record, Refused(*self._owed[origin]))
                            for origin, record in found.items()
                            if origin in self._owed
                        }
                    )
        self._owed = {}
