"""The default estimates: fleet, cohort, group and user, each shrunk to the level above.

What users share is fitted on a sample. Each user's own tables then follow in one pass, block by
block. docs/learning.md describes the model.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.fatigue import fatigue_factors
from crb.pipeline.learning.fleet_estimate import Responses, Tally
from crb.pipeline.learning.pooled.cohort_priors import CohortPriors
from crb.pipeline.learning.pooled.event_response import fit_event_terms
from crb.pipeline.learning.pooled.families import Families
from crb.pipeline.learning.pooled.shared_fit import SharedFit, UserFit
from crb.pipeline.learning.pooled.transitions import TransitionPrior, UserTransitions
from crb.pipeline.learning.wear import breaks_before
from crb.pipeline.records.evidence import Evidence, ShardedEvidence
from crb.schemas.model_terms import FatigueTerms, ModelTerms, StateTerms, WearTerms
from crb.schemas.program import FATIGUE_LEVELS, Program

_MOST_BREAKS = 20  # Still older seasons all weigh the same, so that no weight underflows.
_BLOCK_CELLS = 2**17
# More threads than this would mostly wait for the interpreter.
_MOST_THREADS = 4


@dataclass(frozen=True)
class PooledFit:
    """The `Estimator` of the pooled method."""

    shared: SharedFit
    cohorts: CohortPriors
    transitions: TransitionPrior
    terms: ModelTerms

    @classmethod
    def of(cls, evidence: ShardedEvidence, recency: Floats, program: Program) -> Self:
        """Fit what users share. `recency` [T] is each event's weight, apart from breaks."""
        cells = len(program.contexts.names), len(program.states.names) + 1
        half_lives_days = program.states.half_lives_days
        seasons = np.cumsum(breaks_before(evidence.start_us))
        later_breaks = np.minimum(seasons[-1:] - seasons, _MOST_BREAKS)
        kept = constants.EVIDENCE_KEPT_OVER_BREAK**later_breaks
        families = Families.of(evidence, cells[0] * cells[1])
        sample = evidence.take(families.sample)
        shared, sampled = SharedFit.of(sample, families, recency, cells, half_lives_days)
        event_terms = fit_event_terms(sample, shared, sampled)
        memberships = sampled.posterior.memberships.T
        # Users change over a break, but what is known of the population is as good as it was.
        shared, recency = shared.discounted(kept), recency * kept
        return cls(
            shared,
            CohortPriors.fit(shared, evidence, _block_users(cells)),
            TransitionPrior.fit(sample, recency, shared.fit.transitions, memberships),
            ModelTerms(
                size=shared.fit.sizes.terms,
                fatigue=_fatigue_terms(shared, sampled),
                wear=_wear_terms(shared, sample),
                event=event_terms,
                states=None if half_lives_days else _state_terms(shared, sampled),
            ),
        )

    @property
    def weights(self) -> Floats:
        return self.shared.baseline.screen.recency

    @property
    def large_kw(self) -> float:
        """Return a large but ordinary reading."""
        screen = self.shared.baseline.screen
        return screen.unit_kwh_per_hour * float(screen.large.min(initial=np.inf))

    def apply(
        self, evidence: Evidence, shape: tuple[int, int, int]
    ) -> tuple[Responses, Callable[[Ints], Floats]]:
        """Return responses and transitions of `shape` (R, G, S).

        Rows past the users are for newcomers.

        Only for observed states does planning count what a state yields without a signal.
        """
        shared, priors, fatigue = self.shared, self.cohorts, self.terms.fatigue
        rows, screen, families = shape[0], shared.baseline.screen, shared.families
        block_users, unit = _block_users(screen.cells), np.float32(screen.unit_kwh_per_hour)
        by_state = unit * np.array(fatigue.by_state if fatigue else [1], np.float32)
        newcomers = np.append(np.arange(len(priors.mean_sizes) - 1), UNKNOWN)
        cohorts = np.concatenate([evidence.cohorts, newcomers])[:rows]
        family = families.of_cohort[cohorts].astype(np.int8)

        effects, optimism = np.empty(shape, np.float32), np.empty(shape, np.float32)
        bias, memberships = (
            np.empty(rows, np.float32),
            np.empty((rows, len(priors.shares)), np.float32),
        )

        wear = np.empty(rows, np.float32)

        def fill(start: int) -> Tally:
            block = slice(start, min(start + block_users, rows))
            own = cohorts[block]
            readings = _rows(evidence, block, own)
            users = shared.apply(readings, priors.shares[:, own], priors.mean_sizes[own])
            posterior, measured = users.posterior, users.signals
            mean, posterior_sd = shared.effects(users)
            sizes = (posterior.memberships * posterior.sizes).sum(axis=0).astype(np.float32)
            added = constants.OPTIMISM * posterior_sd
            added += shared.fit.shapes.prior_bonus * np.abs(sizes)
            today, wear[block] = shared.today(readings, users)
            mean *= today
            added *= today
            np.multiply(mean[:, :-1].transpose(2, 0, 1), by_state, out=effects[block])
            np.multiply(added[:, :-1].transpose(2, 0, 1), by_state, out=optimism[block])
            bias[block] = unit * (measured.baseline.bias + posterior.biases)
            memberships[block] = posterior.memberships.T
            by_cell = np.bincount(
                measured.cells, measured.recency * measured.lengths, np.prod(screen.cells)
            )
            return Tally(
                np.bincount(measured.events, minlength=len(screen.recency)).astype(float),
                by_cell.reshape(screen.cells).astype(float),
                np.bincount(
                    family[block], measured.by_user(measured.recency), families.count
                ).astype(float),
            )

        if rows <= block_users:
            tally = fill(0)
        else:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
                tally = reduce(add, threads.map(fill, range(0, rows, block_users)))

        resting = shared.baseline.fleet_errors[:, :-1] * unit * (not shared.derived)
        resting = (resting - resting.mean(axis=1, keepdims=True)).astype(np.float32)
        responses = Responses(
            effects, optimism, np.broadcast_to(resting, shape), bias, family, tally, wear
        )
        history = evidence.states, evidence.signalled, evidence.contexts, screen.recency
        return responses, UserTransitions(self.transitions, *history, memberships)


def _block_users(cells: tuple[int, int]) -> int:
    return max(_BLOCK_CELLS // (cells[0] * cells[1]), 64)


def _fatigue_terms(shared: SharedFit, sampled: UserFit) -> FatigueTerms | None:
    """Return the fatigue rates and each derived state's factor, or None for observed states.

    A state's factor is that of the signals in it, or else of those at the same level.
    """
    if not shared.derived:
        return None
    size = shared.baseline.screen.cells[1]
    states, fatigue = sampled.signals.cells % size, shared.exposure.fatigue
    rates = shared.fit.groups.rates[fatigue]
    factors = fatigue_factors(rates, sampled.signals.columns[fatigue])
    totals, counts = (np.bincount(states, each, size)[:-1] for each in (factors, None))
    by_level = np.ones(FATIGUE_LEVELS)
    for level in range(FATIGUE_LEVELS):
        total, count = (each[level::FATIGUE_LEVELS].sum() for each in (totals, counts))
        by_level[level:] = total / count if count else by_level[level]
    return FatigueTerms(
        half_lives_days=list(shared.exposure.half_lives_days),
        rates=rates.tolist(),
        by_state=((totals + np.resize(by_level, size - 1)) / (counts + 1)).tolist(),
    )


def _wear_terms(shared: SharedFit, sample: Evidence) -> WearTerms | None:
    """Return None unless the fit has found that signals wear users out."""
    rate, kept = shared.exposure.wear_rate(shared.fit.groups.rates)
    rate += shared.fit.groups.hazard
    if rate < constants.LEAST_WEAR:
        return None
    screen = shared.baseline.screen
    counts = np.bincount(sample.contexts, screen.recency, screen.cells[0])
    return WearTerms(
        rate=rate, kept_over_break=kept, context_shares=(counts / counts.sum()).tolist()
    )


def _state_terms(shared: SharedFit, sampled: UserFit) -> StateTerms:
    members = sampled.posterior.memberships.sum(axis=1) + 1e-9
    shares = members / members.sum()
    moves = np.einsum("j,jsat->ast", shares, shared.fit.transitions.mean(axis=1)).astype(float)
    resting, signalled = moves.round(4).tolist()
    return StateTerms(resting=resting, signalled=signalled)


def _rows(evidence: Evidence, block: slice, cohorts: Ints) -> Evidence:
    """Return a block's evidence. Rows past the last user are for new users, and are empty."""
    known = evidence.take(users=block)
    if not (new_users := len(cohorts) - len(known.cohorts)):
        return known
    padding = ((0, 0), (0, new_users))
    return replace(
        known,
        states=np.pad(known.states, padding, constant_values=UNKNOWN),
        signalled=np.pad(known.signalled, padding),
        reduction_kwh=np.pad(known.reduction_kwh, padding, constant_values=np.nan),
        cohorts=cohorts,
        features=known.features.take(slice(None), gaps=new_users),
    )
