"""Reads the tables that `crb prepare` and `crb report` take, and makes an event log of them."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from crb.pipeline.arrays import Ints
from crb.pipeline.metering import inputs
from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.dry_run import describe_files
from crb.pipeline.metering.expost.season import SeasonImpact, estimate_season
from crb.pipeline.metering.faults import FAULTS, summarise_faults
from crb.pipeline.metering.raw_readings import METER_COLUMNS, MeterIntake
from crb.pipeline.metering.readings import MeterOptions, read_meters
from crb.pipeline.metering.reductions import log_column, prepare_log
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.metering.summary import summarise
from crb.pipeline.metering.weather import Weather, add_temperature
from crb.pipeline.tables.event_log import EX_POST
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import check_options, names_of
from crb.pipeline.tables.writing import table_format, write_table
from crb.schemas.errors import InputError
from crb.schemas.time_zones import zone_name

_LEFT_OUT = ("missing_value_codes", "flagged_missing", "impossible", "not_electricity")


@dataclass(frozen=True)
class Inputs:
    meters: Sequence[TableSource]
    events: TableSource | None  # which only a dry run may lack
    signals: TableSource | None = None
    weather: TableSource | None = None
    holidays: str | TableSource | None = None  # a table, or a country code
    local_zone: str | None = None  # where it is not the zone that the files are written in
    since: date | None = None
    meter_options: MeterOptions = field(default_factory=MeterOptions)
    readings: MeterReadings | None = None  # those of `meters`, if the caller has read them


@dataclass(frozen=True)
class MeteringTables:
    """The inputs, as they were read."""

    readings: MeterReadings
    events: pl.DataFrame | None
    signals: pl.DataFrame | None
    weather: Weather | None
    holidays: Container[date]
    zone: str  # whose clock the users live by
    since: date | None

    def estimate(
        self,
        shift_minutes: int,
        advance: Callable[[], None],
        *,
        net: bool = False,
        user_zones: Ints | None = None,
    ) -> SeasonImpact:
        """Return the ex post estimate of the events. See `estimate_season` for the arguments."""
        assert self.events is not None
        return estimate_season(
            self.readings,
            self.events,
            self.signals,
            weather=self.weather,
            zone=self.zone,
            holidays=self.holidays,
            since=self.since,
            shift_minutes=shift_minutes,
            net=net,
            user_zones=user_zones,
            advance=advance,
        )


def prepare_files(
    given: Inputs,
    options: ReadOptions,
    baseline: BaselineRule,
    out: Path | None,
    advance: Callable[[], None] = lambda: None,
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Return the event log and its summary, and write the log to `out` if that is given."""
    if out:
        table_format(out)
        protect_inputs(given, out)
    reader, intake = inputs.InputReader(options), MeterIntake()
    tables = read_tables(given, reader, intake, advance)
    assert tables.events is not None
    season = tables.estimate(baseline.shift_minutes, advance, net=baseline.net)
    prepared = prepare_log(
        tables.readings,
        tables.events,
        tables.signals,
        baseline,
        weather=tables.weather,
        zone=tables.zone,
        holidays=tables.holidays,
        since=tables.since,
        advance=advance,
    )
    log = _with_ex_post(prepared.log, season)
    if out:
        write_table(log, out)
    summary = summarise(tables.readings, prepared, baseline, season)
    summary["events_left_out"] |= dict.fromkeys(reader.cancelled, "cancelled")
    summary |= _left_out(intake)
    summary["notes"] = [*tables.readings.notes, *reader.notes, *prepared.notes]
    return log, summary


def _left_out(intake: MeterIntake) -> dict[str, Any]:
    """Return the summary's count of readings that became gaps, by cause, and its list of faults."""
    causes = (*_LEFT_OUT, *(fault for fault in FAULTS if intake.left_out[fault]))
    return {
        "readings_left_out": {why: intake.left_out[why] for why in causes},
        "meter_faults": summarise_faults(intake.faults),
    }


def _with_ex_post(log: pl.DataFrame, season: SeasonImpact) -> pl.DataFrame:
    """Add the ex post columns. In each event, the users who have readings come first in the log."""
    event_ids = log["event_id"].unique(maintain_order=True).to_list()
    grids = season.user_grids(event_ids)
    unmetered = len(log) // len(event_ids) - len(season.user_ids)
    grids = np.pad(grids, ((0, 0), (0, 0), (0, unmetered)), constant_values=np.nan)
    return log.with_columns(map(log_column, EX_POST, grids))


def dry_run(given: Inputs, options: ReadOptions, advance: Callable[[], None]) -> dict[str, Any]:
    """Return how each file is understood. Nothing is measured."""
    reader, intake = inputs.InputReader(options), MeterIntake(users_by_file={})
    readings = read_tables(replace(given, local_zone="UTC"), reader, intake, advance).readings
    return {
        "files": describe_files(reader.interpretations, readings, intake),
        **_left_out(intake),
        "notes": [*readings.notes, *reader.notes],
    }


def read_tables(
    given: Inputs, reader: inputs.InputReader, intake: MeterIntake, advance: Callable[[], None]
) -> MeteringTables:
    """Read every input. The small files come first, so that a mistake in one is told at once."""
    _check_mapping(reader.options)
    zone = reader.options.time_zone
    zone = zone_name(given.local_zone, "--local-zone") if given.local_zone else zone
    if zone is None:
        reader.notes.append(
            "took days and weekends from UTC; give --local-zone if users live elsewhere"
        )
    events = None if given.events is None else reader.events(given.events)
    signals = None if given.signals is None else reader.signals(given.signals, events)
    weather = None if given.weather is None else reader.weather(given.weather)
    if weather and events is not None:
        events = add_temperature(events, weather, reader.notes)
    holidays = reader.holidays(given.holidays)
    if (readings := given.readings) is None:
        readings = read_meters(
            given.meters,
            reader.options,
            advance,
            meter_options=given.meter_options,
            known_ids=set() if signals is None else set(signals["user_id"].unique()),
            intake=intake,
        )
        others = [each for own in reader.interpretations.values() for each in own]
        check_options(reader.options, [*intake.interpretations, *others])
    return MeteringTables(readings, events, signals, weather, holidays, zone or "UTC", given.since)


def protect_inputs(given: Inputs, out: Path, *others: TableSource | None) -> None:
    """Raise InputError if writing `out` would replace an input, or add a file to its folder."""
    target = out.resolve()
    holidays = given.holidays
    if isinstance(holidays, str):
        holidays = Path(holidays) if holidays else None
    for path in (*given.meters, given.events, given.signals, given.weather, holidays, *others):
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
