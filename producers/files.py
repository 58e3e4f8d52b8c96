"""A file's rows as messages. The whole file is checked before anything is published."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import polars as pl
import polars.selectors as cs
from pydantic import ValidationError

from crb.pipeline.tables import columns
from crb.pipeline.tables.announcements import settle_announcements
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.event_log import OUTCOME_FLAGS, heed_outcome_flags
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.rosters import evidence
from crb.pipeline.tables.rosters.enrollments import find_enrollments
from crb.pipeline.tables.slots import join_slots
from crb.pipeline.tables.table import Table, read_table
from crb.pipeline.tables.users import user_features, with_zones_spelt_alike
from crb.pipeline.tables.wording import some, squeezed
from crb.schemas.errors import InputError, describe
from crb.schemas.event_bounds import require_within_bounds
from crb.schemas.inputs import PER_USER, Batch, Context
from crb.schemas.program import Program

_OBSERVED_AT = columns.OBSERVED_AT.optional()
_COLUMNS = {
    "contexts": (
        columns.EVENT_ID,
        columns.START,
        columns.END,
        columns.ANNOUNCED_AT.optional(),
        columns.CONTEXT.optional(),
        columns.BUDGET.optional(),
        Column("mode", "text").optional(),
        columns.TARGET_KW,
        columns.CONFIDENCE,
        columns.ZONES,
        columns.REVISION,
        columns.CANCELLED,
    ),
    "enrollments": (
        columns.USER_ID,
        _OBSERVED_AT,
        replace(columns.ACTION, required=False),
        replace(
            columns.START.optional(),
            synonyms=("from", "start time", "start date"),
            may_be_never=True,
        ),
        replace(columns.END.optional(), may_be_never=True),
        columns.COHORT.optional(),
        columns.ZONE,
        columns.LOAD_KW,
    ),
    "observations": (columns.USER_ID, columns.STATE, _OBSERVED_AT),
    "outcomes": (
        columns.EVENT_ID,
        columns.USER_ID,
        columns.SIGNALLED,
        columns.REDUCTION_KWH,
        columns.BASELINE_BIAS_KWH.optional(),
        columns.OUTCOME_OBSERVED_AT,
        *OUTCOME_FLAGS,
    ),
}


@dataclass(frozen=True)
class Loaded:
    rows: int
    contexts: list[Context]
    batches: list[Batch]
    notes: list[str]


def load_messages(
    kind: str, source: TableSource, program: Program, options: ReadOptions, now: datetime
) -> Loaded:
    """Read a file as messages of one kind. A row that gives no time of its own is known `now`."""
    if kind == "enrollments":
        own = {name: each for name, each in options.columns.items() if name not in evidence.OPTIONS}
        table = read_table(
            source,
            _COLUMNS[kind],
            replace(options, columns=own),
            features="labels too",
            others=True,
        )
    elif kind == "contexts":
        table = read_table(source, _beside_bins(program), options, features=True, others=True)
    else:
        table = read_table(source, _COLUMNS[kind], options)
    notes = list(table.notes)
    table.require_rows()
    if kind == "outcomes":
        table = heed_outcome_flags(table, notes)
    elif kind == "contexts":
        table = settle_announcements(table, options, program.contexts.bins or (), notes)
        table = _with_cancellations(table, notes) if "is_cancelled" in table.frame else table
    frame = table.frame
    stamp = "announced_at" if kind == "contexts" else "observed_at"
    if stamp not in frame or frame[stamp].has_nulls():
        notes.append(f"Rows with no {stamp} are dated now, {now:%Y-%m-%d %H:%M:%S} UTC.")
        given = pl.col(stamp) if stamp in frame else pl.lit(None, pl.Datetime("us", "UTC"))
        default = pl.lit(now)
        if kind == "contexts" and "mode" in frame:  # A past event was announced by its start.
            is_live = pl.col("mode").fill_null("live").str.to_lowercase() == "live"
            default = pl.when(is_live).then(default).otherwise(pl.min_horizontal(default, "start"))
        frame = frame.with_columns(given.fill_null(default).alias(stamp))
    table = replace(table, frame=frame)
    if kind == "enrollments":
        zone = options.time_zone or program.local_zone
        return Loaded(len(frame), [], list(_enrollments(table, options, zone, notes)), notes)
    if kind == "contexts":
        contexts = list(_contexts(_one_row_an_event(table, notes), program))
        past = [
            x.event_id for x in contexts if x.mode == "live" and not x.revision and x.start < now
        ]
        if past:
            notes.append(
                f"These live events have begun, so they will be missed: {some(past)}. To play "
                "events of the past, add a column mode with the value replay."
            )
        return Loaded(len(frame), contexts, [], notes)
    if kind == "observations":
        _require_known_states(table, program)
    return Loaded(len(frame), [], list(_batches(kind, table)), notes)


def _beside_bins(program: Program) -> list[Column]:
    """Return the columns of a file of events, less the headers that the program's bins use.

    Those headers stay features.
    """
    bins = {name.replace("_", " ") for name in program.contexts.bins or ()}
    return [
        replace(each, synonyms=tuple(name for name in each.synonyms if name not in bins))
        for each in _COLUMNS["contexts"]
        if each.required or each.name.replace("_", " ") not in bins or each.name == "budget"
    ]


def _with_cancellations(table: Table, notes: list[str]) -> Table:
    """Turn rows flagged as cancelled into cancellations, and drop events that were never held.

    Only a revision can call an event off. Its row may leave the times to the event's other rows.
    """
    is_first = pl.col("revision").fill_null(0) == 0 if "revision" in table.frame else pl.lit(True)
    cancelled = pl.col("is_cancelled").fill_null(False)
    never_held = is_first & (is_first & cancelled).any().over("event_id")
    times = pl.col("start", "end")
    known = times.forward_fill().backward_fill().over("event_id")
    frame = table.frame.with_columns(known, cancelled=cancelled).drop("is_cancelled")
    if (left_out := table.frame.select(never_held).to_series()).any():
        notes.append(
            "Cancelled events with no revision are not published. To call off one that already "
            "was, give it a revision above 0."
        )
    return replace(table, frame=frame).without(left_out)


def _enrollments(
    table: Table, options: ReadOptions, zone: str, notes: list[str]
) -> Iterator[Batch]:
    table = with_zones_spelt_alike(table, notes)
    found = find_enrollments(table, options, zone, notes)
    notes += table.unused_note(found.used)
    used = {"status", *map(squeezed, found.used)}
    kept = tuple(name for name in table.features if squeezed(name) not in used)
    features = pl.DataFrame(user_features(replace(table, features=kept), notes))

    def batches(
        actions: pl.DataFrame, rows: pl.Series, names: tuple[str, ...] = ()
    ) -> Iterator[Batch]:
        given = table.frame.select(cs.by_name("user_id", "observed_at", *names, require_all=False))
        part = replace(table, frame=given.hstack(actions))
        if (rows := rows & actions["action"].is_not_null()).any():
            yield from _batches("enrollments", part.without(~rows))

    # What takes a user out goes first, so that no decision meets a user who has only joined.
    every = pl.repeat(True, len(table.frame), eager=True)
    for actions in found.further:
        yield from batches(actions, every)
    is_known = ~every
    if features.width:
        notes.append(f"Sent these columns as features: {', '.join(features.columns)}.")
        # A null makes the workers forget a feature, which a row about an absence does not mean.
        filled = pl.all().forward_fill().backward_fill().over(table.frame["user_id"])
        features = features.select(filled)
        is_known = features.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    for batch in batches(found.own, is_known, ("cohort", "zone")):
        known = features.filter(is_known & found.own["action"].is_not_null())
        yield batch.model_copy(update={"features": known.to_dict(as_series=False)})
    yield from batches(found.own, ~is_known, ("cohort", "zone"))


def _one_row_an_event(table: Table, notes: list[str]) -> Table:
    """Join the rows of each event and revision: its slots, or its zones if it has no target."""
    frame = table.frame
    if "target_kw" in frame:  # A target in kWh is spread evenly over its row's hours.
        hours = (pl.col("end") - pl.col("start")).dt.total_seconds() / 3600
        spread = pl.when(~pl.col("is_power") & (hours > 0)).then(hours).otherwise(1)
        frame = frame.with_columns(pl.col("target_kw") / spread).drop("is_power")
    means = [name for name in ("target_kw", *table.features) if name in frame]
    same = [name for name in frame.columns if name not in (*means, "start", "end", "announced_at")]
    table, _ = join_slots(replace(table, frame=frame), same, means, notes)
    event = [pl.col("event_id"), *[pl.col("revision").fill_null(0)] * ("revision" in frame)]
    frame = table.frame.with_columns(pl.col("announced_at").min().over(event))
    if "zones" in frame and not {"target_kw", "budget"} & {*frame.columns}:
        every = pl.col("zones").explode().unique(maintain_order=True).implode().over(event)
        frame = frame.with_columns(
            zones=pl.when(~pl.col("zones").has_nulls().over(event)).then(every)
        )
    is_repeat = frame.select(~pl.struct(pl.all()).is_first_distinct()).to_series()
    table = replace(table, frame=frame).without(is_repeat)
    for row in table.frame.select(~pl.struct(event).is_first_distinct())[:, 0].arg_true().head(1):
        raise InputError(
            f"{table.where(row)}: an earlier row gives event {table.frame['event_id'][row]!r} "
            "other details. Give each event its own event_id, and so each zone that has its own "
            "target or budget. A change to an event needs a higher revision"
        )
    return table


def _contexts(table: Table, program: Program) -> Iterator[Context]:
    for position, row in enumerate(table.frame.iter_rows(named=True)):
        fields = {name: value for name, value in row.items() if value is not None}
        features = {name: fields.pop(name) for name in table.features if name in fields}
        features.pop("version", None)
        if "revision" in fields and fields["revision"].is_integer():
            fields["revision"] = int(fields["revision"])
        try:
            context = Context.model_validate(fields | {"features": features})
            require_within_bounds(context)
            if not context.cancelled:
                program.contexts.locate(context.context, context.features)
        except (ValidationError, InputError) as error:
            problem = describe(error) if isinstance(error, ValidationError) else error
            raise InputError(f"{table.where(position)}: {problem}") from None
        yield context


def _require_known_states(table: Table, program: Program) -> None:
    if program.states.derived:
        raise InputError("the program derives its states; to send your own, set states.labels")
    known = [name for name in program.states.codes if isinstance(name, str)]
    for position in (~table.frame["state"].is_in(known)).arg_true().head(1):
        raise InputError(
            f"{table.where(position)}: state {table.frame['state'][position]!r} "
            f"is not one of {', '.join(program.states.names)}"
        )


def _batches(kind: str, table: Table) -> Iterator[Batch]:
    single, batched = PER_USER[kind]
    frame = table.frame
    for part in frame.partition_by("event_id") if "event_id" in frame else [frame]:
        fields: dict[str, Any] = {
            column.name: column[0] if column.n_unique() == 1 else column.to_list()
            for column in part
        }
        try:
            yield batched.model_validate(fields | {"user_id": part["user_id"].to_list()})
        except ValidationError:
            # Only a row at a time can the message name the row.
            for position, row in enumerate(frame.iter_rows(named=True)):
                try:
                    single.model_validate(row)
                except ValidationError as error:
                    raise InputError(f"{table.where(position)}: {describe(error)}") from None
            raise
