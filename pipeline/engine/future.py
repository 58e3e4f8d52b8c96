"""What a decision knows of later events: its outlook, and what the users' limits must last for."""

from collections.abc import Sequence

import numpy as np

from crb.pipeline.engine.calendar import Decided
from crb.pipeline.learning.budgets import expected_budgets
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.pipeline.selection.horizon import context_mix, horizon_of, likely_after
from crb.pipeline.selection.reserve import Future, Limited
from crb.pipeline.selection.rules import allowance
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context
from crb.schemas.program import Program


def read_outlook(program: Program, context: Context, notes: list[str]) -> list[Event]:
    """It is only advice, so an entry that fits no context costs a note and not the event."""
    events, faults = [], []
    for number, each in enumerate(context.outlook or ()):
        try:
            position = program.contexts.locate(each.context, each.features)
        except InputError as error:
            faults.append(f"outlook.{number} was left out: {error}")
            continue
        start_us, end_us = to_micros(each.start), to_micros(each.end)
        events.append(Event("", start_us, start_us, end_us, position, features=each.features))
    notes += faults[:3]
    return events


def foresee_future(
    program: Program,
    event: Event,
    outlook: Sequence[Event],
    earlier: Sequence[Decided],
    pasts: Sequence[Past],
    users: int,
) -> Future | None:
    """None if there is nothing to foresee beyond what the learner has."""
    likely = likely_after(event, outlook)
    if not users or not (likely or program.rules.limited):
        return None
    contexts = np.array([*(each.context for each in earlier), event.context])
    mix = context_mix(program, contexts)
    if not program.rules.limited:
        return Future(mix, likely, None)
    starts_us = np.array([each.start_us for each in earlier], np.int64)
    horizon = horizon_of(program, event, starts_us, mix, likely)
    brought = [(past.event.context, past.budget) for past in pasts]
    if event.target_kw is None:
        brought.append((event.context, np.nan if event.budget is None else event.budget))
    contexts, budgets = np.array(brought).reshape(-1, 2).T
    left = allowance(program, event, pasts, users, horizon.until_us)
    return Future(
        mix, likely, Limited(horizon, left, expected_budgets(program, contexts, budgets, users))
    )
