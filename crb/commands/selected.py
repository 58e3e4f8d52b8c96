"""The command `crb selected`, which lists whom to signal in an event."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from crb.commands.shared import options, terminal
from crb.commands.shared.file_options import file_options
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.wording import counted

if TYPE_CHECKING:
    import polars as pl

    from crb.consumers.queries.selected import SignalList

EXIT_CODES = {"decided": 0, "undecided": 3, "cancelled": 4, "missed": 5}
_LOOK_AGAIN_S = 0.25


@click.command("selected")
@click.argument("event_id", metavar="EVENT")
@options.optional_program
@options.broker
@click.option(
    "--wait",
    type=click.FloatRange(min=0),
    default=0,
    metavar="SECONDS",
    help="Wait this long for the decision on the latest revision.",
)
@options.table_out
@click.option(
    "--join",
    type=options.TABLE,
    metavar="FILE",
    help="Add the columns of your own table of users, such as phone numbers.",
)
@click.option(
    "--changes", is_flag=True, help="List only who was added and released by the latest revision."
)
@click.option(
    "--since-revision",
    type=click.IntRange(min=0),
    metavar="R",
    help="List the changes since this revision, which is the last that you sent.",
)
@file_options
@options.as_json
def command(
    event_id: str,
    program_path: Path | None,
    broker: str,
    wait: float,
    out: Path | None,
    join: Path | None,
    changes: bool,
    since_revision: int | None,
    read_options: ReadOptions,
    as_json: bool,
) -> None:
    """List whom to signal in an event, for a messaging or thermostat vendor.

    The list follows the event's latest revision, and leaves out anyone who has opted out since.
    Its times are in the program's local_zone. The exit code is 0 for a list to act on, 3 if the
    event is still undecided, 4 if it is cancelled and 5 if it was missed.

    \b
    Example:
      crb selected july-1 --program summer.toml --wait 60 --join phones.csv --out july-1.csv
    """
    from crb.commands.shared.opening import open_topics
    from crb.consumers.queries.selected import read_signal_list
    from crb.pipeline.tables.contacts import join_contacts
    from crb.pipeline.tables.writing import table_format
    from crb.schemas.errors import InputError
    from crb.schemas.program import load_program

    if out:
        table_format(out)
        if join and join.exists() and out.exists() and out.samefile(join):
            raise InputError(f"--out: {out} would be written over the file that --join reads")
    zone = load_program(program_path).local_zone if program_path else "UTC"
    deadline = time.monotonic() + wait
    with open_topics(broker, program_path) as (log, name):
        while True:
            found = read_signal_list(log, name, event_id, time.time_ns() // 1000, since_revision)
            if found.state not in ("unknown", "undecided") or time.monotonic() >= deadline:
                break
            time.sleep(_LOOK_AGAIN_S)
    if found.state == "unknown":
        raise InputError(
            f"program {name} has no event {event_id!r}; `crb tail contexts` lists its events"
        )
    notes = list(found.notes)
    if found.decision:
        frame = _rows(found, zone, changes or since_revision is not None)
        if join:
            frame = join_contacts(frame, join, read_options, notes)
        terminal.put_table(frame, out, as_json, keep_phone_numbers=True)
    for note in notes:
        terminal.note(f"Note: {note}")
    terminal.note(_verdict(found, event_id, zone))
    if code := EXIT_CODES[found.state]:
        raise SystemExit(code)


def _rows(found: "SignalList", zone: str, changes: bool) -> "pl.DataFrame":
    import polars as pl

    decision = found.decision
    assert decision is not None
    columns = {"user_id": found.selected}
    if changes:
        columns = {
            "user_id": found.added + found.released,
            "change": ["added"] * len(found.added) + ["released"] * len(found.released),
        }
    frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    return frame.with_columns(
        event_id=pl.lit(decision.event_id),
        revision=pl.lit(decision.revision),
        start=pl.lit(decision.start).dt.convert_time_zone(zone),
        end=pl.lit(decision.end).dt.convert_time_zone(zone),
    )


def _verdict(found: "SignalList", event_id: str, zone: str) -> str:
    from crb.pipeline.tables.wording import some

    decision = found.decision
    if found.state == "undecided":
        return (
            f"Revision {found.revision} of {event_id} is not decided yet, so there is no list. "
            "Is `crb decider` running? --wait SECONDS waits for it."
        )
    if decision is None or found.state == "missed":
        return f"{event_id} was missed. Signal nobody."
    if found.state == "cancelled":
        return f"{event_id} is cancelled. Signal nobody. Add --changes to list the users to tell."
    sentences = [
        f"{event_id}, revision {decision.revision}: signal {counted(len(found.selected), 'user')} "
        f"from {terminal.local_time(decision.start, zone)} "
        f"to {terminal.local_time(decision.end, zone)}."
    ]
    if not decision.signals:
        why = "; ".join(decision.notes) or "nobody was eligible"
        sentences.append(f"The decision says: {why}.")
    if found.opted_out:
        sentences.append(
            f"Left out {counted(len(found.opted_out), 'user')} who opted out after the decision: "
            f"{some(found.opted_out)}. `crb produce revise` would fill their places."
        )
    if decision.mode != "live":
        sentences.append(f"The event's mode is {decision.mode}, so do not send it to real homes.")
    return "\n".join(sentences)
