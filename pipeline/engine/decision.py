"""Holds a proposed decision as arrays, and builds its summary and its message."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.engine.candidates import Candidates
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE, STATUS_NAMES, Status, is_selected
from crb.pipeline.selection.decide import Selection
from crb.pipeline.selection.scores import Scores
from crb.pipeline.selection.target import target_chance
from crb.schemas.fields import MAX_EVENT_FEATURES, MAX_NOTE_LENGTH
from crb.schemas.inputs import Context
from crb.schemas.outputs import Decision, DecisionSummary, DecisionUsers
from crb.schemas.program import Program

_WHY_UNSPENT = {
    Status.UNAVAILABLE: "unavailable",
    Status.RESTING: "resting",
    Status.AT_LIMIT: "at their limit of signals",
    Status.OTHER_ZONE: "in other zones",
    Status.CONTROL: "in the control group",
    Status.NOT_WORTH: "expected to cost more, now or later, than they give",
}
_KEPT_FOR_LATER = (
    "few events have been measured, so the other users' limited signals were kept for later targets"
)
# Below each power of ten, and then above the last, what makes a number's six digits whole.
_DECADES, _SCALES = 10.0 ** np.arange(-16, 6), 10.0 ** np.arange(22, -1, -1)


@dataclass(frozen=True)
class Draft:
    """A proposed decision. It changes no state until `CoreEngine.record`."""

    summary: DecisionSummary
    user_ids: list[str]
    candidates: Candidates
    selection: Selection
    added: Bools | None = None  # [N], in a revision
    released: Sequence[str] = ()

    def __post_init__(self) -> None:
        """Refuse numbers that no reader of the decision would accept."""
        chances, scores = self.selection.probability, self.selection.scores
        columns = (scores.index, scores.expected_kwh, scores.reserve) if scores else ()
        if not all(column is None or np.isfinite(column).all() for column in columns):
            raise ArithmeticError("some users' scores are not finite")
        if not ((chances >= 0) & (chances <= 1)).all():
            raise ArithmeticError("some users' probabilities are not between 0 and 1")

    def message(self) -> Decision:
        """Return the whole decision as one message, with a row for each user."""
        lists, columns = self.part(slice(None), slice(None))
        columns = {
            x: own.tolist() if isinstance(own, np.ndarray) else own for x, own in columns.items()
        }
        users = DecisionUsers.model_construct(**columns)
        return Decision.model_construct(**dict(self.summary), **lists, users=users)

    def part(self, rows: slice, released: slice) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return what a `Decision` adds to its summary: its lists of ids, and its users' columns.

        Columns of numbers stay arrays.
        """
        candidates, scores = self.candidates, self.selection.scores
        user_ids, status = self.user_ids[rows], self.selection.status[rows]
        state_labels, cohorts, has_stale = self._labels
        states = candidates.states[rows]
        expected_kwh, reserve = (scores.expected_kwh, scores.reserve) if scores else (None, None)
        columns = {
            "user_id": user_ids,
            "status": STATUS_NAMES.take(status).tolist(),
            "state": state_labels.take(states).tolist() if UNKNOWN in states else states,
            "probability": self.selection.probability[rows].astype(float),
            "index": _round_significant(scores.index[rows]) if scores else None,
            "expected_kwh": None
            if expected_kwh is None
            else _round_significant(expected_kwh[rows]),
            "reserve": None if reserve is None else _round_significant(reserve[rows]),
            "cohort": None if cohorts is None else cohorts.take(candidates.cohorts[rows]).tolist(),
            "stale": candidates.stale[rows] if has_stale else None,
        }
        lists = {
            "selected": _ids_where(user_ids, is_selected(status)),
            "added": [] if self.added is None else _ids_where(user_ids, self.added[rows]),
            "released": list(self.released[released]),
        }
        return lists, columns

    @cached_property
    def _labels(self) -> tuple[Any, Any, bool]:
        """Return what all parts share: the state and cohort tables, and whether any state is stale.

        UNKNOWN is −1, so it picks the None at the end of each table.
        """
        candidates = self.candidates
        states = np.array([*range(len(self.summary.states)), None], object)
        cohorts = np.array([*candidates.cohort_labels, None], object)
        has_cohorts = (candidates.cohorts != UNKNOWN).any()
        return states, cohorts if has_cohorts else None, bool(candidates.stale.any())


def summarise(
    program: Program,
    context: Context,
    candidates: Candidates,
    selection: Selection,
    held: HeldModel | None,
    now: datetime,
    obstacle: str | None,
) -> DecisionSummary:
    """Return a decision's summary, with its totals, its forecast and its notes.

    With an `obstacle`, nobody was selected, and that is the reason given.
    """
    selected, enrolled = is_selected(selection.status), len(candidates.rows)
    event, scores, notes = candidates.event, selection.scores, list(candidates.notes)
    chance = None
    if event.target_kw and scores and scores.expected_kwh is not None and scores.uncertainty:
        chance = target_chance(event, scores.uncertainty, scores.expected_kwh[selected])
    reached = chance is not None and chance >= event.confidence
    if context.cancelled:
        notes = ["nobody is selected: the event is cancelled"]
    elif obstacle:
        notes.insert(0, f"nobody is selected: {obstacle}")
    elif not enrolled:
        notes.insert(0, "nobody is selected: no user was enrolled when the event was announced")
    elif (
        not reached
        and selected.sum() < min(selection.budget, enrolled)
        and (event.target_kw is None or not (selection.status == ELIGIBLE).any())
    ):
        notes.insert(0, _why_unspent(selection.status))
    if not held and selected.any():
        taken = "the largest users were put first" if scores else "all users were taken as equal"
        notes.append(f"no model was ready, so {taken}")
    elif held and not held.model.converged:
        notes.append(f"the model's solve stopped at a gap of {held.model.gap:.2g}")

    total_kwh = low_kwh = high_kwh = None
    if scores and scores.expected_kwh is not None:
        total_kwh = float(scores.expected_kwh[selected].sum(dtype=float))
        if scores.uncertainty:
            low_kwh, high_kwh = scores.uncertainty.interval(scores.expected_kwh[selected])
            notes += scores.uncertainty.notes if selected.any() else ()
    elif held and selected.any():
        notes.append("no signal has been measured yet, so nothing is forecast")
    if event.target_kw and not (reached or context.cancelled or obstacle):
        notes.insert(0, _why_short(event, scores, selected, chance))
        if (
            scores
            and scores.rationing
            and scores.rationing.strict
            and selected.sum() < selection.budget
        ):
            notes.insert(1, _KEPT_FOR_LATER)
    if chance is not None and (at_risk := _why_at_risk(candidates, selection, held)):
        notes.append(at_risk)

    names = program.contexts.names
    at_limit = int(np.count_nonzero(selection.status == Status.AT_LIMIT.value))
    multipliers = scores.multipliers.tolist() if scores else [0.0] * len(names)
    return DecisionSummary(
        event_id=context.event_id,
        revision=context.revision,
        cancelled=context.cancelled,
        mode=context.mode,
        announced_at=context.announced_at,
        start=context.start,
        end=context.end,
        decided_at=now,
        context=names[candidates.event.context],
        # Only a cancellation can have more, and it must fit a record all the same.
        features=context.features if len(context.features) <= MAX_EVENT_FEATURES else {},
        budget=selection.budget,
        event_budget=context.budget,
        target_kw=context.target_kw,
        confidence=context.confidence if context.target_kw else None,
        zones=context.zones,
        enrolled=enrolled,
        signals=int(selected.sum()),
        explored=int((selection.status == Status.EXPLORED).sum()),
        missed=obstacle is not None,
        epsilon=selection.epsilon,
        model=held.version if held else None,
        multipliers=dict(zip(names, multipliers, strict=True)),
        expected_kwh=total_kwh,
        expected_kwh_low=low_kwh,
        expected_kwh_high=high_kwh,
        target_chance=None if context.cancelled else chance,
        events_expected=scores.events_expected if scores else None,
        at_limit=at_limit if program.rules.limited else None,
        states=list(program.states.names),
        notes=[note[:MAX_NOTE_LENGTH] for note in notes],
    )


def _why_short(event: Event, scores: Scores | None, selected: Bools, chance: float | None) -> str:
    """Return the note that explains how far the selection falls short of the event's target."""
    if chance is None or scores is None or scores.expected_kwh is None or not scores.uncertainty:
        allowed = "users' limits can spare" if scores and scores.rationing else "budget allows"
        return f"the target's chance is not known, so all that the {allowed} were signalled"
    assert event.target_kw is not None
    kwh = scores.expected_kwh[selected]
    sure_kw = max(scores.uncertainty.quantile(kwh, 1 - event.confidence) / event.hours, 0)
    return (
        f"the target of {event.target_kw:g} kW has a chance of {chance:.0%}: "
        f"{kwh.sum(dtype=float) / event.hours:,.1f} kW are expected, and the {sure_kw:,.1f} kW "
        f"that can be promised at {100 * event.confidence:g}% are "
        f"{event.target_kw - sure_kw:,.1f} kW short"
    )


def _why_at_risk(
    candidates: Candidates, selection: Selection, held: HeldModel | None
) -> str | None:
    """Return a warning if the signals that are left cannot meet this target in each later event."""
    pace, target_kw = candidates.future and candidates.future.pace, candidates.event.target_kw
    if not pace or not target_kw or selection.scores is None or round(pace.events_expected) < 1:
        return None
    left, events = pace.signals_left - is_selected(selection.status), round(pace.events_expected)
    kw = candidates.sustainable_kw(selection.scores, held, selection.budget, left, events)
    if kw >= target_kw:
        return None
    return (
        f"later targets are at risk: the signals that users have left allow about {kw:,.1f} kW in "
        f"each event like this one, with {events} more expected"
    )


def _why_unspent(status: Ints) -> str:
    """Return the note that counts the unselected users by reason, when budget is left over."""
    counts = np.bincount(status, minlength=len(Status))
    reasons = [f"{counts[code]:,} {why}" for code, why in _WHY_UNSPENT.items() if counts[code]]
    return f"budget is left over; of the other users, {', '.join(reasons)}"


def _ids_where(user_ids: list[str], wanted: Bools) -> list[str]:
    return [user_ids[row] for row in np.flatnonzero(wanted).tolist()]


def _round_significant(values: Floats) -> Floats:
    """Round to six significant digits: more than a model holds, and a third of a double's text."""
    doubles = values.astype(float)
    scale = _SCALES.take(np.searchsorted(_DECADES, np.abs(doubles), side="right"))
    rounded: Floats = np.rint(doubles * scale) / scale
    return rounded
