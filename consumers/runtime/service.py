"""Runs a worker as a process, with signal handlers and a metrics port."""

import signal
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from crb.consumers.monitoring.endpoints import serving
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime, Worker
from crb.pipeline.transport.connect import open_log


@dataclass(frozen=True)
class Service:
    role: str
    program_name: str
    broker: str
    state_dir: Path
    metrics_address: tuple[str, int] | None = None
    accept_loss: bool = False
    standby: bool = False

    def run(self, make_worker: Callable[[LogSession], Worker]) -> None:
        """Run the worker until SIGTERM or SIGINT."""
        name, role = self.program_name, self.role
        with ExitStack() as stack:
            log = stack.enter_context(closing(open_log(self.broker)))
            worker = make_worker(LogSession(log, name, role, self.accept_loss, self.standby))
            runtime = Runtime(worker, Checkpoint.of(self.state_dir, name, role))
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: runtime.stop())
            if self.metrics_address:
                stack.enter_context(serving(runtime, *self.metrics_address))
            runtime.run()
