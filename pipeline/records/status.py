"""What became of a user in an event."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from crb.pipeline.arrays import Bools, Ints


class Status(IntEnum):
    NOT_ENROLLED = 0
    SELECTED = 1
    EXPLORED = 2
    OUTRANKED = 3
    CONTROL = 4
    NOT_WORTH = 5
    UNAVAILABLE = 6
    RESTING = 7
    AT_LIMIT = 8
    MISSED = 9
    CANCELLED = 10
    OTHER_ZONE = 11


# Until a rule or the draw says otherwise.
ELIGIBLE = Status.OUTRANKED
STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}


def is_selected(status: Ints) -> Bools:
    selected: Bools = (status == Status.SELECTED.value) | (status == Status.EXPLORED.value)
    return selected


def status_codes(names: Sequence[str]) -> Ints:
    return np.fromiter(map(_CODES.__getitem__, names), np.int8, len(names))
