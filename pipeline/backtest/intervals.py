"""95% intervals for sums of weighted means over a grid of events by users.

A user's cells are not independent, and neither are an event's. So the estimate is computed again
without each event, without each user and without each cell, which for a weighted mean needs only
sums. The squared changes add up to three variances, V_e, V_u and V_c, and the one that is used is

    V = max(V_e, V_c) + max(V_u − V_c, 0).

That is the two-way cluster jackknife, V_e + V_u − V_c, with neither kind of cluster allowed to
lower it. The quantile is Student's, with Satterthwaite's degrees of freedom from the effective
numbers of events and of users, so that an estimate that leans on a few of either gets wider.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.intervals import Interval
from crb.pipeline.records.controls import effective_size

_LASTING_DEGREES_OF_FREEDOM = 20  # It is measured on about so many days without an event.


@dataclass(frozen=True)
class Estimate:
    """A value, and how far it falls without each event, each user and each cell."""

    value: float
    parts: Floats  # [T], each event's part of the value
    by_event: Floats  # [T]
    by_user: Floats  # [N]
    by_cell: Floats  # [T, N]
    effective_events: float
    effective_users: float
    lasting_error: float = 0.0  # A standard error that is the same in every event, with its sign.

    @classmethod
    def mean(cls, values: Floats, weights: Floats) -> Self:
        """Return the weighted mean of finite `values` [T, N]. Some `weights` must be above zero.

        >>> Estimate.mean(np.array([[1.0, 2], [3, 9]]), np.array([[1.0, 1], [2, 0]])).value
        2.25
        """
        event_shares = weights.sum(axis=1, dtype=float)
        total = float(event_shares.sum())
        event_shares /= total
        shares = weights / total
        user_shares = shares.sum(axis=0, dtype=float)
        parts = (shares * values).sum(axis=1, dtype=float)
        value = float(parts.sum())
        pull = shares * (values - value)
        return cls(
            value,
            parts,
            by_event=pull.sum(axis=1, dtype=float) / _rest(event_shares),
            by_user=pull.sum(axis=0, dtype=float) / _rest(user_shares),
            by_cell=pull / _rest(shares),
            effective_events=effective_size(event_shares),
            effective_users=effective_size(user_shares),
        )

    def for_these_users(self) -> "Estimate":
        """Return the estimate without the variance between users, as is right for this fleet."""
        by_user, by_cell = np.zeros_like(self.by_user), np.zeros_like(self.by_cell)
        return replace(self, by_user=by_user, by_cell=by_cell)

    def times(self, factor: float) -> "Estimate":
        names = ("value", "parts", "by_event", "by_user", "by_cell", "lasting_error")
        return replace(self, **{name: factor * getattr(self, name) for name in names})

    def __add__(self, other: "Estimate") -> "Estimate":
        return self._plus(other, 1.0)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self._plus(other, -1.0)

    def interval(self) -> Interval:
        cells = _sum_of_squares(self.by_cell)
        events = max(_sum_of_squares(self.by_event), cells)
        users = max(_sum_of_squares(self.by_user) - cells, 0.0)
        variance = events + users + self.lasting_error**2
        if variance == 0:
            return Interval(self.value, self.value, self.value)
        freedom = 1 / (
            (events / variance) ** 2 / max(self.effective_events - 1, 1)
            + (users / variance) ** 2 / max(self.effective_users - 1, 1)
            + (self.lasting_error**2 / variance) ** 2 / _LASTING_DEGREES_OF_FREEDOM
        )
        return Interval.around(self.value, math.sqrt(variance), freedom)

    def _plus(self, other: "Estimate", sign: float) -> "Estimate":
        return Estimate(
            self.value + sign * other.value,
            self.parts + sign * other.parts,
            self.by_event + sign * other.by_event,
            self.by_user + sign * other.by_user,
            self.by_cell + sign * other.by_cell,
            min(self.effective_events, other.effective_events),
            min(self.effective_users, other.effective_users),
            self.lasting_error + sign * other.lasting_error,
        )


def _rest(shares: Floats) -> Floats:
    # A cluster with all of the weight has no pull, and must not be divided by zero.
    return np.maximum(1 - shares, 1e-3)


def _sum_of_squares(values: Floats) -> float:
    return float(np.square(values).sum(dtype=float))
