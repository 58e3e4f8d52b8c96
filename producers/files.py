"""A file's rows as messages. The whole file is checked before anything is published."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from crb.pipeline.tables import columns
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.event_log import OUTCOME_FLAGS, heed_outcome_flags
from crb.pipeline.tables.flags import LEFT
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import Table, find_files, read_table
from crb.pipeline.tables.users import user_features
from crb.pipeline.tables.wording import words
from crb.schemas.errors import InputError, describe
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
        replace(columns.START, synonyms=("from", "start time", "start date")).optional(),
        columns.END.optional(),
        columns.COHORT.optional(),
        columns.ZONE,
        columns.LEFT,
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
    kind: str, source: Path, program: Program, options: ReadOptions, now: datetime
) -> Loaded:
    if kind == "enrollments":
        table = _read_enrollments(source, options)
    else:
        wanted = _beside_bins(program) if kind == "contexts" else _COLUMNS[kind]
        table = read_table(source, wanted, options, features=kind == "contexts")
    notes = list(table.notes)
    if table.frame.is_empty():
        raise InputError(f"{table.origins.summary()}: there are no rows below the header")
    if kind == "outcomes":
        table = heed_outcome_flags(table, notes)
    elif "is_cancelled" in table.frame:
        table = _with_cancellations(table, notes)
    frame = table.frame
    stamp = "announced_at" if kind == "contexts" else "observed_at"
    if stamp not in frame or frame[stamp].has_nulls():
        notes.append(f"Where {stamp} is not given, it is now: {now:%Y-%m-%d %H:%M:%S} UTC.")
        given = pl.col(stamp) if stamp in frame else pl.lit(None, pl.Datetime("us", "UTC"))
        frame = frame.with_columns(given.fill_null(now).alias(stamp))
    table = replace(table, frame=frame)
    if kind == "enrollments":
        return Loaded(len(frame), [], list(_enrollments(table, notes)), notes)
    if kind == "contexts":
        return Loaded(len(frame), list(_contexts(table, program)), [], notes)
    if kind == "observations":
        _require_known_states(table, program)
    return Loaded(len(frame), [], list(_batches(kind, table)), notes)


def _beside_bins(program: Program) -> list[Column]:
    """A header that the program's bins ask for stays a feature."""
    bins = {name.replace("_", " ") for name in program.contexts.bins or ()}
    return [
        replace(each, synonyms=tuple(name for name in each.synonyms if name not in bins))
        for each in _COLUMNS["contexts"]
        if each.required or each.name.replace("_", " ") not in bins or each.name == "budget"
    ]


def _with_cancellations(table: Table, notes: list[str]) -> Table:
    """Only a revision can call an event off. Its row may leave the times to the event's others."""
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


def _read_enrollments(source: Path, options: ReadOptions) -> Table:
    """A feature that cannot be read must not cost a user their opt-out."""
    wanted, files = _COLUMNS["enrollments"], find_files(source)
    try:
        return read_table(files, (*wanted, columns.LOAD_KW), options, features="labels too")
    except InputError as error:
        if "load_kw" in options.columns:
            raise
        table = read_table(files, wanted, options)
        return replace(table, notes=(*table.notes, f"Sent no features: {error}"))


def _enrollments(table: Table, notes: list[str]) -> Iterator[Batch]:
    frame = table.frame
    action = pl.col("action").str.to_lowercase() if "action" in frame else pl.lit("join")
    leaves = pl.when(pl.lit(table.flagged("has_left")) & (action != "leave"))
    # The dates on such a row are those of the enrollment, and not of the leaving.
    dates = [
        leaves.then(None).otherwise(name).alias(name) for name in ("start", "end") if name in frame
    ]
    frame = frame.with_columns(*dates, action=leaves.then(pl.lit("leave")).otherwise(action))
    own = [each.name for each in _COLUMNS["enrollments"] if each.name in frame and not each.flag]

    statuses = {
        "_".join(words(header))
        for each in table.interpretations
        for key, header in each.columns.items()
        if key in ("status", LEFT.meaning)
    }
    kept = tuple(name for name in table.features if name not in {"status", *statuses})
    features = pl.DataFrame(user_features(replace(table, features=kept), notes))
    table = replace(table, frame=frame.select(own))
    if not features.width:
        yield from _batches("enrollments", table)
        return
    notes.append(f"Sent these columns as features: {', '.join(features.columns)}.")
    # A null makes the workers forget a feature, which a row about an absence does not mean.
    filled = pl.all().forward_fill().backward_fill().over(frame["user_id"])
    features = features.select(filled)
    is_known = features.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    for rows, has_features in ((is_known, True), (~is_known, False)):
        if rows.any():
            (part,) = _batches("enrollments", table.without(~rows))
            known = features.filter(rows).to_dict(as_series=False) if has_features else None
            yield part.model_copy(update={"features": known})


def _contexts(table: Table, program: Program) -> Iterator[Context]:
    for position, row in enumerate(table.frame.iter_rows(named=True)):
        fields = {name: value for name, value in row.items() if value is not None}
        features = {name: fields.pop(name) for name in table.features if name in fields}
        features.pop("version", None)
        if "revision" in fields and fields["revision"].is_integer():
            fields["revision"] = int(fields["revision"])
        if "zones" in fields:
            fields["zones"] = _split_zones(fields["zones"])
        try:
            context = Context.model_validate(fields | {"features": features})
            if not context.cancelled:
                program.contexts.locate(context.context, context.features)
        except (ValidationError, InputError) as error:
            problem = describe(error) if isinstance(error, ValidationError) else error
            raise InputError(f"{table.where(position)}: {problem}") from None
        yield context


def _split_zones(cell: str) -> list[str]:
    """
    >>> _split_zones("north; F 12|7"), _split_zones('["a", "b;c"]')
    (['north', 'F 12', '7'], ['a', 'b;c'])
    """
    with suppress(ValueError, RecursionError):
        if cell.startswith("["):
            return [str(zone) for zone in json.loads(cell)]
    return list(filter(None, map(str.strip, re.split(r"[;,|]", cell))))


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
