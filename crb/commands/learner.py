from typing import TYPE_CHECKING

from crb.worker_command import worker_command

if TYPE_CHECKING:
    from crb.consumers.runtime.log_session import LogSession
    from crb.consumers.runtime.loop import Worker
    from crb.schemas.program import Program


@worker_command
def learner(program: "Program", session: "LogSession") -> "Worker":
    """Learn from outcomes and publish a model each epoch, until stopped.

    \b
    Example:
      crb learner --program summer.toml --metrics-port 9464
    """
    from crb.consumers.learner.worker import Learner

    return Learner(program, session)


command = learner
