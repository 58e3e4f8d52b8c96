"""A value for each user that changes over time, and can be asked for as it was once known.

A fact has two times. Simulated and replayed events go by the one that it states. Live events go by
that or its arrival, whichever is earlier, so that a wrong clock cannot put it off.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from crb.pipeline.arrays import Bools, Ints

_FIELDS = [("row", "<i4"), ("observed_us", "<i8"), ("live_us", "<i8"), ("value", "<i8")]
FACT, DATED_FACT = np.dtype(_FIELDS), np.dtype([*_FIELDS, ("from_us", "<i8")])
AT_ONCE = -1  # For `from_us`: as soon as it is known.
Facts = NDArray[np.void]
Horizons = Mapping[bool, int]
"""For live events (True) and for others, where there are any: none will ask for an earlier time."""


def pack_facts(
    rows: Ints, observed_us: Ints, received_us: Ints, values: Ints, from_us: Ints | None = None
) -> Facts:
    facts = np.empty(len(rows), FACT if from_us is None else DATED_FACT)
    facts["row"], facts["value"] = rows, values
    facts["observed_us"], facts["live_us"] = observed_us, np.minimum(observed_us, received_us)
    if from_us is not None:
        facts["from_us"] = from_us
    return facts


def known_times(facts: Facts, live: bool) -> Ints:
    return facts["live_us" if live else "observed_us"]


class Timeline:
    """A bag of facts: the order in which they were added, and duplicates, change no answer.

    Once a fact with the value `withdrawal` holds, the user's earlier facts never do again.
    """

    def __init__(self, facts: Facts | None = None, withdrawal: int | None = None) -> None:
        self.facts = self._room = np.empty(0, FACT) if facts is None else facts
        self._withdrawal = withdrawal

    @property
    def size(self) -> int:
        return len(self.facts)

    def add(self, facts: Facts) -> None:
        """In place, so that a decision does not wait for pieces to be joined."""
        held, size = self.size, self.size + len(facts)
        if size == held:
            return
        if size > len(self._room):  # Room takes no memory until it is written.
            self._room = np.empty(2 * size, facts.dtype)
            if held:  # The first facts settle whether these are dated.
                self._room[:held] = self.facts
        self._room[held:size] = facts
        self.facts = self._room[:size]

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            self.facts = self._room = self.facts.compress(kept)

    def in_force(self, known_us: int, at_us: int, live: bool, withdrawn_us: int = 0) -> Facts:
        """For each user who has one, the fact that holds at `at_us`, of those known by `known_us`.

        A withdrawal also counts if it was known by `withdrawn_us`. The answer need not be a copy.
        """
        visible = self._visible(known_us, at_us, live)
        if withdrawn_us > known_us:
            withdrawals = self.facts["value"] == self._withdrawal
            visible |= self._visible(withdrawn_us, at_us, live) & withdrawals
        winners = self._winners(visible & self._standing(visible, live), live)
        return self.facts if len(winners) == self.size else self.facts.take(winners)

    def forget_before(self, horizons: Horizons) -> None:
        """Drop what was superseded by the horizons. Answers from then on do not change."""
        kept = np.full(self.size, not horizons)
        for live, horizon_us in horizons.items():
            visible = self._visible(horizon_us, horizon_us, live)
            standing = self._standing(visible, live)
            kept |= standing & ~visible
            kept[self._winners(visible & standing, live)] = True
        self.keep(kept)

    def _from_us(self, live: bool) -> Ints:
        facts, known_us = self.facts, known_times(self.facts, live)
        if facts.dtype == FACT:
            return known_us
        return np.where(facts["from_us"] == AT_ONCE, known_us, facts["from_us"])

    def _visible(self, known_us: int, at_us: int, live: bool) -> Bools:
        if self.facts.dtype == FACT:
            return known_times(self.facts, live) <= min(known_us, at_us)
        return (known_times(self.facts, live) <= known_us) & (self._from_us(live) <= at_us)

    def _standing(self, visible: Bools, live: bool) -> Bools:
        rows, known_us = self.facts["row"], known_times(self.facts, live)
        if self._withdrawal is None or not (left := self.facts["value"] == self._withdrawal).any():
            return np.ones(self.size, bool)
        withdrawn_us = np.full(rows.max() + 1, -1)
        np.maximum.at(withdrawn_us, rows[visible & left], known_us[visible & left])
        return np.asarray(left | (known_us >= withdrawn_us[rows]))

    def _winners(self, among: Bools, live: bool) -> Ints:
        """The latest to take effect, then the latest known, then the highest value."""
        positions = np.flatnonzero(among)
        rows = self.facts["row"][among].astype(np.intp)
        has_any = np.zeros(rows.max(initial=-1) + 1, bool)
        has_any[rows] = True
        users = np.count_nonzero(has_any)
        if len(rows) == users:
            return positions
        # What still ties after these is a duplicate.
        for values in (
            self._from_us(live),
            known_times(self.facts, live),
            self.facts["value"],
            None,
        ):
            key = positions if values is None else values[positions]
            best = np.full(len(has_any), np.iinfo(np.int64).min)
            np.maximum.at(best, rows, key)
            ahead = key == best[rows]
            positions, rows = positions[ahead], rows[ahead]
            if len(rows) == users:
                break
        return positions
