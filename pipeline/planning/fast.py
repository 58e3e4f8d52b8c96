"""The `fast` method: search a small fleet whole, and a large one through a sample of it.

λ* of a sample is close to the fleet's, but not close enough for the fleet's policy at those prices
to meet the budgets. So the sample is solved again, for whatever the other users leave of them.
That gives a feasible policy for the whole fleet, and often a certificate after one full pass.

Where many users tie at λ*, as when little has been learned of them, no one set of prices meets the
budgets. A second pass then has the fleet follow the sample's mixture of nearby prices.
"""

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.planning.chain import context_chain
from crb.pipeline.planning.problem import Problem, Solution
from crb.pipeline.planning.search import Bracket, Limits, Search
from crb.pipeline.planning.subproblems import Subproblems, user_bytes
from crb.pipeline.planning.totals import REWARD, SIGNALS

_LEAST_USERS_TO_SAMPLE = 4000
_GUIDED_PASSES = 4
_HELD_BYTES = 256 << 20


def solve_fast(problem: Problem, tolerance: float, warm_start: Floats | None) -> Solution:
    chain = context_chain(problem)
    budgets = np.asarray(problem.budgets, np.float64)
    priced = (budgets > 0) & (budgets < problem.users) & (chain.events > 0)
    guess, typical_price = _first_guess(problem)
    limits = Limits(priced, budgets <= 0, typical_price)
    allowances = (budgets * chain.events)[priced]
    start = (guess if warm_start is None else warm_start)[priced]

    # The sample must absorb the others' error, which costs it in proportion to N / sampled².
    most_held = _HELD_BYTES // user_bytes(problem) + 1
    sampled = min(int(35 * problem.users**0.5), problem.users // 6, most_held)
    whole = problem.users < min(_LEAST_USERS_TO_SAMPLE, 6 * most_held)
    fleet = Subproblems(problem, chain, hold=whole and problem.users <= most_held)
    search = Search(fleet, limits, tolerance)
    if whole:
        bracket = search.run(allowances, start, tolerance)
    else:
        members = np.sort(np.random.default_rng(0).choice(problem.users, sampled, replace=False))
        sample = Search(Subproblems(problem, chain, members, hold=True), limits, tolerance)
        bracket = _guided_by_sample(fleet, search, sample, members, allowances, start, tolerance)
    if bracket.prices is not search.visited[-1]:
        search.visit(bracket.prices)

    indices = fleet.gains
    multipliers = limits.multipliers(bracket.prices)
    for context in np.flatnonzero(limits.closed):
        multipliers[context] = indices[:, context].max(initial=0.0)
    indices -= multipliers[:, None].astype(np.float32)
    gap = search.gap(bracket.upper, bracket.lower)
    return Solution(multipliers, indices, bracket.upper, gap, gap <= tolerance, search.passes)


def _guided_by_sample(
    fleet: Subproblems,
    search: Search,
    sample: Search,
    members: Ints,
    allowances: Floats,
    prices: Floats,
    tolerance: float,
) -> Bracket:
    share = len(members) / fleet.users
    sample_allowances, lower = share * allowances, -np.inf
    sample_tolerance = tolerance * share
    for _ in range(_GUIDED_PASSES):
        found = sample.run(sample_allowances, prices, sample_tolerance)
        prices = found.prices
        totals = search.visit(prices)
        upper = search.upper(allowances)
        spent = totals[members].sum(axis=0)[SIGNALS:][search.limits.priced]
        if _ties(spent, sample_allowances, prices, share):
            blend = sample.blend(sample_allowances, found, sample_tolerance)
            totals = fleet.respond_in_turn(blend.multipliers, blend.shares, search.accuracy)
            spent, search.passes = blend.signals, search.passes + 1
        totals[members] = 0
        outside = totals.sum(axis=0)

        left = allowances - outside[SIGNALS:][search.limits.priced]
        if (left > 0).all():
            absorbed = sample.run(left, prices, tolerance / share / 4)
            lower = max(lower, float(outside[REWARD]) + absorbed.lower)
        if search.gap(upper, lower) <= tolerance:
            return Bracket(prices, upper, lower)

        # Ask the sample to save its share of what the fleet overspent, and take its prices.
        search.sharpen(upper, tolerance)
        sample_allowances = np.maximum(spent - share * (spent - left), share * allowances / 2)
        sample_tolerance = tolerance * share / 2
    return search.run(allowances, prices, tolerance, lower)


def _ties(spent: Floats, allowances: Floats, prices: Floats, share: float) -> bool:
    """Whether the sample misses its own allowances by more than it could make up for the fleet."""
    excess = spent / allowances - 1
    binding = prices > 1e-6 * prices.max(initial=0.0)
    return bool((np.where(binding, np.abs(excess), excess) > share / 2).any())


def _first_guess(problem: Problem) -> tuple[Floats, float]:
    """The prices [G] that would clear the budgets if nobody looked ahead, and a price's scale."""
    some = np.linspace(0, problem.users - 1, min(problem.users, 61)).astype(np.int64)
    rewards = problem.user_models(some)[1].astype(np.float64)
    gains = np.sort(
        (rewards[..., 1] - rewards[..., 0]).swapaxes(0, 1).reshape(problem.contexts, -1)
    )
    left_out = 1 - np.minimum(problem.budgets / problem.users, 1)
    guess = gains[np.arange(problem.contexts), (left_out * (gains.shape[1] - 1)).astype(int)]
    spread = np.maximum(rewards, rewards[..., :1]).std(axis=(2, 3)).mean()
    return np.maximum(guess, 0), float(spread) or 1.0
