"""A fleet that follows a known model, one event at a time."""

from collections.abc import Iterator

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.planning.problem import Problem

# A fleet whose transitions have at most this many entries keeps them. A larger one rebuilds them.
_KEPT_ENTRIES = 2**23


class Fleet:
    """N users who move between states and yield kWh as a `Problem` says.

    The same seed gives the same contexts, first states, meter errors and luck to any policy.
    """

    def __init__(self, problem: Problem, noise_kwh: float, seed: int) -> None:
        self.response = 1.0  # Scales the effect of a signal. Change it to make the fleet drift.
        self._problem = problem
        self._noise_kwh = noise_kwh
        # Contexts have their own stream, so that they do not depend on the size of the fleet.
        self._weather, self._luck = np.random.default_rng(seed).spawn(2)
        self.context = int(_draw(problem.initial_context, self._weather.random(1))[0])
        self.states: Ints = _draw(problem.initial_states, self._luck.random(problem.users))  # [N]

        contexts, states = len(problem.initial_context), len(problem.initial_states)
        self._block_users = max(1, _KEPT_ENTRIES // (contexts * states * 2 * states))
        small = problem.users <= self._block_users
        self._kept = problem.user_models(slice(0, problem.users)) if small else None

    def step(self, signalled: Bools) -> tuple[Floats, Floats]:
        """Play one event and move on to the next. Returns the true and the measured kWh [N]."""
        users = self._problem.users
        luck = self._luck.random(users)
        error_kwh = self._noise_kwh * self._luck.standard_normal(users)
        true_kwh, following = np.empty(users), np.empty_like(self.states)
        for block, (transitions, rewards) in self._blocks():
            _, contexts, states, _ = rewards.shape
            user = np.arange(len(rewards))
            at_rest = 2 * ((user * contexts + self.context) * states + self.states[block])
            cell = at_rest + signalled[block]
            resting_kwh = rewards.take(at_rest)
            true_kwh[block] = resting_kwh + self.response * (rewards.take(cell) - resting_kwh)
            following[block] = _draw(transitions.reshape(-1, states).take(cell, 0), luck[block])
        self.states = following
        chances = self._problem.context_transitions[self.context]
        self.context = int(_draw(chances, self._weather.random(1))[0])
        return true_kwh, true_kwh + error_kwh

    def _blocks(self) -> Iterator[tuple[slice, tuple[Floats, Floats]]]:
        for start in range(0, self._problem.users, self._block_users):
            block = slice(start, min(start + self._block_users, self._problem.users))
            yield block, self._kept or self._problem.user_models(block)


def _draw(chances: Floats, luck: Floats) -> Ints:
    """Return a category [n] for each uniform draw in `luck` [n], by `chances` [S] or [n, S].

    A category with a chance of 0 is never drawn.
    """
    passed = np.cumsum(np.atleast_2d(chances).T, axis=0, dtype=np.float64)
    drawn: Ints = (passed[:-1] <= luck * passed[-1]).sum(axis=0)
    return drawn
