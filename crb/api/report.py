"""The function `crb.report`, which estimates what the events saved."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Literal, Unpack

import polars as pl

from crb.api.prepare import metering_inputs
from crb.api.reading import FileOptions, PathOrFrame, log_notes, read_options, table_source
from crb.pipeline.metering.baseline import check_unused_baseline
from crb.pipeline.metering.files import protect_inputs
from crb.pipeline.metering.readings import MeterOptions
from crb.pipeline.report.files import report_on_files
from crb.pipeline.report.output import report_format, write_report
from crb.pipeline.report.tables import events_frame, hours_frame
from crb.pipeline.tables.frames import source_name


@dataclass(frozen=True)
class ReportResult:
    """What `crb.report` found. A positive impact is a reduction in use.

    In the frames, a figure such as `impact_kw` has its 95% interval in `impact_kw_low` and
    `impact_kw_high`.

    Attributes:
        verdict: The result in a few sentences.
        events: A row for each event, oldest first.
        hours: A row for each hour of each estimated event, and for some hours before and after.
        warnings: What to weigh before relying on the figures.
        json: The dict that `crb report --json` prints.

    >>> import crb, polars as pl
    >>> from datetime import datetime
    >>> hours = pl.datetime_range(datetime(2024, 7, 1), datetime(2024, 7, 28), "1h", eager=True)
    >>> start, end = datetime(2024, 7, 17, 17), datetime(2024, 7, 17, 19)
    >>> kwh = hours.replace_strict({start: 1.5, datetime(2024, 7, 17, 18): 1.0}, default=2.0)
    >>> meters = [pl.DataFrame({"user_id": home, "time": hours, "kwh": kwh}) for home in "ab"]
    >>> events = pl.DataFrame({"event_id": "jul-17", "start": start, "end": end})
    >>> result = crb.report(meters, events, time_zone="UTC")
    >>> result.hours.filter("in_event")["impact_kw"].round(2).to_list()
    [1.0, 2.0]
    """

    verdict: str
    events: pl.DataFrame
    hours: pl.DataFrame = field(repr=False)
    warnings: list[str]
    json: dict[str, Any] = field(repr=False)


def report(
    meters: PathOrFrame | Sequence[PathOrFrame],
    events: PathOrFrame,
    *,
    signals: PathOrFrame | None = None,
    weather: PathOrFrame | None = None,
    holidays: PathOrFrame | None = None,
    users: PathOrFrame | None = None,
    shift_hours: float = 2,
    exports: Literal["net", "ignore"] = "net",
    readings: Literal["interval", "cumulative"] | None = None,
    max_kw: float | None = None,
    zero_runs: Literal["gap", "keep"] = "gap",
    conflicts: Literal["gap", "newest", "last-name"] = "gap",
    local_zone: str | None = None,
    since: date | str | None = None,
    out: str | os.PathLike[str] | None = None,
    baseline: str | None = None,
    adjust: Literal["additive", "ratio"] | None = None,
    adjust_cap: float | None = None,
    saving: Literal["event", "net"] = "event",
    **file_options: Unpack[FileOptions],
) -> ReportResult:
    """Estimate what the events saved, for each event and hour, as `crb report` does.

    Each table is a path, or a polars or pandas frame. What was assumed or left out is logged as
    warnings by the logger "crb". Bad input raises `crb.InputError`.

    Args:
        meters: The readings, with user_id, time and kwh.
        events: The calendar, with event_id, start and end.
        signals: Who was signalled, with event_id and user_id. Without it, everyone was.
        weather: Times and temperatures.
        holidays: A table of dates, or a code such as "GB-ENG".
        users: A row for each user, with user_id and zone, for results by zone.
        shift_hours: How long before and after an event the load that moved is added up.
        out: A page (.html), workbook (.xlsx) or .json file to write.
        exports, readings, max_kw, zero_runs, conflicts, local_zone, since, file_options: As for
            `crb.prepare`.
        baseline, adjust, adjust_cap, saving: These have no effect. They set the baseline that
            `crb.prepare` computes from earlier days. A report makes its own estimate instead, from
            days on both sides of each event and any unsignalled users, and states the load that
            moved separately. They are accepted so that both functions can take the same keywords,
            and a value that `crb.prepare` would refuse is refused here too.
    Two homes use 2 kW each, and halve that for two hours:

    >>> import crb, polars as pl
    >>> from datetime import datetime
    >>> hours = pl.datetime_range(datetime(2024, 7, 1), datetime(2024, 7, 28), "1h", eager=True)
    >>> start, end = datetime(2024, 7, 17, 17), datetime(2024, 7, 17, 19)
    >>> kwh = 2.0 - hours.is_between(start, end, closed="left").cast(float)
    >>> meters = [pl.DataFrame({"user_id": home, "time": hours, "kwh": kwh}) for home in "ab"]
    >>> events = pl.DataFrame({"event_id": "jul-17", "start": start, "end": end})
    >>> result = crb.report(meters, events, time_zone="Europe/London")
    >>> result.events.select("method", pl.col("reference_kw", "impact_kw").round(2)).rows()
    [('regression', 4.0, 2.0)]
    >>> round(result.json["season"]["total_kwh"]["estimate"], 2)
    4.0
    """
    options = read_options(file_options)
    check_unused_baseline(baseline, adjust, adjust_cap, saving)
    rules = MeterOptions(exports, readings, max_kw, conflicts, zero_runs)
    given = metering_inputs(meters, events, signals, weather, holidays, local_zone, since, rules)
    zones = None if users is None else table_source(users)
    if out is not None:
        report_format(Path(out))
        protect_inputs(given, Path(out), zones)
    found = report_on_files(given, options, shift_hours, users=zones)
    log_notes(found.notes)
    if out is not None:
        write_report(found, Path(out), Path(source_name(table_source(events), "events")).name)
    return ReportResult(
        verdict=" ".join(found.verdict),
        events=events_frame(found),
        hours=hours_frame(found),
        warnings=found.warnings,
        json=found.as_json(),
    )
