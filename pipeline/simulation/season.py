"""A season as a program meets it: a real calendar, no states, late and noisy outcomes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.policies.names import LARGEST, ORACLE, RANDOM
from crb.pipeline.records.features import LOAD_KW
from crb.pipeline.simulation.world import Response, event_id, home_ids, measured
from crb.schemas.inputs import Batch, Context, EnrollmentBatch
from crb.schemas.program import Exploration, Program

RIVALS = (ORACLE, LARGEST, RANDOM)
_NOTICE = timedelta(hours=4)
_METERING_DELAY = timedelta(days=2)


@dataclass(frozen=True)
class SeasonEvent:
    start: datetime
    hours: float
    features: dict[str, float]
    effects_kw: Floats  # [N], of a signal to a rested user who takes part
    takes_part: Bools  # [N]
    errors_kw: Floats  # [N], the baseline's


@dataclass(frozen=True)
class SimulatedSeason:
    """A simulated fleet and its events."""

    features: dict[str, list[Any]]  # Each for the N users.
    fatigue_rates: Floats  # [N]: an effect goes with exp(−rate × fatigue).
    event: Callable[[int], SeasonEvent]  # By its number, from 0.
    fatigue_half_life_days: float = 3.0  # Infinite where users never recover.
    patience: Floats | float = math.inf  # [N], the signals after which a user gives up for good


class SeasonWorld:
    """Plays a simulated season as a `World`.

    For an `oracle`, each user's true mean effect is sent as their load before each event.
    """

    def __init__(self, season: SimulatedSeason, program: Program, *, oracle: bool = False) -> None:
        self.user_ids, self.response = home_ids(len(season.fatigue_rates)), 1.0
        self._season, self._program, self._oracle = season, program, oracle
        self._played, self._event = 0, season.event(0)
        self._fatigue, self._signals = np.zeros((2, len(self.user_ids)))

    def enrollment(self) -> EnrollmentBatch:
        return self._joining(self._season.event(0).start - timedelta(days=1), self._season.features)

    def context(self) -> Context:
        event, contexts = self._event, self._program.contexts
        binned = contexts.bins and contexts.bins.keys() <= event.features.keys()
        return Context(
            event_id=event_id(self._played),
            announced_at=event.start - _NOTICE,
            start=event.start,
            end=event.start + timedelta(hours=event.hours),
            context=None if binned else contexts.names[0],
            features=event.features,
            mode="simulated",
        )

    def news(self) -> list[Batch]:
        if not self._oracle:
            return []
        return [self._joining(self._event.start - _NOTICE, {LOAD_KW: self._effects_kw().tolist()})]

    def respond(self, signalled: Bools) -> Response:
        event, context = self._event, self.context()
        true_kwh = event.hours * self._effects_kw() * (signalled & event.takes_part)
        kwh, at = (true_kwh + event.hours * event.errors_kw).round(4), context.end + _METERING_DELAY
        self._played += 1
        self._event = self._season.event(self._played)
        days = (self._event.start - event.start) / timedelta(days=1)
        kept = 0.5 ** (days / self._season.fatigue_half_life_days)
        self._fatigue = (self._fatigue + signalled) * kept
        self._signals += signalled
        outcomes = measured(context.event_id, self.user_ids, signalled, kwh, at)
        return Response(true_kwh, outcomes, at)

    def _effects_kw(self) -> Floats:
        tiredness = np.exp(-self._season.fatigue_rates * self._fatigue)
        willing = self._signals < self._season.patience
        return np.asarray(self.response * self._event.effects_kw * tiredness * willing)

    def _joining(self, at: datetime, features: dict[str, Any]) -> EnrollmentBatch:
        return EnrollmentBatch.model_construct(
            user_id=self.user_ids, action="join", observed_at=at, features=features or None
        )


def rivals_program(policy: str, program: Program) -> Program:
    """Return the program for a policy that does not learn: by load, or by lot for `random`."""
    epsilon = float(policy == RANDOM)
    exploration = Exploration(mode="paper", start=epsilon, end=epsilon)
    return program.model_copy(update={"exploration": exploration})
