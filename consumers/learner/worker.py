"""The learner: keeps the evidence, and publishes a model for each epoch."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from crb.consumers.learner.allowance import ModelAllowance
from crb.consumers.learner.background import in_background
from crb.consumers.learner.reporting import Reporter
from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Place, Saved, in_memory
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.engine.recorded import Recorded
from crb.pipeline.shards import Runner, Stoppable, Superseded
from crb.pipeline.transport.newest import newest_model_and_report
from crb.pipeline.transport.wire.models import REPORT_KEY, encode_model
from crb.schemas.doubts import Doubts
from crb.schemas.errors import ShardsLost, describe_failure
from crb.schemas.outputs import DecisionSummary, ModelManifest
from crb.schemas.program import Program
from crb.schemas.report import Report

# A model of a million users is a quarter of a gigabyte, so a trickle of outcomes is gathered for
# a time that grows with the fleet: 3 seconds at 500 users, an hour at a million.
_USERS_FOR_A_SECOND_OF_GATHERING = 300
_SHARE_OF_USERS_THAT_IS_NEWS = 0.25

_MOST_DROPPED_IN_A_ROW = 2
_LOOK_AT_CLUSTER_S = 5.0

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Solved:
    named: NamedModel | None
    seconds: float
    make_report: Callable[[], Report]  # It is slow, so it begins once the model is published.


class Learner:
    """The worker that collects outcomes, and publishes a model and a report as they change.

    A solve runs in its own thread on a copy of the evidence, while the topics go on being read.
    """

    def __init__(
        self,
        program: Program,
        session: LogSession,
        runner: Runner | None = None,
        place: Place = in_memory,
    ) -> None:
        self.program, self.session, self.runner = program, session, runner or Runner()
        stoppable = Stoppable(self.runner, self._is_superseded)
        self.engine = CoreEngine(program, decides=False, runner=stoppable, place=place)
        self.intake = Intake(self.engine, session, scans=True)
        self.reach = self.engine.reach_events
        self.manifest: ModelManifest | None = None  # As published, like the next.
        self.report: Report | None = None
        self.failed_solves = self.interrupted_solves = 0
        self.unlearned_since_s: float | None = time.time()
        self._reporter = Reporter(self.engine)
        self._results = Report(events=[], users_by_state={})  # As of the last solve's start.
        self._allowance = ModelAllowance()
        self._news = np.inf  # Rows taken since the last solve began; a decision counts for all.
        self._new_outcomes = 0.0  # Of those.
        self._quiet = True
        self._solve: Future[_Solved] | None = None
        self._report: Future[Report] | None = None
        self._solve_began_s = self._next_look_s = 0.0
        self._dropped = 0
        self._waiting_for: str | None = None  # Why the runner cannot be used.

    def connect(self) -> None:
        self.intake.connect()
        self.manifest, self.report = newest_model_and_report(
            self.session.log, self.program.name, to_high_watermark=True
        )

    def step(self) -> bool:
        """Catch up, then start or finish a solve if it is time. True if anything came in."""
        self._catch_up()
        if anything_came := not self._quiet:
            self._catch_up()  # If nothing more has come, the solve need not wait for a checkpoint.
        if self._solve is None and self._report is None:
            self._start_if_due()
        if self._solve is not None and self._solve.done():
            self._finish(self._solve)
        if self._report is not None and self._report.done():
            self._publish_report(self._report)
        return anything_came

    def learn_now(self) -> None:
        """Catch up, solve and publish before returning, for runs that go event by event."""
        self._catch_up()
        if self._news:
            self._finish(self.runner.persist(self._start))
        if self._report is not None:
            self._publish_report(self._report)

    def save(self) -> Saved:
        return {"allowance": self._allowance.save()}

    def restore(self, saved: Saved) -> None:
        """Restore the learner's allowance from a checkpoint.

        Its last model and report are not saved, since the `models` topic has them.
        """
        if "allowance" in saved:
            self._allowance.restore(saved["allowance"])

    def _catch_up(self) -> None:
        self._quiet = True
        if self.intake.read_users("enrollments"):
            self._note_news(1)
        if not self._solve_began_s:  # Later, each epoch has done it.
            self.engine.roster.sorted_rows()  # A decision's users are then found quickly.
        self.intake.read_decisions(self._note_decision)
        self.intake.read_contexts()
        self.intake.read_outcomes(self._note_change)
        self.session.caught_up()

    def _is_time(self) -> bool:
        """Return whether enough has changed, or has waited long enough, for a solve to start."""
        users = len(self.engine.roster)
        waited_s = time.time() - max(self._solve_began_s, self.unlearned_since_s or np.inf)
        much = self._news >= _SHARE_OF_USERS_THAT_IS_NEWS * users
        overdue = waited_s > 1 + users / _USERS_FOR_A_SECOND_OF_GATHERING
        is_due = self._news > 0 and (overdue or (much and self._quiet))
        return is_due and self._allowance.has_room(time.time())

    def _is_superseded(self) -> bool:
        """Return whether so many outcomes have come that the running solve should be dropped.

        Only a few solves in a row are dropped, so that a model always comes.
        """
        much = self._new_outcomes >= _SHARE_OF_USERS_THAT_IS_NEWS * len(self.engine.roster)
        return much and self._solve is not None and self._dropped < _MOST_DROPPED_IN_A_ROW

    def _start_if_due(self) -> None:
        is_time = self._is_time()
        if time.monotonic() < self._next_look_s and (self._waiting_for or not is_time):
            return
        try:
            self.runner.prepare()
            if is_time:
                self._start()
        except ShardsLost as error:
            if str(error) != self._waiting_for:
                _logger.warning("%s; waiting, while the last model stays in use", error)
            self._waiting_for, self._news = str(error), np.inf if is_time else self._news
        else:
            if self._waiting_for:
                _logger.info("the cluster can be used again")
            self._waiting_for = None
        self._next_look_s = time.monotonic() + _LOOK_AT_CLUSTER_S

    def _start(self) -> "Future[_Solved]":
        self._news, self._new_outcomes, self._solve_began_s = 0, 0, time.time()
        engine, last = self.engine, self.manifest
        try:
            self._results = report = self._reporter.results()
            epoch = engine.epoch()
            # Drift and doubts do not wait for an epoch's end.
            unfinished = Recorded(engine).events_held % self.program.epoch_events
            seen = engine.epoch(whole=False) if unfinished else epoch
        except ShardsLost:
            raise
        except Exception as error:
            self._solve = Future()
            self._solve.set_exception(error)
            return self._solve
        report.doubts = seen.doubts if seen else Doubts()

        def work() -> _Solved:
            began_s = time.perf_counter()
            multipliers = np.array(list(last.multipliers.values())) if last else None
            version = last.model if last else None
            named = epoch.solve(self.program, version, multipliers) if epoch else None
            seconds = time.perf_counter() - began_s
            return _Solved(named, seconds, lambda: with_drift(named))

        def with_drift(named: NamedModel | None) -> Report:
            report.drift = self._reporter.drift(seen, named, self.report) if seen else None
            return report

        self._solve = in_background(work)
        return self._solve

    def _finish(self, solve: "Future[_Solved]") -> None:
        """Publish a finished solve's model, or handle its failure.

        If the broker is away this raises, and the result waits for the next step.
        """
        error = solve.exception()
        if isinstance(error, Superseded):
            _logger.info("dropped a solve for newer outcomes")
        elif isinstance(error, ShardsLost):
            _logger.warning("%s; the solve will start again", error)
            self.interrupted_solves, self._news = self.interrupted_solves + 1, np.inf
        elif error:
            self._note_failure(error)
        else:
            self._publish_model(solve.result())
        self._dropped = self._dropped + 1 if isinstance(error, Superseded) else 0
        self._solve = None

    def _publish_model(self, solved: _Solved) -> None:
        named = solved.named
        if named and named.version != (self.manifest and self.manifest.model):
            try:
                manifest, records = encode_model(named, self.program, solved.seconds)
            except ValueError as error:  # No decider could read it.
                self._note_failure(error)
                return
            self.session.publish("models", self._allowance.counted_model(records))
            self.manifest = manifest
            _logger.info(
                "published model %s: %d users, gap %.1e, %.2f s",
                *(manifest.model, manifest.users, manifest.gap, manifest.solve_seconds),
            )
        self._report = in_background(solved.make_report)
        self.unlearned_since_s = self._solve_began_s if self._news else None

    def _note_failure(self, error: BaseException) -> None:
        """Log and count a failed solve, and have the next report state it."""
        self.failed_solves += 1
        _logger.error("the solve failed; the last model stays in use", exc_info=error)
        drift = self.report.drift if self.report else None
        update = {"solve_error": describe_failure(error), "drift": drift}
        self._report = Future()
        self._report.set_result(self._results.model_copy(update=update))

    def _publish_report(self, future: "Future[Report]") -> None:
        if future.exception():  # Its shards were lost.
            self._news = np.inf
        elif (report := future.result()) != self.report and (report.events or self.report):
            self.session.publish("models", [(REPORT_KEY, record := report.encode())])
            self._allowance.spend(len(record))
            _log_new_doubts(report.doubts, self.report.doubts if self.report else Doubts())
            self.report = report
        self._report = None

    def _note_decision(self, part: DecisionSummary, first: bool) -> None:
        if first:
            self._allowance.note_decision()
        self._note_news(np.inf)
        self._reporter.forget(part.event_id)

    def _note_change(self, event_id: str, rows: float) -> None:
        if rows and Recorded(self.engine).remembers(event_id):
            self._new_outcomes += rows
            self._note_news(rows)
            self._reporter.forget(event_id)

    def _note_news(self, rows: float) -> None:
        self._news += rows
        self._quiet = False
        self.unlearned_since_s = self.unlearned_since_s or time.time()


def _log_new_doubts(doubts: Doubts, earlier: Doubts) -> None:
    known = {each.event_id for each in earlier.to_review}
    for each in doubts.to_review:
        if each.event_id not in known:
            _logger.warning("event %r is held out of learning: %s", each.event_id, each.detail)
    if new := [user_id for user_id in doubts.users if user_id not in earlier.users]:
        _logger.warning("the load_kw of these users is implausible: %r", new[:5])
