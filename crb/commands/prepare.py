"""The command `crb prepare`, which turns meter readings into an event log."""

from pathlib import Path
from typing import Any

import click

from crb.commands.shared import options, terminal
from crb.commands.shared.metering_options import metering_options, metering_settings
from crb.commands.shared.prose import print_paragraph

_MOST_USERS_SHOWN = 10
_MOST_FILES_SHOWN = 20
_LEFT_OUT = {
    "missing_value_codes": "missing-value codes",
    "flagged_missing": "readings flagged as missing",
    "impossible": "impossible readings",
    "not_electricity": "rows that are not electric energy",
}
_TIME_MARKS = {
    "start": "the start of its interval",
    "end": "the end of its interval",
    "total": "when a running total was read",
}


@click.command()
@click.option("--events", type=options.TABLE, help="The events: event_id, start, end.")
@click.option(
    "--out",
    type=options.NEW_FILE,
    metavar="LOG",
    help="The event log to write: .csv, .tsv, .csv.gz, .parquet, .jsonl or .xlsx.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Show how each file is understood, and write nothing. It needs only --meters.",
)
@metering_options
@options.as_json
def command(
    events: Path | None,
    out: Path | None,
    dry_run: bool,
    metering_flags: dict[str, Any],
    as_json: bool,
) -> None:
    """Turn meter readings and an event calendar into an event log.

    A reduction is the baseline minus the use. The log also holds each baseline's bias and noise,
    measured on earlier days that had no event. Give --meters, --events, --baseline and --out.
    Without --signals, everyone counts as signalled.

    \b
    Example:
      crb prepare --meters meters/ --events events.csv --signals signals.csv \\
          --baseline 10-in-10 --time-zone Europe/London --out log.csv
    """
    from crb.pipeline.metering import files
    from crb.pipeline.metering.settings import baseline_of, inputs_of, read_options_of

    required = {"--meters": metering_flags.get("meters")}
    if not dry_run:
        required |= {"--events": events, "--baseline": metering_flags.get("baseline"), "--out": out}
    for flag, value in required.items():
        if value is None:
            advice = " If in doubt, give --baseline weather." * (flag == "--baseline")
            raise click.UsageError(f"Missing option '{flag}'.{advice}")
    settings = metering_settings(metering_flags)
    given, read_options = inputs_of(settings, events), read_options_of(settings)
    rule = baseline_of(settings) if "baseline" in metering_flags else None
    with terminal.progress("Reading meters and measuring events", None) as advance:
        if dry_run or rule is None:
            summary = files.dry_run(given, read_options, advance)
        else:
            _, summary = files.prepare_files(given, read_options, rule, out, advance)
    for note in summary["notes"]:
        terminal.note(f"Note: {note}")
    for warning in summary.get("warnings", ()):
        terminal.note(f"Warning: {warning}")
    if as_json:
        terminal.print_json(summary)
    elif dry_run or out is None:
        _print_files(summary["files"])
    else:
        _print(summary, out)


def _print_files(files: list[dict[str, Any]]) -> None:
    meters = [each for each in files if each["role"] == "meters"]
    for each in meters[:_MOST_FILES_SHOWN] + files[len(meters) :]:
        facts = {
            "columns": "; ".join(f"{name} = {header}" for name, header in each["columns"].items()),
            "not used": ", ".join(each["unused"]),
            "unit": each["unit"],
            "zone": each["zone"],
        }
        if each["role"] == "meters":
            minutes = " or ".join(map(str, each["interval_minutes"])) or "no"
            facts["a time marks"] = _TIME_MARKS[each["time_marks"]]
            facts["users"] = f"{each['users']:,}, with readings of {minutes} minutes"
            facts["a typical day"] = terminal.figure(each["typical_day_kwh"], "{:,.1f} kWh")
        terminal.print_line(f"{each['file']} ({each['role']})")
        terminal.print_facts({name: fact for name, fact in facts.items() if fact})
    if len(meters) > _MOST_FILES_SHOWN:
        click.echo(f"{len(meters) - _MOST_FILES_SHOWN:,} more meter files are listed by --json.")
    click.echo("Nothing was written.")


def _print(summary: dict[str, Any], out: Path) -> None:
    from crb.pipeline.metering.faults import FAULTS

    def row(name: str, events: int, figures: dict[str, Any]) -> list[str]:
        amounts = [figures["bias_kwh"], figures["noise_kwh"]]
        shown = ["unknown" if amount is None else f"{amount:.3f}" for amount in amounts]
        return [name, f"{events:,}", f"{figures['signals']:,}", *shown]

    print_paragraph(summary["verdict"])
    click.echo("These are the figures of crb report, which also gives them by event and hour.\n")
    users = sorted(summary["by_user"], key=lambda user: -abs(user["bias_kwh"] or 0))
    rows = [row(user["user_id"], user["events"], user) for user in users[:_MOST_USERS_SHOWN]]
    if len(users) > len(rows):
        rows.append([f"{len(users) - len(rows):,} more (see --json)", "", "", "", ""])
    rows.append(row("all", summary["rows"] - summary["unknown_reductions"], summary))
    terminal.print_table(
        f"Error of the {summary['baseline']} baseline on days with no event, largest bias first",
        ["user", "events measured", "signals", "bias, kWh", "noise, kWh"],
        rows,
    )
    minutes = " or ".join(map(str, summary["interval_minutes"]))
    click.echo(f"Read {summary['readings']:,} readings of {minutes} minutes.")
    causes = _LEFT_OUT | FAULTS
    if counts := [f"{n:,} {causes[why]}" for why, n in summary["readings_left_out"].items() if n]:
        click.echo(f"Left out {', '.join(counts)}.")
    net = ", net of the load that moved" * (summary["saving"] == "net")
    click.echo(
        f"Wrote {out}: {summary['events']:,} events by {summary['users']:,} users{net}. Gaps leave "
        f"{summary['unknown_reductions']:,} of {summary['rows']:,} reductions unknown."
    )
