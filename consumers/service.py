"""A worker as a process: signals, logs and the metrics port around its loop."""

import signal
from contextlib import ExitStack, closing
from pathlib import Path

from crb.consumers.monitoring.endpoints import serving
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime, Worker
from crb.pipeline.transport.connect import open_log
from crb.schemas.program import Program


def serve(
    role: str,
    program: Program,
    broker: str,
    state_dir: Path,
    metrics_address: tuple[str, int] | None = None,
    accept_loss: bool = False,
) -> None:
    """Run the `learner` or the `decider` until SIGTERM or SIGINT."""
    with ExitStack() as stack:
        log = stack.enter_context(closing(open_log(broker)))
        worker = _worker(role, program, LogSession(log, program.name, role, accept_loss))
        runtime = Runtime(worker, Checkpoint(state_dir, role))
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: runtime.stop())
        if metrics_address:
            stack.enter_context(serving(runtime, *metrics_address))
        runtime.run()


def _worker(role: str, program: Program, session: LogSession) -> Worker:
    # The decider has no use for the solver, which is slow to import.
    if role == "learner":
        from crb.consumers.learner.worker import Learner

        return Learner(program, session)
    from crb.consumers.decider.worker import Decider

    return Decider(program, session)
