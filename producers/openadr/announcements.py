"""The program's events that came from the utility, as the `contexts` topic has them."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from crb.pipeline.arrays import Saved
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.openadr.intervals import Span
from crb.pipeline.transport.openadr.objects import ObjectId
from crb.producers.openadr.requests import Request
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context
from crb.schemas.message import Refused, parse
from crb.schemas.program import Program


class Origin(Request):
    """The request as the utility made it."""

    version: Literal[1] = 1
    vtn_event_id: ObjectId


class UtilityContext(Context):
    """A context that also carries the utility's request, in the field `openadr`.

    Other readers ignore that field, and other producers' revisions leave it out. So the topic alone
    tells what the utility last asked for, whoever has revised the event since.
    """

    openadr: Origin | None = None


@dataclass(frozen=True)
class Announcement:
    holding: Context  # The highest revision.
    own: UtilityContext  # The highest that came from the utility.

    @property
    def origin(self) -> Origin:
        assert self.own.openadr
        return self.own.openadr

    @property
    def span(self) -> Span:
        return Span(to_micros(self.holding.start), to_micros(self.holding.end))

    @property
    def is_cancelled_by_operator(self) -> bool:
        return self.holding.cancelled and not self.own.cancelled

    def asks_for(self, request: Request) -> bool:
        return all(getattr(self.origin, name) == value for name, value in request)


class Announcements:
    """The utility's events so far, by the program's event id.

    It accepts the same contexts as the decider, so a revision that lost a race is sent again.
    """

    def __init__(self, program: Program) -> None:
        self.by_event: dict[str, Announcement] = {}
        self._program = program

    def read(self, records: Iterable[Record]) -> None:
        for record in records:
            with suppress(Refused):
                context = parse(UtilityContext, record.value)
                known = self.by_event.get(context.event_id)
                own = context if context.openadr else known and known.own
                if own and (not known or context.revision > known.holding.revision):
                    calendar = Calendar(self._program)
                    for each in [known.holding, context] if known else [context]:
                        calendar.announce(each, 0)
                    self.by_event[context.event_id] = Announcement(context, own)

    def by_vtn_event(self) -> dict[str, list[Announcement]]:
        groups = defaultdict(list)
        for each in self.by_event.values():
            groups[each.origin.vtn_event_id].append(each)
        return groups

    def save(self) -> Saved:
        pairs = ((each.holding, each.own) for each in self.by_event.values())
        return {"events": [[context.model_dump_json() for context in pair] for pair in pairs]}

    def restore(self, saved: Saved) -> None:
        for texts in saved["events"]:
            holding, own = map(UtilityContext.model_validate_json, texts)
            self.by_event[holding.event_id] = Announcement(holding, own)
