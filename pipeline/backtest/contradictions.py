"""Finds inputs that the log's own rows contradict: wrong propensities, and leaked features."""

import numpy as np
import polars as pl

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.backtest.propensity import habit_score
from crb.pipeline.tables.event_log import EventLog

# Sound inputs pass each test by this many standard errors in all but one of 100,000 logs.
_MOST_STANDARD_ERRORS = 4.5
_MOST_CHANCE_ERROR = 0.03
_CHANCE_BINS = 10
_FEWEST_OUTCOMES, _FEWEST_USERS, _MOST_USERS = 3, 30, 5_000
_LEAST_VARIANCE_RATIO = 0.7


def doubt_propensities(log: EventLog) -> str | None:
    """Return how the signals contradict the `propensity` column, or None if they do not."""
    if log.propensity is None:
        return None
    drawn = log.present & (log.propensity > 0) & (log.propensity < 1)
    chance = np.where(drawn, log.propensity, 0)
    bins = np.where(drawn, chance * _CHANCE_BINS, -1).astype(np.int8)
    for cells in (bins == each for each in range(_CHANCE_BINS)):
        if _is_miscalibrated(chance, log.signalled, cells):
            return (
                f"users with a propensity of about {chance[cells].mean():.2f} were signalled "
                f"{log.signalled[cells].mean():.0%} of the time"
            )
    # Groups that were drawn once for the whole season are as alike from event to event as can be.
    switches = (drawn & log.signalled).any(axis=0) & (drawn & ~log.signalled).any(axis=0)
    is_redrawn = switches.sum() > 0.1 * drawn.any(axis=0).sum()
    if is_redrawn and habit_score(chance, log.signalled, drawn) > _MOST_STANDARD_ERRORS:
        return "some users were signalled far more often than it says, and others far less"
    return None


def _is_miscalibrated(chance: Floats, signalled: Bools, cells: Bools) -> bool:
    """Return whether `cells` have more or fewer signals than their chances add up to."""
    surplus = np.where(cells, signalled - chance, 0)
    total = abs(surplus.sum(dtype=float))
    if total <= _MOST_CHANCE_ERROR * cells.sum():
        return False
    # Lots may have been drawn for each cell, for whole events, or once for each user.
    variances = [(chance * (1 - chance)).sum(where=cells, dtype=float)]
    for axis in (0, 1):
        sums = surplus.sum(axis=axis, dtype=float)[cells.any(axis=axis)]
        variances.append(len(sums) * sums.var(ddof=1) if len(sums) > 1 else np.inf)
    return bool(total > _MOST_STANDARD_ERRORS * np.sqrt(max(variances)))


def leaked_features(log: EventLog, users: pl.DataFrame) -> list[str]:
    """Return the numeric features that know more of the users' outcomes than a trait could.

    A true trait can predict what a user's outcomes have in common, but not their noise. So after
    allowing for it, a user's mean outcome still varies at least as much as that noise implies. A
    feature that was computed from the outcomes explains the noise too, and leaves less.
    """
    sample = slice(None, None, len(log.user_ids) // _MOST_USERS + 1)
    ids = pl.DataFrame({"user_id": log.user_ids[sample]})
    features = ids.join(users, on="user_id", how="left", maintain_order="left").drop("user_id")
    raw_kwh = log.reduction_kwh[:, sample]
    outcomes = [raw_kwh]
    if log.baseline_bias_kwh is not None:
        outcomes.append(raw_kwh - np.nan_to_num(log.baseline_bias_kwh[:, sample]))
    signalled = log.signalled[:, sample]
    spread_kwh = _spread_within_actions(raw_kwh, signalled)
    outcomes += [np.where(signalled, each, np.nan) for each in outcomes]
    return [
        feature.name
        for feature in features
        if feature.dtype.is_numeric()
        and any(_explains_noise(feature.cast(float).to_numpy(), x, spread_kwh) for x in outcomes)
    ]


def _spread_within_actions(outcome_kwh: Floats, signalled: Bools) -> Floats:
    """Return each user's standard deviation [N] about their means with a signal and without.

    It is zero for a user with too few outcomes.
    """
    squares, freedom = np.zeros((2, outcome_kwh.shape[1]))
    for action in (signalled, ~signalled):
        cells = action & ~np.isnan(outcome_kwh)
        counts = np.maximum(cells.sum(axis=0), 1)
        departures = outcome_kwh - outcome_kwh.sum(axis=0, where=cells) / counts
        squares += (departures**2).sum(axis=0, where=cells)
        freedom += counts - 1
    return np.sqrt(squares / np.where(freedom >= _FEWEST_OUTCOMES, freedom, np.inf))


def _explains_noise(feature: Floats, outcome_kwh: Floats, spread: Floats) -> bool:
    """Return whether `feature` [N] leaves users' mean outcomes [T, N] too little variance."""
    usable = ~np.isnan(feature) & (spread > 1e-6) & ((~np.isnan(outcome_kwh)).sum(axis=0) > 1)
    if usable.sum() < _FEWEST_USERS:
        return False
    feature, spread = feature[usable], spread[usable]
    scaled = outcome_kwh[:, usable] / spread
    known = ~np.isnan(scaled)
    counts = known.sum(axis=0)
    # The feature may be a user's sum or mean, of the outcomes or of only the positive ones.
    forms = [feature, feature / spread, feature / spread / counts]
    others = np.column_stack([np.ones(len(feature)), _rank_shares(spread)])
    terms = np.column_stack([others, *forms, *map(_rank_shares, forms)])

    def variance_ratio(design: Floats) -> float:
        residuals = np.zeros(scaled.shape)
        for event in np.flatnonzero(known.any(axis=1)):
            who = known[event]
            fitted = design[who] @ np.linalg.lstsq(design[who], scaled[event, who])[0]
            residuals[event, who] = scaled[event, who] - fitted
        of_means = (residuals.sum(axis=0) ** 2 / counts).sum()
        within = ((residuals**2).sum() - of_means) / (counts - 1).sum()
        return float(of_means / len(counts) / max(within, 1e-12))

    with_feature = variance_ratio(terms)
    limit = min(np.exp(-_MOST_STANDARD_ERRORS * np.sqrt(2 / len(feature))), _LEAST_VARIANCE_RATIO)
    return bool(with_feature < limit * min(variance_ratio(others), 1))


def _rank_shares(values: Floats) -> Floats:
    """Return each value's rank over their number. Equal values share their mean rank."""
    return (pl.Series(values).rank() / len(values)).to_numpy()
