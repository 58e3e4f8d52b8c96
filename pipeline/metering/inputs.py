"""The event calendar, who was signalled, the weather and the holidays."""

from collections.abc import Container
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from crb.pipeline.metering.reductions import MEASURES
from crb.pipeline.tables import columns
from crb.pipeline.tables.event_log import ANNOUNCED_AT, list_events, require_agreement
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import Table, names_of, number_labels, options_for, read_table
from crb.schemas.errors import InputError
from crb.schemas.fields import DAY_US, HOUR_US

EVENT_COLUMNS = (
    replace(columns.EVENT_ID, required=False, synonyms=(*columns.EVENT_ID.synonyms, "id", "name")),
    columns.START,
    columns.END.optional(),
    columns.CONTEXT.optional(),
    ANNOUNCED_AT,
)
SIGNAL_COLUMNS = (
    columns.EVENT_ID,
    columns.USER_ID,
    replace(columns.SIGNALLED, required=False),
    columns.PROPENSITY.optional(),
    columns.STATE.optional(),
    columns.COHORT.optional(),
)
WEATHER_COLUMNS = (columns.TIME, columns.TEMPERATURE_C)
HOLIDAY_COLUMNS = (columns.HOLIDAY,)
_LONGEST_EVENT_DAYS = 14


def read_events(source: TableSource, options: ReadOptions, notes: list[str]) -> pl.DataFrame:
    """A row for each event, in order: event_id, start, end, and any context and features."""
    table = _read(source, "events", EVENT_COLUMNS, options, notes, features=True)
    if "event_id" not in table.frame:
        notes.append(
            f"{table.origins.summary()}: no event_id column, so each event is named after its start"
        )
        names = pl.col("start").dt.strftime("%Y-%m-%dT%H:%MZ")
        table = replace(table, frame=table.frame.with_columns(event_id=names))
    # A feature must not take the place of one of the log's own columns.
    reserved = {*names_of(SIGNAL_COLUMNS), *MEASURES}
    features = [name for name in table.features if name not in reserved]
    events = list_events(replace(table, features=tuple(features)), notes)
    too_long = pl.col("end") - pl.col("start") > pl.duration(days=_LONGEST_EVENT_DAYS)
    for event_id in events.filter(too_long)["event_id"].head(1):
        row = table.frame["event_id"].index_of(event_id) or 0
        raise InputError(
            f"{table.where(row)}, column end: event {event_id!r} lasts more than "
            f"{_LONGEST_EVENT_DAYS} days. Check its dates"
        )
    return events


def read_signals(
    source: TableSource, events: pl.DataFrame, options: ReadOptions, notes: list[str]
) -> pl.DataFrame:
    """event_id, user_id, signalled, and any propensity, state and cohort. No pair stands twice."""
    table = _read(source, "signals", SIGNAL_COLUMNS, options, notes, may_be_empty=True)
    frame = table.frame
    strange = ~frame["event_id"].is_in(events["event_id"].cast(pl.Categorical).implode())
    if strange.any():
        row = strange.arg_true()[0]
        example = f"{table.where(row)}, column event_id: {frame['event_id'][row]!r}"
        if strange.all():
            raise InputError(
                f"{example} is not in the events file, nor is any other. "
                f"Its ids look like {events['event_id'][0]!r}"
            )
        notes.append(
            f"left out {strange.sum():,} signals for events not in the calendar ({example})"
        )
    user_ids, user = number_labels(frame["user_id"])
    cell = number_labels(frame["event_id"])[1].astype(np.int64) * len(user_ids) + user
    require_agreement(table, cell, frame.drop("event_id", "user_id").columns, notes)
    frame = frame if "signalled" in frame else frame.with_columns(signalled=True)
    return frame.filter(~strange).unique(["event_id", "user_id"], maintain_order=True)


def add_weather(
    events: pl.DataFrame, source: TableSource, options: ReadOptions, notes: list[str]
) -> pl.DataFrame:
    """Fills `temperature_c` with the mean in each event, or else the last reading before it."""
    table = _read(source, "weather", WEATHER_COLUMNS, options, notes)
    frame, name = table.frame, table.origins.summary()

    def either(*names: str) -> pl.Expr:
        return pl.coalesce(pl.col(name) for name in names if name in frame)

    if "temperature_f" in frame:
        frame = frame.with_columns((pl.col("temperature_f") - 32) / 1.8)
    series = (
        frame.select(
            time=either("time", "interval_end"), c=either("temperature_c", "temperature_f")
        )
        .drop_nulls()
        .group_by(pl.col("time").to_physical())
        .mean()
        .sort("time")
    )
    times, celsius = series["time"].to_numpy(), series["c"].to_numpy()
    spacing = np.median(np.diff(times)) if len(times) > 1 else 0
    oldest_us = np.clip(spacing, 3 * HOUR_US, DAY_US)
    means: list[float | None] = []
    for start, end in events.select(pl.col("start", "end").to_physical()).rows():
        first, last = np.searchsorted(times, (start, end))
        if first == last and first > 0 and start - times[first - 1] < oldest_us:
            first -= 1
        means.append(round(float(celsius[first:last].mean()), 1) if first < last else None)
    measured = pl.Series("temperature_c", means, pl.Float64)
    if "temperature_c" in events:
        measured = events["temperature_c"].fill_null(measured)
    if measured.has_nulls():
        first_id = events["event_id"].filter(measured.is_null())[0]
        notes.append(
            f"{name}: no temperature for {measured.null_count()} events, such as {first_id}"
        )
    return events.with_columns(measured)


def read_holidays(
    place: str | TableSource | None, options: ReadOptions, notes: list[str]
) -> Container[date]:
    """`place` is a file of dates, or a country's code with an optional region: GB-ENG, US."""
    if place is None or (isinstance(place, str) and not place):
        return ()
    if isinstance(place, str) and (place == "-" or Path(place).exists()):
        place = Path(place)
    if not isinstance(place, str):
        return frozenset(_read(place, "holidays", HOLIDAY_COLUMNS, options, notes).frame["holiday"])
    import holidays

    country, _, region = place.upper().partition("-")
    regions = holidays.list_supported_countries().get(country)
    if regions is None:
        raise InputError(
            f"--holidays: {place!r} is not a file, nor a country code such as US or GB-ENG"
        )
    chosen = next((each for each in regions if each.upper() == region), None)
    if region and chosen is None:
        known = ", ".join(regions) or "it has none"
        raise InputError(f"--holidays: {region!r} is not among the regions of {country}: {known}")
    if regions and not region:
        notes.append(f"took only national holidays; {country}-{regions[0]} would add a region's")
    return holidays.country_holidays(country, subdiv=chosen)


def _read(
    source: TableSource,
    role: str,
    wanted: tuple[columns.Column, ...],
    options: ReadOptions,
    notes: list[str],
    *,
    features: bool = False,
    may_be_empty: bool = False,
) -> Table:
    own = options_for(wanted, options)
    table = read_table(source, wanted, own, features=features, categorical=True, role=role)
    if table.frame.is_empty() and not may_be_empty:
        raise InputError(f"{table.origins.summary()}: there are no rows below the header")
    notes += table.notes
    return table
