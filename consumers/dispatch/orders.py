"""What each live event asks of the users, after all of its decisions so far."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

from crb.pipeline.arrays import Saved
from crb.pipeline.engine.stored_keys import attributes, stored
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.openadr.intervals import Span
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import DecisionSummary


class _DecisionPart(DecisionSummary):
    """A part of a decision without its columns on every user, which are most of the record."""

    selected: list[str]


@dataclass(frozen=True)
class Order:
    """Who is to be signalled in one live event and when, by its latest revision."""

    event_id: str
    revision: int
    span: Span
    decided_us: int
    cancelled: bool
    selected: list[str] = field(repr=False)  # In an event that was cut short, those who had it.
    released: list[str] = field(repr=False)  # Selected once, and no longer.
    last_end_us: int  # Of any revision: until then the VTN may show it as still to come.


# From each key in a checkpoint to its attribute.
_STORED_KEYS = {
    "event_id": "event_id",
    "revision": "revision",
    "span": "span",
    "decided_us": "decided_us",
    "cancelled": "cancelled",
    "selected": "selected",
    "released": "released",
    "last_end_us": "last_end_us",
}


class Orders:
    """Builds each live event's `Order` from the decisions. A repeated record changes nothing."""

    def __init__(self) -> None:
        self.by_event: dict[str, Order] = {}
        self._incoming: tuple[str, int] | None = None
        self._parts: dict[int, list[str]] = {}

    def read(self, records: Iterable[Record]) -> list[Refused]:
        refusals = []
        for record in records:
            try:
                self._take(parse(_DecisionPart, record.value))
            except Refused as refusal:
                if refusal.reason == "newer_version":  # It may be a cancellation.
                    raise InputError(f"a decision has {refusal}; upgrade crb") from None
                refusals.append(refusal)
        return refusals

    def forget(self, before_us: int) -> None:
        orders = self.by_event.items()
        self.by_event = {key: order for key, order in orders if order.last_end_us >= before_us}

    def save(self) -> Saved:
        return {
            "orders": [stored(order, _STORED_KEYS) for order in self.by_event.values()],
            "incoming": self._incoming,
            "parts": list(self._parts.items()),
        }

    def restore(self, saved: Saved) -> None:
        with_spans = (each | {"span": Span(*each["span"])} for each in saved["orders"])
        orders = (Order(**attributes(each, _STORED_KEYS)) for each in with_spans)
        self.by_event = {order.event_id: order for order in orders}
        self._incoming = saved["incoming"] and tuple(saved["incoming"])
        self._parts = dict(saved["parts"])

    def _take(self, part: _DecisionPart) -> None:
        before = self.by_event.get(part.event_id)
        if part.mode != "live" or (before and part.revision <= before.revision):
            return
        if self._incoming != (part.event_id, part.revision):
            self._incoming, self._parts = (part.event_id, part.revision), {}
        self._parts[part.part] = part.selected
        if len(self._parts) == part.parts:
            selected = list(chain.from_iterable(self._parts.values()))
            self.by_event[part.event_id] = _after(before, part, selected)
            self._incoming, self._parts = None, {}


def _after(before: Order | None, decision: DecisionSummary, selected: list[str]) -> Order:
    """Return the event's order once this decision has been applied.

    As in the engine, a cancellation ends a running event, and a late revision is void.
    """
    span = Span(to_micros(decision.start), to_micros(decision.end))
    decided_us, cancelled = to_micros(decision.decided_at), decision.cancelled
    if before is None:
        return Order(
            event_id=decision.event_id,
            revision=decision.revision,
            span=span,
            decided_us=decided_us,
            cancelled=cancelled,
            selected=selected,
            released=[],
            last_end_us=span.end_us,
        )
    if decision.missed:
        span, selected, cancelled = before.span, before.selected, before.cancelled
    elif cancelled and decided_us > before.span.start_us:
        span = Span(before.span.start_us, min(before.span.end_us, decided_us))
        selected = before.selected
    return Order(
        event_id=before.event_id,
        revision=decision.revision,
        span=span,
        decided_us=decided_us,
        cancelled=cancelled,
        selected=selected,
        released=sorted({*before.selected, *before.released}.difference(selected)),
        last_end_us=max(before.last_end_us, span.end_us),
    )
