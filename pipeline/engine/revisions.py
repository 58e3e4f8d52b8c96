"""Works out how a revision changes an event, and which revisions must be refused."""

from dataclasses import replace

from crb.pipeline.engine.calendar import Announced, Decided
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry
from crb.pipeline.selection.seasons import season_of
from crb.schemas.fields import to_micros
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program

SIGNALS_WERE_SENT = (
    "the revision is refused, since the event's signals were sent and must go on counting; "
    "announce a new event for the other time"
)


def effective_us(summary: DecisionSummary) -> int:
    """Return the time from which users could hear of a decision."""
    return to_micros(summary.decided_at if summary.mode == "live" else summary.announced_at)


def event_in_effect(
    summary: DecisionSummary, earlier: Decided | None, before: Event | None
) -> Event | None:
    """Return the event as it stands after this decision, or None if it is called off.

    `before` is None if the event is forgotten. An event that is cancelled while it runs ends there,
    and a revision that is marked as missed changes nothing.
    """
    event, at_us = Event.decided_in(summary), effective_us(summary)
    if earlier is None:
        return None if summary.cancelled else event
    if not earlier.held:
        return None if summary.cancelled or summary.missed else event
    before = before or replace(event, start_us=earlier.start_us, end_us=earlier.end_us)
    if summary.cancelled:
        return (
            replace(before, end_us=min(before.end_us, at_us)) if at_us > before.start_us else None
        )
    return before if summary.missed else event


def moves_sent_signals(program: Program, revision: Announced, before: Entry, at_us: int) -> bool:
    """Return whether a revision would take signals that were sent out of the limits' count.

    The signals count as sent once the event has begun or an outcome has come.
    """
    reported = before.reported_us is not None and before.reported_us <= revision.received_us
    are_sent = (reported or at_us > before.event.start_us) and before.has_signals()
    return are_sent and not is_correction(program, before.event, revision.event)


def is_correction(program: Program, old: Event, new: Event) -> bool:
    """Return whether the start moves by less than the event's length, and within its season."""
    season, zone = program.season, program.local_zone
    seasons = [season and season_of(season, zone, each.start_us) for each in (old, new)]
    return abs(new.start_us - old.start_us) < old.end_us - old.start_us and seasons[0] == seasons[1]
