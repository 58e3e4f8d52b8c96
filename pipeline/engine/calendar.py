"""Tracks which events are announced and decided, and derives the program's time from them."""

import hashlib
import json
from dataclasses import dataclass, replace

from crb.pipeline.arrays import UNKNOWN, Saved
from crb.pipeline.engine.outlook import Outlook, read_outlook
from crb.pipeline.engine.stored_keys import DECIDED, attributes, stored
from crb.pipeline.records.event import Event
from crb.schemas.errors import InputError
from crb.schemas.event_bounds import require_within_bounds
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context, Mode
from crb.schemas.message import Refused
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program


@dataclass(frozen=True)
class Announced:
    """An event or a revision as it was announced, with its context resolved against the program."""

    event: Event
    context: Context
    received_us: int  # When the log took the record.
    outlook: Outlook


@dataclass(frozen=True)
class Decided:
    """What is kept for ever of a decided event: its times and status after its latest revision."""

    start_us: int
    end_us: int
    decided_us: int
    mode: Mode
    announced_us: int
    revision: int = 0
    held: bool = True  # False if it was cancelled before it began.
    cancelled: bool = False
    context: int = UNKNOWN
    error: str | None = None  # Why its latest revision could not be decided.


class Calendar:
    """The announced and the decided events, from which the program's time follows.

    A few numbers are kept for every event for ever: they are what prevents a second decision.
    """

    def __init__(self, program: Program) -> None:
        self.waiting: dict[tuple[str, int], Announced] = {}  # By id and revision.
        self.decided: dict[str, Decided] = {}  # In the order of their first decisions.
        # The starts and contexts in each event's last outlook, by the event's id.
        self.foretold: dict[str, list[tuple[int, int]]] = {}
        self._program = program
        self._digests: dict[str, dict[int, str]] = {}

    def announce(self, context: Context, received_us: int) -> None:
        """Queue an event or a revision for its decision, and ignore an exact repeat.

        Raises `Refused` if it conflicts with an earlier announcement or is beyond the bounds.
        """
        announced = self.resolve(context, received_us)
        event, revision = announced.event, context.revision
        digest = _announcement_digest(event, context)
        digests = self._digests.setdefault(event.id, {})
        decided = self.decided.get(event.id)
        if digests.get(revision) == digest:
            return
        if revision in digests:
            why = "was already announced with other details; to change it, raise its revision"
            raise Refused("conflict", f"event {event.id!r} {why}")
        if revision < max(digests, default=0):
            raise Refused("conflict", f"event {event.id!r} already has revision {max(digests)}")
        first = decided or next(
            (x.event for x in self.waiting.values() if x.event.id == event.id), event
        )
        if revision and first.mode != event.mode:
            raise Refused("conflict", f"event {event.id!r} is {first.mode}, and must stay so")
        undecided = decided is None or revision > decided.revision
        if undecided:
            require_within_bounds(context)
        digests[revision] = digest
        later = [each for each in announced.outlook.events if each.start_us > event.start_us]
        if later:
            self.foretold[event.id] = [(each.start_us, each.context) for each in later]
        if undecided:
            self.waiting[event.id, revision] = announced

    def drop_waiting(self, received_by_us: int) -> list[str]:
        """Drop the undecided events that the log had received by then, and return their ids."""
        keys = [key for key, each in self.waiting.items() if each.received_us <= received_by_us]
        for key in keys:
            del self.waiting[key]
        return [event_id for event_id, _ in keys]

    def mark_decided(self, summary: DecisionSummary, event: Event | None) -> None:
        """Record that an event is decided, and stop waiting for this revision and earlier ones.

        `event` is the event that is in effect after this decision, or None if it is called off.
        """
        latest_event = event or Event.decided_in(summary)
        earlier = self.decided.get(latest_event.id)
        self.decided[latest_event.id] = Decided(
            start_us=latest_event.start_us,
            end_us=latest_event.end_us,
            decided_us=to_micros(summary.decided_at),
            mode=latest_event.mode,
            announced_us=latest_event.announced_us,
            revision=summary.revision,
            held=bool(event),
            cancelled=earlier.cancelled if earlier and summary.missed else summary.cancelled,
            context=latest_event.context,
            error=summary.error,
        )
        for event_id, revision in list(self.waiting):
            if event_id == latest_event.id and revision <= summary.revision:
                del self.waiting[event_id, revision]

    def held(self) -> list[str]:
        """Return the ids of the decided events that were not called off, in decision order."""
        return [event_id for event_id, each in list(self.decided.items()) if each.held]

    def clocks_us(self, before_us: int | None = None, events: int = 2) -> dict[bool, int]:
        """Return the program's time for live events (key True) and for the others (key False).

        A key is missing if no such event is decided. The time is the earliest announcement among
        the last `events` decisions, so a single date far in the future does not make every later
        record late. With `before_us`, only decisions made before that wall-clock time count.
        """
        latest: dict[bool, list[int]] = {}
        for each in reversed(self.decided.values()):
            if before_us is None or each.decided_us < before_us:
                latest.setdefault(each.mode == "live", []).append(each.announced_us)
        return {live: min(times[:events]) for live, times in latest.items()}

    def next_waiting(self) -> Announced | None:
        """Return the waiting event that was announced first, with its revisions taken in order."""
        firsts = {key[0]: each for key, each in sorted(self.waiting.items(), reverse=True)}
        return min(
            firsts.values(), key=lambda x: (x.event.announced_us, x.event.order), default=None
        )

    def not_after_waiting(self, moment_us: int, live: bool) -> int:
        """Return `moment_us`, or the first announcement of a waiting event if that is earlier."""
        events = [each.event for each in self.waiting.values() if each.event.live == live]
        return min([moment_us, *(event.announced_us for event in events)])

    def before(self, event: Event) -> dict[str, Decided]:
        """Return the events that were held before this one and affect it, oldest first."""
        earlier = {
            (each.start_us, event_id): each
            for event_id, each in self.decided.items()
            if each.held and event_id != event.id and bears_on(each.mode, event)
        }
        return {order[1]: earlier[order] for order in sorted(earlier) if order < event.order}

    def save(self) -> Saved:
        waiting = self.waiting.values()
        return {
            "waiting": [(each.context.model_dump_json(), each.received_us) for each in waiting],
            "decided": [
                (event_id, stored(each, DECIDED)) for event_id, each in self.decided.items()
            ],
            "foretold": list(self.foretold.items()),
            "digests": [(event_id, [*own.items()]) for event_id, own in self._digests.items()],
        }

    def restore(self, saved: Saved) -> None:
        self.decided = {
            event_id: Decided(**attributes(fields, DECIDED))
            for event_id, fields in saved["decided"]
        }
        self._digests = {event_id: dict(own) for event_id, own in saved["digests"]}
        self.foretold = dict(saved.get("foretold", ()))
        for text, received_us in saved["waiting"]:
            context = Context.model_validate_json(text)
            self.waiting[context.event_id, context.revision] = self.resolve(context, received_us)

    @staticmethod
    def can_restore(saved: Saved) -> bool:
        """Return False if an older release left an event waiting that is beyond today's bounds."""
        try:
            for text, _ in saved["waiting"]:
                require_within_bounds(Context.model_validate_json(text))
        except Refused:
            return False
        return True

    def resolve(self, context: Context, received_us: int) -> Announced:
        """Convert a context message to an event of this program, without queueing it."""
        try:
            position = self._program.contexts.locate(context.context, context.features)
        except InputError as error:
            if not context.cancelled:  # To call an event off, nobody need know its kind.
                raise Refused("unknown_context", str(error)) from None
            position = 0
        announced_us = to_micros(context.announced_at)
        event = Event(
            id=context.event_id,
            announced_us=announced_us,
            start_us=to_micros(context.start),
            end_us=to_micros(context.end),
            context=position,
            budget=context.budget,
            features=context.features,
            mode=context.mode,
            target_kw=context.target_kw,
            confidence=context.confidence,
            zones=context.zones,
        )
        if event.live:
            event = replace(event, announced_us=min(announced_us, received_us))
        return Announced(event, context, received_us, read_outlook(self._program, context))


def _announcement_digest(event: Event, context: Context) -> str:
    """Return a hash by which a repeated announcement is told from a conflicting one.

    Checkpoints store it, so it must not change. The announcement's time is left out, because a
    producer that retries may stamp it afresh.
    """
    details: list[object] = [event.start_us, event.end_us, event.context, event.budget, event.mode]
    if context.revision:
        details.append(context.cancelled)
    if event.target_kw or event.zones:
        details += [event.target_kw, event.confidence, sorted(event.zones or ())]
    return hashlib.sha256(json.dumps(details).encode()).hexdigest()[:16]


def bears_on(mode: Mode, event: Event) -> bool:
    """Return whether another event of this mode counts for this event's users.

    A simulated event causes no fatigue in a live one.
    """
    return mode != "simulated" or not event.live
