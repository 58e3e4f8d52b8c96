"""Policies side by side, on the same random draws."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.engine.loop import Loop
from crb.pipeline.planning.problem import Problem
from crb.pipeline.policies.names import ORACLE, PAPER_LEARNER
from crb.pipeline.policies.registry import POLICIES
from crb.pipeline.simulation.fleet import Fleet
from crb.pipeline.simulation.known import INDICES, RankingPolicy
from crb.pipeline.simulation.markov_world import MarkovWorld, default_program
from crb.pipeline.simulation.season import RIVALS, SeasonWorld, SimulatedSeason, rivals_program
from crb.pipeline.simulation.world import play
from crb.schemas.program import Program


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
        """The standard error of `discounted_kwh`, or None if there is only one round."""
        rounds = len(self.kwh)
        return float(self.discounted_by_round.std(ddof=1) / rounds**0.5) if rounds > 1 else None

    @property
    def kwh_by_event(self) -> Floats:
        means: Floats = self.kwh.mean(axis=0)
        return means

    def share_of(self, other: "Earnings", first_event: int = 0) -> float:
        """Return the undiscounted kWh as a share of `other`'s, from `first_event` (0-based) on."""
        return float(self.kwh[:, first_event:].sum() / other.kwh[:, first_event:].sum())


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
    """Play each policy on a known model for some independent rounds, and return its earnings.

    A policy's result does not depend on which others are played.
    """
    seeds = np.random.SeedSequence(seed).generate_state(2 * rounds).reshape(rounds, 2).tolist()
    policies = list(policies)
    program = default_program(problem, 0) if set(policies) - set(INDICES) else None

    def one_round(name: str, indices: Floats | None, luck: int, own: int) -> Iterator[Floats]:
        if indices is not None:
            fleet = Fleet(problem, noise_kwh, luck)
            policy = RankingPolicy(indices, problem.budgets, np.random.default_rng(own))
            return (
                fleet.step(policy.signal(fleet.context, fleet.states))[0] for _ in range(events)
            )
        assert program is not None
        loop = Loop(_program_of(name, program.model_copy(update={"seed": own})))
        world = MarkovWorld(problem, noise_kwh, luck, program)
        return (response.true_kwh for _, response in play(world, loop, events))

    results = {}
    for name in policies:
        indices = INDICES[name](problem) if name in INDICES else None
        kwh = [_totals(one_round(name, indices, *each), after_event) for each in seeds]
        results[name] = Earnings(np.array(kwh), problem.discount)
    return results


def compare_seasons(
    seasons: list[SimulatedSeason],
    program: Program,
    policies: Iterable[str],
    events: int,
    after_event: Callable[[], None] = lambda: None,
) -> dict[str, Earnings]:
    """Play each policy on simulated seasons, one a round, and return its earnings."""

    def one_round(name: str, season: SimulatedSeason) -> Iterator[Floats]:
        loop = Loop(_program_of(name, program), learns=name not in RIVALS)
        world = SeasonWorld(season, program, oracle=name == ORACLE)
        return (response.true_kwh for _, response in play(world, loop, events))

    return {
        name: Earnings(
            np.array([_totals(one_round(name, season), after_event) for season in seasons]),
            program.discount,
        )
        for name in policies
    }


def _program_of(policy: str, program: Program) -> Program:
    if policy == PAPER_LEARNER:
        return POLICIES[policy].adapt(program)
    return rivals_program(policy, program) if policy in RIVALS else program


def _totals(events: Iterable[Floats], after_event: Callable[[], None]) -> list[float]:
    totals = []
    for kwh in events:
        totals.append(float(kwh.sum()))
        after_event()
    return totals
