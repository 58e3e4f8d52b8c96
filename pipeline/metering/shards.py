"""The second step of reading meters on a large fleet: some of the users at a time.

Rows that are grouped by series need no column of names, so they take 8 bytes each, and those of
any range of users are one slice. That slice may be in memory or on disk.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from crb.pipeline.arrays import Ints
from crb.pipeline.metering.raw_readings import RawReadings
from crb.pipeline.metering.series import SEPARATOR, MeterReadings
from crb.pipeline.tables.table import number_labels

SHARD_READINGS = 8_000_000
_SAMPLES_A_SHARD = 200
_SHARDS_AT_ONCE = 2


@dataclass(frozen=True)
class GroupedReadings:
    """The rows of a `RawReadings`, in the order of their series' names."""

    series: pl.Series  # [N] sorted names
    first: Ints  # [N + 1], the position of each series' first row, then the number of rows
    read: Callable[[slice], pl.DataFrame]  # Returns those rows' minute, kwh and any file.
    marks: str
    is_power: bool

    @classmethod
    def of(cls, raw: RawReadings) -> Self:
        """Group rows in memory. Each series' rows keep their order."""
        names, series = number_labels(raw.rows["user_id"])
        rows = raw.rows.drop("user_id")
        if (series[1:] < series[:-1]).any():
            rows = rows[np.argsort(series, kind="stable")]
        first = np.append(0, np.bincount(series, minlength=len(names)).cumsum())
        return cls(
            pl.Series(names, dtype=pl.String), first, rows.__getitem__, raw.marks, raw.is_power
        )

    def users_between(self, lowest: str, beyond: str | None) -> tuple[slice, pl.Series]:
        """Return the rows of the users from `lowest` up to `beyond`, and each row's user_id."""
        start = self.series.search_sorted(lowest)
        stop = len(self.series) if beyond is None else self.series.search_sorted(beyond)
        first = self.first[start : stop + 1]
        names = self.series[start:stop].cast(pl.Categorical)
        codes = np.repeat(names.to_physical().to_numpy(), np.diff(first))
        return slice(int(first[0]), int(first[-1])), pl.Series("user_id", codes).cat.to(names.dtype)


def clean_in_shards(
    groups: Sequence[GroupedReadings],
    clean: Callable[[list[RawReadings]], MeterReadings],
    shard_readings: int = SHARD_READINGS,
) -> MeterReadings:
    """Run `clean`, the second step, on ranges of users, and join the results.

    It is called from several threads. A user's readings are always in one shard. A verdict that
    compares users, such as the vote in `find_running_totals`, sees only one shard's users.
    """

    def clean_shard(edges: tuple[str | None, str | None]) -> MeterReadings:
        # Daily files mostly list the same series, and then their groups share one `first`.
        alike = {id(group.first): group for group in groups}
        found = {key: x.users_between(edges[0] or "", edges[1]) for key, x in alike.items()}
        raw = []
        for group in groups:
            rows, users = found[id(group.first)]
            if len(users):
                frame = pl.DataFrame([users, *group.read(rows)])
                raw.append(RawReadings(frame, group.marks, group.is_power))
        return clean(raw)

    most = sum(int(group.first[-1]) for group in groups)
    # Memory that is never written costs nothing, so there is room for every row.
    start, length = np.empty(most, np.int32), np.empty(most, np.int8)
    kwh = np.empty(most, np.float32)
    user_ids: list[str] = []
    notes: list[str] = []
    firsts, size = [], 0
    shards = list(pairwise([None, *_shard_edges(groups, shard_readings), None]))
    if len(shards) == 1:
        return clean_shard(shards[0])
    with ThreadPoolExecutor(_SHARDS_AT_ONCE) as pool:
        for shard in pool.map(clean_shard, shards):
            own = slice(size, size + len(shard.kwh))
            start[own], length[own], kwh[own] = shard.start_minute, shard.length_minutes, shard.kwh
            user_ids += shard.user_ids
            notes += shard.notes
            firsts.append(shard.first[:-1] + size)
            size = own.stop
    return MeterReadings(
        user_ids=tuple(user_ids),
        first=np.concatenate([*firsts, [size]]),
        start_minute=start[:size],
        length_minutes=length[:size],
        kwh=kwh[:size],
        notes=tuple(dict.fromkeys(notes)),
    )


def _shard_edges(groups: Sequence[GroupedReadings], shard_readings: int) -> list[str]:
    """Return the id of each shard's first user, but for the first shard, from a sample of rows."""
    step = max(shard_readings // _SAMPLES_A_SHARD, 1)
    sample: list[str] = []
    passed = 0
    for group in groups:
        rows = np.arange(-passed % step, group.first[-1], step)
        sample.extend(group.series.gather(np.searchsorted(group.first, rows, side="right") - 1))
        passed += int(group.first[-1])
    users = sorted(name.partition(SEPARATOR)[0] for name in sample)
    shards = -(-passed // shard_readings)
    edges = {users[len(users) * shard // shards] for shard in range(1, shards)}
    return sorted(edges - set(users[:1]))
