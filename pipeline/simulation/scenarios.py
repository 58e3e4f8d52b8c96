"""The built-in fleets.

Both have six contexts g, fatigue x in 0..3 and willingness z in {0, 1}, with state s = 4z + x.
A signal raises fatigue by one with chance `up`, and a rest lowers it by one with chance `down`.
The user is then willing with a chance that falls with the new fatigue. Only a willing, signalled
user yields anything. The paper gives no transition kernel, so this one is our own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.planning.problem import Problem
from crb.schemas.fields import budget_count

USERS, EVENTS = 500, 100  # Unless the caller asks for others.
_CONTEXTS = 6
_LEVELS = 4
_STATES = 2 * _LEVELS
_CONTEXT = np.arange(_CONTEXTS)[:, None]
_FATIGUE = np.arange(_LEVELS)
_STATE_LABELS = tuple(f"{z}-fatigue-{x}" for z in ("unwilling", "willing") for x in range(_LEVELS))


@dataclass(frozen=True)
class _UserParameters:
    cohorts: Ints  # [N]
    size_kwh: Floats  # [N]
    up: Floats  # [N]
    down: Floats  # [N]
    willingness: Floats  # [N]
    willingness_shape: Floats  # [G, X]
    reward_shapes: Floats  # [cohorts, G, X]

    def models(self, users: slice | Ints) -> tuple[Floats, Floats]:
        up, down = self.up[users, None, None], self.down[users, None, None]
        count = len(up)
        stay = np.eye(_LEVELS)
        fall, rise = stay[np.maximum(_FATIGUE - 1, 0)], stay[np.minimum(_FATIGUE + 1, _LEVELS - 1)]
        fatigue = np.stack([stay + down * (fall - stay), stay + up * (rise - stay)], axis=2)
        willing = self.willingness[users, None, None] * self.willingness_shape
        by_state = np.tile(fatigue.astype(np.float32), (1, 2, 1, 2))  # [n, S, 2, S]
        by_context = np.concatenate([1 - willing, willing], axis=2, dtype=np.float32)  # [n, G, S]
        transitions = by_state[:, None] * by_context[:, :, None, None]

        rewards = np.zeros((count, _CONTEXTS, _STATES, 2), np.float32)
        shapes = self.reward_shapes[self.cohorts[users]]
        rewards[:, :, _LEVELS:, 1] = self.size_kwh[users, None, None] * shapes
        return transitions, rewards


@dataclass(frozen=True)
class Scenario:
    context_labels: tuple[str, ...]
    state_labels: tuple[str, ...]
    cohort_labels: tuple[str, ...]
    noise_kwh: float  # The standard deviation of the meter's error, on every user.
    context_transitions: Floats  # [G, G]
    draw_users: Callable[[int, np.random.Generator], _UserParameters]
    discount: float = 0.97
    budget_share: float = 0.2

    def draw(self, users: int, seed: int) -> Problem:
        drawn = self.draw_users(users, np.random.default_rng(seed))
        return Problem(
            users=users,
            user_models=drawn.models,
            context_transitions=self.context_transitions,
            budgets=np.full(_CONTEXTS, float(budget_count(self.budget_share, users))),
            discount=self.discount,
            initial_context=np.full(_CONTEXTS, 1 / _CONTEXTS),
            initial_states=np.full(_STATES, 1 / _STATES),
            cohorts=drawn.cohorts,
        )


def _paper_users(users: int, rng: np.random.Generator) -> _UserParameters:
    return _UserParameters(
        cohorts=np.zeros(users, np.int64),
        size_kwh=rng.uniform(8, 12, users),
        up=rng.uniform(0.5, 0.9, users),
        down=rng.uniform(0.2, 0.5, users),
        willingness=rng.uniform(0.6, 0.95, users),
        willingness_shape=(1 - 0.15 * _FATIGUE) * (1 - 0.04 * _CONTEXT),
        reward_shapes=1 / ((_CONTEXT - _FATIGUE)[None] ** 2 + 1),
    )


def _heat_wave_users(users: int, rng: np.random.Generator) -> _UserParameters:
    cooling = rng.permutation(users) % 2
    by_context = np.array([[0.6] * _CONTEXTS, [0.6, 0.9, 1.4, 2.2, 3.2, 4.4]])
    return _UserParameters(
        cohorts=cooling,
        size_kwh=rng.lognormal(0, 0.5, users),
        up=np.where(cooling, rng.uniform(0.7, 0.95, users), rng.uniform(0.1, 0.3, users)),
        down=np.where(cooling, rng.uniform(0.05, 0.15, users), rng.uniform(0.3, 0.6, users)),
        willingness=rng.uniform(0.7, 0.95, users),
        willingness_shape=np.tile(1 - 0.2 * _FATIGUE, (_CONTEXTS, 1)),
        reward_shapes=by_context[:, :, None] * np.array([1, 0.7, 0.4, 0.15]),
    )


SCENARIOS = {
    "paper": Scenario(
        context_labels=tuple(f"level-{g}" for g in range(_CONTEXTS)),
        state_labels=_STATE_LABELS,
        cohort_labels=("all",),
        noise_kwh=1.5,
        context_transitions=np.full((_CONTEXTS, _CONTEXTS), 1 / _CONTEXTS),
        draw_users=_paper_users,
    ),
    "heat-wave": Scenario(
        context_labels=("mild", "warm", "very-warm", "hot", "very-hot", "extreme"),
        state_labels=_STATE_LABELS,
        cohort_labels=("steady", "cooling"),
        noise_kwh=0.3,
        context_transitions=np.array(
            [
                [0.70, 0.25, 0.05, 0.00, 0.00, 0.00],
                [0.30, 0.45, 0.20, 0.05, 0.00, 0.00],
                [0.10, 0.30, 0.35, 0.20, 0.05, 0.00],
                [0.00, 0.15, 0.30, 0.30, 0.20, 0.05],
                [0.00, 0.05, 0.20, 0.25, 0.30, 0.20],
                [0.00, 0.00, 0.20, 0.25, 0.25, 0.30],
            ]
        ),
        draw_users=_heat_wave_users,
    ),
}
