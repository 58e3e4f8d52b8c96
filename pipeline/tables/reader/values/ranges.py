"""Two times in one cell: "17:00-19:00", "5 to 7 PM", or one whole time and another."""

import re
import unicodedata
from collections.abc import Sequence

_CLOCK = r"\d\d?(?:[:.h]\d\d){0,2} ?(?:[ap]\.?m\.?|h|uhr)?"
_CLOCKS = re.compile(
    rf"(?i)(?P<day>.*[ t])??(?P<first>{_CLOCK}) ?(?:[-–—]|to|bis|à) ?(?P<last>{_CLOCK})"
    r"(?P<zone> [a-z]{2,4})?(?P<label> ?\[.*\])?"
)
_MOMENTS = re.compile(
    r"(?i)(.*\d:\d\d\S*?(?: [ap]m)?)(?: to | [-–] |–|/)(.*\d[-/. ]\w+[-/. ,]+\d.*)"
)
_HOURS_ENDING = re.compile(r"(?i)(.*?)\bHE ?(\d\d?) ?(?:[-–]|to) ?(?:HE ?)?(\d\d?)")
_HALF = re.compile(r"(?i)([ap])\.?m")


def split_range(text: str) -> tuple[str, str] | None:
    """Return the start and the end in a range of times, or None if the text is no range.

    >>> split_range("2024-07-18 11-2 PM")
    ('2024-07-18 11 am', '2024-07-18 2 PM')
    """
    text = unicodedata.normalize("NFKC", text[:200])
    if ending := _HOURS_ENDING.fullmatch(text):
        return f"{ending[1]}{int(ending[2]) - 1}", f"{ending[1]}{ending[3]}"
    if whole := _MOMENTS.fullmatch(text):
        return whole[1], whole[2]
    if not (found := _CLOCKS.fullmatch(text)):
        return None
    first, last = (re.sub(r"(?i) ?(h|uhr)?$", "", found[end]) for end in ("first", "last"))
    if (half := _HALF.search(last)) and not _HALF.search(first):
        is_same_half = _hour(first) % 12 <= _hour(last) % 12
        first += " pm" if (half[1].lower() == "p") == is_same_half else " am"
    day, zone = found["day"] or "", (found["zone"] or "") + (found["label"] or "")
    return day + first + zone, day + last + zone


def are_ranges(cells: Sequence[str]) -> bool:
    """Return whether most cells are ranges of times.

    The end of "17:00-04:00" is more likely an offset from UTC, if it hardly varies between cells.
    """
    if sum(split_range(cell) is not None for cell in cells) <= len(cells) / 2:
        return False
    tails = [re.search(r"(\d\d):\d\d(?::\d\d)?-(\d\d):(\d\d)$", cell) for cell in cells]
    offsets = [tail for tail in tails if tail]
    if len(offsets) < len(cells) or len({tail.group(2, 3) for tail in offsets}) > 2:
        return True
    has_dates = len(cells[0]) > len("00:00:00-00:00")
    return any(int(tail[2]) > 12 for tail in offsets) or not (has_dates or len(cells[0]) > 11)


def _hour(clock: str) -> int:
    return int(re.split(r"\D", clock)[0])
