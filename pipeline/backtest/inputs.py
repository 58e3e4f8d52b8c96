"""Reads a backtest's two tables, which one set of options serves."""

from dataclasses import replace

import polars as pl

from crb.pipeline.tables.event_log import EventLog, read_event_log
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import options_for
from crb.pipeline.tables.users import USER_COLUMNS, read_users


def read_inputs(
    log: TableSource, users: TableSource | None, options: ReadOptions
) -> tuple[EventLog, pl.DataFrame | None, list[str]]:
    """The log, the users' features, and notes on both."""
    if users is None:
        events = read_event_log(log, options)
        return events, None, list(events.notes)
    table = read_users(users, options_for(USER_COLUMNS, options))
    own = ("load_kw", "zone")
    for_log = {name: header for name, header in options.columns.items() if name not in own}
    events = read_event_log(log, replace(options, columns=for_log))
    names = ", ".join(table.frame.columns[1:]) or "none"
    return events, table.frame, [*events.notes, *table.notes, f"users' features: {names}"]
