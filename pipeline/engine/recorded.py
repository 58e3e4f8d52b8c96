"""A read-only view of what an engine has recorded: its events, their outcomes and its users."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.engine.calendar import Decided
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.records.directory import JOINED, LEFT
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import NEVER, Entry
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.status import Status, is_selected

_EVENTS_THAT_ARE_RECENT = 10


@dataclass(frozen=True)
class RecordedEvent:
    """One event after its latest revision, and the N users who were enrolled in it."""

    event: Event
    roster: Roster
    rows: Ints  # [N], in the roster, in the order of the users' ids
    selected: Bools  # [N], by the latest revision
    # [N], as the user's outcome says. Else they were selected, and had not opted out by the start.
    signalled: Bools
    reduction_kwh: Floats  # [N], as it was published, or NaN
    bias_kwh: Floats  # [N], NaN unless the engine keeps the baseline's bias
    observed_us: Ints  # [N], or NEVER if there is no outcome

    def user_ids(self, positions: Ints) -> list[str]:
        return self.roster.names_of(self.rows[positions])


class Recorded:
    """Answers questions about an engine, and changes nothing in it."""

    def __init__(self, engine: CoreEngine) -> None:
        self._engine = engine

    @property
    def roster(self) -> Roster:
        return self._engine.users.roster

    @property
    def cohort_labels(self) -> list[str]:
        """Return the labels that the ledger's `cohorts` column points into."""
        return self._engine.users.cohorts.names

    @property
    def is_live(self) -> bool:
        """Return whether the program has decided a live event, and so runs on the wall clock."""
        return any(each.mode == "live" for each in self._engine.calendar.decided.values())

    @property
    def events_decided(self) -> int:
        return len(self._engine.calendar.decided)

    @property
    def events_held(self) -> int:
        """Return how many events are decided and were not called off."""
        return len(self._engine.calendar.held())

    def decided(self, event_id: str) -> Decided | None:
        return self._engine.calendar.decided.get(event_id)

    def remembers(self, event_id: str) -> bool:
        """Return whether the engine still has the event's users and outcomes."""
        return event_id in self._engine.history.entries

    def entries_for_learning(self) -> list[Entry]:
        """Return the ledger's entries that the learner uses, in the order of their decisions."""
        return self._engine.history.for_learning()

    # These four copy what they read, so a metrics thread may call them while a worker runs.

    def waiting_since_us(self) -> list[int]:
        """Return when the log took each announcement that is not decided yet."""
        return [each.received_us for each in list(self._engine.calendar.waiting.values())]

    def failed_decisions(self) -> dict[str, Decided]:
        """Return those of the latest events whose last revision could not be decided."""
        latest = list(self._engine.calendar.decided.items())[-_EVENTS_THAT_ARE_RECENT:]
        return {event_id: each for event_id, each in latest if each.error}

    def early_event_ids(self) -> set[str]:
        """Return the events that have outcomes but no decision."""
        return set(self._engine.pending.observed_us)

    def unread_opt_outs(self) -> list[str]:
        """Return the users who are barred because a record of theirs could not be read."""
        return list(self._engine.users.unread_opt_outs)

    def times_us(self) -> dict[str, tuple[int, int]]:
        """Return the start and end of each event that was not called off.

        A live program's simulated events are rehearsals, and are left out.
        """
        is_live = self.is_live
        return {
            event_id: (each.start_us, each.end_us)
            for event_id, each in self._engine.calendar.decided.items()
            if each.held and not (is_live and each.mode == "simulated")
        }

    def events(self) -> Iterator[RecordedEvent]:
        """Yield those events of `times_us` that the engine still remembers, oldest first."""
        real, everyone = self.times_us(), self.roster.sorted_rows()
        entries = [x for x in self._engine.history.entries.values() if x.event.id in real]
        for entry in sorted(entries, key=lambda entry: entry.event.order):
            rows = everyone[entry.read("status", everyone) != Status.NOT_ENROLLED.value]
            bias_kwh, observed_us = entry.read("bias_kwh", rows), entry.read("observed_us", rows)
            signalled = entry.past(rows).signalled
            if (presumed := signalled & (observed_us == NEVER)).any():
                signalled &= ~(presumed & self._withdrew_from(entry.event)[rows])
            yield RecordedEvent(
                event=entry.event,
                roster=self.roster,
                rows=rows,
                selected=is_selected(entry.read("status", rows)),
                signalled=signalled,
                reduction_kwh=entry.read("reduction_kwh", rows) + np.nan_to_num(bias_kwh),
                bias_kwh=bias_kwh,
                observed_us=observed_us,
            )

    def _withdrew_from(self, event: Event) -> Bools:
        """Return the roster's users who opted out in time to be left off the event's list."""
        is_out = self.opted_out(replace(event, announced_us=event.start_us))
        if not event.live:  # An opt-out that gives no date is dated by the wall clock.
            directory = self._engine.users.directory
            decided_us = self._engine.calendar.decided[event.id].decided_us
            latest_us = max(
                int(timeline.facts["live_us"].max(initial=decided_us))
                for timeline in (directory.membership, directory.absences)
            )
            at_decision = self.opted_out(replace(event, mode="live", announced_us=decided_us))
            by_now = self.opted_out(replace(event, mode="live", announced_us=latest_us))
            is_out |= by_now & ~at_decision
        return is_out

    def enrolled_rows(self, at_us: int) -> Ints:
        """Return the roster's rows of the users who are enrolled at that time, in id order."""
        everyone = self.roster.sorted_rows()
        return everyone.compress(self.membership(at_us)[everyone] == JOINED)

    def membership(self, at_us: int) -> Ints:
        """Return JOINED, LEFT or UNKNOWN for each row of the roster, as it is at that time."""
        directory = self._engine.users.directory
        return directory.membership_at(self.moment(at_us), len(self.roster), at_us)

    def opted_out(self, event: Event) -> Bools:
        """Return who is barred from the event by what was known at its `announced_us`.

        For each row of the roster: they have left, are unavailable, or sent an unreadable opt-out.
        """
        users, asked = self._engine.users, (event, len(self.roster), event.announced_us)
        unread = [x for x, at_us in users.unread_opt_outs.items() if at_us <= event.announced_us]
        is_out = users.directory.absent_from(*asked)
        is_out |= users.directory.membership_at(*asked) == LEFT
        rows = self.roster.find(unread)
        is_out[rows[rows != UNKNOWN]] = True
        return is_out

    def load_kw(self, rows: Ints, at_us: int) -> Floats:
        """Return these users' `load_kw` as it was known at that time, or NaN."""
        return self._engine.users.features.load_kw(at_us, self.is_live, rows)

    def moment(self, at_us: int) -> Event:
        """Return an event of zero length, for looking up the users' state at that time."""
        return Event("", at_us, at_us, at_us, 0, mode="live" if self.is_live else "replay")
