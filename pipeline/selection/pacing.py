"""Spreading users' limited signals over a season in which most events have a target.

A target needs the fewest signals if the best users deliver it, but they may have only so many. So
each user is *due* in a share of the events: their signals left, over the events left. A target is
met from the best of those who are due, and the others are *held back* until those who are due
add little more. Every event then has about the same kW to draw on as the first.

Who is due follows by systematic sampling along the ranking, from a start that moves with each
event. Large and small users are thus due in their right numbers every time. Nothing is drawn by
lot, so each user's probability in the decision stays exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.records.event import Event
from crb.pipeline.selection.scores import Rationing, Scores

# Steps of the golden ratio spread the events' starts most evenly.
_EVENT_STEP = (5**0.5 - 1) / 2
# Tuned. Those who are held back keep this share of their gain. One of them is thus taken sooner
# than a dozen users who together add as little. Under strict rationing they keep only their order.
_GAIN_KEPT, _GAIN_KEPT_IF_STRICT = 0.08, 1e-3
# Tuned. Signals are spent this much faster than evenly. Early targets need wider margins, since
# less is known, and signals that are left when the events end are worth nothing.
_HASTE = 1.2


@dataclass(frozen=True)
class Pace:
    """How often each of N users can take part, if their limits are to last."""

    shares: Floats  # [N], of the events that are left, from 0 to 1
    signals_left: Floats  # [N], before this event
    events_expected: float  # After this one.
    earlier_events: int


def hold_back(event: Event, scores: Scores, pace: Pace, *, model_is_new: bool) -> Scores:
    """Return scores in which the users who are not due rank below nearly all who are."""
    order = np.argsort(-scores.index, kind="stable")
    turns = (
        np.cumsum(np.minimum(_HASTE * pace.shares[order], 1))
        + pace.earlier_events * _EVENT_STEP % 1
    )
    held_back = np.empty(len(order), bool)
    held_back[order] = np.diff(np.floor(turns), prepend=0) == 0
    gains = np.maximum(scores.index + np.float32(scores.multipliers[event.context]), 0)
    kept = _GAIN_KEPT_IF_STRICT if model_is_new else _GAIN_KEPT
    given_up = gains * held_back * np.float32(1 - kept)
    return replace(
        scores,
        index=scores.index - given_up,
        reserve=given_up if scores.reserve is None else scores.reserve + given_up,
        events_expected=pace.events_expected,
        rationing=Rationing(held_back, strict=model_is_new),
    )
