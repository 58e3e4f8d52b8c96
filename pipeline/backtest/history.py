"""An event log as the workers would have met it: what was known at the start of each event."""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Floats, Ints
from crb.pipeline.backtest.assumed import log_events
from crb.pipeline.records.event import Event
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.records.ledger import Entry, gather_evidence, pack_outcomes, pasts
from crb.pipeline.records.status import ELIGIBLE, Status
from crb.pipeline.selection import derived, rules
from crb.pipeline.tables.event_log import EventLog
from crb.schemas.errors import InputError
from crb.schemas.program import Contexts, Program, States


@dataclass(frozen=True)
class Lesson:
    """What one epoch learns from."""

    evidence: Evidence
    users: Ints  # The evidence's users, as positions in the log.
    cohorts: Ints  # The evidence's cohorts, as positions in the log's labels.


class History:
    """A user is enrolled at the events where the log has a row for them.

    Each event is announced at its start, and its outcomes are observed at its end.
    """

    def __init__(self, log: EventLog, program: Program, assumed: bool) -> None:
        self.log, self.program, self._assumed = log, program, assumed
        self.events = log_events(log, program)
        self.states = _logged_states(log, program)  # [T, N] int8
        self._entries: list[Entry] = []
        reduction_kwh = net_reductions(log)
        for position, event in enumerate(self.events):
            users = self.users_at(position)
            if program.states.derived:
                recent = self._recent(event, derived.memory_us(program.states))
                self.states[position, users] = derived.derive_states(
                    program.states, event, pasts(recent, users, event.start_us), len(users)
                )
            signalled, entry = log.signalled[position, users], Entry(event)
            entry.write("status", users, np.where(signalled, Status.SELECTED, Status.OUTRANKED))
            entry.write("states", users, self.states[position, users])
            measured_kwh = reduction_kwh[position, users]
            entry.add_outcomes(pack_outcomes(users, event.end_us, signalled, measured_kwh))
            self._entries.append(entry)

    def users_at(self, position: int) -> Ints:
        return np.flatnonzero(self.log.present[position])

    def program_at(self, position: int) -> Program:
        """An assumed program knows only of the labels that have appeared by then."""
        program = self.program
        if self._assumed and (labels := program.contexts.labels):
            count = max(event.context for event in self.events[: position + 1]) + 1
            program = program.model_copy(update={"contexts": Contexts(labels=labels[:count])})
        if self._assumed and (labels := program.states.labels):
            count = int(self.states[: position + 1].max()) + 1
            program = program.model_copy(update={"states": States(labels=labels[:count])})
        return program

    def epoch_at(self, position: int) -> list[int]:
        """The remembered events of the whole epochs that had ended when this event began."""
        start_us = self.events[position].start_us
        ended = np.flatnonzero(self.log.end_us <= start_us).tolist()
        whole: list[int] = ended[: len(ended) - len(ended) % self.program.epoch_events]
        return whole[-self.program.learning.memory_events :]

    def lesson(self, positions: list[int]) -> Lesson:
        users = np.flatnonzero(self.log.present[positions].any(axis=0))
        latest = np.full(len(users), UNKNOWN)
        if self.log.cohorts is not None:
            for position in positions:
                given = self.log.cohorts[position, users]
                latest = np.where(given == UNKNOWN, latest, given)
        used = np.unique(latest[latest != UNKNOWN])
        cohorts = np.where(latest == UNKNOWN, UNKNOWN, np.searchsorted(used, latest))
        entries = [self._entries[position] for position in positions]
        return Lesson(gather_evidence(entries, users, cohorts), users, used)

    def model_rows(self, lesson: Lesson, position: int) -> Ints:
        """For the event's users. A new one starts from their cohort, or else from the fleet."""
        users, known = self.users_at(position), len(lesson.users)
        rows = np.full(len(self.log.user_ids), known + len(lesson.cohorts))
        if self.log.cohorts is not None:
            cohorts = self.log.cohorts[position]
            familiar = np.isin(cohorts, lesson.cohorts)
            rows[familiar] = known + np.searchsorted(lesson.cohorts, cohorts[familiar])
        rows[lesson.users] = np.arange(known)
        return rows[users]

    def held_back(self, position: int) -> Ints:
        """Positions among the event's users whom the rules kept from a signal in the log itself.

        Nothing shows what they would have done, so no policy may choose them.
        """
        event, users, limits = self.events[position], self.users_at(position), self.program.rules
        if self.log.propensity is None:
            return users[:0]
        recent = pasts(self._recent(event, rules.memory_us(limits)), users, event.start_us)
        barred = rules.apply_limits(limits, event, recent, len(users)) != ELIGIBLE
        return np.flatnonzero(barred & (self.log.propensity[position, users] == 0))

    def _recent(self, event: Event, memory_us: int) -> list[Entry]:
        ages_us = ((event.start_us - entry.event.end_us, entry) for entry in self._entries)
        return [entry for age_us, entry in ages_us if 0 <= age_us <= memory_us]


def net_reductions(log: EventLog) -> Floats:
    """[T, N] float32: each reduction, less its placebo bias where the log has one."""
    bias_kwh = 0.0 if log.baseline_bias_kwh is None else np.nan_to_num(log.baseline_bias_kwh)
    return (log.reduction_kwh - bias_kwh).astype(np.float32)


def _logged_states(log: EventLog, program: Program) -> Ints:
    if program.states.derived:
        return np.full(log.present.shape, UNKNOWN, np.int8)
    if log.states is None or log.state_labels is None:
        raise InputError("the program's states are observed, but the log has no state column")
    codes = program.states.codes
    for label in log.state_labels:
        if label not in codes:
            names = ", ".join(program.states.names)
            raise InputError(f"the log's state {label!r} is not one of the program's: {names}")
    return np.array([*(codes[label] for label in log.state_labels), UNKNOWN], np.int8)[log.states]
