"""`crb prepare`"""

from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import click

from crb import options, terminal
from crb.file_options import file_options
from crb.pipeline.tables.read_options import ReadOptions

_TABLE = click.Path(exists=True, allow_dash=True, path_type=Path)
_MOST_USERS_SHOWN = 40


@click.command()
@click.option(
    "--meters",
    type=_TABLE,
    multiple=True,
    required=True,
    metavar="PATH...",
    help="Meter readings: files or folders.",
)
# Click gives an option one value, so the other paths after --meters arrive as arguments.
@click.argument("more_meters", type=_TABLE, nargs=-1, metavar="")
@click.option("--events", type=_TABLE, required=True, help="The events: event_id, start, end.")
@click.option(
    "--signals", type=_TABLE, help="Who was signalled: event_id, user_id. [default: everyone]"
)
@click.option("--weather", type=_TABLE, help="Times and temperatures.")
@click.option(
    "--holidays", metavar="FILE|CODE", help="A file of dates, or a code such as US or GB-ENG."
)
@click.option(
    "--baseline", required=True, metavar="RULE", help="10-in-10, high-5-of-10, any high-X-of-Y."
)
@click.option(
    "--adjust",
    type=click.Choice(["additive", "ratio"]),
    help="Adjust the baseline by the use from four hours to one hour before the event.",
)
@click.option(
    "--adjust-cap",
    type=click.FloatRange(min=0),
    metavar="SHARE",
    help="How far an adjustment may move the baseline. [default: 0.2]",
)
@click.option(
    "--local-zone",
    metavar="ZONE",
    help="The zone whose clock the users live by. [default: --time-zone, or UTC]",
)
@click.option(
    "--since",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="Use no day before this one, as when earlier events are not on record.",
)
@click.option(
    "--out",
    type=options.NEW_FILE,
    required=True,
    metavar="LOG",
    help="The event log to write: .csv, .tsv, .csv.gz, .parquet, .jsonl or .xlsx.",
)
@file_options
@options.as_json
def command(
    meters: tuple[Path, ...],
    more_meters: tuple[Path, ...],
    events: Path,
    signals: Path | None,
    weather: Path | None,
    holidays: str | None,
    baseline: str,
    adjust: Literal["additive", "ratio"] | None,
    adjust_cap: float | None,
    local_zone: str | None,
    since: datetime | None,
    out: Path,
    read_options: ReadOptions,
    as_json: bool,
) -> None:
    """Turn meter readings and an event calendar into an event log.

    A reduction is the baseline minus the use. The log also holds each baseline's bias and noise,
    measured on earlier days that had no event.

    \b
    Example:
      crb prepare --meters meters/ --events events.csv --signals signals.csv \\
          --baseline 10-in-10 --time-zone Europe/London --out log.csv
    """
    from crb.pipeline.metering.baseline import BaselineRule
    from crb.pipeline.metering.files import Inputs, prepare_files

    rule = BaselineRule.named(baseline, adjust, adjust_cap)
    first_day = since.date() if since else None
    given = Inputs(meters + more_meters, events, signals, weather, holidays, local_zone, first_day)
    with terminal.progress("Reading meters and measuring events", None) as advance:
        _, summary = prepare_files(given, read_options, rule, out, advance)
    for note in summary["notes"]:
        terminal.note(f"Note: {note}")
    if as_json:
        terminal.print_json(summary)
    else:
        _print(summary, out)


def _print(summary: dict[str, Any], out: Path) -> None:
    def row(name: str, events: int, figures: dict[str, Any]) -> list[str]:
        amounts = [figures["bias_kwh"], figures["noise_kwh"]]
        shown = ["unknown" if amount is None else f"{amount:.3f}" for amount in amounts]
        return [name, f"{events:,}", f"{figures['signals']:,}", *shown]

    users = sorted(summary["by_user"], key=lambda user: -abs(user["bias_kwh"] or 0))
    rows = [row(user["user_id"], user["events"], user) for user in users[:_MOST_USERS_SHOWN]]
    if len(users) > len(rows):
        rows.append([f"{len(users) - len(rows):,} more (see --json)", "", "", "", ""])
    rows.append(row("all", summary["rows"] - summary["unknown_reductions"], summary))
    terminal.print_table(
        f"What {summary['baseline']} shows on days with no event, the largest bias first",
        ["user", "events measured", "signals", "bias, kWh", "noise, kWh"],
        rows,
    )
    minutes = " or ".join(map(str, summary["interval_minutes"]))
    click.echo(f"Read {summary['readings']:,} readings of {minutes} minutes.")
    click.echo(
        f"Wrote {out}: {summary['events']:,} events by {summary['users']:,} users. Gaps leave "
        f"{summary['unknown_reductions']:,} of {summary['rows']:,} reductions unknown."
    )
