"""Outcomes that came before their event's decision."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

from crb.consumers.runtime.checkpoint import State
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.transport.log import Positions
from crb.pipeline.transport.wire.inputs import Rows, decode_rows

# Past this, unknown event ids are a producer's fault and not a matter of timing.
_MOST_EVENTS = 10_000

_logger = logging.getLogger(__name__)


@dataclass
class _Span:
    first: Positions = field(default_factory=dict)
    end: Positions = field(default_factory=dict)
    observed_us: int = 0


class PendingOutcomes:
    """Only their place in the topic is kept, so any number can wait in little memory."""

    def __init__(self) -> None:
        self._spans: dict[str, _Span] = {}

    def __len__(self) -> int:
        return len(self._spans)

    def events(self) -> list[tuple[str, int]]:
        """Each event's id, and when the last of its outcomes was observed."""
        return [(event_id, span.observed_us) for event_id, span in self._spans.items()]

    def hold(self, event_id: str, rows: Rows) -> bool:
        """False if there is no room."""
        if event_id not in self._spans:
            if len(self._spans) >= _MOST_EVENTS:
                return False
            _logger.info("holding outcomes for event %r until it is decided", event_id)
        span = self._spans.setdefault(event_id, _Span())
        for record in rows.records:
            span.first.setdefault(record.partition, record.offset)
            span.end[record.partition] = max(span.end.get(record.partition, 0), record.offset + 1)
        span.observed_us = max(span.observed_us, int(rows.micros("observed_at").max()))
        return True

    def release(self, event_id: str, session: LogSession) -> Iterator[Rows]:
        span = self._spans[event_id]
        for records in session.reread("outcomes", span.first, span.end):
            # Invalid records were refused when they were first read.
            for rows in decode_rows("outcomes", records, lambda record, refusal: None):
                if rows.event_id == event_id:
                    yield rows
        del self._spans[event_id]

    def save(self) -> State:
        return {
            "spans": [
                (event_id, list(span.first.items()), list(span.end.items()), span.observed_us)
                for event_id, span in self._spans.items()
            ]
        }

    def restore(self, state: State) -> None:
        self._spans = {
            event_id: _Span(dict(first), dict(end), observed_us)
            for event_id, first, end, observed_us in state["spans"]
        }
