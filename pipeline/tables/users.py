"""Users' features: names to numbers or labels, with gaps."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace

import polars as pl

from crb.pipeline.records.zones import zone_key
from crb.pipeline.tables import columns
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.head import DATE, SAMPLE_ROWS, share_like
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
    """Read a table with a row of features for each user. A repeated row counts once."""
    table = read_table(source, USER_COLUMNS, options, features="labels too", role="users")
    table.require_rows()
    notes = list(table.notes)
    table = with_zones_spelt_alike(table, notes)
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
    """Return the columns that can serve as features: not names, addresses, dates or free text."""
    features: list[pl.Series] = []
    for name in [columns.LOAD_KW.name, columns.ZONE.name, *table.features]:
        cells = table.frame.get_column(name, default=None)
        if cells is None or len(name) > MAX_ID_LENGTH or cells.null_count() == len(cells):
            continue
        if cells.dtype != pl.String:
            cells = cells.cast(pl.Float64)
            too_large = (cells.abs() > MAX_KWH).fill_null(False)
            if too_large.any():
                notes.append(f"in the column {name}, {too_large.sum():,} huge numbers are gaps")
            features += [cells.set(too_large, None)] * (too_large.sum() < cells.count())
        elif holds_dates(cells):
            notes.append(f"left out the column {name}, which holds dates")
        elif _FREE_TEXT.fullmatch(name):
            notes.append(f"left out the column {name}, which holds free text")
        elif _identifies(cells, table.frame["user_id"]):
            notes.append(f"left out the column {name}, whose text is nearly unique to each user")
        else:
            features.append(_spelt_alike(cells, _label_key, notes))
    if beyond := [each.name for each in features[MAX_FEATURES:]]:
        notes.append(f"left out the features after the first {MAX_FEATURES}: {some(beyond)}")
    return features[:MAX_FEATURES]


def holds_dates(cells: pl.Series) -> bool:
    """Return whether most of a text column's first filled cells look like dates."""
    return share_like(DATE, cells.drop_nulls().head(SAMPLE_ROWS).to_frame().rows(), 0) > 0.5


def with_zones_spelt_alike(table: Table, notes: list[str]) -> Table:
    """Return the table with each of its zones in one spelling."""
    if "zone" not in table.frame:
        return table
    zones = _spelt_alike(table.frame["zone"], zone_key, notes)
    return replace(table, frame=table.frame.with_columns(zones))


def _label_key(label: str) -> str:
    return unicodedata.normalize("NFKC", label).lower().rstrip(".")


def _spelt_alike(labels: pl.Series, key_of: Callable[[str], str], notes: list[str]) -> pl.Series:
    """Give labels with one key, such as "Gas", "GAS" and "gas.", their commonest spelling."""
    counts = labels.drop_nulls().alias("label").value_counts()
    counts = counts.sort("count", "label", descending=True)
    key = pl.lit(pl.Series(map(key_of, counts["label"]), dtype=pl.String))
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
