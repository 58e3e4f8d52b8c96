"""What a model says of each user in one event."""

from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.learning.fatigue import fatigue_factors
from crb.pipeline.learning.forecast import Uncertainty, foresee
from crb.pipeline.learning.model import Model
from crb.pipeline.learning.wear import follows_break
from crb.pipeline.records.event import Event
from crb.schemas.program import Program


@dataclass(frozen=True)
class Rationing:
    """The users whose signals are being kept for later targets."""

    held_back: Bools  # [N]
    # A new model is so unsure that no number of signals would reach a target's confidence. Those
    # who are held back are then not spent on that doubt.
    strict: bool


@dataclass(frozen=True)
class Scores:
    index: Floats  # [N] float32
    expected_kwh: Floats | None  # [N] float32, if signalled. None until a signal has been measured.
    multipliers: Floats  # [G]
    uncertainty: Uncertainty | None = None
    reserve: Floats | None = None  # [N] float32, what the index has given up for later events
    events_expected: float | None = None
    rationing: Rationing | None = None


@dataclass(frozen=True)
class Scored:
    """N users, as a model knows them."""

    model: Model
    rows: Ints  # [N], the model's
    states: Ints  # [N], or UNKNOWN
    fatigue: Floats  # [H, N]
    sizes: Floats | None = None  # [N], each user's size over their row's

    def gains(self, program: Program, users: slice | Ints) -> Floats:
        """Return a signal's gain [n, G, S] in a typical event, before the charge for its slot."""
        model = self.model
        gains = model.indices[self.rows[users]] * np.float32(model.index_scale).reshape(1)
        gains += model.multipliers[:, None].astype(np.float32)
        if self.sizes is not None:
            cost = np.array(program.by_context(program.rules.signal_cost), np.float32)[:, None]
            gains += (gains + cost) * (self.sizes[users, None, None] - 1)
        return gains


def score(program: Program, event: Event, users: Scored) -> Scores:
    """Return each user's index and expected kWh in this event.

    The tables are for a typical event and a state's typical fatigue. Where this event differs, the
    index moves by the worth of the kWh that it adds.
    """
    model, states, fatigue, sizes = users.model, users.states, users.fatigue, users.sizes
    value = program.by_context(program.rules.value_per_kwh)[event.context]
    index, rate = model.look_up(users.rows, event.context, states)
    if sizes is not None:
        cost = program.by_context(program.rules.signal_cost)[event.context]
        index += (index + np.float32(cost + model.multipliers[event.context])) * (sizes - 1)
        rate *= sizes
    terms, factor, uncertainty = model.terms, 1.0, None
    if terms and terms.event:
        after_break = follows_break(terms, event.start_us)
        factor, uncertainty = foresee(
            terms.event, event.context, event.features, event.hours, after_break
        )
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


def doubting_recovery(scores: Scores, recovery: Floats) -> Scores:
    """Return the scores with an interval that allows for no recovery at all after a break.

    Their expected kWh include the factors `recovery` [N], which no outcome has yet borne out.
    """
    if scores.expected_kwh is None or scores.uncertainty is None:
        return scores
    # The users with the highest expected kWh are the likeliest to be selected.
    weights = np.square(scores.expected_kwh.clip(0), dtype=float) + 1e-30
    assumed = float(np.average(1 - 1 / recovery, weights=weights))
    variance = scores.uncertainty.shared_relative + assumed**2
    return replace(scores, uncertainty=replace(scores.uncertainty, shared_relative=variance))


def score_by_load(load_kw: Floats, contexts: int) -> Scores:
    """Return scores that rank the largest load first, and an unknown load as the median."""
    known = ~np.isnan(load_kw)
    index = np.where(known, load_kw, np.median(load_kw[known])).astype(np.float32)
    # Nobody is worthless for want of load: a home with solar panels may show none.
    return Scores(
        index - min(index.min() - np.float32(1e-3), np.float32(0)), None, np.zeros(contexts)
    )
