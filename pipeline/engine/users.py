"""What is known of the users, from their enrollments and observations."""

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Ints, Saved
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.columns import BadRows, micros
from crb.pipeline.engine.features import FeatureStore
from crb.pipeline.records.directory import JOINED, LEFT, Directory
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.timeline import Timeline, pack_facts
from crb.schemas.fields import DAY_US
from crb.schemas.inputs import EnrollmentBatch, ObservationBatch
from crb.schemas.program import Program

# Observations that wait for an event, before older ones give way to newer ones.
_STATES_FOR_EACH_USER = 4
_STATES_AT_LEAST = 2_000_000


class Users:
    def __init__(self, program: Program, calendar: Calendar, decides: bool) -> None:
        """Unless it `decides`, it keeps only the users' features: decisions tell the rest."""
        self.roster = Roster()
        self.cohorts = Roster()
        self.directory = Directory()
        self.features = FeatureStore()
        self._program, self._calendar, self._decides = program, calendar, decides
        self._states_after_thinning = 0

    def enroll(self, batch: EnrollmentBatch) -> list[BadRows]:
        users, observed_us = self.roster.add(batch.user_id), micros(batch, "observed_at")
        if self._decides:
            self._take_actions(batch, users, observed_us)
        return (
            [] if batch.features is None else self.features.take(batch.features, users, observed_us)
        )

    def _take_actions(self, batch: EnrollmentBatch, users: Ints, observed_us: Ints) -> None:
        action = np.array(batch.each("action"))
        start_us = micros(batch, "start", otherwise=observed_us)
        cohorts = self.cohorts.add(batch.each("cohort"))
        away, joins = action == "unavailable", action == "join"
        for timeline, values, wanted in (
            (self.directory.membership, np.where(joins, JOINED, LEFT), ~away),
            (self.directory.cohorts, cohorts, joins & (cohorts != UNKNOWN)),
            (self.directory.absences, micros(batch, "end"), away),
        ):
            timeline.add(pack_facts(users, observed_us, start_us, values)[wanted])

    def observe(self, batch: ObservationBatch, received_us: Ints) -> list[BadRows]:
        program, given = self._program, batch.each("state")
        codes, labels = program.states.codes, program.states.labels
        states = np.array([codes.get(state, UNKNOWN) for state in given])
        observed_us = micros(batch, "observed_at")
        age_us = self._age_on_arrival_us(observed_us, received_us)
        unknown, late = states == UNKNOWN, age_us > program.lateness_us
        facts = pack_facts(self.roster.add(batch.user_id), observed_us, observed_us, states)
        self.directory.states.add(facts[~(unknown | late)])
        self._thin_states(int(received_us.max()))

        expected = f"one of {', '.join(labels)}" if labels else "wanted: states are derived"
        return [
            BadRows(
                unknown, "unknown_state", lambda row: f"state {given[row]!r} is not {expected}"
            ),
            BadRows(
                late & ~unknown,
                "late",
                lambda row: (
                    f"observed {age_us[row] / DAY_US:.1f} days before the last decided event; "
                    f"lateness_days is {program.lateness_days:g}"
                ),
            ),
        ]

    def forget(self) -> None:
        """Drop what no event from the program's time on can ask for."""
        horizon_us = self._calendar.not_after_waiting(self._calendar.clock_us)
        self.directory.states.forget_before(horizon_us)
        self.directory.forget_enrollments_before(horizon_us - self._program.lateness_us)
        self.features.forget_before(horizon_us - self._program.lateness_us)

    def save(self) -> Saved:
        timelines = {name: timeline.facts for name, timeline in vars(self.directory).items()}
        names = {"ids": self.roster.pack(), "cohorts": self.cohorts.pack()}
        return names | {"timelines": timelines, "features": self.features.save()}

    def restore(self, saved: Saved) -> None:
        self.roster, self.cohorts = Roster.unpack(saved["ids"]), Roster.unpack(saved["cohorts"])
        self.features = FeatureStore(saved.get("features"))
        timelines = saved["timelines"].items()
        self.directory = Directory(**{name: Timeline(facts) for name, facts in timelines})

    def _age_on_arrival_us(self, observed_us: Ints, received_us: Ints) -> Ints:
        """By the program's time when the message came, so that a rebuild finds the same."""
        calendar = self._calendar
        if calendar.clock_us - observed_us.min() <= self._program.lateness_us:
            return calendar.clock_us - observed_us
        arrivals_us, which = np.unique(received_us, return_inverse=True)
        clocks_us = np.array([calendar.clock_at(each) for each in arrivals_us.tolist()])
        age_us: Ints = clocks_us[which] - observed_us
        return age_us

    def _thin_states(self, now_us: int) -> None:
        """Telemetry may stream for months between events. The newer half of it is kept whole."""
        states, calendar = self.directory.states, self._calendar
        room = max(_STATES_FOR_EACH_USER * len(self.roster), _STATES_AT_LEAST)
        if states.size > max(room, self._states_after_thinning * 3 // 2):
            middle_us = int(np.quantile(states.facts["observed_us"], 0.5, method="higher"))
            present_us = max(now_us, calendar.clock_us)
            states.forget_before(calendar.not_after_waiting(min(middle_us, present_us)))
            self._states_after_thinning = states.size
