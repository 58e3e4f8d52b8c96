"""Chooses the hours and the reference days over which one event is estimated.

Times are minutes since 1970. Around an event, the clock is divided into five blocks:

    | early, 8 hours | before, 2 hours | the event | after, 3 hours | late, 8 hours |

Users may move load into `before` and `after`, so those get an impact too. `early` and `late` are
taken to be untouched by the event, and show what kind of day it was.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from enum import IntEnum
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.metering.weather import Weather, heating_and_cooling_degrees

_LEAST_BEFORE_MINUTES, _LEAST_AFTER_MINUTES, _FLANK_MINUTES = 120, 180, 480
_SEARCHED_DAYS, _MOST_DAYS, _AMPLE_DAYS = 400, 60, 15
_FEWEST_DAYS, _FEWEST_LIKE_DAYS = 8, 4
# In choosing reference days, each of these differences counts as much as the other kind of day.
_UNLIKE_DAYS, _UNLIKE_C = 30, 3.0


class NoEstimate(Exception):
    """The data cannot tell what an event saved. The message says why."""


class Block(IntEnum):
    EARLY = 0
    BEFORE = 1
    EVENT = 2
    AFTER = 3
    LATE = 4


FLANKS = (Block.EARLY, Block.LATE)


@dataclass(frozen=True)
class SeasonInputs:
    """What the estimates of all events share."""

    events: Ints  # [T, 2], the start and end of every event that was held
    first_minute: int  # of the readings that may be used
    last_minute: int
    zone: ZoneInfo
    holidays: Container[date]
    weather: Weather | None
    shift_minutes: int  # on either side of an event, over which moved load is added up

    @property
    def margins(self) -> tuple[int, int]:
        """The minutes before and after an event in which it may change use."""
        return (
            max(self.shift_minutes, _LEAST_BEFORE_MINUTES),
            max(self.shift_minutes, _LEAST_AFTER_MINUTES),
        )

    def events_near(self, start: int, end: int) -> Bools:
        """Return which events [T] may change use in this event or in its margins."""
        reach = sum(self.margins)
        return (self.events[:, 0] < end + reach) & (self.events[:, 1] > start - reach)

    def is_clear(self, starts: Ints, ends: Ints) -> Bools:
        """Return which spans lie within the readings, and outside every event and its margins."""
        before, after = self.margins
        touched = (self.events[:, 0] - before < ends[:, None]) & (
            self.events[:, 1] + after > starts[:, None]
        )
        clear: Bools = (starts >= self.first_minute) & (ends <= self.last_minute)
        return clear & ~touched.any(axis=1)


@dataclass(frozen=True)
class EventPlan:
    """S slots of the clock, on the event's day and on D reference days. Day 0 is the event's."""

    slots: Ints  # [S, 2], in minutes from the event's start, in order
    blocks: Ints  # [S], each slot's Block
    starts: Ints  # [1 + D], the moment on each day that matches the event's start
    days: Ints  # [1 + D], each day's ordinal on the local calendar
    is_like: Bools  # [1 + D], where the day is a working day or a rest day as the event's is
    degrees: Floats  # [1 + D, 4] heating and cooling degrees, or [1 + D, 0] without weather

    @property
    def hours(self) -> Floats:
        """[S], each slot's length."""
        return np.diff(self.slots).ravel() / 60

    @property
    def is_flank(self) -> Bools:
        """[S], where a slot is the early or the late block."""
        return np.isin(self.blocks, FLANKS)

    def shares(self, *blocks: Block, within_minutes: int = 1440) -> Floats:
        """Return the share [S] of each slot that is in one of `blocks` and so near the event."""
        end = self.slots[self.blocks == Block.EVENT].max()
        minutes = np.diff(self.slots.clip(-within_minutes, end + within_minutes)).ravel()
        shares: Floats = np.isin(self.blocks, blocks) * minutes / 60 / self.hours
        return shares

    def keep(self, days: Bools, slots: Bools) -> "EventPlan":
        """Return the plan for some of the days and slots. Raises NoEstimate if too few remain."""
        _require_days(self.is_like[days][1:])
        by_day = {
            name: getattr(self, name)[days] for name in ("starts", "days", "is_like", "degrees")
        }
        return replace(self, slots=self.slots[slots], blocks=self.blocks[slots], **by_day)


def plan_event(start: int, end: int, inputs: SeasonInputs) -> EventPlan:
    """Return the slots and reference days for one event, or raise NoEstimate."""
    if start < inputs.first_minute or end > inputs.last_minute:
        raise NoEstimate("it lies outside the period of the readings")
    slots, blocks = _slots(start, end, inputs)
    starts, days, is_like = _same_clock_time(start, slots, inputs)

    def clear_days(own_slots: Ints) -> Bools:
        return inputs.is_clear(starts + own_slots[0, 0], starts + own_slots[-1, 1])

    # In a crowded calendar, few days are clear for as long as the early and late blocks need.
    is_inner = ~np.isin(blocks, FLANKS)
    usable, usable_for_inner = clear_days(slots), clear_days(slots[is_inner])
    if (usable & is_like).sum() < min(_AMPLE_DAYS, 0.6 * (usable_for_inner & is_like).sum()):
        slots, blocks, usable = slots[is_inner], blocks[is_inner], usable_for_inner

    celsius = _temperatures(starts, end - start, usable, is_like, inputs.weather)
    usable &= ~np.isnan(celsius).any(axis=1)
    _require_days(is_like[usable])
    chosen = np.append(0, _most_similar(np.flatnonzero(usable), days, is_like, celsius))
    degrees = heating_and_cooling_degrees(celsius)
    return EventPlan(slots, blocks, starts[chosen], days[chosen], is_like[chosen], degrees[chosen])


def _slots(start: int, end: int, inputs: SeasonInputs) -> tuple[Ints, Ints]:
    """Return the slots [S, 2] and their blocks [S]. All but the early and late ones are hours."""
    before, after = inputs.margins
    starts, ends = inputs.events.T
    # Neighbouring events share the time between them, so that no kWh is counted twice.
    room_before = (np.maximum(start - ends[starts < start], 0) // 2).min(initial=before)
    room_after = (np.maximum(starts[ends > end] - end, 0) // 2).min(initial=after)
    first = max(start - int(room_before), inputs.first_minute)
    last = min(end + int(room_after), inputs.last_minute)
    edges = {
        Block.EARLY: _clear_stretch(start - before, -60, inputs),
        Block.BEFORE: sorted({*range(start, first, -60), first}),
        Block.EVENT: [*range(start, end, 60), end],
        Block.AFTER: [*range(end, last, 60), last],
        Block.LATE: _clear_stretch(end + after, 60, inputs),
    }
    rows = np.array([(*slot, block) for block, own in edges.items() for slot in pairwise(own)])
    return rows[:, :2] - start, rows[:, 2]


def _clear_stretch(edge: int, step: int, inputs: SeasonInputs) -> list[int]:
    """Return the ends of the clear time that adjoins `edge`, or nothing if it is under 2 hours."""
    far = edge + step * np.arange(1, _FLANK_MINUTES // 60 + 1)
    hours = int(inputs.is_clear(np.minimum(far, edge), np.maximum(far, edge)).sum())
    return sorted([edge, edge + step * hours]) if hours >= 2 else []


def _same_clock_time(start: int, slots: Ints, inputs: SeasonInputs) -> tuple[Ints, Ints, Bools]:
    """Return the start, ordinal and likeness of the event's day, and then of the days around it.

    Holidays are left out, and so are days on which the clocks change within the slots.
    """
    clock = datetime.fromtimestamp(start * 60, UTC).astimezone(inputs.zone).replace(fold=0)
    is_rest = clock.weekday() >= 5 or clock.date() in inputs.holidays
    reach = [timedelta(minutes=int(minutes)) for minutes in (slots[0, 0], slots[-1, 1])]
    earliest = max((inputs.first_minute - start) // 1440, -_SEARCHED_DAYS)
    latest = min((inputs.last_minute - start) // 1440, _SEARCHED_DAYS)
    rows = [(start, clock.toordinal(), True)]
    for offset in range(earliest, latest + 1):
        then = clock + timedelta(days=offset)
        is_steady = (then + reach[0]).utcoffset() == (then + reach[1]).utcoffset()
        if offset and is_steady and then.date() not in inputs.holidays:
            minute = round(then.timestamp()) // 60
            rows.append((minute, then.toordinal(), (then.weekday() >= 5) == is_rest))
    starts, days, is_like = map(np.array, zip(*rows, strict=True))
    return starts, days, is_like


def _temperatures(
    starts: Ints, minutes: int, usable: Bools, is_like: Bools, weather: Weather | None
) -> Floats:
    """Return [days, 2]: the mean °C in the event's hours and over the 24 hours before them.

    The result has no columns if the weather is unknown for the event or for most usable days.
    """
    if weather is not None:
        spans = ((starts, starts + minutes), (starts - 1440, starts))
        celsius = np.column_stack([weather.mean_c(*span) for span in spans])
        known = ~np.isnan(celsius.sum(axis=1))
        needed = min(_AMPLE_DAYS, 0.6 * (usable & is_like).sum())
        if known[0] and (known & usable & is_like).sum() >= needed:
            return celsius
    return np.empty((len(starts), 0))


def _most_similar(candidates: Ints, days: Ints, is_like: Bools, celsius: Floats) -> Ints:
    """Return the candidates that are nearest to day 0 in date, kind and temperature, in order."""
    apart = np.abs(days - days[0])
    # Beyond three months a date is simply another season, which may still have the right weather.
    distance = (np.minimum(apart, 3 * _UNLIKE_DAYS) / _UNLIKE_DAYS) ** 2 + apart / 3000 + ~is_like
    if celsius.size:
        distance += ((celsius - celsius[0]).mean(axis=1) / _UNLIKE_C) ** 2
    return np.sort(candidates[np.argsort(distance[candidates], kind="stable")[:_MOST_DAYS]])


def _require_days(is_like: Bools) -> None:
    if len(is_like) < _FEWEST_DAYS or is_like.sum() < _FEWEST_LIKE_DAYS:
        raise NoEstimate(
            f"there are too few days with readings and no event: an estimate needs {_FEWEST_DAYS}, "
            f"and {_FEWEST_LIKE_DAYS} of them must be of the event's kind (working or rest days)"
        )
