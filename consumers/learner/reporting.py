"""The learner's report on recent events."""

import logging

import numpy as np

from crb.pipeline.arrays import UNKNOWN
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.epoch import Epoch
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.engine.recorded import Recorded
from crb.pipeline.learning.drift import ModelOutline, measure_drift, model_change, outline_of
from crb.pipeline.records.ledger import Entry
from crb.pipeline.records.results import event_result
from crb.pipeline.shards import Superseded
from crb.schemas.errors import ShardsLost
from crb.schemas.fields import from_micros
from crb.schemas.report import DriftReport, EventResult, Report

_EVENTS_REPORTED = 100

_logger = logging.getLogger(__name__)


class Reporter:
    def __init__(self, engine: CoreEngine) -> None:
        self._program, self._recorded = engine.program, Recorded(engine)
        self._engine = engine
        self._results: dict[str, EventResult] = {}
        self._models: dict[int, ModelOutline] = {}  # The last of each of the two latest epochs.

    def forget(self, event_id: str) -> None:
        """Drop an event's cached result, because its ledger entry has changed."""
        self._results.pop(event_id, None)

    def results(self) -> Report:
        """Return a report on the latest events' results, with its drift not yet filled in."""
        entries = self._recorded.entries_for_learning()
        self._results = {
            entry.event.id: self._results.get(entry.event.id) or self._result(entry)
            for entry in entries[-_EVENTS_REPORTED:]
        }
        names = self._program.states.names
        rows = self._recorded.roster.sorted_rows()
        states = entries[-1].read("states", rows) if entries else rows[:0]
        counts = np.bincount(states[states != UNKNOWN], minlength=len(names)).tolist()
        return Report(
            events=list(self._results.values()),
            users_by_state=dict(zip(names, counts, strict=True)),
            ignored_from=from_micros(ahead_us) if (ahead_us := self._engine.ahead_us) else None,
            decision_errors={
                key: str(x.error) for key, x in self._recorded.failed_decisions().items()
            },
        )

    def drift(
        self, seen: Epoch, named: NamedModel | None, last: Report | None
    ) -> DriftReport | None:
        """Return the drift figures, or None if measuring them fails.

        It runs in a thread of its own. A failure is only logged, so that the report still goes out.
        """
        if named:
            self._models[named.epoch] = outline_of(named.model)
            self._models = dict(sorted(self._models.items())[-2:])
        try:
            fields = vars(measure_drift(seen.evidence, self._program))
            if len(self._models) == 2:
                change = model_change(*self._models.values())
                multipliers, effects = change.multipliers, change.effects
                return DriftReport(**fields, multiplier_change=multipliers, effect_change=effects)
            # After a restart there are no two models to compare, so the last figures stand.
            earlier = last.drift if last else None
            return DriftReport(
                **fields,
                multiplier_change=earlier.multiplier_change if earlier else None,
                effect_change=earlier.effect_change if earlier else None,
            )
        except (ShardsLost, Superseded):
            raise
        except Exception:
            _logger.exception("cannot measure drift")
            return None

    def _result(self, entry: Entry) -> EventResult:
        dispatched = entry.event.mode != "replay"
        context = self._program.contexts.names[entry.event.context]
        return event_result(entry, self._recorded.roster, context, dispatched)
