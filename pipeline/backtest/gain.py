"""What a policy's signals gain over not signalling those users, or why the log cannot tell.

With π a policy's chance of choosing a cell, p the log's, y the reduction, and m₁ and m₀ what was
expected with a signal and without, the gain for each signal is the sum of three weighted means:

    m₁ − m₀ over all cells,      weights π
  + y − m₁ over signalled cells, weights π / p
  − y − m₀ over the others,      weights π / (1 − p)

This is doubly robust weighting, self-normalised. A baseline's error stands in the second line as
it does in the third, so it cancels, also when the policy chases it. It needs 0 < p < 1.

The intervals are for this fleet: m₁ − m₀ is known for each user, so only its change from event to
event counts as chance.

Direct replay is for cells that were sure of a signal. There m₀ is the event's mean among the
unsignalled, or zero without them, so a user's own bias goes only if placebo windows measured it.

Where the log has the ex post estimate, y is that. It is already free of the baseline's bias and of
what the event's day did to everyone, so direct replay takes m₀ to be zero.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.backtest.expectation import expect
from crb.pipeline.backtest.intervals import Estimate
from crb.pipeline.backtest.observed import Observed
from crb.pipeline.backtest.placebo_luck import expected_luck_kwh, most_luck_kwh
from crb.pipeline.backtest.propensity import find_propensities
from crb.pipeline.intervals import Interval
from crb.pipeline.records.controls import effective_size

NEARLY_ALL = 0.9
_LEAST_SUPPORTED_SHARE = 0.9
_FEWEST_EVENTS = 4
_FEWEST_USERS = 4
_FEWEST_OUTCOMES = 15
# The weights of either action should add up to the policy's signals, to within this factor.
_MOST_IMBALANCE = 2.0
_TINY_CHANCE = 1e-7
_MOST_RATIO = 20.0


class Method(StrEnum):
    WEIGHTING = "doubly-robust"
    EX_POST = "replay-ex-post"
    PLACEBO = "replay-less-placebo"
    UNCORRECTED = "replay-uncorrected"


@dataclass(frozen=True)
class Gain:
    kwh_per_signal: Estimate
    method: Method
    effective_sample_size: float  # Of the outcomes under the action that has fewer.
    supported_share: float  # Of the policy's signals; the estimate is for these.
    # How much more of the gain could come from users whose placebo bias is too low by luck.
    luck_kwh: float = 0.0

    def interval(self) -> Interval:
        interval = self.kwh_per_signal.interval()
        return replace(interval, low=interval.low - self.luck_kwh)

    def times(self, factor: float) -> "Gain":
        scaled = self.kwh_per_signal.times(factor)
        return replace(self, kwh_per_signal=scaled, luck_kwh=factor * self.luck_kwh)

    def versus(self, other: "Gain") -> Interval:
        both = (self.kwh_per_signal - other.kwh_per_signal).interval()
        return replace(both, low=both.low - self.luck_kwh, high=both.high + other.luck_kwh)

    def ratio_to(self, other: "Gain") -> Interval | None:
        """Return this gain divided by `other`, or None unless both are clearly above zero.

        The interval is Fieller's: it holds each r for which this gain less r times the other cannot
        be told from zero. So it agrees with `versus` on whether the two differ.
        """
        if min(self.interval().low, other.interval().low) <= 0:
            return None
        ratio = self.kwh_per_signal.value / other.kwh_per_signal.value
        most = _MOST_RATIO * ratio
        if self.versus(other.times(most)).high >= 0:
            return None
        if not (at_ratio := self.versus(other.times(ratio))).low < 0 < at_ratio.high:
            return Interval(ratio, ratio, ratio)  # The two are the same signals.
        tolerance = 1e-4 * ratio
        low = brentq(lambda r: self.versus(other.times(r)).low, 0, ratio, xtol=tolerance)
        high = brentq(lambda r: self.versus(other.times(r)).high, ratio, most, xtol=tolerance)
        return Interval(ratio, low, high)


@dataclass(frozen=True)
class NotEstimable:
    reason: str


class OffPolicyEvaluator:
    """Scores any number of policies against one log."""

    def __init__(self, observed: Observed) -> None:
        self._observed = observed
        self.propensities = find_propensities(observed)
        self._chance = self.propensities.chance
        self._expected = expect(observed)
        # [T]. An event with no outcome, or no chance of a signal, says nothing of any policy.
        self.scored = np.asarray(observed.known.any(axis=1) & self._chance.any(axis=1))
        self.scored_hours = float(observed.hours @ self.scored)

    def signals(self, chosen: Floats) -> float:
        """Return the expected number of signals in `chosen` [T, N], over the scored events."""
        return float(chosen.sum(axis=1, dtype=float) @ self.scored)

    def gain(self, chosen: Floats) -> Gain | NotEstimable:
        """Estimate a policy's gain, or say why it cannot be estimated.

        `chosen` [T, N] is the policy's chance of signalling each user, given earlier events.
        """
        gain = self._best_supported(chosen, chosen)
        if isinstance(gain, Gain) and gain.method is Method.PLACEBO:
            chosen = chosen * self.scored[:, None]
            luck = Estimate.mean(self._expected_luck_kwh, chosen).for_these_users()
            most_kwh = most_luck_kwh(self._observed, chosen)
            rest_kwh = max(most_kwh - luck.value, 0)
            return replace(gain, kwh_per_signal=gain.kwh_per_signal - luck, luck_kwh=rest_kwh)
        return gain

    def logged_gain(self) -> Gain | NotEstimable:
        """Return the gain of the log's own signals. It is the report's, if that is known."""
        observed = self._observed
        signals = observed.signalled.astype(np.float32)
        if not observed.is_ex_post:
            return self._best_supported(signals, self._chance)
        measured = signals * observed.known * self.scored[:, None]
        if doubt := _too_thin(measured, "signalled"):
            return NotEstimable(doubt)
        stands_for = signals.sum(axis=1) / np.maximum(measured.sum(axis=1), 1)
        weights = measured * stands_for[:, None]
        estimate = Estimate.mean(self._reduction_kwh, weights)
        estimate = replace(estimate, lasting_error=self._lasting_error(weights))
        return Gain(estimate, Method.EX_POST, effective_size(weights), 1.0)

    def _best_supported(self, signals: Floats, chances: Floats) -> Gain | NotEstimable:
        """Return the gain by the soundest method that the log supports, or why none does."""
        observed = self._observed
        if not (observed.signalled & observed.known).any():
            return NotEstimable("no outcomes: no signalled user has a measured reduction")
        signals, chances = signals * self.scored[:, None], chances * self.scored[:, None]
        if not signals.any():
            return NotEstimable("no signals: the budget or the rules leave it none to send")
        weighted = self._by(Method.WEIGHTING, signals, chances)
        if isinstance(weighted, Gain):
            return weighted
        if observed.is_ex_post:
            return self._by(Method.EX_POST, signals, chances)
        if observed.debiased.any():
            return self._by(Method.PLACEBO, signals, chances)
        unmeasured = not (observed.unsignalled & observed.known).any()
        if unmeasured or observed.signalled_share >= NEARLY_ALL:
            return self._by(Method.UNCORRECTED, signals, chances)
        return weighted

    def _by(self, method: Method, signals: Floats, chances: Floats) -> Gain | NotEstimable:
        """Return the gain by one method, or why that method cannot be used."""
        observed, p = self._observed, self._chance
        weighting = method is Method.WEIGHTING
        total = signals.sum(dtype=float)
        never = float(signals.sum(where=p == 0, dtype=float) / total)
        always = float(signals.sum(where=p == 1, dtype=float) / total) if weighting else 0.0
        if 1 - never - always < _LEAST_SUPPORTED_SHARE:
            return NotEstimable(_no_overlap(never, always))
        supported = (p > 0) & (p < 1) if weighting else p > 0
        signals, chances = signals * supported, chances * supported

        with_signal = observed.signalled * chances / np.maximum(p, _TINY_CHANCE)
        known = observed.known & observed.debiased if method is Method.PLACEBO else observed.known
        without: Floats
        if weighting:
            without = observed.unsignalled * chances / np.maximum(1 - p, _TINY_CHANCE)
            resting_kwh = self._expected.unsignalled_kwh
            arms = {"signalled": with_signal, "unsignalled": without}
        elif method is Method.EX_POST:
            without, resting_kwh = np.zeros_like(with_signal), np.zeros((1, 1), np.float32)
            arms = {"signalled": with_signal}
        else:
            without, resting_kwh = self._bystanders(signals, known)
            arms = {"signalled": with_signal}
        for action, weights in arms.items():
            if doubt := _too_thin(weights * known, action) or _unbalanced(weights, signals, action):
                return NotEstimable(doubt)

        response_kwh = self._expected.signalled_kwh
        estimate = Estimate.mean(response_kwh - resting_kwh, signals)
        if weighting:
            estimate = estimate.for_these_users()
        estimate += Estimate.mean(self._reduction_kwh - response_kwh, with_signal * known)
        if without.any():
            estimate -= Estimate.mean(self._reduction_kwh - resting_kwh, without * known)
        elif method is Method.PLACEBO:
            # What all users shared on the placebo days is in every cell alike, where no spread
            # shows it. It is taken to be as uncertain as what they shared in the events.
            estimate = replace(estimate, by_event=estimate.by_event * np.sqrt(2))
        elif method is Method.EX_POST:
            estimate = replace(estimate, lasting_error=self._lasting_error(with_signal * known))
        size = min(effective_size(weights * known) for weights in arms.values())
        return Gain(estimate, method, size, 1 - never - always)

    def _lasting_error(self, weights: Floats) -> float:
        errors_kwh = self._observed.lasting_error_kwh
        return 0.0 if errors_kwh is None else float(np.average(errors_kwh, weights=weights))

    def _bystanders(self, signals: Floats, known: Bools) -> tuple[Floats, Floats]:
        """Weights [T, N] on the unsignalled, and the kWh [T, 1] that they show in each event."""
        hours = self._observed.hours
        bystanders = self._observed.unsignalled & known
        counts = bystanders.sum(axis=1)
        each = signals.sum(axis=1) / np.maximum(counts, 1)
        weights = bystanders * each[:, None].astype(np.float32)
        if _too_thin(weights, "unsignalled"):
            return np.zeros_like(weights), np.zeros((len(hours), 1), np.float32)
        total_kwh = self._reduction_kwh.sum(axis=1, where=bystanders, dtype=float)
        usual_kwh = hours * total_kwh.sum() / (counts @ hours)
        shown_kwh = np.where(counts > 0, total_kwh / np.maximum(counts, 1), usual_kwh)
        return weights, shown_kwh[:, None].astype(np.float32)

    @cached_property
    def _expected_luck_kwh(self) -> Floats:
        return expected_luck_kwh(self._observed)

    @cached_property
    def _reduction_kwh(self) -> Floats:
        """The reductions with 0 for NaN, so that an unknown one can be given a weight of zero."""
        return np.nan_to_num(self._observed.reduction_kwh)


def _no_overlap(never: float, always: float) -> str:
    shares = {"had no chance of one": never, "were sure of one": always}
    (share, who), *rest = [(share, who) for who, share in shares.items() if share >= 0.005]
    reason = f"no overlap: {share:.0%} of its signals go to users who {who} in the log"
    return reason + "".join(f", and {share:.0%} to users who {who}" for share, who in rest)


def _too_thin(weights: Floats, action: str) -> str | None:
    """Return why these weights rest on too little data for an interval, or None if they do not."""
    events, users = (int(weights.any(axis=axis).sum()) for axis in (1, 0))
    if events < _FEWEST_EVENTS:
        return (
            f"too few events: its choices were measured {action} in {events}, "
            f"and an interval needs {_FEWEST_EVENTS}"
        )
    if users < _FEWEST_USERS:
        return (
            f"too few users: {users} of those it chooses were measured {action}, "
            f"and an interval needs {_FEWEST_USERS}"
        )
    if (size := effective_size(weights)) < _FEWEST_OUTCOMES:
        return (
            f"too few outcomes: its choices rest on the worth of {int(size)} {action} ones, "
            f"and an interval needs {_FEWEST_OUTCOMES}"
        )
    return None


def _unbalanced(weights: Floats, signals: Floats, action: str) -> str | None:
    """Return why the weights are unusable if they do not add up to about the signals, or None."""
    ratio = float(weights.sum(dtype=float) / signals.sum(dtype=float))
    if 1 / _MOST_IMBALANCE <= ratio <= _MOST_IMBALANCE:
        return None
    return (
        f"a poor fit of the propensities: its choices were {action} "
        f"{ratio:.2g} times as often as they imply"
    )
