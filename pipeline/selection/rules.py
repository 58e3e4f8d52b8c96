"""Applies the limits on how often and how long a user may be signalled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.pipeline.records.status import ELIGIBLE, Status
from crb.pipeline.selection.seasons import season_of
from crb.schemas.fields import DAY_US, HOUR_US
from crb.schemas.program import Program, Rules

_DAYS_OF_A_SEASON = 367  # With the days that count towards it on either side.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Allowance:
    """The signals and hours that each of N users has left, infinite where there is no limit."""

    signals: Floats  # [N]
    hours: Floats  # [N]

    def events(self, hours_each: float, after_hours: float | None = None) -> Floats:
        """Return how many more events of `hours_each` hours each user [N] may be signalled in.

        With `after_hours`, it is how many would be left after one more event of that length.
        """
        signals, hours = self.signals - (after_hours is not None), self.hours - (after_hours or 0)
        return np.floor(np.minimum(signals, hours / hours_each) + _ROUNDING).clip(0)


def memory_us(rules: Rules) -> int:
    """Return how long after its end an event may affect the limits."""
    days = (rules.period_days or _DAYS_OF_A_SEASON) * rules.limited
    return round(max(days * DAY_US, (rules.min_rest_hours or 0) * HOUR_US))


def too_close(rules: Rules, event: Event, start_us: int, end_us: int) -> bool:
    """Return whether `min_rest_hours` forbids a user both this event and one at those times."""
    rest_us = max(event.start_us - end_us, start_us - event.end_us)
    return rules.min_rest_hours is not None and rest_us < rules.min_rest_hours * HOUR_US


def shares_reduction(event: Event, start_us: int, end_us: int) -> bool:
    """Return whether this event's target and an event at those times count the same reduction."""
    return event.target_kw is not None and event.overlaps(start_us, end_us)


def _excludes(rules: Rules, event: Event, start_us: int, end_us: int) -> bool:
    return too_close(rules, event, start_us, end_us) or shares_reduction(event, start_us, end_us)


def counted_together(program: Program, event: Event, start_us: int) -> bool:
    """Return whether an event that starts then can count towards the same limit."""
    rules, season = program.rules, program.season
    if rules.period_days is not None:
        return abs(start_us - event.start_us) < rules.period_days * DAY_US
    if season is None or not rules.limited:
        return False
    zone = program.local_zone
    return season_of(season, zone, start_us) == season_of(season, zone, event.start_us)


def bears_on_limits(program: Program, event: Event, start_us: int, end_us: int) -> bool:
    """Return whether a signal in an event at those times could bar its user from this event."""
    close = _excludes(program.rules, event, start_us, end_us)
    return close or counted_together(program, event, start_us)


def apply_limits(program: Program, event: Event, pasts: Sequence[Past], users: int) -> Ints:
    """Return each user's status [users] under the limits: ELIGIBLE, RESTING or AT_LIMIT.

    `pasts` come oldest first. Events need not be decided in the order in which they start, so
    those that start later count as well.
    """
    rules, status = program.rules, np.full(users, ELIGIBLE, np.int8)
    for past in pasts:
        if _excludes(rules, event, past.event.start_us, past.event.end_us):
            status[past.signalled] = Status.RESTING
    counted = [past for past in pasts if counted_together(program, event, past.event.start_us)]
    period_us = (rules.period_days or np.inf) * DAY_US
    if rules.max_signals is not None:
        amounts = [(past.event.start_us, past.signalled, 1) for past in counted]
        status[_most_in_a_period(amounts, period_us, users) >= rules.max_signals] = Status.AT_LIMIT
    if rules.max_hours is not None:
        amounts = [
            (x.event.start_us, x.signalled, x.event.end_us - x.event.start_us) for x in counted
        ]
        room_us = round(rules.max_hours * HOUR_US) - (event.end_us - event.start_us)
        status[_most_in_a_period(amounts, period_us, users) > room_us] = Status.AT_LIMIT
    return status


def allowance(
    program: Program, event: Event, pasts: Sequence[Past], users: int, until_us: int
) -> Allowance:
    """Return the signals and hours that each user has left from this event until `until_us`.

    A signal that a rolling limit gives back meanwhile counts in part.
    """
    rules, (signals, hours) = program.rules, np.zeros((2, users))
    for past in pasts:
        if counted_together(program, event, past.event.start_us):
            held_us = past.event.start_us + (rules.period_days or np.inf) * DAY_US - event.start_us
            share = min(held_us / max(until_us - event.start_us, 1), 1)
            rows = np.flatnonzero(past.signalled)
            signals[rows] += share
            hours[rows] += share * past.event.hours
    return Allowance(
        (rules.max_signals or np.inf) - signals.round(), (rules.max_hours or np.inf) - hours
    )


def _most_in_a_period(amounts: list[tuple[int, Bools, int]], period_us: float, users: int) -> Ints:
    """Return each user's largest total [users] in any rolling period.

    Each of `amounts` is an event's start, who was signalled and what it counts. All lie within a
    period of the event, so any run that fits in a period shares one with it.
    """
    total = np.zeros(users, np.int64)
    most = total.copy()
    oldest = 0
    for start_us, signalled, amount in amounts:
        total += signalled * amount
        while start_us - amounts[oldest][0] >= period_us:
            total -= amounts[oldest][1] * amounts[oldest][2]
            oldest += 1
        np.maximum(most, total, out=most)
    return most
