"""The events that are still expected while today's signals count against the users' limits.

A season's rate of events is gamma distributed around what the program expects, and is updated by
the events so far. So a season that turns out twice as busy, or half, is soon planned as such.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Floats, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.selection.rules import counted_together
from crb.pipeline.selection.seasons import SeasonSpan, season_of
from crb.schemas.fields import DAY_US
from crb.schemas.program import Program, Season

# What a guess is worth, in events seen.
_WEIGHT_OF_COUNT, _WEIGHT_OF_NO_COUNT = 8.0, 2.0
_WEIGHT_OF_TABLE, _WEIGHT_OF_EVEN_MIX = 60.0, 6.0
_USUAL_EVENTS = 15.0
_EVENTS_FOR_MIX = 120
# Weather brings events in spells, so their number is never known better than this shape allows.
_MOST_SHAPE = 4.0
_HUMP = 0.9  # The share of events that crowd towards mid-season, and do not come evenly.
_FIRST_TRUST, _WEIGHT_OF_FIRST_TRUST, _CHANCE_KEPT_EACH_DAY = 0.85, 2.0, 0.97
_CREDIT_IN_OTHER_CONTEXT = 0.25
_DAYS_AN_OUTLOOK_COVERS = 7


@dataclass(frozen=True)
class Likely:
    """An event of the outlook."""

    event: Event
    chance: float


@dataclass(frozen=True)
class Horizon:
    until_us: int
    events: Floats  # [G], expected after this one, those of the outlook included
    shape: float  # Of their negative binomial count.

    @property
    def chance_of_none(self) -> float:
        return float((1 + self.events.sum() / self.shape) ** -self.shape)


def trust_in_outlooks(foretold: Ints, happened: Ints) -> float:
    """Return the chance that an outlook's event happens as forecast.

    It is estimated from the forecast events that are now due. Both arguments are [·, 2]: an event's
    start and its context.
    """
    same_day = np.abs(foretold[:, None, 0] - happened[:, 0]) < DAY_US / 2
    credit = np.where(foretold[:, None, 1] == happened[:, 1], 1, _CREDIT_IN_OTHER_CONTEXT)
    hits = (same_day * credit).max(axis=1, initial=0).sum()
    return float(hits + _FIRST_TRUST * _WEIGHT_OF_FIRST_TRUST) / (
        len(foretold) + _WEIGHT_OF_FIRST_TRUST
    )


def likely_after(event: Event, outlook: Sequence[Event], trust: float) -> list[Likely]:
    """Return the outlook's later events in order, each with a chance that falls with lead time."""
    later = {each.start_us: each for each in outlook if each.start_us > event.start_us}
    return [
        Likely(each, trust * _CHANCE_KEPT_EACH_DAY ** ((at_us - event.start_us) / DAY_US))
        for at_us, each in sorted(later.items())
    ]


def context_mix(program: Program, contexts: Ints) -> Floats:
    """Return the chance of each context [G] in a later event, given the `contexts` [T] so far."""
    size, given = len(program.contexts.names), program.season and program.season.events
    guess = np.full(size, _WEIGHT_OF_EVEN_MIX / size)
    if isinstance(given, dict):
        guess = np.array(program.by_context(given)) * _WEIGHT_OF_TABLE / sum(given.values())
    counts = guess + np.bincount(contexts[contexts != UNKNOWN][-_EVENTS_FOR_MIX:], minlength=size)
    return np.asarray(counts / counts.sum())


def horizon_of(
    program: Program, event: Event, starts_us: Ints, mix: Floats, likely: Sequence[Likely]
) -> Horizon:
    """Forecast the events that will count against the same limits as this one.

    `starts_us` are the starts of the earlier events.
    """
    now_us, season, period_days = event.start_us, program.season, program.rules.period_days
    span = season and season_of(season, program.local_zone, now_us)
    ends_us = [now_us + round(period_days * DAY_US)] if period_days else []
    until_us = max(min(ends_us + ([span.end_us] if span else [])), now_us)
    # An outlook stands for all of the events of its days.
    told_us = [
        each.event.end_us
        for each in likely
        if each.event.start_us <= now_us + _DAYS_AN_OUTLOOK_COVERS * DAY_US
    ]
    from_us = min(max([event.end_us, *told_us]), until_us)
    if season and span:
        count, shape = _rest_of_season(
            season, program.local_zone, span, starts_us, event.end_us, from_us, until_us
        )
    else:
        since_us = now_us - 2 * (until_us - now_us)
        recent_us = starts_us[starts_us >= since_us]
        watched_us = now_us - max(since_us, starts_us.min(initial=now_us))
        count = len(recent_us) * (until_us - from_us) / max(watched_us, (until_us - now_us) / 4, 1)
        shape = _WEIGHT_OF_NO_COUNT + len(recent_us)
    events = count * mix
    for each in likely:
        events[each.event.context] += each.chance * counted_together(
            program, event, each.event.start_us
        )
    return Horizon(until_us, events, min(shape, _MOST_SHAPE))


def stated_events_left(program: Program, event: Event, starts_us: Ints, until_us: int) -> float:
    """Return how many of the events in `season.events` are still to come before `until_us`.

    That is never more than would fit if they were spread evenly over the season. `starts_us` are
    the starts of the earlier events.
    """
    season, zone = program.season, program.local_zone
    if season is None or season.events is None:
        return 0.0
    span, whole = season_of(season, zone, event.start_us), _total(season.events)
    seen = 1 + sum(season_of(season, zone, each) == span for each in starts_us.tolist())
    time_left = (until_us - event.start_us) / (span.end_us - span.start_us)
    return max(min(whole - seen, whole * time_left), 0.0)


def _total(events: float | dict[str, float]) -> float:
    return sum(events.values()) if isinstance(events, dict) else events


def _rest_of_season(
    season: Season,
    zone: str,
    span: SeasonSpan,
    starts_us: Ints,
    now_us: int,
    from_us: int,
    until_us: int,
) -> tuple[float, float]:
    counts = Counter(season_of(season, zone, each) for each in starts_us.tolist())
    seen = counts.pop(span, 0) + 1
    if season.events is not None:
        whole, weight = _total(season.events), _WEIGHT_OF_COUNT
    elif counts:
        whole, weight = counts.total() / len(counts), _WEIGHT_OF_COUNT
    else:
        whole, weight = _USUAL_EVENTS, _WEIGHT_OF_NO_COUNT
    # A program that began in mid-season has seen nothing of the time before.
    began_us = (
        span.start_us if counts else max(span.start_us, starts_us.min(initial=now_us) - 14 * DAY_US)
    )
    began, now, first, last = (_share_by(span, x) for x in (began_us, now_us, from_us, until_us))
    rate = (weight + seen) / (weight / whole + now - began)
    return rate * (last - first), weight + seen


def _share_by(span: SeasonSpan, at_us: int) -> float:
    """Return the share of a season's events that are expected by `at_us`.

    They are taken to be more frequent in its middle.
    """
    time = min(max((at_us - span.start_us) / (span.end_us - span.start_us), 0.0), 1.0)
    return (1 - _HUMP) * time + _HUMP * time**2 * (3 - 2 * time)
