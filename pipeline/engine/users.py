"""Stores what enrollments and observations say about the users."""

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Ints, Saved
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.columns import BadRows, micros
from crb.pipeline.engine.features import FeatureStore
from crb.pipeline.engine.opt_outs import possible_opt_outs
from crb.pipeline.engine.stored_keys import TIMELINES, stored
from crb.pipeline.records.directory import JOINED, LEFT, Directory
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.timeline import pack_facts
from crb.pipeline.records.zones import zone_code
from crb.schemas.fields import DAY_US
from crb.schemas.inputs import EnrollmentBatch, ObservationBatch
from crb.schemas.program import Program

# Observations that wait for an event, before older ones give way to newer ones.
_STATES_FOR_EACH_USER = 4
_STATES_AT_LEAST = 2_000_000


class Users:
    """The users' ids, enrollments, features and observed states, each kept with its time."""

    def __init__(self, program: Program, calendar: Calendar, decides: bool) -> None:
        """Start with no users.

        Unless the engine `decides`, only the users' features are kept: decisions tell the rest.
        """
        self.roster = Roster()
        self.cohorts = Roster()
        self.directory = Directory()
        self.features = FeatureStore()
        # When a record came that may have been the user's opt-out, and could not be read.
        self.unread_opt_outs: dict[str, int] = {}
        self._program, self._calendar, self._decides = program, calendar, decides
        self._states_after_thinning = 0

    def enroll(self, batch: EnrollmentBatch, received_us: Ints) -> list[BadRows]:
        """Apply a batch of enrollments, and return the rows that have an invalid feature."""
        users, observed_us = self.roster.add(batch.user_id), micros(batch, "observed_at")
        received_us = np.broadcast_to(received_us, len(users))
        changes_only_features = batch.action == "update" and batch.zone is None
        if self._decides and not changes_only_features:
            self._take_actions(batch, users, observed_us, received_us)
        if batch.features is None:
            return []
        return self.features.take(batch.features, users, observed_us, received_us)

    def bar_possible_opt_outs(self, record: bytes | None, received_us: int) -> list[str]:
        """Bar the users whose opt-out may be in a refused enrollment, and return their ids.

        They stay barred until a later enrollment of theirs can be read.
        """
        user_ids = possible_opt_outs(record) if self._decides else []
        for user_id in user_ids:
            self.unread_opt_outs[user_id] = max(self.unread_opt_outs.get(user_id, 0), received_us)
        return user_ids

    def _take_actions(
        self, batch: EnrollmentBatch, users: Ints, observed_us: Ints, received_us: Ints
    ) -> None:
        """Store the joins, leaves, absences, cohorts and zones in a batch of enrollments."""
        action, start_us = np.array(batch.each("action")), micros(batch, "start")
        cohorts = self.cohorts.add(batch.each("cohort"))
        zones = np.full(len(users), UNKNOWN)
        if batch.zone is not None:
            codes = {zone: zone_code(zone) for zone in set(batch.each("zone")) - {None}}
            zones[:] = [codes.get(zone, UNKNOWN) for zone in batch.each("zone")]
        self.directory.zones.add(
            pack_facts(users, observed_us, received_us, zones)[zones != UNKNOWN]
        )
        away, joins, leaves = action == "unavailable", action == "join", action == "leave"
        for timeline, values, wanted in (
            (self.directory.membership, np.where(joins, JOINED, LEFT), joins | leaves),
            (self.directory.cohorts, cohorts, joins & (cohorts != UNKNOWN)),
            (self.directory.absences, micros(batch, "end"), away),
        ):
            timeline.add(pack_facts(users, observed_us, received_us, values, start_us)[wanted])
        if unread := self.unread_opt_outs:
            # An update says nothing of whether its user takes part, so it releases nobody.
            rows = zip(batch.user_id, received_us.tolist(), action, strict=True)
            for user_id, at_us, own in rows:
                if own != "update" and unread.get(user_id, at_us) < at_us:
                    del unread[user_id]

    def observe(self, batch: ObservationBatch, received_us: Ints) -> list[BadRows]:
        """Store a batch of observed states, and return the rows that are late or invalid."""
        program, given = self._program, batch.each("state")
        codes, labels = program.states.codes, program.states.labels
        states = np.array([codes.get(state, UNKNOWN) for state in given])
        observed_us = micros(batch, "observed_at")
        age_us = self._age_on_arrival_us(observed_us, received_us)
        unknown, late = states == UNKNOWN, age_us > program.lateness_us
        facts = pack_facts(self.roster.add(batch.user_id), observed_us, received_us, states)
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
        """Drop the superseded facts that no waiting or future event can need."""
        calendar, lateness_us = self._calendar, self._program.lateness_us
        clocks = calendar.clocks_us().items()
        horizons = {live: calendar.not_after_waiting(clock_us, live) for live, clock_us in clocks}
        self.directory.states.forget_before(horizons)
        horizons = {live: horizon_us - lateness_us for live, horizon_us in horizons.items()}
        self.directory.forget_enrollments_before(horizons)
        self.features.forget_before(horizons)

    def save(self) -> Saved:
        timelines = {key: each.facts for key, each in stored(self.directory, TIMELINES).items()}
        names = {"ids": self.roster.pack(), "cohorts": self.cohorts.pack()}
        unread = list(self.unread_opt_outs.items())
        return names | {"timelines": timelines, "features": self.features.save(), "unread": unread}

    def restore(self, saved: Saved) -> None:
        self.roster, self.cohorts = Roster.unpack(saved["ids"]), Roster.unpack(saved["cohorts"])
        self.features = FeatureStore(saved.get("features"))
        self.directory = Directory(saved["timelines"])
        self.unread_opt_outs = dict(saved.get("unread", ()))

    def _age_on_arrival_us(self, observed_us: Ints, received_us: Ints) -> Ints:
        """Return how old each row was when it arrived, or zeros if none can be late.

        Age goes by the program's time when the message came, so that a rebuild finds the same.
        """
        calendar = self._calendar
        program_time_us = min(calendar.clocks_us().values(), default=0)
        if program_time_us - observed_us.min() <= self._program.lateness_us:
            return np.zeros_like(observed_us)
        arrivals_us, which = np.unique(received_us, return_inverse=True)
        clocks_us = [min(calendar.clocks_us(at).values(), default=0) for at in arrivals_us.tolist()]
        return np.asarray(np.array(clocks_us)[which] - observed_us)

    def _thin_states(self, now_us: int) -> None:
        """Drop superseded states from the older half of the telemetry, once there is too much.

        Telemetry may stream for months between events. The newer half of it is kept whole.
        """
        states, calendar = self.directory.states, self._calendar
        room = max(_STATES_FOR_EACH_USER * len(self.roster), _STATES_AT_LEAST)
        if states.size > max(room, self._states_after_thinning * 3 // 2):
            middle_us = int(np.quantile(states.facts["observed_us"], 0.5, method="higher"))
            until_us = min(middle_us, max([now_us, *calendar.clocks_us().values()]))
            states.forget_before(
                {x: calendar.not_after_waiting(until_us, x) for x in (True, False)}
            )
            self._states_after_thinning = states.size
