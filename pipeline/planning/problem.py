"""A planning problem and its solution: N users, G contexts, S states and two actions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.planning import checks

UserModels = Callable[[slice | Ints], tuple[Floats, Floats]]
"""For some users: transitions [n, G, S, 2, S] and rewards [n, G, S, 2], float32 or float64.

A function and not two arrays, so that a large fleet's model never has to be in memory whole.
It may be called from several threads at once.
"""


@dataclass(frozen=True)
class Problem:
    """A fleet whose model is known. `from_arrays` checks its input; the constructor does not."""

    users: int
    user_models: UserModels
    context_transitions: Floats  # [G, G]
    budgets: Floats  # [G], signals for each event
    discount: float
    initial_context: Floats  # [G], a distribution
    initial_states: Floats  # [S], a distribution
    cohorts: Ints | None = None  # [N]; planning ignores them

    @classmethod
    def from_arrays(
        cls,
        transitions: ArrayLike,
        rewards: ArrayLike,
        context_transitions: ArrayLike,
        budgets: ArrayLike,
        discount: ArrayLike,
        initial_context: ArrayLike,
        initial_states: ArrayLike,
        cohorts: ArrayLike | None = None,
    ) -> "Problem":
        """Raises InputError, naming the array and position, unless the arrays make a problem.

        `transitions` [N, G, S, 2, S] and `rewards` [N, G, S, 2] are not copied. Action 1 is the
        signal.
        """
        moves = checks.transitions(transitions)
        users, contexts, states = moves.shape[:3]
        gains = checks.rewards(rewards, (users, contexts, states, 2))

        def user_models(some: slice | Ints) -> tuple[Floats, Floats]:
            return _floats(moves[some]), _floats(gains[some])

        return cls(
            users,
            user_models,
            checks.distributions("context_transitions", context_transitions, (contexts, contexts)),
            checks.budgets(budgets, contexts),
            checks.discount(discount),
            checks.distributions("initial_context", initial_context, (contexts,)),
            checks.distributions("initial_states", initial_states, (states,)),
            None if cohorts is None else checks.cohorts(cohorts, users),
        )

    @property
    def contexts(self) -> int:
        return len(self.initial_context)

    @property
    def states(self) -> int:
        return len(self.initial_states)


@dataclass(frozen=True)
class Solution:
    """In any event, signal the users with the highest `indices` for its context and their state."""

    multipliers: Floats  # [G], λ*
    indices: Floats  # [N, G, S], Q(g, s, 1) − Q(g, s, 0) at λ*
    bound: float  # The dual value: no policy's discounted reward is higher.
    gap: float  # The bound's relative distance from a policy that meets the relaxed budgets.
    converged: bool
    iterations: int


def _floats(array: Floats) -> Floats:
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
