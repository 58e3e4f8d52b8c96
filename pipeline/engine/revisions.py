"""What a revision makes of an event."""

from dataclasses import replace

from crb.pipeline.engine.calendar import Decided
from crb.pipeline.records.event import Event
from crb.schemas.fields import to_micros
from crb.schemas.outputs import DecisionSummary


def effective_us(summary: DecisionSummary) -> int:
    """When users could hear of a decision."""
    return to_micros(summary.decided_at if summary.mode == "live" else summary.announced_at)


def what_holds(
    summary: DecisionSummary, earlier: Decided | None, before: Event | None
) -> Event | None:
    """The event after this decision, or None if it is off. `before` is None if it is forgotten.

    An event that is cancelled while it runs ends there, and a revision that is too late changes
    nothing.
    """
    event, at_us = Event.decided_in(summary), effective_us(summary)
    if earlier is None or not earlier.held:
        return None if summary.cancelled else event
    before = before or replace(event, start_us=earlier.start_us, end_us=earlier.end_us)
    if summary.cancelled:
        return (
            replace(before, end_us=min(before.end_us, at_us)) if at_us > before.start_us else None
        )
    return before if summary.missed else event
