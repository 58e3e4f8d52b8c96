"""Readings summed by user and cell."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.compiled import kernel
from crb.pipeline.learning.pooled.rates import RateScreen


@dataclass(frozen=True)
class CellSums:
    """Weighted sums of n users' readings, by cell.

    A reading weighs its own weight times its event's.
    """

    weight: Floats  # [G, S + 1, n] float32
    total: Floats  # [G, S + 1, n] float32, of weight × value
    recency: Floats  # [n], of weight × recency
    squares: Floats  # [n], of weight × value²
    count: Floats  # [n], of recency

    @classmethod
    def of(cls, screen: RateScreen, cells: Ints, values: Floats, weights: Floats) -> Self:
        """Sum the readings [T, n] by user and cell, leaving out those of weight 0."""
        users = values.shape[1]
        tables, totals = (
            np.zeros((2, np.prod(screen.cells), users), np.float32),
            np.zeros((3, users)),
        )
        values, weights = (np.ascontiguousarray(each, np.float32) for each in (values, weights))
        _sum(cells, values, weights, np.stack([screen.weights, screen.recency]), tables, totals)
        return cls(*tables.reshape(2, *screen.cells, users), *totals)

    def scatter(self) -> tuple[Floats, Floats]:
        """Return each user's sum of squares about their mean, and its degrees of freedom [n]."""
        weight = self.weight.sum(axis=(0, 1)) + 1e-20
        squares = self.squares - self.total.sum(axis=(0, 1)) ** 2 / weight
        return np.maximum(squares, 0), np.maximum(self.count - self.recency / weight, 0)


@kernel
def _sum(
    cells: Ints, values: Floats, weights: Floats, by_event: Floats, tables: Floats, totals: Floats
) -> None:
    for event in range(len(values)):
        recency = by_event[1, event]
        for user in range(values.shape[1]):
            weight, value = weights[event, user] * by_event[0, event], values[event, user]
            if weight > 0:
                cell = cells[event, user]
                tables[0, cell, user] += weight
                tables[1, cell, user] += weight * value
                totals[0, user] += weight * recency
                totals[1, user] += weight * value * value
                totals[2, user] += recency
