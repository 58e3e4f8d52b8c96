"""The event calendar, who was signalled, the weather and the holidays."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from crb.pipeline.metering.measuring import MEASURES
from crb.pipeline.metering.weather import Weather
from crb.pipeline.tables import columns
from crb.pipeline.tables.event_log import ANNOUNCED_AT, SHIFTS, list_events, require_agreement
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.positions import OTHER
from crb.pipeline.tables.reader.meters.stamps import MINUTE_US
from crb.pipeline.tables.slots import join_slots, require_one_band, with_slot_ends
from crb.pipeline.tables.table import Interpretation, Table, names_of, number_labels, read_table
from crb.pipeline.tables.wording import option, squeezed
from crb.schemas.errors import InputError

EVENT_COLUMNS = (
    replace(columns.EVENT_ID, required=False, synonyms=(*columns.EVENT_ID.synonyms, "id", "name")),
    columns.START,
    columns.END.optional(),
    columns.CONTEXT.optional(),
    ANNOUNCED_AT,
    columns.CANCELLED,
)
SIGNAL_COLUMNS = (
    columns.EVENT_ID,
    columns.USER_ID,
    replace(columns.SIGNALLED, required=False),
    columns.PROPENSITY.optional(),
    columns.STATE.optional(),
    columns.COHORT.optional(),
    columns.NOT_SIGNALLED,
)
WEATHER_COLUMNS = (
    replace(columns.TIME, lenient=True),
    replace(columns.TEMPERATURE_C, lenient=True),
    columns.MISSING_VALUE,
)
HOLIDAY_COLUMNS = (columns.HOLIDAY,)
_LONGEST_EVENT_DAYS = 14


@dataclass
class InputReader:
    """Reads the calendar, signals, weather and holidays with one set of options."""

    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    interpretations: dict[str, tuple[Interpretation, ...]] = field(default_factory=dict)  # by role
    cancelled: list[str] = field(default_factory=list)  # events' ids

    def events(self, source: TableSource) -> pl.DataFrame:
        """A row for each event that was held, as `list_events` gives."""
        table = self._read(source, "events", EVENT_COLUMNS, features=True)
        files = table.origins.summary()
        self.notes += table.unused_note()
        self._require_hours(table)
        table = self._with_slots_joined(table)
        # A calendar may list an event once as planned, and again as cancelled.
        ids = table.frame["event_id"].cast(pl.String)
        self.cancelled = (
            ids.filter(table.flagged("is_cancelled")).drop_nulls().unique().sort().to_list()
        )
        table = table.without(ids.is_in(self.cancelled).fill_null(True))
        if table.frame.is_empty():
            raise InputError(f"{files}: every event is cancelled")
        # A feature must not take the place of one of the log's own columns.
        reserved = {*names_of(SIGNAL_COLUMNS), *MEASURES, *SHIFTS}
        features = [name for name in table.features if name not in reserved]
        events = list_events(replace(table, features=tuple(features)), self.notes)
        too_long = pl.col("end") - pl.col("start") > pl.duration(days=_LONGEST_EVENT_DAYS)
        for event_id in events.filter(too_long)["event_id"].head(1):
            row = table.frame["event_id"].index_of(event_id) or 0
            raise InputError(
                f"{table.where(row)}, column end: event {event_id!r} lasts more than "
                f"{_LONGEST_EVENT_DAYS} days. Check its dates"
            )
        return events

    def signals(self, source: TableSource, events: pl.DataFrame | None) -> pl.DataFrame:
        """Return a row for each event and user: signalled, and any propensity, state or cohort."""
        table = self._read(source, "signals", SIGNAL_COLUMNS, may_be_empty=True)
        table = table.without(table.frame["event_id"].is_in(self.cancelled))
        signalled = ~table.flagged("is_not_signalled")
        if "signalled" in table.frame:
            signalled = table.frame["signalled"] & (
                signalled | ("signalled" in self.options.columns)
            )
        frame = table.frame.drop("is_not_signalled", strict=False).with_columns(signalled=signalled)
        known = (frame if events is None else events)["event_id"].cast(pl.Categorical)
        strange = ~frame["event_id"].is_in(known.implode())
        if strange.any():
            row = strange.arg_true()[0]
            example = f"{table.where(row)}, column event_id: {frame['event_id'][row]!r}"
            if strange.all():
                raise InputError(
                    f"{example} is not in the events file, nor is any other. "
                    f"Its ids look like {known[0]!r}"
                )
            self.notes.append(
                f"left out {strange.sum():,} signals for events not in the calendar ({example})"
            )
        if "is_not_signalled" in table.frame:
            # A log of deliveries may have a row for the message, and another for the opt-out.
            frame = frame.with_columns(pl.col("signalled").all().over("event_id", "user_id"))
        user_ids, user = number_labels(frame["user_id"])
        cell = number_labels(frame["event_id"])[1].astype(np.int64) * len(user_ids) + user
        names = frame.drop("event_id", "user_id").columns
        require_agreement(replace(table, frame=frame), cell, names, self.notes)
        return frame.filter(~strange).unique(["event_id", "user_id"], maintain_order=True)

    def weather(self, source: TableSource) -> Weather:
        table = self._read(source, "weather", WEATHER_COLUMNS)
        readings = table.without(table.flagged("is_missing")).frame.select("time", "temperature_c")
        series = readings.drop_nulls().group_by(pl.col("time").to_physical()).mean().sort("time")
        minutes = series["time"].to_numpy() // MINUTE_US
        return Weather(table.origins.summary(), minutes, series["temperature_c"].to_numpy())

    def _with_slots_joined(self, table: Table) -> Table:
        """Make one event of back-to-back rows, and name it after its start if it has no id."""
        files, has_ids = table.origins.summary(), "event_id" in table.frame
        chosen = {*map(squeezed, self.options.only)}
        keys = [name for name in ("event_id", "context", "is_cancelled") if name in table.frame]
        keys += [OTHER + each for each in table.others if squeezed(each) in chosen and not has_ids]
        table, runs = join_slots(
            with_slot_ends(table, self.notes), keys, table.features, self.notes
        )
        if not has_ids:
            require_one_band(table, runs, self.options)
            self.notes.append(
                f"{files}: no event_id column, so each event is named after its start"
            )
            names = pl.col("start").dt.strftime("%Y-%m-%dT%H:%MZ")
            return replace(table, frame=table.frame.with_columns(event_id=names))
        ends = table.frame.get_column("end", default=table.frame["start"].clear()).implode()
        if table.frame["start"].is_in(ends).any():
            advice = option("--column", "ignore", table.interpretations[0].columns["event_id"])
            self.notes.append(
                f"{files}: some events begin as another ends, and their ids keep them apart. If "
                f"they are slots of one event, give {advice}"
            )
        return table

    def _require_hours(self, table: Table) -> None:
        if "end" in table.frame or table.interpretations[0].has_clock:
            return
        raise InputError(
            f"{table.origins.summary()}: the events have a date, and no time of day or end. Name "
            "their columns with --column start=HEADER --column end=HEADER"
        )

    def holidays(self, place: str | TableSource | None) -> Container[date]:
        """Return the holidays that `place` names.

        `place` is a file of dates, or a country's code with an optional region: GB-ENG, US.
        """
        if place is None or (isinstance(place, str) and not place):
            return ()
        if isinstance(place, str) and (place == "-" or Path(place).exists()):
            place = Path(place)
        if not isinstance(place, str):
            return frozenset(self._read(place, "holidays", HOLIDAY_COLUMNS).frame["holiday"])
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
            raise InputError(
                f"--holidays: {region!r} is not among the regions of {country}: {known}"
            )
        if regions and not region:
            self.notes.append(
                f"took only the national holidays of {country}; to add a region's, give its code, "
                f"such as {country}-{regions[0]}"
            )
        return holidays.country_holidays(country, subdiv=chosen)

    def _read(
        self,
        source: TableSource,
        role: str,
        wanted: tuple[columns.Column, ...],
        *,
        features: bool = False,
        may_be_empty: bool = False,
    ) -> Table:
        table = read_table(
            source,
            wanted,
            self.options,
            features=features,
            categorical=True,
            role=role,
            among_others=True,
            others=features,
        )
        if not may_be_empty:
            table.require_rows()
        self.notes += table.notes
        self.interpretations[role] = table.interpretations
        return table
