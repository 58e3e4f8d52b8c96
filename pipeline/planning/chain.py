"""What all users share: the context chain, the discount and the initial distribution."""

from typing import NamedTuple

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.planning.problem import Problem


class Chain(NamedTuple):
    """A tuple, so that compiled code can read it. The letters are those of `sweeps.py`."""

    discounted: Floats  # [G, G], βΓ
    visits: Floats  # [G, G], M = (I − βΓ)⁻¹
    events: Floats  # [G], B: the discounted number of events in each context
    initial: Floats  # [G, S], μ
    horizon: float  # 1 / (1 − β), the sum of B


def context_chain(problem: Problem) -> Chain:
    initial, horizon = _rescaled(problem.initial_context), 1 / (1 - problem.discount)
    discounted = problem.discount * _rescaled(problem.context_transitions)
    # Summed as (I + A)(I + A²)(I + A⁴)…, so that a context that cannot be reached gets exactly 0.
    visits: Floats = np.eye(problem.contexts)
    power, weight = discounted, problem.discount
    while weight > 1e-30:
        visits, weight = visits + visits @ power, weight**2
        power = _rescaled(power @ power) * weight
    visits = _rescaled(visits) * horizon
    initial_pairs = np.outer(initial, _rescaled(problem.initial_states))
    return Chain(discounted, visits, initial @ visits, initial_pairs, float(horizon))


def _rescaled(rows: Floats) -> Floats:
    rows = np.ascontiguousarray(rows, np.float64)
    rescaled: Floats = rows / rows.sum(axis=-1, keepdims=True)
    return rescaled
