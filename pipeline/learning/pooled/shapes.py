"""The effect of a signal by context and state: the fleet's, and each group's shrunk to it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from crb.pipeline.arrays import Floats
from crb.pipeline.learning import constants
from crb.pipeline.learning.pooled.shrinkage import VarianceComponents


@dataclass(frozen=True)
class Shapes:
    means: Floats  # [G, S + 1, J]
    variances: Floats  # [G, S + 1, J]
    # What the prior odds that signals help add to the fleet's level. Planning counts it, so that a
    # few unlucky events do not end all signals for good.
    prior_bonus: float


def fit_shapes(
    precision: Floats, score: Floats, power: float, states_share: float, *, formed: bool
) -> Shapes:
    """Fit each group's effect by context and state, from its data [G, S + 1, J].

    `power` is the shapes' mean square. Until the groups are `formed`, spreads are guessed. Those of
    the states are multiplied by `states_share`.
    """

    def shrink(
        precision: Floats, score: Floats, guess: VarianceComponents
    ) -> tuple[Floats, Floats]:
        by_state, by_cell = states_share * guess.by_state, states_share * guess.by_cell
        guess = replace(guess, by_state=by_state, by_cell=by_cell)
        spread = VarianceComponents.fit(precision, score, guess) if formed else guess
        deviations = spread.shrink(precision, score)
        return deviations.mean, deviations.variance()

    precision, score = precision.astype(float), score.astype(float)
    pooled_precision = precision.sum(axis=2, keepdims=True)
    pooled_score = score.sum(axis=2, keepdims=True)
    level_variance = 1 / (pooled_precision.sum() + 1 / power)
    level = pooled_score.sum() * level_variance
    guess = VarianceComponents(0.1 * power, 0.1 * power, 0.1 * power, 0.05 * power)
    shapes, variances = shrink(pooled_precision, pooled_score - pooled_precision * level, guess)
    shapes += level
    if precision.shape[2] > 1:
        factors, own_variances = shrink(
            precision * shapes**2,
            (score - precision * shapes) * shapes,
            VarianceComponents(*constants.GROUP_FACTORS),
        )
        variances = variances + own_variances * shapes**2
        shapes = shapes * (1 + factors)
        guess = VarianceComponents(*[0.005 * power] * 4)
        offsets, own_variances = shrink(precision, score - precision * shapes, guess)
        shapes, variances = shapes + offsets, variances + own_variances
    z, extra = level / np.sqrt(level_variance), constants.ODDS_OF_HELPING - 1
    benefit = (
        np.sqrt(level_variance / 2 / np.pi) * extra * np.exp(-z * z / 2) / (1 + extra * ndtr(z))
    )
    return Shapes(shapes, variances, float(benefit))
