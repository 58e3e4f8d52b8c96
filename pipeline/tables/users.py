"""Users' features: names to numbers or labels, with gaps."""

import re
from dataclasses import dataclass

import polars as pl

from crb.pipeline.tables import columns
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import Table, read_table
from crb.pipeline.tables.wording import some
from crb.schemas.errors import InputError
from crb.schemas.fields import MAX_FEATURES, MAX_ID_LENGTH, MAX_KWH

USER_COLUMNS = (columns.USER_ID, columns.LOAD_KW, columns.ZONE)
_NEARLY_UNIQUE = 0.8
# Among fewer users any label may be unique, so the header or an @ must show a personal detail.
_FEWEST_USERS = 10
_PERSONAL = re.compile(
    r"((first|last|full|given|family|sur|user|customer|contact|account|holder)_?)*name"
    r"|.*(address|street|mail|phone|mobile|iban).*"
)
_FREE_TEXT = re.compile(r"(.*_)?(note|comment|remark)s?(_.*)?")


@dataclass(frozen=True)
class UserTable:
    frame: pl.DataFrame  # user_id, then Float64 for a number and String for a label; null is a gap
    notes: tuple[str, ...]
    zones: dict[str, str]  # by user_id, where it is given


def read_users(source: TableSource, options: ReadOptions) -> UserTable:
    """A table with a row for each user. A repeated row counts once."""
    table = read_table(source, USER_COLUMNS, options, features="labels too", role="users")
    if table.frame.is_empty():
        raise InputError(f"{table.origins.summary()}: there are no rows below the header")
    notes = list(table.notes)
    frame = table.frame.select("user_id", *user_features(table, notes))
    # A zone of a few users is no use as a feature, but events may still name it.
    frame = frame.with_columns(pl.lit(table.frame.get_column("zone", default=None)).alias("#zone"))
    distinct = frame.with_row_index("#row").unique(frame.columns, keep="first", maintain_order=True)
    for user_id in distinct.filter(pl.col("user_id").is_duplicated())["user_id"].head(1):
        first, second = distinct.filter(user_id=user_id)["#row"].head(2)
        raise InputError(
            f"{table.where(second)}: user {user_id!r} has other values in {table.where(first)}. "
            "Keep one row for each user"
        )
    if repeats := len(frame) - len(distinct):
        notes.append(f"{table.origins.summary()}: left out {repeats:,} repeated rows")
    zones = dict(distinct.select("user_id", "#zone").drop_nulls().iter_rows())
    return UserTable(distinct.drop("#row", "#zone"), tuple(notes), zones)


def user_features(table: Table, notes: list[str]) -> list[pl.Series]:
    """The columns that can tell users apart by kind. Names and addresses only tell who they are."""
    features = []
    for name in [columns.LOAD_KW.name, columns.ZONE.name, *table.features]:
        cells = table.frame.get_column(name, default=None)
        if cells is None or len(name) > MAX_ID_LENGTH or cells.null_count() == len(cells):
            continue
        if cells.dtype == pl.Float64 and (cells.abs() > MAX_KWH).any():
            notes.append(f"left out the column {name}, whose numbers are too large to be measures")
        elif cells.dtype != pl.String:
            features.append(cells.cast(pl.Float64))
        elif _FREE_TEXT.fullmatch(name):
            notes.append(f"left out the column {name}, which holds free text")
        elif _identifies(cells, table.frame["user_id"]):
            notes.append(f"left out the column {name}, whose text is nearly unique to each user")
        else:
            features.append(_spelt_alike(cells, notes))
    if beyond := [each.name for each in features[MAX_FEATURES:]]:
        notes.append(f"left out the features after the first {MAX_FEATURES}: {some(beyond)}")
    return features[:MAX_FEATURES]


def _spelt_alike(labels: pl.Series, notes: list[str]) -> pl.Series:
    """Labels that people type as "Gas", "GAS" and "gas." are one, in its commonest spelling."""
    counts = labels.drop_nulls().alias("label").value_counts()
    counts = counts.sort("count", "label", descending=True)
    key = pl.col("label").str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
    others = counts.select("label", usual=pl.col("label").first().over(key))
    others = others.filter(pl.col("label") != pl.col("usual"))
    if len(others):
        pairs = [f"{label!r} as {usual!r}" for label, usual in others.rows()]
        notes.append(f"in the column {labels.name}, read {some(pairs, 3)}")
    return labels.replace(others["label"], others["usual"])


def _identifies(labels: pl.Series, user_ids: pl.Series) -> bool:
    users = user_ids.filter(labels.is_not_null()).n_unique()
    is_personal = _PERSONAL.fullmatch(labels.name) or labels.str.contains(r"\w@\w").any()
    is_unique = labels.drop_nulls().n_unique() > _NEARLY_UNIQUE * users
    return is_unique and (users >= _FEWEST_USERS or bool(is_personal))
