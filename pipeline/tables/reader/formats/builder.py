"""Makes a sheet from blocks of raw rows, whose columns are named by position: "0", "1"..."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from crb.pipeline.arrays import Ints
from crb.pipeline.tables.reader.formats.stray_rows import name_clutter
from crb.pipeline.tables.reader.layout.head import MISSING
from crb.pipeline.tables.reader.layout.matching import qualifier
from crb.pipeline.tables.reader.layout.positions import Found, Layout, Spread
from crb.pipeline.tables.reader.meters.blocks import Blocks, readings_column
from crb.pipeline.tables.reader.sheet import Origins, Sheet
from crb.pipeline.tables.reader.values.spellings import SPREADSHEET_DAY_OF_1970
from crb.schemas.errors import InputError

# Spreadsheets and databases give a date the time of midnight, and some add its zone.
_MIDNIGHT = r"(?i)[ T]+(?:0?0:00(?:[:.]0+)*|12:00(?:[:.]0+)* ?a\.?m\.?) ?(Z|UTC|[-+]\d\d:?\d\d)?$"
_PROBE_ROWS = 200
# Each takes milliseconds, however short the file is. Readings side by side count as one column.
_MOST_COLUMNS = 2000
_MOST_REMARKS = 20  # of a block


class SheetBuilder:
    """Collects blocks of raw rows into a `Sheet`, leaving out titles, totals and remarks.

    With `decimal_points`, a column of plain numbers skips the search for a decimal mark.
    """

    def __init__(self, layout: Layout, files: Sequence[str], decimal_points: bool) -> None:
        self._layout, self._files, self._decimal_points = layout, tuple(files), decimal_points
        if (count := len({each.position for each in layout.found})) > _MOST_COLUMNS:
            raise InputError(
                f"{files[0]}: it has {count:,} columns to read, and the limit is "
                f"{_MOST_COLUMNS:,}. Check its line ends, or leave out the columns not in use"
            )
        # A column that is wanted as plain text twice, as a feature and as "other", is read once.
        features = {x.position: x.column.name for x in layout.found if x.column.kind == "feature"}
        self._twins = {
            other.column.name: features[other.position]
            for other in layout.found
            if other.column.kind == "other" and other.position in features
        }
        self._own = [each for each in layout.found if each.column.name not in self._twins]
        self._types = {
            each.column.name: pl.Categorical(pl.Categories.random()) for each in self._own
        }
        self._blocks: list[pl.DataFrame] = []
        self._rows = [pl.Series(dtype=pl.Int32)]
        self._sizes = np.zeros(len(files), np.int64)
        self._left_out: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._not_chosen = 0
        self._remarks: list[str] = []
        readings = readings_column(layout)
        self._stacked = Blocks(layout, readings.position, self._files) if readings else None

    def add(self, block: pl.DataFrame, files: Ints, rows: Ints) -> None:
        """Add a block of rows. `files` has each row's file, by position, and `rows` its number."""
        whole, runs = block, block["0"].rle().struct.unnest()
        if (kinds := name_clutter(block, self._layout, runs["value"])) is not None:
            if self._stacked:
                kinds = self._stacked.name_headings(block, kinds, files, rows)
            places = pl.DataFrame({"kind": kinds, "file": files, "row": rows})
            clutter = places.filter(pl.col("kind") != "blank").group_by("kind", maintain_order=True)
            for kind, file, row, count in clutter.agg(pl.all().first(), pl.len()).rows():
                self._left_out[kind] += count
                self._examples.setdefault(kind, f"{self._files[file]}, row {row}")
            self._remarks.extend(
                block["0"].filter(kinds == "a remark").head(_MOST_REMARKS).cast(pl.String)
            )
            is_data = kinds.is_null().to_numpy()
            block, files, rows = block.filter(is_data), files[is_data], rows[is_data]
        if self._layout.only:
            kept = pl.all_horizontal(
                _text(at).str.to_lowercase().is_in(values)
                for at, values in self._layout.only.items()
            )
            is_kept = block.select(kept.fill_null(False)).to_series().to_numpy()
            self._not_chosen += len(block) - int(is_kept.sum())
            block, files, rows = block.filter(is_kept), files[is_kept], rows[is_kept]
        if self._layout.spread:
            block, origin = self._unpivot(block, self._layout.spread)
            files, rows = files[origin], rows[origin]
        cells = {
            each.column.name: self._cells(block, each, runs if block is whole else None)
            for each in self._own
        }
        if "#spread" in block:
            cells["#spread"] = block["#spread"]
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
        cells = pl.concat(blocks, rechunk=False).with_columns(**self._twins)
        origins = Origins(self._files, np.append(0, self._sizes.cumsum()), pl.concat(self._rows))
        notes = [f"{origins.summary()}: {note}" for note in self._layout.notes]
        notes += [
            f"{self._examples[kind]}: left out {kind}" + (f", and {count - 1:,} more" * (count > 1))
            for kind, count in self._left_out.items()
        ]
        if self._not_chosen and cells.is_empty():
            raise InputError(f"{origins.summary()}: no row has the value that --only asks for")
        if self._not_chosen:
            notes.append(f"{origins.summary()}: left out {self._not_chosen:,} rows, as --only asks")
        layout = self._layout
        if self._stacked and (flows := self._stacked.flows(origins)) is not None:
            channel = Found(qualifier("block"), "channel", layout.width + 2)
            layout = replace(layout, found=(*layout.found, channel))
            cells = cells.with_columns(flows.alias(channel.column.name))
            notes.append(f"{origins.summary()}: read each block as the channel that heads it")
        return Sheet(layout, cells, origins, tuple(notes), tuple(self._remarks))

    def _cells(self, block: pl.DataFrame, found: Found, runs: pl.DataFrame | None) -> pl.Series:
        """Return a column's cells. `runs` are those of the first column, if they are known."""
        cells, dtype = block[str(found.position)], self._types[found.column.name]
        spread = self._layout.spread
        is_spread = found.column.kind == "stamp" and spread is not None and spread.by == "time"
        if is_spread or found.time.date or found.time.zone is not None:
            cells = block.select(_time(found, self._layout.width if is_spread else None))[:, 0]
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
        elif isinstance(cells.dtype, pl.Duration):
            cells = cells.dt.total_seconds().cast(pl.String) + " s"
        elif cells.dtype.is_float():
            # Ids and epoch times turn into floats when a column has a gap.
            cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        elif found.position == 0 and cells.dtype == pl.String:
            return _categorical(cells, dtype, runs)
        return _categorical(cells.cast(pl.String), dtype)

    def _unpivot(self, block: pl.DataFrame, spread: Spread) -> tuple[pl.DataFrame, Ints]:
        """Turn readings that stand side by side into a row each. Also return their source rows."""
        first = str(next(each.position for each in self._layout.found if each.column.unit))
        kept = {str(at) for each in self._layout.found for at in each.positions}
        cells = block.select(str(at) for at in spread.labels)
        is_numeric = all(dtype.is_numeric() for dtype in cells.dtypes)
        values = pl.concat(cells.cast(pl.Float64 if is_numeric else pl.String).get_columns())
        row, column = np.divmod(np.arange(len(values)), len(spread.labels))
        values = values.gather(column * len(block) + row)
        if spread.by != "time" or "#1" in spread.labels.values():
            # Here an empty cell is no reading at all: a tariff not in force, or a 25th hour.
            filled = values.is_not_null().to_numpy()
            values, row, column = values.filter(filled), row[filled], column[filled]
        rows = block.select(kept.intersection(block.columns) - {first})[row].with_columns(
            pl.Series(str(self._layout.width), list(spread.labels.values())).gather(column),
            values.alias(first),
        )
        if spread.flags:
            own = (spread.flags.get(at) for at in spread.labels)
            nothing = pl.repeat(None, len(block), dtype=pl.String, eager=True)
            flags = pl.concat(
                nothing if at is None else block[str(at)].cast(pl.String) for at in own
            )
            flags = flags.gather(column * len(block) + row)
            rows = rows.with_columns(flags.alias(str(self._layout.width + 1)))
        if spread.channels:
            channels = pl.Series(str(self._layout.width + 2), spread.channels.values())
            rows = rows.with_columns(channels.gather(column))
        if len(set(spread.units.values())) > 1:
            rows = rows.with_columns(pl.Series("#spread", column, pl.UInt32))
        return rows, row


def _categorical(
    texts: pl.Series, dtype: pl.Categorical, runs: pl.DataFrame | None = None
) -> pl.Series:
    """Return text as categories. Ids come in long runs, so only each run's is looked up."""
    if len(texts) < _PROBE_ROWS or len(texts.head(_PROBE_ROWS).rle()) > _PROBE_ROWS / 10:
        # As an expression this would run on several threads, which fight over the categories.
        return texts.cast(dtype)
    sizes, values = texts.rle().struct.unnest() if runs is None else runs
    return values.cast(dtype).gather(np.arange(len(sizes), dtype=np.uint32).repeat(sizes))


def _text(position: int) -> pl.Expr:
    return pl.col(str(position)).cast(pl.String).str.strip_chars().replace("", None)


def _whole(position: int) -> pl.Expr:
    return _text(position).str.strip_suffix(".0")


def _time(found: Found, clock_position: int | None) -> pl.Expr:
    """The parts of a time as one text: "2024-07-31 17:00 [CET]", or "2024-07-31 #35"."""
    parts, text = found.time, _whole(found.position)
    days = parts.date or (found.position,)
    day = _day(days[0]) if len(days) == 1 else pl.concat_str(map(_whole, days), separator="-")
    if clock_position is not None:
        text = day + " " + _text(clock_position)
    elif found.position in parts.date:
        text = day
    elif parts.minute is not None:
        text = day + " " + text + ":" + _whole(parts.minute).str.zfill(2)
    elif parts.form == "number":
        number = text.str.replace(r"^HE ?", "")
        # A date that turns out to have its own time of day needs no number.
        text = pl.when(day.str.contains(":")).then(day).otherwise(day + " #" + number)
    elif parts.date:
        # A spreadsheet holds a time of day as one on its first day, and 24:00 as the next.
        clock = text.str.replace(r"^1899-12-3\d ", "").str.replace(r"^1900-01-01 00:", "24:")
        # An end's time of day may go with the date of a whole start.
        text = day.str.replace(r"[ T]\d\d?:\d\d.*", "") + " " + clock
    is_counted = clock_position is not None or parts.form == "number"
    zone = _text(days[0]).str.extract(_MIDNIGHT, 1) if is_counted else None
    zone = zone if parts.zone is None else _whole(parts.zone)
    return text if zone is None else text + (" [" + zone + "]").fill_null("")


def _day(position: int) -> pl.Expr:
    """Return a column of dates without their midnights. Spreadsheets count days from 1899."""
    text = _text(position)
    serial = text.str.extract(r"^(\d{5})(\.0)?$").cast(pl.Int32, strict=False)
    text = pl.coalesce((serial - SPREADSHEET_DAY_OF_1970).cast(pl.Date).cast(pl.String), text)
    return text.str.replace(_MIDNIGHT, "").str.strip_suffix(".0")
