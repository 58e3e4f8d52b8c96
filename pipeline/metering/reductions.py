"""Turns readings into each user's reduction in each event. It reads no file."""

from collections.abc import Callable, Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.metering.baseline import (
    ADJUSTMENT_LEAD_MINUTES,
    ADJUSTMENT_MINUTES,
    BaselineRule,
    measure,
    usual_load_kw,
)
from crb.pipeline.metering.like_days import LikeDays
from crb.pipeline.metering.readings import MeterReadings
from crb.pipeline.tables.reader.zones import MINUTE_US
from crb.schemas.errors import InputError

MEASURES = ("reduction_kwh", "baseline_bias_kwh", "baseline_noise_kwh")
_BY_USER = (*MEASURES, "load_kw")
_PLACEBO_LOOKBACKS = 3
_USERS_AT_ONCE = 512


@dataclass(frozen=True)
class Prepared:
    log: pl.DataFrame  # a row for each event and user, ready for `write_table`
    left_out: dict[str, str]  # event id -> why
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Windows:
    """One event's windows, then those of its K like days, as minutes since 1970."""

    starts: Ints  # [1 + K]
    minutes: int
    adjusted: bool
    touches_event: bool  # a baseline window runs past midnight into another event

    def spans(self) -> Ints:
        """[1 or 2, 1 + K, 2]: the windows and, if adjusted, the hours before them."""
        before = self.starts - ADJUSTMENT_LEAD_MINUTES
        spans = [(self.starts, self.starts + self.minutes), (before - ADJUSTMENT_MINUTES, before)]
        return np.array(spans[: 1 + self.adjusted]).transpose(0, 2, 1)


def prepare_log(
    readings: MeterReadings,
    events: pl.DataFrame,
    signals: pl.DataFrame | None,
    baseline: BaselineRule,
    *,
    zone: str = "UTC",
    holidays: Container[date] = frozenset(),
    since: date | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Prepared:
    """`events` and `signals` are as `inputs` reads them. Without `signals`, all were signalled.

    Days are those of `zone`, and none before `since` is used.
    """
    notes: list[str] = []
    windows, left_out = _plan(readings, events, baseline, zone, holidays, since)
    for reason in dict.fromkeys(left_out.values()):
        ids = [event_id for event_id, why in left_out.items() if why == reason]
        notes.append(f"left out {len(ids)} of {len(events)} events, {reason}: {_some(ids)}")
    if not windows:
        raise InputError(f"no event can be measured: {'; '.join(notes)}")
    if baseline.adjustment and (ids := [key for key, each in windows.items() if not each.adjusted]):
        notes.append(f"did not adjust events that closely follow another: {_some(ids)}")
    if ids := [key for key, each in windows.items() if each.touches_event]:
        notes.append(f"a like day's window runs past midnight into another event for {_some(ids)}")
    grids = _measure_all(readings, list(windows.values()), baseline, advance)

    unmetered = _unmetered(readings, signals, notes)
    grids = np.pad(grids, ((0, 0), (0, 0), (0, len(unmetered))), constant_values=np.nan)
    users = pl.Series("user_id", [*readings.user_ids, *unmetered], pl.Categorical).to_frame()
    kept = events.filter(pl.col("event_id").is_in(list(windows)))
    log = kept.cast({"event_id": pl.Categorical}).join(
        users, how="cross", maintain_order="left_right"
    )
    if signals is None:
        notes.append("no signals were given, so every user counts as signalled in every event")
        log = log.with_columns(signalled=True)
    else:
        keys = ["event_id", "user_id"]
        signals = signals.with_columns(pl.col(keys).cast(pl.Categorical))
        signals = signals if "signalled" in signals else signals.with_columns(signalled=True)
        log = log.join(signals, on=keys, how="left", maintain_order="left")
    if "load_kw" in events:
        notes.append("the events have a column load_kw, so users' usual loads are not written")
    log = log.with_columns(
        pl.col("signalled").fill_null(False).cast(pl.Int8),
        *(
            # Adding zero turns -0.0 into 0.0.
            pl.Series(name, grid.ravel().round(4) + 0.0, nan_to_null=True)
            for name, grid in zip(_BY_USER, grids, strict=True)
            if name not in events
        ),
    )
    return Prepared(log, left_out, tuple(notes))


def _plan(
    readings: MeterReadings,
    events: pl.DataFrame,
    rule: BaselineRule,
    zone: str,
    holidays: Container[date],
    since: date | None,
) -> tuple[dict[str, _Windows], dict[str, str]]:
    """The windows of each event that can be measured, and the reason for each that cannot."""
    minutes = (pl.col("start", "end").dt.epoch("us") + MINUTE_US // 2) // MINUTE_US
    times = {
        key: (start, max(end, start + 1))
        for key, start, end in events.select("event_id", minutes).rows()
    }
    like_days = LikeDays(times.values(), zone, holidays)
    earliest, latest = int(readings.start_minute.min()), int(readings.start_minute.max())
    earliest = max(earliest, like_days.midnight(since)) if since else earliest
    starts, ends = np.array(list(times.values())).T
    windows, left_out = {}, {}
    for event_id, (start, end) in times.items():
        if end <= earliest or start > latest:
            left_out[event_id] = "outside the period of the readings"
            continue
        like = like_days.before(start, end, rule.lookback_days * _PLACEBO_LOOKBACKS)
        like = {days: first for days, first in like.items() if first >= earliest}
        if sum(days <= rule.lookback_days for days in like) < rule.days:
            left_out[event_id] = (
                f"with fewer than {rule.days} like days on record in {rule.lookback_days} days"
            )
            continue
        compared_until = start - ADJUSTMENT_LEAD_MINUTES
        follows = ((starts < compared_until) & (ends > compared_until - ADJUSTMENT_MINUTES)).any()
        adjusted = rule.adjustment is not None and not follows
        firsts = np.array([start, *like.values()])
        used = firsts[1 : 1 + rule.days, None]
        touches = ((starts < used + end - start) & (ends > used)).any()
        windows[event_id] = _Windows(firsts, end - start, adjusted, bool(touches))
    return windows, left_out


def _measure_all(
    readings: MeterReadings,
    events: Sequence[_Windows],
    rule: BaselineRule,
    advance: Callable[[], None],
) -> Floats:
    """[4, T, N], in the order of _BY_USER. Events at the same hours share their windows."""
    spans = [event.spans() for event in events]
    distinct, places = np.unique(
        np.concatenate([each.reshape(-1, 2) for each in spans]), axis=0, return_inverse=True
    )
    by_event = np.split(places, np.cumsum([each.size // 2 for each in spans])[:-1])
    grids = np.empty((len(_BY_USER), len(events), len(readings.user_ids)))

    def measure_from(first: int) -> None:
        users = slice(first, first + _USERS_AT_ONCE)
        use_kwh = np.ascontiguousarray(readings.use_kwh(distinct, users).T)
        for row, (event, own) in enumerate(zip(events, by_event, strict=True)):
            days = len(event.starts)
            before_kwh = use_kwh[own[days:]] if event.adjusted else None
            window_kwh = use_kwh[own[:days]]
            grids[:3, row, users] = measure(rule, window_kwh, before_kwh, event.minutes)
            grids[3, row, users] = usual_load_kw(window_kwh[1:], event.minutes)

    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        for _ in pool.map(measure_from, range(0, len(readings.user_ids), _USERS_AT_ONCE)):
            advance()
    return grids


def _unmetered(
    readings: MeterReadings, signals: pl.DataFrame | None, notes: list[str]
) -> list[str]:
    """Users who were signalled stay in the log even with no meter, since they took up budget."""
    named = set() if signals is None else set(signals["user_id"].unique())
    ids = sorted(named - set(readings.user_ids))
    if ids and len(ids) == len(named):
        raise InputError(
            f"no user in the signals has readings: the signals have ids such as {ids[0]!r}, and "
            f"the meters such as {readings.user_ids[0]!r}. Check for lost leading zeros, or "
            "choose the meters' id with --column user_id=HEADER"
        )
    if ids:
        notes.append(f"{len(ids):,} users in the signals have no readings: {_some(ids)}")
    return ids


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:12]) + (f" and {len(ids) - 12:,} more" if len(ids) > 12 else "")
