"""The experiments behind the paper's three figures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.planning.paper import iterates
from crb.pipeline.planning.problem import Problem, Solution
from crb.pipeline.planning.solve import solve
from crb.pipeline.policies.names import INDEX
from crb.pipeline.simulation.compare import Earnings
from crb.pipeline.simulation.figures_rounds import play_rounds
from crb.pipeline.simulation.known import INDICES, contextual_indices
from crb.pipeline.simulation.scenarios import Scenario

_SMALLER_FLEETS = (5, 10, 20, 50, 100, 200, 500)
_MOST_ITERATIONS = 50
_EXACT = 1e-6


@dataclass(frozen=True)
class FleetResult:
    users: int
    bound: float
    index: Earnings

    @property
    def share_of_bound(self) -> float:
        return self.index.discounted_kwh / self.bound


@dataclass(frozen=True)
class Results:
    """One scenario's figures. All but `by_size` are for the largest fleet."""

    path: Floats  # [iterations, G], Algorithm 1's λ
    path_gap: float  # At its end
    exact: Solution
    by_size: dict[str, list[FleetResult]]  # For "random" and "cyclic" contexts
    policies: dict[str, Earnings]


def count_steps(users: int) -> int:
    """How often `run_experiments` calls `after_step`."""
    return _MOST_ITERATIONS + 2 * len(_sizes(users)) + len(INDICES)


def run_experiments(
    scenario: Scenario,
    *,
    users: int,
    events: int,
    rounds: int,
    seed: int,
    after_step: Callable[[], None] = lambda: None,
) -> Results:
    play = partial(play_rounds, events=events, rounds=rounds, seed=seed)
    largest = scenario.draw(users, seed)
    path, path_gap = _subgradient_path(largest, after_step)

    by_size: dict[str, list[FleetResult]] = {"random": [], "cyclic": []}
    for size in _sizes(users):
        drawn = scenario.draw(size, seed)
        cyclic = replace(drawn, context_transitions=np.roll(np.eye(drawn.contexts), 1, axis=1))
        for name, problem in (("random", drawn), ("cyclic", cyclic)):
            bound = solve(problem, tolerance=_EXACT).bound
            by_size[name].append(
                FleetResult(size, bound, play(problem, contextual_indices(problem)))
            )
            after_step()

    policies = {INDEX: by_size["random"][-1].index}
    for name, indices in INDICES.items():
        if name not in policies:
            policies[name] = play(largest, indices(largest))
        after_step()
    return Results(path, path_gap, solve(largest, tolerance=_EXACT), by_size, policies)


def _sizes(users: int) -> list[int]:
    return [*(size for size in _SMALLER_FLEETS if size < users), users]


def _subgradient_path(problem: Problem, after_step: Callable[[], None]) -> tuple[Floats, float]:
    path = []
    for multipliers, best in iterates(problem, tolerance=1e-3):
        path.append(multipliers)
        after_step()
        if best.converged or len(path) == _MOST_ITERATIONS:
            break
    for _ in range(_MOST_ITERATIONS - len(path)):
        after_step()
    return np.array(path), best.gap
