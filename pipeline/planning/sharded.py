"""A problem whose users lie in shards. Only prices go to them, and only totals come back."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Self

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.planning.chain import Chain
from crb.pipeline.planning.problem import Problem
from crb.pipeline.planning.search import MOST_GROUPS
from crb.pipeline.planning.subproblems import Subproblems
from crb.pipeline.shards import Handle, Runner, ShardLayout


@dataclass(frozen=True)
class ShardedProblem:
    outline: Problem  # Of all users. Unless it is the one part, it has no `user_models`.
    layout: ShardLayout
    parts: dict[int, Handle]  # Each shard's Problem, of which only the users count.
    runner: Runner

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(problem, ShardLayout({0: np.arange(problem.users)}), {0: problem}, Runner())

    def take(self, users: Ints) -> Problem:
        """Some users, in this process. The budgets stay those of all."""
        outline = self.outline
        if any(part is outline for part in self.parts.values()):
            # It is here already, so its tables need not be copied.
            return replace(
                outline, users=len(users), user_models=lambda x: outline.user_models(users[x])
            )
        shape = len(users), outline.contexts, outline.states, 2
        transitions = np.empty((*shape, outline.states), np.float32)
        rewards, found = np.empty(shape, np.float32), list(self.layout.split(users))
        asked = [self.runner.submit(x, _models, self.parts[x], rows) for x, rows, _ in found]
        for (_, _, places), own in zip(found, self.runner.gather(asked), strict=True):
            transitions[places], rewards[places] = own
        return replace(
            outline, users=len(users), user_models=lambda x: (transitions[x], rewards[x])
        )


class ShardedUsers:
    """To the search, each group of a shard's users is one user. The last is the `members`."""

    def __init__(self, problem: ShardedProblem, chain: Chain, members: Ints) -> None:
        self._problem, self._chain = problem, chain
        self._members = {shard: rows for shard, rows, _ in problem.layout.split(members)}
        each = max((MOST_GROUPS - 1) // len(problem.parts), 1)
        sizes = {shard: len(problem.layout.positions[shard]) for shard in problem.parts}
        # Where each of a shard's groups begins, and then where the last one ends.
        self._edges = {x: np.linspace(0, n, min(each, n) + 1, dtype=int) for x, n in sizes.items()}
        self.group_sizes = np.concatenate([np.diff(edges) for edges in self._edges.values()])
        self.users = len(self.group_sizes) + 1
        self.gains: dict[int, Handle] = {}  # Each shard's, as in `Subproblems`.

    def respond(self, multipliers: Floats, accuracy: float) -> Floats:
        self.gains.clear()
        totals, answers = self._pass(multipliers, None, accuracy)
        submit = self._problem.runner.submit
        self.gains = {shard: submit(shard, itemgetter(1), each) for shard, each in answers.items()}
        return totals

    def respond_in_turn(self, multipliers: Floats, shares: Floats, accuracy: float) -> Floats:
        return self._pass(multipliers, shares, accuracy)[0]

    def respond_in_part(self, multipliers: Floats, groups: Bools, accuracy: float) -> Floats:
        """Solve only these `groups`, and return their summed totals without the members."""
        runner, asked, first = self._problem.runner, [], 0
        for shard, edges in self._edges.items():
            wanted, first = groups[first : first + len(edges) - 1], first + len(edges) - 1
            if wanted.any():
                rows = np.flatnonzero(np.repeat(wanted, np.diff(edges)))
                rows = np.setdiff1d(rows, self._members.get(shard, ()), assume_unique=True)
                given = self._problem.parts[shard], self._chain, multipliers, accuracy, rows
                asked.append(runner.submit(shard, _total, *given))
        totals: Floats = np.sum(runner.gather(asked), axis=0)
        return totals

    def _pass(
        self, multipliers: Floats, shares: Floats | None, accuracy: float
    ) -> tuple[Floats, dict[int, Handle]]:
        runner, asked = self._problem.runner, (self._chain, multipliers, shares, accuracy)
        answers = {
            x: runner.submit(x, _answer, part, *asked, self._members.get(x), self._edges[x])
            for x, part in self._problem.parts.items()
        }
        sums = runner.gather([runner.submit(x, itemgetter(0), each) for x, each in answers.items()])
        members = np.sum([each[-1] for each in sums], axis=0)
        return np.vstack([*(each[:-1] for each in sums), members]), answers


def _models(part: Problem, users: Ints) -> tuple[Floats, Floats]:
    return part.user_models(users)


def _total(part: Problem, chain: Chain, multipliers: Floats, accuracy: float, rows: Ints) -> Floats:
    total: Floats = Subproblems(part, chain, rows).respond(multipliers, accuracy).sum(axis=0)
    return total


def _answer(
    part: Problem,
    chain: Chain,
    multipliers: Floats,
    shares: Floats | None,
    accuracy: float,
    members: Ints | None,
    edges: Ints,
) -> tuple[Floats, Floats | None]:
    """The totals of each group and then of the members, and every user's gains."""
    users = Subproblems(part, chain)
    if shares is None:
        totals = users.respond(multipliers, accuracy)
    else:
        totals = users.respond_in_turn(multipliers, shares, accuracy)
    own = slice(0) if members is None else members
    of_members, totals[own] = totals[own].sum(axis=0), 0
    by_group = np.add.reduceat(totals, edges[:-1])
    return np.vstack([by_group, of_members]), users.gains if shares is None else None
