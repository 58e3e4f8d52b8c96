"""What both workers follow: contexts, decisions, and the outcomes of those decisions."""

import logging
import zlib
from collections.abc import Callable

import numpy as np

from crb.consumers.calendar import Calendar
from crb.consumers.carry_over import require_same_shape
from crb.consumers.runtime.checkpoint import State
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.pending_outcomes import PendingOutcomes
from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, pack_outcomes
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.status import Status
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.decisions import status_codes
from crb.pipeline.transport.wire.inputs import Rows, decode_rows
from crb.schemas.errors import InputError
from crb.schemas.fields import DAY_US, to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import Program

OnEvent = Callable[[DecisionSummary], None]
"""Called once for each decided event."""
OnUsers = Callable[[Decision, Entry, Ints], None]
"""Called for each part of a decision, with its event's entry and the rows of its users."""

_logger = logging.getLogger(__name__)


def _nothing(*_: object) -> None:
    pass


class Journal:
    """The worker that owns it removes old events from `entries` as it sees fit."""

    def __init__(self, program: Program, session: LogSession, keep_replaced: bool = False) -> None:
        self.roster = Roster()
        self.calendar = Calendar(program)
        self.entries: dict[str, Entry] = {}
        self.early = PendingOutcomes()
        self.lateness_us = round(program.lateness_days * DAY_US)
        self._program, self._session, self._keep_replaced = program, session, keep_replaced
        self._mark: tuple[int, int] | None = None  # The last decision record's offset and CRC.

    def connect(self) -> None:
        """Offsets mean nothing on another log, so check that it is the same before claiming it."""
        if self._mark and not self._session.accept_loss:
            offset, crc = self._mark
            found = self._session.peek("decisions", offset)
            if found and zlib.crc32(found.value or b"") != crc:
                raise InputError(
                    f"the state folder was made on another log: {self._session.topic('decisions')} "
                    f"holds something else at offset {offset}. Check --broker and --state-dir."
                )
        self._session.connect()

    def read_decisions(
        self, on_event: OnEvent = _nothing, on_users: OnUsers = _nothing, settled: bool = False
    ) -> None:
        refuse = self._session.refuser("decisions")
        for records in self._session.read("decisions", settled):
            for record in records:
                try:
                    self._take_decision(record, on_event, on_users)
                except Refused as refusal:
                    if refusal.reason == "newer_version":
                        # To skip it could mean deciding its event again.
                        raise InputError(f"a decision has {refusal}; upgrade crb") from None
                    refuse(record, refusal)
            self._mark = records[-1].offset, zlib.crc32(records[-1].value or b"")

    def read_contexts(self) -> None:
        for records in self._session.read("contexts"):
            self.calendar.take_contexts(records, self._session.refuser("contexts"))
        for event_id in self.calendar.give_up(self._session.lost_until_us.get("decisions", -1)):
            _logger.error(
                "event %r may have had a decision that is lost; it gets no other", event_id
            )

    def read_outcomes(self, on_change: Callable[[str, int], None] = _nothing) -> None:
        """`on_change` is given an event's id and how many of its outcomes were taken."""
        refuse = self._session.refuser("outcomes")
        for event_id, observed_us in self.early.events():
            hopeless = observed_us + self.lateness_us < self.calendar.clock_us
            if event_id in self.calendar.decided:
                for rows in self.early.release(event_id, self._session):
                    on_change(event_id, self._take_outcomes(rows))
            elif hopeless and event_id not in self.calendar.waiting:
                for rows in self.early.release(event_id, self._session):
                    self._refuse_undecided(rows)
        for records in self._session.read("outcomes"):
            for rows in decode_rows("outcomes", records, refuse):
                if rows.event_id in self.calendar.decided:
                    on_change(rows.event_id, self._take_outcomes(rows))
                elif not self.early.hold(rows.event_id, rows):
                    self._refuse_undecided(rows)

    def save(self) -> State:
        return {
            "users": self.roster.pack(),
            "calendar": self.calendar.save(),
            "early": self.early.save(),
            "mark": self._mark,
            "entries": [
                {"event": vars(entry.event), "columns": entry.columns, "replaced": entry.replaced}
                for entry in self.entries.values()
            ],
        }

    def restore(self, state: State) -> None:
        self.roster = Roster.unpack(state["users"])
        self.calendar.restore(state["calendar"])
        self.early.restore(state["early"])
        self._mark = state["mark"] and tuple(state["mark"])
        for saved in state["entries"]:
            event = Event(**saved["event"])
            self.entries[event.id] = Entry(event, saved["columns"], saved["replaced"])

    def _take_decision(self, record: Record, on_event: OnEvent, on_users: OnUsers) -> None:
        try:
            decision = parse(Decision, record.value)
        except Refused:
            # If it so much as looks like a decision, someone may have acted on it.
            self._open_entry(parse(DecisionSummary, record.value), on_event)
            raise
        if entry := self._open_entry(decision, on_event):
            rows = self.roster.add(decision.users.user_id)
            entry.write("status", rows, status_codes(decision.users), decision.enrolled)
            on_users(decision, entry, rows)

    def _open_entry(self, summary: DecisionSummary, on_event: OnEvent) -> Entry | None:
        """None if the worker has no use for an event so old."""
        contexts = list(summary.multipliers)
        require_same_shape(self._program, contexts, summary.states, "its earlier decisions")
        earlier = self.calendar.decided.get(summary.event_id)
        if earlier is None:
            announced_us, start_us, end_us = map(
                to_micros, (summary.announced_at, summary.start, summary.end)
            )
            context = contexts.index(summary.context)
            event = Event(summary.event_id, announced_us, start_us, end_us, context)
            self.entries[event.id] = Entry(event)
            self.calendar.mark_decided(summary)
            on_event(summary)
        elif earlier.decided_us != to_micros(summary.decided_at):
            raise Refused("conflict", f"event {summary.event_id!r} has an earlier decision")
        return self.entries.get(summary.event_id)

    def _take_outcomes(self, rows: Rows) -> int:
        refuse, user_ids = self._session.refuser("outcomes"), rows.batch.user_id
        observed_us = rows.micros("observed_at")
        late_us = observed_us - self.calendar.decided[rows.event_id].end_us
        late = late_us > self.lateness_us
        rows.refuse(
            late,
            "late",
            lambda row: (
                f"observed {late_us[row] / DAY_US:.1f} days after the event's end; "
                f"lateness_days is {self._program.lateness_days:g}"
            ),
            refuse,
        )
        entry = self.entries.get(rows.event_id)
        if entry is None:  # Too old to bear on anything, as are the event's other outcomes by now.
            return 0
        users = self.roster.find(user_ids)
        unknown = (users == UNKNOWN) | (entry.read("status", users) == Status.NOT_ENROLLED)
        rows.refuse(
            unknown & ~late,
            "unknown_user",
            lambda row: f"user {user_ids[row]!r} was not enrolled at event {rows.event_id!r}",
            refuse,
        )
        bias_kwh = np.nan_to_num(rows.array("baseline_bias_kwh", np.float64))
        reduction_kwh = rows.array("reduction_kwh", np.float64) - bias_kwh
        outcomes = pack_outcomes(
            users, observed_us, rows.array("signalled", np.bool), reduction_kwh
        )
        outcomes = outcomes[~(late | unknown)]
        entry.add_outcomes(outcomes, self._keep_replaced)
        return len(outcomes)

    def _refuse_undecided(self, rows: Rows) -> None:
        refusal = Refused("unknown_event", f"event {rows.event_id!r} was never decided")
        for record in rows.records:
            self._session.refuser("outcomes")(record, refusal)
