"""Simulated logs whose every effect is known, under several ways of choosing whom to signal.

A baseline's error has a part for the user, a part for the event and heavy-tailed noise, and is
largest for the large homes, which also respond most. Effects follow the heat and fall with fatigue.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from crb.pipeline.backtest.observed import Observed
from crb.pipeline.metering.baseline import PLACEBO_DAYS
from crb.pipeline.tables.event_log import EventLog
from crb.schemas.fields import DAY_US, HOUR_US

SHARE = 0.3
LOGGERS = ("lottery", "targeted", "best-so-far", "best-lately", "everyone")


@dataclass(frozen=True)
class Known:
    observed: Observed
    effect_kwh: np.ndarray  # [T, N], in the states that the log's signals produced
    temperature_c: np.ndarray  # [T]
    bias_kwh: np.ndarray | None  # [T, N], as placebo windows measured it

    def truth(self, chosen):
        return float((chosen * self.effect_kwh).sum(dtype=float) / chosen.sum(dtype=float))

    def event_log(self):
        observed, placebo = self.observed, self.bias_kwh is not None
        events, users = observed.present.shape
        start_us = (19_875 + 3 * np.arange(events)) * DAY_US + 16 * HOUR_US
        return EventLog(
            event_ids=tuple(f"e{event:04}" for event in range(events)),
            user_ids=tuple(f"u{user:07}" for user in range(users)),
            start_us=start_us,
            end_us=start_us + (observed.hours * HOUR_US).astype(np.int64),
            contexts=None,
            features={"temperature_c": self.temperature_c},
            present=observed.present,
            signalled=observed.signalled,
            reduction_kwh=observed.reduction_kwh + (self.bias_kwh if placebo else 0),
            baseline_bias_kwh=self.bias_kwh,
            baseline_noise_kwh=observed.bias_error_kwh * PLACEBO_DAYS**0.5 if placebo else None,
            propensity=observed.propensity,
        )


def simulate(logger, seed, users=60, events=40, effect=1.0, propensities=True, placebo=False):
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 0.4, users)
    response_kw = effect * size * np.where(rng.random(users) < 0.4, 0.6, 0.05)
    bias_kw = size * rng.normal(0.25, 0.25, users)
    hours = rng.choice([2.0, 3.0, 4.0], events)
    temperature_c = rng.normal(28, 4, events)

    def errors_kw():
        return bias_kw + size * (rng.normal(0, 0.15) + 0.25 * rng.standard_t(5, users))

    shape = events, users
    chance, effect_kwh, reduction_kwh = (np.empty(shape, np.float32) for _ in range(3))
    signalled = np.empty(shape, bool)
    fatigue, record_kw = np.zeros(users), rng.random(users) * 1e-6
    for event in range(events):
        chance[event] = _chances(logger, bias_kw + response_kw, record_kw)
        signalled[event] = rng.random(users) < chance[event]
        heat = max(1 + (temperature_c[event] - 28) / 12, 0.1)
        effect_kwh[event] = hours[event] * response_kw * heat / (1 + 0.3 * fatigue)
        reduction_kwh[event] = signalled[event] * effect_kwh[event] + hours[event] * errors_kw()
        record_kw *= 0.7 if logger == "best-lately" else 1.0
        record_kw += reduction_kwh[event] / hours[event]
        fatigue = 0.5 * (fatigue + signalled[event])
    reduction_kwh[rng.random(shape) < 0.03] = np.nan

    bias_kwh = bias_error_kwh = None
    if placebo:
        # The same placebo days serve all events, so their luck never averages out.
        days_kw = np.array([errors_kw() for _ in range(PLACEBO_DAYS)])
        bias_kwh = np.outer(hours, days_kw.mean(axis=0)).astype(np.float32)
        bias_error_kwh = np.outer(hours, days_kw.std(axis=0, ddof=1)) / PLACEBO_DAYS**0.5
        reduction_kwh -= bias_kwh
    observed = Observed(
        hours=hours,
        present=np.ones(shape, bool),
        signalled=signalled,
        reduction_kwh=reduction_kwh,
        debiased=np.full(shape, placebo),
        propensity=chance if propensities else None,
        bias_error_kwh=bias_error_kwh,
    )
    return Known(observed, effect_kwh, temperature_c, bias_kwh)


def best_so_far(observed, share=0.2):
    """[T, N]: the choices of a policy that chases the baseline's error."""
    earlier = np.nancumsum(observed.reduction_kwh, axis=0) - np.nan_to_num(observed.reduction_kwh)
    chosen = earlier >= np.quantile(earlier, 1 - share, axis=1, keepdims=True)
    return (chosen * share / chosen.mean(axis=1, keepdims=True)).astype(np.float32)


def write_log(log, path):
    event, user = np.nonzero(log.present)
    time = pl.Datetime("us", "UTC")
    by_event = {"event_id": pl.Series(log.event_ids), "context": log.contexts} | log.features
    by_event |= {
        "start": pl.Series(log.start_us).cast(time),
        "end": pl.Series(log.end_us).cast(time),
    }
    columns = {name: pl.Series(each)[event] for name, each in by_event.items() if each is not None}
    columns["user_id"] = pl.Series(log.user_ids)[user]
    for name in ("signalled", "reduction_kwh", "propensity", "baseline_bias_kwh"):
        if (grid := getattr(log, name)) is not None:
            columns[name] = pl.Series(grid[log.present], nan_to_null=True)
    frame = pl.DataFrame(columns)
    if path.suffix == ".parquet":
        frame.write_parquet(path)
    else:
        frame.write_csv(path)
    return path


def _chances(logger, apparent_kw, record_kw):
    if logger == "lottery":
        return SHARE
    if logger == "targeted":
        return 0.1 + 0.5 * apparent_kw.argsort().argsort() / len(apparent_kw)
    if logger in ("best-so-far", "best-lately"):
        return np.where(record_kw >= np.quantile(record_kw, 1 - SHARE), 0.75, 0.1)
    assert logger == "everyone"
    return 1.0
