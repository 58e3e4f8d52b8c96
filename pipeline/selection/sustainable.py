"""The target that users' limits allow in every event that is left of a season."""

from statistics import NormalDist

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.learning import constants


def sustainable_kw(
    effects_kw: Floats,
    signals_left: Floats,
    *,
    events: float,
    budget: int,
    wear_rate: float,
    confidence: float,
) -> float:
    """Return the kW that can be promised in each of `events` events, which are at least 1.

    Each of N users spreads their `signals_left` evenly over the events, and each signal multiplies
    their `effects_kw` by exp(−wear_rate). Where that makes more signals in an event than the
    `budget`, the best users are taken. Here the first user takes part in every other event:

    >>> limits = {"events": 10, "budget": 2, "wear_rate": 0, "confidence": 0.5}
    >>> sustainable_kw(np.array([3.0, 1.0]), np.array([5, 20]), **limits)
    2.5
    """
    signals = np.clip(signals_left, 0, events)
    # On average, a user's signals find them as worn as they will be halfway through.
    mean_kw = effects_kw.clip(0) * np.exp(-wear_rate * np.maximum(signals - 1, 0) / 2)
    order = np.argsort(-mean_kw)
    shares = np.diff(np.minimum(np.cumsum(signals[order] / events), budget), prepend=0)
    margin = NormalDist().inv_cdf(confidence) * constants.LATER_FORECAST_SD
    return float(shares @ mean_kw[order]) * max(1 - margin, 0)
