"""A simulated fleet on the topics: it reads each decision, and reacts."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crb.pipeline.records.roster import Roster
from crb.pipeline.simulation.markov_world import MarkovWorld
from crb.pipeline.simulation.scenarios import SCENARIOS
from crb.pipeline.simulation.season import SeasonWorld
from crb.pipeline.simulation.summer import SUMMER, draw_summer
from crb.pipeline.simulation.world import Response, World
from crb.producers.lockstep import Lockstep
from crb.schemas.errors import InputError
from crb.schemas.outputs import Decision
from crb.schemas.program import Program, Simulation

DEFAULT_SIMULATION = Simulation(scenario="heat-wave")


@dataclass(frozen=True)
class ResponseChange:
    after_events: int
    response: float


@dataclass(frozen=True)
class Played:
    decision: Decision
    measured_kwh: float  # Of the signalled users.
    true_kwh: float


class SimulatedFleet:
    """Plays a scenario's fleet against a program's workers.

    The program's seed fixes the fleet, so a later run carries on where the last one ended.
    """

    def __init__(
        self, program: Program, drift: ResponseChange | None = None, *, oracle: bool = False
    ) -> None:
        self.world = scenario_world(program, oracle=oracle)
        self._users, self._drift, self._played = Roster(self.world.user_ids), drift, 0
        self._unsent: list[Response] = []

    def play(self, lockstep: Lockstep, events: int, pause_s: float = 0.0) -> Iterator[Played]:
        for decision in lockstep.earlier_decisions():
            if decision.event_id == self.world.context().event_id:
                # The last run may have ended before it sent those that were not yet due.
                self._unsent = [x for x in self._unsent if x.observed_at > decision.announced_at]
                self._react(decision)
        lockstep.send([self.world.enrollment()])
        self._send_outcomes(lockstep)
        for remaining in reversed(range(events)):
            lockstep.send(self.world.news())
            played = self._react(lockstep.decide(self.world.context()))
            self._send_outcomes(lockstep)
            while not remaining and self._unsent:
                lockstep.send([self._unsent.pop(0).outcomes])
                lockstep.learn(len(self._users))
            yield played
            time.sleep(pause_s)

    def _react(self, decision: Decision) -> Played:
        if self._drift and self._played >= self._drift.after_events:
            self.world.response = self._drift.response
        signalled = np.isin(np.arange(len(self._users)), self._users.find(decision.selected))
        response = self.world.respond(signalled)
        self._played += 1
        self._unsent.append(response)
        measured_kwh = float(np.dot(signalled, response.outcomes.each("reduction_kwh")))
        return Played(decision, measured_kwh, float(response.true_kwh[signalled].sum()))

    def _send_outcomes(self, lockstep: Lockstep) -> None:
        """Send the outcomes observed by the next announcement, and wait for the learner."""
        until = self.world.context().announced_at
        lockstep.send(each.outcomes for each in self._unsent if each.observed_at <= until)
        self._unsent = [each for each in self._unsent if each.observed_at > until]
        lockstep.learn(len(self._users))


def require_scenario(name: str) -> None:
    if name != SUMMER and name not in SCENARIOS:
        raise InputError(f"scenario: {name!r} is not one of {', '.join([SUMMER, *SCENARIOS])}")


def scenario_world(program: Program, *, oracle: bool = False) -> World:
    """Return the fleet that the program's `[simulation]` table and its seed describe."""
    simulation = program.simulation or DEFAULT_SIMULATION
    require_scenario(simulation.scenario)
    scenario, labels = SCENARIOS.get(simulation.scenario), program.states.labels
    states = len(scenario.state_labels) if scenario else 0
    if labels and len(labels) != states:
        raise InputError(
            f"states.labels: the scenario {simulation.scenario} has {states} states, "
            f"and the program has {len(labels)}"
        )
    if scenario is None:
        return SeasonWorld(draw_summer(simulation.users, program.seed), program, oracle=oracle)
    problem = scenario.draw(simulation.users, program.seed)
    return MarkovWorld(problem, scenario.noise_kwh, program.seed, program, scenario.cohort_labels)
