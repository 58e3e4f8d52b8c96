"""The baseline's error, learned from users who were not signalled.

An unsignalled reading is the sum of
- the event's common error, of which each user bears a part that is linear in their loadings;
- the family's error in that context and state;
- the user's own bias, overall and by cell, on the scale of their noise;
- and that noise.

They are fitted in turn, the user's first, so that a state is not blamed for who tends to be in it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.pooled.cell_sums import CellSums
from crb.pipeline.learning.pooled.design import FeatureDesign
from crb.pipeline.learning.pooled.noise import (
    NoisePrior,
    fit_tail,
    long_run_factor,
    student_weights,
)
from crb.pipeline.learning.pooled.rates import Rates, RateScreen
from crb.pipeline.learning.pooled.shrinkage import VarianceComponents
from crb.pipeline.records.features import LOAD_KW, UserFeatures

_ROUNDS = 2
_TABLE_PASSES = 3
_REWEIGHTINGS = 2
_COVARIANCE_STEPS = 6
_MOST_LOADING = 30.0


@dataclass(frozen=True)
class Corrected:
    """n users' readings, less the error that their baselines are expected to have."""

    values: Floats  # [T, n] float32, NaN where unknown
    noise: Floats  # [n], the squared scale of a reading of weight 1
    log_noise_ratio: Floats  # [n], of that scale to what the user's features led one to expect
    loadings: Floats  # [3, n]
    bias: Floats  # [n], the mean of what was taken off, besides the events' swings
    bias_variance: Floats  # [n], what is left of it
    # [3, n], how far each of `BaselineError.trend_doubt`'s directions would move that bias
    trend_columns: Floats
    long_run_factor: float = 1.0  # As in `BaselineError`.


@dataclass(frozen=True)
class BaselineError:
    screen: RateScreen
    noise: NoisePrior
    tail: float  # Student's degrees of freedom.
    typical_load_kw: float
    event_errors: Floats  # [T, 3], for each loading
    event_covariances: Floats  # [T, 3, 3], of those estimates
    cell_shares: Floats  # [G, S + 1] float32, of all readings
    fleet_errors: Floats  # [G, S + 1]
    family_errors: Floats  # [G, S + 1, F] float32, the fleet's included
    spread: VarianceComponents  # Of users' biases over their noise.
    # [3, 3]: independent directions, one standard deviation long, in which the unsignalled readings
    # leave the trend of users' biases with their loadings in doubt.
    trend_doubt: Floats
    # How many of a user's readings tell as much as one would if their errors were independent.
    long_run_factor: float

    @classmethod
    def fit(
        cls,
        screen: RateScreen,
        rates: Rates,
        design: FeatureDesign,
        families: Ints,
        family_count: int,
    ) -> Self:
        """Fit the baseline's error on a sample of n users, whose `families` [n] count from 0."""
        usable, values = _resting(rates)
        users, cells = len(families), _flat_cells(rates)
        members = (families == np.arange(family_count)[:, None]).astype(np.float32)
        load_kw = rates.features.numbers.get(LOAD_KW, np.zeros(0))
        typical_load_kw = float(np.median(load_kw[load_kw > 0])) if (load_kw > 0).any() else 1.0

        events: Floats = np.zeros((len(values), 3))
        ranked, counts = np.sort(np.where(usable, values, np.inf), axis=1), usable.sum(axis=1)
        seen = np.flatnonzero(counts)
        events[seen, 0] = ranked[seen, counts[seen] // 2]  # Medians.
        events[:, 0] -= np.average(events[:, 0], weights=counts + 1e-9) if len(events) else 0
        loadings: Floats = np.outer([1.0, 0, 0], np.ones(users))
        tables = np.zeros((*screen.cells, family_count), np.float32)
        weights, tail = usable.astype(np.float32), constants.USUAL_TAIL
        for _ in range(_ROUNDS):
            left = values - _common_errors(events, loadings)
            left -= tables.take(families, axis=2).take(cells)
            own = CellSums.of(screen, rates.cells, left, weights)
            scatter = _scatter(own)
            prior = NoisePrior.fit(design, *scatter)
            noise = prior.posterior(prior.centres(rates.features, users), *scatter)
            spread = VarianceComponents.fit(
                own.weight, own.total / np.sqrt(noise), VarianceComponents(*constants.GUESSED_BIAS)
            )

            loadings = _loadings(rates.features, typical_load_kw, noise / prior.typical)
            trend = _bias_trend(own, loadings, noise, spread.overall, prior.typical)
            events = events + trend
            sums = CellSums.of(
                screen, rates.cells, values - _common_errors(events, loadings), weights
            )
            for _ in range(_TABLE_PASSES):
                fleet_errors, tables, biases = _fit_tables(
                    sums, noise, tables.take(families, axis=2), members, spread, prior.typical
                )
            left = values - tables.take(families, axis=2).take(cells) - biases
            mean = events.mean(axis=0) * [0, 1, 1] if len(events) else np.zeros(3)
            precisions = weights * _lengths(screen) / noise
            events, covariances = _fit_events(
                left - np.float32(mean @ loadings), precisions, loadings
            )
            events += mean
            errors = (left - _common_errors(events, loadings)) * np.sqrt(_lengths(screen) / noise)
            squares = errors**2
            known = usable & (usable.sum(axis=0) >= constants.OWN_READINGS_FOR_TAIL)
            if known.sum() > 100:
                tail = fit_tail(squares[known])
            weights = usable * student_weights(squares, tail)

        read = np.bincount(rates.cells[~np.isnan(rates.values)], minlength=np.prod(screen.cells))
        shares = ((read + 1e-9) / (read + 1e-9).sum()).astype(np.float32).reshape(screen.cells)
        fitted = cls(
            screen=screen,
            noise=prior,
            tail=tail,
            typical_load_kw=typical_load_kw,
            event_errors=events,
            event_covariances=covariances,
            cell_shares=shares,
            fleet_errors=fleet_errors,
            family_errors=tables,
            spread=spread,
            trend_doubt=np.zeros((3, 3)),
            long_run_factor=long_run_factor(weights * errors, usable),
        )
        own, noise, _, loadings = fitted._own_sums(rates, families)
        spread = VarianceComponents.fit(
            own.weight, own.total / noise**0.5, VarianceComponents(*constants.GUESSED_BIAS)
        )
        _, information = _trend_information(own, loadings, noise, spread.total, prior.typical)
        doubt = constants.SELECTION_DOUBT * np.linalg.inv(np.linalg.cholesky(information))
        return replace(fitted, spread=spread, trend_doubt=doubt)

    def moved(self, shift: Floats) -> Self:
        """Return the same, with the trend of biases moved by `shift` [3] along `trend_doubt`.

        Users whose baselines run high look good, so they are signalled and seldom seen at rest.
        The unsignalled readings alone therefore understate the bias of the kind of user who is
        chosen. The fit of the signalled readings finds the shift that makes up for it.
        """
        return replace(self, event_errors=self.event_errors + shift @ self.trend_doubt)

    def correct(self, rates: Rates, families: Ints) -> Corrected:
        own, noise, centres, loadings = self._own_sums(rates, families)
        scale = np.sqrt(noise)
        errors = self.spread.shrink(own.weight, own.total / scale).mean * scale
        errors += self.family_errors.take(families, axis=2)
        values = (
            rates.values
            - _common_errors(self.event_errors, loadings)
            - errors.take(_flat_cells(rates))
        )
        bias = np.einsum("gsn,gs->n", errors, self.cell_shares)
        if len(values):
            bias = bias + _common_errors(self.event_errors.mean(axis=0, keepdims=True), loadings)[0]
        unknown_share = 1 / (1 + self.spread.total * own.weight.sum(axis=(0, 1)))
        return Corrected(
            values=values,
            noise=noise,
            log_noise_ratio=np.log(noise / centres) / 2,
            loadings=loadings,
            bias=bias,
            bias_variance=noise * self.spread.total * unknown_share,
            trend_columns=np.einsum("ik,kn->in", self.trend_doubt, loadings) * unknown_share,
            long_run_factor=self.long_run_factor,
        )

    def _own_sums(self, rates: Rates, families: Ints) -> tuple[CellSums, Floats, Floats, Floats]:
        """Return the sums of the unsignalled residuals, the noise, its prior, and the loadings.

        The residuals are what the shared terms leave of the readings.
        """
        screen, prior = self.screen, self.noise
        usable, values = _resting(rates)
        values -= self.family_errors.take(families, axis=2).take(_flat_cells(rates))
        noise = centres = prior.centres(rates.features, len(families))
        weights, by_event = usable.astype(np.float32), screen.weights.astype(np.float32)
        freedom = np.maximum(
            np.einsum("t,tn->n", screen.recency.astype(np.float32), weights) - 1, 0
        )
        for _ in range(_REWEIGHTINGS):
            loadings = _loadings(rates.features, self.typical_load_kw, noise / prior.typical)
            left = values - _common_errors(self.event_errors, loadings)
            weight = np.einsum("t,tn->n", by_event, weights) + np.float32(1e-20)
            squares = np.square(left - np.einsum("t,tn->n", by_event, weights * left) / weight)
            total = np.einsum("t,tn->n", by_event, weights * squares)
            noise = prior.posterior(centres, total, freedom)
            weights = usable * student_weights(squares * _lengths(screen) / noise, self.tail)
        own = CellSums.of(screen, rates.cells, left, weights)
        return own, prior.posterior(centres, *own.scatter()), centres, loadings


def _resting(rates: Rates) -> tuple[Bools, Floats]:
    usable = ~rates.signalled & ~np.isnan(rates.values)
    return usable, np.where(usable, rates.values, np.float32(0))


def _flat_cells(rates: Rates) -> Ints:
    """Return each reading's position [T, n] in a table [G, S + 1, n]."""
    users = rates.cells.shape[1]
    return np.asarray(rates.cells * users + np.arange(users, dtype=np.int32))


def _lengths(screen: RateScreen) -> Floats:
    return (screen.weights / screen.recency).astype(np.float32)[:, None]


def _loadings(features: UserFeatures, typical_load_kw: float, noise_ratio: Floats) -> Floats:
    """Return the factor loadings [3, n]: 1, and how far load and noise are from the typical."""
    load = features.numbers.get(LOAD_KW, np.full(len(noise_ratio), np.nan)) / typical_load_kw
    sizes = np.stack([np.nan_to_num(load, nan=1.0), np.sqrt(noise_ratio)]).clip(0, _MOST_LOADING)
    return np.vstack([np.ones(len(noise_ratio)), sizes - 1])


def _common_errors(events: Floats, loadings: Floats) -> Floats:
    """Return each user's part [T, n] float32 of the events' common errors.

    It is not a matrix product, whose rounding may depend on a user's place.
    """
    common: Floats = np.einsum("tk,kn->tn", events.astype(np.float32), loadings.astype(np.float32))
    return common


def _scatter(own: CellSums) -> tuple[Floats, Floats]:
    squares, freedom = own.scatter()
    if freedom.sum() > 0.05 * own.count.sum():
        return squares, freedom
    # With one reading each, noise cannot be told from bias.
    return own.squares / (1 + sum(constants.GUESSED_BIAS)), own.count


def _trend_information(
    own: CellSums, loadings: Floats, noise: Floats, spread: float, typical: float
) -> tuple[Floats, Floats]:
    """Return the precision of users' mean errors [n], and of their trend with loadings [3, 3]."""
    weight = own.weight.sum(axis=(0, 1))
    precision = weight / (1 + spread * weight) / noise
    return precision, (loadings * precision) @ loadings.T + np.eye(3) * 10 / typical


def _bias_trend(
    own: CellSums, loadings: Floats, noise: Floats, spread: float, typical: float
) -> Floats:
    """Return the slopes [3] of users' mean errors on their loadings (generalised least squares)."""
    precision, information = _trend_information(own, loadings, noise, spread, typical)
    means = own.total.sum(axis=(0, 1)) / (own.weight.sum(axis=(0, 1)) + 1e-20)
    trend: Floats = np.linalg.solve(information, loadings @ (precision * means)) * [0, 1, 1]
    return trend


def _fit_tables(
    sums: CellSums,
    noise: Floats,
    errors: Floats,
    members: Floats,
    spread: VarianceComponents,
    typical: float,
) -> tuple[Floats, Floats, Floats]:
    """Return the fleet's and the families' tables of errors, and the users' biases [n].

    The biases are fitted first, given `errors`, and then the tables.
    """
    kept = 1 / (1 + sums.weight.sum(axis=(0, 1)) * spread.overall)
    biases = (sums.total - sums.weight * errors).sum(axis=(0, 1)) * spread.overall * kept
    # What a family's users share, their biases would otherwise hold on to for many passes.
    trust = members * (typical / noise)
    shared = (trust * biases).sum(axis=1) / ((trust * (1 - kept)).sum(axis=1) + 1)
    biases -= (shared[:, None] * members).sum(axis=0) * (1 - kept)
    damping = 1 / noise / (1 + sums.weight * (spread.total - spread.overall))
    score = np.einsum("gsn,fn->gsf", (sums.total - sums.weight * biases) * damping, members)
    precision = np.einsum("gsn,fn->gsf", sums.weight * damping, members)

    guess = VarianceComponents(typical, *[0.05 * typical] * 3)
    whole = precision.sum(axis=2, keepdims=True), score.sum(axis=2, keepdims=True)
    fleet = VarianceComponents.fit(*whole, guess).shrink(*whole).mean.astype(np.float32)
    if len(members) == 1:
        return fleet[..., 0], fleet, biases
    score -= precision * fleet
    families = fleet + VarianceComponents.fit(precision, score, guess).shrink(precision, score).mean
    return fleet[..., 0], families.astype(np.float32), biases


def _fit_events(left: Floats, precisions: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """Return the posterior means [T, 3] and covariances [T, 3, 3] of the events' errors.

    The events' prior covariance is found by EM.
    """
    pairs = (loadings[:, None] * loadings).reshape(9, -1)
    information = (precisions @ pairs.T).reshape(-1, 3, 3)
    scores = (precisions * left) @ loadings.T
    seen = information[:, 0, 0] > 0
    if not seen.any():
        return np.zeros_like(scores), np.zeros_like(information)
    level = scores[seen, 0] / information[seen, 0, 0]
    prior = np.eye(3) * np.mean(level**2 + 1 / information[seen, 0, 0])
    for _ in range(_COVARIANCE_STEPS):
        covariances = np.linalg.solve(np.eye(3) + prior @ information, prior[None])
        means = np.einsum("tij,tj->ti", covariances, scores)
        prior = (means[seen, :, None] * means[seen, None] + covariances[seen]).mean(axis=0)
    return means, covariances
