"""Numbers in the unit that we use, with missing-value codes and impossible values as gaps."""

import re
from dataclasses import dataclass
from typing import cast

import polars as pl

from crb.pipeline.tables import units
from crb.pipeline.tables.channels import CHANNEL_HEADER
from crb.pipeline.tables.reader.layout.head import MISSING
from crb.pipeline.tables.reader.layout.headers import accepts
from crb.pipeline.tables.reader.layout.positions import Found
from crb.pipeline.tables.reader.layout.titles import UNIT_KEY
from crb.pipeline.tables.reader.meters.energy_columns import POWER
from crb.pipeline.tables.reader.sheet import Sheet, by_row
from crb.pipeline.tables.reader.values.numbers import UNIT_IN_CELL
from crb.pipeline.tables.units import Unit, find_unit
from crb.pipeline.tables.wording import any_word, option, phrase
from crb.schemas.errors import InputError

_NINES = [10**digits - step for digits in range(2, 11) for step in (1, 0.1, 0.01, 0.001)]
_LARGEST_INTEGERS = [2**15 - 1, 2**16 - 1, 2**24 - 1, 2**31 - 1, 2**32 - 1]
_NEGATIVE_CODES = [*(-code for code in _NINES), -(2**15), -(2**15) + 1, -(2**31), -8888]
_POSITIVE_CODES = [*(code for code in _NINES if code > 900), *_LARGEST_INTEGERS]
_OF_ANOTHER_COLUMN = any_word(r"price|cost|currency|rate|tariff|charge|business|housing|dwelling")
_FACTOR = re.compile(
    r"(?i)(?:(?<![a-z])x|[×*/])\s*1[,. ]?0+(?![\d.,]|\s*min)|thousands?|['\u2019]000"
)
_HOTTEST_AIR_C = 50
_MOST_USUAL_KWH = 50
_MOST_UNITS = 100  # A column with more labels holds something else.


@dataclass(frozen=True)
class Amounts:
    values: pl.Series
    unit: str = ""  # as the file has it, and how that is known
    is_power: pl.Series | None = None  # where the values are kW in a column of energy
    is_foreign: pl.Series | None = None  # where the row measures something else, such as gas
    used: Found | None = None  # the qualifier that gave each row's unit
    codes: int = 0  # how many missing-value codes became gaps


def read_amounts(
    sheet: Sheet,
    found: Found,
    numbers: pl.Series,
    users: pl.Series | None,
    is_given: bool,
    notes: list[str],
) -> Amounts:
    """Check a column's numbers, and return them as amounts.

    `is_given` says that --column named the column. `users` groups a series' readings.
    """
    column = found.column
    if (infinite := numbers.is_infinite()).any():
        if not column.lenient:
            raise sheet.refuse(found, infinite.arg_true()[0], "is not a finite number")
        numbers = _as_gaps(sheet, found, numbers, infinite, "is not a finite number", notes)
    gaps = numbers.null_count()
    numbers = _without_codes(sheet, found, numbers, users, notes)
    codes = numbers.null_count() - gaps
    if "%" in found.label and (column.counts or (column.limits == (0, 1) and (numbers > 1).any())):
        numbers /= 100
    if column.unit is None:
        return Amounts(_within_limits(sheet, found, numbers, notes), codes=codes)

    if column.required and found.unit and (factor := _FACTOR.search(found.label)):
        raise InputError(
            f"{sheet.origins.summary()}: {factor[0].strip()!r} in {found.label!r} may mean that "
            "the values were multiplied, or that they must be. Write their true unit in the "
            "header, such as Wh, MWh or 0.1 kWh"
        )
    stated, rows, source = _units_by_row(sheet, found)
    where = (
        f"the column {source.label!r}"
        if source
        else "the cells"
        if any(stated)
        else found.unit_from
    )
    needs_default = rows is None or rows.has_nulls() or None in stated
    usual = found.unit or (
        _assumed(sheet, found, numbers, is_given, notes) if not any(stated) else None
    )
    usual = usual or next((unit for unit in stated if unit and accepts(column, unit)), column.unit)
    every = [unit or usual for unit in stated] + [usual] * needs_default
    symbols = ", ".join(dict.fromkeys(unit.symbol for unit in every if accepts(column, unit)))

    def each_row(values: list[float] | list[bool]) -> pl.Series:
        if rows is None or len(set(values)) == 1:
            return pl.repeat(values[0], len(numbers), eager=True)
        return by_row(pl.Series(values), rows.fill_null(len(stated)))

    is_foreign = None
    if not all(accepts(column, unit) for unit in every):
        is_foreign = each_row([not accepts(column, unit) for unit in every])
        if column.lenient and not column.required:
            sheet.note_gaps(found, is_foreign, f"is not a {column.unit.quantity}", notes)
        elif is_foreign.any() and (is_foreign.all() or column.name not in ("kwh", "temperature_c")):
            row = is_foreign.arg_true()[0]
            code = rows[row] if rows is not None else None
            symbol = every[-1 if code is None else code].symbol
            raise InputError(
                f"{sheet.origins.where(row)}: the unit is {symbol}"
                f" by {where}, and {found.label!r} must hold {column.unit.quantity}, such as "
                f"{column.unit.symbol}. Choose another column with --column {column.name}=HEADER"
            )
    if any(unit.zero for unit in every):
        numbers -= each_row([float(unit.zero) for unit in every])
    if any(unit.scale != 1 for unit in every):
        numbers *= each_row([float(unit.scale) for unit in every])
    if where and symbols != column.unit.symbol:
        notes.append(
            f"{sheet.origins.summary()}: read {found.label!r} in {symbols}, as {where} says"
        )
    powers = [unit.quantity == "power" and column.takes_power for unit in every]
    if is_foreign is not None:
        numbers = numbers.set(is_foreign, None)
    return Amounts(
        _within_limits(sheet, found, numbers, notes),
        f"{symbols}, " + (f"by {where}" if where else "assumed"),
        each_row(powers) if any(powers) else None,
        is_foreign,
        source,
        codes,
    )


def _units_by_row(
    sheet: Sheet, found: Found
) -> tuple[list[Unit | None], pl.Series | None, Found | None]:
    """The units that rows state, each row's position among them, and the column that has them."""
    expected, spread = cast(Unit, found.column.unit), sheet.layout.spread
    if spread and "#spread" in sheet.cells:
        return [spread.units.get(at) for at in spread.labels], sheet.cells["#spread"], None
    if sheet.cells[found.column.name].dtype != pl.Float64:
        texts, codes = sheet.spellings(found)
        suffixes = texts.str.normalize("NFKC").str.extract(UNIT_IN_CELL, 2)
        if len(distinct := suffixes.drop_nulls().unique(maintain_order=True)):
            positions = suffixes.replace_strict(distinct, range(len(distinct)), default=None)
            return [find_unit(each, expected) for each in distinct], by_row(positions, codes), None
    qualifiers = [each for each in sheet.layout.found if each.column.kind == "qualifier"]
    # Of two columns of units, the one that follows the values is theirs.
    qualifiers.sort(
        key=lambda each: (not UNIT_KEY.search(phrase(each.label)), each.position < found.position)
    )
    for each in qualifiers if found.column.required or found.column.takes_power else ():
        header = phrase(each.label)
        is_keyed = UNIT_KEY.search(header)
        if (found.unit and not is_keyed) or _OF_ANOTHER_COLUMN.search(header):
            continue
        texts, codes = sheet.spellings(each)
        if len(texts) > _MOST_UNITS:
            continue
        stated = [find_unit(text, expected) if text else None for text in texts]
        unknown = [
            bool(text) and not unit and text.lower() not in MISSING
            for text, unit in zip(texts, stated, strict=True)
        ]
        if is_keyed and any(stated):
            # Among units, a label that we do not know is the unit of something else.
            others = zip(texts, stated, unknown, strict=True)
            return [Unit(text, "other") if odd else unit for text, unit, odd in others], codes, each
        # Under any other header, every label must name a unit, and some unit must fit.
        are_units = not any(unknown) and any(
            unit and accepts(found.column, unit) for unit in stated
        )
        if are_units or (any(stated) and CHANNEL_HEADER.fullmatch(header)):
            return stated, codes, each
    return [], None, None


def _assumed(
    sheet: Sheet, found: Found, numbers: pl.Series, is_given: bool, notes: list[str]
) -> Unit:
    """Return the unit to assume for a column that states none, and add a note if it is in doubt."""
    column, files = found.column, sheet.origins.summary()
    unit = cast(Unit, column.unit)
    header = sheet.layout.header[found.position] if sheet.layout.header else found.label
    other = {"kwh": ("wh", "kw", "w"), "temperature_c": ("temperature_f",)}.get(column.name, ())
    advice = " or ".join(option("--column", name, header) for name in other if column.required)
    if column.name == "kwh" and POWER.fullmatch(phrase(header)) and not is_given:
        raise InputError(
            f"{files}: nothing says what unit {header!r} is in. Give "
            + " or ".join(option("--column", name, header) for name in ("kw", "w", "kwh"))
        )
    is_air = column.required and unit == units.CELSIUS
    if is_air and (high := numbers.quantile(0.9) or 0) > _HOTTEST_AIR_C:
        unit = units.KELVIN if 220 < high < 325 else units.FAHRENHEIT
        notes.append(f"{files}: took {header!r} to be in {unit.symbol}, as it is too high for °C")
        return unit
    # Readings in W or Wh are in the hundreds, which in kWh few users' are.
    is_large = column.name == "kwh" and cast(float, numbers.mean() or 0) > _MOST_USUAL_KWH
    if is_large or (not is_given and not found.is_feature and sheet.layout.header):
        notes.append(
            f"{files}: took {found.label!r} to be in {unit.symbol}"
            + f". If not, give {advice}" * bool(advice)
        )
    return unit


def _without_codes(
    sheet: Sheet, found: Found, numbers: pl.Series, users: pl.Series | None, notes: list[str]
) -> pl.Series:
    """Blank the missing-value codes, such as -999 or 65535, that lie far from the other values."""
    is_use = found.column.name == "kwh"
    if not (found.column.unit or found.is_feature):
        return numbers
    codes = _NEGATIVE_CODES + [-1, -9] * is_use + _POSITIVE_CODES * (not found.is_feature)
    low, high = cast(float, numbers.min() or 0), cast(float, numbers.max() or 0)
    codes = [float(code) for code in codes if low <= code <= high]
    if not codes or not (suspect := numbers.is_in(codes)).any():
        return numbers
    value = pl.col("value")
    others = value.filter(~pl.col("suspect"))
    least, most = others.min().over("user"), others.max().over("user")
    reach = pl.max_horizontal(most - least, most.abs(), least.abs())
    is_far = (
        (value < least - reach) | (value > most + reach) | (is_use & (value < 0) & (least >= 0))
    )
    frame = pl.DataFrame({"value": numbers, "suspect": suspect})
    frame = frame.with_columns(user=users if is_use and users is not None else 0)
    is_code = frame.select(pl.col("suspect") & is_far.fill_null(value < -9)).to_series()
    return _as_gaps(sheet, found, numbers, is_code, "is a missing-value code", notes)


def _within_limits(sheet: Sheet, found: Found, numbers: pl.Series, notes: list[str]) -> pl.Series:
    (low, high), unit = found.column.limits, found.column.unit
    if low <= cast(float, numbers.min() or 0) and cast(float, numbers.max() or 0) <= high:
        return numbers
    outside = (numbers < low) | (numbers > high)
    problem = f"is not between {low:g} and {high:g}" + (f" {unit.symbol}" if unit else "")
    may_have_gaps = found.column.lenient or found.column.name == "kwh"
    if may_have_gaps and outside.sum() <= numbers.count() / 2:
        return _as_gaps(sheet, found, numbers, outside, problem, notes)
    raise sheet.refuse(found, outside.arg_true()[0], problem)


def _as_gaps(
    sheet: Sheet, found: Found, numbers: pl.Series, flags: pl.Series, problem: str, notes: list[str]
) -> pl.Series:
    sheet.note_gaps(found, flags, problem, notes)
    return numbers.set(flags.fill_null(False), None)
