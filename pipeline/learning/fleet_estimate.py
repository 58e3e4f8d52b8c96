"""A fleet as the evidence shows it, and the planning problem that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.planning.problem import Problem
from crb.schemas.model_terms import ModelTerms
from crb.schemas.program import Program


@dataclass(frozen=True)
class Responses:
    """Tables of R = N + K + 1 rows, in the order of `Model`'s. Rates are in kWh for each hour."""

    effects: Floats  # [R, G, S] float32, what a signal adds
    optimism: Floats  # [R, G, S] float32, what planning adds to an effect that is still in doubt
    # [R, G, S], perhaps a broadcast view: what being in a state yields without a signal.
    resting: Floats
    bias: Floats  # [R], what a user's baseline shows as a reduction without any signal
    untried: Bools  # [R, G, S], where the context, state or cohort has had too few signals to judge
    plausible: float  # The most that an untried signal is taken to be able to add.
    terms: ModelTerms | None = None


@dataclass(frozen=True)
class FleetEstimate:
    responses: Responses
    transitions: Callable[[Ints], Floats]  # From rows [n] to [n, G, S, 2, S] float32
    context_transitions: Floats  # [G, G]
    context_shares: Floats  # [G], a distribution
    state_shares: Floats  # [S], a distribution
    typical_hours: float
    budgets: Callable[[int], Floats]  # From a number of users to signals [G]

    def problem(self, program: Program, rows: Ints, *, optimistic: bool = True) -> Problem:
        """These rows [n] compete for the budget, with rewards in the program's currency."""
        value = np.array(program.by_context(program.rules.value_per_kwh), np.float32)[:, None]
        cost = np.array(program.by_context(program.rules.signal_cost), np.float32)[:, None]
        worth = value * np.float32(self.typical_hours)

        def user_models(users: slice | Ints) -> tuple[Floats, Floats]:
            chosen = rows[users]
            effects = self.responses.effects[chosen]
            if optimistic:
                effects += self.responses.optimism[chosen]
            resting = worth * self.responses.resting[chosen]
            rewards = np.stack([resting, resting + (worth * effects - cost)], axis=-1)
            return self.transitions(chosen), rewards

        return Problem(
            users=len(rows),
            user_models=user_models,
            context_transitions=self.context_transitions,
            budgets=self.budgets(len(rows)),
            discount=program.discount,
            initial_context=self.context_shares,
            initial_states=self.state_shares,
        )
