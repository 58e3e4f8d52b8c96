"""Checks that a forecast is plausible before a decision states an interval or a chance."""

from dataclasses import replace

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools
from crb.pipeline.engine.candidates import Candidates
from crb.pipeline.engine.checks import loads
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.records.features import LOAD_KW
from crb.pipeline.records.roster import Roster
from crb.pipeline.selection.scores import Scores

# A battery can give several times its home's usual load, but hardly more than this.
_MOST_TIMES_LOAD = 5.0
_SHARE_THAT_IS_THE_FLEET = 0.1
_MOST_SHOWN = 5

BEYOND_LOAD = (
    f"no interval or chance is stated: the forecast is over {_MOST_TIMES_LOAD:g} times the users' "
    "own load_kw; check the units of both"
)


def check_promise(
    candidates: Candidates, scores: Scores | None, held: HeldModel | None, roster: Roster
) -> tuple[Scores | None, list[str]]:
    """Return the scores with implausible forecasts capped, and notes on all that is in doubt.

    A user whose load is doubted, or whose forecast is far beyond their load, counts for no more
    than the median user. If that is so of many forecasts, the model gives no interval at all.
    """
    event, rows = candidates.event, candidates.rows
    notes = [
        f"event {each.event_id!r} is held out of learning: {each.detail}"
        for each in (held.doubts.to_review[-_MOST_SHOWN:] if held else ())
    ]
    known = candidates.features.at(event.announced_us, event.live, rows, [LOAD_KW]).numbers
    load_kw = known.get(LOAD_KW, np.zeros(1))
    if scores is None or not (load_kw > 0).any():
        return scores, notes

    def note(users: Bools, cause: str) -> None:
        if users.any():
            names = ", ".join(roster.names_of(rows[users][:_MOST_SHOWN]))
            notes.append(
                f"users who count for no more than the median user, since {cause}: "
                f"{users.sum():,}, such as {names}"
            )

    typical_kw = loads.typical_load_kw(load_kw)
    doubted = loads.outlying(load_kw, typical_kw)
    if held and held.doubts.user_count == len(held.doubts.users):
        # The learner has seen outcomes that bear out the loads of the others whom it knows.
        outliers = rows[doubted]
        is_new = held.user_rows.take(outliers, mode="clip") == UNKNOWN
        doubted[doubted] = is_new | np.isin(outliers, roster.find(held.doubts.users))
    note(doubted, f"their load_kw is over {loads.OUTLYING_FACTOR:g} times the fleet's median")
    if (kwh := scores.expected_kwh) is None:
        return scores, notes
    # Where a load is unknown or nil, the comparison is with the typical one.
    beyond = ~doubted & (kwh > _MOST_TIMES_LOAD * event.hours * np.fmax(load_kw, typical_kw))
    unsure = doubted | beyond
    if beyond.mean() > _SHARE_THAT_IS_THE_FLEET or unsure.all():
        return replace(scores, uncertainty=None), [*notes, BEYOND_LOAD]
    note(beyond, f"their forecast is over {_MOST_TIMES_LOAD:g} times their load_kw")
    if unsure.any():
        kwh = np.where(unsure, np.minimum(kwh, np.median(kwh[~unsure])), kwh)
    return replace(scores, expected_kwh=kwh), notes
