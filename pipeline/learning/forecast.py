"""How an event differs from what a model's tables hold, and how far its forecast may be off."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from crb.pipeline.arrays import Floats
from crb.pipeline.learning import constants
from crb.schemas.model_terms import EventTerms

UNCHECKED_BASELINE = (
    "the forecast may be far off, and its interval is widened: there are outcomes of signalled "
    "users alone, so the baseline's error cannot be told from the effect; send outcomes for "
    "unsignalled users too, or baseline_bias_kwh"
)
AFTER_BREAK = (
    "the forecast's interval is widened: no event has been measured since a long break, in which "
    "users may have changed, and are taken to have partly recovered from any lasting wear"
)
FEW_LIKE_EVENTS = (
    "the forecast's interval is wide, since few events like this one have been measured"
)


@dataclass(frozen=True)
class Uncertainty:
    """The forecast error of the kWh that some signals will save.

    The part that the signals share does not average out.
    """

    shared_relative: float  # A variance, as a share of the expected total squared.
    shared_kwh: float  # A standard deviation, for each signal.
    own_relative: float  # A variance, as a share of each signal's expected kWh squared.
    own_kwh: float  # A standard deviation, for each signal.
    least_relative: float
    notes: tuple[str, ...] = ()  # Why it is wider than the readings alone would make it.

    def sd(self, signals: ArrayLike, total_kwh: ArrayLike, squares: ArrayLike) -> Floats:
        """Return the standard deviation of the signals' total kWh.

        The arguments are their number, and the sums of their expected kWh and of its squares.
        """
        shared = self.shared_relative * np.square(total_kwh)
        shared += np.square(np.multiply(self.shared_kwh, signals))
        own = np.multiply(self.own_relative, squares) + np.multiply(self.own_kwh**2, signals)
        sd: Floats = np.sqrt(np.maximum(shared + own, self.least_relative * np.square(total_kwh)))
        return sd

    def quantile(self, expected_kwh: Floats, chance: float) -> float:
        """Return the kWh below which the total of these signals [n] stays with that chance."""
        each = expected_kwh.astype(float)
        sd = float(self.sd(len(each), each.sum(), each @ each))
        return float(each.sum()) + NormalDist().inv_cdf(chance) * sd

    def interval(self, expected_kwh: Floats) -> tuple[float, float]:
        """Return the 90% prediction interval of these signals' total kWh."""
        return self.quantile(expected_kwh, 0.05), self.quantile(expected_kwh, 0.95)


def foresee(
    terms: EventTerms,
    context: int,
    features: Mapping[str, float],
    hours: float,
    after_break: bool = False,
) -> tuple[float, Uncertainty]:
    """Return the factor on the tables' effects in this event, and what is then left in doubt."""
    scaled = [
        (features.get(name, mean) - mean) / sd for name, (mean, sd) in terms.covariates.items()
    ]
    row = np.concatenate(
        [
            [1],
            np.eye(len(terms.levels))[context],
            np.clip(scaled, -constants.MOST_FEATURE_SDS, constants.MOST_FEATURE_SDS),
        ]
    )
    mean_variance = float(row @ np.array(terms.covariance) @ row)
    variance = mean_variance + terms.event_variance
    level, unit_kwh = terms.levels[context], terms.mean_kw * hours
    factor, relative, shared_kwh = 1.0, 0.0, variance**0.5 * unit_kwh
    if level >= constants.LEAST_LEVEL:
        factor = float(np.clip(row @ terms.coefficients / level, *constants.EVENT_FACTORS))
        relative, shared_kwh = variance / (factor * level) ** 2, 0.0
    constant, share = terms.user_variance
    notes = {
        UNCHECKED_BASELINE: terms.unchecked_bias_kw > 0,
        AFTER_BREAK: after_break,
        FEW_LIKE_EVENTS: mean_variance
        > (constants.NOTED_RELATIVE_SD * max(factor * level, 1)) ** 2,
    }
    return factor, Uncertainty(
        shared_relative=relative + constants.MISFIT_SD**2 + after_break * constants.BREAK_SD**2,
        shared_kwh=float(np.hypot(shared_kwh, terms.unchecked_bias_kw * hours)),
        own_relative=share,
        own_kwh=constant**0.5 * hours,
        least_relative=terms.least_relative_variance,
        notes=tuple(note for note, applies in notes.items() if applies),
    )
