"""An event's next revision, from what its contexts say so far."""

from contextlib import suppress
from datetime import datetime
from typing import Any

from pydantic import ValidationError

from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.revisions import SIGNALS_WERE_SENT, is_correction
from crb.pipeline.records.event import Event
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.log import Log, TransportError
from crb.pipeline.transport.newest import decision_summaries
from crb.pipeline.transport.topics import topic_name
from crb.schemas.errors import InputError, describe
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context
from crb.schemas.message import Refused, parse
from crb.schemas.program import Program


def next_revision(
    log: Log, program: Program, event_id: str, changes: dict[str, Any], now: datetime
) -> Context:
    """Return the event's next revision, in which what `changes` leave out stays as it was.

    The changes of a revision that the decider refused or missed are not carried over.
    A live revision is announced `now`. A cancelled event is revived only by `cancelled: False`.
    """
    contexts, calendar = _contexts_of(log, program, event_id)
    holding = None
    highest = max(contexts, default=0)
    for decision in decision_summaries(log, program.name, event_id):
        highest = max(highest, decision.revision)
        if not (decision.revision and decision.missed):
            holding = decision
            break
        if not decision.error and len(contexts) > 1:  # What failed is tried again.
            contexts.pop(decision.revision, None)
    if not contexts or not (holding or calendar.waiting):
        raise InputError(f"program {program.name} has no event {event_id!r}")
    last = contexts[max(contexts)]
    if last.cancelled and "cancelled" not in changes:
        raise InputError(f"event {event_id!r} is cancelled; to bring it back, add --revive")
    fields = dict(last) | {"revision": highest + 1}
    if last.mode == "live":
        fields["announced_at"] = now
    if "start" in changes:  # A moved event keeps its length.
        fields["end"] = changes["start"] + (last.end - last.start)
    if "features" in changes and program.contexts.bins:
        fields["context"] = None
    features = last.features | changes.get("features", {})
    try:
        revised = Context.model_validate(fields | changes | {"features": features})
    except ValidationError as error:
        raise InputError(describe(error)) from None
    calendar.announce(revised, 0)
    if holding and holding.signals and not revised.cancelled:
        old, new = Event.decided_in(holding), calendar.resolve(revised, to_micros(now)).event
        if new.announced_us > old.start_us and not is_correction(program, old, new):
            raise InputError(SIGNALS_WERE_SENT)
    return revised


def conflicting_events(log: Log, program: Program, published: list[Context]) -> list[str]:
    """Return the ids of the published events that contradict an earlier announcement.

    The decider refuses those. The list is empty if the topic cannot be read, as when a
    producer's login may only write.
    """
    calendar, conflicts = Calendar(program), []
    with suppress(TransportError):
        for record in read_topic(log, topic_name(program.name, "contexts")):
            with suppress(Refused):
                calendar.announce(parse(Context, record.value), 0)
        for context in published:
            try:
                calendar.announce(context, 0)
            except Refused as refusal:
                if refusal.reason == "conflict":
                    conflicts.append(context.event_id)
    return conflicts


def _contexts_of(log: Log, program: Program, event_id: str) -> tuple[dict[int, Context], Calendar]:
    """Return the event's contexts by revision, and a calendar that has taken them.

    If all are refused it returns the last, since an older release with wider bounds may have
    decided that one.
    """
    calendar, taken, refused = Calendar(program), dict[int, Context](), {}
    for record in read_topic(log, topic_name(program.name, "contexts")):
        with suppress(Refused):
            context = parse(Context, record.value)
            if context.event_id == event_id:
                refused = {context.revision: context}
                calendar.announce(context, 0)
                taken.setdefault(context.revision, context)
    return taken or refused, calendar
