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
from crb.pipeline.planning.lanes import LANES
from crb.pipeline.planning.policy_iteration import exact_start
from crb.pipeline.planning.problem import Problem
from crb.pipeline.planning.totals import SIGNALS
from crb.schemas.errors import InputError

_BLOCK_BYTES = 4 << 20
_LEAST_BYTES_FOR_THREAD = 1 << 20
_MOST_THREADS = 16


@dataclass(frozen=True)
class _Block:
    """The n distinct users among some consecutive ones."""

    copies: Ints  # For each of the consecutive users, which of the n they are.
    transitions: Floats  # [n, G·S·2·S]
    rewards: Floats  # [n, G·S·2]
    values: Floats  # [tiles, G·S, LANES]
    occupancy: Floats  # [tiles, G·S, LANES]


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
        self._held: dict[int, _Block] | None = {} if hold else None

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
        tile = sweeps.new_tile(*self._chain.initial.shape)
        try:
            for first, lam in jobs:
                if failed.is_set():
                    return
                rows = slice(first, min(first + self._block_users, self.users))
                own, totals[rows] = _respond(self._block(rows), self._chain, lam, accuracy, tile)
                if gains is not None:
                    gains[rows] = own.reshape(-1, *self._chain.initial.shape)
        except BaseException:
            failed.set()
            raise

    def _block(self, rows: slice) -> _Block:
        if self._held is not None and rows.start in self._held:
            return self._held[rows.start]
        models = self._problem.user_models(rows if self._members is None else self._members[rows])
        users, states = rows.stop - rows.start, self._problem.states
        pairs = self._problem.contexts * states
        transitions, rewards, copies = _distinct(
            models[0].reshape(users, pairs * 2 * states), models[1].reshape(users, pairs * 2)
        )
        tiles = -(-len(rewards) // LANES)
        values, occupancy = sweeps.aligned_zeros(2 * tiles * pairs).reshape(2, tiles, pairs, LANES)
        occupancy += np.repeat(self._chain.events / states, states)[:, None]
        block = _Block(copies, _for_kernel(transitions), _for_kernel(rewards), values, occupancy)
        if self._held is not None:
            self._held[rows.start] = block
        return block


def _respond(
    block: _Block, chain: Chain, lam: Floats, accuracy: float, tile: sweeps.Tile
) -> tuple[Floats, Floats]:
    """Gains and totals for each of the block's consecutive users."""
    users, pairs = len(block.rewards), chain.initial.size
    gains, totals = np.empty((users, pairs)), np.empty((users, SIGNALS + len(lam)))
    settled = np.empty(users, bool)
    most_sweeps = 500 + 10 * pairs  # About where policy iteration becomes the cheaper way.
    given = block.transitions, block.rewards, chain, lam, accuracy, most_sweeps, tile
    sweeps.respond(*given, block.values, block.occupancy, gains, totals, settled)
    if not settled.all() and np.isfinite(totals).all():
        for user in np.flatnonzero(~settled):
            at = user // LANES, slice(None), user % LANES
            block.values[at], block.occupancy[at] = exact_start(
                block.transitions[user], block.rewards[user], chain, lam, gains[user]
            )
        sweeps.respond(*given, block.values, block.occupancy, gains, totals, settled)
    return gains[block.copies], totals[block.copies]


def _distinct(transitions: Floats, rewards: Floats) -> tuple[Floats, Floats, Ints]:
    """Users about whom nothing has been learned yet share a model, which is solved only once."""
    everyone = np.arange(len(rewards))
    prints = _fingerprints(rewards)
    if len(np.unique(prints)) > len(prints) / 2:
        return transitions, rewards, everyone
    prints += _fingerprints(transitions)
    _, firsts, copies = np.unique(prints, return_index=True, return_inverse=True)
    twin = firsts[copies]
    same = (transitions == transitions[twin]).all(axis=1) & (rewards == rewards[twin]).all(axis=1)
    kept, copies = np.unique(np.where(same, twin, everyone), return_inverse=True)
    return transitions[kept], rewards[kept], copies


def _fingerprints(rows: Floats) -> Floats:
    prints: Floats = np.einsum("ij,j->i", rows, np.sin(np.arange(rows.shape[1], dtype=rows.dtype)))
    return prints


def user_bytes(problem: Problem) -> int:
    return 16 * problem.contexts * problem.states * (problem.states + 2)


def _for_kernel(array: Floats) -> Floats:
    """Always the same numba type, so that the kernel is compiled once."""
    view = np.require(array, np.float64, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
