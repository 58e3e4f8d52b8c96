"""How long an event lasts: 2, 90 min, 1:30, 1h30, PT2H."""

import re

import polars as pl

from crb.pipeline.tables.reader.layout.head import MISSING
from crb.pipeline.tables.reader.layout.positions import Found
from crb.pipeline.tables.reader.sheet import Sheet, by_row, first_row
from crb.pipeline.tables.wording import phrase
from crb.schemas.fields import SECOND_US

_SECONDS = {
    r"d|days?": 86400,
    r"h|hrs?|hours?|std|stunden?|heures?|horas?|uur": 3600,
    r"m|mins?|minutes?|minuten|minutos": 60,
    r"s|secs?|seconds?": 1,
    r"ms|milliseconds?": 0.001,
}
_NUMBER = r"\d{1,7}(?:[.,]\d+)?(?:e[-+]?\d\d?)?"
_LONGEST_S = 366 * 86400


def read_durations(sheet: Sheet, found: Found, notes: list[str]) -> pl.Series:
    texts, codes = sheet.spellings(found)
    cells = [None if text is None or text.lower() in MISSING else text.lower() for text in texts]
    header = phrase(found.label)
    unit_s = next(filter(None, map(_unit_s, reversed(header.split()))), None)
    if unit_s and (part := re.search(r"(half|quarter) hour|\b(\d+) min", header)):
        unit_s *= {"half": 0.5, "quarter": 0.25}.get(part[1]) or int(part[2])
    bare = [
        float(cell.replace(",", "."))
        for cell in cells
        if re.fullmatch(_NUMBER, cell or "") and cell
    ]
    if unit_s is None and bare:
        # Events last from a quarter of an hour to a day, so the size shows the unit.
        readings = {"hours": (0, 14), "minutes": (15, 720), "seconds": (900, 86400)}
        fitting = [
            name for name, (low, high) in readings.items() if low <= min(bare) <= max(bare) <= high
        ]
        if not fitting or re.search("period|interval|slot", header):
            problem = "has no unit. Add (hours) or (minutes) to the header"
            raise sheet.refuse(found, codes.is_not_null().arg_true()[0], problem)
        unit_s = _unit_s(fitting[0])
        notes.append(f"{sheet.origins.summary()}: took {found.label!r} to be in {fitting[0]}")
    seconds = pl.Series(
        [_seconds(cell, unit_s or 1) if cell else None for cell in cells], dtype=pl.Float64
    )
    is_bad = pl.Series([cell is not None for cell in cells]) & ~(seconds <= _LONGEST_S).fill_null(
        False
    )
    if (row := first_row(is_bad, codes)) is not None:
        raise sheet.refuse(found, row, "is not a duration, such as 2 h, 90 min or 1:30")
    return by_row((seconds * SECOND_US).round().cast(pl.Int64).cast(pl.Duration("us")), codes)


def _unit_s(word: str) -> float | None:
    return next((size for names, size in _SECONDS.items() if re.fullmatch(names, word)), None)


def _seconds(text: str, unit_s: float) -> float | None:
    """Return a duration in seconds, or None if it is none. A bare number counts in `unit_s`.

    >>> [_seconds(text, 60) for text in ("90", "1:30", "1h30", "pt1h30m", "1,5 hours", "soon")]
    [5400.0, 5400.0, 5400.0, 5400.0, 5400.0, None]
    """
    if clock := re.fullmatch(
        r"(?:1899-12-3\d |0 days )?(\d{1,3})[:h](\d\d)(?::(\d\d)(?:\.0+)?)?", text
    ):
        return float(int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0))
    text = re.sub(r"^pt?|(?<=\dd)t", "", text)
    part = rf"({_NUMBER}) ?([a-z]*)\.? ?"
    parts = re.findall(part, text)
    sizes = [_unit_s(word) if word else unit_s for _, word in parts]
    if not parts or re.sub(part, "", text) or None in sizes:
        return None
    return sum(
        float(n.replace(",", ".")) * (size or 0) for (n, _), size in zip(parts, sizes, strict=True)
    )
