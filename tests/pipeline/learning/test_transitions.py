import numpy as np
import pytest

from crb.pipeline.arrays import UNKNOWN
from crb.pipeline.learning.shared_estimate import estimate
from tests.support.evidence import evidence_of, program_of


def learned_chances(chance, events=60, contexts=2, missing=0.0, method="pooled"):
    """`chance` [N, G] of state 1 after a signal; a rest leads to 0. Returns its estimate [N, G]."""
    rng = np.random.default_rng(0)
    context = np.arange(events) % contexts
    signalled = rng.random((events, len(chance))) < 0.5
    states = np.zeros(signalled.shape, int)
    states[1:] = (signalled & (rng.random(signalled.shape) < chance.T[context]))[:-1]
    states[rng.random(states.shape) < missing] = UNKNOWN
    evidence = evidence_of(signalled, np.nan, contexts=context, states=states)
    program = program_of(contexts, 2, learning={"method": method})
    transitions = estimate(evidence, program).transitions(np.arange(len(chance) + 1))
    assert transitions.sum(axis=-1) == pytest.approx(1, abs=1e-5)
    return transitions[:-1, :, 0, 1, 1]


def error(chance, **settings):
    return np.sqrt(np.mean((learned_chances(chance, **settings) - chance) ** 2))


def test_users_who_are_alike_share_their_counts():
    chance = np.tile([0.2, 0.7], (300, 1))
    assert error(chance) < 0.04
    assert error(chance, method="paper") > 0.12


def test_users_who_differ_keep_their_own():
    chance = np.random.default_rng(1).random((300, 1)).repeat(2, axis=1)
    assert error(chance) < 0.75 * error(chance, method="paper")


def test_users_may_differ_in_each_context():
    chance = np.random.default_rng(1).random((300, 6))
    settings = {"events": 120, "contexts": 6}
    assert error(chance, **settings) < error(chance, **settings, method="paper")


def test_certain_moves_are_learned_as_certain():
    assert error(np.tile([[0.0, 1.0], [1.0, 1.0]], (100, 1))) < 0.01


@pytest.mark.parametrize("method", ["pooled", "paper"])
def test_no_move_is_counted_across_a_missing_state(method):
    learned = learned_chances(np.ones((50, 1)), 200, 1, missing=0.4, method=method)
    assert learned.min() > 0.99
