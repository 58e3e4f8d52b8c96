"""Reads a context's outlook, which lists the events that are likely to follow it."""

from dataclasses import dataclass

from crb.pipeline.records.event import Event
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context
from crb.schemas.program import Program


@dataclass(frozen=True)
class Outlook:
    events: list[Event]
    faults: list[str]


def read_outlook(program: Program, context: Context) -> Outlook:
    """Return the later events that a context forecasts, and notes on those left out.

    An outlook is only advice, so an entry that fits no context costs a note and not the event.
    """
    events, faults = [], []
    for number, each in enumerate(context.outlook or ()):
        try:
            position = program.contexts.locate(each.context, each.features)
        except InputError as error:
            faults.append(f"outlook.{number} was left out: {error}")
            continue
        start_us, end_us = to_micros(each.start), to_micros(each.end)
        events.append(Event("", start_us, start_us, end_us, position, features=each.features))
    return Outlook(events, faults[:3])
