"""What each cell was expected to show with a signal and without one.

Weighting is right whatever is expected, provided that a cell's own signal and outcome play no part
in it. Good expectations only make it more precise. So they come from the user's earlier events and
from the other users of the same event. They are kept apart from the learner's, which is on trial.
"""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.backtest.observed import Observed

# A surprise counts for at most this many times the event's 90th percentile of surprises.
_MOST_SURPRISE = 5.0


@dataclass(frozen=True)
class Expected:
    unsignalled_kwh: Floats  # [T, N] float32
    signalled_kwh: Floats  # [T, N] float32


def expect(observed: Observed) -> Expected:
    """Return each cell's expected kWh without and with a signal, from the other cells alone."""
    shape = observed.present.shape
    expected = Expected(np.zeros(shape, np.float32), np.zeros(shape, np.float32))
    without, under = _OutcomeHistory(shape[1]), _OutcomeHistory(shape[1])
    for event, hours in enumerate(observed.hours):
        known, signalled = observed.known[event], observed.signalled[event]
        bias_kw = without.shrunk_towards(np.zeros(shape[1]))
        response_kw = under.shrunk_towards(bias_kw)
        usual_kw = np.where(signalled, response_kw, bias_kw)

        surprise_kw = np.zeros(shape[1])
        surprise_kw[known] = _winsorised(
            observed.reduction_kwh[event, known] / hours - usual_kw[known]
        )
        # Where all were treated alike, what they share cannot be told from the signal's effect.
        shock_kw = np.zeros(shape[1])
        if (known & signalled).any() and (known & ~signalled).any():
            shock_kw = (surprise_kw.sum() - surprise_kw) / (known.sum() - known)
        expected.unsignalled_kwh[event] = (bias_kw + shock_kw) * hours
        expected.signalled_kwh[event] = (response_kw + shock_kw) * hours

        own_kw = usual_kw + surprise_kw - shock_kw
        without.add(known & ~signalled, own_kw)
        under.add(known & signalled, own_kw)
    return expected


def _winsorised(surprises: Floats) -> Floats:
    if not len(surprises):
        return surprises
    middle = np.median(surprises)
    reach = _MOST_SURPRISE * np.quantile(np.abs(surprises - middle), 0.9)
    tamed: Floats = np.clip(surprises, middle - reach, middle + reach)
    return tamed


class _OutcomeHistory:
    """Each user's outcomes so far under one action."""

    def __init__(self, users: int) -> None:
        self._counts = np.zeros(users)
        self._totals = np.zeros(users)
        self._squares = 0.0

    def add(self, who: Bools, values: Floats) -> None:
        self._counts += who
        self._totals += who * values
        self._squares += float(np.square(values[who]).sum())

    def shrunk_towards(self, guess: Floats) -> Floats:
        """Return each user's mean [N], shrunk towards `guess` plus the fleet's offset from it."""
        seen = self._counts > 0
        if not seen.any():
            return guess
        means = self._totals / np.maximum(self._counts, 1)
        offset = np.average(means - guess, weights=self._counts)
        own = means - guess - offset
        repeats = self._counts.sum() - seen.sum()
        noise = (self._squares - float((means * self._totals).sum())) / max(repeats, 1)
        spread = np.mean(own[seen] ** 2 - noise / self._counts[seen])
        if repeats == 0 or spread <= 0:
            return guess + offset
        trust = self._counts / (self._counts + max(noise / spread, 1e-9))
        shrunk: Floats = guess + offset + trust * own
        return shrunk
