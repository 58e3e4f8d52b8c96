"""Saves a worker's engine in its checkpoint, and restores it if the program still fits."""

import logging
from typing import Protocol, runtime_checkable

from crb.consumers.runtime.intake import Intake
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.carry_over import require_same_shape
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.recorded import Recorded
from crb.schemas.program import Program

_logger = logging.getLogger(__name__)


@runtime_checkable
class HasEngine(Protocol):
    """A worker that keeps an engine, which the runtime then saves and restores for it."""

    program: Program
    engine: CoreEngine
    intake: Intake
    reach: int  # How far back its state goes, in a unit of its own.


def save_engine(worker: HasEngine) -> Saved:
    return {
        "contexts": worker.program.contexts.names,
        "states": worker.program.states.names,
        "reach": worker.reach,
        "lateness_us": worker.program.lateness_us,
        "engine": worker.engine.save(),
        "intake": worker.intake.save(),
    }


def restore_engine(worker: HasEngine, state: Saved, source: str) -> bool:
    """Restore a worker's engine and intake from a checkpoint, and return whether it could.

    False means that nothing has changed, and the state must be rebuilt from the topics.
    """
    require_same_shape(worker.program, state["contexts"], state["states"], source)
    if worker.reach > state["reach"]:
        _logger.info("the program now looks further back; reading the topics from their start")
        return False
    if state.get("lateness_us", worker.program.lateness_us) != worker.program.lateness_us:
        _logger.info("lateness_days has changed; reading the topics from their start")
        return False
    if not worker.engine.can_restore(state["engine"]):
        _logger.info("a waiting event is beyond the bounds; reading the topics from their start")
        return False
    worker.engine.restore(state["engine"])
    worker.intake.restore(state["intake"])
    _logger.info("resuming after %d decisions", Recorded(worker.engine).events_decided)
    return True
