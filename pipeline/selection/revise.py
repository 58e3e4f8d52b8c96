"""Revises a selection, and keeps the users who were already signalled wherever it can.

If they are more than the budget, the lowest indices go. Otherwise the free slots are filled as in
any decision, and the control group stays as it was.

A user's probability is that of being selected in the end: p·keep + (1 − c − p)·add, with p theirs
before and c the control share. `keep` and `add` are taken at the draw that the others really had.
"""

from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE, Status, is_selected
from crb.pipeline.selection.choose import choose, draw_control, event_generator
from crb.pipeline.selection.decide import Selection, budget_of, decide
from crb.pipeline.selection.scores import Scores
from crb.pipeline.selection.target import Draw, meet_target
from crb.schemas.program import Program

_WERE_ELIGIBLE = (
    Status.SELECTED,
    Status.EXPLORED,
    Status.OUTRANKED,
    Status.CONTROL,
    Status.NOT_WORTH,
)


@dataclass(frozen=True)
class Earlier:
    """The previous revision's result for each of the N users who are enrolled now."""

    status: Ints
    probability: Floats
    event: Event


def revise(
    program: Program,
    event: Event,
    revision: int,
    earlier_events: int,
    status: Ints,
    scores: Scores | None,
    earlier: Earlier,
) -> Selection:
    """Return a revised selection, which keeps the `earlier` one's users wherever it can.

    The other arguments are as in `decide`.
    """
    name = f"{event.id}\n{revision}"  # No event's id holds a line break.
    rng, share = event_generator(program.seed, f"{name}\nkept"), program.rules.control_share
    index = np.zeros(len(status), np.float32) if scores is None else scores.index
    budget, eligible = budget_of(program, event, len(status)), status == ELIGIBLE.value
    control = eligible & (earlier.status == Status.CONTROL)
    control[draw_control(eligible & ~np.isin(earlier.status, _WERE_ELIGIBLE), share, rng)] = True
    signalled = eligible & is_selected(earlier.status)
    most_kept = budget
    if scores is not None and _asks_for_less(event, earlier.event):
        most_kept, ranked = meet_target(event, scores, signalled, budget, Draw())
        index = ranked.index
    kept = choose(index, most_kept, rng, candidates=signalled)
    held = np.zeros(len(status), bool)
    held[kept.greedy] = True

    others = eligible & ~signalled & ~control
    free = replace(event, id=name, budget=budget - len(kept.greedy))
    uncontrolled = program.model_copy(
        update={"rules": program.rules.model_copy(update={"control_share": 0})}
    )
    added = decide(
        uncontrolled,
        free,
        earlier_events,
        np.where(others, status, Status.UNAVAILABLE),
        scores,
        held,
    )
    status = np.where(others, added.status, status).astype(np.int8)
    status[control], status[kept.greedy] = Status.CONTROL, earlier.status[kept.greedy]

    keep = (
        _interpolate_by_index(index, signalled, kept.probability)
        if signalled.sum() > most_kept
        else 1.0
    )
    add = _interpolate_by_index(
        added.scores.index if added.scores else index, others, added.probability
    )
    chance = earlier.probability * keep + np.maximum(1 - share - earlier.probability, 0) * add
    return Selection(
        status, np.where(eligible, chance, 0).clip(0, 1), budget, added.epsilon, added.scores
    )


def _asks_for_less(event: Event, before: Event) -> bool:
    """Return whether the revision sets or lowers a target, or lowers its confidence.

    Only then does a target release anyone. A newer model that expects more does not.
    """
    if event.target_kw is None:
        return False
    return event.target_kw < (before.target_kw or np.inf) or event.confidence < before.confidence


def _interpolate_by_index(index: Floats, among: Bools, chances: Floats) -> Floats:
    """Return each user's probability [N] of selection, had they been `among` the candidates.

    The candidates keep their own `chances`, and the others' are interpolated from those by index.
    """
    if not among.any():
        return chances
    order = np.argsort(index[among])
    return np.where(among, chances, np.interp(index, index[among][order], chances[among][order]))
