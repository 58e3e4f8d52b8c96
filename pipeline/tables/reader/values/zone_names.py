"""Time zones as files name them: Europe/Paris, UTC+01:00, CET, Eastern Time."""

import re
from collections.abc import Collection
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from crb.pipeline.tables.wording import phrase
from crb.schemas.time_zones import zones_by_lower_name

# A zone, then its names for standard time, for summer time, and for whichever is in force.
_FAMILIES = (
    ("Europe/Berlin", "CET MEZ", "CEST MESZ", "central european"),
    ("Europe/Athens", "EET", "EEST", "eastern european"),
    ("Europe/Lisbon", "WET", "WEST", "western european"),
    ("Europe/London", "", "BST", "british"),
    ("America/Halifax", "AST", "ADT", "atlantic"),
    ("America/New_York", "EST", "EDT", "ET EPT eastern"),
    ("America/Chicago", "CST", "CDT", "CT CPT central"),
    ("America/Denver", "MST", "MDT", "MT MPT mountain"),
    ("America/Los_Angeles", "PST", "PDT", "PT PPT pacific"),
    ("Australia/Sydney", "", "AEDT", "australian eastern"),
    ("Australia/Adelaide", "ACST", "ACDT", "australian central"),
    ("Pacific/Auckland", "NZST", "NZDT", "new zealand"),
)
_FIXED_HOURS = {"UTC": 0, "GMT": 0, "Z": 0, "AEST": 10, "AWST": 8, "JST": 9, "HST": -10, "SAST": 2}
# These stand for other zones on other continents, so --time-zone must bear them out.
_AMBIGUOUS = {"CST", "AST", "IST"}
_SHORT = {
    name: zone for zone, *names in _FAMILIES for name in " ".join(names).split() if name.isupper()
}
_SUMMER = {name for _, _, names, _ in _FAMILIES for name in names.split()}
_LONG = {re.sub("[A-Z]+ ", "", names): zone for zone, _, _, names in _FAMILIES}
ABBREVIATIONS = "|".join(sorted({*_SHORT, *_FIXED_HOURS, *_AMBIGUOUS} - {"Z"}))
_OFFSET = r"([-+−])\s?(\d\d?)(?::?(\d\d))?"
_ZONE = re.compile(
    rf"(?i)(?<![a-z])(?:(?:utc|gmt) ?{_OFFSET}(?:\) \w.*)?|[-+]\d\d:\d\d"
    r"|(?:africa|america|asia|atlantic|australia|europe|indian|pacific|us|canada|etc)/[-+\w/]+"
    rf"|(?:{'|'.join(sorted(_LONG, key=len, reverse=True))})(?: \w+)? time"
    rf"|local standard time|lst|gmt ?/ ?bst|{ABBREVIATIONS})(?![a-z])"
)


def find_zone(text: str) -> str | None:
    """Return the part of a text that names a time zone, if any does.

    >>> [find_zone(text) for text in ("utc_timestamp", "Time (UTC+01:00)", "Local time")]
    ['utc', 'UTC+01:00', None]
    """
    found = _ZONE.search(
        re.sub(r"(?<=[a-z]{2})(?=UTC|Utc|GMT)|(?i:(?<=[a-z]{4})(?=(utc|gmt)$))", " ", text)
    )
    return found[0] if found else None


def without_zone(header: str) -> str:
    """A time's header as a phrase, less its zone and what stands in brackets."""
    bare = _ZONE.sub(" ", phrase(re.sub(r"(?i)[(\[].*|(?<=utc|gmt) ?[-+].*", "", header)))
    return " ".join(word for word in bare.split() if word != "local") or "time" * bool(
        find_zone(header) or phrase(header) == "local"
    )


def settle_zone(
    label: str, given: str | None, beside: Collection[str] = ()
) -> str | timedelta | None:
    """A zone's name or a fixed offset. None if the label is unknown, or leaves the zone open.

    "EST" over a whole column is taken for the clock on the wall, as most who write it mean.
    Where rows have labels of their own, `beside` lists them all, and "EDT" shows them to be exact.

    >>> settle_zone("EST", "America/Toronto"), str(settle_zone("CET", None, ["CET", "CEST"]))
    ('America/Toronto', '1:00:00')
    """
    name, own = label.strip().upper(), _seasons(given) if given else {}
    if name in _FIXED_HOURS:
        return timedelta(hours=_FIXED_HOURS[name])
    if name in ("LST", "LOCAL STANDARD TIME"):
        return min(own.values(), default=None)
    if name in ("LOCAL", "LOCAL TIME"):
        return given
    if re.fullmatch(r"[-+]?\d+(\.\d+)?", name) and not re.fullmatch(
        r"[-+](0\d|1[0-4])[034]\d", name
    ):
        size = abs(float(name))  # Hours, minutes or seconds: no two of them overlap.
        unit_s = 3600 if size <= 14 else 60 if size <= 840 else 1
        return timedelta(seconds=float(name) * unit_s) if size <= 50400 else None
    if offset := re.fullmatch(rf"\(?(?:UTC|GMT)? ?{_OFFSET}(\) \w.*)?\)?", name):
        lead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        if lead > timedelta(hours=14) or int(offset[3] or 0) >= 60:
            return None
        lead = lead if offset[1] == "+" else -lead
        # "(UTC+01:00) Amsterdam, Berlin" gives the winter's offset of a zone.
        return (given if lead == min(own.values(), default=None) else None) if offset[4] else lead
    name = re.split(r" ?/ ?", name)[-1] if re.fullmatch(r"\w{3} ?/ ?\w{3,4}", name) else name
    long = re.sub(r"( (standard|daylight|summer|prevailing))?( time)?$", "", label.lower())
    zone = _SHORT.get(name) or _LONG.get(long)
    if zone is None:
        return given if name in own else zones_by_lower_name().get(label.lower())
    if any(_SHORT.get(each) == zone for each in _SUMMER.intersection(map(str.upper, beside))):
        return (max if name in _SUMMER else min)(_seasons(zone).values())
    if name in own or (own and min(own.values()) == min(_seasons(zone).values())):
        return given
    return None if name in _AMBIGUOUS else zone


def _seasons(zone: str) -> dict[str | None, timedelta]:
    """A zone's abbreviations, with their offsets."""
    moments = (datetime(2024, month, 15, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    return {moment.tzname(): moment.utcoffset() or timedelta() for moment in moments}
