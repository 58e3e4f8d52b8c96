"""The kernel iterates in float32. Its bounds must still hold to float64's last digits."""

from fractions import Fraction

import numpy as np
import pytest

from crb import Problem, solve
from crb.pipeline.planning import subproblems
from crb.pipeline.planning.chain import context_chain
from crb.pipeline.planning.totals import REWARD, SIGNALS, VALUE
from tests.support.known_models import random_arrays

exact = np.vectorize(Fraction, otypes=[object])


def respond(arrays, multipliers, accuracy):
    problem = Problem.from_arrays(**arrays)
    return subproblems.Subproblems(problem, context_chain(problem)).respond(multipliers, accuracy)


def distributions(rows):
    rows = exact(rows.astype(float))
    return rows / rows.sum(axis=-1, keepdims=True)


def solved(matrix, right):
    table = np.column_stack([matrix, right])
    for pivot in range(len(table)):
        row = table[pivot] / table[pivot, pivot]
        table -= np.outer(table[:, pivot], row)
        table[pivot] = row
    return table[:, -1]


def exact_value(arrays, user, multipliers):
    """Policy iteration in rational numbers."""
    chain = distributions(arrays["context_transitions"]) * Fraction(arrays["discount"])
    moves = (
        distributions(arrays["transitions"][user])[:, :, :, None] * chain[:, None, None, :, None]
    )
    rewards = exact(arrays["rewards"][user]) - exact(np.outer(multipliers, [0, 1]))[:, None]
    rewards = rewards.reshape(-1, 2)
    pairs = np.arange(len(rewards))
    moves, action = moves.reshape(len(pairs), 2, -1), np.zeros(len(pairs), int)
    while True:
        identity = np.eye(len(pairs), dtype=int).astype(object)
        values = solved(identity - moves[pairs, action], rewards[pairs, action])
        better = (rewards + moves @ values)[pairs, 1 - action] > values
        if not better.any():
            starts = [distributions(arrays[f"initial_{name}"]) for name in ("context", "states")]
            return float(np.outer(*starts).ravel() @ values)
        action ^= better


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e29])
@pytest.mark.parametrize("discount", [1e-6, 0.97, 0.99999])
@pytest.mark.parametrize("concentration", [0.05, 1.0])
def test_bounds_bracket_the_exact_value_at_any_accuracy(dtype, unit, discount, concentration):
    arrays = random_arrays(3, 3, 2, 3, discount, concentration)
    arrays["transitions"] = arrays["transitions"].astype(dtype)
    arrays["rewards"] *= unit
    multipliers = np.array([1.0, 2.5]) * unit
    truth = np.array([exact_value(arrays, user, multipliers) for user in range(3)])
    size = 5 * unit / (1 - discount)
    # The discount's own rounding, in βΓ, lasts as long as the discount does.
    slack = 1e-15 * size / (1 - discount)
    for accuracy in (1e-1, 1e-5, 1e-12):
        totals = respond(arrays, multipliers, accuracy)
        attained = totals[:, REWARD] - totals[:, SIGNALS:] @ multipliers
        assert (attained - slack <= truth).all()
        assert (truth <= totals[:, VALUE] + slack).all()
        assert (totals[:, VALUE] - attained <= 20 * accuracy * size + 20 * slack).all()


def test_the_same_numbers_give_the_same_bits_in_either_type():
    narrow = random_arrays(users=20)
    narrow["transitions"] = narrow["transitions"].astype(np.float32)
    wide = narrow | {"transitions": narrow["transitions"].astype(np.float64)}
    assert np.array_equal(respond(narrow, np.ones(3), 1e-8), respond(wide, np.ones(3), 1e-8))


@pytest.mark.parametrize("seed", range(6))
def test_a_user_alone_gets_the_bits_that_they_get_among_others(seed):
    arrays = random_arrays(seed, users=19, states=8, discount=0.99, concentration=0.03)
    if seed % 2:
        arrays["context_transitions"] = np.roll(np.eye(3), 1, axis=1)
    together = respond(arrays, np.ones(3), 1e-9)
    for user in range(19):
        alone = arrays | {name: arrays[name][[user]] for name in ("transitions", "rewards")}
        assert np.array_equal(respond(alone, np.ones(3), 1e-9)[0], together[user])


def test_users_who_seldom_change_state_need_no_policy_iteration(monkeypatch):
    arrays = random_arrays(users=40, states=8, discount=0.9995)
    arrays["transitions"] = 0.002 * arrays["transitions"] + 0.998 * np.eye(8)[:, None]
    monkeypatch.delattr(subproblems, "exact_start")
    assert solve(Problem.from_arrays(**arrays), tolerance=1e-6).converged
