"""An event's users as they stand at its announcement: their states, and who may be signalled."""

from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Ints
from crb.pipeline.engine.calendar import Calendar
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.engine.users import Users
from crb.pipeline.records.directory import JOINED
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, pasts
from crb.pipeline.records.status import Status
from crb.pipeline.selection.decide import Scores, score
from crb.pipeline.selection.derived import derive_states
from crb.pipeline.selection.rules import apply_limits
from crb.schemas.program import Program


@dataclass(frozen=True)
class Candidates:
    """The N enrolled users, in id order."""

    event: Event
    rows: Ints  # [N], in the roster
    status: Ints  # [N], ELIGIBLE or why not
    states: Ints  # [N], or UNKNOWN
    stale: Bools  # [N], where the state is from before the previous event
    cohorts: Ints  # [N], positions in cohort_labels, or UNKNOWN
    cohort_labels: list[str]
    notes: list[str]

    def scores(self, program: Program, held: HeldModel | None) -> Scores | None:
        if held is None:
            return None
        model_rows = held.rows(self.rows, self.cohorts, self.cohort_labels)
        return score(program, self.event, held.model, model_rows, self.states)


def find_candidates(
    program: Program, event: Event, calendar: Calendar, users: Users, recent: list[Entry]
) -> Candidates:
    directory, known = users.directory, len(users.roster)
    membership = directory.membership_at(event, known)
    in_order = users.roster.sorted_rows()
    rows = in_order[membership[in_order] == JOINED]
    status = apply_limits(program.rules, event, pasts(recent, rows, event.announced_us), len(rows))
    status[directory.absent_from(event, known)[rows]] = Status.UNAVAILABLE

    notes = []
    if program.states.derived:
        history = pasts(recent, rows, event.announced_us)
        states = derive_states(program.states, event, history, len(rows))
        stale = np.zeros(len(rows), bool)
    else:
        oldest_us = event.announced_us - program.lateness_us
        everyone, observed_us = directory.states_at(event, known, oldest_us)
        states = everyone[rows]
        stale = (states != UNKNOWN) & (observed_us[rows] <= calendar.previous_start_us(event))
        counted = {
            "users with no known state, scored by their mean over states": states == UNKNOWN,
            "users whose state is from before the previous event": stale,
            "users who are observed but were never enrolled": (
                (everyone != UNKNOWN) & (membership == UNKNOWN)
            ),
        }
        notes = [f"{what}: {who.sum():,}" for what, who in counted.items() if who.any()]
    cohorts = directory.cohorts_at(event, known)[rows]
    return Candidates(event, rows, status, states, stale, cohorts, users.cohorts.names, notes)
