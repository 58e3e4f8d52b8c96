"""From meter files of any kind to each user's use in each interval."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from crb.pipeline.metering.faults import describe_faults, without_stretches
from crb.pipeline.metering.netting import exporting_users, net_channels
from crb.pipeline.metering.raw_readings import MeterIntake, RawReadings, read_raw
from crb.pipeline.metering.running_totals import differences, find_running_totals
from crb.pipeline.metering.series import (
    CONFLICTING,
    SEPARATOR,
    Conflict,
    MeterReadings,
    arrange,
    without_impossible,
)
from crb.pipeline.metering.zero_runs import find_zero_runs
from crb.pipeline.tables.frames import TableSource, source_name
from crb.pipeline.tables.read_options import ReadOptions, require_choice
from crb.pipeline.tables.reader.formats.sources import Source, list_sources
from crb.pipeline.tables.table import Interpretation
from crb.pipeline.tables.wording import option, some
from crb.schemas.errors import InputError


@dataclass(frozen=True)
class MeterOptions:
    exports: Literal["net", "ignore"] = "net"
    readings: Literal["interval", "cumulative"] | None = None  # by their pattern, if not given
    max_kw: float | None = None  # by each meter's own readings, if not given
    # Which reading holds where two files differ: none, or that of the later file.
    conflicts: Literal["gap", "newest", "last-name"] = "gap"
    zero_runs: Literal["gap", "keep"] = "gap"  # from a meter that otherwise never reads zero

    def __post_init__(self) -> None:
        require_choice("--conflicts", self.conflicts, "gap", "newest", "last-name")
        require_choice("--zero-runs", self.zero_runs, "gap", "keep")
        require_choice("--exports", self.exports, "net", "ignore")
        require_choice("--readings", self.readings, None, "interval", "cumulative")
        if self.max_kw is not None and not self.max_kw > 0:
            raise InputError(f"--max-kw: {self.max_kw} is not a power above 0")


def read_meters(
    paths: Sequence[TableSource],
    options: ReadOptions,
    advance: Callable[[], None] = lambda: None,
    *,
    meter_options: MeterOptions | None = None,
    known_ids: Collection[str] = (),
    intake: MeterIntake | None = None,
) -> MeterReadings:
    """Reads files, folders and frames. `advance` is called now and then, to show progress."""
    rules, intake = meter_options or MeterOptions(), intake or MeterIntake()
    sources, notes = list_sources(paths, "meters")
    ranks = None
    if rules.conflicts != "gap" and len(sources) > 1:
        order = sorted(sources, key=lambda x: precedence(rules, x.name, _modified_ns(x)))
        rank_by_name = {source.name: rank for rank, source in enumerate(order)}
        ranks = [rank_by_name[source.name] for source in sources]
    raw = []
    for each in read_raw(sources, options, intake, notes, known_ids=known_ids, ranks=ranks):
        raw.append(each)
        del each  # So that `clean_readings` can free the rows as it goes.
        advance()
    where = some([source_name(path, "meters") for path in paths], 3) or "--meters"
    return require_readings(clean_readings(raw, rules, intake, notes, where), where)


def precedence(rules: MeterOptions, name: str, modified_ns: int) -> tuple[int, list[str | int]]:
    """Return a key that sorts files from the earliest to the latest.

    Names break ties. They are compared without extensions, and their numbers by value:

    >>> names = ["day-10.csv", "day-9-fixed.csv", "day-9.csv"]
    >>> sorted(names, key=lambda name: precedence(MeterOptions(), name, 0))
    ['day-9.csv', 'day-9-fixed.csv', 'day-10.csv']
    """
    pieces = re.split(r"([0-9]{1,18})", re.sub(r"(?i)\.[a-z]+(\.gz)?$", "", name))
    return (
        modified_ns if rules.conflicts == "newest" else 0,
        [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)],
    )


def _modified_ns(source: Source) -> int:
    """Return when the file, or the archive that holds it, was changed. A frame has no such time."""
    if isinstance(source.content, pl.DataFrame | bytes):
        return 0
    path = Path(source.name)
    return next((x.stat().st_mtime_ns for x in (path, *path.parents) if x.is_file()), 0)


def clean_readings(
    raw: list[RawReadings], rules: MeterOptions, intake: MeterIntake, notes: list[str], where: str
) -> MeterReadings:
    """Turn all files' rows into one checked series for each user. This is the second step.

    It empties `raw`, to free memory. Errors call the files `where`. The rows may be those of only
    some users, so it is no error if none of them is usable: `require_readings` checks that.
    """
    kinds: dict[tuple[str, bool], list[pl.DataFrame]] = {}
    while raw:
        kinds.setdefault((raw[0].marks, raw[0].is_power), []).append(raw.pop(0).rows)
    if not kinds:
        raise InputError(f"{where}: there are no readings of electricity")
    try:
        arranged = [
            each
            for kind in sorted(kinds)
            for each in _intervals(
                pl.concat(kinds.pop(kind), how="vertical_relaxed"), *kind, rules, intake, notes
            )
        ]
        series = arranged[0] if len(arranged) == 1 else _merged(arranged, notes)
    except Conflict as conflict:
        advice = _advice(intake.interpretations) or _general_advice(intake.interpretations)
        sentences = [f"{where}: {conflict}", advice, _correction_advice(rules, intake)]
        raise InputError(". ".join(filter(None, sentences))) from None
    exporters = exporting_users(series)
    # A spike that follows zeros is looked at before it can be left out as impossible.
    zero_runs = _zero_runs(series, rules, lambda user: user not in exporters)
    series, impossible = without_impossible(replace(series, file=None), rules.max_kw)
    intake.left_out["impossible"] += impossible
    notes += series.notes
    if any(CONFLICTING in note for note in notes):
        notes += filter(None, [_advice(intake.interpretations), _correction_advice(rules, intake)])
    readings = net_channels(series, rules.exports == "net", notes)
    if exporters:  # Their imports are zero whenever the sun shines, so their net use is checked.
        net = readings if rules.exports == "net" else net_channels(series, True, [])
        zero_runs = pl.concat([zero_runs, _zero_runs(net, rules, exporters.__contains__)])
    readings = without_stretches(readings, zero_runs)
    _report(zero_runs, intake, notes)
    return replace(readings, notes=tuple(dict.fromkeys(notes)))


def require_readings(readings: MeterReadings, where: str) -> MeterReadings:
    """Return the whole fleet's cleaned readings, or raise `InputError` if there are none."""
    if not len(readings.kwh):
        raise InputError(
            f"{where}: found no readings of use at an interval of 60 minutes or less. "
            "Check that the time column holds the time of day"
        )
    return readings


def _zero_runs(
    readings: MeterReadings, rules: MeterOptions, is_checked: Callable[[str], bool]
) -> pl.DataFrame:
    users = (name.partition(SEPARATOR)[0] for name in readings.user_ids)
    checked = np.fromiter(map(is_checked, users), bool) & (rules.zero_runs == "gap")
    return find_zero_runs(readings, checked)


def _report(faults: pl.DataFrame, intake: MeterIntake, notes: list[str]) -> None:
    if len(faults):
        intake.faults.append(faults)
        intake.left_out.update(dict(faults.group_by("fault").agg(pl.sum("readings")).rows()))
        notes += describe_faults(faults)


def _intervals(
    rows: pl.DataFrame,
    marks: str,
    is_power: bool,
    rules: MeterOptions,
    intake: MeterIntake,
    notes: list[str],
) -> Iterator[MeterReadings]:
    """Each interval's start and energy, whatever the rows' times mark and their values count."""
    marks_end = marks == "end"

    def arranged(own: pl.DataFrame) -> MeterReadings:
        # With time running backwards, an end is a start.
        return arrange(own.with_columns(-pl.col("minute")) if marks_end else own)

    readings = arranged(rows)
    is_total = np.full(len(readings.user_ids), rules.readings == "cumulative" and not is_power)
    if rules.readings is None and not is_power:
        is_total = find_running_totals(readings, backwards=marks_end)
    if is_total.any():
        names = [readings.user_ids[at] for at in np.flatnonzero(is_total)]
        users = list(dict.fromkeys(name.partition(SEPARATOR)[0] for name in names))
        intake.cumulative.update(users)
        is_own = rows["user_id"].is_in(names)
        # With --max-kw, that limit alone says how large a step may be.
        found = differences(rows.filter(is_own), marks == "start", finds_jumps=not rules.max_kw)
        notes.append(
            f"read the values of {some(users, 3)} as running totals. If they are each interval's "
            "use, give --readings interval"
        )
        if net := [name.partition(SEPARATOR)[0] for name in found.net_series]:
            notes.append(f"the totals of {some(net, 3)} fall for hours, which was read as export")
        _report(found.faults, intake, notes)
        if marks == "start":
            notes.append(
                "took each total to include the interval that it is listed under. If it was read "
                "at the time beside it, name that column with --column interval_end=HEADER"
            )
        uses = arrange(found.uses)  # Its empty readings are the gaps that were just reported.
        yield replace(uses, notes=tuple(x for x in uses.notes if "empty readings" not in x))
        if is_own.all():
            return
        readings = arranged(rows.filter(~is_own))
    if is_power:
        notes.append("read power as the mean over each interval")
        readings = replace(readings, kwh=readings.kwh * (readings.length_minutes / np.float32(60)))
    if marks_end:
        notes.append("read each time as the end of its interval, where a file says or shows that")
        readings = readings.from_ends()
    yield readings


def _merged(arranged: Sequence[MeterReadings], notes: list[str]) -> MeterReadings:
    notes += [note for each in arranged for note in each.notes]
    return arrange(pl.concat(each.to_frame() for each in arranged))


def _advice(interpretations: Sequence[Interpretation]) -> str | None:
    """Return advice on conflicting readings, if an unused column's labels may tell them apart."""
    for header, labels in (pair for each in interpretations for pair in each.unused.items()):
        if len(labels) > 1:
            return (
                f"If {header!r} tells them apart, keep one kind with "
                f"{option('--only', header, labels[0])}, add them up with "
                f"{option('--column', 'meter', header)}, take exports off with "
                f"{option('--column', 'export', f'{header}={labels[1]}')}, or make each a user "
                f"with {option('--column', 'user_id', header)}"
            )
    return None


def _correction_advice(rules: MeterOptions, intake: MeterIntake) -> str | None:
    """Suggest --conflicts where it could help, which takes several files."""
    if rules.conflicts == "gap" and sum(len(each.files) for each in intake.interpretations) > 1:
        return "If one file corrects another, --conflicts newest takes the later file's readings"
    return None


def _general_advice(interpretations: Sequence[Interpretation]) -> str:
    unused = [header for each in interpretations for header in each.unused]
    header = unused[0] if len(unused) == 1 else "HEADER"
    return (
        f"Name the column that tells users apart with {option('--column', 'user_id', header)}, "
        "or one user's meters with --column meter=HEADER, and check that the time column holds "
        "the time of day"
    )
