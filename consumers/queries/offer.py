"""What a running program's fleet could deliver, from its topics. Nothing is written.

The engine here is given what the decider would use for this one event, and no more. It gets the
summary of every decision, but the users and outcomes only of the events that still bear on limits
or fatigue. It gets enrollments of any age, except for updates of loads that have been replaced.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import chain
from math import inf
from typing import Any

from pydantic import ValidationError

from crb.consumers.decider.model_store import ModelStore
from crb.consumers.queries.load_updates import LoadUpdates
from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.engine.calendar import Announced, bears_on
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.offer import Offer, make_offer
from crb.pipeline.records.event import Event
from crb.pipeline.selection import derived
from crb.pipeline.selection.rules import bears_on_limits
from crb.pipeline.transport.decision_index import IndexedDecision, index_decisions
from crb.pipeline.transport.log import Log, Record
from crb.pipeline.transport.wire.inputs import plain_text_field
from crb.schemas.errors import InputError, describe
from crb.schemas.fields import DAY_US, to_micros
from crb.schemas.inputs import Context
from crb.schemas.message import Refused
from crb.schemas.program import Program

# How far the clock of whoever announces events may be ahead of the log's.
_CLOCK_MARGIN_US = DAY_US


def read_offer(log: Log, program: Program, details: dict[str, Any], now: datetime) -> Offer:
    """Return the offer for an event, whose `details` are those of a context.

    The event is live, unless none of the program's events has been.
    """
    try:  # Before the topics are read, which may take a while.
        context = Context(event_id="a forecast", announced_at=now, **details)
    except ValidationError as error:
        raise InputError(describe(error)) from None
    engine, session = CoreEngine(program, learns=False), LogSession(log, program.name, "reader")
    engine.preview(context, 0)

    decisions = index_decisions(log, session.topic("decisions"))
    if decisions and all(each.summary.mode != "live" for each in decisions):
        mode = decisions[-1].summary.mode
        context = context.model_copy(update={"mode": mode, "announced_at": context.start})
    announced = engine.preview(context, to_micros(now))
    _read_for_event(engine, session, announced, decisions)
    models = ModelStore(program, session)
    models.read()
    return make_offer(engine, announced, models.fetch(engine.roster, announced.event))


def _read_for_event(
    engine: CoreEngine, session: LogSession, announced: Announced, decisions: list[IndexedDecision]
) -> None:
    """Give the engine what a decision on the event depends on, in the decider's order."""
    intake, program, event = Intake(engine, session), engine.program, announced.event
    revisions = [Event.decided_in(each.summary) for each in decisions]
    needed_ids = {each.id for each in revisions if _bears_on(program, event, each)}
    for each in decisions:
        if each.summary.event_id in needed_ids:
            span = {0: each.offsets.start}, {0: each.offsets.stop}
            intake.take_decisions(chain.from_iterable(session.reread("decisions", *span)))
        else:
            with suppress(Refused):
                engine.record(each.summary)
    intake.read_contexts()
    loads = LoadUpdates(session, event)
    intake.read_users("enrollments", wanted=lambda record: not loads.set_aside(record))
    loads.give_latest(engine, engine.roster.names_of(engine.candidates(announced).rows))
    if event.live:  # An older state would count as unknown.
        session.skip_until("observations", event.announced_us - program.lateness_us)
    intake.read_users("observations")

    # Only on the wall clock is it certain that an event's outcomes came after its announcement.
    needed = [each for each in revisions if each.id in needed_ids]
    if needed and all(each.live for each in needed):
        session.skip_until("outcomes", min(x.announced_us for x in needed) - _CLOCK_MARGIN_US)
    if needed:
        intake.read_outcomes(wanted=lambda record: _may_be_of(needed_ids, record))


def _bears_on(program: Program, event: Event, other: Event) -> bool:
    """Return whether the signals and outcomes of another event can change the event's offer."""
    as_target = replace(event, target_kw=inf)  # It cannot count on users of an overlapping event.
    is_recent = event.start_us - other.end_us <= derived.memory_us(program.states)
    limits = bears_on_limits(program, as_target, other.start_us, other.end_us)
    return bears_on(other.mode, event) and (limits or (is_recent and program.states.derived))


def _may_be_of(event_ids: Collection[str], outcomes: Record) -> bool:
    event_id = plain_text_field(outcomes.value, "event_id")
    return event_id is None or event_id in event_ids
