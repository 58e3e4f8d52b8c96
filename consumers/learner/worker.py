"""The learner: keeps the evidence, and publishes a model for each epoch."""

import logging
import time
from concurrent.futures import Future
from itertools import islice

import numpy as np

from crb.consumers.epoch import Epoch, copy_epoch
from crb.consumers.learner.background import in_background
from crb.consumers.learner.reporting import Reporter
from crb.consumers.runtime.checkpoint import State
from crb.consumers.runtime.intake import Journal
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.records.ledger import Entry
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.newest import newest_model_and_report
from crb.pipeline.transport.wire.models import REPORT_KEY, NamedModel, encode_model
from crb.schemas.outputs import Decision, DecisionSummary, ModelManifest
from crb.schemas.program import Program
from crb.schemas.report import Report

# A model of a million users is a quarter of a gigabyte, so a trickle of outcomes is gathered for
# a time that grows with the fleet: 3 seconds at 500 users, an hour at a million.
_USERS_FOR_A_SECOND_OF_GATHERING = 300
_SHARE_OF_USERS_THAT_IS_NEWS = 0.25

_logger = logging.getLogger(__name__)

_Result = tuple[NamedModel | None, Report]


class Learner:
    """Solves run in a thread of their own, on a copy, while intake goes on."""

    def __init__(self, program: Program, session: LogSession) -> None:
        self.program, self.session = program, session
        self.journal = Journal(program, session)
        self.cohorts = Roster()
        self.reach = program.learning.memory_events + program.epoch_events - 1
        self.manifest: ModelManifest | None = None  # As published, like the next.
        self.report: Report | None = None
        self.failed_solves = 0
        self.unlearned_since_s: float | None = time.time()
        self._reporter = Reporter(program, self.journal)
        self._news = np.inf  # Rows taken since the last solve began; a decision counts for all.
        self._quiet = True
        self._solve: Future[_Result] | None = None
        self._solve_began_s = 0.0

    def connect(self) -> None:
        self.journal.connect()
        self.manifest, self.report = newest_model_and_report(
            self.session.log, self.program.name, settled=True
        )

    def step(self) -> bool:
        """Catch up, then start or finish a solve if it is time. True if anything came in."""
        self._catch_up()
        if self._solve is None and self._is_time():
            self._start()
        if self._solve is not None and self._solve.done():
            self._finish(self._solve)
        return not self._quiet

    def learn_now(self) -> None:
        """Catch up, solve and publish before returning, for runs that go event by event."""
        self._catch_up()
        if self._news:
            self._finish(self._start())

    def save(self) -> State:
        return {"journal": self.journal.save(), "cohorts": self.cohorts.pack()}

    def restore(self, state: State) -> None:
        self.journal.restore(state["journal"])
        self.cohorts = Roster.unpack(state["cohorts"])

    def epoch(self) -> Epoch | None:
        """The evidence of the whole epochs so far, if there is any."""
        decided = self.journal.calendar.decided
        number, rest = divmod(len(decided), self.program.epoch_events)
        unfinished = set(islice(reversed(decided), rest))
        entries = [entry for entry in self._entries() if entry.event.id not in unfinished]
        return self._copy(number, entries)

    def _copy(self, number: int, entries: list[Entry]) -> Epoch | None:
        entries = entries[-self.program.learning.memory_events :]
        if not entries:
            return None
        epoch = copy_epoch(number, entries, self.journal.roster, self.cohorts)
        return epoch if epoch.user_ids else None

    def _catch_up(self) -> None:
        self._quiet = True
        self.journal.read_decisions(self._drop_old_events, self._note_users)
        self.journal.read_contexts()
        self.journal.read_outcomes(self._note_change)
        self.session.caught_up()

    def _is_time(self) -> bool:
        users = len(self.journal.roster)
        waited_s = time.time() - max(self._solve_began_s, self.unlearned_since_s or np.inf)
        much = self._news >= _SHARE_OF_USERS_THAT_IS_NEWS * users
        overdue = waited_s > 1 + users / _USERS_FOR_A_SECOND_OF_GATHERING
        return self._news > 0 and (overdue or (much and self._quiet))

    def _start(self) -> "Future[_Result]":
        self._news, self._solve_began_s = 0, time.time()
        epoch, last = self.epoch(), self.manifest
        # Drift does not wait for an epoch's end.
        unfinished = len(self.journal.calendar.decided) % self.program.epoch_events
        seen = self._copy(0, self._entries()) if unfinished else epoch
        report = self._reporter.results(self._entries())

        def work() -> _Result:
            named = None
            if epoch and (version := epoch.version(self.program)) != (last and last.model):
                multipliers = np.array(list(last.multipliers.values())) if last else None
                named = epoch.solve(self.program, version, multipliers)
            report.drift = self._reporter.drift(seen, named, self.report) if seen else None
            return named, report

        self._solve = in_background(work)
        return self._solve

    def _finish(self, solve: "Future[_Result]") -> None:
        """If the broker is away this raises, and the result waits for the next step."""
        if error := solve.exception():
            self.failed_solves += 1
            _logger.error("the solve failed; the last model stays in use", exc_info=error)
        else:
            self._publish(*solve.result())
            self.unlearned_since_s = self._solve_began_s if self._news else None
        self._solve = None

    def _publish(self, named: NamedModel | None, report: Report) -> None:
        if named and named.version != (self.manifest and self.manifest.model):
            manifest, records = encode_model(named, self.program)
            self.session.publish("models", records)
            self.manifest = manifest
            _logger.info(
                "published model %s: %d users, gap %.1e, %.2f s",
                *(manifest.model, manifest.users, manifest.gap, manifest.solve_seconds),
            )
        if report != self.report and report.events:
            self.session.publish("models", [(REPORT_KEY, report.encode())])
            self.report = report

    def _note_users(self, decision: Decision, entry: Entry, rows: Ints) -> None:
        users, size = decision.users, decision.enrolled
        states = np.nan_to_num(np.array(users.state, float), nan=UNKNOWN)
        entry.write("states", rows, np.where(users.stale or False, UNKNOWN, states), size)
        if users.expected_kwh:
            entry.write("expected_kwh", rows, np.array(users.expected_kwh), size)
        if users.cohort:
            entry.write("cohorts", rows, self.cohorts.add(users.cohort), size)
        self._note_change(entry.event.id, np.inf)

    def _drop_old_events(self, _: DecisionSummary) -> None:
        for old in self._entries()[: -self.reach]:
            del self.journal.entries[old.event.id]

    def _note_change(self, event_id: str, rows: float) -> None:
        if rows:
            self._news += rows
            self._quiet = False
            self.unlearned_since_s = self.unlearned_since_s or time.time()
            self._reporter.forget(event_id)

    def _entries(self) -> list[Entry]:
        return sorted(self.journal.entries.values(), key=lambda entry: entry.event.order)
