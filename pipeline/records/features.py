"""What is known of users besides their outcomes: numbers and labels by name, with gaps.

A timeline holds integers. So a number is stored as its float32's bits, and a label as a negative
hash of its text, which does not depend on the order in which labels arrive.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Floats, Ints

LOAD_KW = "load_kw"


@dataclass(frozen=True)
class UserFeatures:
    """Of n users. A name that has numbers for some and labels for others stands in both."""

    numbers: dict[str, Floats] = field(default_factory=dict)  # Each [n] float32, NaN for a gap
    labels: dict[str, Ints] = field(default_factory=dict)  # Each [n] codes, UNKNOWN for a gap

    @classmethod
    def decode(cls, codes: Mapping[str, Ints]) -> Self:
        numbers, labels = {}, {}
        for name, column in sorted(codes.items()):
            if (column >= 0).any():
                # UNKNOWN has all bits set, which as a float is NaN.
                numbers[name] = np.maximum(column, UNKNOWN).astype(np.uint32).view(np.float32)
            if (column < UNKNOWN).any():
                labels[name] = np.minimum(column, UNKNOWN)
        return cls(numbers, labels)

    def take(self, users: slice | Ints, gaps: int = 0) -> Self:
        """Some of the users, and then `gaps` of whom nothing is known."""
        return type(self)(
            {
                name: np.append(column[users], np.full(gaps, np.nan, np.float32))
                for name, column in self.numbers.items()
            },
            {
                name: np.append(column[users], np.full(gaps, UNKNOWN))
                for name, column in self.labels.items()
            },
        )


def number_codes(numbers: Floats) -> Ints:
    bits = (numbers.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.int64)
    return np.where(np.isnan(numbers), UNKNOWN, bits)


def label_code(label: str) -> int:
    """Small enough for any JSON reader to keep exact."""
    return -2 - int.from_bytes(hashlib.sha256(label.encode(errors="replace")).digest()[:6])
