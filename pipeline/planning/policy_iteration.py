"""Policy iteration for one user, for those on whom value iteration is slow.

That takes a user who never forgets their state, with a discount near 1. The notation is that of
`sweeps.py`. The answer goes back to the kernel as a starting point, and is certified there.
"""

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.planning.chain import Chain

_MOST_IMPROVEMENTS = 100


def exact_start(
    transitions: Floats, rewards: Floats, chain: Chain, lam: Floats, gains: Floats
) -> tuple[Floats, Floats]:
    """V [G, S] and x [G, S] of the best policy, from a guess at Q(1) − Q(0), `gains` [G·S]."""
    contexts, states = chain.initial.shape
    pairs = np.arange(contexts * states)
    p = transitions.astype(np.float64).reshape(contexts, states, 2, 1, states)
    p = p / p.sum(axis=-1, keepdims=True)
    moves = (p * chain.discounted[:, None, None, :, None]).reshape(len(pairs), 2, len(pairs))
    charge = np.repeat(lam, states)
    r = rewards.reshape(-1, 2).copy()
    r[:, 1] -= charge

    action = (gains > charge).astype(np.intp)
    for _ in range(_MOST_IMPROVEMENTS):
        system = np.eye(len(pairs)) - moves[pairs, action]
        v = np.linalg.solve(system, r[pairs, action])
        q = r + moves @ v
        better = q[pairs, 1 - action] > q[pairs, action] + 1e-14 * np.abs(v).max()
        if not better.any():
            break
        action ^= better

    x = np.maximum(np.linalg.solve(system.T, chain.initial.ravel()), 0).reshape(contexts, states)
    x *= (chain.events / np.maximum(x.sum(axis=1), np.finfo(float).tiny))[:, None]
    v = v.reshape(contexts, states)
    return v - v[:, :1], x
