"""Who is enrolled, who is away, and the states that were observed, as known at an announcement."""

from collections.abc import Mapping

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.timeline import DATED_FACT, Facts, Horizons, Timeline, known_times

# At the same instant the higher value wins, and leaving is the safe side.
JOINED, LEFT = 0, 1


class Directory:
    """Results have a value for each of the roster's `users` rows.

    For a live event, an opt-out also counts if it was known by `asked_us`, when the context came.
    """

    def __init__(self, saved: Mapping[str, Facts] | None = None) -> None:
        facts = saved or {}
        self.membership = Timeline(facts.get("membership"), withdrawal=LEFT)  # JOINED or LEFT
        self.cohorts = Timeline(facts.get("cohorts"))  # A row in the roster of cohorts.
        self.zones = Timeline(facts.get("zones"))  # A label's code.
        self.absences = Timeline(facts.get("absences", np.empty(0, DATED_FACT)))  # Until the value.
        self.states = Timeline(facts.get("states"))

    def membership_at(self, event: Event, users: int, asked_us: int) -> Ints:
        """JOINED, LEFT, or UNKNOWN for a user who never enrolled."""
        return _values(self.membership, event, users, asked_us)

    def cohorts_at(self, event: Event, users: int) -> Ints:
        return _values(self.cohorts, event, users)

    def zones_at(self, event: Event, users: int) -> Ints:
        return _values(self.zones, event, users)

    def absent_from(self, event: Event, users: int, asked_us: int) -> Bools:
        """Unavailable for any part of the event."""
        periods = self.absences.facts
        known_us = max(event.announced_us, asked_us * event.live)
        periods = periods[known_times(periods, event.live) <= known_us]
        periods = periods[_current_periods(periods, event.live)]
        start_us, end_us = periods["from_us"], periods["value"]
        overlaps = np.maximum(start_us, event.start_us) < np.minimum(end_us, event.end_us)
        absent = np.zeros(users, bool)
        absent[periods["row"][overlaps]] = True
        return absent

    def states_at(self, event: Event, users: int, oldest_us: int) -> tuple[Ints, Ints]:
        """Each user's last state and the time that it states; UNKNOWN if before `oldest_us`."""
        facts = self.states.in_force(event.announced_us, event.announced_us, event.live)
        if not (fresh := known_times(facts, event.live) >= oldest_us).all():
            facts = facts.compress(fresh)
        return _spread(facts, "value", users, np.int8), _spread(facts, "observed_us", users)

    def forget_enrollments_before(self, horizons: Horizons) -> None:
        self.membership.forget_before(horizons)
        self.cohorts.forget_before(horizons)
        self.zones.forget_before(horizons)
        # Of a period's versions known by a horizon, only the last can matter again.
        periods = self.absences.facts
        kept = np.full(len(periods), not horizons)
        for live, horizon_us in horizons.items():
            old = known_times(periods, live) <= horizon_us
            kept |= ~old
            kept[np.flatnonzero(old)[_current_periods(periods[old], live)]] = True
        self.absences.keep(kept)


def _values(timeline: Timeline, event: Event, users: int, asked_us: int = 0) -> Ints:
    # A revision may come while its event runs.
    asked_us *= event.live
    at_us = max(event.start_us, event.announced_us, asked_us)
    facts = timeline.in_force(event.announced_us, at_us, event.live, asked_us)
    return _spread(facts, "value", users)


def _current_periods(periods: Facts, live: bool) -> Ints:
    """For each user and start, the position of the version known last, or the longer one."""
    keys = periods["value"], known_times(periods, live), periods["from_us"], periods["row"]
    order = np.lexsort(keys)
    last = np.ones(len(order), bool)
    last[:-1] = (np.diff(periods["row"][order]) != 0) | (np.diff(periods["from_us"][order]) != 0)
    return order[last]


def _spread(facts: Facts, name: str, users: int, dtype: type = np.int64) -> Ints:
    values: Ints = np.full(users, UNKNOWN, dtype)
    values[facts["row"]] = facts[name]
    return values
