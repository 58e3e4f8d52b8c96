"""The search for λ*: a proximal bundle method, with cutting planes for each group of users.

Each pass gives an upper bound, and one more policy for each group. The best mixture of those
policies that keeps within the relaxed budgets gives a lower bound. The search ends when they meet.

An *allowance* is a relaxed budget: the discounted number of signals that a context may have.
"""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.planning.mixture import best_mixture
from crb.pipeline.planning.totals import IDLE_REWARD, MAGNITUDE, REWARD, SIGNALS, VALUE, PricedUsers

MOST_GROUPS = 64
_MOST_PASSES = 600
_LONGEST_REACH = 1e9
_FINEST_ACCURACY = 1e-12
NEGLIGIBLE = 1e-9  # Of the rewards' size. A bound nearer to 0 cannot serve as a denominator.


@dataclass(frozen=True)
class Limits:
    """Which contexts need a price. The others cannot be reached, or can signal everyone."""

    priced: Bools  # [G]
    closed: Bools  # [G], the budget is 0
    typical_price: float

    def multipliers(self, prices: Floats) -> Floats:
        """[G], from a price for each priced context."""
        multipliers = np.where(self.closed, np.inf, 0.0)
        multipliers[self.priced] = prices
        return multipliers


@dataclass(frozen=True)
class Bracket:
    prices: Floats  # Where `upper` was found.
    upper: float
    lower: float


@dataclass(frozen=True)
class Blend:
    """A policy in which shares of the users answer to different multipliers."""

    multipliers: Floats  # [J, G]
    shares: Floats  # [J]
    signals: Floats  # [priced contexts], of the fleet that it was found on


class Search:
    """What has been learned about a fleet. It holds for any allowances, so it can be reused."""

    def __init__(self, fleet: PricedUsers, limits: Limits, tolerance: float) -> None:
        self.fleet, self.limits = fleet, limits
        self.accuracy = tolerance / 100
        groups = min(fleet.users, MOST_GROUPS)
        self._group_starts = np.arange(groups) * fleet.users // groups
        self._magnitude = 0.0
        self.passes = 0
        self.visited: list[Floats] = []  # The prices of each pass at which all paid the same.
        self._values: list[float] = []
        # For each policy, [K] and [K, priced contexts]. The first policy never signals.
        self._rewards: list[Floats] = []
        self._signals: list[Floats] = []

    def visit(self, prices: Floats) -> Floats:
        """Makes a pass, and returns each user's totals."""
        self.passes += 1
        totals = self.fleet.respond(self.limits.multipliers(prices), self.accuracy)
        groups = np.add.reduceat(totals, self._group_starts)
        signals = groups[:, SIGNALS:][:, self.limits.priced]
        if not self.visited:
            self._magnitude = float(groups[:, MAGNITUDE].sum())
            self._rewards.append(groups[:, IDLE_REWARD])
            self._signals.append(np.zeros_like(signals))
        self.visited.append(prices)
        self._values.append(float(groups[:, VALUE].sum()))
        self._rewards.append(groups[:, REWARD])
        self._signals.append(signals)
        return totals

    def blend(self, allowances: Floats, prices: Floats, tolerance: float) -> Blend:
        """A mixture of policies that is the same for every group, and within `tolerance` of best.

        It may take more policies than were needed while each group could mix its own.
        """
        bracket = self.run(allowances, prices, tolerance, pooled=True)
        planes = self._planes(allowances, pooled=True)
        shares = planes.mixture(bracket.prices, self._size(bracket.upper), tolerance)[:, 0]
        never = np.full(len(self.limits.priced), np.inf)
        multipliers = np.array([never, *map(self.limits.multipliers, self.visited)])
        return Blend(multipliers, shares, shares @ planes.signals[:, 0])

    def upper(self, allowances: Floats, visit: int = -1) -> float:
        return self._values[visit] + float(self.visited[visit] @ allowances)

    def gap(self, upper: float, lower: float) -> float:
        return max(upper - lower, 0.0) / self._size(upper)

    def least_lower(self, upper: float, tolerance: float) -> float:
        """The reward that closes the gap, with a little to spare for rounding."""
        return upper - 0.99 * tolerance * self._size(upper)

    def run(
        self,
        allowances: Floats,
        start: Floats,
        tolerance: float,
        lower: float = -np.inf,
        *,
        needed: float | None = None,
        pooled: bool = False,
    ) -> Bracket:
        """Searches until the gap closes. `lower` is a feasible reward known from elsewhere.

        With `needed`, it also ends on knowing whether that reward can be had. With `pooled`, all
        groups must follow one mixture.
        """
        if not self.visited:
            self.visit(start)
        uppers = [self.upper(allowances, visit) for visit in range(len(self.visited))]
        prices, upper = self.visited[int(np.argmin(uppers))], min(uppers)
        reach = 0.3
        for _ in range(_MOST_PASSES):
            planes = self._planes(allowances, pooled)
            size = self._size(upper)
            lower = max(lower, planes.feasible_reward(prices, size, tolerance))
            if self.gap(upper, lower) <= tolerance:
                break
            if needed is not None and not lower < needed < upper:
                break
            self.sharpen(upper, tolerance)
            price = max(self.limits.typical_price, prices.max(initial=0.0))
            for _ in range(8):  # Reach further until the step could close some of the gap.
                trial = planes.step(prices, reach * price, size, tolerance)
                # Not from `upper`: the kernel's error bounds would pass for a promise of any step.
                promised = planes.model(prices) - planes.model(trial)
                if promised >= 0.1 * (upper - lower):
                    break
                reach = min(reach * 3, _LONGEST_REACH)
            self.visit(trial)
            achieved = upper - self.upper(allowances)
            if achieved > 0:
                prices, upper = trial, self.upper(allowances)
            if achieved > 0.6 * promised:
                reach = min(reach * 2, _LONGEST_REACH)
            elif achieved < 0:
                reach /= 2
        return Bracket(prices, upper, lower)

    def sharpen(self, upper: float, tolerance: float) -> None:
        """Asks more of the kernel if its error bounds took up much of the tolerance last time."""
        attained = self._rewards[-1].sum() - self._signals[-1].sum(axis=0) @ self.visited[-1]
        share = self.gap(upper, upper - (self._values[-1] - attained)) / tolerance
        if share > 0.3:
            self.accuracy = max(self.accuracy * 0.15 / share, _FINEST_ACCURACY)

    def _planes(self, allowances: Floats, pooled: bool) -> "_Planes":
        rewards, signals = np.array(self._rewards), np.array(self._signals)
        if pooled:
            rewards, signals = (each.sum(axis=1, keepdims=True) for each in (rewards, signals))
        return _Planes(rewards, signals, allowances)

    def _size(self, upper: float) -> float:
        return max(abs(upper), NEGLIGIBLE * self._magnitude, 1e-300)


@dataclass(frozen=True)
class _Planes:
    rewards: Floats  # [J, K]
    signals: Floats  # [J, K, priced contexts]
    allowances: Floats

    def model(self, prices: Floats) -> float:
        """The dual function as far as it is known: never above the true one."""
        best = (self.rewards - self.signals @ prices).max(axis=0)
        return float(best.sum() + prices @ self.allowances)

    def step(self, centre: Floats, reach: float, size: float, tolerance: float) -> Floats:
        """The model's minimum near `centre`. Overspending by 100% moves a price by `reach`."""
        unit = size / self.allowances
        shares = self.signals / self.allowances
        _, prices = best_mixture(
            self.rewards / size, shares, centre / unit, unit / reach, tolerance / 100
        )
        return prices * unit

    def mixture(self, centre: Floats, size: float, tolerance: float) -> Floats:
        """[J, K], each group's weights on its policies."""
        shares = self.signals / self.allowances
        start = centre * self.allowances / size
        weights, _ = best_mixture(
            self.rewards / size, shares, start, np.zeros_like(start), tolerance / 100
        )
        return weights

    def feasible_reward(self, centre: Floats, size: float, tolerance: float) -> float:
        weights = self.mixture(centre, size, tolerance)
        # Any overspending left is cured by mixing in the policy that never signals.
        spent = np.einsum("jk,jkg->g", weights, self.signals / self.allowances).max(initial=1.0)
        idle = self.rewards[0].sum()
        return float(max(idle, idle + (np.sum(weights * self.rewards) - idle) / spent))
