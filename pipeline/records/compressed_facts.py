"""Holds facts that are seldom read in a fraction of their memory."""

from dataclasses import dataclass, field
from typing import Self

import lz4.block
import numpy as np
from numpy.typing import NDArray

from crb.pipeline.arrays import Saved
from crb.pipeline.records.timeline import FACT, Facts, Timeline

_BLOCK_FACTS = 8000  # With a power of two, cache conflicts make unshuffling four times as slow.


@dataclass
class CompressedFacts:
    """A growing list of undated facts, compressed in blocks of equal length.

    A block is byte-shuffled, so that the same byte of every fact stands together, and is then
    compressed with LZ4. Facts that arrive together share their times and have nearby rows, so
    little more than their values remains.

    >>> facts = CompressedFacts.of(np.zeros(10_000, FACT))
    >>> facts.size, len(facts.blocks), facts.timeline().size
    (10000, 1, 10000)
    """

    blocks: list[NDArray[np.uint8]] = field(default_factory=list)
    rest: Facts = field(default_factory=lambda: np.empty(0, FACT))  # Too few to fill a block.

    @classmethod
    def of(cls, facts: Facts) -> Self:
        compressed = cls()
        compressed.add(facts)
        return compressed

    @classmethod
    def restore(cls, saved: Saved | Facts) -> Self:
        """Return what `save` stored. Checkpoints before format 3 hold the plain facts instead."""
        return cls(saved["blocks"], saved["rest"]) if isinstance(saved, dict) else cls.of(saved)

    def save(self) -> Saved:
        return {"blocks": self.blocks, "rest": self.rest}

    @property
    def size(self) -> int:
        return _BLOCK_FACTS * len(self.blocks) + len(self.rest)

    def add(self, facts: Facts) -> None:
        waiting = np.concatenate([_bytes_of(self.rest), _bytes_of(facts)])
        while len(waiting) >= _BLOCK_FACTS:
            block = lz4.block.compress(waiting[:_BLOCK_FACTS].T.tobytes())
            self.blocks.append(np.frombuffer(block, np.uint8))
            waiting = waiting[_BLOCK_FACTS:]
        self.rest = waiting.flatten().view(FACT)

    def timeline(self) -> Timeline:
        """Return a copy of the facts as a timeline, which can be queried."""
        facts = np.empty(self.size, FACT)
        unfilled = _bytes_of(facts)
        for block in self.blocks:
            shuffled = np.frombuffer(lz4.block.decompress(block), np.uint8)
            unfilled[:_BLOCK_FACTS] = shuffled.reshape(-1, _BLOCK_FACTS).T
            unfilled = unfilled[_BLOCK_FACTS:]
        unfilled[:] = _bytes_of(self.rest)
        return Timeline(facts)


def _bytes_of(facts: Facts) -> NDArray[np.uint8]:
    """Return a view with a row of bytes for each fact."""
    return facts.view(np.uint8).reshape(-1, FACT.itemsize)
