"""The loop that keeps a worker running: checkpoints, back-off and a clean stop."""

import logging
import time
from typing import Protocol

from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.carry_over import require_same_shape
from crb.pipeline.engine.engine import Engine
from crb.pipeline.transport.log import Unavailable
from crb.schemas.errors import InputError
from crb.schemas.program import Program

_IDLE_S = 0.1
_FIRST_BACK_OFF_S, _LAST_BACK_OFF_S = 0.2, 10.0
# Saving takes at most a twentieth of a worker's time.
_LEAST_SAVE_GAP_S, _SAVE_GAP_FACTOR = 1.0, 20
# Within a step, saving would delay a decision. It happens only in a long catch-up.
_LONG_STEP_S = 60.0

_logger = logging.getLogger(__name__)


class Worker(Protocol):
    program: Program
    session: LogSession
    engine: Engine
    intake: Intake
    reach: int  # How far back its state goes, in a unit of its own.

    def connect(self) -> None: ...

    def step(self) -> bool: ...

    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


class _Stopped(Exception):
    pass


class Runtime:
    def __init__(self, worker: Worker, checkpoint: Checkpoint) -> None:
        self.worker = worker
        self.has_caught_up = False  # Once since it started.
        self.ready = False  # Connected, and caught up once since then.
        self.beat_s = time.time()  # When the loop last moved.
        self.checkpoint_s = time.time()  # When the checkpoint was last known to be current.
        self._checkpoint = checkpoint
        self._stopping = False
        self._saved: Saved | None = None
        self._step_began_s = self._next_save_s = 0.0
        worker.session.pulse = self._pulse

    def stop(self) -> None:
        """Takes no lock, so a signal handler may call it."""
        self._stopping = True

    def run(self) -> None:
        """Until `stop` is called. Raises if the worker is fenced or records are lost."""
        self.restore()
        back_off_s = _FIRST_BACK_OFF_S
        try:
            while True:
                try:
                    pause_s, back_off_s = 0.0 if self._step() else _IDLE_S, _FIRST_BACK_OFF_S
                except Unavailable as error:
                    self.ready = False
                    self.worker.session.disconnect()
                    _logger.warning("%s; trying again in %.1f s", error, back_off_s)
                    pause_s, back_off_s = back_off_s, min(2 * back_off_s, _LAST_BACK_OFF_S)
                if time.monotonic() >= self._next_save_s:
                    self.save()
                self._pause(pause_s)
        except _Stopped:
            self.save()
            _logger.info("stopped")

    def restore(self) -> None:
        worker, state = self.worker, self._checkpoint.load()
        if state is None:
            _logger.info("no checkpoint; reading the topics from their start")
            return
        if state["program"] != worker.program.name:
            raise InputError(
                f"{self._checkpoint.path} belongs to program {state['program']!r}, "
                f"not {worker.program.name!r}; give each program its own --state-dir"
            )
        source = str(self._checkpoint.path)
        require_same_shape(worker.program, state["contexts"], state["states"], source)
        if worker.reach > state["reach"]:
            _logger.info("the program now looks further back; reading the topics from their start")
            return
        worker.session.restore(state["session"])
        worker.engine.restore(state["engine"])
        worker.intake.restore(state["intake"])
        worker.restore(state["worker"])
        _logger.info("resuming after %d decisions", len(worker.engine.calendar.decided))

    def save(self) -> None:
        worker, began_s = self.worker, time.monotonic()
        session = worker.session.save()
        if session != self._saved and worker.session.positions:
            state = {
                "program": worker.program.name,
                "contexts": worker.program.contexts.names,
                "states": worker.program.states.names,
                "reach": worker.reach,
                "session": session,
                "engine": worker.engine.save(),
                "intake": worker.intake.save(),
                "worker": worker.save(),
            }
            if self._checkpoint.save(state):
                self._saved = session
        if session == self._saved:
            self.checkpoint_s = time.time()
        now_s = time.monotonic()
        self._next_save_s = now_s + max(_LEAST_SAVE_GAP_S, _SAVE_GAP_FACTOR * (now_s - began_s))

    def _step(self) -> bool:
        self.beat_s, self._step_began_s = time.time(), time.monotonic()
        if not self.worker.session.connected:
            self.worker.connect()
        busy = self.worker.step()
        if not self.ready:
            _logger.info(
                "the %s of %r is ready", self.worker.session.role, self.worker.program.name
            )
        self.ready = self.has_caught_up = True
        return busy

    def _pause(self, seconds: float) -> None:
        until_s = time.monotonic() + seconds
        while not self._stopping and time.monotonic() < until_s:
            time.sleep(_IDLE_S)
        if self._stopping:
            raise _Stopped

    def _pulse(self) -> None:
        self.beat_s = time.time()
        self._pause(0)
        if time.monotonic() >= max(self._step_began_s + _LONG_STEP_S, self._next_save_s):
            self.save()
