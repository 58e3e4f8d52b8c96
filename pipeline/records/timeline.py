"""A value for each user that changes over time, and can be asked for as it was once known."""

import numpy as np
from numpy.typing import NDArray

from crb.pipeline.arrays import Ints

FACT = np.dtype([("row", "<i4"), ("observed_us", "<i8"), ("from_us", "<i8"), ("value", "<i8")])
Facts = NDArray[np.void]


def pack_facts(rows: Ints, observed_us: Ints, from_us: Ints, values: Ints) -> Facts:
    facts = np.empty(len(rows), FACT)
    facts["row"], facts["observed_us"] = rows, observed_us
    facts["from_us"], facts["value"] = from_us, values
    return facts


class Timeline:
    """A bag of facts: the order in which they were added, and duplicates, change no answer."""

    def __init__(self, facts: Facts | None = None) -> None:
        self._pieces = [np.empty(0, FACT) if facts is None else facts]
        self.size = len(self._pieces[0])

    @property
    def facts(self) -> Facts:
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces)]
        return self._pieces[0]

    def add(self, facts: Facts) -> None:
        if len(facts):
            self._pieces.append(facts)
            self.size += len(facts)

    def keep(self, positions: Ints) -> None:
        self._pieces = [self.facts.take(positions)]
        self.size = len(positions)

    def in_force(self, known_us: int, at_us: int) -> Facts:
        """For each user who has one, the fact that holds at `at_us`, of those known by then."""
        return self.facts.take(self._winners(self._visible(known_us, at_us)))

    def forget_before(self, horizon_us: int) -> None:
        """Drop what was superseded by `horizon_us`. Answers from then on do not change."""
        visible = self._visible(horizon_us, horizon_us)
        kept = np.ones(self.size, bool)
        kept[visible] = False
        kept[self._winners(visible)] = True
        if not kept.all():
            self.keep(np.flatnonzero(kept))

    def _visible(self, known_us: int, at_us: int) -> Ints:
        facts = self.facts
        return np.flatnonzero((facts["observed_us"] <= known_us) & (facts["from_us"] <= at_us))

    def _winners(self, positions: Ints) -> Ints:
        """The latest to take effect, then the latest observed, then the highest value."""
        rows = self.facts["row"][positions]
        users = int(rows.max(initial=-1)) + 1
        for field in ("from_us", "observed_us", "value", None):
            if np.bincount(rows).max(initial=0) <= 1:
                break
            # What still ties after the three fields is a duplicate.
            key = positions if field is None else self.facts[field][positions]
            best = np.full(users, np.iinfo(np.int64).min)
            np.maximum.at(best, rows, key)
            ahead = key == best[rows]
            positions, rows = positions[ahead], rows[ahead]
        return positions
