"""The small inputs beside the meters: the weather, and a vendor's report of who got the signal."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import polars as pl

from crb.consumers.measure.arrivals import FileStamp, is_permission_error, shown_path
from crb.pipeline.metering.weather import Weather
from crb.schemas.errors import InputError

Content = TypeVar("Content")


class SideFiles(Generic[Content]):
    """Files that are each read alone, and again only when they change."""

    def __init__(self, read: Callable[[Path], Content]) -> None:
        self._read = read
        self._held: dict[FileStamp, Content | InputError] = {}

    def contents(self, stamps: Sequence[FileStamp], problems: dict[str, str]) -> list[Content]:
        """Return what each readable file holds, and enter the others in `problems`."""
        self._held = {stamp: self._content(stamp) for stamp in stamps}
        contents = []
        for stamp, content in self._held.items():
            if isinstance(content, InputError):
                problems[stamp.path] = str(content)
            else:
                contents.append(content)
        return contents

    def _content(self, stamp: FileStamp) -> Content | InputError:
        held = self._held.get(stamp)
        is_denied = isinstance(held, InputError) and is_permission_error(held)
        if held is not None and not is_denied:
            return held
        try:
            return self._read(shown_path(stamp))
        except InputError as error:
            return error


def join_weather(earliest_first: Sequence[Weather]) -> Weather | None:
    """Return one series of temperatures. Where two have the same time, the later one wins."""
    if not earliest_first:
        return None
    minutes = np.concatenate([each.minutes for each in reversed(earliest_first)])
    celsius = np.concatenate([each.celsius for each in reversed(earliest_first)])
    minutes, latest = np.unique(minutes, return_index=True)
    return Weather("the weather", minutes, celsius[latest])


def who_got_the_signal(earliest_first: Sequence[pl.DataFrame]) -> dict[str, list[str]]:
    """Return the signalled users of each event that the reports name. A later report's row wins."""
    if not earliest_first:
        return {}
    ids = pl.col("event_id", "user_id").cast(pl.String)
    rows = pl.concat(each.select(ids, "signalled") for each in earliest_first)
    latest = rows.unique(["event_id", "user_id"], keep="last")
    by_event = latest.group_by("event_id").agg(pl.col("user_id").filter("signalled"))
    return dict(by_event.rows())
