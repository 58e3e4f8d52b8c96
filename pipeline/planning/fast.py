"""The `fast` method: search a small fleet whole, and a large one through a sample of it.

λ* of a sample is close to the fleet's, but not close enough for the fleet's policy at those prices
to meet the budgets. So the sample is solved again, for whatever the other users leave of them.
That gives a feasible policy for the whole fleet, and often a certificate after one full pass.
If the sample alone loses too much by that, a part of the fleet is solved again to help it.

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
_ONE_GROUP_IN = 8, 3  # First an eighth of the fleet helps the sample, and then a third.
_MOST_MISS_FOR_HELP = 0.2  # A sample that misses its allowances by more has too many ties.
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

    most_held = _HELD_BYTES // user_bytes(problem) + 1
    # The sample must absorb the others' error, which costs it in proportion to N / sampled².
    wanted = max(int(10 * problem.users**0.5), _LEAST_USERS_TO_SAMPLE)
    sampled = min(wanted, problem.users // 6, most_held)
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
            start = Search(few, limits, tolerance).run(theirs, start, tolerance).prices
        sample = Search(Subproblems(taken, chain, hold=True), limits, tolerance)
        fleet, share = ShardedUsers(sharded, chain, members), sampled / problem.users
        search = Search(fleet, limits, tolerance)
        found = _SampledFleet(fleet, search, sample, share, allowances, tolerance).run(start)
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


@dataclass(frozen=True)
class _SampledFleet:
    """A large fleet, whose prices are found on a sample. Each has a search of its own."""

    fleet: ShardedUsers
    search: Search
    sample: Search
    share: float  # Of the users, that are in the sample.
    allowances: Floats  # The whole fleet's.
    tolerance: float

    def run(self, prices: Floats) -> Bracket:
        """Search from these prices until the gap is within the tolerance."""
        search, share, tolerance = self.search, self.share, self.tolerance
        asked, sample_tolerance, lower = share * self.allowances, tolerance * share, -np.inf
        for _ in range(_GUIDED_PASSES):
            prices = self.sample.run(asked, prices, sample_tolerance).prices
            totals = search.visit(prices)
            upper = search.upper(self.allowances)
            others, spent = totals[:-1], self._signals(totals[-1])
            lower = max(lower, self._absorb(others.sum(axis=0), prices, upper))

            miss = _relative_miss(spent, asked, prices)
            for every in _ONE_GROUP_IN if miss < _MOST_MISS_FOR_HELP else ():
                if search.gap(upper, lower) > tolerance:
                    helped = self._with_help(others, spent, prices, every)
                    lower = max(lower, self._absorb(helped, prices, upper))
            if search.gap(upper, lower) > tolerance and miss > share / 2:  # Many users tie.
                blend = self.sample.blend(asked, prices, tolerance / 4)
                totals = self.fleet.respond_in_turn(
                    blend.multipliers, blend.shares, search.accuracy
                )
                others, spent, search.passes = totals[:-1], blend.signals, search.passes + 1
                lower = max(lower, self._absorb(others.sum(axis=0), prices, upper))
            if search.gap(upper, lower) <= tolerance:
                return Bracket(prices, upper, lower)

            search.sharpen(upper, tolerance)
            asked, sample_tolerance = self._to_balance(others, spent, 1.0), tolerance * share / 2
        return search.run(self.allowances, prices, tolerance, lower)

    def _absorb(self, others: Floats, prices: Floats, upper: float) -> float:
        """Return a feasible reward, if the sample spends what the others' summed totals leave."""
        left = self.allowances - self._signals(others)
        if not (left > 0).all():
            return -np.inf
        needed = self.search.least_lower(upper, self.tolerance) - float(others[REWARD])
        absorbed = self.sample.run(left, prices, self.tolerance / self.share / 16, needed=needed)
        return float(others[REWARD]) + absorbed.lower

    def _with_help(self, others: Floats, spent: Floats, prices: Floats, every: int) -> Floats:
        """Return the others' summed totals, after one group in `every` has changed its prices.

        The new prices are those at which these groups and the sample would balance the budgets.
        """
        sizes = self.fleet.group_sizes
        helping = np.arange(len(sizes)) % every == 0
        asked = self._to_balance(others, spent, self.share + sizes[helping].sum() / sizes.sum())
        moved = self.sample.run(asked, prices, self.tolerance * self.share).prices
        multipliers = self.search.limits.multipliers(moved)
        helped = self.fleet.respond_in_part(multipliers, helping, self.search.accuracy)
        return np.asarray(others[~helping].sum(axis=0) + helped)

    def _to_balance(self, others: Floats, spent: Floats, moving: float) -> Floats:
        """Return allowances for the sample that end the fleet's overspending or underspending.

        They do so if a share `moving` of all users take the prices that the sample then finds.
        """
        excess = self._signals(others.sum(axis=0)) + spent - self.allowances
        return np.maximum(spent - excess * self.share / moving, self.share * self.allowances / 2)

    def _signals(self, totals: Floats) -> Floats:
        return totals[SIGNALS:][self.search.limits.priced]


def _relative_miss(spent: Floats, allowances: Floats, prices: Floats) -> float:
    """Return the largest share by which an allowance is passed, or a binding one is not used."""
    excess = spent / allowances - 1
    binding = prices > 1e-6 * prices.max(initial=0.0)
    return float(np.where(binding, np.abs(excess), excess).max(initial=0.0))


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
