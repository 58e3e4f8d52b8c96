"""How the whole fleet's response varies between events, and how well the next can be foreseen.

An event's response, net of what the users' fit explains by wear and the trend, is the sum of a
constant, a term for its context, a line in each of its features (such as the temperature), a level
that follows a random walk with a drift, and a term of its own. All are normal. Their variances are
averaged over a grid by the marginal likelihood, and in most of the grid's prior the level is fixed.
"""

from itertools import product

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.pooled.baseline_error import Corrected
from crb.pipeline.learning.pooled.shared_fit import SharedFit, UserFit
from crb.pipeline.learning.pooled.signals import Signals
from crb.pipeline.learning.pooled.track_record import check_forecasts
from crb.pipeline.learning.wear import breaks_before
from crb.pipeline.records.evidence import Evidence
from crb.pipeline.records.features import LOAD_KW
from crb.schemas.model_terms import EventTerms

# Every combination of the four standard deviations.
_GRID = np.array(
    list(
        product(
            constants.CONTEXT_SDS,
            constants.EVENT_SDS,
            (0.0, constants.TREND_SD),
            constants.WALK_SDS,
        )
    )
)
_CONTEXT_SDS, _EVENT_SDS, _DRIFT_SDS, _WALK_SDS = _GRID.T[:, :, None]
_MOST_WALK_STEPS = 14
_MOST_COVARIATES = 8
_RECENT_EVENTS = 5


def fit_event_terms(sample: Evidence, shared: SharedFit, users: UserFit) -> EventTerms | None:
    """Fit the regression of the events' responses, or return None if no signal is measured."""
    signals, posterior, events = users.signals, users.posterior, len(sample.contexts)
    if not (seen := np.flatnonzero(np.bincount(signals.events))).size:
        return None

    weights = _signal_weights(sample, shared, signals)

    def by_event(values: Floats) -> Floats:
        return np.bincount(signals.events, weights * values, events)[seen].astype(float)

    # The mean effect of the same signals, were they all in one context.
    shapes = shared.fit.shapes.means[:, signals.cells % shared.baseline.screen.cells[1]]
    sizes = (posterior.memberships * posterior.sizes).T[signals.users] * posterior.exposure[:, None]
    effects = np.einsum("gmj,mj->g", shapes, sizes) / len(sizes)
    own = effects[sample.contexts[seen]]
    mean = max(float(np.abs(own).mean()), float(posterior.precisions.sum()) ** -0.5)

    # A forecast is of a plain total, so errors are only clipped here, and their skew counts.
    noise = signals.baseline.noise[signals.users] / signals.lengths
    scales = np.sqrt(noise + shared.fit.groups.variability * posterior.fitted_squares)
    errors = signals.values - posterior.biases[signals.users] - posterior.fitted
    errors = errors.clip(-constants.MOST_SCALES * scales, constants.MOST_SCALES * scales)
    errors -= _skews(sample, signals.baseline)[signals.users]
    common = np.stack([by_event(each[signals.users]) for each in signals.baseline.loadings])
    variances = by_event(weights * np.maximum(errors**2, scales**2) / signals.recency)
    variances += np.einsum("it,tij,jt->t", common, shared.baseline.event_covariances[seen], common)
    # What a response of 1 would be for each event's own users.
    units = np.maximum(np.abs(by_event(posterior.fitted)), mean / 10) / np.maximum(
        abs(own / mean), 0.1
    )
    responses, variances = own / mean + by_event(errors) / units, variances / units**2

    covariates = _covariates(sample)
    columns = [np.nan_to_num((sample.covariates[x] - m) / sd) for x, (m, sd) in covariates.items()]
    design = np.column_stack([np.ones(events), np.eye(len(effects))[sample.contexts], *columns])
    moves, move_sds = _level_columns(sample.start_us)
    kept = design.shape[1]
    prior_sds = np.full((len(_GRID), kept), constants.EVENT_SLOPE_SD)
    prior_sds[:, 0], prior_sds[:, 1 : 1 + len(effects)] = 10.0, _CONTEXT_SDS
    prior_sds = np.hstack([prior_sds, move_sds]) + 1e-8
    design = np.hstack([design[seen].clip(-10, 10), moves[seen] * (own / mean)[:, None]])
    coefficients, covariance, event_variance = _posterior(design, prior_sds, responses, variances)

    recent = signals.events >= seen[-_RECENT_EVENTS:][0]
    squares, fitted = posterior.fitted_squares[recent], posterior.fitted[recent]
    variance = float(np.mean(squares * (1 + shared.fit.groups.variability) - fitted**2))
    bias = float((signals.baseline.bias + posterior.biases)[signals.users[recent]].mean())
    # The bias stays as it is while wear and the trend shrink the effect.
    bias /= max(float(units[-_RECENT_EVENTS:].mean()), mean / 10)
    unit_kw = shared.baseline.screen.unit_kwh_per_hour
    miss, miss_variance = _recent_misses(sample, shared, users)
    coefficients *= 1 + constants.SHARE_OF_MISS_CORRECTED * miss
    return EventTerms(
        covariates=covariates,
        coefficients=coefficients[:kept].tolist(),
        covariance=covariance[:kept, :kept].tolist(),
        levels=(effects / mean).tolist(),
        event_variance=event_variance + (constants.BIAS_MISFIT * bias) ** 2,
        least_relative_variance=miss_variance,
        measured_events=len(seen),
        last_start_us=int(sample.start_us[-1]),
        unchecked_bias_kw=_unchecked_bias_kw(sample, signals.users[recent], signals.events[recent]),
        mean_kw=mean * unit_kw,
        user_variance=(
            max(variance, 0) / 2 * unit_kw**2,
            max(variance, 0) / 2 / max(float(np.mean(fitted**2)), mean**2 / 100),
        ),
    )


def _signal_weights(sample: Evidence, shared: SharedFit, signals: Signals) -> Floats:
    """Return each signal's weight [m] in its event's response. An event's weights add up to 1.

    As in weighted least squares, a weight is the expected effect over the reading's variance. The
    expected effect is the one that the decision stated, since a later estimate would follow the
    reading's own luck. An event that had no forecast is weighted by the variances alone.
    """
    events, unit_kwh = signals.events, shared.baseline.screen.unit_kwh_per_hour * sample.hours
    stated = np.nan_to_num(np.abs(sample.expected_kwh[events, signals.users])) / unit_kwh[events]
    usual = np.bincount(events, stated)[events] / np.bincount(events)[events]
    variances = signals.baseline.noise[signals.users] + shared.fit.groups.variability * stated**2
    weights = np.where(usual > 0, stated + usual / 10, 1) / variances
    return np.asarray(weights / np.bincount(events, weights)[events])


def _skews(sample: Evidence, baseline: Corrected) -> Floats:
    """Return the plain mean [n] of each user's unsignalled errors, whose robust mean is 0."""
    resting, scale = ~sample.signalled & ~np.isnan(baseline.values), np.sqrt(baseline.noise)
    most = constants.MOST_SCALES * scale
    errors = np.where(resting, baseline.values, 0).clip(-most, most)
    # A user's own scale would not do, since it grows with the very errors that make the skew.
    expected_scale = scale / np.exp(baseline.log_noise_ratio)
    skew = (errors.sum(axis=0) / expected_scale).sum(dtype=float) / (resting.sum() + 1)
    return np.asarray(skew * expected_scale)


def _unchecked_bias_kw(sample: Evidence, users: Ints, events: Ints) -> float:
    """Return the standard deviation of a baseline's bias that would pass for the signals' effect.

    It is 0 where unsignalled readings, or the bias from placebo days, check the baseline.
    `users` and `events` [m] are those of the latest measured signals.
    """
    resting = np.count_nonzero(~sample.signalled & np.isfinite(sample.reduction_kwh))
    if resting >= constants.READINGS_TO_CHECK_BASELINE or sample.placebos[events].mean() >= 0.5:
        return 0.0
    load_kw = sample.features.numbers.get(LOAD_KW, np.zeros(len(sample.cohorts)))[users]
    if (load_kw > 0).any():
        sd_kw = constants.UNCHECKED_BIAS_OF_LOAD * load_kw[load_kw > 0].mean(dtype=float)
    else:
        readings_kw = sample.reduction_kwh[events, users] / sample.hours[events]
        sd_kw = constants.UNCHECKED_BIAS_OF_READING * np.abs(readings_kw).mean()
    return float(sd_kw * np.sqrt(1 - resting / constants.READINGS_TO_CHECK_BASELINE))


def _covariates(sample: Evidence) -> dict[str, tuple[float, float]]:
    """Return the mean and standard deviation of each feature that most events have."""
    found = {}
    for name, values in sample.covariates.items():
        known = values[np.abs(values) < 1e100]
        if len(known) > max(len(values) / 2, 2) and np.ptp(known) > 1e-100:
            found[name] = float(known.mean()), float(known.std())
    return dict(list(found.items())[:_MOST_COVARIATES])


def _level_columns(start_us: Ints) -> tuple[Floats, Floats]:
    """Return the columns [T, K] by which past levels differ from the next event's.

    They are the drift, the steps of the random walk, and a step at the latest break. A step's
    column is 1 before it, and older steps stand for several events each. All columns are 0 in the
    next event, so a forecast needs none of their coefficients. Also returns their prior standard
    deviations [·, K] for each row of `_GRID`.
    """
    events = len(start_us)
    age = events - np.arange(events)[:, None]
    steps = np.unique(np.geomspace(1, events, _MOST_WALK_STEPS).round())
    breaks = events - np.flatnonzero(breaks_before(start_us))[-1:]
    walk_sds = _WALK_SDS * np.sqrt(np.diff(steps, prepend=0))
    break_sds = np.full((len(_GRID), len(breaks)), constants.BREAK_SD)
    return np.hstack([-age, age >= steps, age > breaks]), np.hstack(
        [_DRIFT_SDS, walk_sds, break_sds]
    )


def _posterior(
    design: Floats, prior_sds: Floats, responses: Floats, variances: Floats
) -> tuple[Floats, Floats, float]:
    """Return the coefficients' mean [P] and covariance [P, P], and an event's own variance.

    They are averaged over the rows of `_GRID`, each of which has its `prior_sds` [·, P].
    """
    weights = 1 / (variances + _EVENT_SDS**2)
    precision = (design.T * weights[:, None]) @ design
    precision += np.eye(design.shape[1]) / prior_sds[:, None] ** 2
    covariances, scores = np.linalg.inv(precision), (weights * responses) @ design
    means = np.einsum("kij,kj->ki", covariances, scores)
    fits = np.log(weights).sum(axis=1) - 2 * np.log(prior_sds).sum(axis=1)
    fits += (scores * means).sum(axis=1) - weights @ responses**2 - np.linalg.slogdet(precision)[1]
    drift = constants.MISSED_TREND_CHANCE
    prior = np.resize(np.outer([1 - drift, drift], constants.WALK_CHANCES), len(_GRID))
    chances = np.exp((fits - fits[prior > 0].max()).clip(max=0) / 2) * prior
    chances /= chances.sum()
    apart = means - chances @ means
    covariance = np.einsum("k,kij->ij", chances, covariances + apart[:, :, None] * apart[:, None])
    return chances @ means, covariance, float(chances @ _EVENT_SDS[:, 0] ** 2)


def _recent_misses(sample: Evidence, shared: SharedFit, users: UserFit) -> tuple[float, float]:
    """Return the mean of recent forecasts' relative errors, and their excess variance.

    The excess is what measurement error does not explain. Both are shrunk towards 0.
    """
    first = len(sample.contexts) - round(3 * constants.MISSES_HALF_LIFE_EVENTS)
    checks = check_forecasts(sample, shared, users, first)
    pairs = [(check.surprise, check.variance) for check in checks if check.earlier_events]
    surprises, variances = np.array(pairs).reshape(-1, 2).T
    weights = 0.5 ** (np.arange(len(pairs))[::-1] / constants.MISSES_HALF_LIFE_EVENTS)
    weights /= (1 + variances / 0.01) ** 2
    weights /= weights.sum() + 0.5
    most = constants.MOST_MISS
    excess = np.minimum(surprises**2 - 1.5 * variances, most**2)
    return float(weights @ surprises.clip(-most, most)), max(float(weights @ excess), 0.0)
