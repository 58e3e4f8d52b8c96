"""Which header stands for which column."""

import re
from collections.abc import Sequence
from functools import lru_cache

from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.reader.layout.head import Head
from crb.pipeline.tables.reader.values.zone_names import without_zone
from crb.pipeline.tables.units import Unit, without_unit
from crb.pipeline.tables.wording import any_word, option, phrase, squeezed
from crb.schemas.errors import InputError


@lru_cache(maxsize=1 << 14)
def fits(text: str, name: str) -> bool:
    """Whether a header's `phrase` is a name, in which `*` stands for any words."""
    if "*" not in name:
        return text.replace(" ", "") == squeezed(name)
    pattern = re.sub(r"\*$", "( .*)?", re.sub(r"^\*", "(.* )?", name))
    return name == "*" or bool(re.fullmatch(pattern, text))


def accepts(column: Column, unit: Unit | None) -> bool:
    if unit is None or column.unit is None:
        return True
    return unit.quantity in (("energy", "power") if column.takes_power else [column.unit.quantity])


def candidates(head: Head, column: Column, free: Sequence[int]) -> list[tuple[str, list[int]]]:
    """Each of a column's names with the positions that fit it, the likeliest name first."""
    return _candidates(
        head.name if head.units else "", tuple(head.header), tuple(head.units), column, tuple(free)
    )


@lru_cache(maxsize=256)  # A folder of thousands of files has few headers.
def _candidates(
    file: str,
    header: tuple[str, ...],
    below: tuple[str, ...],
    column: Column,
    free: tuple[int, ...],
) -> list[tuple[str, list[int]]]:
    head = Head(file, header, below, ())
    texts = {at: phrase(head.header[at]) for at in free}
    if column.excludes:
        texts = {
            at: text for at, text in texts.items() if not any_word(column.excludes).search(text)
        }
    readings = [texts]
    if column.kind in ("time", "stamp", "date"):
        readings = [{at: without_zone(head.header[at]) for at in texts}]
    elif column.unit:
        units = {at: head.unit(at, column.unit)[0] for at in texts}
        usable = [at for at in texts if accepts(column, units[at])]
        # "Saved (Wh)" is as good as "Saved (kWh)", unless both are there.
        readings = [{at: texts[at] for at in usable}] + [
            {at: without_unit(head.header[at], units[at], instead) for at in usable}
            for instead in (phrase(column.unit.symbol), "")
        ]
    return [
        (name, fitting)
        for name in (column.name, *column.synonyms)
        for reading in readings
        if (fitting := [at for at, text in reading.items() if fits(text, name)])
    ]


def refuse_rivals(
    head: Head, name: str, rivals: Sequence[int], more_advice: str = ""
) -> InputError:
    """Return the error for several columns that fit one name. It suggests the fullest first."""
    first, second = rivals[:2]
    choices = [
        option(
            "--column", name, head.header[at] if head.named([head.header[at]]) == [at] else at + 1
        )
        for at in sorted(rivals[:4], key=lambda at: -len(head.cells(at)))
    ]
    return InputError(
        f"{head.name}: columns {first + 1} ({head.header[first]!r}) and {second + 1} "
        f"({head.header[second]!r}) could both be {name}. Choose with {' or '.join(choices)}"
        + more_advice
    )
