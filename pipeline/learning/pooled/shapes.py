"""The effect of a signal by context and state: the fleet's, and each group's shrunk to it."""

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.learning.pooled.shrinkage import Spread

# Groups mostly differ by a factor, so that where the fleet yields nothing, a group does too.
_FACTORS = Spread(0.2, 0.05, 0.05, 0.01)


def fit_shapes(
    precision: Floats, score: Floats, power: float, *, formed: bool
) -> tuple[Floats, Floats]:
    """Means and variances [G, S + 1, J], from each group's data of that shape.

    `power` is the mean square of a response. Until the groups are `formed`, spreads are guessed.
    """

    def shrink(precision: Floats, score: Floats, guess: Spread) -> tuple[Floats, Floats]:
        spread = Spread.fit(precision, score, guess) if formed else guess
        deviations = spread.shrink(precision, score)
        return deviations.mean, deviations.variance()

    precision, score = precision.astype(float), score.astype(float)
    pooled_precision = precision.sum(axis=2, keepdims=True)
    pooled_score = score.sum(axis=2, keepdims=True)
    level = pooled_score.sum() / (pooled_precision.sum() + 1 / power)
    guess = Spread(0.1 * power, 0.1 * power, 0.1 * power, 0.05 * power)
    shapes, variances = shrink(pooled_precision, pooled_score - pooled_precision * level, guess)
    shapes += level
    if precision.shape[2] > 1:
        factors, own_variances = shrink(
            precision * shapes**2, (score - precision * shapes) * shapes, _FACTORS
        )
        variances = variances + own_variances * shapes**2
        shapes = shapes * (1 + factors)
        guess = Spread(*[0.005 * power] * 4)
        offsets, own_variances = shrink(precision, score - precision * shapes, guess)
        shapes, variances = shapes + offsets, variances + own_variances
    return shapes.astype(np.float32), variances.astype(np.float32)
