"""Cells as numbers, with the decimal mark that each file's own numbers show."""

from collections.abc import Sequence

import polars as pl

from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.head import MISSING
from crb.pipeline.tables.reader.layout.positions import Found
from crb.pipeline.tables.reader.sheet import Sheet, by_row, first_row
from crb.pipeline.tables.wording import option

UNIT_IN_CELL = r"(?i)(\d)\s*([km]?wh?|° ?[cf])$"


def read_numbers(
    sheet: Sheet, columns: Sequence[Found], options: ReadOptions, notes: list[str]
) -> dict[str, pl.Series]:
    """Return the columns as numbers, by name.

    A feature that is mostly not numbers is left out. Any other cell must be a number or empty.
    """
    values: dict[Found, pl.Series] = {}
    spelled = {}
    for found in columns:
        cells = sheet.cells[found.column.name]
        if found.column.counts:
            _refuse_units(sheet, found)
        if cells.dtype == pl.Float64:
            values[found] = cells.fill_nan(None) if cells.is_nan().any() else cells
            continue
        texts, codes = sheet.spellings(found)
        readings = _both_ways(_as_shares(texts, found), found.column.unit is not None)
        if (row := first_row(readings["bad"], codes)) is None:
            spelled[found] = (readings, codes)
        elif _is_expendable(found) or (
            found.column.lenient and readings["bad"].gather(codes).sum() <= len(codes) / 2
        ):
            sheet.note_gaps(found, by_row(readings["bad"], codes), "is not a number", notes)
            spelled[found] = (readings, codes)
        elif found.is_feature and found.column.name not in ("temperature_c", "price"):
            notes.append(f"left out a column: {sheet.refuse(found, row, 'is not a number')}")
        else:
            raise sheet.refuse(found, row, "is not a number. Correct it, or leave the cell empty")

    # Only a comma, or a semicolon between cells, puts the mark in doubt.
    in_doubt = options.decimal == "comma" or sheet.separator == ";"
    in_doubt |= any(readings["text"].str.contains(",").any() for readings, _ in spelled.values())
    marks = [
        (_mark(sheet, spelled, values, first, size, options, notes), first, size)
        for _, first, size in (sheet.origins.spans() if spelled and in_doubt else [])
    ]
    for found, (readings, codes) in spelled.items():
        under = {
            "point": readings["point"].fill_null(readings["comma"]),
            "comma": readings["comma"].fill_null(readings["point"]),
        }
        under["unsure"] = under["point"].set(under["point"].ne_missing(under["comma"]), None)
        values[found] = pl.concat(
            under[mark].gather(codes.slice(first, size))
            for mark, first, size in marks or [("point", 0, len(codes))]
        )
    return {
        found.column.name: numbers
        for found, numbers in values.items()
        if not (found.is_feature and numbers.null_count() == len(numbers))
    }


def _refuse_units(sheet: Sheet, found: Found) -> None:
    """Raise an error if a count is written as money or with a unit: $500 is not 500 signals."""
    cells = sheet.cells[found.column.name].cast(pl.String)
    has_unit = cells.str.contains(r"\p{Sc}|\d\s*\p{L}+\.?$|^\s*\p{L}+\.?\s*\d")
    if pl.Series([found.label]).str.contains(r"\p{Sc}").item():
        has_unit = cells.is_not_null()
    # A share is below 1, so 100% would pass for a count of one.
    is_all = (cells + "%" * ("%" in found.label)).str.contains(r"^\s*\d{3}.*%")
    for row in is_all.arg_true().head(1):
        advice = option("--column", "ignore", found.label)
        problem = (
            f"is no share below 100%. Write a number of {found.column.counts}, or give {advice}"
        )
        raise sheet.refuse(found, row, problem)
    for row in has_unit.arg_true().head(1):
        raise sheet.refuse(found, row, not_a_count(found.column, found.label))


def not_a_count(column: Column, header: str) -> str:
    """Return the rest of the message for a cell that has a unit where a count belongs."""
    return (
        f"is not a number of {column.counts}, which is what {column.name} means here. Write that "
        f"number instead, or leave the column out with {option('--column', 'ignore', header)}"
    )


def _as_shares(texts: pl.Series, found: Found) -> pl.Series:
    """Rewrite 90% as 90e-2, in a column of chances or of counts that may be shares."""
    if found.column.counts and "%" in found.label:
        return texts.str.strip_suffix("%")  # The header's sign divides the whole column.
    is_share = found.column.counts or found.column.limits == (0, 1)
    return texts.str.replace(r"(\d) ?%$", "${1}e-2") if is_share else texts


def is_number(texts: pl.Series) -> pl.Series:
    return ~_both_ways(texts, False)["bad"]


def _both_ways(texts: pl.Series, has_unit: bool) -> pl.DataFrame:
    """Each text's value with a decimal `point` and with a decimal `comma`, null if it has none."""
    text = pl.col("text")
    tidy = (
        text.str.normalize("NFKC")
        .str.replace(UNIT_IN_CELL, "$1" if has_unit else "$0")
        .str.replace(r"^[−–]", "-")
        .str.replace(r"^\((.+)\)$", "-$1")
        .str.replace(r"^([\d.,]+)-$", "-$1")
        .str.replace(r"^(-?)[$€£]\s*|\s*[$€£]$", "$1")
    )

    def value(mark: str, thousands: str) -> pl.Expr:
        groups = rf"[{thousands} '\u2019]"
        whole = rf"(\d*|[1-9]\d{{0,2}}(([{thousands}]\d{{3}})+|([ '\u2019]\d{{3}})+))"
        fits = text.str.contains(rf"^[-+]?{whole}([{mark}]\d*)?([eE][-+]?\d+)?$")
        plain = text.str.replace_all(groups, "").str.replace(",", ".", literal=True)
        return pl.when(fits).then(plain.cast(pl.Float64, strict=False))

    frame = texts.to_frame().with_columns(missing=text.str.to_lowercase().is_in(MISSING))
    frame = frame.with_columns(tidy).with_columns(point=value(".", ","), comma=value(",", "."))
    unread = pl.col("point").is_null() & pl.col("comma").is_null()
    return frame.with_columns(bad=unread & ~pl.col("missing"))


def _mark(
    sheet: Sheet,
    spelled: dict[Found, tuple[pl.DataFrame, pl.Series]],
    plain: dict[Found, pl.Series],
    first: int,
    size: int,
    options: ReadOptions,
    notes: list[str],
) -> str:
    """Return one file's decimal mark: 0,5 can only be a half, which tells what 1,234 is.

    The result is "unsure" if nothing shows the mark, and only users' features depend on it.
    """
    shown, doubts = set(), []
    for found, (readings, codes) in spelled.items():
        own = codes.slice(first, size)
        used = readings[own.drop_nulls().unique()]
        for mark, other in (("point", "comma"), ("comma", "point")):
            if (used[mark].is_not_null() & used[other].is_null()).any():
                shown.add(mark)
        if (unsure := used.filter(pl.col("point") != pl.col("comma"))).height:
            doubts.append((found, readings, own, unsure["text"].str.contains(",").any()))
    for found, numbers in plain.items() if sheet.separator else ():
        own = numbers.slice(first, size).abs()
        fractions = own != own.round()
        if (fractions & ((own < 1) | (own != own.round(3)))).any():
            shown.add("point")
        elif fractions.any() and shown == {"comma"} and options.decimal is None:
            problem = "has a point among decimal commas. Give --decimal comma if it marks thousands"
            raise sheet.refuse(found, first + fractions.arg_true()[0], problem)
    if len(shown) == 1:
        return shown.pop()
    if options.decimal or not doubts:
        return options.decimal or "point"
    if not shown and sheet.separator != ";" and not any(commas for *_, commas in doubts):
        return "point"
    found, readings, own, _ = min(doubts, key=lambda doubt: _is_expendable(doubt[0]))
    row = first_row(readings["point"] != readings["comma"], own) or 0
    point, comma = readings.select("point", "comma").row(own[row])
    error = sheet.refuse(
        found, first + row, f"is {point:g} with --decimal point and {comma:g} with --decimal comma"
    )
    if not _is_expendable(found):
        raise error
    notes.append(f"{error}, so such cells are gaps")
    return "unsure"


def _is_expendable(found: Found) -> bool:
    return found.column.lenient and not found.column.required
