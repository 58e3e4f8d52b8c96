"""The command `crb backtest`, which scores policies on a log of past events."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from crb.commands.shared import options, terminal
from crb.commands.shared.file_options import file_options
from crb.commands.shared.prose import print_paragraph
from crb.pipeline.tables.read_options import ReadOptions

if TYPE_CHECKING:
    from crb.pipeline.backtest.result import Backtest, BudgetResult
    from crb.pipeline.intervals import Interval


@click.command("backtest")
@click.argument("log_path", metavar="LOG", type=options.TABLE)
@click.option(
    "--budget",
    "budgets",
    type=options.BUDGET,
    multiple=True,
    metavar="K",
    help="A count, or a share when below 1. Repeatable. [default: the program's, or 0.2]",
)
@click.option(
    "--policy",
    "names",
    multiple=True,
    metavar="NAME",
    help="Add paper-learner, myopic or restless to the usual learner, largest and random. Name "
    "any of the usual three to score only the named policies. Repeatable. "
    "[default: the usual three, or all with --json]",
)
@options.optional_program
@click.option(
    "--users",
    "users_path",
    type=options.TABLE,
    metavar="FILE",
    help="A row for each user: user_id and any features, such as load_kw.",
)
@click.option(
    "--outcome-delay-hours",
    type=float,
    default=0.0,
    metavar="H",
    help="How long after an event's end its outcomes arrive, where the log has no observed_at.",
)
@click.option(
    "--report", "report_path", type=options.NEW_FILE, metavar="FILE.html", help="Write a report."
)
@options.cluster
@file_options
@options.as_json
def command(
    log_path: Path,
    budgets: tuple[float, ...],
    names: tuple[str, ...],
    program_path: Path | None,
    users_path: Path | None,
    outcome_delay_hours: float,
    report_path: Path | None,
    address: str | None,
    read_options: ReadOptions,
    as_json: bool,
) -> None:
    """Estimate what each policy would have gained on a past event log.

    \b
    Example:
      crb backtest examples/event_log.csv --budget 12 --report report.html
    """
    from crb.pipeline.backtest.inputs import read_inputs
    from crb.pipeline.backtest.report import require_free, write_report
    from crb.pipeline.backtest.run import backtest
    from crb.pipeline.cluster import Cluster
    from crb.pipeline.policies.registry import select_policies
    from crb.schemas.program import load_program

    require_free(report_path, [path for path in (log_path, program_path, users_path) if path])
    shown = select_policies(names, usual_only=True)
    scored = select_policies(names, usual_only=not as_json)
    program = load_program(program_path) if program_path else None
    cluster = None
    if address is not None:
        cluster = click.get_current_context().with_resource(closing(Cluster(address)))
        cluster.prepare()  # A wrong address is told at once. Only later losses are waited out.
    log, users, notes = read_inputs(log_path, users_path, read_options)
    for line in notes:
        terminal.note(line)
    with terminal.progress(
        "Walking forward", len(log.event_ids) * (len(set(budgets)) or 1)
    ) as advance:
        result = backtest(
            log, program, budgets, advance, outcome_delay_hours, users, cluster, scored
        )

    try:
        if report_path:
            write_report(report_path, result.showing(shown), log_path.name, notes)
    finally:
        # A report that cannot be written must not cost the result.
        _print(result, as_json)
    if report_path:
        terminal.note(f"Wrote {report_path}")


def _print(result: "Backtest", as_json: bool) -> None:
    for assumption in result.assumed:
        terminal.note(f"Assumed {assumption}")
    if as_json:
        terminal.print_json(result.as_json())
    else:
        for budget in result.budgets:
            _print_budget(budget)
        _print_curves(result)
        for budget in result.budgets:
            _print_details(budget)
    for warning in result.warnings:
        terminal.note(f"Warning: {warning}")


def _print_budget(budget: "BudgetResult") -> None:
    click.echo()
    click.secho(budget.verdict[0], bold=True)
    print_paragraph(" ".join(budget.verdict[1:]))
    click.echo()
    rows = []
    for name, each in budget.policies.items():
        cells = [_cell(each.total_kwh), _cell(each.kwh_per_signal), _cell(each.versus_random, "+")]
        estimates, ranges = zip(*cells, strict=True)
        rows += [(name, f"{each.signals:,.0f}", *estimates), ("", "", *ranges)][: 1 + any(ranges)]
    headers = ["policy", "signals", "kWh in all", "kWh a signal", "against random"]
    if budget.methods:
        terminal.print_table(budget.title, headers, rows)
    else:
        click.secho(budget.title, bold=True)
    for name, each in budget.policies.items():
        if each.reason:
            print_paragraph(f"{name}: {each.reason}.", hanging=True)


def _print_curves(result: "Backtest") -> None:
    curves = {name: {x.share: x.kw for x in own} for name, own in result.curves.items() if own}
    if not (curves and result.budgets[0].policies[result.subject].is_proven):
        return
    rows = [
        [f"{share:.0%}", *(" ".join(_cell(own.get(share))) for own in curves.values())]
        for share in sorted({share for own in curves.values() for share in own})
    ]
    title = "kW in the average event, by the share of users signalled"
    terminal.print_table(title, ["share", *curves], rows)


def _print_details(budget: "BudgetResult") -> None:
    from crb.pipeline.backtest.gain import Method
    from crb.pipeline.backtest.verdict import METHOD_WORDS

    if not budget.methods:
        return
    click.secho(f"Details. {budget.title}", bold=True)
    sentences = []
    for method, names in budget.methods.items():
        sizes = (f"{name} {budget.policies[name].effective_sample_size:,.0f}" for name in names)
        words = METHOD_WORDS[method]
        sentences.append(f"Method: {words}. Effective sample sizes: {', '.join(sizes)}.")
    sentences.append(
        "A gain is what signals save, with each user as tired as the log's own signals left them. "
        "Intervals are 95%."
    )
    if Method.EX_POST in budget.methods:
        sentences.append(
            "The figure for logged is that of crb report, over the events that are in the log. Its "
            "interval is wider, as it also allows for other events and users like these."
        )
    long_run = [
        f"{name} {each.model_long_run_kwh_per_signal:,.2f}"
        for name, each in budget.policies.items()
        if each.model_long_run_kwh_per_signal is not None
    ]
    if long_run:
        figures = ", ".join(long_run)
        sentences.append(f"Long run with fatigue (model-based, kWh a signal): {figures}.")
    for sentence in sentences:
        print_paragraph(sentence, hanging=True)


def _cell(interval: "Interval | None", sign: str = "") -> tuple[str, str]:
    """Return an estimate and its range as text."""
    from crb.pipeline.intervals import figures

    if interval is None:
        return "–", ""
    estimate, low, high = figures(interval, sign)
    return estimate, f"({low} to {high})"
