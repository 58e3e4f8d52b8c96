"""The compiled kernel: each user's best policy at fixed multipliers, with error bounds.

P[g, s, a, s'] and R[g, s, a] are a user's transitions and rewards, Γ the context chain, β the
discount, μ the initial distribution, M = (I − βΓ)⁻¹, and B[g] the discounted number of events in
context g. Eight users are worked on at once, so every array here is [rows, LANES].

Values. T is the Bellman operator with λ[g] charged for a signal. Signals do not move the context,
so for any V at all, with d = TV − V,

    μ·V* ≤ μ·V + Σ_g B[g] max_s d[g, s].

A constant for each context changes neither that bound nor the policy. So V[g, 0] is held at 0, and
iteration stops on the span of d within each context. Its speed then depends on how fast a user
forgets their state, and not on the discount or on cycles among the contexts.

Occupancy. x[g, s] is the discounted number of visits under the greedy policy: x = μ + βPᵀx. For any
x with Σ_s x[g, s] = B[g] and residual ρ, the visits misplaced in context g are at most

    e[g] = Σ_h ½ |ρ[h, ·]|₁ M[h, g].

The policy's signals are rounded up by e, and its reward down.

Both iterations update one context at a time and overshoot, with momentum, which saves most of
their sweeps. The bounds are read from a last sweep with a stride of 0. A lane that is done keeps
that stride, so no result depends on the users beside it, and identical users tie exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.planning.chain import Chain
from crb.pipeline.planning.compiled import kernel, step
from crb.pipeline.planning.lanes import LANES, any_above, fma, if_above, load, spread, store
from crb.pipeline.planning.totals import IDLE_REWARD, MAGNITUDE, REWARD, SIGNALS, VALUE

ROUNDING = 2.0**-52
_OVER_RELAXATION = 1.4
_MOMENTUM = 0.2
_LEAST_PROGRESS = 0.6  # What a trial must multiply the error by, at most.
_SWEEPS_ON_TRIAL = 8


class Tile(NamedTuple):
    p: Floats  # G·S·2·S rows
    r: Floats  # G·S·2 rows
    chosen: Floats  # G·S·S rows: P under the greedy policy
    gain: Floats  # G·S rows: Q(1) − Q(0) before the charge for the signal
    leaving: Floats  # G·S rows: Pᵀx, before the context moves
    momentum: Floats  # G·S rows: the last change made to V or x
    scratch: Floats  # 3·S rows
    by_context: Floats  # 2·G rows: the reward's span in each context, then |ρ|₁
    totals: Floats  # SIGNALS + G rows
    errors: Floats  # 2 rows: the values' and the occupancy's, less what is allowed


def new_tile(contexts: int, states: int) -> Tile:
    """Working memory for one thread. It is aligned, so that no row straddles two cache lines."""
    pairs = contexts * states
    rows = [2 * pairs * states, 2 * pairs, pairs * states, pairs, pairs, pairs, 3 * states]
    rows += [2 * contexts, SIGNALS + contexts, 2]
    return Tile(*np.split(aligned_zeros(sum(rows)), np.cumsum(rows[:-1])))


def aligned_zeros(rows: int) -> Floats:
    memory = np.zeros((rows + 1) * LANES)
    skip = -memory.ctypes.data // memory.itemsize % LANES
    return memory[skip : skip + rows * LANES].reshape(rows, LANES)


@kernel
def respond(
    transitions: Floats,  # [n, G·S·2·S]
    rewards: Floats,  # [n, G·S·2]
    chain: Chain,
    lam: Floats,  # [G]; infinite where nobody may be signalled
    accuracy: float,
    most_sweeps: int,
    tile: Tile,
    values: Floats,  # [tiles, G·S, LANES], where iteration starts and ends
    occupancy: Floats,  # The same
    gains: Floats,  # [n, G·S], out
    totals: Floats,  # [n, SIGNALS + G], out
    settled: Bools,  # [n], out: whether `accuracy` was reached
) -> None:
    users = len(transitions)
    for number in range(len(values)):
        first = number * LANES
        _gather(transitions, first, tile.p)
        _gather(rewards, first, tile.r)
        _prepare(tile, chain)
        _iterate_values(tile, chain, lam, values[number], accuracy, most_sweeps)
        _iterate_occupancy(tile, chain, lam, occupancy[number], accuracy, most_sweeps)
        _add_up(tile, chain, lam, occupancy[number])
        for lane in range(min(LANES, users - first)):
            for row in range(gains.shape[1]):
                gains[first + lane, row] = tile.gain[row, lane]
            for row in range(totals.shape[1]):
                totals[first + lane, row] = tile.totals[row, lane]
            settled[first + lane] = tile.errors[0, lane] <= 0 and tile.errors[1, lane] <= 0


@step
def _gather(source: Floats, first: int, rows: Floats) -> None:
    """Puts users side by side. The last user fills any spare lanes."""
    last = len(source) - 1
    for row in range(len(rows)):
        for lane in range(LANES):
            rows[row, lane] = source[np.uintp(min(first + lane, last)), row]


@step
def _prepare(tile: Tile, chain: Chain) -> None:
    """Rescales the rows of P to sum to 1, and measures R.

    A signal's cost does not count in R's size, as a huge one may only be there to forbid it.
    """
    contexts, states = chain.initial.shape
    p, r, zero = tile.p, tile.r, spread(0.0)
    for row in range(len(r)):
        total = zero
        for t in range(states):
            total = total + load(p, row * states + t)
        scale = spread(1.0) / total
        for t in range(states):
            store(p, row * states + t, load(p, row * states + t) * scale)

    idle = magnitude = zero
    for g in range(contexts):
        low = high = low_idle = load(r, 2 * g * states)
        for i in range(g * states, (g + 1) * states):
            r0, r1 = load(r, 2 * i), load(r, 2 * i + 1)
            low_idle = min(low_idle, r0)
            low, high = min(low, r0), max(high, max(r0, r1))
        store(tile.by_context, g, high - low)
        idle = fma(spread(chain.events[g]), low_idle, idle)
        magnitude = fma(spread(chain.events[g]), max(high, zero - low), magnitude)
    store(tile.totals, IDLE_REWARD, idle)
    store(tile.totals, MAGNITUDE, magnitude)


@step
def _mix(weights: Floats, source: Floats, mixed: Floats) -> None:
    """mixed[s] = Σ_h weights[h] source[h, s], four states at a time to keep the processor busy."""
    states = len(mixed)
    for s in range(0, states - 3, 4):
        a = b = c = d = spread(0.0)
        for h in range(len(weights)):
            weight, i = spread(weights[h]), h * states + s
            a, b = fma(weight, load(source, i), a), fma(weight, load(source, i + 1), b)
            c, d = fma(weight, load(source, i + 2), c), fma(weight, load(source, i + 3), d)
        store(mixed, s, a)
        store(mixed, s + 1, b)
        store(mixed, s + 2, c)
        store(mixed, s + 3, d)
    for s in range(states - states % 4, states):
        a = spread(0.0)
        for h in range(len(weights)):
            a = fma(spread(weights[h]), load(source, h * states + s), a)
        store(mixed, s, a)


@step
def _multiply(matrix: Floats, g: int, vector: Floats, product: Floats) -> None:
    """product = matrix[g] · vector, four rows at a time."""
    rows, columns = len(product), len(vector)
    for row in range(0, rows - 3, 4):
        a = b = c = d = spread(0.0)
        for t in range(columns):
            weight, i = load(vector, t), (g * rows + row) * columns + t
            a = fma(weight, load(matrix, i), a)
            b = fma(weight, load(matrix, i + columns), b)
            c = fma(weight, load(matrix, i + 2 * columns), c)
            d = fma(weight, load(matrix, i + 3 * columns), d)
        store(product, row, a)
        store(product, row + 1, b)
        store(product, row + 2, c)
        store(product, row + 3, d)
    for row in range(rows - rows % 4, rows):
        a = spread(0.0)
        for t in range(columns):
            a = fma(load(vector, t), load(matrix, (g * rows + row) * columns + t), a)
        store(product, row, a)


@step
def _iterate_values(
    tile: Tile, chain: Chain, lam: Floats, v: Floats, accuracy: float, most_sweeps: int
) -> None:
    contexts, states = chain.initial.shape
    r, ahead, q, zero = tile.r, tile.scratch[:states], tile.scratch[states:], spread(0.0)
    rounding = spread(2 * (contexts + states) * ROUNDING)
    allowed = load(tile.totals, MAGNITUDE) * rounding / spread(chain.horizon)
    for g in range(contexts):
        allowed = max(allowed, load(tile.by_context, g) * spread(accuracy))

    stride, boost, previous = zero, spread(_OVER_RELAXATION), spread(np.inf)
    for sweep in range(most_sweeps):
        span = bound = zero
        carry = _carry(stride)
        for g in range(contexts - 1, -1, -1):  # Values flow backwards along a cycle of contexts.
            _mix(chain.discounted[g], v, ahead)
            _multiply(tile.p, g, ahead, q)
            low, high, offset = spread(np.inf), spread(-np.inf), zero
            for s in range(states):
                i = g * states + s
                q0, q1 = load(r, 2 * i) + load(q, 2 * s), load(r, 2 * i + 1) + load(q, 2 * s + 1)
                store(tile.gain, i, q1 - q0)
                change = max(q0, q1 - spread(lam[g])) - load(v, i)
                low, high = min(low, change), max(high, change)
                if s == 0:
                    offset = change
                _advance(v, i, stride * (change - offset), carry, tile.momentum)
            span = max(span, high - low)
            high = fma(rounding, max(high, zero - high), high)
            bound = fma(spread(chain.events[g]), high, bound)
        store(tile.totals, VALUE, bound)
        store(tile.errors, 0, span - allowed)
        if sweep == most_sweeps - 1 or not (any_above(span, allowed) or any_above(stride, zero)):
            break
        stride, boost, previous = _next_stride(sweep, most_sweeps, span, previous, allowed, boost)

    bound, largest = load(tile.totals, VALUE), zero
    for g in range(contexts):
        for s in range(states):
            value = load(v, g * states + s)
            bound = fma(spread(chain.initial[g, s]), value, bound)
            if chain.events[g] > 0:
                largest = max(largest, max(value, zero - value))
    store(tile.totals, VALUE, fma(rounding * spread(chain.horizon), largest, bound))


@step
def _carry(stride: Any) -> Any:
    """The share of its last move that a lane repeats: none unless it is overshooting."""
    return if_above(stride, spread(1.0), spread(_MOMENTUM), spread(0.0))


@step
def _advance(array: Floats, row: int, move: Any, carry: Any, momentum: Floats) -> None:
    move = if_above(carry, spread(0.0), fma(carry, load(momentum, row), move), move)
    store(momentum, row, move)
    store(array, row, load(array, row) + move)


@step
def _next_stride(
    sweep: int, most_sweeps: int, error: Any, previous: Any, allowed: Any, boost: Any
) -> tuple[Any, Any, Any]:
    """Each lane's stride, its overshoot, which ends when it stops paying, and the error to beat."""
    if sweep % _SWEEPS_ON_TRIAL == 0:
        boost = if_above(error, previous * spread(_LEAST_PROGRESS), spread(1.0), boost)
        previous = error
    if sweep == most_sweeps - 2:
        return spread(0.0), boost, previous
    return if_above(error, allowed, boost, spread(0.0)), boost, previous


@step
def _iterate_occupancy(
    tile: Tile, chain: Chain, lam: Floats, x: Floats, accuracy: float, most_sweeps: int
) -> None:
    contexts, states = chain.initial.shape
    p, chosen, leaving, arriving = tile.p, tile.chosen, tile.leaving, tile.scratch[:states]
    zero = spread(0.0)
    for g in range(contexts):
        rows = slice(g * states, (g + 1) * states)
        for s in range(states):
            i = g * states + s
            for t in range(states):
                p0, p1 = load(p, 2 * i * states + t), load(p, (2 * i + 1) * states + t)
                move = if_above(load(tile.gain, i), spread(lam[g]), p1, p0)
                store(chosen, (g * states + t) * states + s, move)
        _multiply(chosen, g, x[rows], leaving[rows])

    # A residual in one context misplaces visits for as long as the discount lasts.
    allowed = spread(max(4 * accuracy / chain.horizon, 2 * (contexts + states) * ROUNDING))
    stride, boost, previous = zero, spread(_OVER_RELAXATION), spread(np.inf)
    for sweep in range(most_sweeps):
        worst, carry = zero, _carry(stride)
        for g in range(contexts):
            _mix(chain.discounted[:, g], leaving, arriving)
            residual, missing = zero, spread(chain.events[g])
            for s in range(states):
                i = g * states + s
                change = load(arriving, s) + spread(chain.initial[g, s]) - load(x, i)
                residual = residual + max(change, zero - change)
                _advance(x, i, stride * change, carry, tile.momentum)
                missing = missing - load(x, i)
            # The error bound needs Σ_s x = B, and overshooting would magnify any rounding in it.
            store(x, g * states, load(x, g * states) + if_above(stride, zero, missing, zero))
            rows = slice(g * states, (g + 1) * states)
            _multiply(chosen, g, x[rows], leaving[rows])
            store(tile.by_context, contexts + g, residual)
            worst = max(worst, residual * spread(1 / max(chain.events[g], 1e-290)))
        store(tile.errors, 1, worst - allowed)
        if sweep == most_sweeps - 1 or not (any_above(worst, allowed) or any_above(stride, zero)):
            break
        stride, boost, previous = _next_stride(sweep, most_sweeps, worst, previous, allowed, boost)


@step
def _add_up(tile: Tile, chain: Chain, lam: Floats, x: Floats) -> None:
    """The greedy policy's reward, rounded down, and its signals, rounded up."""
    contexts, states = chain.initial.shape
    zero, one = spread(0.0), spread(1.0)
    reward = zero
    for g in range(contexts):
        misplaced = signals = ever = zero
        for h in range(contexts):
            rounding = spread((contexts + states) * ROUNDING * chain.events[h])
            residual = load(tile.by_context, contexts + h) + rounding
            misplaced = fma(residual, spread(0.5 * chain.visits[h, g]), misplaced)
        low, high = spread(np.inf), spread(-np.inf)
        for i in range(g * states, (g + 1) * states):
            action = if_above(load(tile.gain, i), spread(lam[g]), one, zero)
            earned = if_above(action, zero, load(tile.r, 2 * i + 1), load(tile.r, 2 * i))
            reward = fma(earned, load(x, i), reward)
            signals = fma(action, load(x, i), signals)
            ever, low, high = max(ever, action), min(low, earned), max(high, earned)
        reward = reward - misplaced * (high - low)
        store(tile.totals, SIGNALS + g, fma(ever, misplaced, signals))
    store(tile.totals, REWARD, reward)
