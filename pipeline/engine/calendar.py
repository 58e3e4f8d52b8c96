"""Which events are announced, and which are decided."""

import hashlib
import json
from dataclasses import dataclass

from crb.pipeline.arrays import Saved
from crb.pipeline.records.event import Event
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context, Mode
from crb.schemas.message import Refused
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program


@dataclass(frozen=True)
class Announced:
    event: Event
    context: Context
    received_us: int  # When the log took the record.


@dataclass(frozen=True)
class Decided:
    start_us: int
    end_us: int
    decided_us: int
    mode: Mode
    clock_us: int  # The program's own time after this decision.


class Calendar:
    """A few numbers are kept for every event for ever: they are what prevents a second decision."""

    def __init__(self, program: Program) -> None:
        self.waiting: dict[str, Announced] = {}
        self.decided: dict[str, Decided] = {}  # In the order of the decisions.
        self.clock_us = 0  # The latest announcement that is decided: the program's own time.
        self._program = program
        self._digests: dict[str, str] = {}

    def announce(self, context: Context, received_us: int) -> None:
        """A repeat changes nothing."""
        announced = self._place(context, received_us)
        event = announced.event
        # The announcement's time is left out: a producer that retries may stamp it afresh.
        essence = event.start_us, event.end_us, event.context, event.budget, context.mode
        digest = hashlib.sha256(json.dumps(essence).encode()).hexdigest()[:16]
        if event.id not in self._digests:
            self._digests[event.id] = digest
            if event.id not in self.decided:
                self.waiting[event.id] = announced
        elif self._digests[event.id] != digest:
            raise Refused(
                "conflict", f"event {event.id!r} was already announced with other details"
            )

    def give_up(self, received_by_us: int) -> list[str]:
        """Never decide the waiting events that the log took by then. Returns their ids."""
        ids = [key for key, each in self.waiting.items() if each.received_us <= received_by_us]
        for event_id in ids:
            del self.waiting[event_id]
        return ids

    def mark_decided(self, summary: DecisionSummary) -> None:
        announced_us, start_us, end_us, decided_us = map(
            to_micros, (summary.announced_at, summary.start, summary.end, summary.decided_at)
        )
        # A live event that is announced with a wrong year must not make everything else late.
        now_us = min(announced_us, decided_us) if summary.mode == "live" else announced_us
        self.clock_us = max(self.clock_us, now_us)
        decided = Decided(start_us, end_us, decided_us, summary.mode, self.clock_us)
        self.decided[summary.event_id] = decided
        self.waiting.pop(summary.event_id, None)

    def clock_at(self, wall_us: int) -> int:
        """What the program's own time was at a moment of the wall clock."""
        earlier = (each for each in reversed(self.decided.values()) if each.decided_us < wall_us)
        return next((each.clock_us for each in earlier), 0)

    def next_waiting(self) -> Announced | None:
        return min(
            self.waiting.values(),
            key=lambda waiting: (waiting.event.announced_us, waiting.event.order),
            default=None,
        )

    def not_after_waiting(self, moment_us: int) -> int:
        waiting = self.next_waiting()
        return moment_us if waiting is None else min(moment_us, waiting.event.announced_us)

    def previous_start_us(self, event: Event) -> int:
        """When the decided event before this one started; 0 if there is none."""
        orders = ((decided.start_us, event_id) for event_id, decided in self.decided.items())
        return max((order for order in orders if order < event.order), default=(0, ""))[0]

    def save(self) -> Saved:
        waiting = self.waiting.values()
        return {
            "waiting": [(each.context.model_dump_json(), each.received_us) for each in waiting],
            "decided": [(event_id, vars(each)) for event_id, each in self.decided.items()],
            "digests": list(self._digests.items()),
            "clock_us": self.clock_us,
        }

    def restore(self, state: Saved) -> None:
        self.decided = {event_id: Decided(**fields) for event_id, fields in state["decided"]}
        self._digests = dict(state["digests"])
        self.clock_us = state["clock_us"]
        for text, received_us in state["waiting"]:
            announced = self._place(Context.model_validate_json(text), received_us)
            self.waiting[announced.event.id] = announced

    def _place(self, context: Context, received_us: int) -> Announced:
        try:
            position = self._program.contexts.locate(context.context, context.features)
        except InputError as error:
            raise Refused("unknown_context", str(error)) from None
        announced_us, start_us, end_us = map(
            to_micros, (context.announced_at, context.start, context.end)
        )
        own = context.budget, context.features
        event = Event(context.event_id, announced_us, start_us, end_us, position, *own)
        return Announced(event, context, received_us)
