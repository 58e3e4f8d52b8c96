"""How the whole fleet's response varies between events, and how well the next can be foreseen.

An event's response is a constant, plus a term for its context, plus a line in each of its features
(such as the temperature), plus a term of its own. All are normal, and the variances of the second
and the last are averaged over a grid by their marginal likelihood.
"""

from itertools import product

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.learning.pooled.noise import MOST_SCALES
from crb.pipeline.learning.pooled.shared_fit import SharedFit, UserFit
from crb.pipeline.learning.pooled.track_record import check_forecasts
from crb.pipeline.records.evidence import Evidence
from crb.schemas.model_terms import EventTerms

# Standard deviations, as shares of the mean response.
_GRID = np.array(list(product((0.02, 0.06, 0.18, 0.5, 1.5), (0.01, 0.02, 0.04, 0.08, 0.16, 0.35))))
_SLOPE_SD = 0.15  # For each standard deviation of a feature.
_MOST_COVARIATES = 8
_RECENT_EVENTS = 5
_CHECKS_HALF_LIFE = 4.0
_MOST_MISS = 0.5
# The chosen are seldom left alone, so their baselines' bias is mostly carried over from other
# users. This share of it is taken to be in doubt.
_BIAS_MISFIT = 0.2


def fit_event_terms(sample: Evidence, shared: SharedFit, users: UserFit) -> EventTerms | None:
    signals, posterior, events = users.signals, users.posterior, len(sample.contexts)
    counts = np.bincount(signals.events, minlength=events)
    if not (seen := np.flatnonzero(counts)).size:
        return None

    def by_event(values: Floats) -> Floats:
        return np.bincount(signals.events, values, events)[seen] / counts[seen]

    # The mean effect of the same signals, were they all in one context.
    shapes = shared.fit.shapes.means[:, signals.cells % shared.baseline.screen.cells[1]]
    sizes = (posterior.memberships * posterior.sizes).T[signals.users] * posterior.exposure[:, None]
    effects = np.einsum("gmj,mj->g", shapes, sizes) / len(sizes)
    own = effects[sample.contexts[seen]]
    mean = max(float(np.abs(own).mean()), float(posterior.precisions.sum()) ** -0.5)

    # A forecast is of a plain total, so here every signal weighs the same, however noisy.
    noise = signals.baseline.noise[signals.users] / signals.lengths
    scales = np.sqrt(noise + shared.fit.groups.variability * posterior.fitted_squares)
    errors = signals.values - posterior.biases[signals.users] - posterior.fitted
    errors = errors.clip(-MOST_SCALES * scales, MOST_SCALES * scales) - signals.skews[signals.users]
    common = np.stack([by_event(each[signals.users]) for each in signals.baseline.loadings])
    variances = by_event(np.maximum(errors**2, scales**2) / signals.recency) / counts[seen]
    variances += np.einsum("it,tij,jt->t", common, shared.baseline.event_covariances[seen], common)
    # What a response of 1 would be for each event's own users.
    units = np.maximum(np.abs(by_event(posterior.fitted)), mean / 10) / np.maximum(
        abs(own / mean), 0.1
    )
    responses, variances = own / mean + by_event(errors) / units, variances / units**2

    covariates = _covariates(sample)
    columns = [np.nan_to_num((sample.covariates[x] - m) / sd) for x, (m, sd) in covariates.items()]
    design = np.column_stack([np.ones(events), np.eye(len(effects))[sample.contexts], *columns])
    coefficients, covariance, event_variance = _posterior(
        design[seen], responses, variances, len(effects)
    )

    recent = signals.events >= seen[-_RECENT_EVENTS:][0]
    squares, fitted = posterior.fitted_squares[recent], posterior.fitted[recent]
    variance = float(np.mean(squares * (1 + shared.fit.groups.variability) - fitted**2))
    bias = float(signals.baseline.bias[signals.users[recent]].mean())
    unit_kw = shared.baseline.screen.unit_kwh_per_hour
    return EventTerms(
        covariates=covariates,
        coefficients=coefficients.tolist(),
        covariance=covariance.tolist(),
        levels=(effects / mean).tolist(),
        event_variance=event_variance + (_BIAS_MISFIT * bias / mean) ** 2,
        least_relative_variance=_shown_variance(sample, shared, users),
        mean_kw=mean * unit_kw,
        user_variance=(
            max(variance, 0) / 2 * unit_kw**2,
            max(variance, 0) / 2 / max(float(np.mean(fitted**2)), mean**2 / 100),
        ),
    )


def _covariates(sample: Evidence) -> dict[str, tuple[float, float]]:
    """Those that most events have, and that vary."""
    found = {}
    for name, values in sample.covariates.items():
        known = values[np.abs(values) < 1e100]
        if len(known) > max(len(values) / 2, 2) and np.ptp(known) > 1e-100:
            found[name] = float(known.mean()), float(known.std())
    return dict(list(found.items())[:_MOST_COVARIATES])


def _posterior(
    design: Floats, responses: Floats, variances: Floats, contexts: int
) -> tuple[Floats, Floats, float]:
    """The coefficients' mean [P] and covariance [P, P], and an event's own variance."""
    design = design.clip(-10, 10)
    prior_sd = np.full((len(_GRID), design.shape[1]), _SLOPE_SD)
    prior_sd[:, 0], prior_sd[:, 1 : 1 + contexts] = 10.0, _GRID[:, :1]
    weights = 1 / (variances + _GRID[:, 1:] ** 2)
    precision = np.einsum("kt,ti,tj->kij", weights, design, design, optimize=True)
    precision += np.eye(design.shape[1]) / prior_sd[:, None] ** 2
    covariances, scores = np.linalg.inv(precision), (weights * responses) @ design
    means = np.einsum("kij,kj->ki", covariances, scores)
    fits = np.log(weights).sum(axis=1) - 2 * np.log(prior_sd).sum(axis=1)
    fits += (scores * means).sum(axis=1) - weights @ responses**2 - np.linalg.slogdet(precision)[1]
    chances = np.exp((fits - fits.max()) / 2)
    chances /= chances.sum()
    apart = means - chances @ means
    covariance = np.einsum("k,kij->ij", chances, covariances + apart[:, :, None] * apart[:, None])
    return chances @ means, covariance, float(chances @ _GRID[:, 1] ** 2)


def _shown_variance(sample: Evidence, shared: SharedFit, users: UserFit) -> float:
    """How far recent forecasts missed, beyond what their measurement's error explains."""
    first = len(sample.contexts) - round(3 * _CHECKS_HALF_LIFE)
    checks = check_forecasts(sample, shared.baseline, users.signals, first)
    pairs = [(check.surprise, check.variance) for check in checks if check.earlier_events]
    surprises, variances = np.array(pairs).reshape(-1, 2).T
    weights = 0.5 ** (np.arange(len(pairs))[::-1] / _CHECKS_HALF_LIFE) / (1 + variances / 0.01) ** 2
    excess = np.minimum(surprises**2 - 1.5 * variances, _MOST_MISS**2)
    return max(float(weights @ excess / (weights.sum() + 0.5)), 0.0)
