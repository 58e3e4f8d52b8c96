"""Puts messages on a program's topics."""

from collections.abc import Iterable

from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name, topic_specs
from crb.pipeline.transport.wire.inputs import encode_batch
from crb.schemas.inputs import PER_USER, Batch, Context

_KIND_OF = {batch: kind for kind, (_, batch) in PER_USER.items()}


class Publisher:
    """Each call returns once its records are durable. Sending the same again does no harm."""

    def __init__(self, log: Log, program_name: str) -> None:
        log.create(topic_specs(program_name))
        self._program_name = program_name
        self._writer = log.writer()

    def contexts(self, contexts: Iterable[Context]) -> None:
        self.records("contexts", ((each.event_id.encode(), each.encode()) for each in contexts))

    def batch(self, batch: Batch) -> None:
        self.records(_KIND_OF[type(batch)], encode_batch(batch))

    def records(self, kind: str, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        topic = topic_name(self._program_name, kind)
        self._writer.publish((topic, key, value) for key, value in records)
