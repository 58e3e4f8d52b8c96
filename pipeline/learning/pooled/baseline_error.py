"""The baseline's error, learned from users who were not signalled.

An unsignalled reading is the event's common error, plus the cohort's error in that context and
state, plus the user's own deviation from it, plus noise whose variance is the user's own. The
terms are fitted in turn, the user's first, so that a state is not blamed for who tends to be in it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, zeta

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning.pooled.rates import Rates, RateScreen, Sums
from crb.pipeline.learning.pooled.shrinkage import Spread

_ROUNDS = 2
_PASSES = 3
# No meter is trusted more than this, in units of a usual reading squared.
_LEAST_NOISE = 1e-5
# Differences between a user's cells may be noise or may be real, so they count in part.
_BETWEEN_CELLS = 0.25


@dataclass(frozen=True)
class Corrected:
    """n users' signalled readings, less the error that their baselines are expected to have."""

    sums: Sums
    noise: Floats  # [n], the variance of a reading of weight 1
    errors: Floats  # [G, S + 1, n], what was taken off, besides each event's error
    bias_variance: Floats  # [n], the variance of the user's mean error


@dataclass(frozen=True)
class _Noise:
    """A scaled inverse chi-squared prior for the users' variances."""

    typical: float
    degrees_of_freedom: float

    @classmethod
    def fit(cls, squares: Floats, degrees_of_freedom: Floats) -> Self:
        """By the moments of the logarithms, which a few wild meters cannot move far."""
        known = degrees_of_freedom >= 0.5 * np.quantile(
            degrees_of_freedom[degrees_of_freedom > 0], 0.5
        )
        half = degrees_of_freedom[known] / 2
        logs = (
            np.log(squares[known] / degrees_of_freedom[known] + _LEAST_NOISE)
            - digamma(half)
            + np.log(half)
        )
        weights = 1 / (zeta(2, half) + 0.5)
        mean = np.average(logs, weights=weights)
        excess = np.average((logs - mean) ** 2 - zeta(2, half), weights=weights)
        prior_half = 0.5 + 1 / max(excess, 0.05)  # Nearly the inverse of the trigamma function.
        return cls(float(np.exp(mean + digamma(prior_half)) / prior_half), float(2 * prior_half))

    def of(self, squares: Floats, degrees_of_freedom: Floats) -> Floats:
        variance = (self.typical * self.degrees_of_freedom + squares) / (
            self.degrees_of_freedom + degrees_of_freedom
        )
        return np.maximum(variance, _LEAST_NOISE).astype(np.float32)


@dataclass(frozen=True)
class BaselineError:
    event_errors: Floats  # [T]
    event_variances: Floats  # [T], of those estimates
    cell_shares: Floats  # [G, S + 1] float32, of all readings
    fleet_errors: Floats  # [G, S + 1]
    family_errors: Floats  # [G, S + 1, F] float32, the fleet's included
    noise: _Noise
    spread: Spread

    def correct(self, resting: Sums, signalled: Sums, families: Ints) -> Corrected:
        errors = self.family_errors.take(families, axis=2)
        own = resting.less(errors)
        noise = self.noise.of(*_scatter(own))
        precision = own.weight / noise
        errors += self.spread.shrink(precision, own.total / noise).mean
        bias_variance = self.spread.total / (1 + self.spread.total * precision.sum(axis=(0, 1)))
        return Corrected(signalled.less(errors), noise, errors, bias_variance)


def fit_baseline(
    reader: RateScreen, readings: Rates, families: Ints, family_count: int
) -> BaselineError:
    """From a sample of n users, whose `families` [n] are numbered from 0."""
    usable = ~readings.signalled & ~np.isnan(readings.rates)
    rates = np.where(usable, readings.rates, np.float32(0))
    contexts = reader.evidence.contexts
    cells = (contexts[:, None] * reader.cells[1] + readings.states % reader.cells[1]) * len(
        families
    )
    cells += np.arange(len(families))
    members = (families == np.arange(family_count)[:, None]).astype(np.float32)

    event_errors = rates.sum(axis=1) / np.maximum(usable.sum(axis=1), 1).astype(float)
    event_errors -= np.average(event_errors, weights=usable.sum(axis=1) + 1e-9) if len(rates) else 0
    family_errors = np.zeros((*reader.cells, family_count), np.float32)
    for _ in range(_ROUNDS):
        resting, _ = reader.sum(readings, event_errors)
        own = resting.less(family_errors.take(families, axis=2))
        prior = _fit_noise(own)
        noise = prior.of(*_scatter(own))
        precision, score = resting.weight / noise, resting.total / noise
        guess = Spread(prior.typical, *[0.05 * prior.typical] * 3)
        spread = Spread.fit(precision, own.total / noise, guess)
        for _ in range(_PASSES):
            fleet_errors, family_errors, biases = _fit_tables(
                precision, score, family_errors.take(families, axis=2), members, spread, guess
            )
        fitted = family_errors.take(families, axis=2) + biases
        event_errors, event_variances = _fit_events(rates - fitted.take(cells), usable / noise)

    resting, signalled = reader.sum(readings, event_errors)
    own = resting.less(family_errors.take(families, axis=2))
    spread = Spread.fit(own.weight / noise, own.total / noise, guess)
    seen = (resting.weight + signalled.weight).sum(axis=2) + np.float32(1e-9)
    shares = seen / seen.sum()
    return BaselineError(
        event_errors, event_variances, shares, fleet_errors, family_errors, prior, spread
    )


def _fit_noise(own: Sums) -> _Noise:
    squares, degrees_of_freedom = _scatter(own)
    if degrees_of_freedom.sum() > 0.1:
        return _Noise.fit(
            squares,
            np.where(degrees_of_freedom > 1e-3 * degrees_of_freedom.max(), degrees_of_freedom, 0),
        )
    # With one reading each, noise cannot be told from bias. They are taken to be equal.
    read = own.count > 0
    typical = np.median(own.squares[read] / own.count[read]) if read.any() else 0.0
    return _Noise(float(typical) + _LEAST_NOISE, 2.0)


def _scatter(own: Sums) -> tuple[Floats, Floats]:
    """Each user's squares and degrees of degrees_of_freedom [n] as evidence of noise."""
    within, within_freedom = own.scatter()
    weight = own.weight.sum(axis=(0, 1)) + 1e-20
    squares = np.maximum(own.squares - own.total.sum(axis=(0, 1)) ** 2 / weight, within)
    degrees_of_freedom = np.maximum(
        own.count - own.recency.sum(axis=(0, 1)) / weight, within_freedom
    )
    return (
        within + _BETWEEN_CELLS * (squares - within),
        within_freedom + _BETWEEN_CELLS * (degrees_of_freedom - within_freedom),
    )


def _fit_tables(
    precision: Floats, score: Floats, errors: Floats, members: Floats, spread: Spread, guess: Spread
) -> tuple[Floats, Floats, Floats]:
    """The users' biases [n] given `errors`, and then the fleet's and the families' tables."""
    informed = precision.sum(axis=(0, 1))
    kept = 1 / (1 + informed * spread.overall)
    biases = (score - precision * errors).sum(axis=(0, 1)) * spread.overall * kept
    # What a family's users share, their biases would otherwise hold on to for many passes.
    shared = (members * biases).sum(axis=1) / ((members * (1 - kept)).sum(axis=1) + 1)
    biases -= (shared[:, None] * members).sum(axis=0) * (1 - kept)
    damping = 1 / (1 + precision * (spread.by_context + spread.by_state + spread.by_cell))
    score = np.einsum("gsn,fn->gsf", (score - precision * biases) * damping, members)
    precision = np.einsum("gsn,fn->gsf", precision * damping, members)

    whole = precision.sum(axis=2, keepdims=True), score.sum(axis=2, keepdims=True)
    fleet = Spread.fit(*whole, guess).shrink(*whole).mean
    if len(members) == 1:
        return fleet[..., 0], fleet, biases
    score -= precision * fleet
    families = fleet + Spread.fit(precision, score, guess).shrink(precision, score).mean
    return fleet[..., 0], families, biases


def _fit_events(residuals: Floats, precisions: Floats) -> tuple[Floats, Floats]:
    """Means and variances [T] from [T, n]. With few unsignalled users, an error is shrunk to 0."""
    precision = precisions.sum(axis=1, dtype=float)
    score = (precisions * residuals).sum(axis=1, dtype=float)
    seen = precision > 0
    if not seen.any():
        return precision, precision
    means, noise = score[seen] / precision[seen], 1 / precision[seen]
    spread = max(np.average(means**2 - noise, weights=1 / (noise + np.mean(means**2)) ** 2), 0)
    variances = spread / (1 + precision * spread)
    return score * variances, variances
