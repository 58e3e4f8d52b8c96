"""Many rounds at once, for a small fleet and a policy that learns nothing.

It plays the same game as `compare`, several times faster, on other random draws.
"""

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.planning.problem import Problem
from crb.pipeline.simulation.compare import Earnings


def play_rounds(
    problem: Problem, indices: Floats, *, events: int, rounds: int, seed: int
) -> Earnings:
    """Return the earnings of the policy that fills each budget by `indices` [N, G, S].

    The random draws depend on the seed alone, so all policies meet the same ones.
    """
    transitions, rewards = problem.user_models(slice(0, problem.users))
    thresholds = _thresholds(transitions.reshape(-1, problem.states))
    context_thresholds = _thresholds(problem.context_transitions)
    ranks = np.unique(indices.ravel(), return_inverse=True)[1]
    left_out = problem.users - np.minimum(problem.budgets, problem.users).astype(int)

    weather, luck = np.random.default_rng(seed).spawn(2)
    contexts = weather.choice(problem.contexts, rounds, p=problem.initial_context)
    states = luck.choice(problem.states, (rounds, problem.users), p=problem.initial_states)
    first_cells = np.arange(problem.users) * problem.contexts * problem.states
    kwh = np.empty((rounds, events))
    for event in range(events):
        cells = first_cells + problem.states * contexts[:, None] + states
        keys = ranks.take(cells) + luck.random(cells.shape)  # The fraction draws ties by lot.
        ascending = np.column_stack([np.full(rounds, -1.0), np.sort(keys)])
        signalled = keys > ascending[np.arange(rounds), left_out[contexts], None]
        cells = 2 * cells + signalled
        kwh[:, event] = rewards.take(cells).sum(axis=1, dtype=np.float64)
        states = _draw(thresholds, cells, luck)
        contexts = _draw(context_thresholds, contexts, weather)
    return Earnings(kwh, problem.discount)


def _thresholds(chances: Floats) -> Floats:
    """[S − 1, rows]: the running totals of `chances` [rows, S]."""
    totals = np.cumsum(chances, axis=1, dtype=np.float64)
    return np.ascontiguousarray((totals[:, :-1] / totals[:, -1:]).T)


def _draw(thresholds: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    uniform, drawn = rng.random(rows.shape), np.zeros(rows.shape, np.int16)
    for threshold in thresholds:
        drawn += threshold.take(rows) <= uniform
    return drawn.astype(np.int64)
