"""The limits on how often a user may be signalled."""

from collections.abc import Iterable

import numpy as np

from crb.pipeline.arrays import Bools, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.pipeline.records.status import ELIGIBLE, Status
from crb.schemas.fields import DAY_US, HOUR_US
from crb.schemas.program import Rules


def memory_us(rules: Rules) -> int:
    """How long after its end an event bears on the limits."""
    return round(max((rules.period_days or 0) * DAY_US, (rules.min_rest_hours or 0) * HOUR_US))


def apply_limits(rules: Rules, event: Event, pasts: Iterable[Past], users: int) -> Ints:
    """[users] statuses: ELIGIBLE, RESTING or AT_LIMIT.

    `pasts` come oldest first. Events need not be decided in the order in which they start, so
    those that start later count as well.
    """
    status = np.full(users, ELIGIBLE, np.int8)
    if rules.min_rest_hours is None and rules.period_days is None:
        return status
    period_us = (rules.period_days or 0) * DAY_US
    nearby = []
    for past in pasts:
        rest_us = max(event.start_us - past.event.end_us, past.event.start_us - event.end_us)
        if rules.min_rest_hours is not None and rest_us < rules.min_rest_hours * HOUR_US:
            status[past.signalled] = Status.RESTING
        if abs(past.event.start_us - event.start_us) < period_us:
            nearby.append((past.event.start_us, past.signalled))
    if rules.max_signals is not None:
        status[_most_in_a_period(nearby, period_us, users) >= rules.max_signals] = Status.AT_LIMIT
    return status


def _most_in_a_period(signals: list[tuple[int, Bools]], period_us: float, users: int) -> Ints:
    """All of `signals` lie within a period of the event, so any such run shares one with it."""
    count = np.zeros(users, np.int32)
    most = count.copy()
    oldest = 0
    for start_us, signalled in signals:
        count += signalled
        while start_us - signals[oldest][0] >= period_us:
            count -= signals[oldest][1]
            oldest += 1
        np.maximum(most, count, out=most)
    return most
