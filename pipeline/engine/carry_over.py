"""Checks that a changed program file still fits what was stored under the old one."""

from collections.abc import Sequence

from crb.schemas.errors import InputError
from crb.schemas.program import Program


def require_same_shape(
    program: Program, contexts: Sequence[str], states: Sequence[str], source: str
) -> None:
    """Raise if the program's contexts or states differ from those in `source`.

    They give the evidence its meaning, so they are fixed for good.
    """
    pairs = {
        "contexts": (contexts, program.contexts.names),
        "states": (states, program.states.names),
    }
    changes = [
        f"the {what} were {list(before)} and are now {list(now)}"
        for what, (before, now) in pairs.items()
        if tuple(before) != now
    ]
    if changes:
        raise InputError(
            f"program {program.name!r} no longer fits {source}: {'; '.join(changes)}. "
            "Change them back, or give the program a new name to start afresh."
        )
