"""Estimates which events are still to come, so that a decision can save signals for them."""

from collections.abc import Sequence

import numpy as np

from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.learning.budgets import expected_budgets
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.pipeline.selection.horizon import (
    context_mix,
    horizon_of,
    likely_after,
    stated_events_left,
    trust_in_outlooks,
)
from crb.pipeline.selection.pacing import Pace
from crb.pipeline.selection.reserve import Future, Limited
from crb.pipeline.selection.rules import allowance
from crb.schemas.program import Program

_OUTLOOKS_JUDGED = 30


def foresee_future(
    program: Program,
    event: Event,
    outlook: Sequence[Event],
    calendar: Calendar,
    pasts: Sequence[Past],
    users: int,
) -> Future | None:
    """Return what is expected of later events, or None if the learner has foreseen all of it."""
    if not users or not (outlook or program.rules.limited):
        return None
    earlier = calendar.before(event)
    happened = np.array(
        [*((x.start_us, x.context) for x in earlier.values()), (event.start_us, event.context)]
    )
    outlooks = [calendar.foretold[each] for each in earlier if each in calendar.foretold]
    foretold = np.array([x for each in outlooks[-_OUTLOOKS_JUDGED:] for x in each], int).reshape(
        -1, 2
    )
    trust = trust_in_outlooks(foretold[foretold[:, 0] <= event.end_us], happened)
    likely, (starts_us, contexts) = likely_after(event, outlook, trust), happened.T
    mix = context_mix(program, contexts)
    if not program.rules.limited:
        return Future(mix, likely, None)
    horizon = horizon_of(program, event, starts_us[:-1], mix, likely)
    left = allowance(program, event, pasts, users, horizon.until_us)
    targets_kw = [past.event.target_kw for past in pasts if past.event.target_kw]
    # An offer has an infinite target, and shows what the fleet could give with nobody held back.
    if event.target_kw and np.isfinite(event.target_kw) and 2 * len(targets_kw) >= len(pasts):
        # A missed target costs more than an unused signal, so the larger estimate is planned for.
        stated = stated_events_left(program, event, starts_us[:-1], horizon.until_us)
        later = max(float(horizon.events.sum()), stated)
        later_kw = later * float(np.mean([*targets_kw, event.target_kw]))
        # This event's part of all the kW that are still to be delivered.
        part = event.target_kw / (event.target_kw + later_kw)
        signals = left.events(event.hours)
        shares = np.where(signals >= 1 + later, 1, np.minimum(signals * part, 1))
        return Future(mix, likely, None, Pace(shares, signals, later, len(earlier)))
    brought = [
        (past.event.context, past.event.budget_brought(int(np.count_nonzero(past.signalled))))
        for past in pasts
    ]
    if event.target_kw is None:
        brought.append((event.context, event.budget_brought(0)))
    contexts, budgets = np.array(brought).reshape(-1, 2).T
    return Future(
        mix, likely, Limited(horizon, left, expected_budgets(program, contexts, budgets, users))
    )
