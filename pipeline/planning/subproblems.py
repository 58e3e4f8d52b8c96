"""One pass over a fleet at fixed multipliers, in blocks and on several threads.

A user's result depends on nothing but that user, so the threads' timing cannot change it.
"""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat
from threading import Event

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.planning import sweeps
from crb.pipeline.planning.chain import Chain
from crb.pipeline.planning.corrections import Singles, new_singles
from crb.pipeline.planning.lanes import LANES, aligned_zeros
from crb.pipeline.planning.policy_iteration import exact_start
from crb.pipeline.planning.problem import Problem
from crb.pipeline.planning.totals import SIGNALS
from crb.schemas.errors import InputError

_BLOCK_BYTES = 4 << 20
_LEAST_BYTES_FOR_THREAD = 1 << 20
_MOST_THREADS = 16
_NO_FLOAT32, _NO_FLOAT64 = (np.frombuffer(b"", kind).reshape(0, 0) for kind in ("f4", "f8"))


@dataclass(frozen=True)
class _UserBlock:
    """The n distinct users among some consecutive ones."""

    copies: (
        Ints | None
    )  # For each of the consecutive users, which of the n they are, if n is fewer.
    transitions: Floats  # [n, G·S·2·S]
    rewards: Floats  # [n, G·S·2]
    values: Floats  # [tiles, G, S, LANES]
    occupancy: Floats  # [tiles, G, S, LANES]


class Subproblems:
    """A problem's users, or some of them.

    With `hold` their models stay in memory, and each pass resumes from the one before.
    """

    def __init__(
        self, problem: Problem, chain: Chain, members: Ints | None = None, *, hold: bool = False
    ) -> None:
        self._problem, self._chain, self._members = problem, chain, members
        self.users = problem.users if members is None else len(members)
        self.gains = np.empty((self.users, problem.contexts, problem.states), np.float32)
        """[n, G, S]: Q(1) − Q(0) in the latest `respond`, before the charge for the signal."""

        size = user_bytes(problem)
        most = min(_cores(), _MOST_THREADS)
        self._threads = max(1, min(most, self.users * size // _LEAST_BYTES_FOR_THREAD))
        in_block = min(_BLOCK_BYTES // size + 1, -(-self.users // self._threads))
        self._block_users = max(1, -(-in_block // LANES)) * LANES
        self._held: dict[int, _UserBlock] | None = {} if hold else None

    def respond(self, multipliers: Floats, accuracy: float) -> Floats:
        """Each user's totals [n, SIGNALS + G]. An infinite multiplier forbids signals."""
        return self._pass(repeat(multipliers), accuracy, self.gains)

    def respond_in_turn(self, multipliers: Floats, shares: Floats, accuracy: float) -> Floats:
        """The same, with blocks of users taking turns at `multipliers` [J, G], in `shares` [J]."""
        served, turns = np.zeros(len(shares)), []
        for blocks in range(1, -(-self.users // self._block_users) + 1):
            turn = np.argmax(blocks * shares - served)
            served[turn] += 1
            turns.append(multipliers[turn])
        return self._pass(turns, accuracy, None)

    def _pass(self, by_block: Iterable[Floats], accuracy: float, gains: Floats | None) -> Floats:
        totals = np.empty((self.users, SIGNALS + self._problem.contexts))
        # Over a list, so that threads may share the iterator.
        jobs = iter(list(zip(range(0, self.users, self._block_users), by_block, strict=False)))
        arguments = jobs, accuracy, totals, gains, Event()
        if self._threads == 1:
            self._work(*arguments)
        else:
            with ThreadPoolExecutor(self._threads - 1) as pool:
                others = [pool.submit(self._work, *arguments) for _ in range(self._threads - 1)]
                self._work(*arguments)
                for other in others:
                    other.result()
        if not np.isfinite(totals.sum()):
            row = int(np.argmin(np.isfinite(totals).all(axis=1)))
            user = row if self._members is None else self._members[row]
            raise InputError(f"the model of user {user} holds a number that is not finite")
        return totals

    def _work(
        self,
        jobs: Iterator[tuple[int, Floats]],
        accuracy: float,
        totals: Floats,
        gains: Floats | None,
        failed: Event,
    ) -> None:
        tile = sweeps.new_tile(self._chain), new_singles(self._chain)
        try:
            for first, lam in jobs:
                if failed.is_set():
                    return
                rows = slice(first, min(first + self._block_users, self.users))
                own = np.empty_like(self.gains[rows]) if gains is None else gains[rows]
                out = own.reshape(len(own), -1), totals[rows]
                _respond(self._block(rows), self._chain, lam, accuracy, tile, *out)
        except BaseException:
            failed.set()
            raise

    def _block(self, rows: slice) -> _UserBlock:
        if self._held is not None and rows.start in self._held:
            return self._held[rows.start]
        models = self._problem.user_models(rows if self._members is None else self._members[rows])
        users, states = rows.stop - rows.start, self._problem.states
        pairs = self._problem.contexts * states
        transitions, rewards, copies = _distinct(
            models[0].reshape(users, pairs * 2 * states), models[1].reshape(users, pairs * 2)
        )
        tiles = -(-len(rewards) // LANES)
        values, occupancy = aligned_zeros((2, tiles, *self._chain.initial.shape))
        occupancy[:] = (self._chain.events / states)[:, None, None]
        block = _UserBlock(copies, transitions, _for_kernel(rewards, np.float64), values, occupancy)
        if self._held is not None:
            self._held[rows.start] = block
        return block


def _respond(
    block: _UserBlock,
    chain: Chain,
    lam: Floats,
    accuracy: float,
    tile: tuple[sweeps.Tile, Singles],
    gains: Floats,
    totals: Floats,
) -> None:
    """Fills in the gains [n, G·S] and totals of the block's consecutive users."""
    distinct = len(block.rewards)
    settled = np.empty(distinct, bool)
    most_sweeps = 250 + 5 * chain.initial.size  # About where policy iteration becomes cheaper.
    given = *_by_type(block.transitions), block.rewards, chain, lam, accuracy, most_sweeps, *tile
    sweeps.respond(*given, block.values, block.occupancy, gains, totals, settled)
    if not settled.all() and np.isfinite(totals[:distinct]).all():
        for user in np.flatnonzero(~settled):
            at = user // LANES, ..., user % LANES
            block.values[at], block.occupancy[at] = exact_start(
                block.transitions[user], block.rewards[user], chain, lam, gains[user]
            )
        sweeps.respond(*given, block.values, block.occupancy, gains, totals, settled)
    if block.copies is not None:
        gains[:], totals[:] = gains[block.copies], totals[block.copies]


def _distinct(transitions: Floats, rewards: Floats) -> tuple[Floats, Floats, Ints | None]:
    """Users about whom nothing has been learned yet share a model, which is solved only once."""
    prints = _fingerprints(rewards)
    if np.count_nonzero(np.diff(np.sort(prints))) >= len(prints) // 2:
        return transitions, rewards, None
    prints += _fingerprints(transitions)
    _, firsts, copies = np.unique(prints, return_index=True, return_inverse=True)
    twin = firsts[copies]
    same = (transitions == transitions[twin]).all(axis=1) & (rewards == rewards[twin]).all(axis=1)
    kept, copies = np.unique(np.where(same, twin, np.arange(len(twin))), return_inverse=True)
    return transitions[kept], rewards[kept], copies


def _fingerprints(rows: Floats) -> Floats:
    prints: Floats = np.einsum("ij,j->i", rows, np.sin(np.arange(rows.shape[1], dtype=rows.dtype)))
    return prints


def user_bytes(problem: Problem) -> int:
    return 16 * problem.contexts * problem.states * (problem.states + 2)


def _by_type(transitions: Floats) -> tuple[Floats, Floats]:
    """Return a float32 and a float64 array: one holds the transitions, and the other is empty."""
    if transitions.dtype == np.float32:
        return _for_kernel(transitions, np.float32), _NO_FLOAT64
    return _NO_FLOAT32, _for_kernel(transitions, np.float64)


def _for_kernel(array: Floats, dtype: type) -> Floats:
    """Always the same numba type, so that the kernel is compiled once."""
    view: Floats = np.require(array, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
