"""Forecasts what the fleet could deliver in an event at each number of signals."""

from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.engine.calendar import Announced
from crb.pipeline.engine.candidates import EMPTY_ZONES
from crb.pipeline.engine.checks.promises import BEYOND_LOAD
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE
from crb.pipeline.selection.decide import budget_of, draw_of, worthless
from crb.pipeline.selection.target import Supply, supply
from crb.schemas.errors import InputError
from crb.schemas.event_bounds import require_within_bounds


@dataclass(frozen=True)
class Offer:
    """The kWh that the fleet can promise in one event, and what that forecast rests on."""

    event: Event
    context: str
    eligible: int
    budget: int
    model: str | None  # None where the offer rests on the stated effect alone.
    supply: Supply  # Up to all who could be signalled, whatever the budget.
    notes: list[str]


def make_offer(engine: CoreEngine, announced: Announced, held: HeldModel | None) -> Offer:
    """Return the kWh that the fleet can promise in an event, at each number of signals.

    A decision whose target is one of these promises meets it within those signals.
    """
    program, event = engine.program, announced.event
    require_within_bounds(announced.context)
    # A promise is for a target, which cannot count on the users of an overlapping event.
    as_target = replace(event, target_kw=event.target_kw or np.inf)
    candidates, scores = engine.scored_candidates(replace(announced, event=as_target), held)
    for note in candidates.notes:
        if note.startswith((EMPTY_ZONES, BEYOND_LOAD)):
            raise InputError(note)
    if program.learning.method == "paper":
        raise InputError('a forecast needs intervals, which learning.method = "paper" lacks')
    if not (scores and scores.uncertainty) or scores.expected_kwh is None:
        raise InputError(
            "no signal has been measured yet, so nothing can be promised; to forecast all the "
            "same, state learning.expected_effect_kw"
        )
    eligible = candidates.status == ELIGIBLE.value
    kwh = scores.expected_kwh[eligible & ~worthless(program, event, scores, for_target=True)]
    draw = draw_of(program, engine.events_before(event))
    notes = [*candidates.notes, *scores.uncertainty.notes]
    if program.exploration.mode == "paper":
        notes = [*notes, "these figures do not hold if the event is drawn to be wholly random"]
    budget = budget_of(program, event, len(eligible))
    if limited := candidates.future and candidates.future.limited:
        left, events = limited.allowance.events(event.hours), round(limited.horizon.events.sum())
        if (left <= events).any() and events:
            kw = candidates.sustainable_kw(scores, held, budget, left, events + 1)
            notes.append(
                f"the table is for this event alone. To last through the {events} more that are "
                f"expected, users' limits allow about {kw:,.1f} kW in each, at a confidence of "
                f"{100 * event.confidence:g}%. A larger target may get fewer signals than it needs"
            )
    return Offer(
        event=event,
        context=program.contexts.names[event.context],
        eligible=int(np.count_nonzero(eligible)),
        budget=budget,
        model=held.version if held else None,
        supply=supply(kwh, kwh, scores.uncertainty, len(kwh), draw, kwh[:0]),
        notes=notes,
    )
