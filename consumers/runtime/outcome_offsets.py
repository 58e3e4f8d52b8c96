"""Remembers the offsets of the outcomes that wait for their event's decision."""

from collections.abc import Iterator, Sequence

from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.transport.log import Positions, Record
from crb.pipeline.transport.wire.inputs import Rows, decode_rows
from crb.schemas.inputs import OutcomeBatch

_Pairs = list[tuple[int, int]]


class OutcomeOffsets:
    """The range of offsets that holds each undecided event's outcomes.

    Only offsets are kept, so any number of outcomes can wait in little memory.
    """

    def __init__(self, saved: Sequence[tuple[str, _Pairs, _Pairs]] = ()) -> None:
        self._spans: dict[str, tuple[Positions, Positions]] = {
            event_id: (dict(first), dict(end)) for event_id, first, end in saved
        }

    def __contains__(self, event_id: str) -> bool:
        return event_id in self._spans

    def save(self) -> list[tuple[str, _Pairs, _Pairs]]:
        spans = self._spans.items()
        return [(event_id, [*first.items()], [*end.items()]) for event_id, (first, end) in spans]

    def note(self, event_id: str, records: Sequence[Record]) -> None:
        first, end = self._spans.setdefault(event_id, ({}, {}))
        for record in records:
            first.setdefault(record.partition, record.offset)
            end[record.partition] = max(end.get(record.partition, 0), record.offset + 1)

    def release(self, event_id: str, session: LogSession) -> Iterator[Rows]:
        """Read an event's waiting outcomes again and yield them, then forget their offsets."""
        for records in session.reread("outcomes", *self._spans[event_id]):
            # Invalid records were refused when they were first read.
            for rows in decode_rows("outcomes", records, lambda record, refusal: None):
                if isinstance(rows.batch, OutcomeBatch) and rows.batch.event_id == event_id:
                    yield rows
        del self._spans[event_id]
