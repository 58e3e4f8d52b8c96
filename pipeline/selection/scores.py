"""What a model says of each user in one event."""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.learning.fatigue import fatigue_factors
from crb.pipeline.learning.forecast import Uncertainty, foresee
from crb.pipeline.learning.model import Model
from crb.pipeline.records.event import Event
from crb.schemas.program import Program


@dataclass(frozen=True)
class Scores:
    index: Floats  # [N] float32
    expected_kwh: Floats | None  # [N] float32, if signalled. None until a signal has been measured.
    multipliers: Floats  # [G]
    uncertainty: Uncertainty | None = None


def score(
    program: Program,
    event: Event,
    model: Model,
    rows: Ints,
    states: Ints,
    fatigue: Floats,
    sizes: Floats | None = None,
) -> Scores:
    """For the model's `rows` [N], given `fatigue` [H, N] and each user's size over their row's.

    The tables are for a typical event and a state's typical fatigue. Where this event differs, the
    index moves by the worth of the kWh that it adds.
    """
    value = program.by_context(program.rules.value_per_kwh)[event.context]
    index, rate = model.look_up(rows, event.context, states)
    if sizes is not None:
        cost = program.by_context(program.rules.signal_cost)[event.context]
        index += (index + np.float32(cost + model.multipliers[event.context])) * (sizes - 1)
        rate *= sizes
    terms, factor, uncertainty = model.terms, 1.0, None
    if terms and terms.event:
        factor, uncertainty = foresee(terms.event, event.context, event.features, event.hours)
    expected_kwh = rate * np.float32(factor * event.hours)
    if (
        terms
        and terms.fatigue
        and (*terms.fatigue.half_lives_days,) == program.states.half_lives_days
    ):
        factors = fatigue_factors(np.array(terms.fatigue.rates, np.float32), fatigue)
        expected_kwh *= factors / np.array(terms.fatigue.by_state, np.float32)[states]
    index += np.float32(value) * (expected_kwh - rate * np.float32(model.typical_hours))
    unmeasured = terms is not None and terms.event is None
    return Scores(index, None if unmeasured else expected_kwh, model.multipliers, uncertainty)


def score_by_load(load_kw: Floats, contexts: int) -> Scores:
    """The largest first, and a user of unknown load as the median one."""
    known = ~np.isnan(load_kw)
    index = np.where(known, load_kw, np.median(load_kw[known])).astype(np.float32)
    # Nobody is worthless for want of load: a home with solar panels may show none.
    return Scores(
        index - min(index.min() - np.float32(1e-3), np.float32(0)), None, np.zeros(contexts)
    )
