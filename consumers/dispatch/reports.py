"""One pass over all of an event's reports. A VTN cannot be asked for only the new ones."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from crb.consumers.dispatch.reductions import Reading, readings
from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.errors import VtnError
from crb.pipeline.transport.openadr.intervals import Span
from crb.pipeline.transport.openadr.listing import Listing
from crb.pipeline.transport.openadr.objects import Resource, VtnReport, read_object
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros


class ReportSweep:
    """Reads all of an event's reports a page at a time, and collects readings and opt-outs.

    A VTN accepts any report from any VEN, so a report counts only for users whom its login holds.
    """

    def __init__(
        self, vtn: Connection, part_ids: Sequence[str], span: Span, users: Mapping[str, str]
    ) -> None:
        """Prepare to read one event's reports.

        `users` are all who were sent the event, by target.
        """
        self.opt_outs: dict[str, int] = {}  # When each user first said so.
        self.readings: dict[str, list[Reading]] = defaultdict(list)
        self.refusals: dict[str, str] = {}  # By the report's id.
        self.used = 0
        self.took_s = 0.0
        self._listings = [Listing(vtn, "reports", eventID=each) for each in part_ids]
        self._span, self._users = span, users

    @property
    def done(self) -> bool:
        return not self._listings

    def read_page(self, logins: Mapping[str, frozenset[str]]) -> None:
        began_s = time.monotonic()
        for listing in self._listings[:1]:
            for item in listing.next_page():
                try:
                    self._take(item, logins)
                except (InputError, VtnError) as error:
                    self.refusals[item["id"]] = str(error)
                else:
                    self.used += 1
            if listing.done:
                del self._listings[0]
        self.took_s += time.monotonic() - began_s

    def _take(self, item: dict[str, Any], logins: Mapping[str, frozenset[str]]) -> None:
        """Store a report's readings and opt-outs, and then raise its first fault, if it has any."""
        report, faults = read_object(VtnReport, item), list[str]()
        for resource in report.resources:
            try:
                user_id = self._whose(resource, logins.get(report.client_id, frozenset()))
                if _opts_out(resource):
                    at_us = to_micros(report.modification_date_time)
                    self.opt_outs[user_id] = min(self.opt_outs.get(user_id, at_us), at_us)
                found, refused = readings(report, resource, self._span)
                self.readings[user_id] += found
                faults += refused
            except InputError as error:
                faults.append(str(error))
        if faults:
            raise InputError(f"from login {report.client_id!r:.130}: {faults[0]}")

    def _whose(self, resource: Resource, held: frozenset[str]) -> str:
        if not held:
            raise InputError("it holds no user of this program")
        target = next(iter(held)) if len(held) == 1 else resource.resource_name
        if target not in held:
            raise InputError("it holds several users, so resourceName must be one of its targets")
        if target not in self._users:
            raise InputError("its user was not sent this event")
        return self._users[target]


def _opts_out(resource: Resource) -> bool:
    states = (each for x in resource.intervals for each in x.values_of("OPERATING_STATE"))
    return any(isinstance(state, str) and state.endswith("_OPTED_OUT") for state in states)
