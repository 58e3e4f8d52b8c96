"""NEM12, the interval data of AEMO's Meter Data File Format, as a plain table.

A 200 record names a meter's data stream. Each 300 record after it is a day of that stream, in
market time (UTC+10 all year), and 400 records give the quality of parts of that day.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from itertools import chain

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats
from crb.schemas.errors import InputError

NEM_START = re.compile(
    r'(?i)\s*("?100"?[,;\t] ?"?NEM1[23]\b|200,\w{10,11},\w*,\w*,[A-Z]\w,.*\s+300,\d{8},)'
)
_MARKET_TIME = timezone(timedelta(hours=10))
# A suffix's first letter. The format speaks for the market, so its "export" is the user's use.
_FLOWS = {"E": "import", "B": "export", "N": "net"}
_SECOND_CHOICES = {"D": "E", "A": "B", "F": "E", "C": "B"}  # averaged streams, then check meters
_QUALITIES = ("actual", "estimated", "missing")


@dataclass(frozen=True)
class _Day:
    updated: str
    unit: str
    values: Floats
    quality: np.ndarray  # positions in _QUALITIES


def read_nem12(name: str, blocks: Iterable[bytes], notes: list[str]) -> pl.DataFrame:
    """Return a row for each reading in a NEM12 file. Of a day sent twice, the update holds."""
    days: dict[tuple[str, str, int], _Day] = {}
    stream: list[str] = []
    day, last = None, ""
    for number, row in _records(name, blocks):
        try:
            if (last := row[0]) == "200":
                stream = row
                if int(row[8]) <= 0 or 60 % int(row[8]):
                    raise ValueError("the interval must divide an hour")
            elif last == "300" and stream:
                date = datetime.strptime(row[1], "%Y%m%d").replace(tzinfo=_MARKET_TIME)
                key, day = (stream[1], stream[4].upper(), int(date.timestamp())), _day(row, stream)
                if key not in days or days[key].updated <= day.updated:
                    days[key] = day
            elif last == "400" and day and 1 <= int(row[1]) <= int(row[2]) <= len(day.values):
                day.quality[int(row[1]) - 1 : int(row[2])] = _quality(row[3])
            elif last == "250" or row[:2] == ["100", "NEM13"]:
                raise InputError(f"{name}: this is NEM13, which has no intervals. Ask for NEM12")
            elif last not in ("100", "500", "900"):
                raise ValueError("it is unknown, or does not fit the record before it")
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            cause = "it has too few fields" if isinstance(error, IndexError) else str(error)[:120]
            raise InputError(
                f"{name}, row {number}: bad NEM12 record {last[:9]!r}: {cause}"
            ) from None
    if last != "900":
        notes.append(f"{name}: the NEM12 file has no closing 900 record, so it may be cut short")
    return _table(name, days, notes)


def _records(name: str, blocks: Iterable[bytes]) -> Iterator[tuple[int, list[str]]]:
    lines = (line for block in blocks for line in block.decode().splitlines())
    first = next(lines, "")
    # A spreadsheet may have saved it with another separator, and then with decimal commas.
    separator = max(",;\t", key=first.count)
    reader = csv.reader(chain([first], lines), delimiter=separator)
    try:
        for row in reader:
            cells = [
                cell.strip() if separator == "," else cell.strip().replace(",", ".") for cell in row
            ]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: bad NEM12 record ({error})") from None


def _day(row: list[str], stream: list[str]) -> _Day:
    count = 1440 // int(stream[8])
    cells, (method, _, _, updated) = row[2 : 2 + count], [*row[2 + count :], "", "", "", ""][:4]
    if len(cells) < count or method[:1].isdigit() or any(cell[:1].isalpha() for cell in cells):
        raise ValueError(f"a day of {stream[8]}-minute intervals must have {count} numbers")
    values = np.array([float(cell or "nan") for cell in cells])
    return _Day(updated, stream[7], values, np.full(count, _quality(method), np.int8))


def _quality(method: str) -> int:
    """Return a flag's position in _QUALITIES: N is null, E an estimate, S and F substitutes."""
    return {"N": 2, "E": 1, "S": 1, "F": 1}.get(method[:1].upper(), 0)


def _table(name: str, days: dict[tuple[str, str, int], _Day], notes: list[str]) -> pl.DataFrame:
    streams = {key[:2] for key in days}
    channels = {}
    for nmi, suffix in sorted(streams, key=lambda each: "EBNDAFC".find(each[1][:1])):
        letter = _SECOND_CHOICES.get(suffix[:1], suffix[:1])
        if letter in _FLOWS and (nmi, letter + suffix[1:]) not in channels:
            channels[nmi, letter + suffix[1:]] = suffix
    chosen = {(nmi, suffix): master for (nmi, master), suffix in channels.items()}
    if others := sorted({suffix for _, suffix in streams - chosen.keys()}):
        notes.append(f"{name}: left out the NEM12 streams {', '.join(map(repr, others))}")
    kept = {key: day for key, day in days.items() if key[:2] in chosen}
    if not kept:
        return pl.DataFrame(schema=dict.fromkeys(("user_id", "start", "kwh"), pl.String))
    heads = pl.DataFrame(
        [
            (nmi, _FLOWS[chosen[nmi, suffix][0]], chosen[nmi, suffix][1:], day.unit)
            for (nmi, suffix, _), day in kept.items()
        ],
        schema=["user_id", "flow", "meter", "unit"],
        orient="row",
    ).cast(pl.Categorical)
    sizes = [len(day.values) for day in kept.values()]
    seconds = [key[2] + np.arange(0, 86400, 86400 // n) for key, n in zip(kept, sizes, strict=True)]
    qualities = np.concatenate([day.quality for day in kept.values()])
    return heads[np.repeat(np.arange(len(kept)), sizes)].with_columns(
        start=pl.Series(np.concatenate(seconds) * 1000).cast(pl.Datetime("ms", "UTC")),
        value=pl.Series(np.concatenate([day.values for day in kept.values()]), nan_to_null=True),
        quality=pl.Series(_QUALITIES, dtype=pl.Categorical).gather(qualities),
    )
