"""Derives a state for users without telemetry, from their own recent signals and responses.

Each past signal weighs 1 when its event ends, and half as much after each half-life. The sum
gives a fatigue level from 0 to 3. A user has *missed* if their last measured response, in kWh an
hour, was at most zero or at most half of the mean of their earlier ones.
"""

from collections.abc import Iterable

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Past
from crb.schemas.fields import DAY_US
from crb.schemas.program import FATIGUE_LEVELS, States

# With the default half-life of a week: one signal in the last 12 days, two lately, three lately.
_LEVEL_EDGES = (0.3, 1.0, 2.0)
_HALF_LIVES_REMEMBERED = 6


def memory_us(settings: States) -> int:
    """Return how long after its end an event affects derived states."""
    return round(_HALF_LIVES_REMEMBERED * settings.fatigue_half_life_days * DAY_US)


def derive_states(
    settings: States, event: Event, pasts: Iterable[Past], users: int
) -> tuple[Ints, Floats]:
    """Return each user's position in DERIVED_STATES [users], and fatigue [H, users].

    `pasts` come oldest first.
    """
    fatigue = np.zeros((len(settings.half_lives_days), users))
    missed = np.zeros(users, bool)
    total_kw = np.zeros(users)
    responses = np.zeros(users, np.int32)
    for past in pasts:
        age_us = max(event.start_us - past.event.end_us, 0)
        later = past.event.order >= event.order or past.event.announced_us > event.announced_us
        if later or age_us > memory_us(settings):
            continue
        signalled = np.flatnonzero(past.signalled)
        for own, half_life_days in zip(fatigue, settings.half_lives_days, strict=True):
            own[signalled] += 0.5 ** (age_us / DAY_US / half_life_days)
        measured = signalled[~np.isnan(past.reduction_kwh[signalled])]
        response_kw = past.reduction_kwh[measured] / past.event.hours
        usual_kw = total_kw[measured] / np.maximum(responses[measured], 1)
        missed[measured] = response_kw <= np.maximum(usual_kw / 2, 0)
        total_kw[measured] += response_kw
        responses[measured] += 1
    level: Ints = np.searchsorted(_LEVEL_EDGES, fatigue[0])
    level[missed] += FATIGUE_LEVELS
    return level.astype(np.int8), fatigue.astype(np.float32)
