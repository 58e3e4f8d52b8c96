"""Estimates one event's impact, by the best method that its unsignalled users allow.

All three methods run the regression of `day_regression.py`. Without a group of unsignalled users it
is fitted to the signalled users' total use. With one, it is fitted to the difference between the
two groups, after the unsignalled group has been scaled to the same usual load. That is a difference
in differences, in which whatever the day did to both groups cancels.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.metering.expost.day_regression import DayRegression, Effect
from crb.pipeline.metering.expost.plan import Block, EventPlan, NoEstimate
from crb.pipeline.metering.expost.use import EventUse
from crb.pipeline.records.controls import control_weights, is_large_enough

# An erratic meter is taken to respond as the others do, give or take this share of its load.
ASSUMED_RESPONSE_ERROR = 0.25
# A day is never called unlike the reference days for less than these differences.
_LEAST_UNLIKE_C, _LEAST_UNLIKE_SHARE = 3.0, 0.1


class ImpactMethod(StrEnum):
    CONTROL_GROUP = "control-group"
    COMPARISON_GROUP = "comparison-group"
    REGRESSION = "regression"


@dataclass(frozen=True)
class Assignment:
    """Who was signalled in one event, among the N users who have readings."""

    signalled: Bools  # [N]
    signals: int  # It also counts signalled users who have no readings.
    chance: Floats | None = None  # [N] of a signal, where lots are known to have been drawn


@dataclass(frozen=True)
class GroupUse:
    """What an estimate keeps of one group of signalled users: all of them, or those of a zone."""

    signals: int
    contrast_kwh: Floats  # [1 + D, S], their use less that of any scaled unsignalled group
    observed_kwh: Floats  # [S] on the event's day
    erratic_kw: float  # the load of their erratic meters, as a root sum of squares


@dataclass(frozen=True)
class EventImpact:
    """One event's estimate, from which any sum over its slots can be taken."""

    method: ImpactMethod
    plan: EventPlan
    regression: DayRegression
    everyone: GroupUse
    by_zone: dict[int, GroupUse]
    measured: int  # How many of the signalled users the estimate rests on.
    controls: int  # How many unsignalled users they were compared with.
    noise_factor: float  # Errors grow with load, so this is above 1 on a day of high load.
    erratic_kw: dict[int, float]  # How far each erratic meter strayed, by the user's position.

    @property
    def hours(self) -> float:
        """The event's length."""
        return float(self.plan.shares(Block.EVENT) @ self.plan.hours)

    def effect(self, shares: Floats, group: GroupUse | None = None) -> Effect:
        """Return the kWh by which a group cut its use, over the `shares` [S] of the slots."""
        group = group or self.everyone
        effect = self.regression.effect(group.contrast_kwh @ shares)
        hours = float(shares @ self.plan.hours)
        return replace(
            effect,
            loadings=effect.loadings * self.noise_factor,
            assumed_error=ASSUMED_RESPONSE_ERROR * group.erratic_kw * hours,
        )


def choose_method(use: EventUse, assignment: Assignment) -> tuple[ImpactMethod, Floats]:
    """Return the method, and the weights [N] of the users that the signalled are compared with.

    The weights are scaled so that the weighted group has a usual load of 1 kW. They are all zero
    for a regression.
    """
    treated, untreated = use.sound & assignment.signalled, use.sound & ~assignment.signalled
    if not treated.any():
        raise NoEstimate("no signalled user has sound readings in it and on enough other days")
    if assignment.chance is not None:
        odds = control_weights(treated, untreated, assignment.chance)
        if odds is not None:
            return ImpactMethod.CONTROL_GROUP, odds / (odds @ use.size_kw)
    if is_large_enough(untreated * 1.0, int(treated.sum())):
        return ImpactMethod.COMPARISON_GROUP, untreated / use.size_kw[untreated].sum()
    return ImpactMethod.REGRESSION, np.zeros(len(treated))


def estimate_event(
    use: EventUse,
    assignment: Assignment,
    method: ImpactMethod,
    controls: Floats,
    zones: Ints | None,
) -> EventImpact:
    """Return an event's impact, or raise NoEstimate.

    `method` and `controls` are from `choose_method`, and `zones` [N] numbers each user's zone.
    """
    plan, signalled = use.plan, assignment.signalled
    treated = signalled & use.sound
    # A rate [1 + D, S] is a group's kWh for each kW of its usual load.
    treated_rate = use.weighted_sum(treated / use.size_kw[treated].sum())
    control_rate = use.weighted_sum(controls)
    contrast_rate = treated_rate - control_rate
    if method is ImpactMethod.REGRESSION:
        _require_like_days(plan, (treated_rate / plan.hours)[:, plan.is_flank])
    terms = np.column_stack([plan.days, contrast_rate[:, plan.is_flank], plan.degrees])
    regression = DayRegression(terms, plan.is_like, plan.days)

    counted = signalled & (use.sound | use.erratic)
    mean_size_kw = use.size_kw[counted].mean()

    def group_use(members: Bools, signals: int) -> GroupUse:
        """Return the use of one group of signalled users.

        Erratic meters are taken to respond at the fleet's rate, and users with gaps as its mean
        user.
        """
        sound, erratic = members & use.sound, members & use.erratic
        assumed_kw = use.size_kw[erratic].sum() + mean_size_kw * (
            signals - (members & counted).sum()
        )
        contrast_kwh = use.weighted_sum(sound * 1.0) - use.size_kw[sound].sum() * control_rate
        read_kwh = use.event_day_kwh[members]
        readings = np.maximum((~np.isnan(read_kwh)).sum(axis=0), 1)
        return GroupUse(
            signals,
            contrast_kwh=contrast_kwh + assumed_kw * contrast_rate,
            observed_kwh=np.nansum(read_kwh, axis=0, dtype=float) * signals / readings,
            erratic_kw=float(np.linalg.norm(use.day_size_kw[erratic])),
        )

    by_zone = {}
    for zone in [] if zones is None else np.unique(zones[signalled]).tolist():
        members = signalled & (zones == zone)
        by_zone[zone] = group_use(members, int(members.sum()))

    in_event = plan.shares(Block.EVENT)
    load = treated_rate @ in_event / (plan.hours @ in_event)
    saved = regression.effect(contrast_rate @ in_event).value / (plan.hours @ in_event)
    return EventImpact(
        method,
        plan,
        regression,
        group_use(signalled, assignment.signals),
        by_zone,
        measured=int(treated.sum()),
        controls=int(np.count_nonzero(controls)),
        noise_factor=1 + max(float(load[0] + saved - load[1:].mean()), 0.0),
        erratic_kw={int(user): float(use.error_kw[user]) for user in np.flatnonzero(use.erratic)},
    )


def _require_like_days(plan: EventPlan, flank_load: Floats) -> None:
    """Raise NoEstimate if day 0 lies outside the reference days' range by more than its width."""
    checks = (
        (plan.degrees, _LEAST_UNLIKE_C, "its temperature is"),
        (flank_load, _LEAST_UNLIKE_SHARE, "use in the hours well before or after it is"),
    )
    for terms, least, subject in checks:
        low, high = terms[1:].min(axis=0), terms[1:].max(axis=0)
        if (np.maximum(low - terms[0], terms[0] - high) > np.maximum(high - low, least)).any():
            raise NoEstimate(
                f"its effect cannot be told from the weather, since {subject} far beyond that of "
                "every day without an event and there are too few unsignalled users to compare with"
            )
