"""Tracks the events whose outcomes arrived before their decision."""

import numpy as np

from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.columns import BadRows, micros
from crb.schemas.inputs import OutcomeBatch

# Past this, unknown event ids are a producer's fault and not a matter of timing.
_MOST_EVENTS = 10_000


class PendingOutcomes:
    """The undecided events for which outcomes have already come.

    Whoever sent the outcomes keeps them, and offers them again once their event is `due`.
    """

    def __init__(self, calendar: Calendar, lateness_us: int) -> None:
        self.observed_us: dict[str, int] = {}  # By event: when its last outcome was observed.
        self._calendar, self._lateness_us = calendar, lateness_us

    def hold(self, batch: OutcomeBatch) -> bool:
        """Note that a batch must wait for its event's decision, and return True.

        It returns False if the event is decided already, or if too many events are waiting.
        """
        event_id, held = batch.event_id, self.observed_us
        if event_id in self._calendar.decided or (
            event_id not in held and len(held) >= _MOST_EVENTS
        ):
            return False
        held[event_id] = max(held.get(event_id, 0), int(micros(batch, "observed_at").max()))
        return True

    def due(self) -> list[str]:
        """Return the events that are now decided, or are so old that they never will be."""
        calendar, waiting = self._calendar, {event_id for event_id, _ in self._calendar.waiting}
        if not self.observed_us:
            return []
        oldest_us = min(calendar.clocks_us().values(), default=0) - self._lateness_us
        return [
            event_id
            for event_id, observed_us in self.observed_us.items()
            if event_id in calendar.decided or (observed_us < oldest_us and event_id not in waiting)
        ]


def never_decided(batch: OutcomeBatch) -> BadRows:
    """Return a rejection of every row of a batch whose event has no decision."""
    why = f"event {batch.event_id!r} was never decided"
    return BadRows(np.ones(len(batch.user_id), bool), "unknown_event", lambda _: why)
