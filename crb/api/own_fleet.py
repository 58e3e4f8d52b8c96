"""A caller's own fleet, checked and made to speak in messages as the built-in ones do."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from crb.api.engine import message_json
from crb.pipeline.arrays import Bools
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.policies.registry import event_fields
from crb.pipeline.simulation.world import Response, event_id, measured
from crb.schemas.errors import InputError
from crb.schemas.fields import HOUR_US, MAX_KWH, to_micros
from crb.schemas.inputs import Batch, Context, EnrollmentBatch
from crb.schemas.message import parse
from crb.schemas.program import Program

_EVENT_KEYS = ("start", "end", "event_id", "announced_at", "context", "features", "budget")


class OwnFleetWorld:
    """Plays a deep copy of the caller's fleet, so that no policy's signals affect another."""

    def __init__(self, fleet: Any, program: Program) -> None:
        self._name, self._program = f"fleet {type(fleet).__name__!r}", program
        if isinstance(fleet, type):
            raise InputError(f"fleet {fleet.__name__!r} is a class; give an instance of it")
        for needed in ("users", "events", "respond"):
            if not hasattr(fleet, needed):
                raise InputError(f"{self._name} has no `{needed}`; it needs users, events, respond")
        with _blamed(f"{self._name}, when it was copied,"):
            self._fleet = deepcopy(fleet)
        with _blamed(f"{self._name}, in its outcome_delay_hours,"):
            self._delay = timedelta(hours=float(getattr(fleet, "outcome_delay_hours", 0)))
        if not timedelta(0) <= self._delay <= timedelta(microseconds=program.lateness_us):
            raise InputError(
                f"{self._name} must have an outcome_delay_hours from 0 to "
                f"{program.lateness_us / HOUR_US:g}, which is the program's lateness_days"
            )
        self.events = self._read_events()
        self._enrollment = self._read_users()
        self.user_ids, self.response, self._played = self._enrollment.user_id, 1.0, 0

    def enrollment(self) -> EnrollmentBatch:
        return self._enrollment

    def context(self) -> Context:
        return self.events[self._played]

    def news(self) -> list[Batch]:
        return []

    def respond(self, signalled: Bools) -> Response:
        context, program = self.context(), self._program
        where = f"{self._name}, in event {context.event_id!r},"
        event = Calendar(program).resolve(context, to_micros(context.announced_at)).event
        # Each event has its own stream, so draws that depend on a policy never shift a later event.
        rng = np.random.default_rng([program.seed, self._played])
        with _blamed(where):
            returned = self._fleet.respond(event_fields(program, event), signalled.copy(), rng)
        try:
            true_kwh, kwh = (np.array(each, float) for each in returned)
        except (TypeError, ValueError):
            raise InputError(
                f"{where} must return two arrays of numbers: the true and the measured kWh"
            ) from None
        for kind, values in (("true", true_kwh), ("measured", kwh)):
            if values.shape != signalled.shape:
                raise InputError(
                    f"{where} returned {kind} kWh of shape {values.shape} "
                    f"for {len(signalled):,} users"
                )
            for row in np.flatnonzero(~(np.abs(values) <= MAX_KWH))[:1].tolist():
                raise InputError(
                    f"{where} gave user {self.user_ids[row]!r} a {kind} kWh of {values[row]}"
                )
        self._played += 1
        at = context.end + self._delay
        return Response(true_kwh, measured(context.event_id, self.user_ids, signalled, kwh, at), at)

    def _read_events(self) -> list[Context]:
        with _blamed(f"{self._name}, in its events,"):
            given = list(self._fleet.events)
        events = [self._read_event(position, each) for position, each in enumerate(given)]
        if not events:
            raise InputError(f"{self._name} has no events")
        if len({each.event_id for each in events}) < len(events):
            raise InputError(f"{self._name} has two events with the same event_id")
        for before, after in pairwise(events):
            if after.start <= before.start or after.announced_at < before.announced_at:
                raise InputError(
                    f"{self._name} must list its events in the order of their times, "
                    f"but {after.event_id!r} is not after {before.event_id!r}"
                )
        return events

    def _read_event(self, position: int, given: object) -> Context:
        if not isinstance(given, Mapping):
            raise InputError(f"{self._name} must have a list of dicts as its events")
        contexts = self._program.contexts
        fields = {
            "event_id": event_id(position),
            "announced_at": given.get("start"),
            "context": contexts.names[0] if len(contexts.names) == 1 else None,
            "mode": "simulated",
            **given,
        }
        try:
            for key in given:
                if key not in _EVENT_KEYS:
                    raise InputError(f"{key!r} is not one of {', '.join(_EVENT_KEYS)}")
            context = parse(Context, message_json(fields))
            contexts.locate(context.context, context.features)
        except InputError as error:
            raise InputError(f"{self._name}, in event {fields['event_id']!r}: {error}") from None
        return context

    def _read_users(self) -> EnrollmentBatch:
        with _blamed(f"{self._name}, in its users,"):
            users = pl.DataFrame(self._fleet.users)
            user_ids = users["user_id"].cast(pl.String)
        if user_ids.is_duplicated().any():
            raise InputError(f"{self._name} has the user {user_ids.mode().min()!r} twice")
        joined = {
            "user_id": user_ids,
            "action": "join",
            "observed_at": self.events[0].announced_at - timedelta(days=1),
        }
        try:
            batch = parse(EnrollmentBatch, message_json(joined), most_bytes=None)
        except InputError as error:
            raise InputError(f"{self._name}, in its users: {error}") from None
        features = users.drop("user_id").to_dict(as_series=False)
        return batch.model_copy(update={"features": features or None})


@contextmanager
def _blamed(where: str) -> Iterator[None]:
    """Turn whatever the caller's code or data raises into an error that says where it did."""
    try:
        yield
    except Exception as error:
        raise InputError(f"{where} raised {type(error).__name__}: {error}") from error
