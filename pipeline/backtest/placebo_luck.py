"""The winner's curse, where all were signalled and only placebo days tell of each baseline's bias.

A user whose bias was measured too low looks keen in event after event. A policy then chooses them,
and is credited with the same error once more.
"""

import numpy as np
from scipy.special import ndtri

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.backtest.observed import Observed
from crb.pipeline.metering.baseline import PLACEBO_DAYS


def expected_luck_kwh(observed: Observed) -> Floats:
    """[T, N]: the posterior mean of each cell's error in its bias, given the user's earlier events.

    A policy knows no more than those, so taking this off leaves nothing for it to select on. In
    units of a user's noise, the mean of k events varies by their true effect, plus 1/k, plus the
    error's 1/PLACEBO_DAYS.
    """
    if observed.bias_error_kwh is None:
        return np.zeros(observed.present.shape, np.float32)
    noise_kwh = np.nan_to_num(observed.bias_error_kwh) * PLACEBO_DAYS**0.5
    usable = _measured(observed) & (noise_kwh > 0)
    scaled = np.where(usable, observed.reduction_kwh, 0) / np.where(usable, noise_kwh, 1)
    scaled -= usable * (scaled.sum(axis=1) / np.maximum(usable.sum(axis=1), 1))[:, None]
    counts, totals = np.cumsum(usable, axis=0), np.cumsum(scaled, axis=0)
    if not (often := counts[-1] > 1).any():
        return np.zeros(observed.present.shape, np.float32)

    means = totals[-1, often] / counts[-1, often]
    within = (np.square(scaled).sum(axis=0)[often] - means * totals[-1, often]).sum()
    within = max(within / (counts[-1, often] - 1).sum(), 1e-9)
    error = 1 / PLACEBO_DAYS
    lasting = max(np.mean(means**2 - within / counts[-1, often]), error)
    luck = error * (totals - scaled) / (lasting * (counts - usable) + within)
    return np.asarray((luck * noise_kwh).astype(np.float32))


def most_luck_kwh(observed: Observed, chosen: Floats) -> float:
    """Return the largest winner's curse, in kWh a signal, that these choices could suffer.

    Of the variance of that, the error's part is then selected along with the real part.
    """
    if observed.bias_error_kwh is None:
        return 0.0
    measured = _measured(observed)
    counts = measured.sum(axis=0)
    weights, users = chosen * measured, counts > 0
    error = np.average(np.nan_to_num(observed.bias_error_kwh) ** 2, weights=weights)
    totals_kwh = observed.reduction_kwh.sum(axis=0, where=measured, dtype=float)
    spread = max(np.var(totals_kwh[users] / counts[users]), error)
    favour = np.sort(weights.sum(axis=0, dtype=float)[users] / counts[users])
    scores = ndtri((np.arange(len(favour)) + 0.5) / len(favour))
    selection = max(np.average(scores, weights=favour), 0.0)
    return float(selection * error / np.sqrt(spread)) if error else 0.0


def _measured(observed: Observed) -> Bools:
    return observed.signalled & observed.known & observed.debiased
