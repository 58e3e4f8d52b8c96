"""Whose readings a meter file holds: by a column, by its title, or by its name."""

from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from crb.pipeline.tables.channels import METER_HEADER
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import Table
from crb.pipeline.tables.wording import option, phrase, squeezed
from crb.schemas.errors import InputError
from crb.schemas.fields import MAX_ID_LENGTH

# An account with more is more likely an aggregator's, whose meters are its customers.
_MOST_METERS_AN_ACCOUNT = 4


def with_user_ids(
    part: Table,
    stems: Mapping[str, str],
    options: ReadOptions,
    known: Collection[str],
    notes: list[str],
) -> pl.DataFrame:
    """Return the table's rows with a `user_id`, from a column, the title or the file's name.

    Where a file has two ids for a user, the one that is `known` from the signals is used.
    """
    if "user_id" not in part.frame:
        return part.frame.with_columns(user_id=_ids_of_files(part, stems, options, known, notes))
    frame, headers = part.frame, part.interpretations[0].columns
    others = [
        name for name in ("account", "meter") if name in frame and not frame[name].has_nulls()
    ]
    chosen = "user_id"
    if others and "user_id" not in options.columns:
        ids = frame.select("user_id", *others).unique().cast(pl.String)
        if known:
            chosen = next(
                (name for name in ids.columns if ids[name].is_in(list(known)).any()), chosen
            )
        elif "account" in others and METER_HEADER.fullmatch(phrase(headers["user_id"])):
            most = max(
                ids.unique(["user_id", "account"])["account"].value_counts()["count"], default=0
            )
            chosen = "account" if 1 < most <= _MOST_METERS_AN_ACCOUNT else chosen
    if chosen != "user_id" or "account" in frame:
        other = headers["account" if chosen == "user_id" else "user_id"]
        notes.append(
            f"{part.origins.summary()}: took each {headers[chosen]!r} for a user. For each "
            f"{other!r}, give {option('--column', 'user_id', other)}"
        )
    if chosen != "user_id":
        frame = frame.with_columns(
            user_id=chosen, meter="user_id" if chosen == "account" else "meter"
        )
    return frame


def _ids_of_files(
    part: Table,
    stems: Mapping[str, str],
    options: ReadOptions,
    known: Collection[str],
    notes: list[str],
) -> pl.Series:
    """Return each row's user id, for files with no such column: from the title or the name."""
    given = {squeezed(header) for header in options.headers("user_id")}
    ids, unused, named = [], None, 0
    for file in part.origins.files:
        stem = stems[file if file in stems else file.rpartition(", sheet ")[0]]
        key, stated = part.interpretations[0].stated_ids.get(file, ("", stem))
        is_stated = squeezed(key) in given or (stated in known and stem not in known)
        ids.append(stated if is_stated else stem)
        named += not is_stated
        if not ids[-1].isprintable() or not 0 < len(ids[-1]) <= MAX_ID_LENGTH:
            raise InputError(f"{file!r}: the name cannot be a user's id; rename the file")
        if ids[-1] != stated:
            unused = (
                unused or f". To take it from the title, give {option('--column', 'user_id', key)}"
            )
    if named:
        notes.append(f"where a meter file has no user_id column, its name is the id{unused or ''}")
    names = pl.Series(ids).str.normalize("NFC").cast(pl.Categorical)
    return names.gather(
        np.repeat(np.arange(len(ids), dtype=np.uint32), np.diff(part.origins.first))
    )
