"""Green Button XML (NAESB's ESPI), as a plain table.

The file is an Atom feed, whose links tie each IntervalBlock to a MeterReading, and that to its
ReadingType and UsagePoint. Where there are no links, the nearest one before it holds.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

import polars as pl
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from crb.pipeline.tables.reader.formats.sources import Source
from crb.pipeline.tables.reader.layout.finding import NoTable
from crb.schemas.errors import InputError

MOST_DEPTH = 32
_MOST_BYTES_BETWEEN_TAGS = 1 << 20
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"0": "import", "1": "import", "4": "net", "19": "export"}
_ELECTRICITY = (
    "0",
    "1",
    "2",
)  # a commodity: not stated, or metered on either side of a transformer
_RUNNING_TOTALS = ("1", "2", "3", "9")
_ESTIMATES = ("8", "9", "12")


@dataclass
class _AtomEntry:
    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)  # by relation
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[dict[str, str]] = field(default_factory=list)
    before: dict[str, "_AtomEntry"] = field(default_factory=dict)  # the latest of each other kind

    @property
    def name(self) -> str:
        return self.link("self") or self.fields.get("title", "")

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]


def read_green_button(source: Source, notes: list[str]) -> pl.DataFrame:
    entries = list(_entries(source))
    owners: dict[tuple[str, str], _AtomEntry] = {}
    for entry in entries:
        for href in (entry.link("self"), *entry.links.get("related", ())):
            owners.setdefault((entry.kind, href), entry)
    first = {entry.kind: entry for entry in reversed(entries)}

    def owner(kind: str, entry: _AtomEntry, hrefs: list[str]) -> _AtomEntry:
        linked = (owners[kind, href] for href in hrefs if href and (kind, href) in owners)
        return next(linked, entry.before.get(kind) or first.get(kind) or _AtomEntry())

    def parent(kind: str, entry: _AtomEntry) -> _AtomEntry:
        steps = entry.link("self").split("/")
        return owner(kind, entry, [entry.link("up"), "/".join(steps[:-1]), "/".join(steps[:-2])])

    frames, others = [], 0
    user_ids = _user_ids([entry for entry in entries if entry.kind == "UsagePoint"])
    for block in (entry for entry in entries if entry.readings):
        series = parent("MeterReading", block)
        kind = owner("ReadingType", block, series.links.get("related", [])).fields
        point = parent("UsagePoint", series if series.links else block)
        if "uom" not in kind:
            raise InputError(f"{source.name}: the Green Button file has no ReadingType with a unit")
        is_electric = (
            kind.get("commodity", "0") in _ELECTRICITY and point.fields.get("kind", "0") == "0"
        )
        if is_electric and kind["uom"] in _UNITS and kind.get("flowDirection", "1") in _FLOWS:
            frames.append(_rows(source.name, block, kind, user_ids.get(point.name, "")))
        else:
            others += len(block.readings)
    if not frames and not others:
        raise NoTable(f"{source.name}: this XML is not Green Button: it has no IntervalReading", 0)
    rows = _finest(pl.concat(frames)) if frames else pl.DataFrame()
    if rows.is_empty():
        raise NoTable(f"{source.name}: it has no readings of electricity for an hour or less", 0)
    if others := others + sum(map(len, frames)) - len(rows):
        notes.append(
            f"{source.name}: left out {others:,} readings that are not of electricity, or that "
            "sum up others"
        )
    return rows.drop("seconds", "is_total", *["user_id"] * (rows["user_id"].n_unique() == 1))


def _user_ids(points: list[_AtomEntry]) -> dict[str, str]:
    """Return an id for each usage point's name: its own number, if that tells them all apart.

    Otherwise the customer's number comes first, so RetailCustomer/7/UsagePoint/1 is "7/1".
    """
    names = {point.name for point in points}
    choices = (
        {name: name.rpartition("/")[2] for name in names},
        {name: re.sub(r".*?([^/]+)/UsagePoint/", r"\1/", name) for name in names},
    )
    distinct = (ids for ids in choices if len(set(ids.values())) == len(names))
    return next(distinct, {name: name for name in names})


def _rows(name: str, block: _AtomEntry, kind: dict[str, str], user_id: str) -> pl.DataFrame:
    try:
        scale = 10.0 ** int(kind.get("powerOfTenMultiplier") or 0)
        usual = kind.get("intervalLength") or "0"
        rows, follows = [], block.fields.get("start", "")
        for reading in block.readings:
            # A reading with no time of its own follows the one before it.
            start, seconds = int(reading.get("start", follows)), int(reading.get("duration", usual))
            value = float(reading["value"]) * scale if reading.get("value") else None
            quality = "estimated" if reading.get("quality") in _ESTIMATES else "actual"
            rows.append((start * 1000, seconds, value, quality))
            follows = str(start + seconds)
        schema = {"start": pl.Int64, "seconds": pl.Int64, "value": pl.Float64, "quality": pl.String}
        frame = pl.DataFrame(rows, schema=schema, orient="row")
        if not frame["start"].is_between(0, 2**43).all():
            raise ValueError("a start is not in seconds since 1970")
    except (ValueError, OverflowError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{name}: a Green Button reading is bad: {str(error)[:120]}") from None
    return frame.with_columns(
        pl.col("start").cast(pl.Datetime("ms", "UTC")),
        user_id=pl.lit(user_id),
        unit=pl.lit(_UNITS[kind["uom"]]),
        flow=pl.lit(_FLOWS[kind.get("flowDirection", "1")]),
        is_total=pl.lit(kind.get("accumulationBehaviour") in _RUNNING_TOTALS),
    )


def _finest(rows: pl.DataFrame) -> pl.DataFrame:
    """Keep only the finest readings. A feed may repeat the use by day, by hour or as a total."""
    rows = rows.filter(pl.col("seconds") <= 3600)
    series = ("user_id", "flow", "unit")
    rows = rows.filter(~pl.col("is_total") | pl.col("is_total").all().over(series))
    hour = pl.col("start").dt.truncate("1h")
    return rows.filter(pl.col("seconds") == pl.col("seconds").min().over(*series, hour))


def _entries(source: Source) -> Iterator[_AtomEntry]:
    entry = _AtomEntry()
    reading: dict[str, str] = {}
    latest: dict[str, _AtomEntry] = {}
    for path, element in _elements(source):
        tag, text = path[-1], (element.text or "").strip()
        if tag == "link" and "entry" in path:
            entry.links.setdefault(element.get("rel", ""), []).append(
                element.get("href", "").rstrip("/")
            )
        elif tag == "IntervalReading":
            entry.readings.append(reading)
            reading = {}
        elif "IntervalReading" in path:
            reading[tag] = text
        elif tag in _KINDS:
            entry.kind, entry.before = tag, dict(latest)
            latest[tag] = entry
            yield entry
            # One entry may hold several blocks, and its links may follow them.
            entry = _AtomEntry(links=entry.links)
        elif tag == "entry":
            entry = _AtomEntry()
        elif text:
            entry.fields[tag] = text


def _elements(source: Source) -> Iterator[tuple[list[str], Element]]:
    """Each element as it closes, with the names that lead to it. It is then forgotten."""
    path: list[str] = []
    parents: list[Element] = []
    with source.open() as file:
        feed = _Feed(file.read, source.name)
        try:
            for event, element in iterparse(feed, ("start", "end")):
                feed.since_tag = 0
                if event == "start":
                    path.append(element.tag.rpartition("}")[2])
                    parents.append(element)
                    if len(path) > MOST_DEPTH:
                        raise InputError(f"{source.name}: the XML is nested over {MOST_DEPTH} deep")
                else:
                    yield path, element
                    del path[-1], parents[-1]
                    if parents:
                        del parents[-1][:]
        except DefusedXmlException:
            raise InputError(f"{source.name}: XML that defines entities is refused") from None
        except (ParseError, LookupError) as error:
            raise InputError(f"{source.name}: the XML is cut short or damaged ({error})") from None


@dataclass
class _Feed:
    """Stops a tag or a text that never ends, which the parser would keep in memory."""

    _read: Callable[[int], bytes]
    _name: str
    since_tag: int = 0

    def read(self, size: int = 1 << 14) -> bytes:
        self.since_tag += size
        if self.since_tag > _MOST_BYTES_BETWEEN_TAGS:
            raise InputError(f"{self._name}: the XML has a tag or text of more than 1 MiB")
        return self._read(size)
