"""Puts messages on a program's topics."""

import logging
from collections.abc import Iterable

from crb.pipeline.transport.creation import create_topics
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name, topic_specs
from crb.pipeline.transport.wire.inputs import encode_batch
from crb.schemas.inputs import PER_USER, Batch, Context

_KIND_OF = {batch: kind for kind, (_, batch) in PER_USER.items()}

_logger = logging.getLogger(__name__)


class Publisher:
    """Publishes messages, and returns once they are durable. Sending one again does no harm."""

    def __init__(self, log: Log, program_name: str) -> None:
        if created := create_topics(log, program_name):
            specs = [spec for spec in topic_specs(program_name) if spec.name in created]
            for warning in log.warnings(specs):
                _logger.warning("Warning: %s", warning)
        self._program_name = program_name
        self._writer = log.writer()

    def contexts(self, contexts: Iterable[Context]) -> None:
        self.records("contexts", ((each.event_id.encode(), each.encode()) for each in contexts))

    def batch(self, batch: Batch) -> None:
        self.records(_KIND_OF[type(batch)], encode_batch(batch))

    def records(self, kind: str, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        topic = topic_name(self._program_name, kind)
        self._writer.publish((topic, key, value) for key, value in records)
