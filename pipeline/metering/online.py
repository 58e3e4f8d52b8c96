"""Readings as a running program uses them: one event at a time, and each user's usual load now."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.compiled import kernel
from crb.pipeline.metering import regression
from crb.pipeline.metering.baseline import BaselineRule, usual_load_kw
from crb.pipeline.metering.like_days import LikeDays
from crb.pipeline.metering.measuring import by_like_days, by_regression
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.metering.weather import Weather
from crb.pipeline.metering.windows import EventWindows, plan_windows

_Bits = NDArray[np.unsignedinteger]

_EVENTS_THAT_SHOW_THE_USUAL_HOURS = 10
_USUAL_LOAD_LOOKBACK_DAYS = 45
_USERS_AT_ONCE = 20_000
_A_WEDNESDAY = (2025, 1, 1)


@dataclass(frozen=True)
class OnlineMeter:
    """Measures events from the readings so far, exactly as `crb prepare` would.

    Times are minutes since 1970. `times` has the start and end of every event that held.
    """

    readings: MeterReadings
    times: dict[str, tuple[int, int]]
    rule: BaselineRule
    weather: Weather | None
    zone: str
    holidays: Container[date]
    since: date | None

    @property
    def windows(self) -> dict[str, EventWindows]:
        """The windows of each event that can be measured, by its id."""
        return self._plan[0]

    @property
    def left_out(self) -> dict[str, str]:
        """Why each other event cannot be measured, by its id."""
        return self._plan[1]

    @cached_property
    def _plan(self) -> tuple[dict[str, EventWindows], dict[str, str]]:
        given = self.times, self.rule, self.zone, self.holidays, self.since
        return plan_windows(self.readings, *given) if self.times else ({}, {})

    @cached_property
    def read_until_minute(self) -> int:
        """How far the readings go. A tenth of the meters may go further, as by a wrong date."""
        first = self.readings.first
        last = first[1:][np.diff(first) > 0] - 1
        ends = self.readings.start_minute[last] + self.readings.length_minutes[last]
        return int(np.quantile(ends, 0.9, method="lower"))

    def known_from_minute(self, event_id: str) -> int:
        """Return the end of the last reading that an event's outcomes depend on."""
        return self.times[event_id][1] + self.rule.shift_minutes * self.rule.net

    def measure(self, event_id: str, is_control: Bools) -> tuple[Floats, Floats]:
        """Return each meter's reduction and its baseline's bias [N], in kWh, or NaN.

        `is_control` [N] marks the meters whose users were not signalled.
        """
        windows, rule = self.windows[event_id], self.rule
        if rule.follows_weather:
            design = regression.design(windows, rule, list(self.times.values()), self.weather)
            grids = by_regression(self.readings, [windows], [design], is_control[None], rule, _pass)
        else:
            grids = by_like_days(self.readings, [windows], rule, _pass)
        return grids[0, 0].round(4), grids[1, 0].round(4)

    def days_without_readings(self, event_id: str) -> list[date]:
        """Return the days for which no meter was read: the event's own, or else its baseline's."""
        windows = self.windows[event_id]
        first_hour, by_hour = self._checksums_by_hour
        starts = windows.starts[windows.is_like][: 1 + self.rule.days]
        hours_read = first_hour + np.flatnonzero(by_hour)
        first_and_last = np.array([starts, starts + windows.minutes - 1]) // 60
        is_missing = np.isin(first_and_last, hours_read).sum(axis=0) < 2
        missing = starts[:1] if is_missing[0] else starts[is_missing][::-1]
        return [
            datetime.fromtimestamp(60 * x, ZoneInfo(self.zone)).date() for x in missing.tolist()
        ]

    def checksum(self, event_id: str) -> bytes:
        """Return bytes that change whenever anything changes that `measure` uses for this event."""
        windows = self.windows[event_id]
        until = self.known_from_minute(event_id)
        first_hour, by_hour = self._checksums_by_hour
        parts = [
            by_hour[: max((until - 1) // 60 + 1 - first_hour, 0)].sum(),
            sorted(x for x in self.times.values() if x[0] < until + self.rule.shift_minutes),
            (windows.starts.tolist(), windows.is_like.tolist(), windows.minutes),
            self.rule,
        ]
        if self.weather:
            parts.append(self.weather.mean_c(*windows.span(0, windows.minutes).T).round(6).tolist())
            parts.append(self.weather.mean_c(*windows.span(-1440, 0).T).round(6).tolist())
        return repr(parts).encode()

    def usual_load_kw(self) -> Floats:
        """Return each meter's mean power [N] in the usual event hours of its last ten like days.

        Before the first event, the hours are the whole of a working day.
        """
        start, minutes = self._next_usual_event()
        like_days = LikeDays(self.times.values(), self.zone, self.holidays)
        earliest = like_days.midnight(self.since) if self.since else 0
        days = like_days.before(start, start + minutes, _USUAL_LOAD_LOOKBACK_DAYS + 7)
        starts = [x for _, x, _ in days if earliest <= x <= self.read_until_minute - minutes]
        users = len(self.readings.user_ids)
        if not starts:
            return np.full(users, np.nan)
        windows = np.add.outer(starts[::-1], [0, minutes])
        shards = (slice(x, x + _USERS_AT_ONCE) for x in range(0, users, _USERS_AT_ONCE))
        latest_first = (self.readings.use_kwh(windows, shard).T[::-1] for shard in shards)
        return np.concatenate([usual_load_kw(each, minutes) for each in latest_first])

    def _next_usual_event(self) -> tuple[int, int]:
        """Return the start and length of a typical event in the week after the last reading."""
        zone = ZoneInfo(self.zone)
        recent = [
            (datetime.fromtimestamp(60 * start, zone), end - start)
            for start, end in sorted(self.times.values())[::-1][:_EVENTS_THAT_SHOW_THE_USUAL_HOURS]
        ] or [(datetime(*_A_WEDNESDAY, tzinfo=zone), 1440)]
        kinds = [(start.time(), start.weekday() >= 5, minutes) for start, minutes in recent]
        start, minutes = recent[kinds.index(Counter(kinds).most_common(1)[0][0])]
        week = timedelta(weeks=1)
        read_until = datetime.fromtimestamp(60 * self.read_until_minute, zone)
        start += week * ((read_until - start) // week + 1)
        for _ in range(4):  # A holiday would be compared with weekends.
            start += week * (start.date() in self.holidays)
        return round(start.timestamp()) // 60, minutes

    @cached_property
    def _checksums_by_hour(self) -> tuple[int, _Bits]:
        """The first hour with a reading, and a checksum of the readings in each hour from then."""
        readings = self.readings
        first_hour = int(readings.start_minute.min()) // 60
        sums = np.zeros(int(readings.start_minute.max()) // 60 + 1 - first_hour, np.uint64)
        users = pl.Series(readings.user_ids, dtype=pl.String).hash().to_numpy(writable=True)
        given = readings.start_minute, readings.length_minutes, readings.kwh.view(np.uint32)
        _add_checksums(readings.first, users, *given, first_hour, sums)
        return first_hour, sums


def _pass() -> None:
    """Stand in for a progress bar."""


@kernel
def _add_checksums(
    first: Ints,
    users: _Bits,
    minute: Ints,
    length: Ints,
    bits: _Bits,
    first_hour: int,
    sums: _Bits,
) -> None:
    """Add a hash of each reading to its hour's sum. The constants are SplitMix64's."""
    for user in range(len(users)):
        for row in range(first[user], first[user + 1]):
            time = np.uint64(minute[row]) << np.uint64(32) ^ np.uint64(length[row]) << np.uint64(58)
            mixed = (users[user] ^ time ^ np.uint64(bits[row])) * np.uint64(0xBF58476D1CE4E5B9)
            mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
            sums[minute[row] // 60 - first_hour] += mixed ^ mixed >> np.uint64(31)
