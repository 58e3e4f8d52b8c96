"""The VEN: polls a utility's VTN, and keeps the program's events in line with its requests."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from crb.consumers.monitoring.figure import Figure
from crb.consumers.monitoring.vtn_health import vtn_health
from crb.consumers.runtime.checkpoint import require_version
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.errors import VtnError
from crb.pipeline.transport.openadr.listing import Listing, find_program
from crb.pipeline.transport.openadr.objects import VtnEvent, VtnProgram, read_object
from crb.pipeline.transport.openadr.retries import Schedule
from crb.producers.openadr.announcements import Announcement, Announcements, Origin, UtilityContext
from crb.producers.openadr.context_source import ContextSource
from crb.producers.openadr.matching import differences
from crb.producers.openadr.requests import Convention, Request, requests_in
from crb.producers.revisions import next_revision
from crb.schemas.errors import InputError, describe
from crb.schemas.fields import DAY_US, SECOND_US, from_micros, to_micros
from crb.schemas.program import Program

STATE_VERSION = 1

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    convention: Convention
    source: ContextSource
    targets: Sequence[str] = ()
    confidence: float | None = None
    poll_s: float = 10.0
    lead_s: float = 30.0


class UtilityVen:
    def __init__(
        self,
        program: Program,
        session: LogSession,
        vtn: Connection,
        options: Options,
        clock_us: Callable[[], int] = lambda: time.time_ns() // 1000,
    ) -> None:
        self.session = session
        self.announcements = Announcements(program)
        self.refusals: dict[str, str] = {}  # By the id of the utility's event.
        self._program, self._vtn, self._options, self._clock_us = program, vtn, options, clock_us
        self._name = vtn.settings.required("program")
        # By the specification, a VEN is shown what has targets only if it asks for them.
        self._queries: list[dict[str, Any]] = [{}, *({"targets": x} for x in options.targets)]
        self._utility_program: VtnProgram | None = None
        self._polling = Schedule()

    def connect(self) -> None:
        self.session.connect()

    def step(self) -> bool:
        for records in self.session.read("contexts"):
            self.announcements.read(records)
        self.session.caught_up()
        if due := self._polling.is_due:
            self._polling.attempt(self._poll, "poll the utility")
        return due

    def save(self) -> Saved:
        return {"version": STATE_VERSION} | self.announcements.save()

    def restore(self, saved: Saved) -> None:
        require_version(saved, STATE_VERSION)
        self.announcements.restore(saved)

    def figures(self) -> Iterator[Figure]:
        events, now_us = list(self.announcements.by_event.values()), self._clock_us()
        held = sum(not x.holding.cancelled and x.span.end_us > now_us for x in events)
        yield vtn_health([self._polling])
        yield Figure("utility_events", "The utility's events that are running or to come.", held)
        yield Figure(
            "utility_refused_events", "Its events that cannot be announced.", len(self.refusals)
        )

    def _poll(self) -> float:
        """Nothing is published until every page has been read."""
        program, listed = self._find_program(), dict[str, Any]()
        for query in self._queries:
            listing = Listing(self._vtn, "events", programID=program.id, **query)
            listed |= {item["id"]: item for item in listing.whole(self.session.pulse)}
        known, refusals = self.announcements.by_vtn_event(), {}

        def follow(vtn_id: str, item: Any) -> None:
            try:
                self._follow(vtn_id, item, known.get(vtn_id, []), program)
            except (InputError, VtnError) as error:
                if not self._is_old(item):
                    refusals[vtn_id] = str(error)
                    if self.refusals.get(vtn_id) != str(error):
                        _logger.error("the utility's event %s is refused: %s", vtn_id, error)

        try:
            for vtn_id, item in listed.items():
                follow(vtn_id, item)
            for vtn_id in sorted(known.keys() - listed.keys()):
                if differences(known[vtn_id], [], self._clock_us()) and self._is_gone(vtn_id):
                    follow(vtn_id, None)
        finally:
            self.refusals = refusals
        return self._options.poll_s

    def _find_program(self) -> VtnProgram:
        """Each time, since the utility may make it anew for a season. Its events go with it."""
        found = (find_program(self._vtn, self._name, **query) for query in self._queries)
        program = next(filter(None, found), self._utility_program)
        if program is None:
            variable = self._vtn.settings.variable("program")
            raise InputError(
                f"the utility's VTN shows this login no program {self._name!r}; "
                f"check {variable} and --target"
            )
        if self._utility_program is None:
            _logger.info("following the utility's program %r", self._name)
        self._utility_program = program
        return program

    def _is_gone(self, vtn_id: str) -> bool:
        """A list can skip an event when another is deleted between two pages, so ask for it."""
        try:
            self._vtn.call("GET", f"events/{vtn_id}")
        except VtnError as error:
            if error.status in (404, 410):
                return True
            raise
        return False

    def _is_old(self, item: Any) -> bool:
        """A VTN keeps past events, and their faults are nothing to alert on for ever."""
        try:
            event = read_object(VtnEvent, item)
        except VtnError:
            return False
        periods = [event.interval_period, *(each.interval_period for each in event.intervals)]
        times = [event.modification_date_time, *(x.start for x in periods if x and x.start)]
        return to_micros(max(times)) < self._clock_us() - 7 * DAY_US

    def _follow(
        self, vtn_id: str, item: Any, known: list[Announcement], program: VtnProgram
    ) -> None:
        requests, number = [], len(known)
        if item is not None:
            event, convention = read_object(VtnEvent, item), self._options.convention
            requests = requests_in(event, convention, program.payload_descriptors)
        for before, request in differences(known, requests, self._clock_us()):
            if before:
                self._revise(before, request)
            elif request and (fields := self._fields(vtn_id, request, None)):
                number += 1
                fields["event_id"] = f"openadr-{vtn_id}" + f".{number}" * (number > 1)
                self._publish(fields | {"announced_at": from_micros(self._clock_us())})

    def _revise(self, before: Announcement, request: Request | None) -> None:
        fields = request and self._fields(before.origin.vtn_event_id, request, before)
        changes = fields or {"cancelled": True, "openadr": before.origin}
        origin, now = changes.pop("openadr"), from_micros(self._clock_us())
        event_id = before.holding.event_id
        revised = next_revision(self.session.log, self._program, event_id, changes, now)
        if revised.revision == before.holding.revision + 1:  # Or else look again, at the new one.
            self._publish(dict(revised) | {"openadr": origin})

    def _fields(
        self, vtn_id: str, request: Request, before: Announcement | None
    ) -> dict[str, Any] | None:
        """None if no time is left. A start that is too near is put off, or it would be missed."""
        now_us, (start_us, end_us) = self._clock_us(), request.span
        earliest_us = now_us + round(self._options.lead_s * SECOND_US)
        if before and before.span.start_us <= now_us:
            start_us = before.span.start_us  # It has begun, and that cannot be changed.
        elif start_us < earliest_us:
            start_us = max(
                start_us, min(before.span.start_us, earliest_us) if before else earliest_us
            )
        if end_us <= start_us:
            return None
        try:
            label, features = self._options.source.describe(request)
        except InputError:
            if before is None:
                raise
            label, features = before.holding.context, before.holding.features | request.features
        fields = {
            "start": from_micros(start_us),
            "end": request.end,
            "context": label,
            "features": features,
            "target_kw": request.target_kw,
            "openadr": Origin(**dict(request), vtn_event_id=vtn_id),
        }
        if request.target_kw and self._options.confidence:
            fields["confidence"] = self._options.confidence
        return fields

    def _publish(self, fields: dict[str, Any]) -> None:
        try:
            context = UtilityContext.model_validate(fields)
        except ValidationError as error:
            raise InputError(describe(error)) from None
        self.session.produce("contexts", [(context.event_id.encode(), context.encode())])
        verb = "cancelled" if context.cancelled else "revised" if context.revision else "announced"
        _logger.info("%s %r: %s to %s", verb, context.event_id, context.start, context.end)
