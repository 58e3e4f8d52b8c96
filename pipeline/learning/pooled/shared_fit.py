"""Everything that users share, fitted on a sample, and what it makes of any user's readings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.fatigue import MOST_LOG_FACTOR
from crb.pipeline.learning.pooled.baseline_error import BaselineError
from crb.pipeline.learning.pooled.design import FeatureDesign
from crb.pipeline.learning.pooled.exposure import Exposure
from crb.pipeline.learning.pooled.families import Families
from crb.pipeline.learning.pooled.groups import GroupFit, GroupSample, group_log_shares
from crb.pipeline.learning.pooled.rates import Rates, RateScreen
from crb.pipeline.learning.pooled.shrinkage import VarianceComponents
from crb.pipeline.learning.pooled.signals import Signals
from crb.pipeline.learning.pooled.size_prior import SizeFit
from crb.pipeline.learning.pooled.transitions import count_transitions
from crb.pipeline.learning.pooled.user_posterior import (
    UserPosterior,
    UserPrior,
    first_weighting,
    infer,
    reweigh,
)
from crb.pipeline.learning.wear import breaks_before
from crb.pipeline.records.evidence import Evidence


@dataclass(frozen=True)
class UserFit:
    """The measured signals, priors and posteriors of n users."""

    signals: Signals
    prior: UserPrior
    posterior: UserPosterior


@dataclass(frozen=True)
class SharedFit:
    families: Families
    baseline: BaselineError
    exposure: Exposure
    fit: GroupFit
    # How a user strays from their groups' shape, as a share of the effect.
    interactions: VarianceComponents

    @classmethod
    def of(
        cls,
        sample: Evidence,
        families: Families,
        recency: Floats,
        cells: tuple[int, int],
        half_lives_days: tuple[float, ...],
    ) -> tuple[Self, UserFit]:
        """Fit the population's parameters by empirical Bayes. Return them, and the sample's fit."""
        screen = RateScreen.fit(sample, recency, cells)
        rates, family = screen.read(sample), families.of_cohort[sample.cohorts]
        design = FeatureDesign.of(sample.features, len(family))
        baseline = BaselineError.fit(screen, rates, design, family, families.count)
        exposure = Exposure.of(sample, half_lives_days)
        signals = Signals.of(
            screen, rates, baseline.correct(rates, family), exposure.columns(sample)
        )
        transitions, derived = _transitions(screen, sample, rates), bool(half_lives_days)
        unexplained = baseline.noise.unexplained_share
        fitting = GroupSample(signals, transitions, family, cells, baseline.tail, derived)

        def fit_with(homes: Ints) -> GroupFit:
            start = SizeFit.start(
                signals, sample.features, design, unexplained, len(homes), exposure
            )
            return fitting.fit(start, homes)

        # Without observed transitions, only the readings can tell groups apart. One group for each
        # family is then much quicker, and is kept unless they show that there are kinds of users.
        fit = fit_with(np.arange(families.count) if derived else families.homes)
        if len(fit.shares) < len(families.homes) and fit.kinds_z > constants.Z_FOR_GROUPS:
            fit = fit_with(families.homes)

        baseline, signals = baseline.moved(fit.bias_shift), signals.less_bias(fit.bias_shift)
        shared = cls(
            families, baseline, exposure, fit, VarianceComponents(*constants.GUESSED_INTERACTIONS)
        )
        users = shared._infer(signals, transitions, rates, fit.shares[:, family], 1.0)
        _, precision, score = shared._deviations(users)
        interactions = VarianceComponents.fit(
            precision, score, VarianceComponents(*constants.GUESSED_INTERACTIONS)
        )
        if derived:  # Such a state follows the user's own last reading, so it would fit their luck.
            interactions = replace(interactions, by_state=0.0, by_cell=0.0)
        return replace(shared, interactions=interactions), users

    @property
    def derived(self) -> bool:
        """Return whether states are derived from users' histories, and not observed."""
        return bool(self.exposure.half_lives_days)

    def discounted(self, factors: Floats) -> Self:
        """Return the same fit, with `factors` [T] on the events' weights in users' posteriors."""
        screen = self.baseline.screen
        screen = replace(screen, recency=screen.recency * factors, weights=screen.weights * factors)
        return replace(self, baseline=replace(self.baseline, screen=screen))

    def apply(self, evidence: Evidence, shares: Floats, mean_sizes: Floats) -> UserFit:
        """Return the posteriors of n users under the shared fit.

        Their cohorts give the `shares` [J, n] of the groups and the `mean_sizes` [n].
        """
        screen = self.baseline.screen
        rates = screen.read(evidence)
        corrected = self.baseline.correct(rates, self.families.of_cohort[evidence.cohorts])
        signals = Signals.of(screen, rates, corrected, self.exposure.columns(evidence))
        transitions = None if self.derived else _transitions(screen, evidence, rates)
        return self._infer(signals, transitions, rates, shares, mean_sizes)

    def today(self, evidence: Evidence, users: UserFit) -> tuple[Floats, Floats]:
        """Return the factor [n] on rested users' effects in the next event, and their wear [n].

        The wear includes the chance that a user has given up.
        """
        groups = self.fit.groups
        wear = self.exposure.wear(groups.rates, evidence)
        if groups.hazard:
            wear -= np.log(self.still_active(evidence, users))
        return (self.exposure.levels(groups.rates)[-1] * np.exp(-wear)).astype(np.float32), wear

    def still_active(self, evidence: Evidence, users: UserFit) -> Floats:
        """Return each user's chance [n] of not having given up by the next event.

        A break between seasons since their last measured signal heals part of that, as of all wear.
        """
        signals, count = users.signals, len(evidence.cohorts)
        measured = np.diff(signals.first) > 0
        last = signals.first[1:][measured] - 1
        active, last_event = np.ones(count), np.zeros(count, int)
        active[measured], last_event[measured] = users.posterior.active[last], signals.events[last]
        # They may also have given up after that signal, or after any later one.
        since = np.arange(len(evidence.contexts))[:, None] >= last_event
        active *= np.exp(-self.fit.groups.hazard * (evidence.signalled & since).sum(axis=0))
        seasons = np.cumsum(breaks_before(evidence.start_us))
        kept = constants.WEAR_KEPT_OVER_BREAK ** (seasons[-1] - seasons[last_event])
        return np.asarray(np.maximum(active, np.exp(-MOST_LOG_FACTOR)) ** kept)

    def effects(self, users: UserFit) -> tuple[Floats, Floats]:
        """Return each user's mean effect [G, S + 1, n] when rested, and its standard deviation.

        Only as much of it counts as a signal could resolve. Where it comes from the baseline's
        error, only a rest can, so that part counts against a signal.
        """
        posterior, shapes = users.posterior, self.fit.shapes
        mean = _mix_groups(shapes.means, posterior.memberships * posterior.sizes)
        chances, squares = posterior.memberships, posterior.sizes**2
        variances = np.maximum(posterior.size_squares - squares, 0)
        reducible = variances / (1 + variances * posterior.confounded)
        variance = _mix_groups(shapes.means**2, chances * (squares + 2 * reducible - variances))
        variance -= mean**2
        variance += _mix_groups(shapes.variances, chances * squares)
        if self.interactions.total > 0:
            scale, precision, score = self._deviations(users)
            interactions = self.interactions.shrink(precision, score)
            mean += scale * interactions.mean
            variance += interactions.variance() * scale**2
        return mean, np.sqrt(np.maximum(variance, 0))

    def _infer(
        self,
        signals: Signals,
        transitions: csr_array | None,
        rates: Rates,
        shares: Floats,
        mean_sizes: Floats | float,
    ) -> UserFit:
        fit = self.fit
        responds, sizes = fit.sizes.of(rates.features, signals.baseline.log_noise_ratio)
        moves = None if self.derived else fit.transitions
        prior = UserPrior(
            group_log_shares(shares, moves, transitions), responds, sizes * mean_sizes
        )
        first = infer(signals, fit.groups, prior, first_weighting(signals, prior, fit.power))
        weighting, _ = reweigh(signals, fit.groups, prior, fit.power, first)
        return UserFit(signals, prior, infer(signals, fit.groups, prior, weighting))

    def _deviations(self, users: UserFit) -> tuple[Floats, Floats, Floats]:
        """Return what is known of how users deviate from their groups' shapes, as [G, S + 1, n].

        That is the unit of a deviation, and the readings' precision and score on it.
        """
        signals, posterior, shapes = users.signals, users.posterior, self.fit.shapes.means
        # The unit is not the size alone, since a user who gave nothing in one context may still
        # give in another.
        usual = users.prior.responds * users.prior.sizes
        scale = _mix_groups(
            shapes, posterior.memberships * np.sqrt((usual**2 + posterior.sizes**2) / 2)
        )
        places = signals.cells * len(usual) + signals.users
        unit = scale.take(places) * posterior.exposure
        errors = signals.values - posterior.biases[signals.users] - posterior.fitted
        precision, score = (
            np.bincount(places, posterior.precisions * unit * each, scale.size)
            .astype(np.float32)
            .reshape(scale.shape)
            for each in (unit, errors)
        )
        return scale, precision, score


def _transitions(screen: RateScreen, evidence: Evidence, rates: Rates) -> csr_array:
    shape = screen.cells[0], screen.cells[1] - 1
    return count_transitions(
        rates.states, rates.signalled, evidence.contexts, screen.recency, shape
    )


def _mix_groups(tables: Floats, weights: Floats) -> Floats:
    """Return the groups' tables [G, S + 1, J] mixed by weights [J, n], as [G, S + 1, n] float32."""
    blend: Floats = np.einsum("gsj,jn->gsn", tables.astype(np.float32), weights.astype(np.float32))
    return blend
