"""Two homes' invented use, half-hourly, over six days in Berlin. The clocks go back on day four."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

ZONE = "Europe/Berlin"
HOMES = ("4100017", "4100025")
HALF_HOUR = timedelta(minutes=30)
FIRST = datetime(2024, 10, 23, 22, tzinfo=UTC)
SLOTS = 6 * 48 + 2


@dataclass(frozen=True)
class Reading:
    home: str
    utc: datetime
    kwh: float
    total: float  # before this reading
    period: int  # from 1 at midnight

    def on(self, zone, later=timedelta()):
        return (self.utc + later).astimezone(ZoneInfo(zone))

    @property
    def start(self):
        return self.on(ZONE)

    @property
    def end(self):
        return self.on(ZONE, HALF_HOUR)

    @property
    def key(self):
        return f"{self.home},{self.start:%F %R}"

    @property
    def wh(self):
        return round(self.kwh * 1000)

    @property
    def is_peak(self):
        return 17 <= self.start.hour < 19

    @property
    def solar(self):
        return 0.125 * (10 <= self.start.hour < 16)


def _readings():
    rng = np.random.default_rng(0)
    for home in HOMES:
        total = 812_000.0
        for slot in range(SLOTS):
            utc, kwh = FIRST + slot * HALF_HOUR, int(rng.integers(25, 250)) * 4 / 1000
            midnight = utc.astimezone(ZoneInfo(ZONE)).replace(hour=0, minute=0, fold=0)
            yield Reading(home, utc, kwh, total, (utc - midnight) // HALF_HOUR + 1)
            total = round(total + kwh, 3)


READINGS = list(_readings())
ONE_HOME = READINGS[:SLOTS]
