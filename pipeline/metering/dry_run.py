"""`crb prepare --dry-run`: how each file was understood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from crb.pipeline.metering.raw_readings import MeterIntake
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.tables.table import Interpretation

_MOST_USERS_A_FILE = 200  # enough for a median


def describe_files(
    by_role: Mapping[str, Sequence[Interpretation]], readings: MeterReadings, intake: MeterIntake
) -> list[dict[str, Any]]:
    """Return a dict for each input file, with its columns, unit, zone and typical readings."""
    positions = {user_id: at for at, user_id in enumerate(readings.user_ids)}
    files = []
    for role, interpretations in {"meters": intake.interpretations, **by_role}.items():
        for each in interpretations:
            for file in each.files:
                facts: dict[str, Any] = {
                    "file": file,
                    "role": role,
                    "columns": each.columns,
                    "unused": list(each.unused),
                    "unit": each.unit or None,
                    "zone": each.zone or None,
                }
                if role == "meters":
                    ids = sorted((intake.users_by_file or {})[file])
                    is_total = bool(intake.cumulative.intersection(ids))
                    facts["time_marks"] = "total" if is_total else each.marks or "start"
                    facts["users"] = len(ids)
                    facts |= _typical(readings, [positions[own] for own in ids if own in positions])
                files.append(facts)
    return files


def _typical(readings: MeterReadings, users: Sequence[int]) -> dict[str, Any]:
    """The median over users of their median day, with each day's gaps filled at its mean power."""
    days_kwh, lengths = [], set()
    for user in users[:: max(1, len(users) // _MOST_USERS_A_FILE)]:
        own = slice(readings.first[user], readings.first[user + 1])
        if own.start < own.stop:
            day = (readings.start_minute[own] - readings.start_minute[own.start]) // 1440
            minutes = np.bincount(day, readings.length_minutes[own])
            full = minutes >= minutes.max() / 2
            days_kwh.append(
                np.median(np.bincount(day, readings.kwh[own])[full] / minutes[full]) * 1440
            )
            lengths.update(np.unique(readings.length_minutes[own]).tolist())
    typical = round(float(np.median(days_kwh)), 3) if days_kwh else None
    return {"interval_minutes": sorted(lengths), "typical_day_kwh": typical}
