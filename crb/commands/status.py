from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from crb.commands.shared import options, terminal
from crb.commands.shared.prose import print_paragraph
from crb.commands.shared.terminal import figure
from crb.pipeline.tables.wording import counted, some

if TYPE_CHECKING:
    from crb.consumers.monitoring.status import ProgramStatus
    from crb.schemas.outputs import DecisionSummary, ModelManifest
    from crb.schemas.report import Report

_EVENTS_SHOWN = 5


@click.command("status")
@options.optional_program
@options.broker
@click.option(
    "--verbose", is_flag=True, help="Add the processes, and the solver's and model's diagnostics."
)
@options.as_json
def command(program_path: Path | None, broker: str, verbose: bool, as_json: bool) -> None:
    """Show what needs attention, the next event and the last results.

    \b
    Example:
      crb status --program trial.toml
    """
    from crb.commands.shared.opening import open_topics
    from crb.consumers.monitoring.attention import needs_attention
    from crb.consumers.monitoring.status import read_status
    from crb.schemas.program import load_program

    with open_topics(broker, program_path) as (log, name):
        status = read_status(log, name)
    attention = needs_attention(status, datetime.now(UTC))
    if as_json:
        facts = status.model_dump(mode="json", exclude={"model": {"terms"}})
        terminal.print_json(facts | {"attention": attention})
        return
    zone = load_program(program_path).local_zone if program_path else "UTC"
    click.secho("Needs attention" if attention else "Nothing needs attention.", bold=True)
    for item in attention:
        terminal.print_line(f"  - {item}")
    if decision := status.next_event or status.last_decision:
        _decision(decision, "Next event" if status.next_event else "Last decision", zone)
    if status.report and status.report.events:
        _results(status.report)
    click.echo()
    _overview(status, verbose)
    if verbose and status.model:
        _model(status.model)
    if verbose and status.report:
        _diagnostics(status.report)


def _overview(status: "ProgramStatus", verbose: bool) -> None:
    running = [each.role for each in status.log.workers if each.state == "active"]
    running += [f"standby {x.role}" for x in status.log.workers if x.state == "standby"]
    click.secho(f"Program {status.program}", bold=True)
    facts = {
        "events announced": f"{status.events:,}",
        "workers running": ", ".join(running) or "none",
        "last learned": _ago(status.model.solved_at) if status.model else "nothing yet",
    }
    terminal.print_facts(facts | (status.log.facts() if verbose else {}))


def _decision(last: "DecisionSummary", title: str, zone: str) -> None:
    click.secho(f"\n{title}", bold=True)
    hours = (last.end - last.start).total_seconds() / 3600
    facts = {
        "event": f"{last.event_id} ({last.mode}), {last.context}",
        "starts": f"{terminal.local_time(last.start, zone)}, for {hours:.3g} h",
        "decided": _ago(last.decided_at),
        "signals": f"{last.signals:,} of a budget of {last.budget:,}, {last.explored:,} at random",
        "enrolled": f"{last.enrolled:,}",
        "expected": figure(last.expected_kwh, "{:,.1f} kWh"),
    }
    if last.revision:
        facts["revision"] = f"{last.revision}{', cancelled' * last.cancelled}"
    if last.expected_kwh_low is not None:
        facts["90% interval"] = f"{last.expected_kwh_low:,.1f} to {last.expected_kwh_high:,.1f} kWh"
    if last.target_kw:
        chance = figure(last.target_chance, "{:.0%}")
        asked = figure(last.confidence, "{:.0%}")
        facts["target"] = f"{last.target_kw:,g} kW at {asked}; its chance is {chance}"
    if last.zones:
        facts["zones"] = ", ".join(last.zones)
    if last.at_limit is not None:
        facts["at their limit"] = counted(last.at_limit, "user")
    if last.events_expected is not None:
        facts["events to come"] = f"about {last.events_expected:.1f}, for which signals are kept"
    terminal.print_facts(facts | ({"notes": "; ".join(last.notes)} if last.notes else {}))


def _model(model: "ModelManifest") -> None:
    click.secho("\nModel", bold=True)
    outcome = "converged" if model.converged else "NOT converged"
    terminal.print_facts(
        {
            "version": f"{model.model}, solved {_ago(model.solved_at)}",
            "solve": f"{outcome}, gap {model.gap:.1e}, {model.solve_seconds:.2f} s",
            "bound": f"{model.bound:,.1f}",
            **{f"λ* {context}": f"{value:.3g}" for context, value in model.multipliers.items()},
        }
    )


def _results(report: "Report") -> None:
    labels = {
        each.event_id: " (excluded)" if each.reason == "excluded" else " (held out)"
        for each in report.doubts.held_out
    }
    now = datetime.now(UTC)
    past = [each for each in report.events if each.outcomes_share or each.end <= now]
    rows = [
        [
            event.event_id + labels.get(event.event_id, ""),
            f"{event.signals:,}",
            figure(event.outcomes_share, "{:.0%}"),
            figure(event.measured_kwh, "{:,.1f}"),
            figure(event.expected_kwh, "{:,.1f}"),
            figure(event.gain_kwh, f"{{:,.1f}} ± {1.96 * (event.gain_error_kwh or 0):,.1f}"),
        ]
        for event in (past or report.events)[-_EVENTS_SHOWN:]
    ]
    headers = [
        "event",
        "signals",
        "outcomes",
        "measured (gross)",
        "expected",
        "net of control (95%)",
    ]
    terminal.print_table("\nLast results, kWh", headers, rows)
    print_paragraph(
        "Gross is the signalled users' baseline less their use, so the baseline's error is in it. "
        "Net of control has that error taken out by the control group. crb report also uses the "
        "days around each event, so its figures differ and are the ones to quote."
    )
    erratic = dict.fromkeys(
        user for event in reversed(report.events) for user in event.erratic_users
    )
    if erratic:
        print_paragraph(
            f"The net figures set aside these erratic meters: {some(list(erratic), 10)}. Their "
            "reductions lie far beyond the rest, so check them for faults."
        )


def _diagnostics(report: "Report") -> None:
    click.echo()
    if drift := report.drift:
        verdict = "ALARM: the fleet no longer responds as expected" if drift.alarm else "no alarm"
        click.secho("Drift", bold=True)
        terminal.print_facts(
            {
                "test": f"{verdict} (level {drift.alarm_level:.2f}; it fires at 1)",
                "delivered against expected": figure(
                    drift.surprise, "{:+.0%}, net of the baseline's error"
                ),
                "error for a user": figure(drift.reward_error_kwh, "{:.3g} kWh"),
                "transition log loss": figure(drift.transition_log_loss, "{:.2f}"),
                "change in λ*": figure(drift.multiplier_change, "{:.1%}"),
                "change in effects": figure(drift.effect_change, "{:.1%}"),
                "change in contexts": figure(drift.context_shift, "{:.0%}"),
            }
        )
        click.echo()
    click.secho("Users by state", bold=True)
    terminal.print_facts({state: f"{count:,}" for state, count in report.users_by_state.items()})


def _ago(moment: datetime) -> str:
    seconds = max((datetime.now(UTC) - moment).total_seconds(), 0)
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    return f"{seconds / size:.0f} {unit} ago"
