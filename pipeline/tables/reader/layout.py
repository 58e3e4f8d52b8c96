"""Where the table starts in a file, and where each wanted column stands."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.read_options import ReadOptions

# Whether the other columns are read: none, those with numbers, or those with labels too.
Features = bool | Literal["labels too"]


@dataclass(frozen=True)
class Request:
    columns: Sequence[Column]
    options: ReadOptions
    features: Features = False


@dataclass(frozen=True)
class Found:
    column: Column
    label: str  # what the file calls it
    position: int
    date_position: int | None = None  # where the column holds only the time of day
    is_feature: bool = False


@dataclass(frozen=True)
class Layout:
    header: tuple[str, ...]  # empty where the file has none
    rows_above: int  # before the first row of data
    width: int
    found: tuple[Found, ...]
    intervals: dict[int, int] = field(default_factory=dict)  # for a row a day: position -> minute
    notes: tuple[str, ...] = ()


def missing_columns(found: Sequence[Found], request: Request) -> list[Column]:
    names = {each.column.name for each in found}
    return [
        column
        for column in request.columns
        if column.required and not names & {each.name for each in column.forms}
    ]
