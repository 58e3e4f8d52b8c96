"""From what the decider knows to one event's decision."""

from datetime import datetime

import numpy as np

from crb.consumers.calendar import Announced
from crb.consumers.decider.model_store import HeldModel
from crb.consumers.decider.users import Intake
from crb.consumers.runtime.intake import Journal
from crb.pipeline.arrays import UNKNOWN, Bools, Ints
from crb.pipeline.records.directory import JOINED
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import pasts
from crb.pipeline.records.status import Status, is_selected
from crb.pipeline.selection.decide import decide, score
from crb.pipeline.selection.derived import derive_states
from crb.pipeline.selection.rules import apply_limits
from crb.pipeline.transport.wire.decisions import DecidedUsers
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program

_WHY_UNSPENT = {
    Status.UNAVAILABLE: "unavailable",
    Status.RESTING: "resting",
    Status.AT_LIMIT: "at their limit of signals",
    Status.CONTROL: "in the control group",
    Status.NOT_WORTH: "expected to cost more than they give",
}


def draft_decision(
    program: Program,
    journal: Journal,
    intake: Intake,
    announced: Announced,
    held: HeldModel | None,
    now: datetime,
    obstacle: str | None,
) -> tuple[DecisionSummary, DecidedUsers]:
    """With an `obstacle`, nobody is selected, and that is the reason given."""
    event, directory, known = announced.event, intake.directory, len(journal.roster)
    membership = directory.membership_at(event, known)
    in_order = journal.roster.sorted_rows()
    rows = in_order[membership[in_order] == JOINED]
    cohorts = directory.cohorts_at(event, known)[rows]
    states, stale, notes = _states(program, journal, intake, event, rows, membership)

    history = pasts(journal.entries.values(), rows, event.announced_us)
    status = apply_limits(program.rules, event, history, len(rows))
    status[directory.absent_from(event, known)[rows]] = Status.UNAVAILABLE
    if obstacle:
        status[:] = Status.MISSED
    scores = None
    if held:
        model_rows = held.rows(rows, cohorts, intake.cohorts.names)
        scores = score(program, event, held.model, model_rows, states)
    selection = decide(program, event, len(journal.calendar.decided), status, scores)

    selected = is_selected(selection.status)
    if obstacle:
        notes.insert(0, f"nobody is selected: {obstacle}")
    elif not len(rows):
        notes.insert(0, "nobody is selected: no user was enrolled when the event was announced")
    elif selected.sum() < min(selection.budget, len(rows)):
        notes.insert(0, _why_unspent(selection.status))
    if not held and selected.any():
        notes.append("no model was ready, so all users were taken as equal")
    elif held and not held.model.converged:
        notes.append(f"the model's solve stopped at a gap of {held.model.gap:.2g}")

    names, context = program.contexts.names, announced.context
    summary = DecisionSummary(
        event_id=event.id,
        mode=context.mode,
        announced_at=context.announced_at,
        start=context.start,
        end=context.end,
        decided_at=now,
        context=names[event.context],
        budget=selection.budget,
        enrolled=len(rows),
        signals=int(selected.sum()),
        explored=int((selection.status == Status.EXPLORED).sum()),
        missed=obstacle is not None,
        epsilon=selection.epsilon,
        model=held.manifest.model if held else None,
        multipliers=held.manifest.multipliers if held else dict.fromkeys(names, 0.0),
        expected_kwh=float(scores.expected_kwh[selected].sum(dtype=float)) if scores else None,
        states=list(program.states.names),
        notes=notes,
    )
    user_ids = journal.roster.names_of(rows)
    labels = intake.cohorts.names
    return summary, DecidedUsers(user_ids, states, stale, cohorts, labels, selection, scores)


def _states(
    program: Program, journal: Journal, intake: Intake, event: Event, rows: Ints, membership: Ints
) -> tuple[Ints, Bools, list[str]]:
    """The states of the users in `rows`, which of them are stale, and notes on both."""
    if program.states.derived:
        history = pasts(journal.entries.values(), rows, event.announced_us)
        states = derive_states(program.states, event, history, len(rows))
        return states, np.zeros(len(rows), bool), []
    oldest_us = event.announced_us - journal.lateness_us
    everyone, observed_us = intake.directory.states_at(event, len(membership), oldest_us)
    states = everyone[rows]
    stale = (states != UNKNOWN) & (observed_us[rows] <= journal.calendar.previous_start_us(event))
    doubts = {
        "users with no known state, scored by their mean over states": states == UNKNOWN,
        "users whose state is from before the previous event": stale,
        "users who are observed but were never enrolled": (
            (everyone != UNKNOWN) & (membership == UNKNOWN)
        ),
    }
    return states, stale, [f"{what}: {who.sum():,}" for what, who in doubts.items() if who.any()]


def _why_unspent(status: Ints) -> str:
    counts = np.bincount(status, minlength=len(Status))
    reasons = [f"{counts[code]:,} {why}" for code, why in _WHY_UNSPENT.items() if counts[code]]
    return f"budget is left over; of the other users, {', '.join(reasons)}"
