"""The command `crb produce openadr`, which turns a utility's requests into events."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from crb.commands.shared import options
from crb.commands.shared.worker_command import worker_command
from crb.schemas.errors import InputError

if TYPE_CHECKING:
    from crb.consumers.runtime.log_session import LogSession
    from crb.consumers.runtime.loop import Worker
    from crb.schemas.program import Program


def _payload_types(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    found = {name: kind for name, _, kind in (pair.partition("=") for pair in pairs)}
    if not (all(found) and all(found.values())):
        raise click.BadParameter("write NAME=TYPE, such as price=PRICE")
    return found


@options.poll_seconds("How often to ask.")
@click.option(
    "--lead-seconds",
    type=click.FloatRange(1, 86400),
    default=30,
    show_default=True,
    metavar="S",
    help="The least notice. An event that starts sooner is put off.",
)
@click.option(
    "--open-hours",
    type=click.FloatRange(0, 168, min_open=True),
    default=4,
    show_default=True,
    metavar="H",
    help="The length of each event that serves a request with no end.",
)
@click.option(
    "--confidence",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="P",
    help="The chance with which to reach the request.",
)
@click.option("--target", "targets", multiple=True, help="One that the utility gave. Repeatable.")
@click.option("--context", "label", metavar="LABEL", help="The context, if nothing else gives it.")
@click.option(
    "--forecast",
    type=options.EXISTING_FILE,
    help="A table of start, end, and context or features. It is read for each event.",
)
@click.option(
    "--feature",
    "features",
    multiple=True,
    metavar="NAME=TYPE",
    callback=_payload_types,
    help="Take a feature from one of the event's payloads. Repeatable.",
)
@click.option(
    "--sign",
    type=click.Choice(["positive", "negative"]),
    help="Of a value that asks for less load. Needed unless the type is SIMPLE.",
)
@click.option(
    "--payload-type",
    required=True,
    metavar="TYPE",
    help="The payload with the request, such as DISPATCH_SETPOINT_RELATIVE.",
)
@worker_command
def ven(program: "Program", session: "LogSession", **given: Any) -> "Worker":
    """Turn a utility's OpenADR 3.1 events into contexts, until stopped.

    It needs CRB_UTILITY_URL and CRB_UTILITY_PROGRAM, and also CRB_UTILITY_CLIENT_ID and
    CRB_UTILITY_CLIENT_SECRET unless the utility's server has no login.

    \b
    Example:
      crb produce openadr --program summer.toml --forecast weather.csv \\
        --payload-type CONTROL_SETPOINT --sign negative
    """
    from crb.pipeline.transport.openadr.connection import Connection
    from crb.pipeline.transport.openadr.settings import UTILITY, load_settings
    from crb.producers.openadr.context_source import ContextSource
    from crb.producers.openadr.convention import Convention, require_reduction
    from crb.producers.openadr.worker import UtilityOptions, UtilityVen

    kind, sign, label, forecast = (given[x] for x in ("payload_type", "sign", "label", "forecast"))
    require_reduction(kind)
    if kind == "SIMPLE" and sign == "negative":
        raise InputError("a SIMPLE level is never negative; leave out --sign")
    if kind != "SIMPLE" and sign is None:
        raise InputError(f"give --sign: is a {kind} that asks for less load positive or negative?")
    _check_source(program, label, forecast, given["features"])
    settings = UtilityOptions(
        Convention(kind, -1 if sign == "negative" else 1, given["features"], given["open_hours"]),
        ContextSource(program.contexts, label, forecast),
        *(given[name] for name in ("targets", "confidence", "poll_seconds", "lead_seconds")),
    )
    vtn = Connection(load_settings(UTILITY))
    click.get_current_context().call_on_close(vtn.close)
    return UtilityVen(program, session, vtn, settings)


def _check_source(
    program: "Program", label: str | None, forecast: Path | None, features: dict[str, str]
) -> None:
    """Raise now, and not at the first event, if the options cannot give an event its context."""
    from crb.pipeline.transport.openadr.intervals import Span
    from crb.producers.openadr.context_source import read_forecast

    contexts = program.contexts
    if label is not None:
        contexts.locate(label, {})
    if forecast:
        read_forecast(forecast, Span(0, 0))
    elif label is None and not (contexts.bins and contexts.bins.keys() <= features.keys()):
        raise InputError("say where each event's context comes from: --forecast or --context")


ven.name = "openadr"
