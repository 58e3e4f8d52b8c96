"""Meter readings as rates, screened for absurd ones and summed by user and cell.

A cell is a context and a state. Tables here have S + 1 states, the last for UNKNOWN, and users in
the last axis. Rates are in a unit taken from the data, so that nothing depends on Wh or MWh.

A reading is absurd when it is far beyond both the fleet's large readings and every other reading
of the same user, in either direction. It then counts as missing until a second one bears it out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.planning.compiled import kernel
from crb.pipeline.records.evidence import Evidence

_TIMES_THE_FLEET = 2.5
_TIMES_THE_USER = 4.0
# In usual readings. Nothing bears this out, and its square would swamp every sum.
_BEYOND_BELIEF = 1e7
# A user with this many other signalled readings is known well enough to be judged more strictly.
_WELL_KNOWN = 5


@dataclass(frozen=True)
class Rates:
    """Of n users."""

    states: Ints  # [T, n] int8
    signalled: Bools  # [T, n]
    rates: Floats  # [T, n] float32, NaN where unknown or absurd


@dataclass(frozen=True)
class Sums:
    """The readings of n users under one action. A reading weighs its recency times its length."""

    weight: Floats  # [G, S + 1, n] float32
    total: Floats  # [G, S + 1, n] float32, of weight × rate
    recency: Floats  # [G, S + 1, n] float32, of weight × recency
    squares: Floats  # [n], of weight × rate²
    count: Floats  # [n], of recency

    def less(self, rates: Floats) -> Self:
        """The sums if `rates` [G, S + 1, n] were taken from each reading."""
        total = self.total - self.weight * rates
        squares = self.squares - np.einsum("gsn,gsn->n", rates, self.total + total)
        return type(self)(self.weight, total, self.recency, squares, self.count)

    def scatter(self) -> tuple[Floats, Floats]:
        """Squares about each cell's own mean [n], and their degrees of freedom [n]."""
        inverse = 1 / (self.weight + np.float32(1e-20))
        squares = self.squares - np.einsum("gsn,gsn->n", self.total * inverse, self.total)
        freedom = self.count - np.einsum("gsn,gsn->n", self.recency, inverse)
        return np.maximum(squares, 0), np.maximum(freedom, 0)


@dataclass(frozen=True)
class RateScreen:
    evidence: Evidence
    cells: tuple[int, int]  # G and S + 1
    recency: Floats  # [T], 1 for the newest event
    weights: Floats  # [T]
    unit_kwh_per_hour: float
    large: Floats  # [T], a large but ordinary rate

    @classmethod
    def fit(cls, evidence: Evidence, sample: Ints, recency: Floats, cells: tuple[int, int]) -> Self:
        hours = evidence.hours
        sizes = np.abs(evidence.reduction_kwh[:, sample]) / hours[:, None]
        # A reading of 0 says nothing about what is large.
        sizes = np.where(np.isfinite(sizes), sizes, 0)
        responses = sizes * evidence.signalled[:, sample]
        both = np.stack([sizes.ravel(), responses.ravel()])
        usual, overall = _high_quantiles(both, 0.75, 0.99).max(axis=1)
        unit = float(usual) or 1.0
        # An extreme event is no error, so each event's own responses can raise the bar.
        large = np.maximum(_high_quantiles(responses, 0.95)[0], overall or unit) / unit
        large = np.minimum(large, _BEYOND_BELIEF)
        weights = recency * hours / (np.median(hours) if len(hours) else 1)
        return cls(evidence, cells, recency, weights, unit, large)

    def read(self, users: slice | Ints) -> Rates:
        evidence = self.evidence
        signalled = np.ascontiguousarray(evidence.signalled[:, users])
        per_unit = (1 / (evidence.hours * self.unit_kwh_per_hour)).astype(np.float32)
        rates = np.ascontiguousarray(evidence.reduction_kwh[:, users], np.float32)
        rates = rates * per_unit[:, None]
        _drop_absurd(rates, signalled, self.large)
        return Rates(np.ascontiguousarray(evidence.states[:, users], np.int8), signalled, rates)

    def sum(self, readings: Rates, event_errors: Floats) -> tuple[Sums, Sums]:
        """Unsignalled and signalled, after taking each event's error [T] from its readings."""
        users = readings.rates.shape[1]
        tables = np.zeros((3, 2, *self.cells, users), np.float32)
        totals = np.zeros((2, 2, users))
        contexts = self.evidence.contexts.astype(np.int64)
        by_event = np.stack([event_errors, self.weights, self.recency])
        _sum(
            readings.states, readings.signalled, readings.rates, contexts, by_event, tables, totals
        )
        resting, signalled = (Sums(*tables[:, action], *totals[:, action]) for action in (0, 1))
        return resting, signalled


def _high_quantiles(sizes: Floats, *shares: float) -> Floats:
    """[shares, rows] of each row's positive entries: never the largest, unless it is alone."""
    if sizes.shape[1] == 0:
        return np.zeros((len(shares), len(sizes)))
    others = np.maximum(np.count_nonzero(sizes, axis=1) - 1, 0)
    above = np.ceil((1 - np.array(shares)[:, None]) * others).astype(int)
    quantiles: Floats = np.sort(sizes, axis=1)[np.arange(len(sizes)), -1 - above]
    return quantiles


@kernel
def _drop_absurd(rates: Floats, signalled: Bools, large: Floats) -> None:
    events, users = rates.shape
    for event in range(events):
        for user in range(users):
            size = abs(rates[event, user])
            if not size > large[event]:
                continue
            next_size, responses = 0.0, 0
            for other in range(events):
                if other != event and np.isfinite(rates[other, user]):
                    next_size = max(next_size, abs(rates[other, user]))
                    responses += signalled[other, user]
            judged = responses >= _WELL_KNOWN or size > _TIMES_THE_FLEET * large[event]
            if size > _BEYOND_BELIEF or (judged and size > _TIMES_THE_USER * next_size):
                rates[event, user] = np.nan


@kernel
def _sum(
    states: Ints,
    signalled: Bools,
    rates: Floats,
    contexts: Ints,
    by_event: Floats,
    tables: Floats,
    totals: Floats,
) -> None:
    for event in range(len(contexts)):
        context = contexts[event]
        error, weight, recency = by_event[0, event], by_event[1, event], by_event[2, event]
        for user in range(rates.shape[1]):
            rate = rates[event, user] - error
            if np.isnan(rate):
                continue
            # UNKNOWN is −1, and so lands in the last state.
            action, state = np.uint8(signalled[event, user]), states[event, user]
            tables[0, action, context, state, user] += weight
            tables[1, action, context, state, user] += weight * rate
            tables[2, action, context, state, user] += weight * recency
            totals[0, action, user] += weight * rate * rate
            totals[1, action, user] += recency
