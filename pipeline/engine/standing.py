"""Counts each user's signals in the current season, and what is left of their limits."""

from dataclasses import dataclass, replace

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.engine.calendar import bears_on
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.recorded import Recorded
from crb.pipeline.records.directory import JOINED
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import NEVER
from crb.pipeline.selection.rules import Allowance, allowance, counted_together
from crb.pipeline.selection.seasons import season_of
from crb.schemas.program import Program


@dataclass(frozen=True)
class Standing:
    """The season so far of the N users who are or were enrolled, in the order of their ids."""

    user_ids: list[str]
    enrolled: Bools  # [N]
    load_kw: Floats  # [N], or NaN
    signals: Ints  # [N], in this season
    hours: Floats  # [N], of those signals' events
    left: Allowance
    last_signal_us: Ints  # [N], the start of the last event in any season, or NEVER


def find_standing(engine: CoreEngine, now_us: int) -> Standing:
    """Return how the users stand now, counting the signals of events that are still to come.

    In a program that has decided events but no live one, "now" is the end of the latest event.
    """
    recorded, program = Recorded(engine), engine.program
    ends_us = [end_us for _, end_us in recorded.times_us().values()]
    at_us = max([now_us, *ends_us]) if recorded.is_live else max(ends_us, default=now_us)
    moment, everyone = recorded.moment(at_us), recorded.roster.sorted_rows()
    membership = recorded.membership(now_us if recorded.is_live else max(at_us, now_us))
    rows = everyone[membership[everyone] != UNKNOWN]
    entries = [x for x in engine.history.entries.values() if bears_on(x.event.mode, moment)]
    signals, hours = np.zeros(len(rows), np.int64), np.zeros(len(rows))
    last_signal_us, pasts = np.full(len(rows), NEVER), []
    for entry in sorted(entries, key=lambda entry: entry.event.order):
        past = entry.past(rows)
        last_signal_us[past.signalled] = past.event.start_us
        if _is_this_season(program, moment, past.event):
            signals += past.signalled
            hours += past.signalled * past.event.hours
        pasts.append(replace(past, reduction_kwh=np.empty(0)))
    return Standing(
        user_ids=recorded.roster.names_of(rows),
        enrolled=membership[rows] == JOINED,
        load_kw=recorded.load_kw(rows, max(at_us, now_us)),
        signals=signals,
        hours=hours,
        left=allowance(program, moment, pasts, len(rows), at_us),
        last_signal_us=last_signal_us,
    )


def _is_this_season(program: Program, moment: Event, event: Event) -> bool:
    """Return whether an event is in the same season as `moment`.

    Without a season, the period of the limits counts, or else every remembered event.
    """
    if season := program.season:
        zone = program.local_zone
        return season_of(season, zone, event.start_us) == season_of(season, zone, moment.start_us)
    return program.rules.period_days is None or counted_together(program, moment, event.start_us)
