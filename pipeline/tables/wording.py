"""Headers and labels as plain words, so that case, spacing and punctuation make no difference."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

# A unit or zone that ends a header with no spaces in it: USAGEWH, DATETIMEUTC.
_GLUED = re.compile(r"(?<=[a-z]{2})(?=(?:mwh|(?<![km])wh|kw|utc|gmt)\b)")


@lru_cache(maxsize=4096)
def words(header: str) -> tuple[str, ...]:
    """Split a header into its words, in lower case.

    >>> words("Energy(kWh/hh) "), words("startTime")
    (('energy', 'kwh', 'hh'), ('start', 'time'))
    """
    text = re.sub(r"(?i)kwh", " kwh ", unicodedata.normalize("NFKC", header))
    text = re.sub(r"(?:(?<=[a-z]{2})|(?<=\bIs))(?=[A-Z])", " ", text)
    return tuple(re.findall(r"[^\W_]+", text.casefold()))


@lru_cache(maxsize=4096)
def phrase(text: str) -> str:
    """The words with spaces between them and no accents, for a pattern to search.

    >>> phrase("dateDébut (UTC)")
    'date debut utc'
    """
    letters = unicodedata.normalize("NFD", _GLUED.sub(" ", " ".join(words(text))))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def squeezed(header: str) -> str:
    return phrase(header).replace(" ", "")


def any_word(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{alternatives})\b")


def option(flag: str, name: str, value: object) -> str:
    """Advice that can be pasted into a shell, whatever a header holds.

    >>> print(option("--column", "kwh", "Usage (Wh)"))
    --column 'kwh=Usage (Wh)'
    """
    printable = "".join(each if each.isprintable() else " " for each in f"{name}={value}")
    return f"{flag} {shlex.quote(printable)}"


def some(items: Sequence[str], most: int = 12) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, whose plural must end in a plain "s".

    >>> counted(1, "user"), counted(1200, "user")
    ('1 user', '1,200 users')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"
