"""The decider: one decision for each announced event."""

import logging
import time
from collections import Counter
from datetime import UTC, datetime

from crb.consumers.calendar import Announced
from crb.consumers.decider.model_store import ModelStore
from crb.consumers.decider.users import Intake
from crb.consumers.drafting import draft_decision
from crb.consumers.runtime.checkpoint import State
from crb.consumers.runtime.intake import Journal
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.selection import derived, rules
from crb.pipeline.transport.log import TransportError
from crb.pipeline.transport.wire.decisions import encode_decision, summary_of
from crb.schemas.fields import SECOND_US, to_micros
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program

_logger = logging.getLogger(__name__)


class Decider:
    """It learns of its own decisions as everyone does, by reading them back from the topic.

    So a decider that has run for years and one that has just started know the same.
    """

    def __init__(self, program: Program, session: LogSession) -> None:
        self.program, self.session = program, session
        self.journal = Journal(program, session, keep_replaced=True)
        self.intake = Intake(program, session, self.journal)
        self.models = ModelStore(program, session)
        self.last: DecisionSummary | None = None
        self.last_missed_s = 0.0
        self.latency_s: float | None = None
        self.decisions: Counter[str] = Counter()  # By context, as is the next.
        self.signals: Counter[str] = Counter()
        states_us = derived.memory_us(program.states) if program.states.derived else 0
        self.reach = max(rules.memory_us(program.rules), states_us)
        self._forgotten_until_us = 0
        self._published: str | None = None

    def connect(self) -> None:
        self.journal.connect()

    def step(self) -> bool:
        """Catch up, then decide the next event. False if there was none."""
        # Settled, so that a decision whose commit was still under way is not missed.
        self.journal.read_decisions(self._note_decision, settled=True)
        # Contexts first: whatever was published before one is then read before it is decided.
        self.journal.read_contexts()
        self.intake.read(now_us=time.time_ns() // 1000)
        self.journal.read_outcomes()
        self.models.read()
        announced = self.journal.calendar.next_waiting()
        if announced:
            self._decide(announced)
        else:  # Get ready, so that the next event does not wait for this.
            self.models.fetch(self.journal.roster)
            self.journal.roster.sorted_rows()
        self.session.caught_up()
        return announced is not None

    def save(self) -> State:
        return {
            "journal": self.journal.save(),
            "intake": self.intake.save(),
            "shelf": self.models.save(),
            "last": self.last and self.last.model_dump_json(),
            "last_missed_s": self.last_missed_s,
            "latency_s": self.latency_s,
            "decisions": list(self.decisions.items()),
            "signals": list(self.signals.items()),
            "forgotten_until_us": self._forgotten_until_us,
        }

    def restore(self, state: State) -> None:
        self.journal.restore(state["journal"])
        self.intake.restore(state["intake"])
        self.models.restore(state["shelf"])
        self.last = state["last"] and DecisionSummary.model_validate_json(state["last"])
        self.last_missed_s, self.latency_s = state["last_missed_s"], state["latency_s"]
        self.decisions = Counter(dict(state["decisions"]))
        self.signals = Counter(dict(state["signals"]))
        self._forgotten_until_us = state["forgotten_until_us"]

    def _decide(self, announced: Announced) -> None:
        event = announced.event
        if event.id == self._published:
            raise TransportError(f"the decision for {event.id!r} was published but cannot be read")
        held = self.models.fetch(self.journal.roster, event.announced_us)
        now = datetime.now(UTC)
        obstacle = self._obstacle(announced, now)
        summary, users = draft_decision(
            self.program, self.journal, self.intake, announced, held, now, obstacle
        )
        if self.models.knows_more_than(event.announced_us):
            summary.notes.append(
                "the newest model was not used: it has data from after announced_at"
            )
        key = event.id.encode()
        self.session.publish("decisions", ((key, part) for part in encode_decision(summary, users)))
        self._published = event.id
        self.latency_s = max(time.time() - announced.received_us / SECOND_US, 0.0)
        _logger.log(
            logging.WARNING if obstacle else logging.INFO,
            "decided %r: %d of %d users, budget %d, model %s%s",
            *(event.id, summary.signals, summary.enrolled, summary.budget, summary.model),
            "".join(f"; {note}" for note in summary.notes),
        )
        self.intake.forget()

    def _obstacle(self, announced: Announced, now: datetime) -> str | None:
        context, limits_us = announced.context, rules.memory_us(self.program.rules)
        if context.mode == "live" and max(now, context.announced_at) > context.start:
            return "the event's start had passed when it was decided"
        limited = limits_us or self.program.rules.min_rest_hours is not None
        if limited and announced.event.start_us - limits_us < self._forgotten_until_us:
            return "the event is too far in the past to check the users' limits"
        return None

    def _note_decision(self, decision: DecisionSummary) -> None:
        self.last = summary_of(decision)
        self.decisions[decision.context] += 1
        self.signals[decision.context] += decision.signals
        if decision.missed:
            self.last_missed_s = to_micros(decision.decided_at) / SECOND_US
        horizon_us = self.journal.calendar.clock_us - self.reach
        for old in [old.event for old in self.journal.entries.values()]:
            if old.end_us < horizon_us:
                del self.journal.entries[old.id]
                self._forgotten_until_us = max(self._forgotten_until_us, old.end_us)
