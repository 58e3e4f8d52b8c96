"""Gathers an event's users as of its announcement: their states, and who may be signalled."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.engine.calendar import Announced, Calendar, bears_on
from crb.pipeline.engine.features import FeatureStore
from crb.pipeline.engine.future import foresee_future
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.engine.users import Users
from crb.pipeline.learning import constants
from crb.pipeline.learning.feature_terms import relative_sizes
from crb.pipeline.records.directory import JOINED
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, Past, pasts
from crb.pipeline.records.status import Status
from crb.pipeline.records.zones import zone_codes
from crb.pipeline.selection.derived import derive_states
from crb.pipeline.selection.pacing import hold_back
from crb.pipeline.selection.reserve import Future, charge_for_wear, look_ahead
from crb.pipeline.selection.rules import apply_limits, bears_on_limits, shares_reduction
from crb.pipeline.selection.scores import Scored, Scores, doubting_recovery, score, score_by_load
from crb.pipeline.selection.seasons import season_of
from crb.pipeline.selection.stated_effect import with_stated_effect
from crb.pipeline.selection.sustainable import sustainable_kw
from crb.schemas.program import Program

EMPTY_ZONES = "zones: no enrolled user is in"


@dataclass(frozen=True)
class Candidates:
    """The N users who are enrolled for an event, in id order, with what is needed to score them."""

    event: Event
    rows: Ints  # [N], in the roster
    status: Ints  # [N], ELIGIBLE or why not
    states: Ints  # [N], or UNKNOWN
    stale: Bools  # [N], where the state is from before the previous event
    fatigue: Floats  # [H, N], at each of the program's half-lives
    cohorts: Ints  # [N], positions in cohort_labels, or UNKNOWN
    cohort_labels: list[str]
    features: FeatureStore
    future: Future | None
    notes: list[str]

    def scores(self, program: Program, held: HeldModel | None) -> Scores | None:
        """Return the users' scores under a model, or None if they are to be chosen at random."""
        if held:
            scores: Scores | None = self._scores_by_model(program, held)
        else:
            scores = self.scores_by_load(program) if program.learning.method == "pooled" else None
        effect_kw = program.learning.expected_effect_kw
        if effect_kw and len(self.rows) and _is_new(held):
            equal = Scores(
                np.ones(len(self.rows), np.float32), None, np.zeros(len(program.contexts.names))
            )
            scores = with_stated_effect(
                scores or equal, effect_kw * self.event.hours, self._load_kw()
            )
        if scores and self.future and self.future.pace:
            scores = hold_back(self.event, scores, self.future.pace, model_is_new=_is_new(held))
        return scores

    def _scores_by_model(self, program: Program, held: HeldModel) -> Scores:
        model = held.model
        sizes: Floats | None = None
        model_rows = held.rows(self.rows, self.cohorts, self.cohort_labels)
        new = np.flatnonzero(model_rows >= model.users)
        if len(new) and model.terms and model.terms.size.size:
            features = self.features.at(self.event.announced_us, self.event.live, self.rows[new])
            sizes = np.ones(len(self.rows), np.float32)
            sizes[new] = relative_sizes(model.terms.size, features, len(new))
        wear = model.wear_at(model_rows, self.event.start_us)
        recovery = np.exp(wear[1]) if wear and wear[1].any() else None
        if recovery is not None:
            sizes = recovery * (1 if sizes is None else sizes)
        users = Scored(model, model_rows, self.states, self.fatigue, sizes)
        scores = score(program, self.event, users)
        if recovery is not None:
            scores = doubting_recovery(scores, recovery)
        if self.future:
            scores = look_ahead(program, self.event, users, scores, self.future)
        return charge_for_wear(program, users, scores)

    def scores_by_load(self, program: Program) -> Scores | None:
        """Return scores that rank the largest users first, or None if no load is known."""
        load_kw = self._load_kw()
        return (
            None if np.isnan(load_kw).all() else score_by_load(load_kw, len(program.contexts.names))
        )

    def sustainable_kw(
        self, scores: Scores, held: HeldModel | None, budget: int, left: Floats, events: float
    ) -> float:
        """Return the kW that can be promised in each of `events` events like this one.

        The users have `left` [N] signals for them.
        """
        assert scores.expected_kwh is not None
        terms = held.model.terms if held else None
        return sustainable_kw(
            scores.expected_kwh / self.event.hours,
            np.where(self.status == Status.OTHER_ZONE.value, 0, left),
            events=events,
            budget=budget,
            wear_rate=terms.wear.rate if terms and terms.wear else 0.0,
            confidence=self.event.confidence,
        )

    def _load_kw(self) -> Floats:
        return self.features.load_kw(self.event.announced_us, self.event.live, self.rows)


def _is_new(held: HeldModel | None) -> bool:
    """Return whether only the first few events have been measured, or none."""
    terms = held.model.terms if held else None
    if terms is None or terms.event is None:
        return held is None or terms is not None  # The paper's method has no terms.
    return (terms.event.measured_events or np.inf) < constants.EVENTS_OF_NEW_MODEL


def find_candidates(
    program: Program,
    announced: Announced,
    calendar: Calendar,
    users: Users,
    recent: list[Entry],
    held_out: Collection[str],
) -> Candidates:
    """Return an event's enrolled users, with their states and their eligibility.

    `recent` has the ledger's entries for deciding. The reductions in events that are `held_out` of
    learning do not affect derived states.
    """
    event, directory = announced.event, users.directory
    roster_size = len(users.roster)
    recent = [x for x in recent if x.event.id != event.id and bears_on(x.event.mode, event)]
    called_off = {x.event.id for x in recent if not calendar.decided[x.event.id].held}
    recent = [x for x in recent if x.event.id not in called_off or x.has_signals()]
    membership, rows = _enrolled(announced, users)
    # The limits need only who was signalled, which is little to hold for all events at once.
    limiting = [
        x for x in recent if bears_on_limits(program, event, x.event.start_us, x.event.end_us)
    ]
    signals = [
        replace(x, reduction_kwh=np.empty(0)) for x in pasts(limiting, rows, event.announced_us)
    ]
    status = apply_limits(program, event, signals, len(rows))
    status[directory.absent_from(event, roster_size, announced.received_us)[rows]] = (
        Status.UNAVAILABLE
    )

    notes, outlook = list(announced.outlook.faults), announced.outlook.events
    future = foresee_future(program, event, outlook, calendar, signals, len(rows))
    notes += _overlap_notes(event, signals)
    season = program.season and season_of(program.season, program.local_zone, event.start_us)
    if season and season.distance_us(event.start_us):
        notes.append("the event is outside the season, and counts with the nearest one")
    if users.unread_opt_outs:
        status[_may_have_opted_out(users, rows, notes)] = Status.UNAVAILABLE
    if event.zones:
        zones = directory.zones_at(event, roster_size)[rows]
        status[_outside_zones(event.zones, zones, notes)] = Status.OTHER_ZONE
    if program.states.derived:
        history = (
            past.unmeasured() if past.event.id in {*called_off, *held_out} else past
            for past in pasts(recent, rows, event.announced_us)
        )
        states, fatigue = derive_states(program.states, event, history, len(rows))
        stale = np.zeros(len(rows), bool)
    else:
        oldest_us = event.announced_us - program.lateness_us
        everyone, observed_us = directory.states_at(event, roster_size, oldest_us)
        states, fatigue = everyone[rows], np.empty((0, len(rows)), np.float32)
        previous_us = max((each.start_us for each in calendar.before(event).values()), default=0)
        stale = (states != UNKNOWN) & (observed_us[rows] <= previous_us)
        counted = {
            "users with no known state, scored by their mean over states": states == UNKNOWN,
            "users whose state is from before the previous event": stale,
            "users who are observed but were never enrolled": (
                (everyone != UNKNOWN) & (membership == UNKNOWN)
            ),
        }
        notes += [f"{what}: {who.sum():,}" for what, who in counted.items() if who.any()]
    return Candidates(
        event=event,
        rows=rows,
        status=status,
        states=states,
        stale=stale,
        fatigue=fatigue,
        cohorts=directory.cohorts_at(event, roster_size)[rows],
        cohort_labels=users.cohorts.names,
        features=users.features,
        future=future,
        notes=notes,
    )


def bare_candidates(announced: Announced, users: Users) -> Candidates:
    """Return the enrolled users with nothing known of them, for a decision that selects nobody."""
    _, rows = _enrolled(announced, users)
    return Candidates(
        event=announced.event,
        rows=rows,
        status=np.full(len(rows), Status.MISSED, np.int8),
        states=np.full(len(rows), UNKNOWN, np.int8),
        stale=np.zeros(len(rows), bool),
        fatigue=np.empty((0, len(rows)), np.float32),
        cohorts=np.full(len(rows), UNKNOWN),
        cohort_labels=[],
        features=users.features,
        future=None,
        notes=[],
    )


def _enrolled(announced: Announced, users: Users) -> tuple[Ints, Ints]:
    """Return each roster row's membership, and the enrolled users' rows in id order."""
    roster = users.roster
    membership = users.directory.membership_at(announced.event, len(roster), announced.received_us)
    in_order = roster.sorted_rows()
    # Numpy would convert any other type of index each time that it is used.
    return membership, in_order[(membership == JOINED).take(in_order)].astype(np.intp)


def _overlap_notes(event: Event, signals: list[Past]) -> list[str]:
    return [
        f"users who cannot count towards the target, since event {past.event.id!r} has signalled "
        f"them for the same time: {past.signalled.sum():,}"
        for past in signals
        if shares_reduction(event, past.event.start_us, past.event.end_us) and past.signalled.any()
    ][:3]


def _may_have_opted_out(users: Users, rows: Ints, notes: list[str]) -> Bools:
    """Return a mask [N] of the users named in an unreadable enrollment, and add a note on them."""
    unread = np.isin(rows, users.roster.find([*users.unread_opt_outs]))
    if unread.any():
        names = ", ".join(users.roster.names_of(rows[unread][:5]))
        notes.append(f"users whose opt-out could not be read: {unread.sum():,}, such as {names}")
    return unread


def _outside_zones(wanted: list[str], zones: Ints, notes: list[str]) -> Bools:
    """Return a mask [N] of the users in none of the `wanted` zones, and add any notes on zones."""
    codes = np.array([zone_codes(zone) for zone in wanted])
    inside = np.isin(zones, codes)
    if empty := list(compress(wanted, np.isin(codes, zones[inside]).sum(axis=1) == 0)):
        notes.append(f"{EMPTY_ZONES} {', '.join(map(repr, empty[:5]))}")
    if lacking := np.count_nonzero(zones == UNKNOWN):
        notes.append(f"users who have no zone, and so are in none of the event's: {lacking:,}")
    return ~inside
