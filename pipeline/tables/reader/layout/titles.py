"""What the rows above the header, or remarks below the data, say of the table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from crb.pipeline.tables.columns import USER_ID, Column
from crb.pipeline.tables.reader.layout.head import Rows
from crb.pipeline.tables.reader.layout.headers import accepts
from crb.pipeline.tables.reader.layout.positions import Found
from crb.pipeline.tables.reader.values.zone_names import find_zone, settle_zone
from crb.pipeline.tables.units import Unit, find_unit
from crb.pipeline.tables.wording import any_word, phrase, squeezed

UNIT_KEY = any_word(r"units?|uom|unite|einheit|eenheid|enhet|unidad|unita")
ZONE_KEY = re.compile(
    r"(?:\w+ )?(?:time ?zone|tz|zeitzone|fuseau horaire|(?:utc|gmt) offset)(?: \w+)?"
)
# A figure of its own, such as a total or a price, does not give the table's unit.
_FIGURE = re.compile(
    r"^(?=.*\d).*\b(?:total|sum|max\w*|peak|price|rate|cost|capacity|contract\w*|limit|souscrite|size)\b"
    r"|(?<![\w-])\d{1,3}(?: \d+)* ?[km]?wh?\b"
)
_OF_TIMES = re.compile(r"\b(?:times|timestamps|dates|hours|intervals|data|readings|time is)\b")
_OF_THE_FILE = any_word(r"generated|created|exported|printed|downloaded|retrieved|run|as of")
_ENDING = re.compile(
    r"\b(?:(?:interval|hour|period)s? ending(?! \d)|(?:end(?: time)? of|ende de[rs]|fin de)"
    r" (?:\w+ ){0,3}\w*(?:interval\w*|period\w*|hour|stunde)"
    r"|(?:are|is|marks?) (?:the )?(?:interval|period) end"
    r"|(?:preceding|previous) (?:\d+ |half )?(?:minutes?|hour|interval))\b"
)


def _zone_in(line: str) -> str | None:
    """Return the time zone that a line of a title names, if any.

    In a sentence, "est" is a word and "CT" a state, unless the sentence is about times.
    """
    zone = find_zone(line)
    if zone is None or re.match(r"(?i)utc|gmt|\w+/|.* time", zone):
        return zone
    return zone if zone.isupper() and _OF_TIMES.search(phrase(line)) else None


@dataclass(frozen=True)
class Titles:
    rows: Rows
    name: str = "the title"

    def complete(self, found: Found) -> Found:
        """Return a column with the unit, zone or end marks that only the title gives."""
        column, time = found.column, found.time
        if column.unit and column.required and found.unit_from in ("", "--column"):
            if unit := self._unit(column):
                return replace(found, unit=unit, unit_from=self.name)
        elif column.kind in ("time", "stamp") and time.form != "duration":
            if time.zone is None and not time.stated_zone and "local" not in found.label.lower():
                time = replace(time, stated_zone=self._zone())
            if column.kind == "stamp" and not time.marks and self._say_times_are_ends():
                time = replace(time, marks="end")
        return replace(found, time=time)

    def _unit(self, column: Column) -> Unit | None:
        assert column.unit
        keyed = [value for key, value in self._pairs() if UNIT_KEY.search(phrase(key))]
        lines = [line for line in self._lines() if not _FIGURE.search(phrase(line))]
        for texts in (keyed, lines):
            units = {unit for text in texts if (unit := find_unit(text, column.unit))}
            usable = {unit for unit in units if accepts(column, unit)}
            if len(stated := usable or (units if texts is keyed else usable)) == 1:
                return stated.pop()
        return None

    def _zone(self) -> str | None:
        """Return the zone that the title states, preferring an offset to a zone's name."""
        keyed = [
            ("offset" not in phrase(key), label)
            for key, value in self._pairs()
            if ZONE_KEY.fullmatch(phrase(key))
            and (label := value if settle_zone(value, "UTC") is not None else find_zone(value))
        ]
        if keyed:
            return min(keyed, key=lambda pair: pair[0])[1]
        for line in self._lines():
            zone, text = _zone_in(line), phrase(line)
            if (
                zone
                and not re.search(r"\d:\d\d", line.replace(zone, ""))
                and not _OF_THE_FILE.search(text)
            ):
                return zone
        return None

    def mentioned_zone(self) -> str | None:
        return next(filter(None, map(_zone_in, self._lines())), None)

    def _say_times_are_ends(self) -> bool:
        return any(_ENDING.search(phrase(line)) for line in self._lines()) or any(
            re.search("time|interval", phrase(key))
            and re.fullmatch(r"(\w+ )?end(ing)?", phrase(value))
            for key, value in self._pairs()
        )

    def user_id(self, keys: Sequence[str]) -> tuple[str, str] | None:
        """The first of `keys`, or else of the usual names for a user's id, with its value."""
        pairs = [(key, value.lstrip("'")) for key, value in self._pairs() if value.isprintable()]
        for name in keys or (USER_ID.name, *USER_ID.synonyms):
            for key, value in pairs:
                if squeezed(key) == squeezed(name) and (keys or re.search(r"\d", value)):
                    return key, value
        return None

    def _lines(self) -> list[str]:
        return [", ".join(filter(None, row)) for row in self.rows]

    def _pairs(self) -> Iterator[tuple[str, str]]:
        """Yield each key and its value, which follows a colon or is in the next cell or row."""
        for row in self.rows:
            for cell in row:
                if pair := re.fullmatch(r"#?\s*([^:=]+?)\s*[:=]\s*(.+)", cell):
                    yield pair[1], pair[2]
            if len(filled := list(filter(None, row))) == 2:
                yield filled[0].rstrip(": "), filled[1]
        for keys, values in pairwise(self.rows):
            if sum(map(bool, keys)) > 1:
                yield from (pair for pair in zip(keys, values, strict=False) if all(pair))
