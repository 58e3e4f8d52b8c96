"""Who is enrolled, who is away, and the states that were observed, as known at an announcement."""

from dataclasses import dataclass, field

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.timeline import Facts, Timeline

# At the same instant the higher value wins, and leaving is the safe side.
JOINED, LEFT = 0, 1


@dataclass(frozen=True)
class Directory:
    """Results have a value for each of the roster's `users` rows."""

    membership: Timeline = field(default_factory=Timeline)  # JOINED or LEFT
    cohorts: Timeline = field(default_factory=Timeline)  # A row in the roster of cohorts.
    absences: Timeline = field(default_factory=Timeline)  # The value is the period's end.
    states: Timeline = field(default_factory=Timeline)

    def membership_at(self, event: Event, users: int) -> Ints:
        """JOINED, LEFT, or UNKNOWN for a user who never enrolled."""
        return _spread(self.membership.in_force(event.announced_us, event.start_us), "value", users)

    def cohorts_at(self, event: Event, users: int) -> Ints:
        return _spread(self.cohorts.in_force(event.announced_us, event.start_us), "value", users)

    def absent_from(self, event: Event, users: int) -> Bools:
        """Unavailable for any part of the event."""
        periods = self.absences.facts
        periods = periods[periods["observed_us"] <= event.announced_us]
        periods = periods[_current_periods(periods)]
        start_us, end_us = periods["from_us"], periods["value"]
        overlaps = np.maximum(start_us, event.start_us) < np.minimum(end_us, event.end_us)
        absent = np.zeros(users, bool)
        absent[periods["row"][overlaps]] = True
        return absent

    def states_at(self, event: Event, users: int, oldest_us: int) -> tuple[Ints, Ints]:
        """Each user's last state and when it was observed; UNKNOWN if before `oldest_us`."""
        facts = self.states.in_force(event.announced_us, event.announced_us)
        facts = facts[facts["observed_us"] >= oldest_us]
        return _spread(facts, "value", users).astype(np.int8), _spread(facts, "observed_us", users)

    def forget_enrollments_before(self, horizon_us: int) -> None:
        self.membership.forget_before(horizon_us)
        self.cohorts.forget_before(horizon_us)
        # Of a period's versions known by the horizon, only the last can matter again.
        periods = self.absences.facts
        old = np.flatnonzero(periods["observed_us"] <= horizon_us)
        current = old[_current_periods(periods[old])]
        self.absences.keep(np.union1d(current, np.flatnonzero(periods["observed_us"] > horizon_us)))


def _current_periods(periods: Facts) -> Ints:
    """For each user and start, the position of the version observed last, or the longer one."""
    order = np.lexsort([periods[name] for name in ("value", "observed_us", "from_us", "row")])
    last = np.ones(len(order), bool)
    last[:-1] = (np.diff(periods["row"][order]) != 0) | (np.diff(periods["from_us"][order]) != 0)
    return order[last]


def _spread(facts: Facts, name: str, users: int) -> Ints:
    values = np.full(users, UNKNOWN, np.int64)
    values[facts["row"]] = facts[name]
    return values
