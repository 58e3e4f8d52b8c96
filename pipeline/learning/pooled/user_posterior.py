"""Which group each user belongs to, and how large they are.

A user of group j transitions by the group's transitions, and answers a signal with

    size × shape_j[context, state] + the rest of the baseline's error + noise.

Sizes follow a Student's t, so that a very large user is believed. Size and baseline error are
integrated out together: a user who was seldom left alone gets credit for only a part of a good
record. A response varies more than a baseline does, and more so for a large user.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from crb.pipeline.arrays import Floats
from crb.pipeline.learning.pooled.baseline_error import Corrected

_SETTLING_STEPS = 3
_SIZE_FREEDOM = 4.0
_FAR = 6.0  # Standard deviations.


@dataclass(frozen=True)
class Groups:
    shares: Floats  # [J, F], of each family's users
    transitions: Floats  # [J, G, S, 2, S]
    shapes: Floats  # [G, S + 1, J] float32
    shape_variances: Floats  # [G, S + 1, J] float32
    size_spread: float
    power: float  # The mean square of a response.
    variability: float  # The variance that a signal adds to the reading of a user of that power.


@dataclass(frozen=True)
class UserPosterior:
    """What is believed of n users, for each group that they may belong to."""

    memberships: Floats  # [J, n], distributions
    sizes: Floats  # [J, n]
    size_variances: Floats  # [J, n]
    reducible: Floats  # [J, n], the size's variance if the baseline's error were known
    biases: Floats  # [n], what the signalled readings add to the baseline's error
    prior_scale: Floats  # [n], the Student's t as a factor on the spread of sizes
    variance_scale: Floats  # [n], the factor on `Groups.variability`
    misfit: Floats  # [n], squared errors over their variance
    size_precisions: Floats  # [n], of what the user tells about the prior's mean size
    size_scores: Floats  # [n], that precision times the user's distance from the mean


def assign(
    groups: Groups, data: Corrected, transitions: csr_array, shares: Floats, mean_sizes: Floats
) -> UserPosterior:
    """For users with prior `shares` [J, n] of the groups and prior `mean_sizes` [n]."""
    likelihood = Likelihood(groups, data, transitions, shares)
    posterior = likelihood.posterior(mean_sizes, np.ones_like(mean_sizes), np.ones_like(mean_sizes))
    for _ in range(_SETTLING_STEPS - 1):
        posterior = likelihood.posterior(
            mean_sizes, posterior.prior_scale, posterior.variance_scale
        )
    return posterior


class Likelihood:
    """The sums over each user's history that do not depend on the user's variances."""

    def __init__(
        self, groups: Groups, data: Corrected, transitions: csr_array, shares: Floats
    ) -> None:
        self._groups, self._data = groups, data
        table = np.log(groups.transitions.reshape(len(groups.transitions), -1).T + 1e-6).astype(
            np.float32, "C"
        )
        with np.errstate(divide="ignore"):
            self._log_prior = np.add(np.log(shares), (transitions @ table).T, order="C")
        sums, shapes = data.sums, groups.shapes
        self._weight = sums.weight.sum(axis=(0, 1)).astype(float)
        self._total = sums.total.sum(axis=(0, 1)).astype(float)
        self._shape = np.einsum("gsj,gsn->jn", shapes, sums.weight).astype(float, "C")
        self._shape_squares = np.einsum("gsj,gsn->jn", shapes**2, sums.weight).astype(float, "C")
        self._products = np.einsum("gsj,gsn->jn", shapes, sums.total).astype(float, "C")

    def posterior(
        self, mean_sizes: Floats, prior_scale: Floats, variance_scale: Floats
    ) -> UserPosterior:
        """Given the last posterior's `prior_scale` and `variance_scale`. All three are [n]."""
        groups, data = self._groups, self._data
        variance = data.noise + groups.variability * variance_scale
        spread = groups.size_spread * prior_scale
        to_bias = data.bias_variance / (variance + data.bias_variance * self._weight)
        precision = np.maximum(self._shape_squares - to_bias * self._shape**2, 0) / variance
        fit = (self._products - to_bias * self._total * self._shape) / variance
        score = fit - precision * mean_sizes
        kept = 1 / (1 + precision * spread)
        size_variances = spread * kept
        shifts = score * size_variances
        log_odds = (
            self._log_prior + (mean_sizes * (fit + score) + score * shifts + np.log(kept)) / 2
        )
        memberships = np.exp(np.maximum(log_odds - log_odds.max(axis=0), -40))
        memberships *= memberships > 1e-6
        memberships /= memberships.sum(axis=0)

        def expected(values: Floats) -> Floats:
            means: Floats = np.einsum("jn,jn->n", memberships, values)
            return means

        sizes = mean_sizes + shifts
        squares = sizes**2 + size_variances
        # The t has a second mode for a user far from the rest, which small steps would not reach.
        far = score**2 > _FAR**2 * precision * (1 + precision * groups.size_spread)
        strays = np.where(far, score / (precision + 1e-12), shifts)
        strayed = expected(strays**2 + size_variances) / groups.size_spread
        power = expected(squares * self._shape_squares) / (self._weight + 1e-12)
        unexplained = (data.sums.squares - to_bias * self._total**2) / variance
        return UserPosterior(
            memberships=memberships,
            sizes=sizes,
            size_variances=size_variances,
            reducible=spread / (1 + self._shape_squares * (spread / variance)),
            biases=to_bias * (self._total - expected(sizes * self._shape)),
            prior_scale=(_SIZE_FREEDOM + strayed) / (_SIZE_FREEDOM + 1),
            variance_scale=(1 + power / groups.power) / 2,
            misfit=unexplained + expected(squares * precision - 2 * sizes * fit),
            size_precisions=expected(precision * kept),
            size_scores=expected(score * kept),
        )
