"""Chooses whom to signal in each demand-response event, and learns as it goes.

The public API is what this module exports. Two users, one context and one state, one signal:

>>> import crb
>>> import numpy as np
>>> problem = crb.Problem.from_arrays(
...     transitions=np.ones((2, 1, 1, 2, 1)),
...     rewards=[[[[0.0, 1.0]]], [[[0.0, 3.0]]]],
...     context_transitions=[[1.0]],
...     budgets=[1],
...     discount=0.5,
...     initial_context=[1.0],
...     initial_states=[1.0],
... )
>>> solution = crb.solve(problem)
>>> round(solution.bound, 1), int(solution.indices[:, 0, 0].argmax())
(6.0, 1)
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from crb.pipeline.planning.problem import Problem, Solution
    from crb.pipeline.planning.solve import solve
    from crb.schemas.errors import InputError

__all__ = ["InputError", "Problem", "Solution", "solve"]

# Imported on first use, so that the command line starts without the solver.
_HOMES = {
    "InputError": "crb.schemas.errors",
    "Problem": "crb.pipeline.planning.problem",
    "Solution": "crb.pipeline.planning.problem",
    "solve": "crb.pipeline.planning.solve",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'crb' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
