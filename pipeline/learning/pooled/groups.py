"""Groups of users who behave alike, fitted by expectation-maximisation on a sample.

There are a fixed number of them. Groups that the data do not tell apart shrink to the same tables,
so that too many do little harm.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.learning.pooled.baseline_error import Corrected
from crb.pipeline.learning.pooled.rates import Sums
from crb.pipeline.learning.pooled.shapes import fit_shapes
from crb.pipeline.learning.pooled.transitions import fleet_transitions, group_transitions
from crb.pipeline.learning.pooled.user_posterior import Groups, Likelihood, UserPosterior

_ITERATIONS = 10
_GUESSED_SIZE_SPREAD = 0.25
# While groups form they are shrunk only lightly, or they would never part.
_FORMING_STRENGTH = 8.0
# For the last family, the whole fleet's shares of the groups count as this many users.
_BORROWED_USERS = 5
# For the others they count as this share of the family, so that users who behave like another
# family's can follow them. Cohorts that say nothing then hide no pattern that cuts across them.
_STRAYING_SHARE = 0.05


def fit_groups(
    data: Corrected, transitions: csr_array, families: Ints, homes: Ints
) -> tuple[Groups, UserPosterior]:
    """Group j starts from the users of family `homes[j]`. They may then join any group."""
    sums, users = data.sums, len(families)
    contexts, states = sums.weight.shape[0], sums.weight.shape[1] - 1
    table = (contexts, states, 2, states)
    by_cell = transitions.T
    fleet = fleet_transitions((by_cell @ np.ones(users)).reshape(table))
    at_home = homes[:, None] == np.arange(homes.max() + 1)
    in_family = (families == np.arange(homes.max() + 1)[:, None]).astype(float)

    posterior = _first_members(at_home[:, families])
    power = _power(sums)
    typical_noise = float(np.median(data.noise)) if users else 0.0
    size_spread, variability = _GUESSED_SIZE_SPREAD, max(power - typical_noise, 0.01 * power) / 2

    for iteration in range(_ITERATIONS + 1):
        formed = iteration == _ITERATIONS
        counts = (by_cell @ posterior.memberships.T.astype(np.float32)).T.reshape(-1, *table)
        weights = posterior.memberships / (data.noise + variability * posterior.variance_scale)
        squares = (weights * (posterior.sizes**2 + posterior.size_variances)).astype(np.float32)
        total = sums.total - sums.weight * posterior.biases.astype(np.float32)
        shapes, shape_variances = fit_shapes(
            np.einsum("gsn,jn->gsj", sums.weight, squares),
            np.einsum("gsn,jn->gsj", total, (weights * posterior.sizes).astype(np.float32)),
            power,
            formed=formed,
        )
        groups = Groups(
            shares=_shares(posterior.memberships, in_family, at_home),
            transitions=group_transitions(
                counts.astype(float), fleet, None if formed else _FORMING_STRENGTH
            ),
            shapes=shapes,
            shape_variances=shape_variances,
            size_spread=size_spread,
            power=power,
            variability=variability,
        )
        likelihood = Likelihood(groups, data, transitions, groups.shares[:, families])
        last, posterior = (
            posterior,
            likelihood.posterior(np.ones(users), posterior.prior_scale, posterior.variance_scale),
        )
        if not formed:
            posterior, size_spread = _centre_sizes(posterior, last.prior_scale, size_spread)
        variability = fit_variability(
            groups, data, last.variance_scale, posterior.misfit, sums.count
        )
    return replace(groups, size_spread=size_spread, variability=variability), posterior


def fit_variability(
    groups: Groups, data: Corrected, variance_scale: Floats, misfit: Floats, freedom: Floats
) -> float:
    """A scoring step towards the variability at which `misfit` [n] matches `freedom` [n]."""
    share = groups.variability * variance_scale / (data.noise + groups.variability * variance_scale)
    excess = np.minimum(misfit, 10 * (freedom + 1)) - freedom
    step = (share * excess).sum() / ((share**2 * freedom).sum() + 1)
    return max(groups.variability * float(np.clip(1 + step, 0.1, 10)), 1e-3 * groups.power)


def _first_members(allowed: Bools) -> UserPosterior:
    """Users spread over their `allowed` groups [J, n] by a fixed draw, all of the same size."""
    memberships = np.random.default_rng(0).random(allowed.T.shape).T ** 8 * allowed
    ones, zeros = np.ones(allowed.shape), np.zeros(allowed.shape)
    return UserPosterior(
        memberships=np.ascontiguousarray(memberships / memberships.sum(axis=0)),
        sizes=ones,
        size_variances=zeros,
        reducible=zeros,
        biases=zeros[0],
        prior_scale=ones[0],
        variance_scale=ones[0],
        misfit=zeros[0],
        size_precisions=zeros[0],
        size_scores=zeros[0],
    )


def _power(sums: Sums) -> float:
    """The mean square of a response, with the few largest users held down."""
    counts = sums.count[sums.count > 0]
    if len(counts) == 0:
        return 1.0
    squares = sums.squares[sums.count > 0] / counts
    most = 10 * np.quantile(squares, 0.95, method="lower") or np.inf
    return float(np.average(np.minimum(squares, most), weights=counts)) + 1e-12


def _centre_sizes(
    posterior: UserPosterior, prior_scale: Floats, spread: float
) -> tuple[UserPosterior, float]:
    """Moves each group's mean size into its shape, and estimates the spread about that mean.

    Both steps weigh a user by how much was learned of them, which is far quicker than plain
    expectation-maximisation where most users have had few signals. The guess counts as one user.
    """
    weights = posterior.memberships / prior_scale
    learned = 1 - posterior.size_variances / (spread * prior_scale)
    shifts = posterior.sizes - 1
    means = (weights * shifts).sum(axis=1) / ((weights * learned).sum(axis=1) + 1)
    means = np.clip(means, -0.5, 1)[:, None]
    shifts -= means * learned
    strayed = (weights * shifts**2).sum() + _GUESSED_SIZE_SPREAD
    spread = float(strayed / ((posterior.memberships * learned).sum() + 1))
    variances = posterior.size_variances / (1 + means) ** 2
    return replace(posterior, sizes=1 + shifts / (1 + means), size_variances=variances), spread


def _shares(memberships: Floats, in_family: Floats, at_home: Bools) -> Floats:
    counts = np.einsum("jn,fn->jf", memberships, in_family)
    counts[:, :-1] += at_home[:, :-1]
    overall = memberships.sum(axis=1) + 0.01
    borrowed = np.append(_STRAYING_SHARE * in_family[:-1].sum(axis=1), _BORROWED_USERS)
    counts += np.outer(overall / overall.sum(), borrowed)
    shares: Floats = counts / counts.sum(axis=0)
    return shares
