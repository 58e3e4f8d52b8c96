"""Finds which year's season a moment belongs to."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from crb.schemas.fields import from_micros, to_micros
from crb.schemas.program import Season


@dataclass(frozen=True)
class SeasonSpan:
    start_us: int
    end_us: int  # The first moment after it.

    def distance_us(self, at_us: int) -> int:
        """Return how far a moment lies outside the season, or 0 if it is inside."""
        return max(self.start_us - at_us, at_us + 1 - self.end_us, 0)


def season_of(season: Season, zone: str, at_us: int) -> SeasonSpan:
    """Return the season nearest to a moment, so that an event just outside one keeps its limits.

    The season's days begin and end at midnight in `zone`.

    >>> winter = Season(start="12-01", end="02-29")
    >>> march_us = to_micros(datetime.fromisoformat("2025-03-09T00:00Z"))
    >>> span = season_of(winter, "Europe/Zurich", march_us)
    >>> [f"{from_micros(each):%F %R}" for each in (span.start_us, span.end_us)]
    ['2024-11-30 23:00', '2025-02-28 23:00']
    """
    year, wraps = from_micros(at_us).year, season.end < season.start
    spans = [
        SeasonSpan(
            _midnight_us(_day(first, season.start), zone),
            _midnight_us(_day(first + wraps, season.end) + timedelta(days=1), zone),
        )
        for first in (year - 1, year, year + 1)
    ]
    return min(spans, key=lambda span: span.distance_us(at_us))


def _day(year: int, month_day: str) -> date:
    month, day = map(int, month_day.split("-"))
    return date(year, month, min(day, monthrange(year, month)[1]))


def _midnight_us(day: date, zone: str) -> int:
    return to_micros(datetime.combine(day, time(), ZoneInfo(zone)))
