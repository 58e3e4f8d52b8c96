"""The loop that keeps a worker running: checkpoints, back-off and a clean stop."""

import logging
import time
from contextlib import suppress
from typing import Protocol

from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.engine_state import HasEngine, restore_engine, save_engine
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved, in_memory
from crb.pipeline.transport.log import ClaimExpired, Fenced, Replaced, Unavailable
from crb.schemas.errors import InputError

_IDLE_S = 0.1
_FIRST_BACK_OFF_S, _LAST_BACK_OFF_S = 0.2, 10.0
# Saving takes at most a twentieth of a worker's time.
_LEAST_SAVE_GAP_S, _SAVE_GAP_FACTOR = 1.0, 20
# Within a step, saving would delay a decision. It happens only in a long catch-up.
_LONG_STEP_S = 60.0
# Longer than any one call to the broker may take.
_STUCK_AFTER_S = 300

_logger = logging.getLogger(__name__)


class Worker(Protocol):
    """All that the loop, the probes and the health metrics need of a worker."""

    session: LogSession

    def connect(self) -> None: ...

    def step(self) -> bool:
        """Read the new records and do what is due. Return True if there is more to do at once."""

    def save(self) -> Saved:
        """Return the worker's state. It is called only after the session has read or produced."""

    def restore(self, saved: Saved) -> None: ...


class _Stopped(Exception):
    pass


class Runtime:
    """Steps a worker until it is stopped, reconnects it after failures, and saves checkpoints."""

    def __init__(self, worker: Worker, checkpoint: Checkpoint) -> None:
        self.worker = worker
        self.has_caught_up = False  # Once since it started.
        self.ready = False  # Connected, caught up once since then, and no input is blocked.
        self.beat_s = time.time()  # When the loop last moved.
        self.checkpoint_s = time.time()  # When the checkpoint was last known to be current.
        self._checkpoint = checkpoint
        self._stopping = False
        self._saved: Saved | None = None
        self._step_began_s = self._next_save_s = 0.0
        worker.session.pulse = self._pulse

    @property
    def alive(self) -> bool:
        return time.time() - self.beat_s < _STUCK_AFTER_S

    def stop(self) -> None:
        """Ask the loop to stop. It takes no lock, so a signal handler may call it."""
        self._stopping = True

    def run(self) -> None:
        """Run the worker until `stop` is called. Raises if it is replaced or records are lost."""
        self.restore()
        try:
            with self.worker.session.lease.beating(lambda: self.alive), suppress(_Stopped):
                try:
                    self._keep_stepping()
                finally:
                    self.ready = False
        finally:
            self.worker.session.disconnect()
        self.save()
        _logger.info("stopped")

    def run_once(self) -> None:
        """Do what is due now, and return. An absent broker is an error, and is not waited for."""
        self.restore()
        try:
            with self.worker.session.lease.beating(lambda: self.alive):
                while self._step():
                    pass
        finally:
            self.worker.session.disconnect()
        self.save()

    def restore(self) -> None:
        """Load the worker's checkpoint, if there is one and it fits the program."""
        worker, path = self.worker, self._checkpoint.path
        state = self._checkpoint.load(
            worker.engine.place if isinstance(worker, HasEngine) else in_memory
        )
        if state is None:
            _logger.info("no checkpoint; reading the topics from their start")
            return
        if state["program"] != worker.session.program_name:
            raise InputError(
                f"{path} belongs to program {state['program']!r}, "
                f"not {worker.session.program_name!r}; give each program its own --state-dir"
            )
        if not isinstance(worker, HasEngine) or restore_engine(worker, state, str(path)):
            worker.session.restore(state["session"])
            worker.restore(state["worker"])

    def save(self) -> None:
        """Write a checkpoint if the session has moved since the last, and schedule the next."""
        worker, began_s = self.worker, time.monotonic()
        session = worker.session.save()
        if session != self._saved and worker.session.positions:
            state = {
                "program": worker.session.program_name,
                "session": session,
                "worker": worker.save(),
                **(save_engine(worker) if isinstance(worker, HasEngine) else {}),
            }
            if self._checkpoint.save(state):
                self._saved = session
        if session == self._saved:
            self.checkpoint_s = time.time()
        now_s = time.monotonic()
        self._next_save_s = now_s + max(_LEAST_SAVE_GAP_S, _SAVE_GAP_FACTOR * (now_s - began_s))

    def _keep_stepping(self) -> None:
        back_off_s = _FIRST_BACK_OFF_S
        while True:
            try:
                pause_s = 0.0 if self._step() else _IDLE_S
                back_off_s = _FIRST_BACK_OFF_S
            except Replaced:
                raise
            except ClaimExpired as error:  # It is no fault: events are weeks apart.
                self.worker.session.disconnect()
                _logger.info("%s; claiming it again", error)
                pause_s = 0.0
            except (Unavailable, Fenced) as error:  # Connecting settles who has the role.
                self.ready = False
                self.worker.session.disconnect()
                _logger.warning("%s; trying again in %.1f s", error, back_off_s)
                pause_s = back_off_s
                back_off_s = min(2 * back_off_s, _LAST_BACK_OFF_S)
            if time.monotonic() >= self._next_save_s:
                self.save()
            self._pause(pause_s)

    def _step(self) -> bool:
        self.beat_s, self._step_began_s = time.time(), time.monotonic()
        session = self.worker.session
        session.check_role()
        if session.connected and session.lease.standby and session.lease.wanted:
            self.ready = False
            session.disconnect()
        if not session.connected:
            self.worker.connect()
        busy = self.worker.step()
        ready = not session.cursors.blockages.any_input_blocked
        if ready and not self.ready:
            role = session.role if session.active else f"standby {session.role}"
            _logger.info("the %s of %r is ready", role, session.program_name)
        self.ready, self.has_caught_up = ready, True
        return busy

    def _pause(self, seconds: float) -> None:
        until_s = time.monotonic() + seconds
        while not self._stopping and time.monotonic() < until_s:
            time.sleep(_IDLE_S)
        if self._stopping:
            raise _Stopped

    def _pulse(self) -> None:
        """Between batches: show that the loop is alive, stop if asked, and save in a long step."""
        self.beat_s = time.time()
        if self.worker.session.cursors.blockages.any_input_blocked:
            self.ready = False
        self._pause(0)
        if time.monotonic() >= max(self._step_began_s + _LONG_STEP_S, self._next_save_s):
            self.save()
