"""Makes a sheet from blocks of raw rows, whose columns are named by position: "0", "1"..."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from crb.pipeline.arrays import Ints
from crb.pipeline.tables.reader.layout import Found, Layout
from crb.pipeline.tables.reader.sheet import MISSING, Origins, Sheet
from crb.pipeline.tables.reader.spellings import SPREADSHEET_DAY_OF_1970
from crb.pipeline.tables.reader.stray_rows import name_clutter


class SheetBuilder:
    """With `decimal_points`, a column of plain numbers skips the search for a decimal mark."""

    def __init__(self, layout: Layout, files: Sequence[str], decimal_points: bool) -> None:
        self._layout, self._files, self._decimal_points = layout, tuple(files), decimal_points
        self._types = {
            each.column.name: pl.Categorical(pl.Categories.random()) for each in layout.found
        }
        self._blocks: list[pl.DataFrame] = []
        self._rows = [pl.Series(dtype=pl.Int32)]
        self._sizes = np.zeros(len(files), np.int64)
        self._left_out: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, block: pl.DataFrame, files: Ints, rows: Ints) -> None:
        """Each row comes with its file, as a position in the builder's files, and its number."""
        if (kinds := name_clutter(block, self._layout)) is not None:
            places = pl.DataFrame({"kind": kinds, "file": files, "row": rows})
            clutter = places.filter(pl.col("kind") != "blank").group_by("kind", maintain_order=True)
            for kind, file, row, count in clutter.agg(pl.all().first(), pl.len()).rows():
                self._left_out[kind] += count
                self._examples.setdefault(kind, f"{self._files[file]}, row {row}")
            is_data = kinds.is_null().to_numpy()
            block, files, rows = block.filter(is_data), files[is_data], rows[is_data]
        if intervals := len(self._layout.intervals):
            block, files, rows = (
                self._unpivot(block),
                files.repeat(intervals),
                rows.repeat(intervals),
            )
        cells = {each.column.name: self._cells(block, each) for each in self._layout.found}
        self._blocks.append(pl.DataFrame(cells))
        self._rows.append(pl.Series(rows))
        ends = np.searchsorted(files, np.arange(len(self._files) + 1, dtype=files.dtype))
        self._sizes += np.diff(ends)

    def finish(self) -> Sheet:
        blocks = self._blocks or [pl.DataFrame(schema=self._types)]
        for name, dtype in self._types.items():
            if len({block[name].dtype for block in blocks}) > 1:
                as_text = pl.col(name).cast(pl.String).cast(dtype)
                blocks = [block.with_columns(as_text) for block in blocks]
        cells = pl.concat(blocks, rechunk=False)
        origins = Origins(self._files, np.append(0, self._sizes.cumsum()), pl.concat(self._rows))
        notes = [f"{origins.summary()}: {note}" for note in self._layout.notes]
        notes += [
            f"{self._examples[kind]}: left out {kind}" + (f", and {count - 1:,} more" * (count > 1))
            for kind, count in self._left_out.items()
        ]
        return Sheet(self._layout, cells, origins, tuple(notes))

    def _cells(self, block: pl.DataFrame, found: Found) -> pl.Series:
        cells, dtype = block[str(found.position)], self._types[found.column.name]
        if found.date_position is not None:
            clock = cells.cast(pl.String).str.strip_chars().str.replace(r"^1899-12-3\d ", "")
            cells = block.select(_day(found.date_position) + " " + clock.replace("", None))[:, 0]
        elif found.column.kind == "number" and cells.dtype.is_numeric():
            return cells.cast(pl.Float64)
        elif found.column.kind == "number" and self._decimal_points:
            texts = cells.cast(pl.String).str.strip_chars()
            numbers = texts.cast(pl.Float64, strict=False)
            if texts.filter(numbers.is_null()).str.to_lowercase().is_in([*MISSING, ""]).all():
                return numbers
        elif isinstance(cells.dtype, pl.Datetime):
            # Stored times go through the same checks as written ones, each spelt only once.
            distinct = cells.unique()
            spelt = distinct.cast(pl.String).cast(dtype)
            return cells.to_physical().replace_strict(distinct.to_physical(), spelt).cast(dtype)
        elif cells.dtype.is_float():
            # Ids and epoch times turn into floats when a column has a gap.
            cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        # As an expression this would run on several threads, which fight over the categories.
        return cells.cast(pl.String).cast(dtype)

    def _unpivot(self, block: pl.DataFrame) -> pl.DataFrame:
        """A row an interval, with its time in the date's place and its value in the first's."""
        intervals = self._layout.intervals
        date = next(each.position for each in self._layout.found if each.column.kind == "stamp")
        kept = {str(each.position) for each in self._layout.found} - {str(min(intervals))}
        cells = block.select(str(at) for at in intervals)
        is_numeric = all(dtype.is_numeric() for dtype in cells.dtypes)
        values = pl.concat(cells.cast(pl.Float64 if is_numeric else pl.String).get_columns())
        day, interval = np.divmod(np.arange(len(values)), len(intervals))
        clocks = pl.Series([f" {minute // 60}:{minute % 60:02}" for minute in intervals.values()])
        days = block.select(*kept).with_columns(_day(date))[day]
        return days.with_columns(
            pl.col(str(date)) + clocks.gather(interval),
            values.gather(interval * len(block) + day).alias(str(min(intervals))),
        )


def _day(position: int) -> pl.Expr:
    """Spreadsheets give a date the time of midnight, or count its days from 1899."""
    text = pl.col(str(position)).cast(pl.String).str.strip_chars()
    serial = text.str.extract(r"^(\d{5})(\.0)?$").cast(pl.Int32, strict=False)
    text = pl.coalesce((serial - SPREADSHEET_DAY_OF_1970).cast(pl.Date).cast(pl.String), text)
    return text.str.replace(r"[ T]0?0:00(:00(\.0+)?)?$", "")
