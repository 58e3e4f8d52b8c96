"""Gives each name a row, so that everything else can work on arrays."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import compress, repeat
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json, to_json

from crb.pipeline.arrays import UNKNOWN, Ints

_LEAST_RUN = 64


class Roster:
    """Rows follow the order of arrival. Whatever must not depend on that uses `sorted_rows`.

    >>> roster = Roster()
    >>> roster.add(["b", "a", "b"]).tolist(), roster.find(["a", "c"]).tolist()
    ([0, 1, 0], [1, -1])
    >>> roster.sorted_rows().tolist()
    [1, 0]
    """

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.names = list(names)
        self._rows = {name: row for row, name in enumerate(names)}
        self._sorted: Ints = np.empty(0, np.int32)
        self._sorted_names: list[str] = []

    @classmethod
    def unpack(cls, packed: NDArray[np.uint8]) -> Self:
        return cls(from_json(packed.tobytes(), cache_strings=False))

    def pack(self) -> NDArray[np.uint8]:
        """The names as JSON in an array, which a checkpoint rewrites only when it changes."""
        return np.frombuffer(to_json(self.names), np.uint8)

    def __len__(self) -> int:
        return len(self.names)

    def find(self, names: Sequence[str | None]) -> Ints:
        """Each name's row, or UNKNOWN."""
        if (run := self._run_of(names)) is not None:
            return run
        rows = map(self._rows.get, names, repeat(UNKNOWN))  # type: ignore[arg-type]
        return np.fromiter(rows, np.int32, len(names))

    def add(self, names: Sequence[str | None]) -> Ints:
        """Each name's row, a new one where needed. None gives UNKNOWN."""
        rows = self.find(names)
        unknown = np.flatnonzero(rows == UNKNOWN)
        if len(unknown) == len(names) and len({None, *names}) > len(names):  # All new and distinct.
            rows = np.arange(len(self), len(self) + len(names), dtype=np.int32)
            self._rows.update(zip(names, rows.tolist(), strict=True))  # type: ignore[arg-type]
            self.names += names  # type: ignore[arg-type]
            return rows
        for position in unknown.tolist():
            name = names[position]
            if name is not None:
                rows[position] = row = self._rows.setdefault(name, len(self.names))
                if row == len(self.names):
                    self.names.append(name)
        return rows

    def sorted_rows(self) -> Ints:
        """All rows, in the order of their names."""
        if len(self._sorted) < len(self):
            self._sorted_names += self.names[len(self._sorted) :]
            self._sorted_names.sort()
            rows = map(self._rows.__getitem__, self._sorted_names)
            self._sorted = np.fromiter(rows, np.int32, len(self))
        return self._sorted

    def names_of(self, rows: Ints) -> list[str]:
        return list(map(self.names.__getitem__, rows.tolist()))

    def interned(self, names: list[str]) -> list[str]:
        """Return the same names, using the roster's own string object for each that it has."""
        rows = self.find(names).tolist()
        pairs = zip(names, rows, strict=True)
        return [name if row == UNKNOWN else self.names[row] for name, row in pairs]

    def sorted_names_of(self, rows: Ints) -> list[str]:
        """Their names, in order. For most of a large roster it is quicker than `names_of`."""
        wanted = np.zeros(len(self), bool)
        wanted[rows] = True
        in_order = wanted.take(self.sorted_rows())
        return list(compress(self._sorted_names, in_order.tobytes()))

    def _run_of(self, names: Sequence[str | None]) -> Ints | None:
        """Return the names' rows if they are consecutive by arrival or by name, or else None.

        Decisions and most files list users in one of those orders, and comparing two lists is
        several times quicker than looking up each name.
        """
        if len(names) < _LEAST_RUN or (first := names[0]) is None:
            return None
        row = self._rows.get(first)
        if row is not None and self.names[row : row + len(names)] == names:
            return np.arange(row, row + len(names), dtype=np.int32)
        start = bisect_left(self._sorted_names, first)
        run = slice(start, start + len(names))
        return self._sorted[run].copy() if self._sorted_names[run] == names else None
