"""The London homes that were never signalled, with invented signals and a known effect."""

from dataclasses import replace

import numpy as np
import polars as pl

from crb.pipeline.metering import inputs
from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.readings import read_meters
from crb.pipeline.metering.reductions import prepare_log
from crb.pipeline.tables.event_log import read_event_log
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.writing import write_table
from crb.schemas.fields import HOUR_US

BASELINES = {
    "10-in-10": BaselineRule.named("10-in-10"),
    "high-5-of-10": BaselineRule.named("high-5-of-10"),
    "high-4-of-5": BaselineRule.named("high-4-of-5"),
    "10-in-10, additive": BaselineRule.named("10-in-10", "additive"),
    "high-5-of-10, ratio": BaselineRule.named("high-5-of-10", "ratio"),
}
EFFECT_KW = 0.3
RESPONDERS = 8
_OPTIONS = ReadOptions(time_zone="UTC")


def unsignalled_readings(london):
    """A table of user_id, time and kwh."""
    readings = read_meters([london / "meters", london / "meters_no_header"], _OPTIONS)
    frame = pl.DataFrame(
        {
            "user_id": pl.Series(readings.user_ids)[readings.users],
            "time": pl.Series(readings.start_minute * np.int64(60e6)).cast(
                pl.Datetime("us", "UTC")
            ),
            "kwh": readings.kwh,
        }
    )
    return frame.join(pl.read_csv(london / "signals.csv"), on="user_id", how="anti")


def placebo_logs(london, scratch):
    """An event log for each baseline, in which all count as signalled."""
    unsignalled_readings(london).write_parquet(scratch / "meters.parquet")
    readings = read_meters([scratch / "meters.parquet"], _OPTIONS)
    events = inputs.InputReader(_OPTIONS).events(london / "events.csv")
    logs = {}
    for name, baseline in BASELINES.items():
        write_table(prepare_log(readings, events, None, baseline).log, scratch / "log.parquet")
        logs[name] = read_event_log(scratch / "log.parquet", _OPTIONS)
    return logs


def invent_signals(log, seed, share, effect_kw):
    """The log with signals drawn by lot, and each cell's effect [T, N].

    No event's day is in any baseline, so an effect on the readings adds to the reduction as it is.
    """
    rng = np.random.default_rng(seed)
    signalled = rng.random(log.present.shape) < share
    responds = rng.permutation(len(log.user_ids)) < RESPONDERS
    effect_kwh = np.outer((log.end_us - log.start_us) / HOUR_US, responds * effect_kw)
    reduction_kwh = log.reduction_kwh + signalled * effect_kwh
    return replace(log, signalled=signalled, reduction_kwh=reduction_kwh), effect_kwh
