"""From evidence to a model. The same evidence and program always give the same model."""

from functools import partial

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Floats
from crb.pipeline.learning.budgets import expected_budgets
from crb.pipeline.learning.fleet_estimate import FleetEstimate
from crb.pipeline.learning.model import Model, half_precision
from crb.pipeline.learning.per_user import estimate_per_user
from crb.pipeline.learning.pooled.estimate import estimate_pooled
from crb.pipeline.planning.solve import indices_at, solve
from crb.pipeline.records.evidence import Evidence
from crb.schemas.program import Program

# Events this much older than the newest all weigh the same, so that no weight underflows.
_MOST_HALF_LIVES = 20
# Shares of states are counted on about this many users.
_COUNTED_USERS = 20_000
# In each row of the context chain, the guess that contexts are independent counts as this many.
_EVENTS_OF_INDEPENDENCE = 3


def learn(evidence: Evidence, program: Program, warm_start: Floats | None = None) -> Model:
    """`warm_start` [G], the last epoch's multipliers, moves the result only within tolerance."""
    fleet = estimate(evidence, program)
    effects = fleet.responses.effects
    users = len(evidence.cohorts)
    competes = np.zeros(len(effects), bool)
    # With nobody enrolled, the users who might join set the multipliers.
    competes[np.flatnonzero(evidence.enrolled) if evidence.enrolled.any() else np.s_[users:]] = True
    solution = solve(
        fleet.problem(program, np.flatnonzero(competes)),
        tolerance=program.learning.tolerance,
        warm_start=warm_start,
    )
    indices = np.empty(effects.shape, np.float32)
    indices[competes] = solution.indices
    if not competes.all():
        others = fleet.problem(program, np.flatnonzero(~competes))
        indices[~competes] = indices_at(others, solution.multipliers)
    _keep_untried_in_play(indices, solution.multipliers, fleet, program)

    index_table, index_scale = half_precision(indices)
    kwh_table, kwh_scale = half_precision(effects)
    return Model(
        multipliers=solution.multipliers,
        indices=index_table,
        index_scale=index_scale,
        kwh_per_hour=kwh_table,
        kwh_scale=kwh_scale,
        users=users,
        state_shares=fleet.state_shares,
        typical_hours=fleet.typical_hours,
        bound=solution.bound,
        gap=solution.gap,
        converged=solution.converged,
        iterations=solution.iterations,
        terms=fleet.responses.terms,
    )


def _keep_untried_in_play(
    indices: Floats, multipliers: Floats, fleet: FleetEstimate, program: Program
) -> None:
    """Lifts an untried signal to just above worthless, unless no plausible effect could pay for it.

    A worthless signal is never sent, and so nothing more would ever be learned of it.
    """
    values = program.by_context(program.rules.value_per_kwh)
    costs = program.by_context(program.rules.signal_cost)
    responses = fleet.responses
    # Wide enough to survive half precision.
    margins = 0.01 * multipliers + 1e-6 * (max(indices.max(), -indices.min()) or 1.0)
    for context, (value, cost) in enumerate(zip(values, costs, strict=True)):
        if value > 0 and value * responses.plausible * fleet.typical_hours > cost:
            own, least = indices[:, context], np.float32(margins[context] - multipliers[context])
            np.maximum(own, least, out=own, where=responses.untried[:, context])


def estimate(evidence: Evidence, program: Program) -> FleetEstimate:
    """The fleet as the evidence shows it, before any planning."""
    events, users = evidence.states.shape
    contexts, states = len(program.contexts.names), len(program.states.names)
    half_lives = np.arange(events)[::-1] / (program.learning.half_life_events or np.inf)
    weights = 0.5 ** np.minimum(half_lives, _MOST_HALF_LIVES)
    rows = users + int(evidence.cohorts.max(initial=UNKNOWN)) + 2
    shape = (rows, contexts, states)
    if program.learning.method == "paper":
        responses, transitions = estimate_per_user(evidence, weights, shape)
    else:
        responses, transitions = estimate_pooled(
            evidence, weights, shape, program.states.half_lives_days
        )

    # One event and one user are spread over all contexts and states, so that none is impossible.
    context_counts = np.bincount(evidence.contexts, weights, contexts) + 1 / contexts
    context_shares = context_counts / context_counts.sum()
    counted = evidence.states[:, :: users // _COUNTED_USERS + 1]
    by_event = np.array([np.bincount(row - UNKNOWN, minlength=states + 1)[1:] for row in counted])
    state_counts = weights @ by_event.reshape(events, states) + 1 / states
    given = program.contexts.transitions
    chain = np.array(given) if given else _context_chain(evidence, weights, context_shares)
    return FleetEstimate(
        responses=responses,
        transitions=transitions,
        context_transitions=chain / chain.sum(axis=1, keepdims=True),
        context_shares=context_shares,
        state_shares=state_counts / state_counts.sum(),
        typical_hours=float(np.median(evidence.hours)) if events else 1.0,
        budgets=partial(expected_budgets, program, evidence.contexts, evidence.budgets),
    )


def _context_chain(evidence: Evidence, weights: Floats, shares: Floats) -> Floats:
    counts = np.zeros((len(shares), len(shares)))
    np.add.at(counts, (evidence.contexts[:-1], evidence.contexts[1:]), weights[1:])
    return counts + _EVENTS_OF_INDEPENDENCE * shares
