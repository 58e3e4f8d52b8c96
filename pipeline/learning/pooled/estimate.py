"""The default estimates: fleet, cohort, group and user, each shrunk to the level above.

What users share is fitted on a sample. Each user's own tables then follow in one pass, block by
block. docs/learning.md describes the model.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.learning.fleet_estimate import Responses
from crb.pipeline.learning.pooled.cohort_priors import CohortPriors
from crb.pipeline.learning.pooled.event_response import fit_event_terms
from crb.pipeline.learning.pooled.families import Families
from crb.pipeline.learning.pooled.shared_fit import SharedFit, UserFit
from crb.pipeline.learning.pooled.transitions import UserTransitions
from crb.pipeline.records.evidence import Evidence
from crb.schemas.model_terms import FatigueTerms, ModelTerms, StateTerms
from crb.schemas.program import FATIGUE_LEVELS

_BLOCK_CELLS = 2**17
# More threads than this would mostly wait for the interpreter.
_MOST_THREADS = 4
# Planning takes an effect to be this many standard deviations above its mean.
_OPTIMISM = 0.7
# A context, state or family is untried with fewer measured signals than this.
_FEW_SIGNALS = 5
# What no signal has yet shown may still be this many times a large reading.
_PLAUSIBLE = 3.0


def estimate_pooled(
    evidence: Evidence,
    recency: Floats,
    shape: tuple[int, int, int],
    half_lives_days: tuple[float, ...],
) -> tuple[Responses, Callable[[Ints], Floats]]:
    """Responses and transitions of `shape` (R, G, S), given each event's weight [T].

    Derived states come with the `half_lives_days` of fatigue. Only for observed ones does planning
    count what a state yields without a signal.
    """
    rows, contexts, states = shape
    cells = contexts, states + 1
    block_users = max(_BLOCK_CELLS // (contexts * (states + 1)), 64)
    families = Families.of(evidence, contexts * (states + 1))
    sample = evidence.take(users=families.sample)
    shared, sampled = SharedFit.of(sample, families, recency, cells, half_lives_days)
    priors = CohortPriors.fit(shared, evidence, block_users)
    screen, fatigue = shared.baseline.screen, _fatigue_terms(shared, sampled)
    unit = np.float32(screen.unit_kwh_per_hour)
    by_state = unit * np.array(fatigue.by_state if fatigue else [1], np.float32)
    cohorts = np.concatenate([evidence.cohorts, np.arange(len(priors.mean_sizes) - 1), [UNKNOWN]])

    effects, optimism = np.empty(shape, np.float32), np.empty(shape, np.float32)
    bias, signals = np.empty(rows, np.float32), np.empty(rows)
    memberships = np.empty((rows, len(families.homes)), np.float32)

    def fill(start: int) -> Floats:
        """Returns the weight of the block's measured signals [G, S + 1]."""
        block = slice(start, min(start + block_users, rows))
        own = cohorts[block]
        users = shared.apply(
            _rows(evidence, block, own), priors.shares[:, own], priors.mean_sizes[own]
        )
        posterior, measured = users.posterior, users.signals
        mean, posterior_sd = shared.effects(users)
        sizes = (posterior.memberships * posterior.sizes).sum(axis=0).astype(np.float32)
        added = _OPTIMISM * posterior_sd + shared.fit.shapes.benefit_of_doubt * np.abs(sizes)
        np.multiply(mean[:, :-1].transpose(2, 0, 1), by_state, out=effects[block])
        np.multiply(added[:, :-1].transpose(2, 0, 1), by_state, out=optimism[block])
        bias[block] = unit * (measured.baseline.bias + posterior.biases)
        memberships[block], signals[block] = (
            posterior.memberships.T,
            measured.by_user(measured.recency),
        )
        weights = measured.recency * measured.lengths
        return (
            np.bincount(measured.cells, weights, contexts * (states + 1))
            .reshape(cells)
            .astype(float)
        )

    if rows <= block_users:
        by_cell = fill(0)
    else:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
            by_cell = np.sum(list(threads.map(fill, range(0, rows, block_users))), axis=0)

    resting = shared.baseline.fleet_errors[:, :-1] * unit * (not half_lives_days)
    resting = (resting - resting.mean(axis=1, keepdims=True)).astype(np.float32)
    transitions = UserTransitions.fit(
        evidence, recency, shared.fit.transitions, memberships, families.sample
    )
    informed = signals.sum() >= _FEW_SIGNALS
    responses = Responses(
        effects=effects,
        optimism=optimism,
        resting=np.broadcast_to(resting, shape),
        bias=bias,
        untried=_untried(evidence, by_cell, families.of_cohort[cohorts], signals),
        plausible=_PLAUSIBLE * float(unit * screen.large.min()) if informed else np.inf,
        terms=ModelTerms(
            size=shared.fit.sizes.terms,
            fatigue=fatigue,
            event=fit_event_terms(sample, shared, sampled),
            states=None if half_lives_days else _state_terms(shared, sampled),
        ),
    )
    return responses, transitions


def _untried(evidence: Evidence, by_cell: Floats, families: Ints, signals: Floats) -> Bools:
    """[R, G, S]. One event is thin evidence on a context, however many users it had."""
    events = np.zeros(len(by_cell), int)
    for context, signalled, kwh in zip(
        evidence.contexts, evidence.signalled, evidence.reduction_kwh, strict=True
    ):
        if events[context] < 2:
            events[context] += np.isfinite(kwh[signalled]).any()
    contexts = (events < 2) | (by_cell.sum(axis=1) < _FEW_SIGNALS)
    by_state = by_cell.sum(axis=0)
    # Where states are seldom known, signals cannot be expected to tell them apart.
    states = (by_state[:-1] < _FEW_SIGNALS) & (by_state[-1] <= by_state[:-1].sum())
    by_family = np.bincount(families, signals) < _FEW_SIGNALS
    untried: Bools = (by_family[:, None, None] | contexts[:, None] | states)[families]
    return untried


def _fatigue_terms(shared: SharedFit, sampled: UserFit) -> FatigueTerms | None:
    """A state's factor is that of the signals in it, or else of those at the same level."""
    if not shared.half_lives_days:
        return None
    size = shared.baseline.screen.cells[1]
    states, factors = sampled.signals.cells % size, sampled.posterior.exposure
    totals, counts = (np.bincount(states, each, size)[:-1] for each in (factors, None))
    by_level = np.ones(FATIGUE_LEVELS)
    for level in range(FATIGUE_LEVELS):
        total, count = (each[level::FATIGUE_LEVELS].sum() for each in (totals, counts))
        by_level[level:] = total / count if count else by_level[level]
    return FatigueTerms(
        half_lives_days=list(shared.half_lives_days),
        rates=shared.fit.groups.fatigue_rates.tolist(),
        by_state=((totals + np.resize(by_level, size - 1)) / (counts + 1)).tolist(),
    )


def _state_terms(shared: SharedFit, sampled: UserFit) -> StateTerms:
    shares = sampled.posterior.memberships.mean(axis=1)
    moves = np.einsum("j,jsat->ast", shares, shared.fit.transitions.mean(axis=1)).astype(float)
    resting, signalled = moves.round(4).tolist()
    return StateTerms(resting=resting, signalled=signalled)


def _rows(evidence: Evidence, block: slice, cohorts: Ints) -> Evidence:
    """Rows past the last user are for new users, of whom nothing has been seen."""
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
