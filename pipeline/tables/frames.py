"""Data frames, which are read wherever a file is. Neither pandas nor pyarrow is imported."""

from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import polars as pl

from crb.schemas.errors import InputError


@runtime_checkable
class PandasFrame(Protocol):
    @property
    def index(self) -> Any: ...

    def items(self) -> Iterable[tuple[Hashable, Any]]: ...

    def itertuples(self) -> Iterable[Any]: ...


Frame = pl.DataFrame | pl.LazyFrame | PandasFrame
TableSource = Path | Frame


def source_name(source: TableSource, role: str = "data") -> str:
    """What messages call a table: its path, or "the events frame"."""
    return str(source) if isinstance(source, Path) else f"the {role} frame"


def to_polars(frame: object, name: str) -> pl.DataFrame:
    """Return a frame as a polars one. A pandas index that has a name or holds times is a column."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if not isinstance(frame, PandasFrame):
        raise InputError(
            f"{name} is a {type(frame).__name__}. Give a path, or a polars or pandas DataFrame"
        )
    levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    own = list(frame.items())
    indexed = [
        (level.name or "timestamp", level.to_series())
        for level in levels
        if (level.name or level.dtype.kind == "M") and level.name not in dict(own)
    ]
    columns: dict[str, pl.Series] = {}
    for label, cells in [*indexed, *own]:
        header = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        while header in columns:
            header += " "  # Headers are trimmed, so a repeated one is refused as in a file.
        columns[header] = _series(cells)
    return pl.DataFrame(columns)


def _series(cells: Any) -> pl.Series:
    kind = cells.dtype.kind
    if kind == "M" and cells.dt.tz is not None:
        return _series(cells.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if kind in "Mm":
        return pl.Series(cells.to_numpy(dtype=f"{kind}8[us]"))
    if kind == "f":
        return pl.Series(cells.to_numpy(dtype="f8", na_value=float("nan")), nan_to_null=True)
    if kind in "iub" and not cells.hasnans:
        return pl.Series(cells.to_numpy())
    codes, distinct = cells.factorize()
    texts = [
        str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in distinct
    ]
    # A gap's code is -1, which picks the last item.
    spelt = [text.encode(errors="replace").decode() for text in texts]
    return pl.Series([*spelt, None], dtype=pl.String).gather(codes)
