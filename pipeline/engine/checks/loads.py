"""Finds the users whose `load_kw` is implausible, such as one that is given in watts.

The learner limits every other feature to its 1st to 99th percentile. A load has no such limit,
because a factory among homes really does respond in proportion to it.
"""

from collections.abc import Sequence

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.records.ledger import Entry

OUTLYING_FACTOR = 30.0  # Times the fleet's median load.
# A baseline's error alone is a larger share of a true load. A load in watts shows about 0.0003.
_LEAST_SHARE_OF_LOAD = 0.005


def typical_load_kw(load_kw: Floats) -> float:
    """Return the lower median of the positive loads, or 1 if there are none."""
    positive = load_kw[load_kw > 0]
    return float(np.quantile(positive, 0.5, method="lower")) if len(positive) else 1.0


def outlying(load_kw: Floats, typical_kw: float) -> Bools:
    """Return a mask [N] of the users whose load is far above the fleet's typical one."""
    return load_kw > OUTLYING_FACTOR * typical_kw


def confirmed_by_outcomes(
    load_kw: Floats, rows: Ints, entries: Sequence[Entry], known_us: int | None
) -> Bools:
    """Return whether most of each user's reductions, up or down, are in keeping with their load."""
    votes = np.zeros(len(rows))
    for entry in entries if len(rows) else ():
        magnitude_kw = np.abs(entry.past(rows, known_us).reduction_kwh) / entry.event.hours
        votes += np.where(magnitude_kw > _LEAST_SHARE_OF_LOAD * load_kw, 1, -1) * (magnitude_kw > 0)
    return votes > 0


def capped(load_kw: Floats, doubted: Bools, typical_kw: float) -> Floats:
    """Return the loads with each doubted one lowered to the largest that is not outlying.

    Such a user is then likely to be signalled, and their outcomes settle the matter.
    """
    return np.where(doubted, load_kw[(load_kw > 0) & ~outlying(load_kw, typical_kw)].max(), load_kw)
