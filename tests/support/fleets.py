"""Fleets that are unlike the built-in scenarios, for testing the learner."""

import numpy as np

from crb.pipeline.planning.problem import Problem


def _problem(transitions, rewards, chain, share, cohorts=None):
    users, contexts, states = rewards.shape[:3]
    return Problem.from_arrays(
        transitions,
        rewards,
        chain,
        np.full(contexts, int(share * users)),
        0.95,
        np.full(contexts, 1 / contexts),
        np.full(states, 1 / states),
        cohorts,
    )


def _moved(states, steps):
    """[..., S, S]: every state moves by `steps` [...], within the ends."""
    return np.eye(states)[np.clip(np.arange(states) + np.asarray(steps)[..., None], 0, states - 1)]


def batteries(users, seed):
    """In Wh. A signal drains one or two of five levels for sure; the sun recharges them."""
    rng = np.random.default_rng(seed)
    drain = rng.integers(1, 3, users)
    sun = rng.uniform(0.3, 1, (users, 1, 1, 1)) * np.array([0.15, 0.5, 0.9])[:, None, None]
    resting = sun * _moved(5, 1) + (1 - sun) * _moved(5, 0)
    signalled = np.broadcast_to(_moved(5, -drain)[:, None], resting.shape)
    delivered = np.minimum(np.arange(5), drain[:, None]) * rng.uniform(1000, 3500, (users, 1))
    rewards = np.zeros((users, 3, 5, 2))
    rewards[..., 1] = delivered[:, None] * np.array([1.6, 1.0, 0.5])[:, None]
    chain = [[0.6, 0.3, 0.1], [0.25, 0.5, 0.25], [0.1, 0.3, 0.6]]
    return _problem(np.stack([resting, signalled], axis=3), rewards, chain, 0.15)


def thermostats(users, seed):
    """A signal warms the house by a step. A warm house sheds less, and rebounds when left alone.

    One home in five has overridden its thermostat. Contexts come in a cycle.
    """
    rng = np.random.default_rng(seed)
    heat = np.array([0.4, 0.8, 1.3, 2.0])[:, None]
    leak = rng.uniform(0.2, 0.6, (users, 1, 1, 1)) * np.sqrt(heat)[..., None]
    cool = rng.uniform(0.3, 0.9, (users, 1, 1, 1)) / np.sqrt(1 + heat)[..., None]
    resting = cool * _moved(6, -1) + (1 - cool) * _moved(6, 0)
    signalled = leak * _moved(6, 2) + (1 - leak) * _moved(6, 1)
    size = rng.lognormal(0, 0.4, (users, 1, 1))
    sheds = size * (rng.random((users, 1, 1)) > 0.2) * heat ** rng.uniform(0.3, 1.7, (users, 1, 1))
    rebound = np.broadcast_to(-0.015 * size * np.arange(6), (users, 4, 6))
    rewards = np.stack([rebound, rebound + sheds * np.array([1, 0.9, 0.7, 0.4, 0.1, -0.2])], axis=3)
    chain = np.roll(np.eye(4), 1, axis=1)
    return _problem(np.stack([resting, signalled], axis=3), rewards, chain, 0.15)


def shift_workers(users, seed):
    """In MWh. Each user is at home in one context of three, and needs two events to recover.

    The cohorts are postcodes, which say nothing.
    """
    rng = np.random.default_rng(seed)
    one = np.stack([_moved(3, 1), _moved(3, -2)], axis=1)
    at_home = np.where(rng.integers(0, 3, (users, 1)) == np.arange(3), 1, 0.15)
    rewards = np.zeros((users, 3, 3, 2))
    rewards[..., 1] = (rng.uniform(1e-3, 3e-3, (users, 1)) * at_home)[..., None] * [0.2, 0.5, 1]
    transitions = np.broadcast_to(one, (users, 3, 3, 2, 3))
    return _problem(transitions, rewards, np.full((3, 3), 1 / 3), 0.15, rng.integers(0, 5, users))


def own_tables(users, seed):
    """On precise meters. Each user's effect in each context is unlike any other user's."""
    rng = np.random.default_rng(seed)
    one = np.stack([_moved(2, 1), _moved(2, -1)], axis=1)
    rewards = np.zeros((users, 3, 2, 2))
    rewards[..., 1] = rng.uniform(0, 2, (users, 3, 1)) * [0.8, 1]
    return _problem(np.broadcast_to(one, (users, 3, 2, 2, 2)), rewards, np.full((3, 3), 1 / 3), 0.3)


# Each with the meter noise that it is played with.
FLEETS = {
    "batteries": (batteries, 500.0),
    "thermostats": (thermostats, 0.3),
    "shift-workers": (shift_workers, 3e-4),
    "own-tables": (own_tables, 0.1),
}
