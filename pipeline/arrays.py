"""Names for array types. An array's shape is stated where it is declared."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
# What an object saves of itself: a JSON tree whose leaves may be arrays.
Saved = dict[str, Any]

# Stands for a state, cohort or row that is not known.
UNKNOWN = -1

Place = Callable[[NDArray[Any]], NDArray[Any]]
"""Gives an array with the same values that may be kept for long, perhaps on disk."""


def in_memory(array: NDArray[Any]) -> NDArray[Any]:
    return array
