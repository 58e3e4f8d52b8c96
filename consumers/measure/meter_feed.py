"""Brings new and changed meter files into the cache, and gives all readings as checked series."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, time
from itertools import pairwise
from pathlib import Path

import polars as pl

from crb.consumers.measure.arrivals import FileStamp, is_permission_error, shown_path
from crb.consumers.measure.reading_cache import CachedFile, ReadingCache
from crb.pipeline.metering.raw_readings import MeterIntake, RawReadings, read_raw
from crb.pipeline.metering.readings import clean_readings, precedence, require_readings
from crb.pipeline.metering.series import Conflict, MeterReadings, arrange
from crb.pipeline.metering.settings import meter_options_of, read_options_of
from crb.pipeline.metering.shards import GroupedReadings, clean_in_shards
from crb.pipeline.tables.reader.formats.sources import list_sources
from crb.schemas.errors import InputError
from crb.schemas.metering import Metering

# Small files are read together, which is quicker, up to this size.
_BATCH_BYTES = 32 << 20
_ROWS_CHECKED_FOR_CONFLICTS = 100_000


class MeterFeed:
    """The meter files of one program. `pulse` is called between long steps."""

    def __init__(self, settings: Metering, folder: Path, pulse: Callable[[], None]) -> None:
        self._options, self._rules = read_options_of(settings), meter_options_of(settings)
        self._since, self._pulse = settings.since, pulse
        self.cache = ReadingCache(folder, json.dumps(vars(self._options), sort_keys=True))
        self._unreadable: dict[FileStamp, str] = {}  # With the reason, so as not to try again.
        self._denied: set[FileStamp] = set()  # Those of them that lacked only a permission.

    def take(
        self,
        stamps: Sequence[FileStamp],
        known_ids: Collection[str],
        notes: list[str],
        problems: dict[str, str],
    ) -> int:
        """Read those files that are new or changed, and return how many could be read.

        Each file that cannot be read is entered in `problems`, and changes nothing.
        """
        while self._denied:
            self._unreadable.pop(self._denied.pop(), None)
        self.cache.heal()
        self._follow_moves(stamps)
        cached = {file.stamp for file in self.cache.files.values()}
        new = [stamp for stamp in stamps if stamp not in cached]
        order_before = self.cache.date_order
        for batch in _batches([stamp for stamp in new if stamp not in self._unreadable]):
            self._take_readable(batch, known_ids, notes)
            self._pulse()
        if order_before is None and self.cache.date_order:  # That may be all that others lacked.
            failed, self._unreadable = [x for x in new if x in self._unreadable], {}
            for batch in _batches(failed):
                self._take_readable(batch, known_ids, notes)
        self._unreadable = {x: self._unreadable[x] for x in new if x in self._unreadable}
        problems |= {stamp.path: why for stamp, why in self._unreadable.items()}
        return len(new) - len(self._unreadable)

    def files_in_order(self) -> list[int]:
        """Return the cache's keys of the files that count, from the earliest to the latest."""
        files = self.cache.files
        first_minute = -(2**31)
        if self._since:  # A day earlier, since the date is on the local clock.
            first_minute = int(datetime.combine(self._since, time(), UTC).timestamp() // 60) - 1440
        order = [
            (precedence(self._rules, file.stamp.path, file.rank_ns), key)
            for key, file in files.items()
            if file.readings and file.last_minute >= first_minute
        ]
        return [key for _, key in sorted(order)]

    def readings(self) -> MeterReadings | None:
        """Return every user's checked series, or None if no file has had a reading."""
        order = self.files_in_order()
        files = [self.cache.files[key] for key in order]
        spans = sorted((file.first_minute, file.last_minute) for file in files)
        may_conflict = any(later[0] <= earlier[1] for earlier, later in pairwise(spans))
        groups = self.cache.groups(order, ranked=may_conflict and self._rules.conflicts != "gap")
        if not groups:
            return None
        where = "the meter files"
        readings = clean_in_shards(
            groups, lambda raw: clean_readings(raw, self._rules, MeterIntake(), [], where)
        )
        return require_readings(readings, where)

    def _follow_moves(self, stamps: Sequence[FileStamp]) -> None:
        """Take a file that has only moved to another folder for the one that was read."""
        present = {(Path(x.path).name, x.size, x.modified_ns): x for x in stamps}
        known = {file.stamp for file in self.cache.files.values()}
        for file in self.cache.files.values():
            old = file.stamp
            new = present.get((Path(old.path).name, old.size, old.modified_ns))
            if new and new not in known and not old.is_current():
                file.stamp = new
                known.add(new)
                self.cache.save()

    def _take_readable(
        self, stamps: Sequence[FileStamp], known_ids: Collection[str], notes: list[str]
    ) -> None:
        """Read the files together, or else in halves, until each bad one stands alone."""
        try:
            files, groups, own_notes = self._read(stamps, known_ids)
        except InputError as error:
            if len(stamps) == 1:
                name, why = str(shown_path(stamps[0])), str(error)
                self._unreadable[stamps[0]] = why if name in why else f"{name}: {why}"
                if is_permission_error(error):
                    self._denied.add(stamps[0])
            else:
                self._take_readable(stamps[: len(stamps) // 2], known_ids, notes)
                self._take_readable(stamps[len(stamps) // 2 :], known_ids, notes)
        else:
            self.cache.add(files, groups)
            notes += own_notes

    def _read(
        self, stamps: Sequence[FileStamp], known_ids: Collection[str]
    ) -> tuple[dict[int, CachedFile], list[GroupedReadings], list[str]]:
        latest = {file.stamp.path: file for file in self.cache.files.values()}
        files = {
            key: _next_version(stamp, latest.get(stamp.path))
            for key, stamp in enumerate(stamps, max(self.cache.files, default=0) + 1)
        }
        sources, keys, notes, intake = [], [], [], MeterIntake()
        for key, file in files.items():
            own, remarks = list_sources([shown_path(file.stamp)], "meters")
            sources += own
            keys += [key] * len(own)
            notes += remarks
        options = replace(
            self._options, date_order=self._options.date_order or self.cache.date_order
        )
        groups = []
        for raw in read_raw(sources, options, intake, notes, known_ids=known_ids, ranks=keys):
            self._refuse_conflicts(raw, intake)
            _count(raw.rows, files)
            groups.append(GroupedReadings.of(raw))
        if not all(stamp.is_current() for stamp in stamps):
            raise InputError("it changed while it was being read")
        for each in intake.interpretations:
            self.cache.date_order = each.date_order or self.cache.date_order
        return files, groups, notes

    def _refuse_conflicts(self, raw: RawReadings, intake: MeterIntake) -> None:
        """Refuse a file that contradicts itself, before it can spoil the other files' readings."""
        sample = raw.rows.head(_ROWS_CHECKED_FOR_CONFLICTS)
        try:
            arrange(sample)
        except Conflict:  # The second step fails likewise, and says which option would help.
            where = intake.interpretations[-1].files[0]
            clean_readings([replace(raw, rows=sample)], self._rules, intake, [], where)


def _next_version(stamp: FileStamp, earlier: CachedFile | None) -> CachedFile:
    """Describe a file that is about to be read, and refuse one that is plainly unfinished."""
    if not stamp.size:
        raise InputError("it is empty")
    try:
        with Path(stamp.path).open("rb") as file:
            file.seek(-1, 2)
            ends_in_newline = file.read(1) in (b"\n", b"\r")
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    if earlier and earlier.ends_in_newline > ends_in_newline and stamp.size < earlier.stamp.size:
        raise InputError(
            "it looks half written, since it is shorter than it was and its last line has no end"
        )
    rank_ns = max(stamp.modified_ns, earlier.rank_ns if earlier else 0)
    return CachedFile(stamp=stamp, rank_ns=rank_ns, ends_in_newline=ends_in_newline)


def _count(rows: pl.DataFrame, files: dict[int, CachedFile]) -> None:
    """Add the number and the time span of these rows' readings to their files' descriptions."""
    minute = pl.col("minute")
    known = rows.lazy().filter(pl.col("kwh").is_not_null())
    spans = known.group_by("file").agg(pl.len(), first=minute.min(), last=minute.max()).collect()
    for key, readings, first, last in spans.rows():
        file = files[key]
        file.first_minute = min(first, file.first_minute) if file.readings else first
        file.last_minute = max(last, file.last_minute) if file.readings else last
        file.readings += readings


def _batches(stamps: Sequence[FileStamp]) -> Iterator[list[FileStamp]]:
    batch: list[FileStamp] = []
    size = 0
    for stamp in stamps:
        if batch and size + stamp.size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
        batch.append(stamp)
        size += stamp.size
    if batch:
        yield batch
