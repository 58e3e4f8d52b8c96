"""Turns readings into each user's reduction in each event. It reads no file."""

from collections.abc import Callable, Container
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats
from crb.pipeline.metering import regression
from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.measuring import BY_USER, by_like_days, by_regression
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.metering.weather import Weather
from crb.pipeline.metering.windows import EventWindows, event_times, plan_windows
from crb.pipeline.tables.wording import some
from crb.schemas.errors import InputError

_UNLIKE_C = 5


@dataclass(frozen=True)
class Prepared:
    log: pl.DataFrame  # a row for each event and user, ready for `write_table`
    left_out: dict[str, str]  # event id -> why
    notes: tuple[str, ...]


def prepare_log(
    readings: MeterReadings,
    events: pl.DataFrame,
    signals: pl.DataFrame | None,
    baseline: BaselineRule,
    *,
    weather: Weather | None = None,
    zone: str = "UTC",
    holidays: Container[date] = frozenset(),
    since: date | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Prepared:
    """Measure each user's reduction in each event, and return them as an event log.

    `events` and `signals` are as `inputs` reads them. Without `signals`, all were signalled.

    Days are those of `zone`, and none before `since` is used.
    """
    notes: list[str] = []
    times = event_times(events)
    windows, left_out = plan_windows(readings, times, baseline, zone, holidays, since)
    for reason in dict.fromkeys(left_out.values()):
        ids = [event_id for event_id, why in left_out.items() if why == reason]
        notes.append(f"left out {len(ids)} of {len(events)} events, {reason}: {some(ids)}")
    if not windows:
        raise InputError(f"no event can be measured: {'; '.join(notes)}")
    if baseline.adjustment and (ids := [key for key, each in windows.items() if not each.adjusted]):
        notes.append(f"did not adjust events that closely follow another: {some(ids)}")
    if ids := [key for key, each in windows.items() if each.touches_event]:
        notes.append(f"a like day's window runs past midnight into another event for {some(ids)}")

    unmetered = _unmetered(readings, signals, notes)
    kept = events.filter(pl.col("event_id").is_in(list(windows)))
    log = _rows(kept, [*readings.user_ids, *unmetered], signals, notes)
    planned = list(windows.values())
    if baseline.follows_weather:
        calendar = list(times.values())
        designs = [regression.design(each, baseline, calendar, weather) for each in planned]
        if ids := [
            key
            for key, each in zip(windows, designs, strict=True)
            if np.isnan(each.degrees[0]).all()
        ]:
            why = (
                f"there is too little weather for {some(ids)}"
                if weather
                else "no --weather was given"
            )
            notes.append(f"the baseline follows only users' own and others' use, as {why}")
        signalled = log["signalled"].to_numpy().reshape(len(kept), -1)[:, : len(readings.user_ids)]
        grids = by_regression(readings, planned, designs, signalled == 0, baseline, advance)
    else:
        notes += _unlike_weather(windows, baseline, weather) if weather else []
        grids = by_like_days(readings, planned, baseline, advance)

    grids = np.pad(grids, ((0, 0), (0, 0), (0, len(unmetered))), constant_values=np.nan)
    if "load_kw" in events:
        notes.append("the events have a column load_kw, so users' usual loads are not written")
    log = log.with_columns(
        log_column(name, grid)
        for name, grid in zip(BY_USER, grids, strict=True)
        if name not in events
    )
    return Prepared(log, left_out, tuple(notes))


def log_column(name: str, grid: Floats) -> pl.Series:
    """Return a grid [T, N] as a column of the event log, to four decimals and with null for NaN."""
    # Adding zero turns -0.0 into 0.0.
    return pl.Series(name, grid.ravel().round(4) + 0.0, nan_to_null=True)


def _rows(
    events: pl.DataFrame, user_ids: list[str], signals: pl.DataFrame | None, notes: list[str]
) -> pl.DataFrame:
    users = pl.Series("user_id", user_ids, pl.Categorical).to_frame()
    events = events.cast({"event_id": pl.Categorical})
    log = events.join(users, how="cross", maintain_order="left_right")
    if signals is None:
        notes.append("no signals were given, so every user counts as signalled in every event")
        log = log.with_columns(signalled=True)
    else:
        keys = ["event_id", "user_id"]
        signals = signals.with_columns(pl.col(keys).cast(pl.Categorical))
        signals = signals if "signalled" in signals else signals.with_columns(signalled=True)
        log = log.join(signals, on=keys, how="left", maintain_order="left")
    return log.with_columns(pl.col("signalled").fill_null(False).cast(pl.Int8))


def _unlike_weather(
    windows: dict[str, EventWindows], rule: BaselineRule, weather: Weather
) -> list[str]:
    """Return warnings if events were much hotter or colder than their like days.

    Placebo days are ordinary days, so they cannot show the error that this causes.
    """
    gaps_c = {}
    for event_id, event in windows.items():
        own, *like = weather.mean_c(*event.span(0, event.minutes)[: 1 + rule.days].T)
        if known := [each for each in like if not np.isnan(each)]:
            gaps_c[event_id] = own - np.mean(known)
    notes = []
    for word, sign in (("hotter", 1), ("colder", -1)):
        if unlike := {key: gap * sign for key, gap in gaps_c.items() if gap * sign >= _UNLIKE_C}:
            notes.append(
                f"WARNING: {len(unlike)} of {len(windows)} events were {word} than their like "
                f"days, by {np.mean(list(unlike.values())):.0f} °C on average "
                f"({some(list(unlike), 3)}). {rule.name} does not allow for that; "
                "--baseline weather does"
            )
    return notes


def _unmetered(
    readings: MeterReadings, signals: pl.DataFrame | None, notes: list[str]
) -> list[str]:
    """Return the users who are in the signals but have no readings.

    They stay in the log, since they took up budget.
    """
    named = set() if signals is None else set(signals["user_id"].unique())
    ids = sorted(named - set(readings.user_ids))
    if ids and len(ids) == len(named):
        raise InputError(
            f"no user in the signals has readings: the signals have ids such as {ids[0]!r}, and "
            f"the meters such as {readings.user_ids[0]!r}. Check for lost leading zeros, or "
            "choose the meters' id with --column user_id=HEADER"
        )
    if ids:
        notes.append(f"{len(ids):,} users in the signals have no readings: {some(ids)}")
    return ids
