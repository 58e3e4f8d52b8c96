"""Each user's posterior effect, summarised for people: a mean, an interval and a chance.

A user either does not respond, or responds with an effect that is taken to be gamma distributed
with the posterior's mean and variance. The interval is that mixture's 5% and 95% quantiles.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import gammaincinv

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning.pooled.estimate import PooledFit
from crb.pipeline.learning.shared_estimate import SharedEstimate
from crb.pipeline.records.evidence import Evidence, ShardedEvidence
from crb.schemas.program import Program

_USERS_AT_ONCE = 20_000
_TINY = 1e-12


@dataclass(frozen=True)
class UserEffects:
    """What a signal to each of N rested users saves, averaged over contexts and states."""

    measured_signals: Ints  # [N], the user's own signals with a known reduction
    effect_kw: Floats  # [N], the posterior mean
    effect_kw_low: Floats  # [N]
    effect_kw_high: Floats  # [N]
    response_chance: Floats  # [N], the posterior probability that the effect is not zero
    lasting_wear: Floats  # [N], the share of the user's first effect that signals have worn away

    @classmethod
    def of_nobody(cls) -> Self:
        return cls(np.empty(0, np.int64), *(np.empty(0) for _ in fields(cls)[1:]))


def estimate_effects(evidence: ShardedEvidence, program: Program) -> UserEffects | None:
    """Return the effects in `evidence.order`, or None if the model cannot estimate any."""
    shared = SharedEstimate.fit(evidence, program)
    fit = shared.estimator
    if not isinstance(fit, PooledFit) or fit.terms.event is None:
        return None
    cell_shares = np.outer(shared.setting.context_shares, shared.setting.state_shares)
    order = evidence.order
    blocks = [
        _estimate_block(fit, evidence.take(order[x : x + _USERS_AT_ONCE]), cell_shares)
        for x in range(0, len(order), _USERS_AT_ONCE)
    ]
    names = [each.name for each in fields(UserEffects)]
    return UserEffects(**{x: np.concatenate([getattr(own, x) for own in blocks]) for x in names})


def _estimate_block(fit: PooledFit, evidence: Evidence, cell_shares: Floats) -> UserEffects:
    """Return one block of users' effects, averaged over cells by `cell_shares` [G, S]."""
    shared, cohorts = fit.shared, evidence.cohorts
    users = shared.apply(evidence, fit.cohorts.shares[:, cohorts], fit.cohorts.mean_sizes[cohorts])
    posterior, shapes = users.posterior, shared.fit.shapes
    unit_kw = shared.baseline.screen.unit_kwh_per_hour
    shape = np.einsum("gs,gsj->j", cell_shares, shapes.means[:, :-1]) * unit_kw
    # Cells' errors are partly shared, so their mean variance is an upper bound for the average's.
    shape_variance = np.einsum("gs,gsj->j", cell_shares, shapes.variances[:, :-1]) * unit_kw**2
    today, wear = shared.today(evidence, users)
    mean = today * (shape @ (posterior.memberships * posterior.sizes))
    square = (shape**2 + shape_variance) @ (posterior.memberships * posterior.size_squares)
    active = shared.still_active(evidence, users)
    square *= today**2 / active
    responds = posterior.responds * active
    low, high = (mixture_quantile(responds, mean, square, x) for x in (0.05, 0.95))
    return UserEffects(
        measured_signals=np.diff(users.signals.first).astype(np.int64),
        effect_kw=mean,
        effect_kw_low=np.minimum(np.minimum(low, high), mean),
        effect_kw_high=np.maximum(np.maximum(low, high), mean),
        response_chance=responds,
        lasting_wear=-np.expm1(-wear.clip(0)) if fit.terms.wear else np.zeros(len(wear)),
    )


def mixture_quantile(responds: Floats, mean: Floats, square: Floats, level: float) -> Floats:
    """Return a quantile of a variable that is zero, or with the chance `responds` a gamma.

    `mean` and `square` are its first two moments. A negative mean mirrors the distribution.
    Here it is zero half of the time, and else exponential, so its 75% quantile is log 2:

    >>> mixture_quantile(np.array([0.5]), np.array([0.5]), np.array([1.0]), 0.75).round(3)
    array([0.693])
    """
    responds = responds.clip(_TINY, 1)
    size = np.abs(mean) / responds + _TINY
    variance = np.maximum(square / responds - size**2, _TINY)
    among_responders = ((level - (1 - responds)) / responds).clip(0, 1)
    quantile: Floats = gammaincinv(size**2 / variance, among_responders) * variance / size
    return quantile * np.sign(mean)
