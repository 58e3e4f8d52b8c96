"""Brings a VTN in line with an order, from whatever state it is in.

OpenADR has no idempotency key, and a POST whose reply was lost may still land at any time. So a
POST only ever makes an empty part, which no VEN can see. Users are added by PUT, which is safe to
repeat. Nothing is remembered of what was sent: the VTN is asked.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from crb.consumers.dispatch.parts import Signal, changes
from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.errors import VtnError
from crb.pipeline.transport.openadr.listing import Listing
from crb.pipeline.transport.openadr.objects import Stored, VtnEvent, read_object


class Delivered(NamedTuple):
    part_ids: list[str]
    changed: bool
    missed: int  # Users who were not sent the event before it was over.


def find_parts(vtn: Connection, signal: Signal) -> list[VtnEvent]:
    """Return the event's parts, oldest first, so that any two writers place a user alike."""
    parts = []
    for item in Listing(vtn, "events", programID=signal.program_id, targets=signal.marker).whole():
        part = read_object(VtnEvent, item)
        if signal.marker not in part.targets:  # A server that does not filter.
            continue
        if len(part.targets) == 1:
            # The specification lets a list show only the targets that were asked for, so a part
            # that seems empty may have users. Its times do not tell, as they may be whole seconds.
            part = read_object(VtnEvent, vtn.call("GET", f"events/{part.id}"))
        parts.append(part)
    return sorted(parts, key=lambda part: (part.created_date_time, part.id))


def deliver(
    vtn: Connection,
    signal: Signal,
    wanted: Collection[str],
    clock_us: Callable[[], int],
    before_write: Callable[[], None],
) -> Delivered:
    """Make the event's parts on the VTN hold exactly the `wanted` targets.

    `before_write` is called before each request that changes anything, and may raise to stop it.
    """
    parts, planned_us = find_parts(vtn, signal), clock_us()
    plan = list(changes(signal, wanted, parts, planned_us))
    if missing := sum(part_id is None for part_id, _ in plan):
        for _ in range(missing):
            before_write()
            read_object(Stored, vtn.call("POST", "events", body=signal.body([])))
        parts, planned_us = find_parts(vtn, signal), clock_us()
        plan = list(changes(signal, wanted, parts, planned_us))
    for part_id, targets in plan:
        if part_id is None:
            raise VtnError("the VTN does not list an event that it has just made")
        before_write()
        if planned_us < signal.span.end_us <= clock_us():
            raise VtnError("the event has ended meanwhile")
        stored = read_object(
            VtnEvent, vtn.call("PUT", f"events/{part_id}", body=signal.body(targets))
        )
        if {*stored.targets} != {signal.marker, *targets}:
            raise VtnError(f"the VTN did not keep the targets of its event {part_id}", 200)
    missed = 0
    if signal.span.end_us <= planned_us:
        missed = len(set(wanted).difference(*(part.targets for part in parts)))
    return Delivered([part.id for part in parts], bool(plan), missed)
