"""The engine: messages and times go in, and decisions and evidence come out.

    calendar.announce, take ─▶ draft ─▶ record ─▶ take (outcomes) ─▶ epoch ─▶ Epoch.solve
                                 ▲                                                │
                                 └────────────────── a model ─────────────────────┘

`Loop` takes these steps in turn. The workers share them out: the decider drafts, the learner
solves, and both record what the log says was decided.
"""

from dataclasses import replace
from datetime import datetime

import numpy as np

from crb.pipeline.arrays import Ints, Saved
from crb.pipeline.engine.calendar import Announced, Calendar
from crb.pipeline.engine.candidates import Candidates, find_candidates
from crb.pipeline.engine.columns import BadRows
from crb.pipeline.engine.decision import Draft, summarise
from crb.pipeline.engine.epoch import Epoch, copy_epoch
from crb.pipeline.engine.history import History
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.engine.pending_outcomes import PendingOutcomes, never_decided
from crb.pipeline.engine.users import Users
from crb.pipeline.records.event import Event
from crb.pipeline.records.status import Status
from crb.pipeline.selection import rules
from crb.pipeline.selection.decide import decide
from crb.schemas.inputs import Batch, EnrollmentBatch, ObservationBatch, OutcomeBatch
from crb.schemas.outputs import Decision
from crb.schemas.program import Program


class Engine:
    def __init__(self, program: Program, *, decides: bool = True, learns: bool = True) -> None:
        self.program = program
        self.calendar = Calendar(program)
        self.users = Users(program, self.calendar, decides)
        self.history = History(program, self.calendar, self.users, decides, learns)
        self.pending = PendingOutcomes(self.calendar, program.lateness_us)

    def take(self, batch: Batch, received_us: Ints) -> list[BadRows]:
        """`received_us` is when each row arrived, or one time for all."""
        found: list[BadRows] = []
        match batch:
            case EnrollmentBatch():
                found = self.users.enroll(batch)
            case ObservationBatch():
                found = self.users.observe(batch, received_us)
            case OutcomeBatch() if batch.event_id in self.calendar.decided:
                found = self.history.take_outcomes(batch)
            case OutcomeBatch():
                found = [never_decided(batch)]
        return [bad for bad in found if bad.rows.any()]

    def candidates(self, event: Event) -> Candidates:
        recent = self.history.for_deciding()
        return find_candidates(self.program, event, self.calendar, self.users, recent)

    def draft(self, announced: Announced, held: HeldModel | None, now: datetime) -> Draft:
        program, candidates = self.program, self.candidates(announced.event)
        if obstacle := self._obstacle(announced, now):
            candidates = replace(candidates, status=np.full_like(candidates.status, Status.MISSED))
        scores, earlier = candidates.scores(program, held), len(self.calendar.decided)
        selection = decide(program, announced.event, earlier, candidates.status, scores)
        summary = summarise(
            program, announced.context, candidates, selection, scores, held, now, obstacle
        )
        user_ids = self.users.roster.names_of(candidates.rows)
        return Draft(summary, user_ids, candidates, selection, scores)

    def record(self, decision: Decision) -> bool:
        """A decision, or a part of one. True for the first that is heard of it."""
        first = self.history.open(decision)
        self.history.fill(decision)
        return first

    def epoch(self, known_us: int | None = None, whole: bool = True) -> Epoch | None:
        """The evidence as it was known at `known_us`, if any: of `whole` epochs, or of all."""
        entries = [
            entry
            for entry in self.history.for_learning(whole)
            if known_us is None or entry.event.announced_us <= known_us
        ][-self.program.learning.memory_events :]
        if not entries:
            return None
        number = len(self.calendar.decided) // self.program.epoch_events
        epoch = copy_epoch(number, entries, self.users, known_us)
        return epoch if epoch.user_ids else None

    def save(self) -> Saved:
        return {
            "calendar": self.calendar.save(),
            "users": self.users.save(),
            "history": self.history.save(),
            "pending": list(self.pending.observed_us.items()),
        }

    def restore(self, saved: Saved) -> None:
        self.calendar.restore(saved["calendar"])
        self.users.restore(saved["users"])
        self.history.restore(saved["history"])
        self.pending.observed_us = dict(saved["pending"])

    def _obstacle(self, announced: Announced, now: datetime) -> str | None:
        context, limits_us = announced.context, rules.memory_us(self.program.rules)
        if context.mode == "live" and max(now, context.announced_at) > context.start:
            return "the event's start had passed when it was decided"
        limited = limits_us or self.program.rules.min_rest_hours is not None
        if limited and announced.event.start_us - limits_us < self.history.forgotten_until_us:
            return "the event is too far in the past to check the users' limits"
        return None
