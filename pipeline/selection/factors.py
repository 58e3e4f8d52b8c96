"""Breaks one user's expected kWh into factors, relative to a user of whom nothing is known."""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import UNKNOWN
from crb.pipeline.learning.feature_terms import relative_sizes
from crb.pipeline.learning.forecast import foresee
from crb.pipeline.learning.model import Model
from crb.pipeline.records.event import Event
from crb.pipeline.records.features import UserFeatures


@dataclass(frozen=True)
class Factor:
    cause: str
    factor: float


def find_factors(
    model: Model,
    event: Event,
    row: int,
    cohort_row: int,
    features: UserFeatures,
    expected_kwh: float,
) -> list[Factor]:
    """Return the factors that explain one user's expected kWh, the strongest first.

    Together they lead from the kWh of an unknown user (the model's last row) to `expected_kwh`.
    """
    terms = model.terms
    if terms is None or terms.event is None:
        return []
    # Against a rested user, or against the mean over observed states.
    states = np.full(3, 0 if terms.fatigue else UNKNOWN)
    rows = np.array([len(model.indices) - 1, cohort_row, row])
    anyone, cohort, own = model.look_up(rows, event.context, states)[1].tolist()
    if min(anyone, cohort) <= 0 or own == 0:
        return []

    factors, size, known = [Factor("cohort", cohort / anyone)], 1.0, UserFeatures()
    for name in sorted({*features.numbers, *features.labels}):
        known.numbers.update({name: features.numbers[name]} if name in features.numbers else {})
        known.labels.update({name: features.labels[name]} if name in features.labels else {})
        before, size = size, float(relative_sizes(terms.size, known, 1)[0])
        factors.append(Factor(name, size / before))
    own *= size if row >= model.users else 1
    response, _ = foresee(terms.event, event.context, event.features, event.hours)
    wear = model.wear_at(rows[-1:], event.start_us)
    worn, healed = (float(np.exp(each[0])) for each in wear) if wear else (1.0, 1.0)
    own *= healed
    factors.append(Factor("lasting wear", 1 / worn))
    factors.append(Factor("own readings", own * worn / cohort / size))
    state = "recent signals" if terms.fatigue else "state"
    factors.append(Factor(state, expected_kwh / (own * event.hours * response)))
    telling = [each for each in factors if abs(each.factor - 1) > 0.005]
    return sorted(telling, key=lambda each: -abs(np.log(max(each.factor, 1e-9))))
