"""The learner: keeps the evidence, and publishes a model for each epoch."""

import logging
import time
from concurrent.futures import Future

import numpy as np

from crb.consumers.learner.background import in_background
from crb.consumers.learner.reporting import Reporter
from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.engine import Engine
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.transport.newest import newest_model_and_report
from crb.pipeline.transport.wire.models import REPORT_KEY, encode_model
from crb.schemas.outputs import DecisionSummary, ModelManifest
from crb.schemas.program import Program
from crb.schemas.report import Report

# A model of a million users is a quarter of a gigabyte, so a trickle of outcomes is gathered for
# a time that grows with the fleet: 3 seconds at 500 users, an hour at a million.
_USERS_FOR_A_SECOND_OF_GATHERING = 300
_SHARE_OF_USERS_THAT_IS_NEWS = 0.25

_logger = logging.getLogger(__name__)

_Result = tuple[NamedModel | None, float, Report]  # With the seconds that the solve took.


class Learner:
    """Solves run in a thread of their own, on a copy, while intake goes on."""

    def __init__(self, program: Program, session: LogSession) -> None:
        self.program, self.session = program, session
        self.engine = Engine(program, decides=False)
        self.intake = Intake(self.engine, session)
        self.reach = self.engine.history.reach_events
        self.manifest: ModelManifest | None = None  # As published, like the next.
        self.report: Report | None = None
        self.failed_solves = 0
        self.unlearned_since_s: float | None = time.time()
        self._reporter = Reporter(self.engine)
        self._news = np.inf  # Rows taken since the last solve began; a decision counts for all.
        self._quiet = True
        self._solve: Future[_Result] | None = None
        self._solve_began_s = 0.0

    def connect(self) -> None:
        self.intake.connect()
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

    def save(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        """All that it knows besides its engine's state is on the `models` topic."""

    def _catch_up(self) -> None:
        self._quiet = True
        self.intake.read_decisions(self._note_decision)
        self.intake.read_contexts()
        if self.intake.read_users("enrollments"):
            self._note_news(1)
        self.intake.read_outcomes(self._note_change)
        self.session.caught_up()

    def _is_time(self) -> bool:
        users = len(self.engine.users.roster)
        waited_s = time.time() - max(self._solve_began_s, self.unlearned_since_s or np.inf)
        much = self._news >= _SHARE_OF_USERS_THAT_IS_NEWS * users
        overdue = waited_s > 1 + users / _USERS_FOR_A_SECOND_OF_GATHERING
        return self._news > 0 and (overdue or (much and self._quiet))

    def _start(self) -> "Future[_Result]":
        self._news, self._solve_began_s = 0, time.time()
        engine, last = self.engine, self.manifest
        epoch = engine.epoch()
        # Drift does not wait for an epoch's end.
        unfinished = len(engine.calendar.held()) % self.program.epoch_events
        seen = engine.epoch(whole=False) if unfinished else epoch
        report = self._reporter.results()

        def work() -> _Result:
            began_s = time.perf_counter()
            multipliers = np.array(list(last.multipliers.values())) if last else None
            version = last.model if last else None
            named = epoch.solve(self.program, version, multipliers) if epoch else None
            seconds = time.perf_counter() - began_s
            report.drift = self._reporter.drift(seen, named, self.report) if seen else None
            return named, seconds, report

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

    def _publish(self, named: NamedModel | None, seconds: float, report: Report) -> None:
        if named and named.version != (self.manifest and self.manifest.model):
            manifest, records = encode_model(named, self.program, seconds)
            self.session.publish("models", records)
            self.manifest = manifest
            _logger.info(
                "published model %s: %d users, gap %.1e, %.2f s",
                *(manifest.model, manifest.users, manifest.gap, manifest.solve_seconds),
            )
        if report != self.report and (report.events or self.report):
            self.session.publish("models", [(REPORT_KEY, report.encode())])
            self.report = report

    def _note_decision(self, part: DecisionSummary, _: bool) -> None:
        self._note_news(np.inf)
        self._reporter.forget(part.event_id)

    def _note_change(self, event_id: str, rows: float) -> None:
        if rows and event_id in self.engine.history.entries:
            self._note_news(rows)
            self._reporter.forget(event_id)

    def _note_news(self, rows: float) -> None:
        self._news += rows
        self._quiet = False
        self.unlearned_since_s = self.unlearned_since_s or time.time()
