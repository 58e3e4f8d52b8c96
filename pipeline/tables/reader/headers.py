"""Which header stands for which column."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from crb.pipeline.tables.columns import Column

_ZONE_WORDS = {"utc", "gmt", "local"}
# Such a column is in kWh, but is not the energy that was used.
_NOT_USE = re.compile(
    r"\b(export\w*|generat\w*|solar|pv|price|cost|rate|tariff|per kwh|cumulative|register)\b"
)


@lru_cache(maxsize=4096)
def words(header: str) -> tuple[str, ...]:
    """
    >>> words("Energy(kWh/hh) "), words("startTime")
    (('energy', 'kwh', 'hh'), ('start', 'time'))
    """
    text = re.sub(r"(?i)kwh", " kwh ", unicodedata.normalize("NFKC", header))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return tuple(re.findall(r"[^\W_]+", text.casefold()))


def squeezed(header: str) -> str:
    return "".join(words(header))


def says_utc(header: str) -> bool:
    """A header such as "Time (UTC)" settles the zone, and "Time (UTC+1)" does not."""
    return bool({"utc", "gmt"} & set(words(header)[-1:]))


def _fits(header: str, name: str, column: Column) -> bool:
    if column.kind in ("time", "stamp", "date"):
        header = re.sub(r"[(\[].*", "", header)
        header = " ".join(word for word in words(header) if word not in _ZONE_WORDS) or header
    if "*" not in name:
        return squeezed(header) == squeezed(name)
    if name == "*":
        return True
    text = " ".join(words(header))
    pattern = re.sub(r"\*$", "( .*)?", re.sub(r"^\*", "(.* )?", name))
    return bool(re.fullmatch(pattern, text)) and not _NOT_USE.search(text)


def candidates(
    header: Sequence[str], column: Column, mapping: Mapping[str, str]
) -> Iterator[tuple[Column, list[int]]]:
    """The positions that fit each of a column's names, the likeliest name first."""
    choices = (column, *column.instead)
    for choice in choices:
        if wanted := mapping.get(choice.name):
            exact = [at for at, cell in enumerate(header) if cell == wanted]
            near = [at for at, cell in enumerate(header) if cell and words(cell) == words(wanted)]
            if exact or near:
                yield choice, exact or near
    taken = {words(wanted) for wanted in mapping.values()}
    for choice in choices:
        for name in (choice.name, *choice.synonyms):
            fitting = [
                at
                for at, cell in enumerate(header)
                if cell and words(cell) not in taken and _fits(cell, name, choice)
            ]
            if fitting:
                yield choice, fitting


def interval_starts(header: Sequence[str]) -> dict[int, int]:
    """For a row a day: the minute at which each interval column starts, by position.

    Labels that run from 00:00 mark starts. Those that run up to 24:00 mark ends.

    >>> hours = [f"{hour % 24}:00" for hour in range(1, 25)]
    >>> list(interval_starts(["date", *hours]).items())[:2]
    [(1, 0), (2, 60)]
    """
    if len(header) < 24:
        return {}
    minutes, numbers = {}, {}
    for at, cell in enumerate(header):
        text = re.sub(r"^18\d\d-12-3\d |^1900-01-01 ", "", cell.lower())
        if clock := re.match(r"\D*?(\d\d?)[:h_.]?(\d\d)(?::00)?(?!\d)\s*([ap](?=\.?m))?", text):
            hour = int(clock[1]) % 12 + 12 * (clock[3] == "p") if clock[3] else int(clock[1])
            minutes[at] = hour * 60 + int(clock[2])
        if number := re.fullmatch(r"\D*(\d{1,3})\D*", text):
            numbers[at] = int(number[1])
    for labels, span in (
        (minutes, 1440),
        (dict(reversed(minutes.items())), 1440),
        (dict(sorted(numbers.items(), key=lambda item: item[1])), len(numbers)),
    ):
        if len(labels) < 24 or 1440 % len(labels):
            continue
        step, ordered = span // len(labels), list(labels.values())
        first = ordered[0]
        if first in (0, step) and all(
            label % span == (first + step * rank) % span for rank, label in enumerate(ordered)
        ):
            return {at: rank * 1440 // len(labels) for rank, at in enumerate(labels)}
    return {}
