import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from crb.pipeline.planning.mixture import best_mixture


@given(st.integers(0, 1000), st.integers(2, 9), st.integers(1, 9), st.integers(1, 5))
def test_mixture_matches_highs(seed, policies, groups, contexts):
    rng = np.random.default_rng(seed)
    rewards = rng.random((policies, groups)) / groups
    signals = 3 * rng.random((policies, groups, contexts)) / groups
    signals[0] = 0
    weights, _ = best_mixture(rewards, signals, np.zeros(contexts), np.zeros(contexts), 1e-9)

    spending = signals.reshape(-1, contexts).T
    one_each = np.tile(np.eye(groups), policies)
    best = linprog(-rewards.ravel(), spending, np.ones(contexts), one_each, np.ones(groups))
    assert np.sum(weights * rewards) == pytest.approx(-best.fun, abs=1e-7)
    assert (spending @ weights.ravel() <= 1 + 1e-7).all()


def test_with_one_plane_the_step_is_a_projected_gradient_step():
    signals = np.array([[[3.0, 0.0]]])
    _, prices = best_mixture(np.ones((1, 1)), signals, np.array([1, 0.1]), np.full(2, 4.0), 1e-10)
    np.testing.assert_allclose(prices, [1 + (3 - 1) / 4, 0], atol=1e-7)
