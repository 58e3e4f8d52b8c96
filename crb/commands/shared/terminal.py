"""What commands print: results on standard output, notes and progress on standard error."""

import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import click

from crb.pipeline.tables.wording import counted

if TYPE_CHECKING:
    import polars as pl

_C1_ESCAPES = {code: f"\\u{code:04x}" for code in range(0x80, 0xA0)}


def print_json(result: Any) -> None:
    click.echo(json.dumps(result, allow_nan=False))


def note(text: str) -> None:
    click.echo(escaped_lines(text), err=True)


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table, with its first column aligned left. Cells are never read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for position, header in enumerate(headers):
        lines = "\n".join(map(escaped, header.split("\n")))
        table.add_column(lines, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(escaped, row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(title, style="bold")
    console.print(table, "")


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each step. The bar shows only on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=total)
        yield lambda: bar.advance(task)


def print_line(text: str) -> None:
    click.echo(escaped(text))


def escaped(text: str) -> str:
    r"""Return text in which no character from a user's records can steer the terminal.

    >>> print(escaped("home\x9b2J"))
    home\x9b2J
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def escaped_lines(text: str) -> str:
    return "\n".join(map(escaped, text.split("\n")))


class GuardedTerminal(io.TextIOWrapper):
    """A stream to a terminal, on which C1 control characters are written as JSON escapes.

    An id may hold one, and it would reach the terminal in a line of CSV or JSON, or in a log.
    """

    def write(self, text: str, /) -> int:
        super().write(text.translate(_C1_ESCAPES))
        return len(text)


def print_facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts))
    for name, value in facts.items():
        print_line(f"  {name:<{width}}  {value}")


def figure(value: float | None, form: str) -> str:
    """A number in `form`, or a dash where it is not known."""
    return "–" if value is None else form.format(value)


def local_time(moment: datetime, zone: str) -> str:
    """Return a time as people in that zone would read it.

    >>> local_time(datetime.fromisoformat("2025-07-01T22:00Z"), "America/Chicago")
    '2025-07-01 17:00 CDT'
    """
    return f"{moment.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M %Z}"


def put_table(
    frame: "pl.DataFrame", out: Path | None, as_json: bool, keep_phone_numbers: bool = False
) -> None:
    """Write a table to `out`, or else print it as CSV. With `as_json`, print it as a JSON array."""
    from crb.pipeline.tables.writing import write_csv, write_json, write_table

    if out:
        write_table(frame, out, keep_phone_numbers=keep_phone_numbers)
        note(f"Wrote {out}: {counted(len(frame), 'row')}.")
    if as_json:
        write_json(frame, sys.stdout)
    elif not out:
        write_csv(frame, sys.stdout, keep_phone_numbers=keep_phone_numbers)
