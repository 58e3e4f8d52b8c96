"""Which of a meter file's columns hold readings: one, a channel each, or a meter each."""

import re
from collections.abc import Sequence

from crb.pipeline.tables.channels import channel_of
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.head import Head
from crb.pipeline.tables.reader.layout.headers import accepts, fits, refuse_rivals
from crb.pipeline.tables.reader.layout.positions import Spread
from crb.pipeline.tables.units import KWH, find_unit, without_unit
from crb.pipeline.tables.wording import any_word, option, phrase

USERS_IN_HEADER = "header"  # for --column user_id=
RUNNING_TOTAL = any_word(r"cumul\w*|register|running|accumulated|index|odometer|zahlerstand|stand")
_AMOUNT = re.compile(r"(?i)[-+−(]?[\d.,' ]*\d(e[-+]?\d+)?[-)]? ?([km]?wh?)?")
POWER = any_word(r"power|demand|load|puissance|leistung|potencia|vermogen")
_OF_ALL = any_word(r"total|sum|summe|average|temp|temperature")
_EXTREME = any_word(r"max\w*|min\w*|peak")


def find_energy(
    head: Head, column: Column, free: Sequence[int], options: ReadOptions, has_users: bool
) -> tuple[int, Spread | None] | None:
    """The position of the readings, or of the first of several, with what tells those apart."""
    numeric = [at for at in free if head.holds(_AMOUNT, at) or not head.cells(at)]
    usable = [at for at in numeric if accepts(column, head.unit(at, KWH)[0])]
    if USERS_IN_HEADER in options.headers("user_id") and not has_users:
        own = [at for at in usable if not _OF_ALL.fullmatch(phrase(_id(head.header[at])))]
        return _by_user(head, own) if own else None
    exports = head.named(options.headers("export"))
    uses = head.named(options.headers(*set(column.names) - {"export", "meter"}))
    if uses and head.header.count(head.header[uses[0]]) > 1 and len(uses) > 1:
        raise refuse_rivals(head, column.name, uses)
    allowed = [
        at
        for at in free
        if not any_word(column.excludes).search(phrase(head.header[at]))
        and accepts(column, head.unit(at, KWH)[0])
        and channel_of(head.header[at]).flow != "other"
        and at not in exports
    ]
    if not uses:
        meters = [at for at in usable if at in allowed]
        own = [at for at in meters if not _OF_ALL.match(phrase(head.header[at]))]
        # Beside a total, "Circuit 1" and "Circuit 2" are its parts, and long numbers are users.
        if all(re.search(r"\d{3}", head.header[at]) for at in own):
            meters = own
        if not has_users and _are_ids(head, meters):
            return _by_user(head, meters)
        uses = _uses(head, column, allowed, numeric, has_users)
    if not uses:
        return None
    exports = exports or _exports(head, [at for at in allowed if at in numeric], uses)
    if len(uses) == 1 and not exports:
        return uses[0], None
    # These labels are read as a column of channels would be.
    labels = {at: _own_label(head, at, uses) for at in uses}
    labels |= {at: f"export {channel_of(head.header[at]).tariff}".strip() for at in exports}
    return min(labels), _spread(head, Spread("channel", labels))


def _own_label(head: Head, position: int, uses: Sequence[int]) -> str:
    return f"import rate {uses.index(position)}" if len(uses) > 1 else "import"


def _tier(head: Head, column: Column, position: int, numeric: Sequence[int]) -> int | None:
    """Return how likely a column is to hold the readings, with 0 the best, or None if it cannot.

    Energy comes before a likely name, that before power, and all before a running total.
    """
    header, (unit, _) = head.header[position], head.unit(position, KWH)
    text, channel = without_unit(header, unit), channel_of(header)
    is_named = any(fits(text, name) for name in column.synonyms if "*" not in name)
    if position not in numeric and not (is_named or (unit and not text)):
        return None
    is_total = bool(RUNNING_TOTAL.search(text))
    if unit:
        return 3 * is_total + (0 if unit.quantity == "energy" else 2)
    is_named |= any(fits(text, name) for name in column.synonyms)
    if is_named or channel.flow in ("import", "net") or channel.tariff not in ("", "total", "day"):
        return 3 * is_total + 1
    # A bare "Power" could be in W or kW, unless a column of units or a title says which.
    return 6 if POWER.fullmatch(text) else None


def _uses(
    head: Head, column: Column, allowed: Sequence[int], numeric: Sequence[int], has_users: bool
) -> list[int]:
    """The columns whose sum is the use."""
    channels = {at: channel_of(head.header[at]) for at in allowed}
    tiers = {
        at: tier
        for at in allowed
        if channels[at].flow not in ("export", "generation")
        and (tier := _tier(head, column, at, numeric)) is not None
    }
    best = [at for at, tier in tiers.items() if tier == min(tiers.values())]
    best = [at for at in best if channels[at].flow != "net"] or best
    apart = [at for at in best if channels[at].circuit]
    parts = [at for at in best if channels[at].tariff not in ("", "total") and at not in apart]
    wholes = [at for at in best if at not in parts + apart]
    if not wholes:
        return parts + apart
    if _exports(head, [at for at in allowed if at in numeric], wholes):
        wholes = [at for at in wholes if channels[at].flow == "import"] or wholes

    def rank(at: int) -> tuple[bool, int, bool]:
        text = without_unit(head.header[at], head.unit(at, KWH)[0])
        names = ("", "total", *column.synonyms)
        first = next((n for n, name in enumerate(names) if fits(text, name)), len(names))
        # "Heating usage" is no likelier than "Pool kWh".
        first = len(names) if first < len(names) and names[first].endswith("*") else first
        return bool(_EXTREME.search(text)), first, not head.cells(at)

    rivals = [at for at in wholes if rank(at) == min(map(rank, wholes))]
    if len(rivals) > 1 and has_users and _are_ids(head, rivals):
        return rivals
    if len(rivals) > 1:
        advice = ", give each of them to add them up, or take one off with --column export=HEADER"
        if not has_users:
            advice += f". If each is a user, give {option('--column', 'user_id', USERS_IN_HEADER)}"
        raise refuse_rivals(head, column.name, rivals, advice)
    return rivals + apart * (channels[rivals[0]].tariff != "total")


def _exports(head: Head, numeric: Sequence[int], uses: Sequence[int]) -> list[int]:
    """The columns to take off, which must measure what the use does."""

    def kind(at: int) -> tuple[str, bool]:
        unit = head.unit(at, KWH)[0] or head.unit(uses[0], KWH)[0] or KWH
        return unit.quantity, bool(RUNNING_TOTAL.search(phrase(head.header[at])))

    if channel_of(head.header[uses[0]]).flow in ("net", "export", "generation"):
        return []
    alike = [at for at in numeric if at not in uses and kind(at) == kind(uses[0])]
    for flow in ("export", "generation"):
        fitting = [at for at in alike if channel_of(head.header[at]).flow == flow]
        wholes = [at for at in fitting if channel_of(head.header[at]).tariff in ("", "total")]
        if fitting:
            return wholes[:1] or fitting
    return []


def _are_ids(head: Head, positions: Sequence[int]) -> bool:
    """Return whether headers are meters' ids, which differ only in digits or a last letter."""
    ids = [_id(head.header[at]) for at in positions]
    shapes = {re.sub(r"\d+|(?<=[ _-])[A-Z]$", "0", each) for each in ids}
    are_alike = len(shapes) == 1 or all(re.fullmatch(r"\S*\d{3}\S*", each) for each in ids)
    is_plain = all(channel_of(each) == channel_of("") for each in ids)
    return len(set(ids)) == len(ids) > 1 and are_alike and is_plain


def _id(header: str) -> str:
    """Return the meter's id in a header, without any unit.

    >>> _id("4100017 (kWh)"), _id("home_7_kw")
    ('4100017', 'home_7')
    """
    if not find_unit(header, KWH, header=True):
        return header
    unit = r"(?i)[ _-]*[(\[]?(?<![a-z0-9])[km]?wh?(?![a-z0-9])[)\]]?[ _-]*"
    return re.sub(unit, " ", header).strip() or header


def _by_user(head: Head, positions: Sequence[int]) -> tuple[int, Spread]:
    labels = {at: _id(head.header[at]) for at in positions}
    return positions[0], _spread(head, Spread("user", labels))


def _spread(head: Head, spread: Spread) -> Spread:
    stated = {at: unit for at in spread.labels if (unit := head.unit(at, KWH)[0])}
    return Spread(spread.by, dict(sorted(spread.labels.items())), stated)
