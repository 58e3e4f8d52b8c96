"""The program's topics on the log that receives the copy."""

import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing

from crb.pipeline.transport.copy_mark import COPY_RECORDS, require_finished_copy, write_copy_mark
from crb.pipeline.transport.lineage import topic_id, write_lineage
from crb.pipeline.transport.log import CopiedRecord, Log, Positions, Record, TransportError
from crb.pipeline.transport.topics import topic_name, topic_specs, workers_spec
from crb.pipeline.transport.wire.workers import CopyMark
from crb.schemas.errors import InputError

Origin = tuple[str, int, int]
"""Where a record lies: its topic, partition and offset."""


class Target:
    """Writes a program's topics on another log. Nothing else may use them until `finish`."""

    def __init__(self, log: Log, broker: str, program_name: str) -> None:
        """Check that the program's topics are missing or empty. `broker` is named in errors."""
        self._log, self._name = log, program_name
        self._specs = [*topic_specs(program_name), workers_spec(program_name)]
        self._mark = CopyMark(copy_id=secrets.token_hex(16), finished=False)
        self._written: dict[str, Counter[int]] = {}  # By topic and partition.
        require_finished_copy(log, program_name, broker)
        for topic in sorted({spec.name for spec in self._specs}.intersection(log.topics())):
            if any(self._ends(topic).values()):
                raise InputError(
                    f"{broker} already has records of program {program_name!r}, on {topic}. Give "
                    "--to a new file, or a Kafka cluster on which the program has no records."
                )

    def begin(self, partitions: Mapping[str, int]) -> list[str]:
        """Mark the copy as unfinished, create its topics, and return warnings on their settings.

        `partitions` gives their number for each topic that is created here.
        """
        self._log.create([workers_spec(self._name)])
        write_copy_mark(self._log, self._name, self._mark)
        for spec in topic_specs(self._name):
            self._log.create([spec], partitions[spec.name])
        return self._log.warnings(self._specs)

    def write(self, kind: str, records: Iterable[Record], moves: dict[Origin, Origin]) -> int:
        """Append a topic's records, and return their number.

        For each of them whose origin is a key of `moves`, its new place is stored there.
        """
        topic = topic_name(self._name, kind)
        is_ordered = any(spec.name == topic and spec.ordered for spec in self._specs)
        partitions = 1 if is_ordered else len(self._ends(topic))
        written = self._written[topic] = Counter()

        def placed() -> Iterator[CopiedRecord]:
            for record in records:
                partition = record.partition % partitions
                if (origin := (topic, record.partition, record.offset)) in moves:
                    moves[origin] = topic, partition, written[partition]
                written[partition] += 1
                yield CopiedRecord(topic, record.key, record.value, partition, record.timestamp_ms)

        with closing(self._log.writer()) as writer:
            writer.publish(placed())
        return written.total()

    def finish(self, lost_until_us: int, dropped_until_us: int) -> None:
        """Check that each topic ends where it should, and mark the copy as whole."""
        log, name = self._log, self._name
        write_lineage(log, name, topic_id(log, name, "decisions"), lost_until_us)
        self._written[workers_spec(name).name] = Counter({0: COPY_RECORDS - 1})
        for topic, written in self._written.items():
            if Counter(self._ends(topic)) != written:
                raise TransportError(f"another process wrote to {topic} on --to during the copy.")
        finished = {"finished": True, "dropped_until_us": dropped_until_us}
        write_copy_mark(log, name, self._mark.model_copy(update=finished))

    def _ends(self, topic: str) -> Positions:
        with closing(self._log.reader(topic)) as reader:
            return reader.ends(to_high_watermark=True)
