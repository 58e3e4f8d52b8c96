"""Enrollments and observations, from the topics into the decider's directory."""

import numpy as np

from crb.consumers.runtime.checkpoint import State
from crb.consumers.runtime.intake import Journal
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.records.directory import JOINED, LEFT, Directory
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.timeline import Timeline, pack_facts
from crb.pipeline.transport.wire.inputs import Rows, decode_rows
from crb.schemas.fields import DAY_US
from crb.schemas.program import Program

# Observations that wait for an event, before older ones give way to newer ones.
_STATES_FOR_EACH_USER = 4
_STATES_AT_LEAST = 2_000_000


class Intake:
    def __init__(self, program: Program, session: LogSession, journal: Journal) -> None:
        self.directory = Directory()
        self.cohorts = Roster()
        self._program, self._session, self._journal = program, session, journal
        self._states_after_thinning = 0

    def read(self, now_us: int) -> None:
        for records in self._session.read("enrollments"):
            for rows in decode_rows("enrollments", records, self._session.refuser("enrollments")):
                self._enroll(rows)
        for records in self._session.read("observations"):
            for rows in decode_rows("observations", records, self._session.refuser("observations")):
                self._observe(rows)
            self._thin_states(now_us)

    def forget(self) -> None:
        """Drop what no event from the program's time on can ask for."""
        horizon_us = self._before_waiting(self._journal.calendar.clock_us)
        self.directory.states.forget_before(horizon_us)
        self.directory.forget_enrollments_before(horizon_us - self._journal.lateness_us)

    def save(self) -> State:
        timelines = {name: timeline.facts for name, timeline in vars(self.directory).items()}
        return {"cohorts": self.cohorts.pack(), "timelines": timelines}

    def restore(self, state: State) -> None:
        self.cohorts = Roster.unpack(state["cohorts"])
        timelines = state["timelines"].items()
        self.directory = Directory(**{name: Timeline(facts) for name, facts in timelines})

    def _enroll(self, rows: Rows) -> None:
        users = self._journal.roster.add(rows.batch.user_id)
        action = np.array(rows.batch.each("action"))
        observed_us = rows.micros("observed_at")
        start_us = rows.micros("start", otherwise=observed_us)
        cohorts = self.cohorts.add(rows.batch.each("cohort"))
        away, joins = action == "unavailable", action == "join"
        for timeline, values, wanted in (
            (self.directory.membership, np.where(joins, JOINED, LEFT), ~away),
            (self.directory.cohorts, cohorts, joins & (cohorts != UNKNOWN)),
            (self.directory.absences, rows.micros("end"), away),
        ):
            timeline.add(pack_facts(users, observed_us, start_us, values)[wanted])

    def _observe(self, rows: Rows) -> None:
        refuse, given = self._session.refuser("observations"), rows.batch.each("state")
        codes = self._program.states.codes
        states = np.array([codes.get(state, UNKNOWN) for state in given])
        unknown = states == UNKNOWN
        labels = self._program.states.labels
        expected = f"one of {', '.join(labels)}" if labels else "wanted: states are derived"
        rows.refuse(
            unknown, "unknown_state", lambda row: f"state {given[row]!r} is not {expected}", refuse
        )
        observed_us = rows.micros("observed_at")
        age_us = self._age_on_arrival_us(rows, observed_us)
        late = age_us > self._journal.lateness_us
        rows.refuse(
            late & ~unknown,
            "late",
            lambda row: (
                f"observed {age_us[row] / DAY_US:.1f} days before the last decided event; "
                f"lateness_days is {self._program.lateness_days:g}"
            ),
            refuse,
        )
        users = self._journal.roster.add(rows.batch.user_id)
        facts = pack_facts(users, observed_us, observed_us, states)
        self.directory.states.add(facts[~(unknown | late)])

    def _age_on_arrival_us(self, rows: Rows, observed_us: Ints) -> Ints:
        """By the program's time when the log took the record, so that a rebuild finds the same."""
        calendar = self._journal.calendar
        if calendar.clock_us - observed_us.min() <= self._journal.lateness_us:
            return calendar.clock_us - observed_us
        arrivals_ms, which = np.unique([r.timestamp_ms for r in rows.records], return_inverse=True)
        clocks_us = np.array([calendar.clock_at(1000 * ms) for ms in arrivals_ms.tolist()])
        age_us: Ints = clocks_us[which] - observed_us
        return age_us

    def _thin_states(self, now_us: int) -> None:
        """Telemetry may stream for months between events. The newer half of it is kept whole."""
        states = self.directory.states
        room = max(_STATES_FOR_EACH_USER * len(self._journal.roster), _STATES_AT_LEAST)
        if states.size > max(room, self._states_after_thinning * 3 // 2):
            middle_us = int(np.quantile(states.facts["observed_us"], 0.5, method="higher"))
            present_us = max(now_us, self._journal.calendar.clock_us)
            states.forget_before(self._before_waiting(min(middle_us, present_us)))
            self._states_after_thinning = states.size

    def _before_waiting(self, moment_us: int) -> int:
        waiting = self._journal.calendar.next_waiting()
        return moment_us if waiting is None else min(moment_us, waiting.event.announced_us)
