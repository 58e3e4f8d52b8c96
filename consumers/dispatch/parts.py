"""An event as a VTN holds it, in parts of a few thousand targets, and the changes that it needs.

A user stays in one part for as long as they are selected, so their device sees one event that
changes, and never a second one.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from typing import Any

from crb.pipeline.transport.openadr.intervals import Span, length_us
from crb.pipeline.transport.openadr.objects import Period, VtnEvent
from crb.schemas.fields import SECOND_US, from_micros, to_micros

# A tenth of the 2 MiB at which servers refuse a body.
PART_TARGETS = 5000

# A descriptor's own `targets` would be shown to every VEN, so there are none.
_REPORTS_WANTED = [
    {"payloadType": "USAGE", "units": "KWH"},
    {"payloadType": "BASELINE", "units": "KWH"},
    {"payloadType": "OPERATING_STATE", "frequency": 0, "repeat": -1},  # Whenever the VEN likes.
]


@dataclass(frozen=True)
class Signal:
    """What all parts of an event say."""

    program_id: str
    name: str
    marker: str
    span: Span
    level: int

    def body(self, targets: Sequence[str]) -> dict[str, Any]:
        start_us, end_us = to_the_second(self.span)
        minutes, seconds = divmod((end_us - start_us) // SECOND_US, 60)
        # Level 0 asks for nothing, should a faulty server show an empty part to anyone.
        level = self.level if targets else 0
        return {
            "programID": self.program_id,
            "eventName": self.name,
            "targets": [self.marker, *targets],
            "intervalPeriod": {
                "start": f"{from_micros(start_us):%Y-%m-%dT%H:%M:%SZ}",
                "duration": f"PT{minutes // 60}H{minutes % 60}M{seconds}S",
            },
            "payloadDescriptors": [
                {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "SIMPLE"}
            ],
            "reportDescriptors": _REPORTS_WANTED,
            "intervals": [{"id": 0, "payloads": [{"type": "SIMPLE", "values": [level]}]}],
        }


def to_the_second(span: Span) -> Span:
    """Return the span with its times rounded down to whole seconds, as servers keep them."""
    return Span(*(at_us - at_us % SECOND_US for at_us in span))


def changes(
    signal: Signal, wanted: Collection[str], parts: Sequence[VtnEvent], now_us: int
) -> Iterator[tuple[str | None, list[str]]]:
    """Yield the id and the new targets of each part that must change, with None for a new part.

    `parts` are oldest first. Once the event is over, only parts that still seem to run are changed.
    """
    unplaced, kept = dict.fromkeys(wanted), []
    for part in parts:
        kept.append([each for each in part.targets if unplaced.pop(each, True) is None])
    over, span = signal.span.end_us <= now_us, to_the_second(signal.span)
    newcomers = iter(() if over else unplaced)
    for part, targets in zip(parts, kept, strict=True):
        targets += islice(newcomers, max(PART_TARGETS - len(targets), 0))
        shown = _span_of(part)
        same_users = {*part.targets} == {signal.marker, *targets}
        if not (same_users and (shown == span or not targets)) and not (
            over and shown.end_us <= now_us
        ):
            yield part.id, targets
    while targets := list(islice(newcomers, PART_TARGETS)):
        yield None, targets


def _span_of(part: VtnEvent) -> Span:
    period = part.interval_period or Period()
    start_us = to_micros(period.start) if period.start else 0
    return Span(start_us, start_us + length_us(period.duration or timedelta()))
