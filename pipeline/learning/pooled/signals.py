"""The measured signals of n users, as one list in the order of the users."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning.pooled.baseline_error import Corrected
from crb.pipeline.learning.pooled.rates import Rates, RateScreen


@dataclass(frozen=True)
class Signals:
    first: Ints  # [n + 1], where each user's signals begin
    users: Ints  # [m]
    events: Ints  # [m]
    cells: Ints  # [m]
    values: Floats  # [m], net of the baseline's expected error
    lengths: Floats  # [m], relative to the typical event's
    recency: Floats  # [m]
    columns: Floats  # [H, m], of the exposure
    baseline: Corrected

    @classmethod
    def of(
        cls, screen: RateScreen, rates: Rates, baseline: Corrected, columns: Sequence[Floats]
    ) -> Self:
        """Gather the signalled readings. Each of the exposure's `columns` is [T, n] or [T, 1]."""
        count, events_count = len(rates.cohorts), len(rates.values)
        measured = np.flatnonzero((rates.signalled & ~np.isnan(rates.values)).T)
        users, events = np.divmod(measured, max(events_count, 1))
        places = events * count + users
        own = np.empty((len(columns), len(places)))
        for row, column in zip(own, columns, strict=True):
            row[:] = column.take(places if column.shape[1] == count else events)
        return cls(
            first=np.append(0, np.cumsum(np.bincount(users, minlength=count))),
            users=users,
            events=events,
            cells=rates.cells.take(places),
            values=baseline.values.take(places).astype(float),
            lengths=(screen.weights / screen.recency).take(events),
            recency=screen.recency.take(events),
            columns=own,
            baseline=baseline,
        )

    def less_bias(self, shift: Floats) -> Self:
        """Return the signals as they would be after `BaselineError.moved(shift)`."""
        return replace(self, values=self.values - (shift @ self.baseline.trend_columns)[self.users])

    def by_user(self, values: Floats) -> Floats:
        """Return each user's sum [n] of the signals' `values` [m]."""
        return np.bincount(self.users, values, len(self.first) - 1).astype(float)
