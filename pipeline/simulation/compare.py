"""Policies side by side, on the same random draws."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.planning.problem import Problem
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.known import INDICES, RankingPolicy
from crb.pipeline.simulation.learner import LearningPolicy, default_program

_METHODS: dict[str, Literal["pooled", "paper"]] = {"learner": "pooled", "paper-learner": "paper"}
POLICIES = (*_METHODS, *INDICES)


class Policy(Protocol):
    def signal(self, context: int, states: Ints) -> Bools:
        """Whom to signal [N], given each user's state [N]."""

    def observe(self, measured_kwh: Floats) -> None:
        """What the meters then showed [N]."""


@dataclass(frozen=True)
class Earnings:
    """One policy's true kWh."""

    kwh: Floats  # [rounds, T]
    discount: float

    @property
    def discounted_by_round(self) -> Floats:
        return self.kwh @ self.discount ** np.arange(self.kwh.shape[1])

    @property
    def discounted_kwh(self) -> float:
        return float(self.discounted_by_round.mean())

    @property
    def standard_error(self) -> float | None:
        """Of `discounted_kwh`. One round cannot tell."""
        rounds = len(self.kwh)
        return float(self.discounted_by_round.std(ddof=1) / rounds**0.5) if rounds > 1 else None

    @property
    def kwh_by_event(self) -> Floats:
        means: Floats = self.kwh.mean(axis=0)
        return means

    def share_of(self, other: "Earnings", first_event: int = 0) -> float:
        """Of undiscounted kWh, from an event onwards. Events count from 0."""
        return float(self.kwh[:, first_event:].sum() / other.kwh[:, first_event:].sum())


def prepare_policy(name: str, problem: Problem) -> Callable[[int], Policy]:
    """Solves what can be solved once. The result makes a fresh policy from a seed."""
    if name in INDICES:
        indices = INDICES[name](problem)
        return lambda seed: RankingPolicy(indices, problem.budgets, np.random.default_rng(seed))
    program = default_program(problem, 0, _METHODS[name])
    return lambda seed: LearningPolicy(
        program.model_copy(update={"seed": seed}), problem.users, problem.cohorts
    )


def play(
    policy: Policy, fleet: Fleet, events: int, after_event: Callable[[], None] = lambda: None
) -> Floats:
    """The fleet's true kWh in each event [T]."""
    kwh = np.empty(events)
    for event in range(events):
        true_kwh, measured_kwh = fleet.step(policy.signal(fleet.context, fleet.states))
        policy.observe(measured_kwh)
        kwh[event] = true_kwh.sum()
        after_event()
    return kwh


def compare(
    problem: Problem,
    policies: Iterable[str],
    *,
    events: int,
    rounds: int,
    seed: int,
    noise_kwh: float,
    after_event: Callable[[], None] = lambda: None,
) -> dict[str, Earnings]:
    """A policy's result does not depend on which others are played. Each round starts afresh."""
    seeds = np.random.SeedSequence(seed).generate_state(2 * rounds).reshape(rounds, 2).tolist()
    prepared = {name: prepare_policy(name, problem) for name in policies}
    results = {}
    for name, fresh in prepared.items():
        kwh = [
            play(fresh(own_seed), Fleet(problem, noise_kwh, fleet_seed), events, after_event)
            for fleet_seed, own_seed in seeds
        ]
        results[name] = Earnings(np.array(kwh), problem.discount)
    return results
