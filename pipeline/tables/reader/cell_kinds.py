"""What a column's first cells look like, which is enough to find the table."""

import re
from collections.abc import Sequence

SAMPLE_ROWS = 50
CLOCK = re.compile(
    r"(?i)(?!\d+\.\d+\.\d{4})(1899-12-3\d )?"
    r"\d\d?([:.]\d\d|\s*[ap]m)([:.\d]*\s*([ap]\.?m\.?)?)( ?[-–].*)?"
)
DATE = re.compile(
    r"(?i)([a-z]{3,9},? )?\d{1,4}[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d\d?"
    r"|([a-z]{3,9},? ){1,2}\d\d?,? \d{4}"
)
NUMBER = re.compile(r"[-+−(]?[$€£]? ?[\d.,]*\d([eE][-+]?\d+)?[-)]? ?[$€£]?")

Rows = Sequence[Sequence[str]]


def share_like(pattern: re.Pattern[str], sample: Rows, position: int) -> float:
    """The share of a column's filled cells that look like `pattern`."""
    cells = [row[position] for row in sample if position < len(row) and row[position]]
    test = pattern.match if pattern is DATE else pattern.fullmatch
    return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)
