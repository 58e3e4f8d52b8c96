"""A past event log as the messages that the workers would have had, in the order of their times.

A user is enrolled at the events where the log has a row for them. Unless the log says otherwise,
an event is announced at its start, and its outcomes are observed a fixed delay after its end.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.backtest.assumed import log_events
from crb.pipeline.policies.user_table import EarlierEvent, user_table
from crb.pipeline.records.features import LOAD_KW
from crb.pipeline.tables.event_log import EventLog
from crb.schemas.errors import InputError
from crb.schemas.fields import HOUR_US, from_micros
from crb.schemas.inputs import Batch, Context, EnrollmentBatch, ObservationBatch, OutcomeBatch
from crb.schemas.program import Program

_MOST_DELAY_HOURS = 100_000
_INSIDE = "in the event's zones"
_END_OF_TIME_US = np.iinfo(np.int64).max


class LogMessages:
    """Turns a past log into messages, one event at a time.

    For each position in turn, send `before`, have `context` decided, and send `after`.
    """

    def __init__(
        self,
        log: EventLog,
        program: Program,
        budget: float | None,
        delay_hours: float = 0.0,
        users: pl.DataFrame | None = None,
    ) -> None:
        """Prepare to turn the log into the program's messages.

        `users` has a row of features for each user_id, known from the first event on.
        """
        _require_programs_states(log, program)
        if not 0 <= delay_hours <= _MOST_DELAY_HOURS:
            raise InputError(
                f"the outcomes' delay is {delay_hours} hours; give 0 to {_MOST_DELAY_HOURS:,}"
            )
        self.log, self.program, self.budget = log, program, budget
        self._features = None if users is None else _features_of(log, users)
        self.knows_load = log.load_kw is not None or LOAD_KW in (self._features or ())
        self._delay_us = round(delay_hours * HOUR_US)
        self._user_ids = np.array(log.user_ids, object)
        # Each a microsecond or more before the next, so that events may differ in their users.
        given_us = log.start_us if log.announced_us is None else log.announced_us
        steps = np.arange(len(given_us))
        self._announced_us = np.minimum.accumulate((given_us - steps)[::-1])[::-1] + steps
        self._last_observed_us = np.array([self._observed_us(at).max() for at in steps.tolist()])
        self.events = [
            replace(event, announced_us=announced_us, budget=budget)
            for event, announced_us in zip(
                log_events(log, program), self._announced_us.tolist(), strict=True
            )
        ]

    def before(self, position: int) -> Iterator[Batch]:
        """Yield what became known between the last announcement and this event's.

        For the position after the last event, that is all the remaining outcomes.
        """
        since_us, until_us = self._announcement(position - 1), self._announcement(position)
        for earlier in np.flatnonzero(self._last_observed_us[:position] > since_us).tolist():
            observed_us = self._observed_us(earlier)
            users = self.log.present[earlier] & (observed_us > since_us) & (observed_us <= until_us)
            if users.any():
                yield self._outcomes(earlier, users, observed_us[users])
        if position < len(self.events):
            yield from (batch for batch in self._users(position) if batch.user_id)

    def context(self, position: int) -> Context:
        event = self.events[position]
        return Context(
            event_id=event.id,
            announced_at=from_micros(event.announced_us),
            start=from_micros(event.start_us),
            end=from_micros(event.end_us),
            context=self.program.contexts.names[event.context],
            features=event.features,
            budget=event.budget,
            mode="replay",
            target_kw=event.target_kw,
            confidence=event.confidence,
            zones=None if self._in_zones(position) is None else [_INSIDE],
        )

    def after(self, position: int) -> Iterator[Batch]:
        """Yield who really was signalled, for users whose outcome comes after the next event.

        Otherwise the engine would take its own decision for the signals until that outcome came.
        """
        late = self._observed_us(position) > self._announcement(position + 1)
        if (users := self.log.present[position] & late).any():
            yield OutcomeBatch.model_construct(
                event_id=self.log.event_ids[position],
                user_id=self._user_ids[users].tolist(),
                signalled=self.log.signalled[position, users].tolist(),
                observed_at=from_micros(self._announcement(position)),
            )

    def known_of_users(self, position: int, users: Ints) -> pl.DataFrame:
        """Return a row for each of `users`, with their features and their history so far.

        The history is of the log's own signals. It counts only the outcomes that had been observed
        when the event was announced, each less its baseline's placebo bias.
        """
        log = self.log

        def earlier_events() -> Iterator[EarlierEvent]:
            for at, event in enumerate(self.events[:position]):
                kwh = log.reduction_kwh[at, users]
                if log.baseline_bias_kwh is not None:
                    kwh = kwh - np.nan_to_num(log.baseline_bias_kwh[at, users])
                yield EarlierEvent(
                    event, log.signalled[at, users], kwh, self._observed_us(at)[users]
                )

        features = {name: each.gather(users) for name, each in (self._features or {}).items()}
        if log.load_kw is not None:
            features[LOAD_KW] = pl.Series(log.load_kw[position, users])
        user_ids = self._user_ids[users].tolist()
        return user_table(self.events[position], user_ids, features, earlier_events())

    def _in_zones(self, position: int) -> Bools | None:
        """Return who is in the event's zones [N], or None if the event was for everyone."""
        inside = None if self.log.in_zones is None else self.log.in_zones[position]
        return None if inside is None or inside.all() else inside

    def _announcement(self, position: int) -> int:
        if position >= len(self._announced_us):
            return _END_OF_TIME_US
        return int(self._announced_us[position]) if position >= 0 else -1

    def _observed_us(self, position: int) -> Ints:
        log, end_us = self.log, self.log.end_us[position]
        assumed_us = np.full(len(log.user_ids), end_us + self._delay_us)
        if log.observed_us is None:
            return assumed_us
        return np.where(log.observed_us[position] < 0, assumed_us, log.observed_us[position])

    def _outcomes(self, position: int, users: Bools, observed_us: Ints) -> OutcomeBatch:
        log, bias_kwh = self.log, self.log.baseline_bias_kwh
        return OutcomeBatch.model_construct(
            event_id=log.event_ids[position],
            user_id=self._user_ids[users].tolist(),
            signalled=log.signalled[position, users].tolist(),
            reduction_kwh=_listed(log.reduction_kwh[position, users]),
            baseline_bias_kwh=None if bias_kwh is None else _listed(bias_kwh[position, users]),
            observed_at=_times(observed_us),
        )

    def _users(self, position: int) -> Iterator[Batch]:
        log, moment = self.log, from_micros(self._announcement(position))
        present = log.present[position]
        changed, cohort = present != (log.present[position - 1] if position else False), None
        if log.cohorts is not None:
            cohorts = log.cohorts[position]
            changed |= present & (cohorts != UNKNOWN) & (cohorts != log.cohorts[position - 1])
            cohort = np.array([*(log.cohort_labels or []), None], object)[cohorts[changed]].tolist()
        features: dict[str, Any] = {}
        if self._features:
            features = {
                name: column.filter(changed).to_list() for name, column in self._features.items()
            }
        yield EnrollmentBatch.model_construct(
            user_id=self._user_ids[changed].tolist(),
            action=np.where(present[changed], "join", "leave").tolist(),
            observed_at=moment,
            cohort=cohort,
            features=features or None,
        )
        if (inside := self._in_zones(position)) is not None:
            yield EnrollmentBatch.model_construct(
                user_id=self._user_ids[present].tolist(),
                action="join",
                observed_at=moment,
                zone=np.where(inside[present], _INSIDE, "elsewhere").tolist(),
            )
        if log.load_kw is not None:
            told = present & ~np.isnan(log.load_kw[position])
            yield EnrollmentBatch.model_construct(
                user_id=self._user_ids[told].tolist(),
                action="join",
                observed_at=moment,
                features={LOAD_KW: log.load_kw[position, told].tolist()},
            )
        if self.program.states.labels and log.states is not None:
            seen = log.states[position] != UNKNOWN
            yield ObservationBatch.model_construct(
                user_id=self._user_ids[seen].tolist(),
                state=np.array(log.state_labels, object)[log.states[position, seen]].tolist(),
                observed_at=moment,
            )


def _features_of(log: EventLog, users: pl.DataFrame) -> dict[str, pl.Series]:
    """Return each feature in the order of the log's users, except a load that the log has too."""
    ids = pl.DataFrame({"user_id": log.user_ids})
    if not ids["user_id"].is_in(users["user_id"].implode()).any():
        raise InputError(
            f"--users has none of the log's users, who have ids such as {log.user_ids[0]!r}. "
            "Check for lost leading zeros"
        )
    joined = ids.join(users, on="user_id", how="left", maintain_order="left")
    unused = ["user_id", *([LOAD_KW] if log.load_kw is not None else [])]
    return joined.drop(unused, strict=False).to_dict()


def _require_programs_states(log: EventLog, program: Program) -> None:
    if program.states.derived:
        return
    if not log.state_labels:
        raise InputError("the program's states are observed, but the log has no state column")
    for label in log.state_labels:
        if label not in program.states.codes:
            names = ", ".join(program.states.names)
            raise InputError(f"the log's state {label!r} is not one of {names}")


def _listed(values: Floats) -> list[float | None]:
    listed = values.astype(float).round(9).astype(object)
    listed[np.isnan(values)] = None
    return list(listed.tolist())


def _times(micros: Ints) -> datetime | list[datetime]:
    distinct, which = np.unique(micros, return_inverse=True)
    times = np.array([from_micros(each) for each in distinct], object)
    return from_micros(distinct[0]) if len(times) == 1 else list(times[which].tolist())
