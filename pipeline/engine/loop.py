"""Runs the engine's steps in turn, for a caller who has all of the messages at hand."""

import warnings
from collections import defaultdict
from datetime import datetime

import numpy as np

from crb.pipeline.arrays import Saved
from crb.pipeline.engine.columns import BadRows
from crb.pipeline.engine.decision import Draft
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.epoch import Epoch
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.engine.offer import Offer, make_offer
from crb.pipeline.records.roster import Roster
from crb.schemas.errors import describe_failure
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Batch, Context, OutcomeBatch
from crb.schemas.program import Program


class Loop:
    """An engine together with its latest model and the outcomes that wait for a decision."""

    def __init__(self, program: Program, *, learns: bool = True) -> None:
        self.engine, self._learns = CoreEngine(program, learns=learns), learns
        self.held: HeldModel | None = None
        self._pending: dict[str, list[tuple[OutcomeBatch, int]]] = defaultdict(list)

    def send(self, batch: Batch, now: datetime) -> list[BadRows]:
        """Apply a batch and return the rejected rows. Early outcomes are kept until `release`."""
        if isinstance(batch, OutcomeBatch) and self.engine.is_early(batch):
            self._pending[batch.event_id].append((batch, to_micros(now)))
            return []
        return self.engine.take(batch, np.array([to_micros(now)]))

    def decide(self, context: Context, now: datetime) -> Draft | None:
        """Learn from what was known at the announcement, then decide the event and record it.

        Returns None if the event is decided already.
        """
        engine = self.engine
        announced = engine.announce(context, to_micros(now))
        if announced is None:
            return None
        self.held = self._model_at(announced.event.announced_us)
        try:
            draft = engine.draft(announced, self.held, now)
        except Exception as error:
            _warn(f"event {context.event_id!r} could not be decided", error)
            draft = engine.draft_after_failure(announced, error, now)
        engine.record(draft.message())
        return draft

    def offer(self, context: Context, now: datetime) -> Offer:
        """Return what the fleet could deliver in an event, without deciding it."""
        announced = self.engine.preview(context, to_micros(now))
        return make_offer(self.engine, announced, self._model_at(announced.event.announced_us))

    def release(self) -> list[BadRows]:
        """Apply the outcomes that were waiting for a decision, and return the rejected rows."""
        bad = []
        for event_id in self.engine.release_early():
            for batch, received_us in self._pending.pop(event_id):
                bad += self.engine.take(batch, np.array([received_us]))
        return bad

    def save(self) -> Saved:
        """Return the loop's state. The model is left out, since it can be learned again."""
        early = [
            (batch.model_dump_json(), received_us)
            for batches in self._pending.values()
            for batch, received_us in batches
        ]
        return {"engine": self.engine.save(), "early_outcomes": early}

    def restore(self, saved: Saved) -> None:
        self.engine.restore(saved["engine"])
        for text, received_us in saved["early_outcomes"]:
            batch = OutcomeBatch.model_validate_json(text)
            self._pending[batch.event_id].append((batch, received_us))

    def _model_at(self, known_us: int) -> HeldModel | None:
        """Return the model of what was known at `known_us`, or the last one if fitting fails."""
        engine = self.engine
        try:
            epoch = engine.epoch(known_us) if self._learns else None
            return relearn(epoch, engine.program, self.held, engine.users.roster)
        except Exception as error:
            _warn("no new model could be fitted, so the last one stays in use", error)
            return self.held


def _warn(what: str, error: Exception) -> None:
    warnings.warn(f"{what}: {describe_failure(error)}", RuntimeWarning, stacklevel=2)


def relearn(
    epoch: Epoch | None, program: Program, last: HeldModel | None, roster: Roster
) -> HeldModel | None:
    """Return the epoch's model, which is `last` if nothing has changed."""
    if epoch is None:
        return None
    version, multipliers = (last.version, last.model.multipliers) if last else (None, None)
    named = epoch.solve(program, version, multipliers)
    return HeldModel.of(named, roster) if named else last
