"""Choosing a fifth of a large fleet, against one numpy.argpartition of the same size."""

import argparse
import timeit
from functools import partial

import numpy as np

from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE
from crb.pipeline.selection.decide import Scores, decide
from crb.schemas.program import Program


def best_seconds(*works):
    """Each one's best of 50. They take turns, so that a busy moment slows all alike."""
    rounds = [[min(timeit.repeat(work, number=1, repeat=5)) for work in works] for _ in range(10)]
    return np.min(rounds, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    users = parser.parse_args().users
    rng = np.random.default_rng(0)
    distinct = rng.normal(size=users).astype(np.float32)
    status = np.full(users, ELIGIBLE, np.int8)
    print(f"{users:,} users; the whole decision, with every user's probability")
    for name, index, control_share in (
        ("distinct indices", distinct, 0.0),
        ("half-precision indices, 5% controls", distinct.astype(np.float16).astype("f4"), 0.05),
        ("all tied", np.ones(users, np.float32), 0.0),
    ):
        program = Program.model_validate(
            {
                "name": "benchmark",
                "budget": 0.2,
                "contexts": {"labels": ["any"]},
                "rules": {"control_share": control_share},
            }
        )
        arguments = program, Event("e", 0, 0, 1, 0), 20, status, Scores(index, index, np.ones(1))
        seconds, reference_s = best_seconds(
            partial(decide, *arguments), partial(np.argpartition, distinct, users - users // 5)
        )
        print(
            f"{name}: {1000 * seconds:.1f} ms, {seconds / reference_s:.1f} times "
            f"numpy.argpartition's {1000 * reference_s:.1f} ms"
        )


if __name__ == "__main__":
    main()
