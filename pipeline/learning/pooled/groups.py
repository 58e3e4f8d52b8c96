"""Groups of users who behave alike, fitted on a sample together with the users' priors.

There are a fixed number of groups. Those that the data do not tell apart shrink to the same tables,
so that too many do little harm. Each round updates the groups' tables and then the priors, with the
users' posteriors found anew after each.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.fatigue import fatigue_factors
from crb.pipeline.learning.pooled.shapes import Shapes, fit_shapes
from crb.pipeline.learning.pooled.signals import Signals
from crb.pipeline.learning.pooled.size_prior import SizeFit, SizePrior
from crb.pipeline.learning.pooled.transitions import fleet_transitions, group_transitions
from crb.pipeline.learning.pooled.user_posterior import (
    Groups,
    UserPosterior,
    UserPrior,
    Weighting,
    first_weighting,
    infer,
    reweigh,
)

_ROUNDS_FOR_ONE_GROUP, _ROUNDS_FOR_GROUPS = 5, 8
_EARLY_ROUNDS = 3
# The rounds that follow where users may be giving up, to tell that from other kinds of decline.
_ROUNDS_FOR_HAZARD = 4


@dataclass(frozen=True)
class GroupFit:
    """The fitted groups, and the priors of their users."""

    groups: Groups
    shapes: Shapes
    shares: Floats  # [J, F], of each family's users
    transitions: Floats  # [J, G, S, 2, S]
    sizes: SizePrior
    power: float  # The mean square of the shapes.
    bias_shift: Floats  # [3], for `BaselineError.moved`
    kinds_z: float  # What `evidence_of_kinds` finds that these groups have left unexplained.


@dataclass(frozen=True)
class _Progress:
    """The state of the fit between two rounds."""

    sizes: SizeFit
    groups: Groups
    prior: UserPrior
    posterior: UserPosterior
    weighting: Weighting
    power: float


@dataclass(frozen=True)
class GroupSample:
    """The n users on whom groups are fitted. `families` [n] count from 0."""

    signals: Signals
    transitions: csr_array  # [n, G·S·2·S]
    families: Ints
    cells: tuple[int, int]  # G and S + 1
    tail: float  # Of the noise.
    derived: bool  # Whether states are derived from users' histories, and not observed.

    def fit(self, sizes: SizeFit, homes: Ints) -> GroupFit:
        """Fit the mixture of groups and the users' priors, in alternating rounds.

        Group j starts from the users of family `homes[j]`. They may then join any group.
        """
        progress = self._round(self._start(sizes, homes), homes, early=True)
        if len(homes) > 1:
            tilted = _spectral_init(self._signals(progress.sizes), progress.posterior, self.cells)
            progress = replace(progress, posterior=progress.posterior._replace(memberships=tilted))
        for done in range(1, _ROUNDS_FOR_GROUPS if len(homes) > 1 else _ROUNDS_FOR_ONE_GROUP):
            progress = self._round(progress, homes, early=done < _EARLY_ROUNDS)
        progress = self._try_giving_up(progress, homes)

        signals, posterior = self._signals(progress.sizes), progress.posterior
        shapes = self._shapes(progress, formed=True)
        return GroupFit(
            groups=replace(progress.groups, shapes=shapes.means.reshape(-1, len(homes))),
            shapes=shapes,
            shares=_shares(posterior.memberships, self.families, homes),
            transitions=self._moves(posterior.memberships, strength=None),
            sizes=progress.sizes.prior(),
            power=progress.power,
            bias_shift=progress.sizes.bias_shift,
            kinds_z=evidence_of_kinds(signals, posterior, signals.cells // self.cells[1]),
        )

    def _start(self, sizes: SizeFit, homes: Ints) -> _Progress:
        """Spread users over their family's groups by a fixed draw, at their prior sizes."""
        draws = np.random.default_rng(0).random((len(self.families), len(homes))).T ** 8
        memberships = draws * (homes[:, None] == self.families)
        memberships /= memberships.sum(axis=0)
        prior = UserPrior(memberships, *sizes.on_sample())
        means = np.broadcast_to(prior.responds * prior.sizes, memberships.shape)
        posterior = UserPosterior.zeros(
            len(homes), len(self.families), len(self.signals.values)
        )._replace(
            memberships=memberships,
            sizes=means,
            size_squares=means**2,
            active=np.ones(len(self.signals.values)),
        )
        no_shapes = np.zeros((np.prod(self.cells), len(homes)))
        variability, power = constants.GUESSED_VARIABILITY, _power(self.signals, prior, self.tail)
        groups = Groups(no_shapes, sizes.rates, sizes.dispersion, variability, self.tail)
        return _Progress(
            sizes, groups, prior, posterior, first_weighting(self.signals, prior, power), power
        )

    def _round(self, progress: _Progress, homes: Ints, *, early: bool = False) -> _Progress:
        """Update the groups' tables, then the priors, and then the signals' weighting."""
        memberships = progress.posterior.memberships
        shapes = self._shapes(progress, formed=False, early=early).means.reshape(-1, len(homes))
        moves = None if self.derived else self._moves(memberships, constants.FORMING_STRENGTH)
        shares = _shares(memberships, self.families, homes)[:, self.families]
        log_shares = group_log_shares(shares, moves, self.transitions)

        def under(sizes: SizeFit, factors: Floats) -> tuple[Signals, Groups, UserPrior]:
            """Return what follows from a fit, and from `factors` [J] on the groups' shapes."""
            groups = replace(
                progress.groups,
                shapes=shapes * factors,
                rates=sizes.rates,
                dispersion=sizes.dispersion,
                hazard=sizes.hazard,
            )
            return self._signals(sizes), groups, UserPrior(log_shares, *sizes.on_sample())

        def posterior_under(sizes: SizeFit, factors: Floats) -> UserPosterior:
            return infer(*under(sizes, factors), progress.weighting)

        before = posterior_under(progress.sizes, np.ones(len(homes)))
        sizes, factors, posterior = progress.sizes.step(
            self._signals(progress.sizes), before, posterior_under
        )
        signals, groups, prior = under(sizes, factors)
        power = _power(signals, prior, self.tail)
        weighting, squares = reweigh(signals, groups, prior, power, posterior)
        groups = replace(groups, variability=_fit_variability(signals, groups, weighting, squares))
        return _Progress(sizes, groups, prior, posterior, weighting, power)

    def _try_giving_up(self, progress: _Progress, homes: Ints) -> _Progress:
        """Put any decline down to users who give up, and keep that fit if it is the likelier."""
        trial = replace(progress, sizes=progress.sizes.with_decline_as_hazard())
        for _ in range(_ROUNDS_FOR_HAZARD):
            if trial.sizes.hazard:
                trial = self._round(trial, homes)
        if not trial.sizes.hazard:
            return progress
        # Likelihoods are comparable only under one weighting, and this one favours the first fit.
        weighting, variability = progress.weighting, progress.groups.variability

        def log_likelihood(fit: _Progress) -> float:
            groups = replace(fit.groups, variability=variability)
            posterior = infer(self._signals(fit.sizes), groups, fit.prior, weighting)
            return float(posterior.log_likelihoods.sum())

        return max(progress, trial, key=log_likelihood)

    def _signals(self, sizes: SizeFit) -> Signals:
        return self.signals.less_bias(sizes.bias_shift)

    def _shapes(self, progress: _Progress, *, formed: bool, early: bool = False) -> Shapes:
        signals = self._signals(progress.sizes)
        data = _shape_data(signals, progress.groups, progress.weighting, progress.posterior)
        precision, score = data.reshape(2, *self.cells, -1)
        # Most of what derived states mean is in the terms for fatigue and wear. So they count for
        # nothing until those have had their first steps, and are then guessed to add little.
        states = (0.0 if early else constants.DERIVED_STATES_SHARE) if self.derived else 1.0
        return fit_shapes(precision, score, progress.power, states, formed=formed)

    def _moves(self, memberships: Floats, strength: float | None) -> Floats:
        """Return the groups' transition probabilities [J, G, S, 2, S]."""
        counts = (self.transitions.T @ memberships.T.astype(np.float32)).T
        counts = counts.reshape(-1, *self._fleet_moves.shape).astype(float)
        return group_transitions(counts, self._fleet_moves, strength)

    @cached_property
    def _fleet_moves(self) -> Floats:
        contexts, states = self.cells[0], self.cells[1] - 1
        counts = self.transitions.T @ np.ones(len(self.families))
        return fleet_transitions(counts.reshape(contexts, states, 2, states))


def evidence_of_kinds(signals: Signals, posterior: UserPosterior, contexts: Ints) -> float:
    """Return the z-score of a test that users differ in how they respond to each context.

    If they do, two of a user's errors are more alike within a context than across contexts. Each
    user's sum of products within contexts is compared with its mean over all permutations of their
    errors. `contexts` [m] are those of the signals.
    """
    counts = np.diff(signals.first)
    errors = np.sqrt(posterior.precisions) * (signals.values - posterior.fitted)
    errors -= (signals.by_user(errors) / np.maximum(counts, 1))[signals.users]
    places = signals.users, contexts
    shape = len(counts), contexts.max(initial=0) + 1
    sums, sizes = (csr_array((each, places), shape) for each in (errors, np.ones(len(errors))))
    squares = signals.by_user(errors**2)
    pairs: Floats = sizes.power(2).sum(axis=1) - counts
    # The errors add up to 0, so all of a user's pairs together have the product −squares.
    expected = -squares * pairs / np.maximum(counts * (counts - 1), 1)
    excess = (sums.power(2).sum(axis=1) - squares - expected) / np.maximum(counts, 1)
    return float(excess.sum() / np.sqrt(excess @ excess + 1e-9))


def group_log_shares(shares: Floats, moves: Floats | None, transitions: csr_array | None) -> Floats:
    """Return the log prior `shares` [J, n] plus the log-likelihood of the users' `transitions`.

    `moves` are the groups' transition probabilities.

    Derived states only repeat whom the program chose and what they gave, so they have no say.
    """
    with np.errstate(divide="ignore"):
        logs = np.log(shares)
    if moves is None or transitions is None:
        return logs
    table = np.log(moves.reshape(len(moves), -1).T + 1e-6).astype(np.float32, "C")
    return np.asarray(np.add(logs, (transitions @ table).T, order="C"))


def _fit_variability(
    signals: Signals, groups: Groups, weighting: Weighting, squares: Floats
) -> float:
    """Return the variability after one scoring step on the signals' squared errors [m]."""
    added = groups.variability * weighting.response_power
    scale = signals.baseline.noise[signals.users] + added
    excess = np.minimum(weighting.robustness * squares / scale, 30) - 1
    share = added / scale
    step = (signals.recency * share) @ excess / (signals.recency @ share**2 + 1)
    return max(groups.variability * float(np.clip(1 + step, 0.1, 10)), constants.LEAST_VARIABILITY)


def _shape_data(
    signals: Signals, groups: Groups, weighting: Weighting, posterior: UserPosterior
) -> Floats:
    """Return the precisions and scores [2, cells, J] for EM's update of the shapes.

    The new shapes are trusted as far as the sizes are known.
    """
    exposure = fatigue_factors(groups.rates, signals.columns)
    weights = weighting.precisions(signals, groups) * posterior.active * exposure

    def summed(by_signal: Floats, by_user: Floats) -> Floats:
        layout = by_signal, signals.cells, signals.first
        matrix = csc_array(layout, (len(groups.shapes), by_user.shape[1]))
        return np.asarray(matrix @ (posterior.memberships * by_user).T)

    products = summed(weights * signals.values, posterior.sizes)
    products -= summed(weights, posterior.size_biases)
    squares = summed(weights * exposure, posterior.size_squares)
    precision = summed(weights * exposure, posterior.sizes**2)
    return np.stack([precision, products * precision / np.maximum(squares, 1e-300)])


def _spectral_init(signals: Signals, posterior: UserPosterior, cells: tuple[int, int]) -> Floats:
    """Return memberships [J, n], tilted along the two principal components of users' errors.

    From a random start alone, groups part so slowly that the sizes' prior takes their differences.
    """
    groups, users = posterior.memberships.shape
    scores = csr_array(
        (posterior.effect_scores(signals), (signals.users, signals.cells)), (users, np.prod(cells))
    )
    scores.data = np.tanh(scores.data)
    products = (scores.T @ scores).toarray()
    scale = 1 / np.sqrt(products.diagonal() + 1)
    np.fill_diagonal(products, 0)
    directions = np.linalg.eigh(products * scale * scale[:, None])[1][:, :-3:-1]
    along = (scores @ (directions * scale[:, None])).T
    along /= (
        np.sqrt(
            np.square(along).sum(axis=1, keepdims=True) / max((along != 0).any(axis=0).sum(), 1)
        )
        + 1e-12
    )
    signs = np.resize([[1, 0.5], [-1, -0.5], [1, -0.5], [-1, 0.5]], (groups, 2))
    tilted = posterior.memberships * np.exp(constants.GROUP_TILT * (signs @ along).clip(-3, 3))
    return np.asarray(tilted / tilted.sum(axis=0))


def _power(signals: Signals, prior: UserPrior, tail: float) -> float:
    """Estimate the shapes' mean square: that of responses net of noise, over the prior sizes'."""
    counts = signals.by_user(signals.recency)
    if not (seen := counts > 0).any():
        return 1.0
    sizes = (prior.responds * prior.sizes**2)[seen]
    squares = signals.by_user(signals.recency * signals.values**2)[seen] / counts[seen] / sizes
    noise = signals.baseline.noise[seen] * tail / (tail - 2) / sizes
    # The few largest users, and the noisiest, are held down. The cap is never below a usual
    # reading, which is 1, or else a fleet in which only a few respond would seem to give nothing.
    most = 10 * max(np.quantile(squares, 0.95, method="lower"), 1)
    weights = counts[seen] / (noise + np.median(squares) + 1e-12)
    net = np.average(np.minimum(squares, most) - np.minimum(noise, most), weights=weights)
    rates = signals.by_user(signals.recency * signals.values)[seen] / counts[seen] / sizes**0.5
    return float(
        max(net, np.average(rates.clip(-(most**0.5), most**0.5), weights=weights) ** 2)
        + 4 / weights.sum()
    )


def _shares(memberships: Floats, families: Ints, homes: Ints) -> Floats:
    """Return each family's shares of the groups [J, F], shrunk towards the fleet's."""
    at_home = homes[:, None] == np.arange(homes.max() + 1)
    in_family = (families == np.arange(homes.max() + 1)[:, None]).astype(float)
    counts = np.einsum("jn,fn->jf", memberships, in_family)
    counts[:, :-1] += at_home[:, :-1]
    overall = memberships.sum(axis=1) + 0.01
    borrowed = np.append(
        constants.STRAYING_SHARE * in_family[:-1].sum(axis=1), constants.BORROWED_USERS
    )
    counts += np.outer(overall / overall.sum(), borrowed)
    shares: Floats = counts / counts.sum(axis=0)
    return shares
