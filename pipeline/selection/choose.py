"""ε-greedy top-C selection, with each user's exact probability of being selected.

Of n candidates, c are drawn as the control group. Of the k = min(budget, n − c) signals, m are
random: the best k − m indices outside the control group are taken, ties drawn by lot, and then m
of the others. In `slots` mode m is εk, rounded up or down at random so that its mean is εk. In
`paper` mode m is k with probability ε, and otherwise 0.

The probabilities are over all of these draws: the control group, m, the ties and the random slots.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Choice:
    """The users drawn for an event, and each user's probability of being selected.

    `greedy`, `explored` and `control` are disjoint positions among the N users.
    """

    greedy: Ints
    explored: Ints
    control: Ints
    probability: Floats  # [N]

    @property
    def selected(self) -> Ints:
        return np.concatenate([self.greedy, self.explored])


def event_generator(seed: int, event_id: str) -> np.random.Generator:
    """Return the random generator that is an event's only source of randomness."""
    digest = hashlib.sha256(f"{seed}/{event_id}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def draw_control(among: Bools, share: float, rng: np.random.Generator) -> Ints:
    """Return the positions of a control group, drawn as a `share` of the users `among`."""
    return _draw(among, round(share * np.count_nonzero(among)), rng)


def choose(
    indices: Floats,
    budget: int,
    rng: np.random.Generator,
    *,
    candidates: Bools | None = None,
    epsilon: float = 0.0,
    whole_event: bool = False,
    control_share: float = 0.0,
) -> Choice:
    """Choose among `candidates`, or all, by finite `indices`. `whole_event` is the paper's mode.

    >>> choice = choose(np.array([3.0, 9.0, 1.0, 3.0]), 2, np.random.default_rng(0))
    >>> choice.probability.tolist()
    [0.5, 1.0, 0.0, 0.5]
    """
    candidates = np.ones(len(indices), bool) if candidates is None else candidates
    users, control = int(np.count_nonzero(candidates)), draw_control(candidates, control_share, rng)
    signals = min(budget, users - len(control))
    if signals == 0:
        return Choice(control[:0], control[:0], control, np.zeros(len(indices)))

    if whole_event:
        fewer, more, chance_of_more = 0, signals, epsilon
    else:
        fewer = math.floor(epsilon * signals)
        more, chance_of_more = fewer + 1, epsilon * signals - fewer
    random_slots = more if rng.random() < chance_of_more else fewer

    chances = {fewer: 1 - chance_of_more, more: chance_of_more}
    by_rank = _by_rank(users, len(control), signals, chances)
    leaders = _Leaders.of(indices, candidates, len(by_rank))
    free = candidates.copy()
    free[control] = False
    greedy = _best(leaders, free, signals - random_slots, rng)
    free[greedy] = False
    explored = _draw(free, random_slots, rng)
    return Choice(greedy, explored, control, _spread_over_users(leaders, candidates, by_rank))


@dataclass(frozen=True)
class _Leaders:
    """The top-ranked candidates. Only their order matters, so a large fleet need not be sorted."""

    above: Ints  # [m], the users whose index is above that of the last rank
    indices: Floats  # [m], theirs
    tied: Bools  # [N], who has the last rank's index; they may reach far past that rank

    @classmethod
    def of(cls, indices: Floats, candidates: Bools, ranks: int) -> Self:
        values = indices.copy()
        values[np.flatnonzero(~candidates)] = -np.inf
        values.partition(-ranks)
        above = np.flatnonzero(candidates & (indices > values[-ranks]))
        return cls(above, indices.take(above), candidates & (indices == values[-ranks]))


def _best(leaders: _Leaders, free: Bools, count: int, rng: np.random.Generator) -> Ints:
    """Return the `count` of the `free` users who have the highest indices. Ties go by lot."""
    if count == 0:
        return leaders.above[:0]
    is_free = free.take(leaders.above)
    if np.count_nonzero(is_free) <= count:
        sure = leaders.above.compress(is_free)
        return np.concatenate([sure, _draw(free & leaders.tied, count - len(sure), rng)])
    values = np.where(is_free, leaders.indices, -np.inf)
    threshold = np.partition(values, -count)[-count]
    sure, tied = leaders.above.compress(values > threshold), leaders.above[values == threshold]
    return np.concatenate([sure, rng.choice(tied, count - len(sure), replace=False)])


def _draw(among: Bools, count: int, rng: np.random.Generator) -> Ints:
    """Draw `count` positions uniformly, without replacement.

    They are first thinned by a random byte each, which leaves the draw uniform.
    """
    if count == 0:
        return np.empty(0, np.intp)
    most_byte = min(math.ceil(260 * count / np.count_nonzero(among)), 255)
    lots = rng.integers(2**64, size=len(among) // 8 + 1, dtype=np.uint64).view(np.uint8)
    thinned = among & (lots[: len(among)] <= most_byte)
    pool = np.flatnonzero(thinned if np.count_nonzero(thinned) >= count else among)
    return np.delete(pool, rng.choice(len(pool), len(pool) - count, replace=False, shuffle=False))


def _by_rank(users: int, controls: int, signals: int, chances: dict[int, float]) -> Floats:
    """Return the selection probability at each rank, best first.

    `chances` gives the probability of each number of random slots.

    The last entry stands for all of the ranks after it as well.
    """
    by_rank = np.zeros(min(signals + controls + 1, users))
    for random_slots, chance in chances.items():
        if chance > 0:
            greedy_slots = signals - random_slots
            by_lot = random_slots / (users - controls - greedy_slots) if random_slots else 0.0
            in_reach = _chance_in_reach(users, controls, greedy_slots)
            by_rank += chance * by_lot
            by_rank[: len(in_reach)] += chance * (1 - by_lot) * in_reach
    # Rounding may carry a sum of chances just past 1.
    np.minimum(by_rank, 1.0, out=by_rank)
    by_rank *= 1 - controls / users
    return by_rank


def _spread_over_users(leaders: _Leaders, candidates: Bools, by_rank: Floats) -> Floats:
    """Return each user's selection probability [N]. Ties share the mean over their ranks.

    Most users have the first rank's figure or the last's, so only those between are ranked.
    """
    first, last = by_rank[0], by_rank[-1]
    probability: Floats = candidates * last
    above = len(leaders.above)
    if extra := (by_rank[above:] - last).sum():
        probability[leaders.tied] = min(last + extra / np.count_nonzero(leaders.tied), first)
    sure = min(int(np.count_nonzero(by_rank == first)), above)
    reach = min(int(np.count_nonzero(by_rank > last)), above)
    if reach == 0:
        return probability
    ranked = np.sort(leaders.indices)
    low, high = ranked[-reach], ranked[-sure]
    probability[leaders.above.compress(leaders.indices > high)] = first
    between = np.flatnonzero((leaders.indices >= low) & (leaders.indices <= high))
    start = above - np.searchsorted(ranked, leaders.indices[between], "right")
    stop = above - np.searchsorted(ranked, leaders.indices[between], "left")
    # Of the ranks before each, from the first that is in question.
    total = np.append(0, np.cumsum(by_rank[start.min() : stop.max()] - last))
    mean = (total[stop - start.min()] - total[start - start.min()]) / (stop - start)
    probability[leaders.above[between]] = np.where(
        stop <= sure, first, np.minimum(last + mean, first)
    )
    return probability


def _chance_in_reach(users: int, controls: int, greedy_slots: int) -> Floats:
    """Return, by rank, the chance that a user outside the control group gets a greedy slot.

    The user at rank j gets one if fewer than `greedy_slots` of the j better users are outside the
    control group. The number of controls met before that many others is negative hypergeometric.
    Ranks past the end of the result have no chance.
    """
    if greedy_slots == 0:
        return np.empty(0)
    if controls == 0 or greedy_slots == users - controls:
        return np.ones(greedy_slots + controls)
    met = np.arange(controls, dtype=float)
    ratio = (met + greedy_slots) * (controls - met) / ((met + 1) * (users - 1 - greedy_slots - met))
    log_mass = np.concatenate([[0.0], np.cumsum(np.log(ratio))])
    mass = np.exp(np.maximum(log_mass - log_mass.max(), -60.0))
    reached = np.cumsum(mass)
    return np.concatenate([np.ones(greedy_slots), 1 - reached[:-1] / reached[-1]])
