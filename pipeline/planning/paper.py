"""Algorithm 1 as printed: an LP and a linear system for each user, then a subgradient step.

The letters are the paper's: P and R are a user's transitions and rewards, β the discount, V and Q
the values at λ, A[g] a user's discounted signals in context g and B[g] the discounted number of
events in it. The paper leaves the step size δ and the threshold ε open. δ is half of Polyak's here,
which suits rewards in any unit, and the iteration ends when the gap is within the tolerance.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.optimize import linprog

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.planning.problem import Problem, Solution
from crb.pipeline.planning.search import NEGLIGIBLE

_MOST_ITERATIONS = 300


def solve_paper(problem: Problem, tolerance: float, start: Floats | None) -> Solution:
    return next(
        best
        for _, best in iterates(problem, tolerance, start)
        if best.converged or best.iterations == _MOST_ITERATIONS
    )


def iterates(
    problem: Problem, tolerance: float, start: Floats | None = None
) -> Iterator[tuple[Floats, Solution]]:
    """Without end: each λ [G], and the solution with the lowest bound so far."""
    contexts, users = problem.contexts, range(problem.users)
    chain = np.eye(contexts) - problem.discount * problem.context_transitions
    allowances = problem.budgets * np.linalg.solve(chain.T, problem.initial_context)  # C·B
    never = np.zeros(contexts * problem.states, np.intp)
    policies = [np.sum([_follow(problem, *_user(problem, i), never) for i in users], axis=0)]

    magnitude = sum(np.abs(_user(problem, i)[1].max(axis=1)).max() for i in users)
    least_bound = NEGLIGIBLE * float(magnitude) / (1 - problem.discount) or 1e-300

    lam, best = np.zeros(contexts) if start is None else start, None
    for iteration in count(1):
        indices = np.empty((problem.users, contexts, problem.states))
        bound, policy = float(lam @ allowances), np.zeros(1 + contexts)
        for i in users:
            p, r = _user(problem, i)
            value, q = _best_values(problem, p, r, lam)
            indices[i] = (q[:, 1] - q[:, 0]).reshape(contexts, -1)
            bound += value
            policy += _follow(problem, p, r, (q[:, 1] > q[:, 0]).astype(np.intp))
        policies.append(policy)
        lower = _best_mixture(np.array(policies), allowances)
        if best is None or bound < best.bound:
            best = Solution(lam, indices, bound, np.inf, False, iteration)
        gap = max(best.bound - lower, 0.0) / max(abs(best.bound), least_bound)
        yield lam, replace(best, gap=gap, converged=gap <= tolerance, iterations=iteration)

        overspent = policy[1:] - allowances
        overspent[(lam == 0) & (overspent < 0)] = 0
        if overspent.any():
            step = (bound - lower) / (overspent @ overspent) / 2
            lam = np.maximum(lam + step * overspent, 0)


def _user(problem: Problem, i: int) -> tuple[Floats, Floats]:
    """βP [G·S, 2, G·S] and R [G·S, 2], over pairs of context and state."""
    p, r = (model[0].astype(np.float64) for model in problem.user_models(slice(i, i + 1)))
    joint = np.einsum("gh,gsat->gsaht", problem.context_transitions, p / p.sum(-1, keepdims=True))
    return problem.discount * joint.reshape(r.size // 2, 2, -1), r.reshape(-1, 2)


def _best_values(problem: Problem, p: Floats, r: Floats, lam: Floats) -> tuple[float, Floats]:
    """The user's best discounted reward at λ, and Q [G·S, 2]."""
    pairs = len(r)
    r = r - np.outer(np.repeat(lam, problem.states), [0, 1])
    unit = np.abs(r).max() or 1.0  # The LP solver's tolerances are absolute.
    constraints = (p - np.eye(pairs)[:, None]).reshape(2 * pairs, pairs)
    v = unit * _minimise(np.ones(pairs), constraints, -r.ravel() / unit, least=None)
    q = r + p @ v
    # Whatever error the LP solver left, this keeps the value an upper bound.
    error = (q.max(axis=1) - v).max() / (1 - problem.discount)
    return float(_initial(problem) @ v + error), q


def _follow(problem: Problem, p: Floats, r: Floats, action: Ints) -> Floats:
    """[1 + G]: the discounted reward of a policy, `action` [G·S], and then its A."""
    pairs = np.arange(len(r))
    signals = np.repeat(np.eye(problem.contexts), problem.states, axis=0) * action[:, None]
    each_step = np.column_stack([r[pairs, action], signals])
    return _initial(problem) @ np.linalg.solve(np.eye(len(r)) - p[pairs, action], each_step)


def _best_mixture(policies: Floats, allowances: Floats) -> float:
    """The best reward within the relaxed budgets, from `policies` [J, 1 + G]. The first is idle."""
    gains, signals = policies[:, 0] - policies[0, 0], policies[:, 1:].T
    shares = np.vstack([signals / np.maximum(allowances, 1e-12)[:, None], np.ones(len(gains))])
    usable = shares.max(axis=0) < 1e9
    gains, shares = gains[usable], shares[:, usable]
    weights = _minimise(-gains / (np.abs(gains).max() or 1), shares, np.ones(len(shares)), least=0)
    return float(policies[0, 0] + gains @ weights / max((shares @ weights).max(), 1))


def _minimise(costs: Floats, constraints: Floats, limits: Floats, least: float | None) -> Floats:
    result = linprog(costs, constraints, limits, bounds=(least, None))
    if result.x is None:
        raise RuntimeError(f"the LP solver failed: {result.message}")
    return result.x


def _initial(problem: Problem) -> Floats:
    return np.outer(problem.initial_context, problem.initial_states).ravel()
