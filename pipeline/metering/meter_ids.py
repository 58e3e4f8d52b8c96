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
    """Where a file has two ids for a user, the one that is `known` from the signals holds."""
    if "user_id" not in part.frame:
        return part.frame.with_columns(user_id=_ids_of_files(part, stems, options, known, notes))
    frame, headers = part.frame, part.interpretations[0].columns
    if "account" not in frame:
        return frame
    pairs = frame.select("account", "user_id").unique().cast(pl.String)
    is_meter = (
        METER_HEADER.fullmatch(phrase(headers["user_id"])) and "user_id" not in options.columns
    )
    if known:
        are_users = not set(pairs["user_id"]) & set(known) and bool(
            set(pairs["account"]) & set(known)
        )
    else:
        most = max(pairs["account"].value_counts()["count"], default=0)
        are_users = bool(is_meter) and 1 < most <= _MOST_METERS_AN_ACCOUNT
    are_users &= "user_id" not in options.columns and not pairs["account"].has_nulls()
    taken, other = headers["user_id"], headers["account"]
    if are_users:
        frame, taken, other = frame.with_columns(user_id="account", meter="user_id"), other, taken
    notes.append(
        f"{part.origins.summary()}: took each {taken!r} for a user. For each {other!r}, give "
        + option("--column", "user_id", other)
    )
    return frame.drop("account")


def _ids_of_files(
    part: Table,
    stems: Mapping[str, str],
    options: ReadOptions,
    known: Collection[str],
    notes: list[str],
) -> pl.Series:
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
