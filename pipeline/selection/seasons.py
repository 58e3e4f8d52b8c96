"""Which year's season a moment counts in."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, datetime

from crb.schemas.fields import DAY_US, from_micros, to_micros
from crb.schemas.program import Season


@dataclass(frozen=True)
class Span:
    start_us: int
    end_us: int  # The first moment after it.

    def distance_us(self, at_us: int) -> int:
        return max(self.start_us - at_us, at_us + 1 - self.end_us, 0)


def season_of(season: Season, at_us: int) -> Span:
    """The nearest one, so that an event just outside a season does not escape its limits.

    >>> winter = Season(start="12-01", end="02-29")
    >>> span = season_of(winter, to_micros(datetime(2025, 3, 9, tzinfo=UTC)))
    >>> [f"{from_micros(each):%F}" for each in (span.start_us, span.end_us)]
    ['2024-12-01', '2025-03-01']
    """
    year, wraps = from_micros(at_us).year, season.end < season.start
    spans = [
        Span(_day_us(first, season.start), _day_us(first + wraps, season.end) + DAY_US)
        for first in (year - 1, year, year + 1)
    ]
    return min(spans, key=lambda span: span.distance_us(at_us))


def _day_us(year: int, month_day: str) -> int:
    month, day = map(int, month_day.split("-"))
    return to_micros(datetime(year, month, min(day, monthrange(year, month)[1]), tzinfo=UTC))
