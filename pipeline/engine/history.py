"""The recent events: what was decided in each, and the outcomes that followed."""

from itertools import islice

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Saved
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.carry_over import require_same_shape
from crb.pipeline.engine.columns import BadRows, column, micros
from crb.pipeline.engine.users import Users
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, pack_outcomes
from crb.pipeline.records.status import Status, status_codes
from crb.pipeline.selection import derived, rules
from crb.schemas.fields import DAY_US, to_micros
from crb.schemas.inputs import OutcomeBatch
from crb.schemas.message import Refused
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import Program


class History:
    """Deciding needs the events of the last `reach_us`, and learning the last `reach_events`.

    An engine that does only one of the two keeps only the events and columns that this needs.
    """

    def __init__(
        self, program: Program, calendar: Calendar, users: Users, decides: bool, learns: bool
    ) -> None:
        self.entries: dict[str, Entry] = {}
        self.forgotten_until_us = 0  # The latest end of an event that deciding no longer sees.
        states_us = derived.memory_us(program.states) if program.states.derived else 0
        self.reach_us = max(rules.memory_us(program.rules), states_us)
        self.reach_events = program.learning.memory_events + program.epoch_events - 1
        self._program, self._calendar, self._users = program, calendar, users
        self._decides, self._learns = decides, learns

    def for_deciding(self) -> list[Entry]:
        horizon_us = self._calendar.clock_us - self.reach_us
        return [entry for entry in self.entries.values() if entry.event.end_us >= horizon_us]

    def for_learning(self, whole_epochs: bool = False) -> list[Entry]:
        """Oldest first."""
        decided = self._calendar.decided
        rest = len(decided) % self._program.epoch_events if whole_epochs else 0
        unfinished = set(islice(reversed(decided), rest))
        entries = sorted(self.entries.values(), key=lambda entry: entry.event.order)
        return [
            entry for entry in entries[-self.reach_events :] if entry.event.id not in unfinished
        ]

    def open(self, summary: DecisionSummary) -> bool:
        """Note that an event is decided. False for a further part of the same decision."""
        contexts = list(summary.multipliers)
        require_same_shape(self._program, contexts, summary.states, "its earlier decisions")
        if earlier := self._calendar.decided.get(summary.event_id):
            if earlier.decided_us != to_micros(summary.decided_at):
                raise Refused("conflict", f"event {summary.event_id!r} has an earlier decision")
            return False
        self._users.forget()
        self.entries[summary.event_id] = Entry(Event.decided_in(summary))
        self._calendar.mark_decided(summary)
        self._drop_old()
        return True

    def fill(self, decision: Decision) -> None:
        """Note what became of the users in an opened decision, or in a part of it."""
        entry, users, size = self.entries.get(decision.event_id), decision.users, decision.enrolled
        if entry is None:
            return
        rows = self._users.roster.add(users.user_id)
        entry.write("status", rows, status_codes(users.status), size)
        if not self._learns:
            return
        states = np.nan_to_num(np.array(users.state, float), nan=UNKNOWN)
        entry.write("states", rows, np.where(users.stale or False, UNKNOWN, states), size)
        if users.expected_kwh:
            entry.write("expected_kwh", rows, np.array(users.expected_kwh), size)
        if users.cohort:
            entry.write("cohorts", rows, self._users.cohorts.add(users.cohort), size)

    def take_outcomes(self, batch: OutcomeBatch) -> list[BadRows]:
        """Of a decided event."""
        event_id, user_ids = batch.event_id, batch.user_id
        observed_us = micros(batch, "observed_at")
        late_us = observed_us - self._calendar.decided[event_id].end_us
        late, unknown = late_us > self._program.lateness_us, np.zeros(len(user_ids), bool)
        # Without an entry the event is too old to bear on anything.
        if entry := self.entries.get(event_id):
            users = self._users.roster.find(user_ids)
            unknown = (users == UNKNOWN) | (entry.read("status", users) == Status.NOT_ENROLLED)
            bias_kwh = np.nan_to_num(column(batch, "baseline_bias_kwh", np.float64))
            reduction_kwh = column(batch, "reduction_kwh", np.float64) - bias_kwh
            signalled = column(batch, "signalled", np.bool)
            outcomes = pack_outcomes(users, observed_us, signalled, reduction_kwh)
            entry.add_outcomes(outcomes[~(late | unknown)], keep_replaced=self._decides)
        return [
            BadRows(
                late,
                "late",
                lambda row: (
                    f"observed {late_us[row] / DAY_US:.1f} days after the event's end; "
                    f"lateness_days is {self._program.lateness_days:g}"
                ),
            ),
            BadRows(
                unknown & ~late,
                "unknown_user",
                lambda row: f"user {user_ids[row]!r} was not enrolled at event {event_id!r}",
            ),
        ]

    def save(self) -> Saved:
        entries = [
            {"event": vars(entry.event), "columns": entry.columns, "replaced": entry.replaced}
            for entry in self.entries.values()
        ]
        return {"entries": entries, "forgotten_until_us": self.forgotten_until_us}

    def restore(self, saved: Saved) -> None:
        self.forgotten_until_us = saved["forgotten_until_us"]
        for each in saved["entries"]:
            event = Event(**each["event"])
            self.entries[event.id] = Entry(event, each["columns"], each["replaced"])

    def _drop_old(self) -> None:
        recent = {entry.event.id for entry in self.for_deciding()}
        remembered = {entry.event.id for entry in self.for_learning()} if self._learns else ()
        for event in [entry.event for entry in self.entries.values()]:
            if event.id not in recent:
                self.forgotten_until_us = max(self.forgotten_until_us, event.end_us)
            if event.id not in remembered and not (self._decides and event.id in recent):
                del self.entries[event.id]
