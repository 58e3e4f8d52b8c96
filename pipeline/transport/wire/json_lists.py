"""Reads a flat JSON list straight into an array, without a Python object for each item.

Each function takes the text of one list, from its `[` to its first `]`. It accepts only the plain
forms that JSON libraries write, with at most a space after each comma. For anything else it raises
ValueError, although the text may be valid JSON. The kernels need no bounds checks, because no item
can run past that final `]`.
"""

import math
from collections.abc import Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.compiled import kernel, step

Text = NDArray[np.uint8]

_CLOSE, _COMMA, _SPACE, _QUOTE, _BACKSLASH, _DELETE = b'], "\\\x7f'
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _SMALL_E, _CAPITAL_E = b"-+.09eE"
_NULL = np.frombuffer(b"null", np.uint8)
_FAILED = -1

_TOO_MANY_DIGITS, _LARGEST_POWER = 9 * 10**17, 99
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_LARGEST_POWER + 1)])
# A double holds these exactly, so their product or quotient is rounded once, as a parser's must be.
_EXACT_DIGITS, _EXACT_POWER = 2**53, 22
_ROUND_OUTWARDS = 1 + 2.0**-49


def read_numbers(text: memoryview, *, exactly: bool) -> Floats:
    """Return a list of numbers as float64, with NaN for null.

    Unless `exactly`, a number of over 15 digits may be a few ulps too far from zero. That is enough
    to check it against a limit.

    >>> read_numbers(memoryview(b"[1, -2.5e-1, null]"), exactly=True).tolist()
    [1.0, -0.25, nan]
    """
    numbers = np.empty(len(text) // 2)
    count, inexact = _numbers(np.frombuffer(text, np.uint8), numbers)
    _require_read(count)
    return np.array(orjson.loads(text), float) if exactly and inexact else numbers[:count]


class Vocabulary:
    """Reads lists whose items are among a few known values, such as the two booleans.

    >>> Vocabulary([None, "on", 1, 10]).positions(memoryview(b'["on",10,1,null]')).tolist()
    [1, 3, 2, 0]
    """

    def __init__(self, values: Sequence[object]) -> None:
        words = [orjson.dumps(value) for value in values]
        self._letters = np.frombuffer(b"".join(words), np.uint8)
        self._starts = np.cumsum([0, *map(len, words)])

    def positions(self, text: memoryview) -> Ints:
        """Return each item's position among the values, as int8."""
        positions = np.empty(len(text) // 2, np.int8)
        count = _words(np.frombuffer(text, np.uint8), self._letters, self._starts, positions)
        _require_read(count)
        return positions[:count]


def read_names(text: memoryview, most_bytes: int) -> list[str]:
    """Return a list of strings that are not empty, and hold no escape or control character."""
    _require_read(_names(np.frombuffer(text, np.uint8), most_bytes))
    names: list[str] = orjson.loads(text)
    return names


def _require_read(count: int) -> None:
    if count == _FAILED:
        raise ValueError("the list is not in a plain form")


@kernel
def _numbers(text: Text, out: Floats) -> tuple[int, int]:
    """Fill `out`, and return how many numbers there are and how many of them are inexact."""
    at, count, inexact = 1, 0, 0
    while _FAILED < at < len(text):
        if _starts_with(text, at, _NULL, 0, len(_NULL)):
            at, out[count] = at + len(_NULL), math.nan
        else:
            at, out[count], is_exact = _number(text, at)
            inexact += not is_exact
        at, count = _next_item(text, at), count + 1
    return (_FAILED if at == _FAILED else count), inexact


@step
def _number(text: Text, at: int) -> tuple[int, float, bool]:
    """Return where the number ends or else _FAILED, its value, and whether that is exact."""
    is_negative = text[at] == _MINUS
    first = at + is_negative
    at, digits = _digits(text, first, 0)
    is_valid, power = at > first and (text[first] != _ZERO or at == first + 1), 0
    is_float = text[at] in (_POINT, _SMALL_E, _CAPITAL_E)
    if text[at] == _POINT:
        first = at + 1
        at, digits = _digits(text, first, digits)
        is_valid, power = is_valid and at > first, first - at
    if text[at] in (_SMALL_E, _CAPITAL_E):
        sign = text[at + 1]
        first = at + 1 + (sign in (_MINUS, _PLUS))
        at, exponent = _digits(text, first, 0)
        is_valid = is_valid and at > first
        power += -exponent if sign == _MINUS else exponent
    if not is_valid or digits >= _TOO_MANY_DIGITS or abs(power) > _LARGEST_POWER:
        return _FAILED, 0.0, False
    size = digits / _POWERS_OF_TEN[-power] if power < 0 else digits * _POWERS_OF_TEN[power]
    is_exact = digits <= _EXACT_DIGITS and abs(power) <= _EXACT_POWER
    size = size if is_exact else size * _ROUND_OUTWARDS
    if is_negative and (digits or is_float):  # The integer -0 has no sign.
        size = -size
    return at, size, is_exact


@step
def _digits(text: Text, at: int, number: int) -> tuple[int, int]:
    """Append a run of digits to `number`, and return where the run ends and the result."""
    while _ZERO <= text[at] <= _NINE and number < _TOO_MANY_DIGITS:
        number = number * 10 + (int(text[at]) - _ZERO)
        at += 1
    return at, number


@kernel
def _words(text: Text, letters: Text, starts: Ints, out: Ints) -> int:
    """Fill `out` with each item's position among the words, and return how many there are."""
    at, count = 1, 0
    while _FAILED < at < len(text):
        following = _FAILED
        for word in range(len(starts) - 1):
            first, length = starts[word], starts[word + 1] - starts[word]
            if _starts_with(text, at, letters, first, length):
                following, out[count] = _next_item(text, at + length), word
                if following != _FAILED:
                    break
        at, count = following, count + 1
    return _FAILED if at == _FAILED else count


@kernel
def _names(text: Text, most_bytes: int) -> int:
    """Return how many items there are, if all are plain strings of 1 to `most_bytes` bytes."""
    at, count = 1, 0
    while _FAILED < at < len(text):
        if text[at] != _QUOTE:
            return _FAILED
        end = at + 1
        while text[end] != _QUOTE:
            letter = text[end]
            if letter < _SPACE or letter in (_DELETE, _BACKSLASH, _CLOSE):
                return _FAILED
            end += 1
        if not 0 < end - at - 1 <= most_bytes:
            return _FAILED
        at, count = _next_item(text, end + 1), count + 1
    return _FAILED if at == _FAILED else count


@step
def _starts_with(text: Text, at: int, letters: Text, first: int, length: int) -> bool:
    for offset in range(length):  # noqa: SIM110
        if text[at + offset] != letters[first + offset]:
            return False
    return True


@step
def _next_item(text: Text, end: int) -> int:
    """Return where the item after the one that ends here begins, or the text's length if none."""
    if end == _FAILED or text[end] not in (_COMMA, _CLOSE):
        return _FAILED
    return end + 2 if text[end] == _COMMA and text[end + 1] == _SPACE else end + 1
