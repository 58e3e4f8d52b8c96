"""The whole of `crb prepare`: from users' tables to an event log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from crb.pipeline.metering import inputs
from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.readings import METER_COLUMNS, read_meters
from crb.pipeline.metering.reductions import prepare_log
from crb.pipeline.metering.summary import summarise
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions, zone_name
from crb.pipeline.tables.table import names_of
from crb.pipeline.tables.writing import table_format, write_table
from crb.schemas.errors import InputError


@dataclass(frozen=True)
class Inputs:
    meters: Sequence[TableSource]
    events: TableSource
    signals: TableSource | None = None
    weather: TableSource | None = None
    holidays: str | TableSource | None = None  # a table, or a country code
    local_zone: str | None = None  # where it is not the zone that the files are written in
    since: date | None = None


def prepare_files(
    given: Inputs,
    options: ReadOptions,
    baseline: BaselineRule,
    out: Path | None,
    advance: Callable[[], None] = lambda: None,
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The event log, also written to `out`, and its summary. Small files fail first."""
    if out:
        table_format(out)
        _protect_inputs(given, out)
    _check_mapping(options)
    notes: list[str] = []
    zone = zone_name(given.local_zone, "--local-zone") if given.local_zone else options.time_zone
    if zone is None:
        notes.append("took days and weekends from UTC; give --local-zone if users live elsewhere")
    events = inputs.read_events(given.events, options, notes)
    signals = None
    if given.signals is not None:
        signals = inputs.read_signals(given.signals, events, options, notes)
    if given.weather is not None:
        events = inputs.add_weather(events, given.weather, options, notes)
    holidays = inputs.read_holidays(given.holidays, options, notes)
    readings = read_meters(given.meters, options, advance)
    prepared = prepare_log(
        readings,
        events,
        signals,
        baseline,
        zone=zone or "UTC",
        holidays=holidays,
        since=given.since,
        advance=advance,
    )
    if out:
        write_table(prepared.log, out)
    notes = [*readings.notes, *notes, *prepared.notes]
    return prepared.log, summarise(readings, prepared, baseline) | {"notes": notes}


def _protect_inputs(given: Inputs, out: Path) -> None:
    target = out.resolve()
    holidays = given.holidays
    if isinstance(holidays, str):
        holidays = Path(holidays) if holidays else None
    for path in (*given.meters, given.events, given.signals, given.weather, holidays):
        if isinstance(path, Path) and target.is_relative_to(path.resolve()):
            raise InputError(f"--out: {out} would be written over or into the input {path}")


def _check_mapping(options: ReadOptions) -> None:
    known = names_of(
        METER_COLUMNS
        + inputs.EVENT_COLUMNS
        + inputs.SIGNAL_COLUMNS
        + inputs.WEATHER_COLUMNS
        + inputs.HOLIDAY_COLUMNS
    )
    for name in options.columns.keys() - known:
        raise InputError(f"--column: {name!r} is not one of {', '.join(sorted(known))}")
