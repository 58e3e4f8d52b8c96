"""One series for each user, from their meters and channels: the sum of imports, less exports."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.metering.series import SEPARATOR, MeterReadings
from crb.pipeline.tables.wording import some

# A channel with readings for this share of its time should have them all. In a sparser one,
# such as exports listed only by day, no reading means no flow.
_CONTINUOUS = {"import": 0.5, "net": 0.5, "export": 0.9, "generation": 0.9}

_Series = tuple[Ints, Ints, Floats]  # each reading's start, length and energy


def name_series(rows: pl.DataFrame) -> pl.Series:
    """Return the name of each row's series, from its user_id and any flow, meter and circuit."""
    keys = [name for name in ("user_id", "flow", "meter", "circuit") if name in rows]
    if len(keys) == 1:
        return rows["user_id"]

    def text(name: str, usual: str = "") -> pl.Expr:
        return pl.col(name).cast(pl.String).fill_null(usual) if name in keys else pl.lit(usual)

    name = pl.concat_str(
        text("user_id"),
        text("flow", "import"),
        text("meter") + text("circuit"),
        separator=SEPARATOR,
    )
    name = name.str.strip_suffix(f"{SEPARATOR}import{SEPARATOR}").cast(pl.Categorical)
    named = rows.select(keys).unique().with_columns(series=name)
    joined = rows.select(keys).join(
        named, on=keys, how="left", nulls_equal=True, maintain_order="left"
    )
    return joined["series"].alias("user_id")


def add_up_tariffs(rows: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    """Return the rows with each interval's tariff registers summed, and whether any were.

    Where a "total" register is given, it is taken instead of the sum.
    """
    same_time = ("user_id", "minute", *["file"] * ("file" in rows))
    key = pl.col("user_id").to_physical().cast(pl.Int64) * 2**32 + pl.col("minute")
    if rows["tariff"].n_unique() == 1 or rows.select(key.n_unique()).item() == len(rows):
        return rows.drop("tariff"), False
    kwh, is_total = pl.col("kwh"), pl.col("tariff").eq_missing("total")
    is_sound = (pl.len() == pl.col("tariff").n_unique()) & (kwh.null_count() == 0)
    summed = (
        rows.lazy()
        .unique()
        .filter(is_total | ~is_total.any().over(same_time))
        .group_by(same_time)
        .agg(kwh.sum(), is_sound=is_sound)
        .select("user_id", "minute", pl.when("is_sound").then(kwh), *same_time[2:])
    )
    return summed.collect(), True


def exporting_users(series: MeterReadings) -> set[str]:
    """Return the users who have a channel of export or generation."""
    names = (name.split(SEPARATOR) for name in series.user_ids if SEPARATOR in name)
    return {user for user, flow, *_ in names if flow in ("export", "generation")}


def net_channels(series: MeterReadings, exports: bool, notes: list[str]) -> MeterReadings:
    """Combine each user's channels into one series. With `exports`, those are subtracted."""
    if not any(SEPARATOR in name for name in series.user_ids):
        return series
    names = [(*name.split(SEPARATOR), "import")[:2] for name in series.user_ids]
    user_ids: list[str] = []
    totals: list[_Series] = []
    said: dict[str, list[str]] = {}
    for user, group in groupby(range(len(names)), key=lambda at: names[at][0]):
        own = [at for at in group if series.first[at] < series.first[at + 1]]
        flows = [names[at][1] for at in own]
        signs, remark = _signs(flows, exports)
        remarks = [remark, "added up several meters or circuits" * (signs.count(1) > 1)]
        for each in filter(None, remarks):
            said.setdefault(each, []).append(user)
        used = [(at, flow, sign) for at, flow, sign in zip(own, flows, signs, strict=True) if sign]
        user_ids.append(user)
        totals.append(_sum([(_slice(series, at), flow, sign) for at, flow, sign in used]))
    notes += [f"{remark} for {some(users, 3)}" for remark, users in said.items()]
    first = np.cumsum([0, *(len(kwh) for *_, kwh in totals)])
    start, length, kwh = (np.concatenate(arrays) for arrays in zip(*totals, strict=True))
    return MeterReadings(tuple(user_ids), first, start, length, kwh, series.notes)


def _signs(flows: Sequence[str], exports: bool) -> tuple[list[int], str]:
    """Return the sign (1, 0 or −1) with which each of a user's channels counts, and any note."""
    if "import" not in flows:
        if "net" in flows or set(flows) <= {"generation"}:
            # With no other channel, "Solar" is more likely the name of a tariff.
            return [int(flow == "net" or "net" not in flows) for flow in flows], ""
        return [0] * len(flows), "found only exports, which leaves the use unknown,"
    out = next((flow for flow in ("export", "generation") if flow in flows), None)
    signs = [1 if flow == "import" else -(flow == out and exports) for flow in flows]
    if out and exports:
        return signs, f"took {out} off the use (--exports ignore would not)"
    return signs, f"left out the {out}" if out else ""


def _slice(series: MeterReadings, at: int) -> _Series:
    own = slice(series.first[at], series.first[at + 1])
    return series.start_minute[own], series.length_minutes[own], series.kwh[own]


def _sum(channels: Sequence[tuple[_Series, str, int]]) -> _Series:
    """Return the signed sum of a user's channels, on the grid of their longest interval."""
    if len(channels) < 2:
        nothing = np.zeros(0, np.int32), np.zeros(0, np.int8), np.zeros(0, np.float32)
        return channels[0][0] if channels else nothing
    lengths = np.unique(np.concatenate([np.unique(length) for (_, length, _), *_ in channels]))
    step = int(np.lcm.reduce(lengths.astype(np.int64)))
    (start, length, _), *_ = max(channels, key=lambda channel: channel[0][1].max())
    origin = int(start[length.argmax()]) % step
    bins = [(start - origin) // step for (start, _, _), *_ in channels]
    slots = np.unique(np.concatenate(bins))
    covered, total = np.zeros((len(channels), len(slots))), np.zeros(len(slots))
    for row, (((_, length, kwh), _, sign), own) in enumerate(zip(channels, bins, strict=True)):
        at = np.searchsorted(slots, own)
        covered[row] = np.bincount(at, length, len(slots))
        # Some files write exports with a minus, and some without.
        total += np.bincount(at, kwh if sign > 0 else -np.abs(kwh), len(slots))
    is_there = covered > 0
    # Channels that never meet take turns, so either stands for the other.
    takes_turns = (is_there @ is_there.T == 0) | np.eye(len(channels), dtype=bool)
    is_known = np.ones(len(slots), bool)
    for row, (_, flow, _) in enumerate(channels):
        first, last = np.flatnonzero(is_there[row])[[0, -1]]
        whole = covered[takes_turns[row]].sum(axis=0)[first : last + 1] >= step
        if whole.mean() >= _CONTINUOUS[flow]:
            is_known[first : last + 1] &= whole
    imports = [row for row, (*_, sign) in enumerate(channels) if sign > 0]
    is_known &= is_there[takes_turns[imports].any(axis=0)].any(axis=0)
    starts = (slots[is_known] * step + origin).astype(np.int32)
    return starts, np.full(len(starts), step, np.int8), total[is_known].astype(np.float32)
