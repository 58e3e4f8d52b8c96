"""All the files that measuring reads, brought up to date in one step."""

import hashlib
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from crb.consumers.measure.arrivals import FileStamp, find_files
from crb.consumers.measure.meter_feed import MeterFeed
from crb.consumers.measure.reading_cache import borrow_cache
from crb.consumers.measure.side_files import SideFiles, join_weather, who_got_the_signal
from crb.consumers.measure.summary import RoundSummary
from crb.pipeline.arrays import Saved
from crb.pipeline.metering.inputs import InputReader
from crb.pipeline.metering.online import OnlineMeter
from crb.pipeline.metering.series import MeterReadings
from crb.pipeline.metering.settings import baseline_of, read_options_of
from crb.pipeline.metering.weather import Weather
from crb.pipeline.metering.windows import in_minutes
from crb.pipeline.tables.wording import some
from crb.schemas.errors import InputError
from crb.schemas.metering import Metering


class MeasuringInputs:
    """The meter files, the weather, the holidays and the vendor's reports of one program."""

    def __init__(self, settings: Metering, cache_folder: Path, pulse: Callable[[], None]) -> None:
        if not settings.meters:
            raise InputError(
                'no meter files are named. Add meters = "FOLDER" under [metering] in the program '
                "file, or give --meters"
            )
        self.signalled: dict[str, list[str]] = {}  # By event, for those that a vendor reports on.
        self._settings, self._rule = settings, baseline_of(settings)
        self._reader = InputReader(read_options_of(settings))
        self._holidays = self._reader.holidays(settings.holidays)
        self._weather_files = SideFiles(self._reader.weather)
        self._signal_files = SideFiles(lambda path: self._reader.signals(path, None))
        self._weather: Weather | None = None  # All that was ever read, since files may be moved.
        self._meters = MeterFeed(settings, cache_folder, pulse)

    @property
    def cache_id(self) -> str:
        """A name that changes whenever readings that were once read may have been forgotten."""
        return self._meters.cache.id

    def close(self) -> None:
        self._meters.cache.close()

    def refresh(self, known_ids: Collection[str], settle_s: float, summary: RoundSummary) -> None:
        """Read the files that are new or changed, and enter what happened in `summary`.

        A meter file that was changed in the last `settle_s` seconds is left for the next round.
        """
        settings, problems = self._settings, dict[str, str]()
        meters = _meter_files(settings, problems)
        if problems and not meters and not self._meters.cache.files and not settle_s:
            raise InputError(f"meters: {next(iter(problems.values()))}")
        weather = find_files([settings.weather], problems)
        signals = find_files([settings.signals], problems)
        now_ns = time.time_ns()
        meters = [stamp for stamp in meters if not 0 <= now_ns - stamp.modified_ns < settle_s * 1e9]
        summary.files_read = self._meters.take(meters, known_ids, summary.notes, problems)
        earlier = [self._weather] if self._weather and settings.weather else []
        self._weather = join_weather(earlier + self._weather_files.contents(weather, problems))
        self.signalled = who_got_the_signal(self._signal_files.contents(signals, problems))
        summary.unreadable = list(problems.values())
        summary.notes += self._reader.notes
        self._reader.notes.clear()

    def checksum(self) -> bytes:
        """Return bytes that change whenever the settings, a meter file or the weather changes."""
        # Not as JSON, in which an infinite `max_kw` would be null like an absent one.
        digest = hashlib.sha256(repr(self._settings.model_dump(exclude={"signals"})).encode())
        digest.update(repr([self.cache_id, self._meters.files_in_order()]).encode())
        if isinstance(self._holidays, frozenset):
            digest.update(repr(sorted(self._holidays)).encode())
        if self._weather:
            digest.update(self._weather.minutes.tobytes() + self._weather.celsius.tobytes())
        return digest.digest()

    def meter(self, times_us: dict[str, tuple[int, int]], notes: list[str]) -> OnlineMeter | None:
        """Load all readings, to measure the events at `times_us`. None if there are none yet."""
        if (readings := self._meters.readings()) is None:
            return None
        settings = self._settings
        notes += readings.notes
        if not (zone := settings.local_zone or settings.time_zone):
            notes.append("took days and weekends from UTC; set local_zone if users live elsewhere")
        return OnlineMeter(
            readings=replace(readings, notes=()),
            times={event_id: in_minutes(*span) for event_id, span in times_us.items()},
            rule=self._rule,
            weather=self._weather,
            zone=zone or "UTC",
            holidays=self._holidays,
            since=settings.since,
        )

    def save(self) -> Saved:
        weather = self._weather
        return {"weather": weather and {"minutes": weather.minutes, "celsius": weather.celsius}}

    def restore(self, saved: Saved) -> None:
        if weather := saved["weather"]:
            minutes, celsius = np.array(weather["minutes"]), np.array(weather["celsius"])
            self._weather = Weather("the weather", minutes, celsius)


def all_readings(
    settings: Metering, cache_folder: Path, known_ids: Collection[str]
) -> MeterReadings:
    """Return the readings that `crb measure` would use now, and change nothing in its cache.

    They include those of files that have been moved away. Unreadable files are named in the notes.
    """
    notes, problems = list[str](), dict[str, str]()
    with tempfile.TemporaryDirectory() as scratch:
        borrow_cache(cache_folder, Path(scratch))
        feed = MeterFeed(settings, Path(scratch), lambda: None)
        with closing(feed.cache):
            feed.take(_meter_files(settings, problems), known_ids, notes, problems)
            readings = feed.readings()
    skipped = [f"skipped {problem}" for problem in problems.values()]
    if readings is None:
        raise InputError("; ".join([f"{some(settings.meters)}: there are no readings", *skipped]))
    return replace(readings, notes=tuple(dict.fromkeys([*skipped, *notes, *readings.notes])))


def _meter_files(settings: Metering, problems: dict[str, str]) -> list[FileStamp]:
    """Return the meter files, without any of the other inputs that lie among them."""
    others = set(find_files([settings.weather, settings.signals, settings.holidays], {}))
    return [stamp for stamp in find_files(settings.meters, problems) if stamp not in others]
