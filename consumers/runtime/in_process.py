"""Runs the decider and the learner in turn in this process, for a demo or a replay."""

import time

from crb.consumers.decider.worker import Decider
from crb.consumers.learner.worker import Learner
from crb.consumers.runtime.lease import HEARTBEAT_S
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.transport.log import Log
from crb.schemas.program import Program


class InProcessWorkers:
    """A decider and a learner in this process, which keep no checkpoint.

    They take the roles over from any running workers.
    """

    def __init__(self, log: Log, program: Program) -> None:
        self.decider = Decider(program, LogSession(log, program.name, "decider"))
        self.learner = Learner(program, LogSession(log, program.name, "learner"))
        self.decider.connect()
        self.learner.connect()
        self._beat_s = time.monotonic()

    def decide(self) -> None:
        if time.monotonic() - self._beat_s >= HEARTBEAT_S:  # Or a standby would take over.
            self._beat_s = time.monotonic()
            self.decider.session.lease.beat()
        while self.decider.step():
            pass

    def learn(self) -> None:
        self.learner.learn_now()
