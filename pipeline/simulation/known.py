"""Policies that are given a model: each ranks users by a table of indices and fills the budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.planning.problem import Problem
from crb.pipeline.planning.solve import solve
from crb.pipeline.policies.names import INDEX, MYOPIC, RANDOM, RESTLESS

_BLOCK_ENTRIES = 2**22


def contextual_indices(problem: Problem) -> Floats:
    """Return the indices [N, G, S] of the paper's Algorithm 1."""
    return solve(problem, tolerance=1e-4).indices


def myopic_indices(problem: Problem) -> Floats:
    """Return indices [N, G, S] that are what a signal adds in this event alone."""
    gains = np.empty((problem.users, problem.contexts, problem.states), np.float32)
    step = max(1, _BLOCK_ENTRIES // (problem.contexts * 2 * problem.states**2))
    for start in range(0, problem.users, step):
        block = slice(start, min(start + step, problem.users))
        _, rewards = problem.user_models(block)
        gains[block] = rewards[..., 1] - rewards[..., 0]
    return gains


def restless_indices(problem: Problem) -> Floats:
    """Return indices [N, G, S] from the model averaged over contexts, the same in each context."""
    # Half a step of standing still keeps the long-run shares and ends the swings of a cycle.
    lazy = (np.eye(problem.contexts) + problem.context_transitions) / 2
    for _ in range(30):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    shares = problem.initial_context @ lazy

    def averaged(users: slice | Ints) -> tuple[Floats, Floats]:
        transitions, rewards = problem.user_models(users)
        return (
            np.einsum("g,ngsat->nsat", shares, transitions)[:, None],
            np.einsum("g,ngsa->nsa", shares, rewards)[:, None],
        )

    blind = replace(
        problem,
        user_models=averaged,
        context_transitions=np.ones((1, 1)),
        budgets=np.array([shares @ np.minimum(problem.budgets, problem.users)]),
        initial_context=np.ones(1),
    )
    shape = (problem.users, problem.contexts, problem.states)
    return np.broadcast_to(contextual_indices(blind), shape)


def equal_indices(problem: Problem) -> Floats:
    """Return indices [N, G, S] that are all tied, so that the choice is by lot."""
    return np.broadcast_to(np.float32(0), (problem.users, problem.contexts, problem.states))


INDICES: dict[str, Callable[[Problem], Floats]] = {
    INDEX: contextual_indices,
    MYOPIC: myopic_indices,
    RESTLESS: restless_indices,
    RANDOM: equal_indices,
}


@dataclass(frozen=True)
class RankingPolicy:
    """Signals the users with the highest indices. Ties are drawn by lot."""

    indices: Floats  # [N, G, S]
    budgets: Floats  # [G]
    rng: np.random.Generator

    def signal(self, context: int, states: Ints) -> Bools:
        signalled = np.zeros(len(states), bool)
        count = int(min(self.budgets[context], len(states)))
        if count:
            users = self.rng.permutation(len(states))
            indices = self.indices[users, context, states[users]]
            signalled[users[np.argpartition(indices, -count)[-count:]]] = True
        return signalled
