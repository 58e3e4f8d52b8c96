"""Which earlier days stand in for an event's day, on the local clock."""

from collections.abc import Container, Iterable
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

_DAY = timedelta(days=1)


class LikeDays:
    """Finds the earlier days that are comparable with an event's. Times are minutes since 1970."""

    def __init__(
        self, events: Iterable[tuple[int, int]], zone: str, holidays: Container[date]
    ) -> None:
        self._zone, self._holidays = ZoneInfo(zone), holidays
        self._event_days: set[date] = set()
        for start, end in events:
            first, last = self._local(start).date(), self._local(end - 1).date()
            self._event_days.update(first + _DAY * n for n in range((last - first).days + 1))

    def midnight(self, day: date) -> int:
        return _minute(datetime(day.year, day.month, day.day, tzinfo=self._zone))

    def before(
        self, start: int, end: int, within_days: int, either_kind: bool = False
    ) -> list[tuple[int, int, bool]]:
        """Return (days before, window start, is like) for each like day, the latest first.

        With `either_kind`, both working days and rest days are listed, and only those of the
        event's kind are marked as like.
        """
        clock = self._local(start).replace(fold=0)
        is_rest = clock.weekday() >= 5 or clock.date() in self._holidays
        starts = []
        for days in range(1, within_days + 1):
            then = clock - _DAY * days
            is_like = (then.weekday() >= 5) == is_rest
            if not (is_like or either_kind):
                continue
            if then.date() in self._event_days or then.date() in self._holidays:
                continue
            first = _minute(then)
            last = first + end - start
            offsets = {
                each.utcoffset() for each in (then, then.replace(fold=1), self._local(last - 1))
            }
            if len(offsets) == 1 and last <= start:
                starts.append((days, first, is_like))
        return starts

    def _local(self, minute: int) -> datetime:
        return datetime.fromtimestamp(minute * 60, UTC).astimezone(self._zone)


def _minute(moment: datetime) -> int:
    return round(moment.timestamp()) // 60
