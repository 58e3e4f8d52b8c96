"""Keeps the ledger of recent events: what was decided in each, and the outcomes."""

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Ints, Place, Saved
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.carry_over import require_same_shape
from crb.pipeline.engine.columns import BadRows, DecidedUsers, column, micros
from crb.pipeline.engine.revisions import effective_us, event_in_effect
from crb.pipeline.engine.stored_keys import EVENT, attributes, stored
from crb.pipeline.engine.users import Users
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, pack_outcomes
from crb.pipeline.records.status import Status, is_selected
from crb.pipeline.selection import derived, rules
from crb.schemas.fields import DAY_US, to_micros
from crb.schemas.inputs import OutcomeBatch
from crb.schemas.message import Refused
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import Program

_FAR_US = 7 * DAY_US


class History:
    """The ledger of recent events, with each user's status and outcome.

    Deciding needs the events of the last `reach_us`, and learning the last `reach_events`.

    An engine that does only one of the two keeps only the events and columns that this needs.
    """

    def __init__(
        self,
        program: Program,
        calendar: Calendar,
        users: Users,
        decides: bool,
        learns: bool,
        place: Place,
    ) -> None:
        self.entries: dict[str, Entry] = {}  # In the order of their first decisions.
        self.ahead_us: int | None = None  # See `_note_ahead`.
        self.keeps_details = False  # For an export: biases, and outcomes that were replaced.
        self._for_learning_only: set[str] = set()
        states_us = derived.memory_us(program.states) if program.states.derived else 0
        self.reach_us = max(rules.memory_us(program.rules), states_us)
        self.reach_events = program.learning.memory_events + program.epoch_events - 1
        self._program, self._calendar, self._users = program, calendar, users
        self._decides, self._learns = decides, learns
        self._place = place

    def for_deciding(self) -> dict[str, Entry]:
        """Return the entries that may still affect limits and derived states, by event id."""
        return {
            key: each for key, each in self.entries.items() if key not in self._for_learning_only
        }

    def for_learning(self, whole_epochs: bool = False) -> list[Entry]:
        """Return the entries that the learner remembers, in the order of their decisions."""
        held = self._calendar.held()
        rest = len(held) % self._program.epoch_events if whole_epochs else 0
        remembered = held[max(len(held) - self.reach_events, 0) : len(held) - rest]
        return [self.entries[event_id] for event_id in remembered if event_id in self.entries]

    def open(self, summary: DecisionSummary) -> bool:
        """Record that an event is decided or revised, and return whether that is new.

        It returns False for a further part of the same decision, and refuses a conflicting one.
        """
        contexts = list(summary.multipliers)
        require_same_shape(self._program, contexts, summary.states, "its earlier decisions")
        earlier = self._calendar.decided.get(summary.event_id)
        if earlier and summary.revision <= earlier.revision:
            is_same_time = to_micros(summary.decided_at) == earlier.decided_us
            if summary.revision != earlier.revision or not is_same_time:
                raise Refused("conflict", f"event {summary.event_id!r} has an earlier decision")
            return False
        self._users.forget()
        event = Event.decided_in(summary)
        if earlier is None:  # A revision of an old event says nothing of what time it is.
            self._note_ahead(event)
        entry = self.entries.get(event.id)
        held = event_in_effect(summary, earlier, entry.event if entry else None)
        self._calendar.mark_decided(summary, held)
        if entry is None and held and not (earlier and earlier.held):
            self.entries[event.id] = Entry(held, place=self._place)
        elif entry and not summary.missed:
            _revise(entry, summary, held)
        if held and not (earlier and earlier.held):
            self._for_learning_only.discard(event.id)
        self._drop_old()
        return True

    def fill(self, decision: Decision, users: DecidedUsers) -> None:
        """Write the users of a decision, or of a part of it, to the ledger. Call `open` first."""
        entry, size = self.entries.get(decision.event_id), decision.enrolled
        if entry is None or decision.cancelled or (decision.missed and decision.revision):
            return
        roster = self._users.roster
        rows = roster.add(users.user_ids).astype(np.intp)
        entry.write("status", rows, users.status, size)
        if self._decides:
            entry.write("probability", rows, users.probability, size)
        is_running = entry.event.start_us < effective_us(decision) < entry.event.end_us
        if is_running and (changed := decision.added + decision.released):
            entry.write("in_part", roster.add(changed), np.array(True), size)
        if not self._learns:
            return
        entry.write("states", rows, users.states, size)
        if users.expected_kwh is not None:
            entry.write("expected_kwh", rows, users.expected_kwh, size)
        if users.cohorts:
            entry.write("cohorts", rows, self._users.cohorts.add(users.cohorts), size)

    def take_outcomes(self, batch: OutcomeBatch, received_us: Ints) -> list[BadRows]:
        """Store a decided event's outcomes, and return the late rows and those of unknown users."""
        event_id, user_ids = batch.event_id, batch.user_id
        observed_us, decided = micros(batch, "observed_at"), self._calendar.decided[event_id]
        if decided.mode == "live":
            observed_us = np.minimum(observed_us, received_us)
        late_us = observed_us - decided.end_us
        late, unknown = late_us > self._program.lateness_us, np.zeros(len(user_ids), bool)
        # Without an entry the event is too old to bear on anything.
        if entry := self.entries.get(event_id):
            users = self._users.roster.find(user_ids)
            unknown = (users == UNKNOWN) | (entry.read("status", users) == Status.NOT_ENROLLED)
            bias_kwh = column(batch, "baseline_bias_kwh", np.float64)
            reduction_kwh = column(batch, "reduction_kwh", np.float64) - np.nan_to_num(bias_kwh)
            signalled = column(batch, "signalled", np.bool)
            taken = ~(late | unknown)
            outcomes = pack_outcomes(users, observed_us, signalled, reduction_kwh)
            entry.add_outcomes(outcomes.compress(taken), self._decides or self.keeps_details)
            first_us = int(received_us.min())
            if entry.reported_us is None or first_us < entry.reported_us:
                entry.reported_us = first_us
            placebos_us = observed_us[taken & ~np.isnan(bias_kwh)]
            if len(placebos_us) and not entry.has_placebo(int(placebos_us.min())):
                entry.placebo_us = int(placebos_us.min())
            if self.keeps_details:
                won = entry.read("reduction_kwh", users) == outcomes["reduction_kwh"]
                won &= ~unknown & (entry.read("observed_us", users) == observed_us)
                entry.write("bias_kwh", users[won], bias_kwh[won])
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
            {
                "event": stored(entry.event, EVENT),
                "columns": entry.columns,
                "codebooks": entry.codebooks,
                "replaced": entry.replaced,
                "reported_us": entry.reported_us,
                "placebo_us": entry.placebo_us,
            }
            for entry in self.entries.values()
        ]
        return {"entries": entries, "ahead_us": self.ahead_us}

    def restore(self, saved: Saved) -> None:
        self.ahead_us = saved.get("ahead_us")
        for each in saved["entries"]:
            event = Event(**attributes(each["event"], EVENT))
            # Formats before 3 do not say when the outcomes came.
            reported_us = each.get("reported_us", 0 if "observed_us" in each["columns"] else None)
            self.entries[event.id] = Entry(
                event=event,
                columns=each["columns"],
                codebooks=each.get("codebooks", {}),
                replaced=each["replaced"],
                place=self._place,
                reported_us=reported_us,
                placebo_us=each.get("placebo_us"),
            )

    def _note_ahead(self, event: Event) -> None:
        """Set `ahead_us` to the first evidence that is dated over a week after this new event.

        On simulated time, that is the only sign of a wrong date. The learner leaves such evidence
        out, since no decision could use a model that had learned from it.
        """
        self.ahead_us = None
        if self._learns and not event.live:
            firsts = (
                each.first_after(event.announced_us + _FAR_US) for each in self.entries.values()
            )
            self.ahead_us = min(filter(None, firsts), default=None)

    def _drop_old(self) -> None:
        """Drop the entries that neither deciding nor learning needs any longer."""
        calendar, remembered = self._calendar, set[str]()
        # Simulated time has no wall clock to check it. So the more that a jump ahead would make
        # the engine forget, the more events must confirm that jump: one for each week.
        confirmed_us = calendar.clocks_us(events=max(self.reach_us // _FAR_US, 2))
        clocks_us = {True: calendar.clocks_us().get(True, 0), False: confirmed_us.get(False, 0)}
        if self._learns:  # The recent cancelled events too, since they may be revived.
            remembered.update(entry.event.id for entry in self.for_learning())
            remembered.update(list(calendar.decided)[-self.reach_events :])
        for event in [entry.event for entry in self.entries.values()]:
            if event.end_us < clocks_us[event.live] - self.reach_us or not self._decides:
                self._for_learning_only.add(event.id)
            if event.id in self._for_learning_only and event.id not in remembered:
                del self.entries[event.id]
                self._for_learning_only.remove(event.id)


def _revise(entry: Entry, summary: DecisionSummary, held: Event | None) -> None:
    """Make an entry ready for a revision's users. `held` is None if the event is called off.

    An event that is called off keeps its entry, in which only outcomes can show a signal.
    """
    status = entry.columns.get("status", np.empty(0))
    if effective_us(summary) > entry.event.start_us:
        entry.write("sent", np.flatnonzero(is_selected(status)), np.array(True))
    if not (summary.cancelled and held):  # Those who have left keep a row.
        unselected = Status.CANCELLED if summary.cancelled else Status.UNAVAILABLE
        rows = np.flatnonzero(status != Status.NOT_ENROLLED.value)
        entry.write("status", rows, np.array(unselected))
    entry.event = held or entry.event
