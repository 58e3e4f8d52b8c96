"""The default estimates: fleet, cohort, group and user, each shrunk to the level above.

What users share is fitted on a sample. Each user's own tables then follow in one pass, block by
block. docs/learning.md describes the model.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.learning.fleet_estimate import Responses
from crb.pipeline.learning.pooled.cohort_priors import CohortPriors
from crb.pipeline.learning.pooled.families import Families
from crb.pipeline.learning.pooled.rates import Rates, RateScreen
from crb.pipeline.learning.pooled.shared_fit import SharedFit
from crb.pipeline.learning.pooled.transitions import UserTransitions
from crb.pipeline.records.evidence import Evidence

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
    evidence: Evidence, recency: Floats, shape: tuple[int, int, int], *, carry_over: bool
) -> tuple[Responses, Callable[[Ints], Floats]]:
    """Responses and transitions of `shape` (R, G, S), given each event's weight [T].

    With `carry_over`, what a state yields without a signal counts in planning.
    """
    rows, contexts, states = shape
    cells = contexts, states + 1
    block_users = max(_BLOCK_CELLS // (contexts * (states + 1)), 64)
    families = Families.of(evidence, contexts * (states + 1))
    pool = SharedFit.fit(RateScreen.fit(evidence, families.sample, recency, cells), families)
    priors = CohortPriors.fit(pool, block_users)
    unit = np.float32(pool.reader.unit_kwh_per_hour)
    cohorts = np.concatenate([evidence.cohorts, np.arange(len(priors.mean_sizes) - 1), [UNKNOWN]])

    effects, optimism = np.empty(shape, np.float32), np.empty(shape, np.float32)
    bias, signals = np.empty(rows, np.float32), np.empty(rows)
    memberships = np.empty((rows, len(families.homes)), np.float32)

    def fill(start: int) -> Floats:
        """Returns the weight of the block's measured signals [G, S + 1]."""
        block = slice(start, min(start + block_users, rows))
        own = cohorts[block]
        data, posterior = pool.assign(
            _read(pool.reader, block), own, priors.shares[:, own], priors.mean_sizes[own]
        )
        mean, posterior_sd = pool.effects(data, posterior)
        np.multiply(mean[:, :-1].transpose(2, 0, 1), unit, out=effects[block])
        np.multiply(posterior_sd[:, :-1].transpose(2, 0, 1), unit * _OPTIMISM, out=optimism[block])
        usual_errors = np.einsum("gsn,gs->n", data.errors, pool.baseline.cell_shares)
        bias[block] = unit * (usual_errors + posterior.biases)
        memberships[block], signals[block] = posterior.memberships.T, data.sums.count
        by_cell: Floats = data.sums.weight.sum(axis=2)
        return by_cell

    if rows <= block_users:
        by_cell = fill(0)
    else:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
            by_cell = np.sum(list(threads.map(fill, range(0, rows, block_users))), axis=0)

    resting = pool.baseline.fleet_errors[:, :-1] * unit * carry_over
    resting = (resting - resting.mean(axis=1, keepdims=True)).astype(np.float32)
    informed = signals.sum() >= _FEW_SIGNALS
    responses = Responses(
        effects=effects,
        optimism=optimism,
        resting=np.broadcast_to(resting, shape),
        bias=bias,
        untried=_untried(evidence, by_cell, families.of_cohort[cohorts], signals),
        plausible=_PLAUSIBLE * float(unit * pool.reader.large.min()) if informed else np.inf,
    )
    transitions = UserTransitions.fit(
        evidence, recency, pool.groups.transitions, memberships, families.sample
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


def _read(reader: RateScreen, block: slice) -> Rates:
    """Rows past the last user are for new users, of whom nothing has been seen."""
    known = reader.read(block)
    new_users = block.stop - block.start - known.rates.shape[1]
    if new_users == 0:
        return known
    padding = ((0, 0), (0, new_users))
    return Rates(
        np.pad(known.states, padding, constant_values=UNKNOWN),
        np.pad(known.signalled, padding),
        np.pad(known.rates, padding, constant_values=np.nan),
    )
