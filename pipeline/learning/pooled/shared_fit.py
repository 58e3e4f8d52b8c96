"""Everything that users share, and what it makes of any one user's readings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning.pooled.baseline_error import BaselineError, Corrected, fit_baseline
from crb.pipeline.learning.pooled.families import Families
from crb.pipeline.learning.pooled.groups import fit_groups, fit_variability
from crb.pipeline.learning.pooled.rates import Rates, RateScreen
from crb.pipeline.learning.pooled.shrinkage import Spread
from crb.pipeline.learning.pooled.transitions import count_transitions
from crb.pipeline.learning.pooled.user_posterior import Groups, UserPosterior, assign

_PRIOR_INTERACTIONS = Spread(0.0, 0.02, 0.02, 0.02)
_SCORING_STEPS = 3


@dataclass(frozen=True)
class SharedFit:
    reader: RateScreen
    families: Families
    baseline: BaselineError
    groups: Groups
    variability: float  # Like the groups', but between a user's signals in one cell.
    interactions: Spread  # How a user strays from their groups' shape, as a share of the effect.

    @classmethod
    def fit(cls, reader: RateScreen, families: Families) -> Self:
        readings = reader.read(families.sample)
        family = families.of_cohort[reader.evidence.cohorts[families.sample]]
        baseline = fit_baseline(reader, readings, family, families.count)
        data = baseline.correct(*reader.sum(readings, baseline.event_errors), family)
        transitions = _transitions(reader, readings)
        groups, posterior = fit_groups(data, transitions, family, families.homes)

        squares, freedom = data.sums.scatter()
        repeats = groups
        for _ in range(_SCORING_STEPS):
            misfit = squares / (data.noise + repeats.variability * posterior.variance_scale)
            variability = fit_variability(repeats, data, posterior.variance_scale, misfit, freedom)
            repeats = replace(groups, variability=variability)
        pool = cls(reader, families, baseline, groups, variability, _PRIOR_INTERACTIONS)
        _, _, precision, score = pool._strays(data, posterior)
        return replace(pool, interactions=Spread.fit(precision, score, _PRIOR_INTERACTIONS))

    def assign(
        self, readings: Rates, cohorts: Ints, shares: Floats, mean_sizes: Floats
    ) -> tuple[Corrected, UserPosterior]:
        """For n users with prior `shares` [J, n] of the groups and prior `mean_sizes` [n]."""
        sums = self.reader.sum(readings, self.baseline.event_errors)
        data = self.baseline.correct(*sums, self.families.of_cohort[cohorts])
        return data, assign(
            self.groups, data, _transitions(self.reader, readings), shares, mean_sizes
        )

    def effects(self, data: Corrected, posterior: UserPosterior) -> tuple[Floats, Floats]:
        """Each user's mean effect [G, S + 1, n], and the doubt that is worth a signal to resolve.

        The doubt is a standard deviation. Where it comes from the baseline's error, only a rest
        can resolve it, so that part counts against a signal.
        """
        mean, scale, precision, score = self._strays(data, posterior)
        interactions = self.interactions.shrink(precision, score)
        chances, squares = posterior.memberships, posterior.sizes**2
        confounded = posterior.size_variances - posterior.reducible
        variance = _blend(
            self.groups.shapes**2, chances * (squares + posterior.reducible - confounded)
        )
        variance -= mean**2
        variance += _blend(self.groups.shape_variances, chances * squares)
        variance += interactions.variance() * scale**2
        return mean + scale * interactions.mean, np.sqrt(np.maximum(variance, 0))

    def _strays(
        self, data: Corrected, posterior: UserPosterior
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """What size and groups predict, the unit of a deviation from that, and the data on it."""
        shapes, sums = self.groups.shapes, data.sums
        mean = _blend(shapes, posterior.memberships * posterior.sizes)
        # Not the size itself: a user who gave nothing in one context may still give in another.
        scale = _blend(shapes, posterior.memberships * np.sqrt((1 + posterior.sizes**2) / 2))
        variance: Floats = (data.noise + self.variability * posterior.variance_scale).astype(
            np.float32
        )
        weighted = scale / variance
        residual = sums.total - sums.weight * (mean + posterior.biases.astype(np.float32))
        return mean, scale, weighted * scale * sums.weight, weighted * residual


def _transitions(reader: RateScreen, readings: Rates) -> csr_array:
    shape = reader.cells[0], reader.cells[1] - 1
    contexts = reader.evidence.contexts
    return count_transitions(readings.states, readings.signalled, contexts, reader.recency, shape)


def _blend(tables: Floats, weights: Floats) -> Floats:
    """[G, S + 1, n] float32, from the groups' tables [G, S + 1, J] and weights [J, n]."""
    blend: Floats = np.einsum("gsj,jn->gsn", tables, weights.astype(np.float32))
    return blend
