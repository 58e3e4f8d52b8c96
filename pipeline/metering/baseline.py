"""What a user would have used without a signal, and how wrong that estimate tends to be."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, Self

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.tables.read_options import require_choice
from crb.schemas.errors import InputError

ADJUSTMENT_MINUTES = 180
ADJUSTMENT_LEAD_MINUTES = 60  # the last hour before an event may already hold a response
PLACEBO_DAYS = 20
FEWEST_PLACEBO_DAYS = 3
_MOST_DAYS = 60
_USUAL_LOAD_DAYS = 10
_FEWEST_REGRESSION_DAYS = 4
_MOST_SHIFT_HOURS = 8


@dataclass(frozen=True)
class BaselineRule:
    """The mean over the `highest` of the last `days` like days, perhaps adjusted on the day.

    If it `follows_weather`, it is the regression of `regression.py`, which needs `days` like days.
    """

    highest: int
    days: int
    adjustment: Literal["additive", "ratio"] | None = None
    cap: float = 0.2  # the share of the baseline by which an adjustment may move it
    follows_weather: bool = False
    shift_minutes: int = 120  # on either side of an event, to which load may move
    net: bool = False  # the load that moved is taken off the reduction

    @classmethod
    def named(
        cls,
        name: str,
        adjustment: Literal["additive", "ratio"] | None = None,
        cap: float | None = None,
        saving: Literal["event", "net"] = "event",
        shift_hours: float = shift_minutes / 60,
    ) -> Self:
        """Return the rule that these settings name. Raises `InputError` if one is invalid.

        >>> BaselineRule.named("High-5-of-10") == BaselineRule(highest=5, days=10)
        True
        """
        follows_weather = name.lower() == "weather"
        match = re.fullmatch(r"(?:high-)?(\d{1,3})-(?:of|in)-(\d{1,3})", name.lower())
        highest, days = map(int, match.groups()) if match else (0, 0)
        if follows_weather:
            highest = days = _FEWEST_REGRESSION_DAYS
        if not 1 <= highest <= days <= _MOST_DAYS:
            raise InputError(
                f"--baseline: {name!r} is not a rule. Give weather, 10-in-10, or high-X-of-Y such "
                f"as high-5-of-10, with X from 1 to Y and Y at most {_MOST_DAYS}"
            )
        require_choice("--adjust", adjustment, None, "additive", "ratio")
        require_choice("--saving", saving, "event", "net")
        if adjustment and follows_weather:
            raise InputError("--baseline weather already allows for the day, so drop --adjust")
        if cap is not None and adjustment is None:
            raise InputError("--adjust-cap needs --adjust")
        cap = cls.cap if cap is None else cap
        if not 0 <= cap < float("inf"):
            raise InputError(f"--adjust-cap: {cap} is not a share such as 0.2")
        shift_minutes = shift_minutes_of(shift_hours)
        return cls(highest, days, adjustment, cap, follows_weather, shift_minutes, saving == "net")

    @property
    def name(self) -> str:
        if self.follows_weather:
            return "weather"
        if self.highest == self.days:
            return f"{self.days}-in-{self.days}"
        return f"high-{self.highest}-of-{self.days}"

    @property
    def lookback_days(self) -> int:
        """How far back the like days may lie."""
        return max(45, self.days * 9 // 2)


def check_unused_baseline(
    name: str | None,
    adjustment: Literal["additive", "ratio"] | None,
    cap: float | None,
    saving: Literal["event", "net"],
) -> None:
    """Raise `InputError` for baseline settings that a report accepts but `crb prepare` would not.

    A report needs no `name`. Without one, the others are checked under a rule that allows them all.
    """
    BaselineRule.named("10-in-10" if name is None else name, adjustment, cap, saving)


def shift_minutes_of(shift_hours: float) -> int:
    """Return --shift-hours in minutes, or raise InputError if it is out of range."""
    if not 0 <= shift_hours <= _MOST_SHIFT_HOURS:
        raise InputError(f"--shift-hours: {shift_hours} is not from 0 to {_MOST_SHIFT_HOURS}")
    return round(shift_hours * 60)


def measure(
    rule: BaselineRule,
    use_kwh: Floats,
    compared_kwh: Floats | None,
    around_kwh: Floats,
    minutes: int,
) -> tuple[Floats, ...]:
    """Return the reduction, its bias and noise, and the load moved before and after, each [N].

    `use_kwh[1 + K, N]` is the use in the event, then in the same window on K like days, the
    latest first. `compared_kwh` is the same for the hours that an adjustment compares, and
    `around_kwh[2, ...]` for those on either side, which are held to the plain mean of the Y days.
    """
    layers = [use_kwh, *([] if compared_kwh is None else [compared_kwh])]
    days: Floats = np.stack([*layers, around_kwh.sum(axis=0)] if rule.net else layers)
    shifted = around_kwh[:, 0] - around_kwh[:, 1 : 1 + rule.days].mean(axis=1)
    reduction = _shortfall(rule, days[:, 0], days[:, 1 : 1 + rule.days], minutes)
    unknown = np.asarray(np.isnan(days).any(axis=0))
    reduction[unknown[: 1 + rule.days].any(axis=0)] = np.nan

    most = PLACEBO_DAYS + rule.days
    like = days[:, 1 : 1 + most].copy()
    gapped = unknown[1 : 1 + most].any(axis=0)
    known_first = np.argsort(unknown[1:, gapped], axis=0, kind="stable")[:most]
    like[:, :, gapped] = np.take_along_axis(days[:, 1:, gapped], known_first[None], axis=1)
    known_days = np.minimum((~unknown[1:]).sum(axis=0), most)
    bias, noise = np.full((2, len(reduction)), np.nan)
    for count in np.unique(known_days[known_days >= FEWEST_PLACEBO_DAYS]):
        users = known_days == count
        own, sources = like.compress(users, axis=2), _placebo_sources(int(count), rule.days)
        errors = _shortfall(rule, own[:, : len(sources)], own.take(sources.T, axis=1), minutes)
        bias[users], noise[users] = errors.mean(axis=0), errors.std(axis=0, ddof=1)
    return reduction, bias, noise, *shifted


def usual_load_kw(like_kwh: Floats, minutes: int) -> Floats:
    """Each user's mean power over the latest ten of `like_kwh[K, N]` that have no gap."""
    mean_kwh: Floats = like_kwh[:_USUAL_LOAD_DAYS].mean(axis=0)
    gapped = np.isnan(mean_kwh)
    known = ~np.isnan(own := like_kwh[:, gapped])
    known &= known.cumsum(axis=0) <= _USUAL_LOAD_DAYS
    with np.errstate(invalid="ignore"):
        mean_kwh[gapped] = own.sum(axis=0, where=known) / known.sum(axis=0)
    return mean_kwh * 60 / minutes


def _shortfall(rule: BaselineRule, day: Floats, like: Floats, minutes: int) -> Floats:
    """Baseline minus use, for `day[1 to 3, ...]` and its like days, `like[1 to 3, Y, ...]`.

    Along the first axis: the use in the window; to adjust, in the hours compared; and for a net
    saving, in the hours on either side.
    """
    if rule.net:
        moved: Floats = day[-1] - like[-1].mean(axis=0)
        return _shortfall(replace(rule, net=False), day[:-1], like[:-1], minutes) - moved
    if rule.highest < like.shape[1]:
        usual = np.einsum("ay...,y...->a...", like, _ranks(like[0]) < rule.highest) / rule.highest
    else:
        usual = like.mean(axis=1)
    baseline = usual[0]
    if len(like) == 2:
        if rule.adjustment == "additive":
            shift = (day[1] - usual[1]) * minutes / ADJUSTMENT_MINUTES
        else:
            ratio = np.divide(day[1], usual[1], out=np.ones_like(baseline), where=usual[1] > 0)
            shift = baseline * (ratio - 1)
        most = rule.cap * np.abs(baseline)
        baseline = baseline + np.clip(shift, -most, most)
    shortfall: Floats = baseline - day[0]
    return shortfall


def _ranks(use_kwh: Floats) -> Ints:
    """For `use_kwh[Y, ...]`, how many days were higher. A tie goes to the day listed first.

    With so few days, comparing every pair is several times quicker than sorting.

    >>> _ranks(np.array([[1.0], [3.0], [1.0]])).ravel().tolist()
    [1, 0, 2]
    """
    ranks = np.zeros(use_kwh.shape, np.int8)
    for day in range(len(use_kwh) - 1):
        wins = use_kwh[day] >= use_kwh[day + 1 :]
        ranks[day + 1 :] += wins
        ranks[day] += (~wins).sum(axis=0, dtype=np.int8)
    return ranks


@lru_cache(maxsize=256)
def _placebo_sources(count: int, days: int) -> Ints:
    """For each placebo day, the days that make its baseline. Day 0 is the latest of `count`.

    Where too few came before it, the nearest after it make up the number.

    >>> _placebo_sources(4, 2).tolist()
    [[1, 2], [2, 3], [1, 3], [1, 2]]
    """
    days = min(days, count - 1)
    sources = []
    for placebo in range(min(count, PLACEBO_DAYS)):
        start = min(placebo, count - 1 - days)
        sources.append([day for day in range(start, start + days + 1) if day != placebo])
    return np.array(sources)
