"""The `fast` method: search a small fleet whole, and a large one through a sample of it.

λ* of a sample is close to the fleet's, but not close enough for the fleet's policy at those prices
to meet the budgets. So the sample is solved again, for whatever the other users leave of them.
That gives a feasible policy for the whole fleet, and often a certificate after one full pass.

Where many users tie at λ*, as when little has been learned of them, no one set of prices meets the
budgets. A second pass then has the fleet follow the sample's mixture of nearby prices.
"""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.planning.chain import context_chain
from crb.pipeline.planning.search import Bracket, Limits, Search
from crb.pipeline.planning.sharded import ShardedProblem, ShardedUsers
from crb.pipeline.planning.subproblems import Subproblems, user_bytes
from crb.pipeline.planning.totals import REWARD, SIGNALS
from crb.pipeline.shards import Handle

_LEAST_USERS_TO_SAMPLE = 4000
_SAMPLED_PER_SCOUT = 16
_GUIDED_PASSES = 4
_HELD_BYTES = 256 << 20


@dataclass(frozen=True)
class Priced:
    """A `Solution` whose users' tables are still with their shards."""

    multipliers: Floats  # [G]
    gains: dict[int, Handle]  # Each [n, G, S]: the indices plus the multipliers
    bound: float
    gap: float
    iterations: int


def solve_fast(sharded: ShardedProblem, tolerance: float, warm_start: Floats | None) -> Priced:
    problem, runner = sharded.outline, sharded.runner
    chain = context_chain(problem)
    budgets = np.asarray(problem.budgets, np.float64)
    priced = (budgets > 0) & (budgets < problem.users) & (chain.events > 0)
    guess, typical_price = _first_guess(sharded)
    limits = Limits(priced, budgets <= 0, typical_price)
    allowances = (budgets * chain.events)[priced]
    start = (guess if warm_start is None else warm_start)[priced]

    # The sample must absorb the others' error, which costs it in proportion to N / sampled².
    most_held = _HELD_BYTES // user_bytes(problem) + 1
    sampled = min(int(35 * problem.users**0.5), problem.users // 6, most_held)
    if problem.users < min(_LEAST_USERS_TO_SAMPLE, 6 * most_held):
        everyone = sharded.take(np.arange(problem.users))
        held = Subproblems(everyone, chain, hold=problem.users <= most_held)
        search = Search(held, limits, tolerance)
        bracket = _ending_there(search, search.run(allowances, start, tolerance))
        gains = {x: runner.keep(x, held.gains[own]) for x, own in sharded.layout.positions.items()}
    else:
        members = np.sort(np.random.default_rng(0).choice(problem.users, sampled, replace=False))
        taken = sharded.take(members)
        if sampled >= _LEAST_USERS_TO_SAMPLE:  # A part of it finds the neighbourhood for less.
            few = Subproblems(taken, chain, np.arange(0, sampled, _SAMPLED_PER_SCOUT), hold=True)
            theirs = allowances * few.users / problem.users
            start = Search(few, limits, tolerance).run(theirs, start, tolerance / 5).prices
        sample = Search(Subproblems(taken, chain, hold=True), limits, tolerance)
        fleet, share = ShardedUsers(sharded, chain, members), sampled / problem.users
        search = Search(fleet, limits, tolerance)
        found = _guided_by_sample(fleet, search, sample, share, allowances, start, tolerance)
        bracket, gains = _ending_there(search, found), fleet.gains

    multipliers = limits.multipliers(bracket.prices)
    if limits.closed.any():
        most = runner.gather([runner.submit(x, _most_by_context, own) for x, own in gains.items()])
        multipliers[limits.closed] = np.max(most, axis=0)[limits.closed]
    gap = search.gap(bracket.upper, bracket.lower)
    return Priced(multipliers, gains, bracket.upper, gap, search.passes)


def _ending_there(search: Search, bracket: Bracket) -> Bracket:
    """The users' gains are those of the last pass."""
    if bracket.prices is not search.visited[-1]:
        search.visit(bracket.prices)
    return bracket


def _most_by_context(gains: Floats) -> Floats:
    return np.asarray(gains.max(axis=(0, 2), initial=0.0))


def _guided_by_sample(
    fleet: ShardedUsers,
    search: Search,
    sample: Search,
    share: float,
    allowances: Floats,
    prices: Floats,
    tolerance: float,
) -> Bracket:
    sample_allowances, lower = share * allowances, -np.inf
    sample_tolerance = tolerance * share
    for _ in range(_GUIDED_PASSES):
        prices = sample.run(sample_allowances, prices, sample_tolerance).prices
        totals = search.visit(prices)
        upper = search.upper(allowances)
        spent = totals[-1, SIGNALS:][search.limits.priced]
        if _ties(spent, sample_allowances, prices, share):
            blend = sample.blend(sample_allowances, prices, tolerance / 4)
            totals = fleet.respond_in_turn(blend.multipliers, blend.shares, search.accuracy)
            spent, search.passes = blend.signals, search.passes + 1
        outside = totals[:-1].sum(axis=0)

        left = allowances - outside[SIGNALS:][search.limits.priced]
        if (left > 0).all():
            needed = search.least_lower(upper, tolerance) - float(outside[REWARD])
            absorbed = sample.run(left, prices, tolerance / share / 16, needed=needed)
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


def _first_guess(sharded: ShardedProblem) -> tuple[Floats, float]:
    """The prices [G] that would clear the budgets if nobody looked ahead, and a price's scale."""
    problem = sharded.outline
    some = np.linspace(0, problem.users - 1, min(problem.users, 61)).astype(np.int64)
    rewards = sharded.take(some).user_models(slice(None))[1].astype(np.float64)
    gains = np.sort(
        (rewards[..., 1] - rewards[..., 0]).swapaxes(0, 1).reshape(problem.contexts, -1)
    )
    left_out = 1 - np.minimum(problem.budgets / problem.users, 1)
    guess = gains[np.arange(problem.contexts), (left_out * (gains.shape[1] - 1)).astype(int)]
    spread = np.maximum(rewards, rewards[..., :1]).std(axis=(2, 3)).mean()
    return np.maximum(guess, 0), float(spread) or 1.0
