"""Each user's chance of a signal in each event: as logged, or else estimated.

The estimate is a logistic regression with an intercept for each event, on how the user's earlier
reductions rank and on their logged state. If some users are still signalled more often than luck
explains, each user gets an intercept too. A user is then compared with themselves, whatever made
the operator favour them. A chance that the log cannot tell from 0 or 1 is set to exactly that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.backtest.observed import Observed

# An estimated chance of an action counts as none below this share of the event's mean chance.
_LEAST_RELATIVE_CHANCE = 0.05
# A few signals that went astray do not discredit an event's logged propensities.
_MOST_SHARE_ASTRAY = 0.1
_FITTED_CELLS = 200_000
_RIDGE = 1.0
# Users have habits if their counts of signals scatter this many standard errors beyond a lottery's.
_HABIT_SCORE = 2.5
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class Propensities:
    chance: Floats  # [T, N] float32, 0 for a user without a row
    estimated: Bools  # [T]
    contradicted: Bools  # [T], where much happened that was logged as impossible


def find_propensities(observed: Observed) -> Propensities:
    logged = observed.propensity
    if logged is None:
        logged = np.full(observed.present.shape, np.nan, np.float32)
    impossible = observed.signalled & (logged == 0) | observed.unsignalled & (logged == 1)
    contradicted = impossible.sum(axis=1) > _MOST_SHARE_ASTRAY * observed.signalled.sum(axis=1)
    estimated = contradicted | (observed.present & np.isnan(logged)).any(axis=1)
    chance = np.where(observed.present, logged, 0).astype(np.float32)
    if estimated.any():
        chance[estimated] = _estimate(observed, estimated)[estimated]
    return Propensities(chance, estimated, contradicted)


def _estimate(observed: Observed, wanted: Bools) -> Floats:
    """Return the estimated chances of a signal [T, N]. Only the `wanted` events [T] are fitted."""
    present, signalled = observed.present, observed.signalled
    rates = signalled.sum(axis=1) / np.maximum(present.sum(axis=1), 1)
    free = present & (wanted & (rates > 0) & (rates < 1))[:, None]
    odds = np.zeros(free.shape, np.float32)
    if free.any():
        slopes = _fit(observed, rates, free)
        for event, features in _features(observed, rates, free):
            odds[event, free[event]] = features @ slopes
    chance = _balanced(odds, signalled, free, axes=(1,))
    if _has_habits(free * rates[:, None].astype(np.float32), signalled, free):
        by_habit = _balanced(np.zeros_like(odds), signalled, free, axes=(0, 1))
        by_both = _balanced(odds, signalled, free, axes=(0, 1))
        # A record may merely mirror a habit. It counts only if it explains a user's own changes.
        if _log_likelihood(by_habit, signalled) >= _log_likelihood(by_both, signalled):
            chance = by_habit
        elif _has_habits(chance, signalled, free):
            chance = by_both
    rates = rates[:, None]
    chance[chance < _LEAST_RELATIVE_CHANCE * rates] = 0
    chance[present & (1 - chance < _LEAST_RELATIVE_CHANCE * (1 - rates))] = 1
    return chance


def _features(observed: Observed, rates: Floats, cells: Bools) -> Iterator[tuple[int, Floats]]:
    """For each event with any of `cells`, their features [n, F]."""
    # Two records of each user: over all of their events, and over those with a signal.
    total_kw, measured = np.zeros((2, 2, cells.shape[1]))
    record_kwh = observed.reduction_kwh if observed.online_kwh is None else observed.online_kwh
    labels = 0 if observed.states is None else int(observed.states.max()) + 1
    for event, who in enumerate(cells):
        if who.any():
            present = observed.present[event]
            columns = []
            for record_kw in total_kw / np.maximum(measured, 1):
                rank = _ranks(record_kw[present])[who[present]]
                columns += [rank, rank > 1 - rates[event]]
            if observed.states is not None:
                columns += [observed.states[event, who] == label for label in range(labels)]
            yield event, np.column_stack(columns)
        known = ~np.isnan(record_kwh[event])
        counted = np.stack([known, known & observed.signalled[event]])
        total_kw += np.where(counted, record_kwh[event] / observed.hours[event], 0)
        measured += counted


def _ranks(values: Floats) -> Floats:
    """Return each value's rank as a share from 0 to 1. Equal values share their mean rank."""
    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    ranks: Floats = (np.cumsum(sizes) - sizes / 2)[group] / len(values)
    return ranks


def _fit(observed: Observed, rates: Floats, free: Bools) -> Floats:
    """The slopes [F], from a sample of the cells if there are many."""
    cells = free & (np.random.default_rng(0).random(free.shape) < _FITTED_CELLS / free.sum())
    events, _ = np.nonzero(cells)
    features = np.concatenate([block for _, block in _features(observed, rates, cells)])
    features -= features.mean(axis=0)
    signalled, size = observed.signalled[cells], features.shape[1]

    def loss(parameters: Floats) -> tuple[float, Floats]:
        slopes, intercepts = parameters[:size], parameters[size:]
        odds = features @ slopes + intercepts[events]
        error = expit(odds) - signalled
        misfit = np.logaddexp(0, odds).sum() - odds[signalled].sum() + _RIDGE * slopes @ slopes / 2
        by_event = np.bincount(events, error, len(rates))
        return float(misfit), np.concatenate([error @ features + _RIDGE * slopes, by_event])

    start = np.concatenate([np.zeros(size), logit(np.clip(rates, 1e-6, 1 - 1e-6))])
    slopes: Floats = minimize(loss, start, jac=True, method="L-BFGS-B").x[:size]
    return slopes


def _balanced(odds: Floats, signalled: Bools, free: Bools, axes: tuple[int, ...]) -> Floats:
    """Chances [T, N] from log-odds, shifted until they add up to the signals along `axes`.

    Outside `free`, and wherever a whole line of cells went one way, what happened was certain.
    """
    for axis in axes:
        some, others = (
            (free & action).any(axis=axis, keepdims=True) for action in (signalled, ~signalled)
        )
        free = free & some & others
    odds = np.where(free, odds, np.where(signalled, np.float32(np.inf), np.float32(-np.inf)))
    for _ in range(_MOST_ROUNDS):
        largest = 0.0
        for axis in axes:
            chance = expit(odds)
            short = (signalled - chance).sum(axis=axis, keepdims=True, dtype=float)
            slope = (chance * (1 - chance)).sum(axis=axis, keepdims=True, dtype=float)
            step = np.clip(short / np.maximum(slope, 1e-9), -1, 1)
            odds += step.astype(np.float32)
            largest = max(largest, float(np.abs(step).max()))
        if largest < 1e-3:
            break
    balanced: Floats = expit(odds)
    return balanced


def _has_habits(chance: Floats, signalled: Bools, free: Bools) -> bool:
    return habit_score(chance, signalled, free) > _HABIT_SCORE


def habit_score(chance: Floats, signalled: Bools, free: Bools) -> float:
    """Return the z-score of a test for a user's surprises being alike from event to event."""
    surprise, variance = free * (signalled - chance), chance * (1 - chance)

    def over_pairs(values: Floats) -> float:
        return float((values.sum(axis=0, dtype=float) ** 2).sum() - (values**2).sum(dtype=float))

    return over_pairs(surprise) / float(np.sqrt(max(2 * over_pairs(variance), 1e-12)))


def _log_likelihood(chance: Floats, signalled: Bools) -> float:
    of_what_happened = np.where(signalled, chance, 1 - chance)
    return float(np.log(np.maximum(of_what_happened, 1e-6)).sum(dtype=float))
