"""A simulated fleet on the topics: it reads each decision, and reacts."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.planning.problem import Problem
from crb.pipeline.records.roster import Roster
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.scenarios import SCENARIOS, Scenario
from crb.producers.lockstep import Lockstep
from crb.schemas.errors import InputError
from crb.schemas.inputs import Context, EnrollmentBatch, ObservationBatch, OutcomeBatch
from crb.schemas.outputs import Decision
from crb.schemas.program import Program, Simulation

DEFAULT_SIMULATION = Simulation(scenario="heat-wave")
FIRST_START = datetime(2024, 6, 1, 17, tzinfo=UTC)
NOTICE = timedelta(hours=4)
_LENGTH = timedelta(hours=1)
_METERING_DELAY = timedelta(hours=6)


@dataclass(frozen=True)
class ResponseChange:
    after_events: int
    response: float


@dataclass(frozen=True)
class Played:
    decision: Decision
    measured_kwh: float  # Of the signalled users.


class SimulatedFleet:
    """One event a day. The program's seed fixes the fleet, so a later run carries on from here."""

    def __init__(self, program: Program, drift: ResponseChange | None = None) -> None:
        simulation = program.simulation or DEFAULT_SIMULATION
        self.scenario = find_scenario(simulation.scenario)
        labels = program.states.labels
        if labels and len(labels) != len(self.scenario.state_labels):
            raise InputError(
                f"states.labels: the scenario {simulation.scenario} has "
                f"{len(self.scenario.state_labels)} states, and the program has {len(labels)}"
            )
        self.problem: Problem = self.scenario.draw(simulation.users, program.seed)
        digits = len(str(simulation.users))
        self.users = Roster([f"home-{row + 1:0{digits}}" for row in range(simulation.users)])
        self._program, self._drift = program, drift
        self._fleet = Fleet(self.problem, self.scenario.noise_kwh, program.seed)
        self._played = 0

    def play(self, lockstep: Lockstep, events: int, pause_s: float = 0.0) -> Iterator[Played]:
        last = None
        for decision in lockstep.earlier_decisions():
            if decision.event_id == self._event_id:
                last = decision, *self._react(decision)
        self._enroll(lockstep)
        if last:  # The last run may have ended before it sent these.
            self._send_outcomes(lockstep, *last)
        for _ in range(events):
            decision = lockstep.decide(self._announce(lockstep))
            signalled, measured_kwh = self._react(decision)
            self._send_outcomes(lockstep, decision, signalled, measured_kwh)
            yield Played(decision, float(measured_kwh[signalled].sum()))
            time.sleep(pause_s)

    @property
    def _event_id(self) -> str:
        return f"event-{self._played + 1:04}"

    def _enroll(self, lockstep: Lockstep) -> None:
        cohorts, labels = self.problem.cohorts, np.array(self.scenario.cohort_labels, object)
        lockstep.publisher.batch(
            EnrollmentBatch.model_construct(
                user_id=self.users.names,
                action="join",
                observed_at=FIRST_START - timedelta(days=1),
                cohort=labels[cohorts].tolist() if len(labels) > 1 else None,
            )
        )

    def _announce(self, lockstep: Lockstep) -> Context:
        start = FIRST_START + timedelta(days=self._played)
        if labels := self._program.states.labels:
            states = np.array(labels, object)[self._fleet.states].tolist()
            lockstep.publisher.batch(
                ObservationBatch.model_construct(
                    user_id=self.users.names, state=states, observed_at=start - NOTICE
                )
            )
        # A program with other contexts gets the scenario's spread evenly over its own.
        names = self._program.contexts.names
        position = self._fleet.context * len(names) // len(self.scenario.context_labels)
        return Context(
            event_id=self._event_id,
            announced_at=start - NOTICE,
            start=start,
            end=start + _LENGTH,
            context=names[position],
            mode="simulated",
        )

    def _react(self, decision: Decision) -> tuple[Bools, Floats]:
        if self._drift and self._played >= self._drift.after_events:
            self._fleet.response = self._drift.response
        signalled = np.isin(np.arange(len(self.users)), self.users.find(decision.selected))
        self._played += 1
        return signalled, self._fleet.step(signalled)[1].round(4)

    def _send_outcomes(
        self, lockstep: Lockstep, decision: Decision, signalled: Bools, measured_kwh: Floats
    ) -> None:
        outcomes = OutcomeBatch.model_construct(
            event_id=decision.event_id,
            user_id=self.users.names,
            signalled=signalled.tolist(),
            reduction_kwh=measured_kwh.tolist(),
            observed_at=decision.end + _METERING_DELAY,
        )
        lockstep.send([outcomes])
        lockstep.learn(len(self.users))


def find_scenario(name: str) -> Scenario:
    if name not in SCENARIOS:
        raise InputError(f"scenario: {name!r} is not one of {', '.join(SCENARIOS)}")
    return SCENARIOS[name]
