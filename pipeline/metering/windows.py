"""The stretches of time that each event is measured over. Times are minutes since 1970."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from crb.pipeline.arrays import Bools, Ints
from crb.pipeline.metering.baseline import ADJUSTMENT_LEAD_MINUTES, ADJUSTMENT_MINUTES, BaselineRule
from crb.pipeline.metering.like_days import LikeDays
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.tables.reader.meters.stamps import MINUTE_US

_PLACEBO_LOOKBACKS = 3
_REGRESSION_DAYS = 400  # A year, and the weeks around this date in the last one.


@dataclass(frozen=True)
class EventWindows:
    """One event's window, then the same hours on K earlier days, the latest first."""

    starts: Ints  # [1 + K]
    days_before: Ints  # [1 + K]
    is_like: Bools  # [1 + K]; only a regression also learns from the other kind of day
    minutes: int
    before_minutes: int  # of the hours on either side, to which load may move
    after_minutes: int
    adjusted: bool
    touches_event: bool  # a baseline window runs past midnight into another event

    def span(self, since: int, until: int) -> Ints:
        """[1 + K, 2]: on each day, from and until so many minutes after the window's start."""
        return np.column_stack([self.starts + since, self.starts + until])

    def own_and_around(self) -> list[Ints]:
        end = self.minutes
        edges = ((0, end), (-self.before_minutes, 0), (end, end + self.after_minutes))
        return [self.span(*each) for each in edges]


def event_times(events: pl.DataFrame) -> dict[str, tuple[int, int]]:
    """Return each event's start and end in minutes, by its id."""
    rows = events.select("event_id", pl.col("start", "end").dt.epoch("us")).rows()
    return {event_id: in_minutes(start_us, end_us) for event_id, start_us, end_us in rows}


def in_minutes(start_us: int, end_us: int) -> tuple[int, int]:
    """Round an event's times to the nearest minute, leaving it at least one minute long."""
    start, end = ((at_us + MINUTE_US // 2) // MINUTE_US for at_us in (start_us, end_us))
    return start, max(end, start + 1)


def plan_windows(
    readings: MeterReadings,
    times: dict[str, tuple[int, int]],
    rule: BaselineRule,
    zone: str,
    holidays: Container[date],
    since: date | None,
) -> tuple[dict[str, EventWindows], dict[str, str]]:
    """The windows of each event that can be measured, and the reason for each that cannot."""
    like_days = LikeDays(times.values(), zone, holidays)
    earliest, latest = int(readings.start_minute.min()), int(readings.start_minute.max())
    earliest = max(earliest, like_days.midnight(since)) if since else earliest
    starts, ends = np.array(list(times.values())).T
    within = _REGRESSION_DAYS if rule.follows_weather else rule.lookback_days * _PLACEBO_LOOKBACKS
    windows, left_out = {}, {}
    for event_id, (start, end) in times.items():
        if end <= earliest or start > latest:
            left_out[event_id] = "outside the period of the readings"
            continue
        days = like_days.before(
            start, end, min(within, (start - earliest) // 1440 + 1), rule.follows_weather
        )
        rows = [(0, start, True), *(day for day in days if day[1] >= earliest)]
        days_before, firsts, is_like = map(np.array, zip(*rows, strict=True))
        if np.count_nonzero(days_before[is_like][1:] <= rule.lookback_days) < rule.days:
            left_out[event_id] = (
                f"with fewer than {rule.days} like days on record in {rule.lookback_days} days"
            )
            continue
        compared_until = start - ADJUSTMENT_LEAD_MINUTES
        follows = ((starts < compared_until) & (ends > compared_until - ADJUSTMENT_MINUTES)).any()
        used = firsts[is_like][1 : 1 + rule.days, None]
        # Neighbours share the time between them, so that no kWh is counted twice.
        most = min(rule.shift_minutes, (start - (firsts[1] + end - start)) // 2)
        before = (np.maximum(start - ends[starts < start], 0) // 2).min(initial=most)
        after = (np.maximum(starts[ends > end] - end, 0) // 2).min(initial=most)
        windows[event_id] = EventWindows(
            firsts,
            days_before,
            is_like,
            end - start,
            int(before),
            int(after),
            adjusted=rule.adjustment is not None and not follows,
            touches_event=bool(((starts < used + end - start) & (ends > used)).any()),
        )
    return windows, left_out


def distinct_spans(spans: list[list[Ints]]) -> tuple[Ints, list[list[Ints]]]:
    """All events' spans once each, sorted by start, and where each given one stands among them."""
    flat = [each for own in spans for each in own]
    edges = np.concatenate(flat).astype(np.int64)
    keys, places = np.unique(edges[:, 0] << 32 | (edges[:, 1] - edges[:, 0]), return_inverse=True)
    pieces = iter(np.split(places, np.cumsum([len(each) for each in flat])[:-1]))
    distinct = np.column_stack([keys >> 32, (keys >> 32) + (keys & 0xFFFFFFFF)])
    return distinct, [[next(pieces) for _ in own] for own in spans]
