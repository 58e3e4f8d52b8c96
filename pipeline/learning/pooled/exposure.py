"""What scales a signal's effect over time: fatigue, lasting wear and the fleet's level.

The effect is multiplied by its *exposure*, exp(−rates · columns). The columns are, in order:

- fatigue, at each half-life;
- wear: the user's earlier signals, which count in part once a break between seasons has passed;
- the trend: the event's number;
- only where the evidence has a break: the user's signals in earlier seasons, which lets the data
  say how much wear outlasts a break, and a step in the level at each of the latest breaks.

Wear and the trend have spike-and-slab priors, so a steady fleet pays almost nothing for them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_ndtr, softmax

from crb.pipeline.arrays import Floats
from crb.pipeline.learning import constants
from crb.pipeline.learning.fatigue import MOST_LOG_FACTOR, fatigue_before
from crb.pipeline.learning.wear import breaks_before, lasting_signals
from crb.pipeline.records.evidence import Evidence

_MOST_BREAKS = 3
# Which of wear and the trend each model has. None has wear alone: whatever lowers the readings of
# all chosen users at once, such as a drifting baseline, would pass for it.
_MODELS = np.array([[False, False], [False, True], [True, True]])
_VARIANCE_OF_ABSENT = 1e-12


@dataclass(frozen=True)
class Exposure:
    """The layout of the H columns, for T events with B breaks."""

    half_lives_days: tuple[float, ...]  # Of fatigue. There are none where states are observed.
    usual_wear: float  # The mean of the column for wear, over the sample's signals.
    level_columns: Floats  # [1 + B, T + 1]: the trend and the steps, up to the next event

    @classmethod
    def of(cls, sample: Evidence, half_lives_days: tuple[float, ...]) -> Self:
        """Lay out the columns. They are centred, so that their rates leave the mean effect be."""
        numbers = np.arange(len(sample.contexts) + 1.0)
        breaks = np.flatnonzero(breaks_before(sample.start_us))[-_MOST_BREAKS:]
        columns = np.vstack([numbers, numbers >= breaks[:, None]])
        wear = lasting_signals(sample)[0][:-1][sample.signalled]
        return cls(
            half_lives_days=half_lives_days,
            usual_wear=float(wear.sum(dtype=float)) / max(len(wear), 1),
            level_columns=columns - columns.mean(axis=1, keepdims=True),
        )

    @property
    def fatigue(self) -> slice:
        """Return the positions of fatigue among the columns."""
        return slice(len(self.half_lives_days))

    @property
    def wear_and_trend(self) -> tuple[int, int]:
        """Return the positions of wear and the trend among the columns."""
        return len(self.half_lives_days), len(self.half_lives_days) + 1

    def columns(self, evidence: Evidence) -> list[Floats]:
        """Return the H columns at each event's start. Each broadcasts to [T, n]."""
        wear, *old_wear = (each[:-1] for each in lasting_signals(evidence))
        wear -= self.usual_wear
        trend, *steps = self.level_columns[:, :-1, None]
        return [*fatigue_before(evidence, self.half_lives_days), wear, trend, *old_wear, *steps]

    def prior_sds(self, spreads: Floats) -> Floats:
        """Return the rates' prior standard deviations [H], given those of the columns [H]."""
        steps = len(self.level_columns) - 1
        breaks = [constants.OLD_WEAR_SD, *[constants.BREAK_SD] * steps] if steps else []
        fatigue = constants.FATIGUE_SD / spreads[self.fatigue]
        return np.array([*fatigue, constants.WEAR_SD, constants.TREND_SD, *breaks])

    def wear_rate(self, rates: Floats) -> tuple[float, float]:
        """Return the wear that one signal adds, and the share of it that outlasts a break."""
        wear, trend = self.wear_and_trend
        rate, kept = float(rates[wear]), constants.WEAR_KEPT_OVER_BREAK
        if len(self.level_columns) > 1 and rate > 0:
            kept = float(np.clip(kept * (1 + rates[trend + 1] / rate), 0, 1))
        return rate, kept

    def wear(self, rates: Floats, evidence: Evidence) -> Floats:
        """Return what all of their signals have taken off the logarithm of users' effects [n]."""
        wear, trend = self.wear_and_trend
        total = np.zeros(len(evidence.cohorts))
        for place, signals in zip((wear, trend + 1), lasting_signals(evidence), strict=False):
            total += rates[place] * signals[-1]
        return total.clip(-MOST_LOG_FACTOR, MOST_LOG_FACTOR)

    def levels(self, rates: Floats) -> Floats:
        """Return the exposure of a user without fatigue or wear, up to the next event [T + 1]."""
        wear, trend = self.wear_and_trend
        level_rates = np.append(rates[trend], rates[trend + 2 :])
        logs = rates[wear] * self.usual_wear - level_rates @ self.level_columns
        return np.asarray(np.exp(logs.clip(-MOST_LOG_FACTOR, MOST_LOG_FACTOR)))


def sparse_prior_variances(precision: Floats, score: Floats) -> Floats:
    """Return normal priors' variances [2] for wear and the trend that act as a spike and a slab.

    The two rates have the log-likelihood score · rates − rates · precision · rates / 2. Each is
    either exactly 0 or normal, and wear is never negative. The variances are those under which the
    mode is that posterior's mean. Wear that is not nearly certain is left out, so that no user
    is rested, or reported as worn, on a doubt.
    """
    slab = np.square([constants.WEAR_SD, constants.TREND_SD])
    logs, means = np.log(constants.CHANGE_CHANCES), np.zeros(_MODELS.shape)
    for model, present in enumerate(_MODELS):
        prior = np.diag(slab * present)
        growth = np.eye(2) + prior @ precision
        covariance = np.linalg.solve(growth, prior)
        means[model] = covariance @ score
        logs[model] += (score @ means[model] - np.linalg.slogdet(growth)[1]) / 2
        if present[0]:
            logs[model] += np.log(2) + log_ndtr(means[model, 0] / np.sqrt(covariance[0, 0]))
    if softmax(logs)[-1] < constants.CHANCE_TO_BELIEVE_WEAR or means[-1, 0] <= 0:
        logs[-1] = -np.inf
    mean = softmax(logs) @ means
    pull = np.abs(score - precision @ mean)
    return np.asarray(np.clip(np.abs(mean) / (pull + 1e-300), _VARIANCE_OF_ABSENT, slab))
