"""The outdoor temperature through time."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.tables.reader.meters.stamps import MINUTE_US

_HEATING_BELOW_C, _COOLING_ABOVE_C = 15.0, 20.0


@dataclass(frozen=True)
class Weather:
    name: str  # of its files
    minutes: Ints  # [W] since 1970, rising
    celsius: Floats  # [W]

    def mean_c(self, starts: Ints, ends: Ints) -> Floats:
        """The mean reading in each window, or else the last before it if that is recent, or NaN."""
        if not len(self.minutes):
            return np.full(np.shape(starts), np.nan)
        spacing = np.median(np.diff(self.minutes)) if len(self.minutes) > 1 else 0
        first, last = np.searchsorted(self.minutes, (starts, ends))
        is_recent = starts - self.minutes[first - 1] < np.clip(spacing, 180, 1440)
        first -= (first == last) & (first > 0) & is_recent
        sums = np.append(0, self.celsius.cumsum())
        with np.errstate(invalid="ignore"):
            means: Floats = (sums[last] - sums[first]) / (last - first)
        return means


def heating_and_cooling_degrees(celsius: Floats) -> Floats:
    """Return [days, 2K]: how far temperatures [days, K] are below 15 °C, and then above 20 °C."""
    return np.hstack([_HEATING_BELOW_C - celsius, celsius - _COOLING_ABOVE_C]).clip(0)


def add_temperature(events: pl.DataFrame, weather: Weather, notes: list[str]) -> pl.DataFrame:
    """Fills `temperature_c` where the events do not give it."""
    starts, ends = (
        events[name].dt.epoch("us").to_numpy() // MINUTE_US for name in ("start", "end")
    )
    means = [round(round(float(mean), 9), 1) for mean in weather.mean_c(starts, ends)]
    measured = pl.Series("temperature_c", means, pl.Float64).fill_nan(None)
    if "temperature_c" in events:
        measured = events["temperature_c"].fill_null(measured)
    if measured.has_nulls():
        first_id = events["event_id"].filter(measured.is_null())[0]
        notes.append(
            f"{weather.name}: no temperature for {measured.null_count()} events, such as {first_id}"
        )
    return events.with_columns(measured)
