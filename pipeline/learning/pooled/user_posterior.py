"""Which group each user belongs to, whether they respond, and how large they are.

A user of group j moves by the group's transitions, and answers a signal with

    size × shape_j[context, state] × exposure + the rest of the bias + noise.

The size is 0 unless the user responds, and then lognormal. That prior is held as a mixture of
normals, so size and bias integrate out exactly: a user who was seldom left alone gets credit for
only a part of a good record. One rare, very wide normal lets a very large user be believed.

After each measured signal, a user may *give up*, with the chance 1 − exp(−hazard). Later signals
then have no effect. The posterior sums over every group, and over every such change point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.compiled import kernel, step
from crb.pipeline.learning import constants
from crb.pipeline.learning.fatigue import fatigue_factors
from crb.pipeline.learning.pooled.noise import signal_tail, student_weights
from crb.pipeline.learning.pooled.signals import Signals

# The normals' places and common width, in standard deviations of the logarithm of the size.
_NODES = np.arange(-2.4, 3.3, 0.8)
_WIDTH = 0.42
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2 / (1 - _WIDTH**2))
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()
# A hypothesis is dropped if its log-likelihood is this far below the best one's.
_NEGLIGIBLE = 14.0


@dataclass(frozen=True)
class Groups:
    """What users share, apart from their priors."""

    shapes: Floats  # [G·(S + 1), J]
    rates: Floats  # [H], of the exposure's columns
    dispersion: float  # The standard deviation of the logarithm of a responder's size.
    variability: float  # The variance that a signal adds to a reading, over `response_power`.
    tail: float  # Of the noise.
    hazard: float = 0.0  # Of giving up, for each signal.


@dataclass(frozen=True)
class UserPrior:
    log_shares: Floats  # [J, n], of the groups, with the likelihood of the user's transitions
    responds: Floats  # [n], a chance
    sizes: Floats  # [n], the mean for a user who responds


@dataclass(frozen=True)
class Weighting:
    """How far each of m signals is trusted. It follows from the last posterior."""

    response_power: Floats  # [m], the mean square of the user's effect, with a share of the prior's
    robustness: Floats  # [m], Student's weights

    def variances(self, signals: Signals, groups: Groups) -> Floats:
        """Return the variance [m] of each signal's reading, for an event of typical length."""
        noise = signals.baseline.noise[signals.users] * signals.baseline.long_run_factor
        return noise + groups.variability * self.response_power

    def precisions(self, signals: Signals, groups: Groups) -> Floats:
        weights = signals.recency * signals.lengths * self.robustness
        return weights / self.variances(signals, groups)


class UserPosterior(NamedTuple):
    """The posterior moments of n users with m signals.

    A `score` is a derivative of the user's log-likelihood.
    """

    memberships: Floats  # [J, n], distributions
    sizes: Floats  # [J, n], the mean within each group
    size_squares: Floats  # [J, n]
    log_size_scores: Floats  # [J, n], by the logarithm of each group's prior size
    size_biases: Floats  # [J, n], the mean of the size times the bias
    confounded: Floats  # [J, n], the precision on the size that the unknown bias costs
    responds: Floats  # [n]
    dispersion_scores: Floats  # [n], by its logarithm
    hazard_scores: Floats  # [n], or 0 where the hazard is 0
    biases: Floats  # [n], what the signalled readings add to the baseline's error
    bias_squares: Floats  # [n]
    size_precisions: Floats  # [n], of the readings on the size over the prior one
    log_likelihoods: Floats  # [n], up to terms that the weighting alone fixes
    fitted: Floats  # [m], the mean of the effect
    fitted_squares: Floats  # [m]
    fitted_biases: Floats  # [m], the mean of the effect times the bias
    active: Floats  # [m], the chance that the user had not given up, weighted by their size
    exposure: Floats  # [m], the factor for that, and for fatigue, wear and the fleet's level
    precisions: Floats  # [m], as they were used

    @classmethod
    def zeros(cls, groups: int, users: int, signals: int) -> "UserPosterior":
        """Return a posterior whose arrays are all 0, for moments to be added to."""
        return cls(
            memberships=np.zeros((groups, users)),
            sizes=np.zeros((groups, users)),
            size_squares=np.zeros((groups, users)),
            log_size_scores=np.zeros((groups, users)),
            size_biases=np.zeros((groups, users)),
            confounded=np.zeros((groups, users)),
            responds=np.zeros(users),
            dispersion_scores=np.zeros(users),
            hazard_scores=np.zeros(users),
            biases=np.zeros(users),
            bias_squares=np.zeros(users),
            size_precisions=np.zeros(users),
            log_likelihoods=np.zeros(users),
            fitted=np.zeros(signals),
            fitted_squares=np.zeros(signals),
            fitted_biases=np.zeros(signals),
            active=np.zeros(signals),
            exposure=np.zeros(signals),
            precisions=np.zeros(signals),
        )

    def effect_scores(self, signals: Signals) -> Floats:
        """Return the log-likelihood's derivatives [m] by the logarithm of each signal's effect."""
        explained = self.fitted_squares + self.fitted_biases
        return self.precisions * (self.fitted * signals.values - explained)

    def bias_scores(self, signals: Signals) -> Floats:
        """Return the log-likelihood's derivatives [n] by the prior mean of each user's bias."""
        errors = signals.values - self.fitted - self.biases[signals.users]
        return signals.by_user(self.precisions * errors)

    def squared_errors(self, signals: Signals) -> Floats:
        """Return each signal's expected squared error [m], scaled to an event of typical length."""
        values, users = signals.values, signals.users
        squares = values * (values - 2 * (self.fitted + self.biases[users]))
        squares += self.fitted_squares + 2 * self.fitted_biases + self.bias_squares[users]
        return np.maximum(squares, 0) * signals.lengths


def infer(
    signals: Signals, groups: Groups, prior: UserPrior, weighting: Weighting
) -> UserPosterior:
    """Return the users' posteriors, given the shared parameters and the signals' weighting."""
    group_count, users = prior.log_shares.shape
    posterior = UserPosterior.zeros(group_count, users, len(signals.values))._replace(
        exposure=fatigue_factors(groups.rates, signals.columns),
        precisions=weighting.precisions(signals, groups),
    )
    _integrate(
        signals.first,
        signals.cells,
        signals.values,
        np.ascontiguousarray(groups.shapes, float),
        np.ascontiguousarray(prior.log_shares, float),
        np.stack([prior.responds, prior.sizes, signals.baseline.bias_variance], dtype=float),
        _normals(groups.dispersion),
        groups.hazard,
        posterior,
    )
    np.multiply(posterior.exposure, posterior.active, out=posterior.exposure)
    return posterior


def first_weighting(signals: Signals, prior: UserPrior, power: float) -> Weighting:
    """Return the initial weighting, from the prior alone. `power` is the shapes' mean square."""
    squares = power * (prior.responds * prior.sizes**2)[signals.users]
    return Weighting(squares, np.ones(len(squares)))


def reweigh(
    signals: Signals, groups: Groups, prior: UserPrior, power: float, posterior: UserPosterior
) -> tuple[Weighting, Floats]:
    """Return the next weighting, and each signal's expected squared error [m] at typical length."""
    counts = np.maximum(np.diff(signals.first), 1)
    own = (signals.by_user(posterior.fitted_squares) / counts)[signals.users]
    response_power = (own + first_weighting(signals, prior, power).response_power) / 2
    squares = posterior.squared_errors(signals)
    noise = signals.baseline.noise[signals.users]
    scale = noise + groups.variability * response_power
    robustness = student_weights(squares / scale, signal_tail(groups.tail, scale, noise))
    return Weighting(response_power, robustness), squares


def _normals(dispersion: float) -> Floats:
    """Return the mixture of normals [5, K + 1] that stands for the lognormal prior of a size.

    The rows are weights, means and variances, and how the last two move with log `dispersion`. The
    last column is one normal with the moments of the whole, which is all that matters without data.
    """
    means = np.exp(dispersion * _NODES)
    means /= _NODE_WEIGHTS @ means
    slopes = dispersion * (_NODES - (_NODE_WEIGHTS * means) @ _NODES)
    variances = (dispersion * _WIDTH * means) ** 2
    weights = _NODE_WEIGHTS * (1 - constants.OUTLIER_CHANCE)
    usual = np.stack([weights, means, variances, means * slopes, 2 * variances * (1 + slopes)])
    mixture = np.column_stack([usual, [constants.OUTLIER_CHANCE, 1, constants.OUTLIER_SD**2, 0, 0]])
    return np.column_stack([mixture, [1, 1, mixture[0] @ (mixture[1] ** 2 + mixture[2]) - 1, 0, 0]])


class _Size(NamedTuple):
    """The posterior of one user's size over their prior mean size, under one hypothesis."""

    log_evidence: float
    responds: float
    mean: float
    square: float
    log_size_score: float
    dispersion_score: float


@step
def _size_posterior(precision: float, score: float, chance: float, normals: Floats) -> _Size:
    """Combine the hurdle prior with the log-likelihood score·θ − precision·θ²/2 of a size θ.

    The user responds with the prior `chance`, and `normals` are some columns of `_normals`.
    """
    # No normal's exponent is larger than this one, which keeps them all from overflowing.
    largest = 0.0
    for k in range(normals.shape[1]):
        mean, variance = normals[1, k], normals[2, k]
        pull = score - precision * mean
        exponent = mean * (score + pull) + variance * pull**2 / (1 + precision * variance)
        largest = max(largest, exponent)
    mass, sizes, squares, by_size, by_dispersion = 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(normals.shape[1]):
        mean, variance = normals[1, k], normals[2, k]
        pull, kept = score - precision * mean, 1 / (1 + precision * variance)
        exponent = mean * (score + pull) + variance * pull**2 * kept
        share = chance * normals[0, k] * np.sqrt(kept) * np.exp((exponent - largest) / 2)
        by_mean = pull * kept
        by_variance = (by_mean**2 - precision * kept) / 2
        mass += share
        sizes += share * (mean + variance * by_mean)
        squares += share * ((mean + variance * by_mean) ** 2 + variance * kept)
        by_size += share * (mean * by_mean + 2 * variance * by_variance)
        by_dispersion += share * (normals[3, k] * by_mean + normals[4, k] * by_variance)
    whole = mass + (1 - chance) * np.exp(-largest / 2)
    return _Size(
        log_evidence=np.log(whole) + largest / 2,
        responds=mass / whole,
        mean=sizes / whole,
        square=squares / whole,
        log_size_score=by_size / whole,
        dispersion_score=by_dispersion / whole,
    )


class _Hypothesis(NamedTuple):
    """That a user is in `group`, and that their signals had no effect from position `stop` on."""

    group: int
    stop: int
    log_weight: float  # The logarithm of its prior chance times its likelihood.
    hazard_score: float
    overlap: float  # The precision that the size and the bias have in common.
    precision: float  # On the size over the prior one, with the bias integrated out.
    size: _Size


@kernel
def _integrate(
    first: Ints,
    cells: Ints,
    values: Floats,
    shapes: Floats,
    log_shares: Floats,
    priors: Floats,
    normals: Floats,
    hazard: float,
    out: UserPosterior,
) -> None:
    """Integrate out each user's size, bias, group and change point, and add the moments to `out`.

    Its `exposure` and `precisions` are inputs. The rows of `priors` [3, n] are the chance of
    responding, a responder's mean size, and the variance of the bias.
    """
    exposure, precisions = out.exposure, out.precisions
    mixture, single = normals[:, :-1].copy(), normals[:, -1:].copy()
    hypotheses = [_Hypothesis(0, 0, 0.0, 0.0, 0.0, 0.0, _size_posterior(0.0, 0.0, 1.0, single))]
    for user in range(len(first) - 1):
        begin, end = first[user], first[user + 1]
        chance, size, bias_variance = priors[0, user], priors[1, user], priors[2, user]
        weight, total, square_sum = 0.0, 0.0, 0.0
        for at in range(begin, end):
            weight += precisions[at]
            total += precisions[at] * values[at]
            square_sum += precisions[at] * values[at] ** 2
        to_bias = bias_variance / (1 + bias_variance * weight)

        hypotheses.clear()
        best = -np.inf
        for group in range(shapes.shape[1]):
            overlap, precision, score = 0.0, 0.0, 0.0
            for stop in range(min(begin + 1, end), end + 1):
                if stop > begin:
                    shape = shapes[cells[stop - 1], group] * exposure[stop - 1]
                    overlap += precisions[stop - 1] * shape
                    precision += precisions[stop - 1] * shape * shape
                    score += precisions[stop - 1] * shape * values[stop - 1]
                if stop < end and hazard == 0:
                    continue
                survived = max(stop - begin - 1, 0) if hazard > 0 else 0
                log_prior, by_hazard = log_shares[group, user] - hazard * survived, -1.0 * survived
                if stop < end:
                    log_prior += np.log(-np.expm1(-hazard))
                    by_hazard += 1 / np.expm1(hazard)
                net_precision = max(precision - to_bias * overlap**2, 0.0) * size**2
                net_score = (score - to_bias * overlap * total) * size
                own = _size_posterior(
                    net_precision, net_score, chance, mixture if end > begin else single
                )
                log_weight = log_prior + own.log_evidence
                best = max(best, log_weight)
                hypotheses.append(
                    _Hypothesis(group, stop, log_weight, by_hazard, overlap, net_precision, own)
                )

        whole = 0.0
        for each in hypotheses:
            whole += _relative_weight(each.log_weight, best)
        out.log_likelihoods[user] = best + np.log(whole) + (to_bias * total**2 - square_sum) / 2
        out.bias_squares[user] = to_bias
        for each in hypotheses:
            share = _relative_weight(each.log_weight, best) / whole
            if share > 0:
                _add(out, user, begin, each, share, size, to_bias, total, shapes, cells)
        _normalise(out, user, begin, end)


@step
def _relative_weight(log_weight: float, best: float) -> float:
    if log_weight == best:  # This is the only hypothesis for most users, so it saves time.
        return 1.0
    return float(np.exp(log_weight - best)) if log_weight > best - _NEGLIGIBLE else 0.0


@step
def _add(
    out: UserPosterior,
    user: int,
    begin: int,
    hypothesis: _Hypothesis,
    share: float,
    prior_size: float,
    to_bias: float,
    total: float,
    shapes: Floats,
    cells: Ints,
) -> None:
    """Add one hypothesis's moments to the user's, weighted by its posterior `share`."""
    group, own = hypothesis.group, hypothesis.size
    mean, square = prior_size * own.mean, prior_size**2 * own.square
    # Given the size θ, the bias has the mean level − slope·θ and the variance to_bias.
    level, slope = to_bias * total, to_bias * hypothesis.overlap
    cross = level * mean - slope * square
    out.memberships[group, user] += share
    out.sizes[group, user] += share * mean
    out.size_squares[group, user] += share * square
    out.size_biases[group, user] += share * cross
    out.confounded[group, user] += share * slope * hypothesis.overlap
    out.log_size_scores[group, user] += share * own.log_size_score
    out.responds[user] += share * own.responds
    out.dispersion_scores[user] += share * own.dispersion_score
    out.hazard_scores[user] += share * hypothesis.hazard_score
    out.size_precisions[user] += share * hypothesis.precision
    out.biases[user] += share * (level - slope * mean)
    out.bias_squares[user] += share * (level * (level - slope * mean) - slope * cross)
    for at in range(begin, hypothesis.stop):
        shape = shapes[cells[at], group] * out.exposure[at]
        out.fitted[at] += share * mean * shape
        out.fitted_squares[at] += share * square * shape**2
        out.fitted_biases[at] += share * cross * shape
        out.active[at] += share * (abs(mean) + 1e-300)


@step
def _normalise(out: UserPosterior, user: int, begin: int, end: int) -> None:
    """Turn a user's sums into means within each group, and into chances of being active."""
    for group in range(len(out.memberships)):
        share = out.memberships[group, user]
        if share > 0:
            out.sizes[group, user] /= share
            out.size_squares[group, user] /= share
            out.size_biases[group, user] /= share
            out.confounded[group, user] /= share
    for at in range(end - 1, begin - 1, -1):
        out.active[at] /= out.active[begin]
