"""For producers that go event by event, and wait for the workers in between."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Protocol

from crb.pipeline.engine.columns import micros
from crb.pipeline.transport.feed import drain, read_topic
from crb.pipeline.transport.log import Log, Record
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.decisions import decode_decisions
from crb.pipeline.transport.wire.models import MANIFEST_KEY
from crb.producers.publisher import Publisher
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Batch, Context, OutcomeBatch
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, ModelManifest
from crb.schemas.program import Program

_POLL_S = 0.02
_HINT_AFTER_S = 10.0
_MODEL_WAIT_S, _MODEL_WAIT_S_A_USER = 20.0, 2e-4


class Workers(Protocol):
    """Workers in this process. Each call returns when the work is done."""

    def decide(self) -> None: ...

    def learn(self) -> None: ...


class Lockstep:
    """Publishes a producer's messages, and waits for each decision and model before it goes on.

    It steps the `workers` itself if they are given, and otherwise waits for ones that run
    elsewhere.
    """

    def __init__(
        self,
        log: Log,
        program: Program,
        workers: Workers | None,
        tell: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.publisher = Publisher(log, program.name)
        self._log, self._program, self._workers, self._tell = log, program, workers, tell
        self._topic = topic_name(program.name, "decisions")
        self._decisions = log.reader(self._topic)
        self._models = log.reader(topic_name(program.name, "models"))
        self._arrivals = decode_decisions(self._new_decision_records())
        self._decided: set[str] = set()
        self._model: ModelManifest | None = None
        self._learner_is_away = False
        self._latest_us = 0  # Of the announcements and outcomes that were sent.

    def earlier_decisions(self) -> Iterator[Decision]:
        """Yield the decisions that are on the topic already. Call it before announcing anything."""
        for decision in decode_decisions(read_topic(self._log, self._topic)):
            self._decided.add(decision.event_id)
            yield decision

    def send(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.publisher.batch(batch)
            if isinstance(batch, OutcomeBatch):
                self._latest_us = max(self._latest_us, int(micros(batch, "observed_at").max()))

    def decide(self, context: Context) -> Decision:
        """Announce an event that is not decided yet, and wait for its decision."""
        self.publisher.contexts([context])
        if self._workers:
            self._workers.decide()
        decision = next(each for each in self._arrivals if each.event_id == context.event_id)
        self._decided.add(decision.event_id)
        self._latest_us = max(self._latest_us, to_micros(context.announced_at))
        return decision

    def learn(self, users: int) -> None:
        """Give the learner time to take in all that was sent."""
        if self._workers:
            self._workers.learn()
            return
        if not self._decided or len(self._decided) % self._program.epoch_events:
            return
        wait_s = 0 if self._learner_is_away else _MODEL_WAIT_S + _MODEL_WAIT_S_A_USER * users
        until_s = time.monotonic() + wait_s
        while not self._has_model():
            if time.monotonic() >= until_s:
                if not self._learner_is_away:
                    self._tell("No new model came; going on without one. Is `crb learner` running?")
                self._learner_is_away = True
                return
            time.sleep(_POLL_S)

    def _has_model(self) -> bool:
        for records in drain(self._models, self._models.ends()):
            for record in (record for record in records if record.key == MANIFEST_KEY):
                with suppress(Refused):
                    self._model = parse(ModelManifest, record.value)
                    self._learner_is_away = False
        return self._model is not None and to_micros(self._model.as_of) >= self._latest_us

    def _new_decision_records(self) -> Iterator[Record]:
        idle_polls = 0
        while True:
            for records in drain(self._decisions, self._decisions.ends()):
                idle_polls = 0
                yield from records
            if self._workers and idle_polls * _POLL_S > _HINT_AFTER_S:
                raise Refused("invalid", "an event was refused; see `crb dead-letters list`")
            idle_polls += 1
            if idle_polls == round(_HINT_AFTER_S / _POLL_S):
                self._tell("Waiting for a decision. Is `crb decider` running on this broker?")
            time.sleep(_POLL_S)
