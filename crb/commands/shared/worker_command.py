"""What the commands of all workers share."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from crb.commands.shared import options
from crb.pipeline.transport.log import TransportError
from crb.schemas.errors import InputError

if TYPE_CHECKING:
    from crb.consumers.runtime.loop import Worker


_OPTIONS = (
    options.program,
    options.broker,
    options.state_dir("Where the checkpoint is kept. Workers and programs may share it."),
    click.option(
        "--metrics-port",
        type=click.IntRange(1, 65535),
        metavar="P",
        help="Serve /metrics, /healthz and /readyz on this port.",
    ),
    click.option("--metrics-host", default="127.0.0.1", show_default=True, help="Its address."),
    click.option("--json-logs", is_flag=True, help="Log a JSON object a line."),
    click.option(
        "--accept-loss", is_flag=True, help="Go on although unread records are gone from a topic."
    ),
)


def worker_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of every worker, which are the keywords of `serve`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def worker_command(make_worker: Callable[..., "Worker"]) -> click.Command:
    """Make a command of a function that builds a worker. The function's name is the role's."""
    role = make_worker.__name__

    @click.command(role, help=make_worker.__doc__)
    @worker_options
    def command(**given: Any) -> None:
        serve(role, make_worker, **given)

    return command


def serve(
    role: str,
    make_worker: Callable[..., "Worker"],
    *,
    program_path: Path,
    broker: str,
    state_dir: Path,
    metrics_port: int | None,
    metrics_host: str,
    json_logs: bool,
    accept_loss: bool,
    standby: bool = False,
    **own_options: Any,
) -> None:
    """Run a worker until it is stopped.

    `make_worker` is called with the program, the session and the command's own options.
    """
    from crb.consumers.monitoring.logs import log_to_stderr
    from crb.consumers.runtime.service import Service
    from crb.schemas.program import load_program

    program = load_program(program_path)
    log_to_stderr(json_logs, program.name, role)
    address = (metrics_host, metrics_port) if metrics_port else None
    service = Service(role, program.name, broker, state_dir, address, accept_loss, standby)
    try:
        service.run(lambda session: make_worker(program, session, **own_options))
    except (InputError, TransportError) as error:
        if not json_logs:
            raise
        logging.getLogger("crb").error("%s", error)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
