"""How noisy each user's baseline is, how heavy its tails are, and how long its errors last.

A reading's error follows Student's t. A user's squared scale has a scaled inverse chi-squared
prior, whose centre is log-linear in their features. Both are fitted on the logarithms of users'
mean squares, which a few wild meters cannot move far.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, gammaln, zeta

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.learning import constants
from crb.pipeline.learning.feature_terms import predictor
from crb.pipeline.learning.pooled.design import FeatureDesign
from crb.pipeline.learning.pooled.ridge import Ridge
from crb.pipeline.records.features import UserFeatures
from crb.schemas.model_terms import FeatureTerm

# No meter is trusted more than this, in units of a usual reading squared.
LEAST_NOISE = 1e-5
_READINGS_FOR_TAIL = 8000
_RIDGE_STEPS = 3
_MOST_CORRELATION = 0.8


@dataclass(frozen=True)
class NoisePrior:
    typical: float  # The squared scale of a user with average features.
    terms: list[FeatureTerm]  # Of the logarithm of the scale.
    degrees_of_freedom: float  # What the prior counts for, in readings.
    unexplained_share: float  # Of the users' differences in log scale, what features do not tell.

    @classmethod
    def fit(cls, design: FeatureDesign, squares: Floats, freedom: Floats) -> Self:
        """Fit the prior from each user's sum of `squares` [n] and its degrees of `freedom` [n]."""
        if freedom.sum() < 0.1:
            return cls(LEAST_NOISE, [], 2.0, 0.0)
        known = freedom >= 0.5 * np.quantile(freedom[freedom > 1e-3 * freedom.max()], 0.5)
        half, means = freedom[known] / 2, squares[known] / freedom[known]
        # A meter that reads the same every time must not set the level for the others.
        floor = LEAST_NOISE + 1e-3 * np.median(means)
        logs = (np.log(means + floor) - digamma(half) + np.log(half)) / 2
        sampling = zeta(2, half) / 4
        weights = 1 / (sampling + 0.125)

        columns = np.column_stack([np.ones(len(logs)), design.matrix[known]])
        level = Ridge.of(np.array([np.average(logs, weights=weights)]), np.array([10.0]))
        ridge = Ridge.joined(level, design.ridge(load_exponent=0.5))
        information = (columns.T * weights) @ columns
        for _ in range(_RIDGE_STEPS):
            gradient = (weights * (logs - columns @ ridge.coefficients)) @ columns
            curvature, gradient = ridge.with_prior(information, gradient)
            ridge = ridge.moved(np.linalg.solve(curvature, gradient), curvature)

        fitted = columns @ ridge.coefficients
        excess = max(np.average((logs - fitted) ** 2 - sampling, weights=weights**2), 0)
        prior_half = 0.5 + 1 / max(
            4 * excess, constants.LEAST_LOG_NOISE_VARIANCE
        )  # Nearly trigamma's inverse.
        typical = np.exp(2 * ridge.coefficients[0] + digamma(prior_half)) / prior_half
        unexplained = excess / (excess + fitted.var() + 0.05)
        terms = design.terms(ridge.coefficients[1:])
        return cls(float(typical), terms, float(2 * prior_half), float(unexplained))

    def centres(self, features: UserFeatures, users: int) -> Floats:
        return self.typical * np.exp(2 * predictor(self.terms, features, users))

    def posterior(self, centres: Floats, squares: Floats, freedom: Floats) -> Floats:
        weight = self.degrees_of_freedom
        variance = (centres * weight + squares) / (weight + freedom)
        return np.asarray(np.maximum(variance, LEAST_NOISE).astype(np.float32))


def student_weights(squares: Floats, tail: Floats | float) -> Floats:
    """Return the readings' Student's t weights, given their standardised squared errors."""
    return (tail + 1) / (tail + squares)


def signal_tail(tail: float, variance: Floats, noise: Floats) -> Floats:
    """Return the degrees of freedom of Student's t for signalled readings.

    A response that varies is no outlier, so the tails thin out where it outweighs the noise. Until
    then they are the noise's own. A skewed error then moves signalled and unsignalled readings
    alike, and so is not taken for an effect.
    """
    return np.asarray(tail * np.maximum(variance / noise / 2, 1) ** 2)


def long_run_factor(errors: Floats, known: Bools) -> float:
    """Return the long-run variance of users' standardised `errors` [T, n], over their variance.

    On real meters a user's error lasts for days, so a run of good readings is weaker evidence than
    it seems. The errors are taken to be AR(1), whose factor is (1 + ρ) / (1 − ρ). The correlation ρ
    follows from how far apart a user's successive errors are, against any two of theirs. That is
    free of the user's own mean, which would bias a plain correlation in a short season.
    """
    errors, counts = np.where(known, errors, 0).astype(float), known.sum(axis=0)
    successive = known[1:] & known[:-1]
    pairs = successive.sum(axis=0) * (counts > 2)
    near = (np.diff(errors, axis=0) ** 2 * successive).sum(axis=0) @ (counts > 2) / 2
    squares = (errors**2).sum(axis=0) - errors.sum(axis=0) ** 2 / np.maximum(counts, 1)
    anywhere = pairs @ (squares / np.maximum(counts - 1, 1))
    guess, guess_pairs = constants.GUESSED_AUTOCORRELATION
    seen = 1 - near / anywhere if anywhere > 0 else guess
    correlation = (seen * pairs.sum() + guess * guess_pairs) / (pairs.sum() + guess_pairs)
    correlation = float(np.clip(correlation, 0, _MOST_CORRELATION))
    return (1 + correlation) / (1 - correlation)


def fit_tail(squares: Floats) -> float:
    """Return the degrees of freedom that best explain `squares` [m], each at its own best scale."""
    squares = squares[:: len(squares) // _READINGS_FOR_TAIL + 1].astype(float)
    tails, scales = np.array(constants.TAILS)[:, None], np.ones((len(constants.TAILS), 1))
    for _ in range(5):
        scales = (student_weights(squares / scales, tails) * squares).mean(axis=1, keepdims=True)
        scales += LEAST_NOISE
    fit = gammaln((tails + 1) / 2) - gammaln(tails / 2) - np.log(tails * scales) / 2
    fit -= (tails + 1) / 2 * np.log1p(squares / scales / tails).mean(axis=1, keepdims=True)
    return float(constants.TAILS[fit.argmax()])
