"""The engine, which turns messages into decisions and into evidence for the learner.

    announce, take ─▶ draft ─▶ record ─▶ take (outcomes) ─▶ epoch ─▶ Epoch.solve
                        ▲                                                │
                        └────────────────── a model ─────────────────────┘

`Loop` takes these steps in turn. The workers share them out: the decider drafts, the learner
solves, and both record what the log says was decided. Code outside this package changes an engine
only through its methods, and asks questions of it through `Recorded`.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from crb.pipeline.arrays import Ints, Place, Saved, in_memory
from crb.pipeline.engine.calendar import Announced, Calendar, bears_on
from crb.pipeline.engine.candidates import Candidates, bare_candidates, find_candidates
from crb.pipeline.engine.checks.promises import check_promise
from crb.pipeline.engine.checks.screen import Screen
from crb.pipeline.engine.columns import BadRows, DecidedUsers
from crb.pipeline.engine.decision import Draft, summarise
from crb.pipeline.engine.epoch import Epoch, copy_epoch
from crb.pipeline.engine.evidence_store import EvidenceStore
from crb.pipeline.engine.future import foresee_future
from crb.pipeline.engine.history import History
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.engine.pending_outcomes import PendingOutcomes, never_decided
from crb.pipeline.engine.revisions import SIGNALS_WERE_SENT, moves_sent_signals
from crb.pipeline.engine.users import Users
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, Past
from crb.pipeline.records.roster import Roster
from crb.pipeline.records.status import Status, is_selected
from crb.pipeline.selection.decide import Selection, budget_of, decide
from crb.pipeline.selection.reserve import Future
from crb.pipeline.selection.revise import Earlier, revise
from crb.pipeline.selection.rules import bears_on_limits
from crb.pipeline.selection.scores import Scores
from crb.pipeline.shards import Runner
from crb.schemas.doubts import Doubts, OutcomeReview
from crb.schemas.errors import describe_failure
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Batch, Context, EnrollmentBatch, ObservationBatch, OutcomeBatch
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import Program


class CoreEngine:
    """A program's state and its steps, on which the workers and the public `crb.Engine` run."""

    def __init__(
        self,
        program: Program,
        *,
        decides: bool = True,
        learns: bool = True,
        runner: Runner | None = None,
        place: Place = in_memory,
        keeps_details: bool = False,
    ) -> None:
        """Create an empty engine for a program.

        The `runner` holds the evidence, and `place` allocates the ledger and the models' tables.

        With `keeps_details` it also keeps the baselines' biases, and outcomes that were replaced.
        """
        self.program, self.place = program, place
        self._store = EvidenceStore(runner or Runner())
        self._screen = Screen()
        self.calendar = Calendar(program)
        self.users = Users(program, self.calendar, decides)
        self.history = History(program, self.calendar, self.users, decides, learns, place)
        self.pending = PendingOutcomes(self.calendar, program.lateness_us)
        self.history.keeps_details = keeps_details
        # How far back it remembers: in time for deciding, and in events for learning.
        self.reach_us, self.reach_events = self.history.reach_us, self.history.reach_events

    @property
    def roster(self) -> Roster:
        """Return the users' ids, whose rows index every array of users."""
        return self.users.roster

    @property
    def ahead_us(self) -> int | None:
        """Return the simulated time from which evidence looks misdated, or None if none does."""
        return self.history.ahead_us

    def announce(self, context: Context, received_us: int) -> Announced | None:
        """Queue an event or a revision, and return it unless it is decided already."""
        self.calendar.announce(context, received_us)
        return self.calendar.waiting.get((context.event_id, context.revision))

    def preview(self, context: Context, received_us: int) -> Announced:
        """Return an event as it would be announced, without queueing it."""
        return self.calendar.resolve(context, received_us)

    def next_waiting(self) -> Announced | None:
        """Return the event or revision that is to be decided next."""
        return self.calendar.next_waiting()

    def drop_waiting(self, received_by_us: int) -> list[str]:
        """Drop the undecided events that the log had received by then, and return their ids."""
        return self.calendar.drop_waiting(received_by_us)

    def bar_possible_opt_outs(self, record: bytes | None, received_us: int) -> list[str]:
        """Bar the users whose opt-out may be in a refused enrollment, and return their ids."""
        return self.users.bar_possible_opt_outs(record, received_us)

    def is_early(self, batch: OutcomeBatch) -> bool:
        """Return whether outcomes must wait for their event's decision.

        If so, the engine notes that they wait, and the caller keeps them until `release_early`.
        """
        return self.pending.hold(batch)

    def release_early(self) -> Iterator[str]:
        """Yield each event whose early outcomes the caller must now give to `take`."""
        for event_id in self.pending.due():
            yield event_id
            del self.pending.observed_us[event_id]

    def take(self, batch: Batch, received_us: Ints) -> list[BadRows]:
        """Apply a batch of enrollments, observations or outcomes, and return the rejected rows.

        `received_us` is when each row arrived, or one time for all.
        """
        found: list[BadRows] = []
        match batch:
            case EnrollmentBatch():
                found = self.users.enroll(batch, received_us)
            case ObservationBatch():
                found = self.users.observe(batch, received_us)
            case OutcomeBatch() if batch.event_id in self.calendar.decided:
                found = self.history.take_outcomes(batch, received_us)
            case OutcomeBatch():
                found = [never_decided(batch)]
        return [bad for bad in found if bad.rows.any()]

    def review(self, message: OutcomeReview) -> None:
        """Apply the operator's review, which accepts or excludes an event's outcomes."""
        self._screen.reviews.take(message)

    def candidates(self, announced: Announced, doubts: Doubts | None = None) -> Candidates:
        """Return an event's users. Events that `doubts` holds out do not affect derived states."""
        recent = list(self.history.for_deciding().values())
        held_out = [each.event_id for each in doubts.held_out] if doubts else []
        return find_candidates(self.program, announced, self.calendar, self.users, recent, held_out)

    def scored_candidates(
        self, announced: Announced, held: HeldModel | None, doubts: Doubts | None = None
    ) -> tuple[Candidates, Scores | None]:
        """Return an event's users, and their scores with any implausible forecast capped."""
        candidates = self.candidates(announced, held.doubts if held else doubts)
        unchecked = candidates.scores(self.program, held)
        scores, notes = check_promise(candidates, unchecked, held, self.users.roster)
        return replace(candidates, notes=candidates.notes + notes), scores

    def future(
        self, program: Program, event: Event, signals: list[Past], users: int
    ) -> Future | None:
        """Return the later events that a policy should plan for, given its `signals` so far."""
        return foresee_future(program, event, (), self.calendar, signals, users)

    def events_before(self, event: Event) -> int:
        """Return how many other events were decided and not called off. It sets the event's ε."""
        return sum(event_id != event.id for event_id in self.calendar.held())

    def draft(
        self,
        announced: Announced,
        held: HeldModel | None,
        now: datetime,
        doubts: Doubts | None = None,
    ) -> Draft:
        """Propose a decision for an announced event, by the `held` model.

        A caller that scores the users itself gives no model, and gives its epoch's `doubts`.
        """
        candidates, scores = self.scored_candidates(announced, held, doubts)
        return self._draft(announced, candidates, scores, held, now)

    def draft_by_scores(
        self, announced: Announced, candidates: Candidates, scores: Scores | None, now: datetime
    ) -> Draft:
        """Propose a decision by a caller's own scores, under the program's budget and rules."""
        return self._draft(announced, candidates, scores, None, now)

    def draft_after_failure(self, announced: Announced, error: Exception, now: datetime) -> Draft:
        """Propose the decision that stands in for one that raised `error`.

        It selects nobody and states the cause. It needs no model and no limits, and a cancellation
        still releases its users.
        """
        context, cause = announced.context, describe_failure(error)
        candidates = bare_candidates(announced, self.users)
        obstacle = None if context.cancelled else f"the event could not be decided ({cause})"
        status = np.full_like(candidates.status, Status.MISSED if obstacle else Status.CANCELLED)
        budget = budget_of(self.program, announced.event, len(status))
        selection = Selection(status, np.zeros(len(status), np.float32), budget, epsilon=0.0)
        summary = summarise(self.program, context, candidates, selection, None, now, obstacle)
        summary.error = cause
        return self._as_draft(summary, candidates, selection)

    def record(self, decision: DecisionSummary, users: DecidedUsers | None = None) -> bool:
        """Apply a decision or a part of one, and return True if it is the first part seen.

        A bare summary marks its event as decided, although its users are not known. A caller that
        has the decision's `users` as arrays may give them, and its own lists are then not read.
        """
        first = self.history.open(decision)
        if isinstance(decision, Decision):
            self.history.fill(decision, users or DecidedUsers.of(decision.users))
        return first

    def epoch(self, known_us: int | None = None, whole: bool = True) -> Epoch | None:
        """Return a copy of the evidence as it was known at `known_us`, or None if there is none.

        With `whole` it covers only complete epochs, and otherwise all events.
        """
        if known_us is None and self.history.ahead_us:
            known_us = self.history.ahead_us - 1
        entries = [
            entry
            for entry in self.history.for_learning(whole)
            if known_us is None or entry.event.announced_us <= known_us
        ][-self.program.learning.memory_events :]
        if not entries:
            return None
        number = len(self.calendar.held()) // self.program.epoch_events
        self._store.forget_all_but(self.history.entries)
        return copy_epoch(
            number, entries, self.users, known_us, self._screen, self._store, self.place
        )

    def save(self) -> Saved:
        return {
            "calendar": self.calendar.save(),
            "users": self.users.save(),
            "history": self.history.save(),
            "pending": list(self.pending.observed_us.items()),
            "reviews": self._screen.reviews.save(),
        }

    def can_restore(self, saved: Saved) -> bool:
        """Return False if the state must be rebuilt from the messages."""
        return self.calendar.can_restore(saved["calendar"])

    def restore(self, saved: Saved) -> None:
        self.calendar.restore(saved["calendar"])
        self.users.restore(saved["users"])
        self.history.restore(saved["history"])
        self.pending.observed_us = dict(saved["pending"])
        self._screen.reviews.restore(saved.get("reviews", []))

    def _held_entry(self, event_id: str) -> Entry | None:
        """Return the event's entry, unless it is undecided, called off or forgotten."""
        entry = self.history.for_deciding().get(event_id)
        return entry if entry and self.calendar.decided[event_id].held else None

    def _draft(
        self,
        announced: Announced,
        candidates: Candidates,
        scores: Scores | None,
        held: HeldModel | None,
        now: datetime,
    ) -> Draft:
        program, context, event = self.program, announced.context, announced.event
        at_us = _moment_us(event, now)
        obstacle = None if context.cancelled else self._obstacle(announced, at_us)
        selection = self._select(announced, candidates, scores, obstacle, at_us >= event.end_us)
        summary = summarise(program, context, candidates, selection, held, now, obstacle)
        return self._as_draft(summary, candidates, selection)

    def _as_draft(
        self, summary: DecisionSummary, candidates: Candidates, selection: Selection
    ) -> Draft:
        """Add the users' ids, and for a revision whom it adds and releases."""
        roster, before = self.users.roster, self._held_entry(summary.event_id)
        draft = Draft(summary, roster.sorted_names_of(candidates.rows), candidates, selection)
        if not summary.revision or summary.missed:
            return draft
        everyone = roster.sorted_rows()
        were = everyone[:0]
        # An event that was cut short released its users then.
        if before and not self.calendar.decided[summary.event_id].cancelled:
            were = everyone[is_selected(before.read("status", everyone))]
        released = were[~np.isin(were, candidates.rows[is_selected(selection.status)])]
        added = is_selected(selection.status) & ~np.isin(candidates.rows, were)
        return replace(draft, added=added, released=roster.names_of(released))

    def _select(
        self,
        announced: Announced,
        candidates: Candidates,
        scores: Scores | None,
        obstacle: str | None,
        over: bool,
    ) -> Selection:
        """Return the selection of a first decision, a revision or a cancellation.

        If the event is `over`, a revision can only correct its times, so the same users stay.
        """
        event, context, status = announced.event, announced.context, candidates.status
        events, before = self.events_before(event), self._held_entry(event.id)
        if context.cancelled or obstacle:
            status = np.full_like(status, Status.CANCELLED if context.cancelled else Status.MISSED)
        if before is None or context.cancelled or obstacle:
            return decide(self.program, event, events, status, scores)
        earlier = Earlier(
            status=before.read("status", candidates.rows),
            probability=before.read("probability", candidates.rows),
            event=before.event,
        )
        if over:
            status = np.where(earlier.status == Status.NOT_ENROLLED, Status.MISSED, earlier.status)
            budget = max(
                budget_of(self.program, event, len(status)), int(is_selected(status).sum())
            )
            return Selection(status, earlier.probability, budget, 0.0, scores)
        return revise(self.program, event, context.revision, events, status, scores, earlier)

    def _obstacle(self, announced: Announced, at_us: int) -> str | None:
        """Return why nobody can be selected at that moment, if there is a reason."""
        event, recent = announced.event, self.history.for_deciding()
        before = self.calendar.decided.get(event.id)
        if before and before.held and event.id not in recent:
            return "the event is too far in the past to be revised"
        entry = recent.get(event.id)
        if entry and moves_sent_signals(self.program, announced, entry, at_us):
            return SIGNALS_WERE_SENT
        if at_us > event.start_us and not self._held_entry(event.id):
            return "the event's start had passed when it was decided"
        for event_id, other in self.calendar.decided.items():
            forgotten = other.held and event_id not in recent and bears_on(other.mode, event)
            if forgotten and bears_on_limits(self.program, event, other.start_us, other.end_us):
                return "the event is too far in the past to check the users' limits"
        return None


def _moment_us(event: Event, now: datetime) -> int:
    """Return the time of a decision on the event's own clock."""
    return to_micros(now) if event.live else event.announced_us
