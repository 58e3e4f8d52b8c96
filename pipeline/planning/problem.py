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
    """A fleet whose model is known, for `crb.solve`. It has N users, G contexts and S states.

    Make one with `from_arrays`, which checks its input. The constructor does not, and serves a
    fleet that is too large to hold in memory.

    Args:
        users: N.
        user_models: A function that returns some users' transitions and rewards, given a slice or
            an array of their positions. It may be called from several threads at once.
        context_transitions, budgets, discount, initial_context, initial_states, cohorts: As for
            `from_arrays`, but they must be arrays.

    >>> import crb, numpy as np
    >>> moves, rewards = np.ones((3, 1, 1, 2, 1)), np.zeros((3, 1, 1, 2))
    >>> problem = crb.Problem.from_arrays(moves, rewards, [[1.0]], [1], 0.9, [1.0], [1.0])
    >>> problem.users, problem.contexts, problem.states
    (3, 1, 1)
    """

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
        """Return the problem that the arrays make, or raise InputError that names the fault.

        Action 0 is a rest, and action 1 the signal. The two large arrays are not copied.

        Args:
            transitions: [N, G, S, 2, S], each user's chance of each next state, by context, state
                and action.
            rewards: [N, G, S, 2], each user's expected reward, likewise.
            context_transitions: [G, G], the chance of each next context.
            budgets: [G], the signals for an event in each context.
            discount: What the next event is worth against this one.
            initial_context: [G], the distribution of the first context.
            initial_states: [S], the distribution of each user's first state.
            cohorts: [N], a group number for each user, which a simulated learner may be told.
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
        """G, the number of contexts."""
        return len(self.initial_context)

    @property
    def states(self) -> int:
        """S, the number of states that each user has."""
        return len(self.initial_states)


@dataclass(frozen=True)
class Solution:
    """What `crb.solve` found. In any event, signal the users with the highest indices.

    Attributes:
        multipliers: [G], the Lagrange multipliers λ*, which are the price of a signal by context.
        indices: [N, G, S], what a signal gains over a rest at those prices, now and later.
        bound: The dual value. No policy's discounted reward is higher.
        gap: The bound's relative distance from a policy that meets the relaxed budgets.
        converged: Whether the gap is within the tolerance.
        iterations: How many times the multipliers were moved.

    Three users would save 1, 3 and 2 kWh, and one may be signalled. The second comes first:

    >>> import crb, numpy as np
    >>> moves, rewards = np.ones((3, 1, 1, 2, 1)), np.reshape([0, 1, 0, 3, 0, 2], (3, 1, 1, 2))
    >>> solution = crb.solve(crb.Problem.from_arrays(moves, rewards, [[1]], [1], 0.5, [1], [1]))
    >>> np.argsort(-solution.indices[:, 0, 0]).tolist()
    [1, 2, 0]
    """

    multipliers: Floats
    indices: Floats
    bound: float
    gap: float
    converged: bool
    iterations: int


def _floats(array: Floats) -> Floats:
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
