"""A past event log on the topics, in the order in which it happened."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats
from crb.pipeline.backtest.assumed import assume_program, log_events
from crb.pipeline.records.event import Event
from crb.pipeline.tables.event_log import EventLog
from crb.producers.lockstep import Lockstep
from crb.schemas.errors import InputError
from crb.schemas.fields import from_micros
from crb.schemas.inputs import Context, EnrollmentBatch, ObservationBatch, OutcomeBatch
from crb.schemas.outputs import Decision
from crb.schemas.program import Program


@dataclass(frozen=True)
class Replayed:
    signals: int
    as_logged: int  # How many of the selected users really were signalled.
    stood: bool  # The event had its decision before this replay.


def program_for(log: EventLog, budget: float | None) -> tuple[Program, list[str]]:
    """The assumed program and what it assumes.

    Its name comes from the log and the settings. An event is decided only once, so a replay with
    other settings needs topics of its own, while the same replay again may carry on in the old.
    """
    assumed = assume_program(log, budget, "replay")
    digest = hashlib.sha256(assumed.program.model_dump_json().encode())
    for name, value in vars(log).items():
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif name != "notes":
            digest.update(repr(value).encode())
    name = f"replay-{digest.hexdigest()[:8]}"
    return assumed.program.model_copy(update={"name": name}), assumed.notes


class Replay:
    """A user is enrolled at the events where the log has a row for them.

    Each event is announced at its start, and its outcomes are observed at its end.
    """

    def __init__(self, log: EventLog, program: Program, budget: float | None) -> None:
        self._log, self._program, self._budget = log, program, budget
        self._events = log_events(log, program)
        self._user_ids = np.array(log.user_ids, object)
        known, used = program.states.labels, log.state_labels
        if known and not used:
            raise InputError("the program's states are observed, but the log has no state column")
        self._states = np.array(used or [], object) if known else None
        if unknown := [
            label for label in used or [] if known and label not in program.states.codes
        ]:
            raise InputError(
                f"the log's state {unknown[0]!r} is not one of {', '.join(program.states.names)}"
            )

    def run(self, lockstep: Lockstep) -> Iterator[Replayed]:
        positions = {event.id: position for position, event in enumerate(self._events)}
        standing = {
            decision.event_id: self._compare(positions[decision.event_id], decision, stood=True)
            for decision in lockstep.earlier_decisions()
            if decision.event_id in positions
        }
        under_way: list[int] = []
        for position, event in enumerate(self._events):
            ended = [each for each in under_way if self._events[each].end_us <= event.start_us]
            under_way = [each for each in under_way if each not in ended] + [position]
            self._send_outcomes(lockstep, ended, learn=event.id not in standing)
            self._send_users(lockstep, position)
            if event.id in standing:
                lockstep.publisher.contexts([self._context(event)])
                yield standing[event.id]
            else:
                yield self._compare(position, lockstep.decide(self._context(event)), stood=False)
        self._send_outcomes(lockstep, under_way, learn=True)

    def _compare(self, position: int, decision: Decision, stood: bool) -> Replayed:
        logged = set(self._user_ids[self._log.signalled[position]])
        return Replayed(decision.signals, len(logged.intersection(decision.selected)), stood)

    def _context(self, event: Event) -> Context:
        return Context(
            event_id=event.id,
            announced_at=from_micros(event.announced_us),
            start=from_micros(event.start_us),
            end=from_micros(event.end_us),
            context=self._program.contexts.names[event.context],
            budget=self._budget,
            mode="replay",
        )

    def _send_users(self, lockstep: Lockstep, position: int) -> None:
        log, moment = self._log, from_micros(self._events[position].announced_us)
        # Events that start together cannot have different members.
        present = self._present_at(log.start_us[position])
        earlier = np.searchsorted(log.start_us, log.start_us[position]) - 1
        before = self._present_at(log.start_us[earlier]) if earlier >= 0 else np.zeros_like(present)
        changed, cohort = present != before, None
        if log.cohorts is not None:
            cohorts = log.cohorts[position]
            changed |= present & (cohorts != UNKNOWN) & (cohorts != log.cohorts[position - 1])
            cohort = np.array([*(log.cohort_labels or []), None], object)[cohorts[changed]].tolist()
        lockstep.publisher.batch(
            EnrollmentBatch.model_construct(
                user_id=self._user_ids[changed].tolist(),
                action=np.where(present[changed], "join", "leave").tolist(),
                observed_at=moment,
                cohort=cohort,
            )
        )
        if self._states is not None and log.states is not None:
            seen = log.states[position] != UNKNOWN
            lockstep.publisher.batch(
                ObservationBatch.model_construct(
                    user_id=self._user_ids[seen].tolist(),
                    state=self._states[log.states[position, seen]].tolist(),
                    observed_at=moment,
                )
            )

    def _present_at(self, start_us: int) -> Bools:
        present: Bools = self._log.present[self._log.start_us == start_us].any(axis=0)
        return present

    def _send_outcomes(self, lockstep: Lockstep, positions: list[int], learn: bool) -> None:
        log = self._log
        for position in positions:
            # With the event's own rows only, a member without one would pass for signalled.
            users = self._present_at(log.start_us[position])
            bias_kwh = log.baseline_bias_kwh
            lockstep.publisher.batch(
                OutcomeBatch.model_construct(
                    event_id=log.event_ids[position],
                    user_id=self._user_ids[users].tolist(),
                    signalled=log.signalled[position, users].tolist(),
                    reduction_kwh=_listed(log.reduction_kwh[position, users]),
                    baseline_bias_kwh=None
                    if bias_kwh is None
                    else _listed(bias_kwh[position, users]),
                    observed_at=from_micros(log.end_us[position]),
                )
            )
        if positions and learn:
            lockstep.learn(from_micros(log.end_us[positions].max()), len(self._user_ids))


def _listed(values_kwh: Floats) -> list[float | None]:
    listed = values_kwh.astype(float).round(9).astype(object)
    listed[np.isnan(values_kwh)] = None
    return list(listed)
