"""The command `crb report`, which estimates what the events saved."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import click

from crb.commands.shared import options, terminal
from crb.commands.shared.metering_options import metering_options, metering_settings
from crb.commands.shared.prose import print_paragraph

if TYPE_CHECKING:
    from crb.pipeline.intervals import Interval
    from crb.pipeline.report.result import ImpactReport

_MOST_ROWS_SHOWN = 100


@click.command("report")
@click.option("--events", type=options.TABLE, help="The events: event_id, start, end.")
@options.optional_program
@options.broker
@click.option(
    "--users",
    type=options.TABLE,
    metavar="FILE",
    help="A row for each user, with user_id and zone, for results by zone.",
)
@click.option(
    "--out",
    type=options.NEW_FILE,
    multiple=True,
    metavar="FILE",
    help="Write a page (.html), a workbook (.xlsx) or .json. Repeatable.",
)
@options.state_dir(
    "Where `crb measure` keeps the readings of files that have since been moved away."
)
@metering_options
@options.as_json
def command(
    events: Path | None,
    program_path: Path | None,
    broker: str,
    users: Path | None,
    out: tuple[Path, ...],
    state_dir: Path,
    metering_flags: dict[str, Any],
    as_json: bool,
) -> None:
    """Estimate what the events saved, for each event and hour.

    Give --meters and --events, or the --program file of a running program. Without --signals or
    --program, everyone counts as signalled. The estimate uses days on both sides of each event and
    any unsignalled users, so --baseline, --adjust and --saving make no difference to it.

    \b
    Example:
      crb report --meters meters/ --events events.csv --signals signals.csv \\
          --time-zone Europe/London --out report.html
    """
    from crb.pipeline.metering.baseline import check_unused_baseline
    from crb.pipeline.metering.files import protect_inputs
    from crb.pipeline.metering.settings import inputs_of, read_options_of
    from crb.pipeline.report.files import report_on_files
    from crb.pipeline.report.output import report_format, write_report
    from crb.schemas.program import load_program

    program = load_program(program_path) if program_path else None
    settings = metering_settings(metering_flags, program)
    if not settings.meters:
        raise click.UsageError("Give --meters, or a --program whose [metering] has `meters`.")
    if events is None and program is None:
        raise click.UsageError("Give --events, or the --program file of a running program.")
    baseline = settings.baseline if "baseline" in settings.model_fields_set else None
    check_unused_baseline(baseline, settings.adjust, settings.adjust_cap, settings.saving)
    given = inputs_of(settings, events)
    for path in out:
        report_format(path)
        protect_inputs(given, path, users)

    recorded = None
    if program and events is None:
        from crb.commands.shared.opening import open_topics
        from crb.consumers.queries.program_events import read_program_events

        with open_topics(broker, program_path) as (log, _):
            recorded = read_program_events(log, program)
    with terminal.progress("Reading meters and estimating events", None) as advance:
        if program and recorded and "meters" not in metering_flags:
            from crb.consumers.measure.inputs import all_readings
            from crb.consumers.measure.reading_cache import cache_folder

            user_ids = set(recorded.signals["user_id"].unique())
            readings = all_readings(settings, cache_folder(state_dir, program.name), user_ids)
            given = replace(given, readings=readings)
        report = report_on_files(
            given,
            read_options_of(settings),
            settings.shift_hours,
            users=users,
            program=recorded,
            advance=advance,
        )

    for note in report.notes:
        terminal.note(f"Note: {note}")
    if as_json:
        terminal.print_json(report.as_json())
    else:
        _print(report)
    for warning in report.warnings:
        terminal.note(f"Warning: {warning}")
    for path in out:
        write_report(report, path, events.name if events else program.name if program else "")
        terminal.note(f"Wrote {path}")


def _print(report: "ImpactReport") -> None:
    from crb.pipeline.report.output import control_share_cells, placebo_sentence

    click.secho(report.verdict[0], bold=True)
    print_paragraph(" ".join(report.verdict[1:]))
    if report.average_event is None:
        return
    click.echo()
    _print_events(report)
    covered = report.average_event.events_in_hours
    which = f", over the {covered} of the commonest length" * (covered < report.season.events)
    terminal.print_table(
        f"The average event, kW{which}",
        ["hours from the start", "reference", "observed", "impact (95%)"],
        [
            [
                f"{hour.hour:g} to {hour.hour + hour.length_hours:g}" + ", event" * hour.in_event,
                f"{hour.reference_kw:z,.1f}",
                f"{hour.observed_kw:z,.1f}",
                _cell(hour.impact_kw),
            ]
            for hour in report.average_event.hours
        ],
    )
    click.echo("The reference is what the signalled users would have used without a signal.\n")
    if report.zones:
        zones = [
            [x.zone or "(no zone)", f"{x.signals:,}", _cell(x.impact_kw), _cell(x.kwh_per_signal)]
            for x in report.zones
        ]
        headers = ["zone", "signals", "average impact, kW", "kWh a signal"]
        terminal.print_table("By zone", headers, _cut_short(zones))
    if report.control_shares:
        terminal.print_table(
            "The margins of error that a season like this would have with a control group",
            ["control share", "signals an event", "an event, kW", "season, kWh a signal"],
            control_share_cells(report),
        )
        print_paragraph(
            "A control group may widen the margins, but it needs no assumption about the weather "
            "or about who was signalled."
        )
        click.echo()
    if placebo := report.placebo:
        outcome = "passed" if placebo.passed else "FAILED"
        print_paragraph(f"The placebo check {outcome}. {placebo_sentence(placebo)}")


def _print_events(report: "ImpactReport") -> None:
    zone = ZoneInfo(report.local_zone)
    columns = {
        title: name
        for title, name in (("target", "target_kw"), ("forecast", "forecast_kw"))
        if any(getattr(event, name) for event in report.events)
    }
    columns = columns or {"reference": "reference_kw"}
    rows = [
        [
            event.event_id,
            f"{event.start.astimezone(zone):%Y-%m-%d %H:%M}",
            f"{event.signals:,}",
            *(terminal.figure(getattr(event, name), "{:z,.1f}") for name in columns.values()),
            _cell(event.impact_kw),
        ]
        for event in report.events
    ]
    headers = ["event", "start", "signals", *columns, "impact (95%)"]
    terminal.print_table(
        f"Each event, in mean kW. Times are in {report.local_zone}", headers, _cut_short(rows)
    )


def _cut_short(rows: list[list[str]]) -> list[list[str]]:
    """Return the last rows of a long table, under a row that says how many were left out."""
    if len(rows) <= _MOST_ROWS_SHOWN:
        return rows
    return [[f"{len(rows) - _MOST_ROWS_SHOWN:,} more", "see --out"], *rows[-_MOST_ROWS_SHOWN:]]


def _cell(interval: "Interval | None") -> str:
    from crb.pipeline.intervals import in_words

    return in_words(interval) if interval else "no estimate"
