"""Made-up meter readings and events."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from crb.pipeline.metering.series import arrange

MONDAY = datetime(2024, 1, 1, tzinfo=UTC)


def moments(days, minutes=60, start=MONDAY):
    return [start + timedelta(minutes=step) for step in range(0, days * 1440, minutes)]


def readings_of(rows):
    """From (user_id, start, kWh)."""
    rows = [(user, int(start.timestamp()) // 60, kwh) for user, start, kwh in rows]
    schema = {"user_id": pl.String, "minute": pl.Int64, "kwh": pl.Float64}
    return arrange(pl.DataFrame(rows, schema=schema, orient="row"))


def home(power_kw, days=60, minutes=60, start=MONDAY, zone="UTC"):
    """One user, whose power is a function of the local time. None is a gap."""
    powers = {at: power_kw(at.astimezone(ZoneInfo(zone))) for at in moments(days, minutes, start)}
    return readings_of(("a", at, kw * minutes / 60) for at, kw in powers.items() if kw is not None)


def events_at(*windows):
    """From (start, hours)."""
    rows = [
        (f"e{number}", start.astimezone(UTC), start.astimezone(UTC) + timedelta(hours=hours))
        for number, (start, hours) in enumerate(windows)
    ]
    return pl.DataFrame(rows, schema=["event_id", "start", "end"], orient="row")
