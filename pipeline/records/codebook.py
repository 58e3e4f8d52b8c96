"""Dictionary encoding, for a column that has few distinct values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_CODES = 4096


def encode(codebook: NDArray[Any], values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the codebook with any new values appended, and each value's position in it.

    The positions have the smallest type that holds them all. No value may be NaN.

    >>> encode(np.array([0, 70]), np.array([90, 70, 90]))
    (array([ 0, 70, 90]), array([2, 1, 2], dtype=uint8))
    """
    values = np.asarray(values, codebook.dtype)
    is_constant = values.size and values.min() == values.max()
    if is_constant:  # The usual case, which needs no sort.
        distinct, positions = values.flat[:1], np.zeros(values.shape, np.intp)
    else:
        distinct = np.unique(values)
        positions = np.searchsorted(distinct, values)
    codebook = np.append(codebook, distinct[~np.isin(distinct, codebook)])
    order = np.argsort(codebook)
    codes = order[np.searchsorted(codebook, distinct, sorter=order)]
    return codebook, codes.astype(np.min_scalar_type(len(codebook) - 1)).take(positions)
