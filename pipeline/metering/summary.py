"""What `crb prepare` reports: how much was measured, and how far to trust the baseline."""

from typing import Any

import numpy as np
import polars as pl

from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.reductions import Prepared
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.tables.event_log import SHIFTS

_FIGURES = {
    "events": pl.col("reduction_kwh").count(),
    "signals": pl.col("signalled").sum(),
    "bias_kwh": pl.col("baseline_bias_kwh").mean().round(4),
    "noise_kwh": pl.col("baseline_noise_kwh").pow(2).mean().sqrt().round(4),
}


def summarise(readings: MeterReadings, prepared: Prepared, rule: BaselineRule) -> dict[str, Any]:
    """Bias is a mean over rows with a known reduction, and noise a root mean square."""
    log = prepared.log
    placebo = pl.col("baseline_bias_kwh", "baseline_noise_kwh")
    known = log.with_columns(
        pl.when(pl.col("reduction_kwh").is_not_null()).then(placebo).name.keep()
    )
    by_user = known.group_by("user_id").agg(**_FIGURES).sort("user_id")
    overall = known.select(**_FIGURES).row(0, named=True)
    return {
        "baseline": rule.name,
        "readings": len(readings.kwh),
        "interval_minutes": np.sort(pl.Series(readings.length_minutes).unique()).tolist(),
        "events": log["event_id"].n_unique(),
        "users": len(by_user),
        "rows": len(log),
        "signals": overall["signals"],
        "unknown_reductions": len(log) - overall["events"],
        "bias_kwh": overall["bias_kwh"],
        "noise_kwh": overall["noise_kwh"],
        **_shifts(log, rule),
        "by_user": by_user.to_dicts(),
        "events_left_out": prepared.left_out,
    }


def _shifts(log: pl.DataFrame, rule: BaselineRule) -> dict[str, Any]:
    """Means for a signal, over those whose reduction and both shifts are known."""
    before, after = map(pl.col, SHIFTS)
    moved, saving = before + after, pl.col("reduction_kwh")
    unbiased = saving - pl.col("baseline_bias_kwh").fill_null(0)
    means = {
        "event_saving_kwh": unbiased + moved if rule.net else unbiased,
        "shifted_before_kwh": before,
        "shifted_after_kwh": after,
        "net_saving_kwh": unbiased if rule.net else unbiased - moved,
    }
    known = log.filter(pl.col("signalled") == 1, (saving + moved).is_not_null())
    figures = known.select(**{name: each.mean().round(4) for name, each in means.items()})
    settings = {"saving": "net" if rule.net else "event", "shift_hours": rule.shift_minutes / 60}
    return settings | figures.row(0, named=True)
