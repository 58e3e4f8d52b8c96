"""The options of every command that reads people's tables."""

import functools
from collections.abc import Callable
from typing import Any

import click

from crb.pipeline.tables.read_options import ReadOptions


def _mapping(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in pairs:
        name, _equals, header = (part.strip() for part in pair.partition("="))
        if not name or not header:
            raise click.BadParameter(f"{pair!r} is not NAME=HEADER, such as user_id=Account")
        if mapping.setdefault(name, header) != header:
            raise click.BadParameter(f"{name} is given twice")
    return mapping


_OPTIONS = {
    "columns": click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME=HEADER",
        callback=_mapping,
        help="Read column NAME from HEADER, or from a number if there is no header. Repeatable.",
    ),
    "time_zone": click.option(
        "--time-zone",
        metavar="ZONE",
        help="The zone of times that carry none, such as UTC or Europe/London.",
    ),
    "date_order": click.option(
        "--date-order",
        type=click.Choice(["day-first", "month-first"]),
        help="How to read 01/02/2024, where a file does not settle it.",
    ),
    "decimal": click.option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        help="The decimal mark in 1,234, where a file does not settle it.",
    ),
    "encoding": click.option(
        "--encoding", metavar="NAME", help="The code page of text that is not Unicode."
    ),
    "sheet": click.option(
        "--sheet", metavar="NAME", help="A workbook's sheet. [default: the first that fits]"
    ),
}


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and hands them to `command` as one argument, `read_options`."""

    @functools.wraps(command)
    def run(*arguments: Any, **named: Any) -> None:
        read_options = ReadOptions(**{name: named.pop(name) for name in _OPTIONS})
        command(*arguments, read_options=read_options, **named)

    decorated: Callable[..., None] = run
    for option in reversed(_OPTIONS.values()):
        decorated = option(decorated)
    return decorated
