"""Users' chances of responding and their sizes, from their features: a hurdle model.

The chance is logistic in the features, and a responder's mean size log-linear. A user who is
noisier than their features suggest is likely to be larger too, which matters most where there are
no features. These, the sizes' dispersion, the exposure's rates, the hazard of giving up and the
trend of users' biases are fitted together, by Newton steps with a line search on the users'
marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.feature_terms import predictor
from crb.pipeline.learning.pooled.design import FeatureDesign
from crb.pipeline.learning.pooled.exposure import Exposure, sparse_prior_variances
from crb.pipeline.learning.pooled.ridge import Ridge
from crb.pipeline.learning.pooled.signals import Signals
from crb.pipeline.learning.pooled.user_posterior import UserPosterior
from crb.pipeline.records.features import UserFeatures
from crb.schemas.model_terms import SizeTerms

# The most that one step may change, as a root mean square over users.
_MOST_STEP = {
    "responds": 1.5,
    "size": 0.5,
    "dispersion": 0.6,
    "rates": 0.3,
    "hazard": 0.03,
    "levels": 0.4,
    "bias": 1.0,
}
# The line search: the most trials, the share of the first-order gain that a step must earn, and a
# gain in log-likelihood that is too small to search for.
_TRIALS, _SUFFICIENT_SHARE, _NEGLIGIBLE_GAIN = 3, 0.2, 0.1


@dataclass(frozen=True)
class SizePrior:
    terms: SizeTerms
    noise_exponent: float
    noise_range: tuple[float, float]  # Of the log ratio, so that a broken meter is no giant.

    def of(self, features: UserFeatures, log_noise_ratio: Floats) -> tuple[Floats, Floats]:
        """Return the chance of responding [n], and a responder's mean size [n]."""
        users, terms = len(log_noise_ratio), self.terms
        logs = self.noise_exponent * log_noise_ratio.clip(*self.noise_range)
        responds = expit(terms.intercept + predictor(terms.responds, features, users))
        return responds.clip(1e-4, 1 - 1e-4), np.exp(logs + predictor(terms.size, features, users))


@dataclass(frozen=True)
class SizeFit:
    """The current state of the hurdle model's fit, on a sample of n users."""

    _designs: tuple[FeatureDesign, FeatureDesign]  # For the chance and for the size.
    _noise_range: tuple[float, float]
    _columns: dict[str, Floats]  # For each part of the coefficients, what they multiply.
    _ridge: Ridge
    _wear_and_trend: tuple[int, int]  # Their places among the rates.

    @classmethod
    def start(
        cls,
        signals: Signals,
        features: UserFeatures,
        design: FeatureDesign,
        unexplained: float,
        groups: int,
        exposure: Exposure,
    ) -> Self:
        """Return the fit's starting point and its priors.

        Where the features leave the noise `unexplained`, load is trusted less and noise more.
        """
        ratio = signals.baseline.log_noise_ratio
        users = len(ratio)
        trust = (
            min(unexplained**2, constants.MOST_SPREAD_BY_NOISE / (ratio.std() + 1e-9))
            if users
            else 0.0
        )
        low, high = np.quantile(ratio, [0.01, 0.99]).tolist() if users else (0.0, 0.0)
        plain = FeatureDesign.of(features, users, plain=True)
        spreads = np.maximum(signals.columns.std(axis=1) if len(signals.users) else 0, 0.5)
        spreads = np.broadcast_to(spreads, len(signals.columns))
        columns = {
            "responds": np.column_stack([np.ones(users), plain.matrix]),
            "size": np.column_stack([ratio.clip(low, high), design.matrix]),
            "dispersion": np.ones((1, 1)),
            "rates": np.diag(spreads),
            "hazard": np.ones((1, 1)),
            "bias": signals.baseline.trend_columns.T,
            "levels": np.eye(groups),
        }
        ridge = Ridge.joined(
            _one(*constants.LOG_ODDS),
            plain.ridge(wider=constants.ODDS_OVER_SIZE),
            _one(trust, constants.NOISE_EXPONENT_SD),
            design.ridge(load_exponent=1 - trust),
            _one(*constants.LOG_DISPERSION),
            Ridge.of(np.zeros(len(spreads)), exposure.prior_sds(spreads)),
            _one(0.0, constants.HAZARD_SD),
            Ridge.of(np.zeros(3), np.ones(3)),
            Ridge.of(np.zeros(groups), np.ones(groups)),
        )
        if groups > 1:  # Nearly all respond at first, or a group of small users could seem not to.
            first = np.append(constants.FIRST_LOG_ODDS, ridge.coefficients[1:])
            ridge = replace(ridge, coefficients=first)
        return cls(
            _designs=(plain, design),
            _noise_range=(low, high),
            _columns=columns,
            _ridge=ridge,
            _wear_and_trend=exposure.wear_and_trend,
        )

    @property
    def dispersion(self) -> float:
        return float(np.exp(self._part("dispersion")[0]).clip(*constants.DISPERSIONS))

    @property
    def rates(self) -> Floats:
        """Return the exposure's rates [H]."""
        return self._part("rates")

    @property
    def hazard(self) -> float:
        """Return the hazard of giving up, for each signal. A negligible one is 0."""
        hazard = float(self._part("hazard")[0])
        return hazard if hazard > constants.LEAST_WEAR else 0.0

    def with_decline_as_hazard(self) -> Self:
        """Return the fit with its wear and its trend turned into a hazard of giving up.

        The posterior has no slope at a hazard of exactly 0, so a fit of it needs such a start. A
        steady fleet keeps the hazard 0, and is spared the sums over change points.
        """
        coefficients = self._ridge.coefficients.copy()
        decline = coefficients[self._sparse_places].sum()
        if decline <= constants.LEAST_DECLINE:
            return self
        coefficients[self._sparse_places] = 0
        coefficients[self._places("hazard")] = decline
        return replace(self, _ridge=replace(self._ridge, coefficients=coefficients))

    @property
    def bias_shift(self) -> Floats:
        """Return the shift [3] of the biases' trend, for `BaselineError.moved`."""
        return self._part("bias")

    def on_sample(self) -> tuple[Floats, Floats]:
        """Return the sampled users' chances of responding [n], and responders' mean sizes [n]."""
        odds, logs = (self._columns[name] @ self._part(name) for name in ("responds", "size"))
        return expit(odds).clip(1e-4, 1 - 1e-4), np.exp(logs.clip(-5, 5))

    def prior(self) -> SizePrior:
        responds, size = self._part("responds"), self._part("size")
        terms = SizeTerms(
            size=self._designs[1].terms(size[1:]),
            responds=self._designs[0].terms(responds[1:]),
            intercept=float(responds[0]),
        )
        return SizePrior(terms, float(size[0]), self._noise_range)

    def step(
        self,
        signals: Signals,
        posterior: UserPosterior,
        infer: Callable[[Self, Floats], UserPosterior],
    ) -> tuple[Self, Floats, UserPosterior]:
        """Take one Newton step, shortened until it raises the posterior density enough.

        Returns the better fit, the factors [J] on the groups' shapes that go with it, and the
        users' posterior under both. `infer` gives that posterior for any fit and factors.
        """
        information, gradient = self._derivatives(signals, posterior)
        sparse = self._sparse_places
        variances = sparse_prior_variances(*self._ridge.marginal(sparse, information, gradient))
        ridge = self._ridge.with_variances(sparse, variances)
        curvature, gradient = ridge.with_prior(information, gradient)
        direction = self._bounded_step(curvature, gradient)
        length, levels = 1.0, self._places("levels")

        before = posterior.log_likelihoods.sum() + ridge.log_prior
        for _ in range(_TRIALS):
            step = length * direction
            trial = replace(ridge, coefficients=ridge.coefficients + step)
            factors = np.exp(step[levels])
            posterior = infer(replace(self, _ridge=trial), factors)
            gain, slope = (
                posterior.log_likelihoods.sum() + trial.log_prior - before,
                gradient @ step,
            )
            if gain >= _SUFFICIENT_SHARE * slope or abs(slope) < _NEGLIGIBLE_GAIN:
                break
            top_of_parabola = slope / (slope - gain) / 2
            length *= float(np.clip(top_of_parabola, 0.1, 0.5))
        step[levels] = 0  # The shapes take those over.
        return replace(self, _ridge=ridge.moved(step, curvature)), factors, posterior

    def _derivatives(self, signals: Signals, posterior: UserPosterior) -> tuple[Floats, Floats]:
        """Return the log-likelihood's information [P, P] and gradient [P]."""
        told, chances = np.flatnonzero(np.diff(signals.first)), self.on_sample()[0]
        columns = {name: self._columns[name][told] for name in ("responds", "size", "bias")}

        def rows(
            odds: Floats, levels: Floats, dispersion: Floats, rates: Floats, bias: Floats
        ) -> Floats:
            """Return derivatives by each coefficient, from those by each user's own parameters."""
            responds = columns["responds"] * odds[told, None]
            size = columns["size"] * levels.sum(axis=0)[told, None]
            trend = columns["bias"] * bias[told, None]
            own = dispersion[told, None], rates.T[told], trend, levels.T[told]
            return np.hstack([responds, size, *own])

        by_signal = -posterior.effect_scores(signals)
        by_rate = np.array([signals.by_user(by_signal * each) for each in signals.columns])
        scores = rows(
            posterior.responds - chances,
            posterior.log_size_scores,
            posterior.dispersion_scores,
            np.vstack([by_rate, posterior.hazard_scores]),
            posterior.bias_scores(signals),
        )
        gradient, rates = scores.sum(axis=0), self._places("rates")

        # Far from the optimum, the scores' outer product misjudges the rates' curvature. So each
        # rate is split in two. Between users it shifts their log sizes, and within a user it has
        # the curvature of least squares. A hazard needs the outer product, for its cross terms.
        shifts = np.zeros((len(by_rate) + 1, len(chances)))
        within: Floats = np.zeros((len(by_rate), len(by_rate)))
        if not self.hazard:
            means, within = _split_columns(signals, posterior)
            shifts[:-1] = -means
            scores[:, rates] = (shifts[:-1] * posterior.log_size_scores.sum(axis=0)).T[told]

        # The outer product also understates the curvature where users are much alike. So half of
        # what a normal with the sizes' mean and variance would give is added to it.
        square, odds = np.exp(self.dispersion**2), chances * (1 - chances)
        variance, none = chances * (square - chances), np.zeros_like(chances)
        weight = posterior.size_precisions / (1 + posterior.size_precisions * variance)
        groups, of_mean, of_variance = (
            posterior.memberships,
            chances * weight**0.5,
            2 * variance * weight,
        )
        by_mean = rows(odds * weight**0.5, groups * of_mean, none, shifts * of_mean, none)
        by_variance = rows(
            odds * (square - 2 * chances) * weight,
            groups * of_variance,
            2 * self.dispersion**2 * chances * square * weight,
            shifts * of_variance,
            none,
        )
        information = scores.T @ scores + by_mean.T @ by_mean / 2 + by_variance.T @ by_variance / 4
        information[rates, rates] += within
        levels, count = self._places("levels"), len(groups)
        information[levels, levels] += (np.eye(count) - 1 / count) / constants.LEVELS_APART_SD**2
        return information, gradient

    def _bounded_step(self, curvature: Floats, gradient: Floats) -> Floats:
        """Return a Newton step in which no part of the coefficients moves beyond its bound.

        A part that would go too far is held at its bound, and the others are solved again.
        """
        step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
        while free.any():
            pull = gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
            step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
            excess = {
                name: np.sqrt(np.mean((columns @ step[self._places(name)]) ** 2)) / _MOST_STEP[name]
                for name, columns in self._columns.items()
                if columns.size and free[self._places(name)].any()
            }
            worst = max(excess, key=excess.__getitem__, default=None)
            if worst is None or not excess[worst] > 1:
                break
            step[self._places(worst)] /= excess[worst]
            free[self._places(worst)] = False
        return step

    @property
    def _sparse_places(self) -> Ints:
        """Return the positions of the wear and the trend among the coefficients."""
        return np.array([self._places("rates").start + each for each in self._wear_and_trend])

    def _part(self, name: str) -> Floats:
        return self._ridge.coefficients[self._places(name)]

    def _places(self, name: str) -> slice:
        sizes = [columns.shape[1] for columns in self._columns.values()]
        position = list(self._columns).index(name)
        return slice(sum(sizes[:position]), sum(sizes[: position + 1]))


def _split_columns(signals: Signals, posterior: UserPosterior) -> tuple[Floats, Floats]:
    """Return users' means [H, n] of the exposure's columns, and the information [H, H] about them.

    Each signal weighs what its reading can tell of a relative change in its effect.
    """
    weights = posterior.precisions * posterior.fitted**2
    means = np.array([signals.by_user(weights * each) for each in signals.columns])
    means /= signals.by_user(weights) + 1e-300
    centred = signals.columns - means[:, signals.users]
    return means, (centred * weights) @ centred.T


def _one(mean: float, sd: float) -> Ridge:
    return Ridge.of(np.array([mean]), np.array([sd]))
