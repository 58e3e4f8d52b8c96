"""The event log: a row for each user and event, held as grids of T events by N users."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.tables import columns
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.finding import NoTable
from crb.pipeline.tables.table import Table, number_labels, read_table
from crb.schemas.errors import InputError
from crb.schemas.fields import HOUR_US

_BY_USER = (
    columns.SIGNALLED,
    replace(columns.REDUCTION_KWH, takes_power=True),
    columns.BASELINE_BIAS_KWH.optional(),
    columns.BASELINE_NOISE_KWH.optional(),
    columns.PROPENSITY.optional(),
    columns.STATE.optional(),
    columns.COHORT.optional(),
    columns.Column("in_zones", "boolean").optional(),
)
_BY_EVENT = (columns.START, columns.END.optional(), columns.CONTEXT.optional())
# Lenient, since a log may use these headers for something else.
ANNOUNCED_AT = replace(columns.ANNOUNCED_AT.optional(), lenient=True)
_OBSERVED_AT = replace(columns.OUTCOME_OBSERVED_AT, lenient=True)
OUTCOME_FLAGS = (columns.CANCELLED, columns.NOT_SIGNALLED, columns.MISSING_OUTCOME)
SHIFTS = ("shifted_before_kwh", "shifted_after_kwh")  # which `crb prepare` writes for people
# What `crb prepare` found with hindsight. A backtest scores with these, and no choice may see them.
EX_POST = ("ex_post_kwh", "ex_post_error_kwh")
_MOST_CELLS = 250_000_000


@dataclass(frozen=True)
class EventLog:
    """A past program's signals and outcomes, as grids of T events by N users.

    Events are sorted by start and id, and users by id. A column that is all empty is None.
    """

    event_ids: tuple[str, ...]  # [T]
    user_ids: tuple[str, ...]  # [N]
    start_us: Ints  # [T]
    end_us: Ints  # [T]
    contexts: tuple[str, ...] | None  # [T]
    features: dict[str, Floats]  # each [T], NaN where empty
    present: Bools  # [T, N], where the log has a row
    signalled: Bools  # [T, N]
    reduction_kwh: Floats  # [T, N], NaN where unknown
    baseline_bias_kwh: Floats | None = None  # [T, N], NaN where unknown
    baseline_noise_kwh: Floats | None = None  # [T, N], NaN where unknown
    propensity: Floats | None = None  # [T, N], the chance of being signalled, NaN where unknown
    state_labels: tuple[str, ...] | None = None
    states: Ints | None = None  # [T, N], positions in `state_labels`, or UNKNOWN
    cohort_labels: tuple[str, ...] | None = None
    cohorts: Ints | None = None  # [T, N], positions in `cohort_labels`, or UNKNOWN
    notes: tuple[str, ...] = ()
    observed_us: Ints | None = None  # [T, N], when the outcome became known, or UNKNOWN
    announced_us: Ints | None = None  # [T], never after the start
    load_kw: Floats | None = None  # [T, N], the usual load in the event's hours, NaN where unknown
    in_zones: Bools | None = None  # [T, N], False where the event was for other zones
    ex_post_kwh: Floats | None = None  # [T, N], the reduction by the ex post estimate, or NaN
    ex_post_error_kwh: Floats | None = None  # [T, N], its standard error that lasts over events


def read_event_log(source: TableSource, options: ReadOptions) -> EventLog:
    wanted = (columns.EVENT_ID, columns.USER_ID, *_BY_EVENT, *_BY_USER, ANNOUNCED_AT, _OBSERVED_AT)
    try:
        table = read_table(
            source,
            (*wanted, *OUTCOME_FLAGS),
            options,
            features=True,
            categorical=True,
            role="event log",
        )
    except NoTable as error:
        advice = "If you have meter readings and a calendar, `crb prepare` makes an event log."
        raise InputError(f"{error}\n{advice}") from None
    notes = list(table.notes)
    table = _in_kwh(heed_outcome_flags(table, notes))
    ex_post = [name for name in EX_POST if name in table.features and _is_filled(table.frame, name)]
    features = tuple(name for name in table.features if name not in (*SHIFTS, *EX_POST))
    table = replace(table, features=features)
    frame = table.frame
    if has_loads := _has_users_loads(table):
        table = replace(table, features=tuple(each for each in table.features if each != "load_kw"))
    events = list_events(table, notes)
    labels, event = number_labels(frame["event_id"])
    event = np.argsort(number_labels(events["event_id"])[1])[event]
    user_ids, user = number_labels(frame["user_id"])
    shape = (len(labels), len(user_ids))
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError(
            f"{table.origins.summary()}: {shape[0]:,} events by {shape[1]:,} users is too large "
            "a grid. Check that the users of one event share its event_id"
        )
    cell = event * shape[1] + user
    filled = [each.name for each in _BY_USER if _is_filled(frame, each.name)]
    require_agreement(table, cell, filled, notes)

    def grid(values: np.ndarray, empty: float) -> np.ndarray:
        cells = np.full(shape[0] * shape[1], empty, values.dtype)
        cells[cell] = values
        return cells.reshape(shape)

    def numbers(name: str) -> Floats | None:
        return grid(frame[name].to_numpy(), np.nan) if name in (*filled, *ex_post) else None

    def labelled(name: str) -> tuple[tuple[str, ...] | None, Ints | None]:
        if name not in filled:
            return None, None
        names, positions = number_labels(frame[name])
        return names, grid(positions, UNKNOWN)

    end_us = events["end"].dt.epoch("us").to_numpy()
    observed_us = None
    if _is_filled(frame, "observed_at"):
        given = frame["observed_at"].dt.epoch("us").fill_null(UNKNOWN).to_numpy()
        observed_us = grid(np.where(given < 0, given, np.maximum(given, end_us[event])), UNKNOWN)
    announced_us = in_zones = None
    if "announced_at" in events:
        announced_us = events["announced_at"].dt.epoch("us").to_numpy()
    if "in_zones" in filled:
        in_zones = grid(frame["in_zones"].fill_null(True).to_numpy(), True)
    state_labels, states = labelled("state")
    cohort_labels, cohorts = labelled("cohort")
    return EventLog(
        event_ids=tuple(events["event_id"]),
        user_ids=user_ids,
        start_us=events["start"].dt.epoch("us").to_numpy(),
        end_us=end_us,
        contexts=tuple(events["context"]) if "context" in events else None,
        features={name: events[name].to_numpy() for name in table.features if name in events},
        present=grid(np.ones(len(frame), np.bool_), False),
        signalled=grid(frame["signalled"].to_numpy(), False),
        reduction_kwh=grid(frame["reduction_kwh"].to_numpy(), np.nan),
        baseline_bias_kwh=numbers("baseline_bias_kwh"),
        baseline_noise_kwh=numbers("baseline_noise_kwh"),
        propensity=numbers("propensity"),
        state_labels=state_labels,
        states=states,
        cohort_labels=cohort_labels,
        cohorts=cohorts,
        notes=tuple(notes),
        observed_us=observed_us,
        announced_us=announced_us,
        load_kw=grid(frame["load_kw"].to_numpy(), np.nan) if has_loads else None,
        in_zones=in_zones,
        ex_post_kwh=numbers("ex_post_kwh"),
        ex_post_error_kwh=numbers("ex_post_error_kwh"),
    )


def heed_outcome_flags(table: Table, notes: list[str]) -> Table:
    """Drop the rows flagged as cancelled, and blank the reductions flagged as missing.

    Where another column disagrees with `signalled`, that column wins, with a note.
    """
    table.require_rows()
    table = table.without(table.flagged("is_cancelled"))
    if table.frame.is_empty():
        raise InputError(f"{table.origins.summary()}: every row is cancelled")
    at_odds = table.flagged("is_not_signalled") & table.frame["signalled"]
    if at_odds.any():
        notes.append(
            f"{table.where(at_odds.arg_true()[0])}: kept the column signalled, which says that "
            f"{at_odds.sum():,} of those users were signalled"
        )
    known = table.frame["reduction_kwh"].set(table.flagged("is_missing"), None)
    frame = table.frame.with_columns(known).drop(
        (each.name for each in OUTCOME_FLAGS), strict=False
    )
    return replace(table, frame=frame)


def _in_kwh(table: Table) -> Table:
    """Convert any reductions in kW, which are means over their event, to kWh."""
    if "is_power" not in table.frame:
        return table
    if not _is_filled(table.frame, "end"):
        raise InputError(f"{table.origins.summary()}: a reduction in kW needs the event's end")
    hours = (pl.col("end").max() - pl.col("start").min()).over("event_id").dt.total_seconds() / 3600
    scale = pl.when("is_power").then(hours).otherwise(1)
    return replace(table, frame=table.frame.with_columns(pl.col("reduction_kwh") * scale))


def _has_users_loads(table: Table) -> bool:
    """Return whether `load_kw` differs between users. If it does not, it is the event's own."""
    if "load_kw" not in table.features:
        return False
    load = pl.col("load_kw")
    return bool(table.frame.group_by("event_id").agg(load.min() != load.max())["load_kw"].any())


def list_events(table: Table, notes: list[str]) -> pl.DataFrame:
    """A row for each event, in order: event_id, start, end, any announced_at, context, features.

    What belongs to the event need stand on only one of its rows.
    """
    frame = table.frame
    own = [each.name for each in _BY_EVENT if _is_filled(frame, each.name)]
    names = [*own, *table.features]
    physical = {name: pl.col(name).to_physical() for name in names}
    events = (
        frame.with_row_index("#row")
        .group_by("event_id")
        .agg(
            pl.col("#row").first(),
            *(pl.col(name).first(ignore_nulls=True) for name in names),
            *((cell.min() != cell.max()).alias(f" {name}") for name, cell in physical.items()),
        )
        .cast({pl.Categorical: pl.String})
        .sort("start", "event_id")
    )
    for name in names:
        varying = events.filter(f" {name}")["event_id"]
        if len(varying) and name in own:
            cells = frame.select(name, "event_id").with_row_index("#row").drop_nulls()
            cells = cells.filter(pl.col("event_id") == varying[0]).unique(name, maintain_order=True)
            (first, one, _), (second, other, _) = cells.head(2).rows()
            raise InputError(
                f"{table.where(second)}, column {name}: event {varying[0]!r} has {other} here, "
                f"and {one} in {table.where(first)}. Give each event its own event_id"
            )
        if len(varying):
            notes.append(f"left out the column {name}, which varies within event {varying[0]!r}")
            events = events.drop(name)

    usual_end = pl.col("start") + pl.duration(microseconds=HOUR_US)
    if endless := events["end"].null_count() if "end" in own else len(events):
        notes.append(
            f"{endless} of {len(events)} events have no end, and are taken to last an hour. "
            "If the file gives it, name it with --column end=HEADER or --column duration=HEADER"
        )
        events = events.with_columns(
            end=pl.col("end").fill_null(usual_end) if "end" in own else usual_end
        )
    checks = {"end": (pl.col("end") <= pl.col("start"), "must end after its start")}
    if "context" in own:
        checks["context"] = (pl.col("context").is_null(), "has no context, though others do")
    for name, (is_wrong, problem) in checks.items():
        for row, event_id in events.filter(is_wrong).select("#row", "event_id").head(1).rows():
            raise InputError(f"{table.where(row)}, column {name}: event {event_id!r} {problem}")
    rest = [name for name in names if name in events and name not in ("start", "end")]
    events = events.select("event_id", "start", "end", *rest)
    if not _is_filled(frame, "announced_at"):
        return events
    first = frame.group_by(pl.col("event_id").cast(pl.String)).agg(pl.col("announced_at").min())
    events = events.join(first, on="event_id", maintain_order="left")
    return events.with_columns(pl.min_horizontal("announced_at", "start"))


def require_agreement(table: Table, cell: Ints, names: list[str], notes: list[str]) -> None:
    """Raise if rows for one user and event, which share a `cell`, differ in any of `names`."""
    rows = np.arange(len(cell), dtype=np.int32)
    first = np.empty(cell.max(initial=0) + 1, np.int32)
    first[cell[::-1]] = rows[::-1]
    repeats = np.flatnonzero(first[cell] != rows)
    if not len(repeats):
        return
    originals = first[cell[repeats]]
    for name in names:
        values = table.frame[name]
        for at in values.gather(repeats).ne_missing(values.gather(originals)).arg_true().head(1):
            user_id, event_id = table.frame.select("user_id", "event_id").row(int(repeats[at]))
            raise InputError(
                f"{table.where(repeats[at])}, column {name}: user {user_id!r} has another value "
                f"for event {event_id!r} in {table.where(originals[at])}. Remove one of the rows"
            )
    notes.append(f"left out {len(repeats):,} repeated rows (the first: {table.where(repeats[0])})")


def _is_filled(frame: pl.DataFrame, name: str) -> bool:
    return name in frame and frame[name].null_count() < len(frame)
