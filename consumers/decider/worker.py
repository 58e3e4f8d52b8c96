"""The decider: one decision for each announced event."""

import logging
import time
from collections import Counter
from datetime import UTC, datetime
from functools import cache

from crb.consumers.decider.blockage_notes import blockage_notes
from crb.consumers.decider.model_store import ModelStore
from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.calendar import Announced
from crb.pipeline.engine.decision import Draft
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.transport.log import TransportError
from crb.pipeline.transport.wire.decisions import encode_decision, summary_of
from crb.schemas.fields import SECOND_US, to_micros
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import Program

_logger = logging.getLogger(__name__)


@cache
def _load_planner() -> None:
    from crb.pipeline.planning.season import load_kernels

    load_kernels()


def _now() -> datetime:
    return datetime.now(UTC)


class Decider:
    """The worker that publishes one decision for each announced event or revision.

    It applies its own decisions only when it reads them back from the topic, as every other worker
    does. So a decider that has run for years and one that has just started know the same.
    """

    def __init__(self, program: Program, session: LogSession) -> None:
        self.program, self.session = program, session
        self.engine = CoreEngine(program, learns=False)
        self.intake = Intake(self.engine, session)
        self.models = ModelStore(program, session)
        self.reach = self.engine.reach_us
        self.last: DecisionSummary | None = None
        self.last_missed_s = 0.0
        self.latency_s: float | None = None
        self.decisions: Counter[str] = Counter()  # By context, as are the next two.
        self.signals: Counter[str] = Counter()
        self.releases: Counter[str] = Counter()
        self._published: Announced | None = None

    def connect(self) -> None:
        self.intake.connect()

    def step(self) -> bool:
        """Catch up, then decide the next event. False if there was none, or it stands by."""
        self.catch_up()
        announced = self.engine.next_waiting() if self.session.active else None
        if announced:
            self._decide(announced)
        else:  # Get ready, so that the next event does not wait for this.
            self.models.fetch(self.engine.roster)
            self.engine.roster.sorted_rows()
            if self.program.rules.limited:
                _load_planner()
        self.session.caught_up()
        return announced is not None

    def catch_up(self) -> None:
        # Wait for open transactions, so that a decision that is being committed is not missed.
        self.intake.read_decisions(self._note_decision, to_high_watermark=True)
        # Contexts first: whatever was published before one is then read before it is decided.
        self.intake.read_contexts()
        self.intake.read_users("enrollments")
        self.intake.read_users("observations")
        self.intake.read_outcomes()
        self.models.read()

    def save(self) -> Saved:
        return {
            "models": self.models.save(),
            "last": self.last and self.last.model_dump_json(),
            "last_missed_s": self.last_missed_s,
            "latency_s": self.latency_s,
            "decisions": list(self.decisions.items()),
            "signals": list(self.signals.items()),
            "releases": list(self.releases.items()),
        }

    def restore(self, saved: Saved) -> None:
        self.models.restore(saved["models"])
        self.last = saved["last"] and DecisionSummary.model_validate_json(saved["last"])
        self.last_missed_s, self.latency_s = saved["last_missed_s"], saved["latency_s"]
        self.decisions = Counter(dict(saved["decisions"]))
        self.signals = Counter(dict(saved["signals"]))
        self.releases = Counter(dict(saved.get("releases", ())))

    def _decide(self, announced: Announced) -> None:
        event = announced.event
        if announced == self._published:
            raise TransportError(f"the decision for {event.id!r} was published but cannot be read")
        held = self.models.fetch(self.engine.roster, event)
        try:
            summary = self._publish(announced, self.engine.draft(announced, held, _now()))
        except TransportError:
            raise
        except Exception as error:  # A transaction that it interrupted has been aborted.
            _logger.exception("cannot decide %r", event.id)
            draft = self.engine.draft_after_failure(announced, error, _now())
            summary = self._publish(announced, draft)
        self._published = announced
        self.latency_s = max(time.time() - announced.received_us / SECOND_US, 0.0)
        _logger.log(
            logging.WARNING if summary.missed else logging.INFO,
            "decided %r, revision %d: %d of %d users, budget %d, model %s%s",
            *(event.id, summary.revision),
            *(summary.signals, summary.enrolled, summary.budget, summary.model),
            "".join(f"; {note}" for note in summary.notes),
        )

    def _publish(self, announced: Announced, draft: Draft) -> DecisionSummary:
        """Add the notes that only a worker can give, and publish the decision."""
        notes, key = draft.summary.notes, announced.event.id.encode()
        if self.models.knows_more_than(announced.event):
            notes.append("the newest model was not used: it has data from after announced_at")
        notes.extend(blockage_notes(self.session, announced.received_us))
        self.session.publish("decisions", ((key, part) for part in encode_decision(draft)))
        return draft.summary

    def _note_decision(self, decision: DecisionSummary, first: bool) -> None:
        if decision.revision and isinstance(decision, Decision):
            self.signals[decision.context] += len(decision.added)
            self.releases[decision.context] += len(decision.released)
        if not first:
            return
        self.last = summary_of(decision)
        if not decision.revision:
            self.decisions[decision.context] += 1
            self.signals[decision.context] += decision.signals
        if decision.missed and not decision.error:
            self.last_missed_s = to_micros(decision.decided_at) / SECOND_US
