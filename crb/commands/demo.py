from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import click

from crb.commands.shared import options, terminal
from crb.pipeline.policies.names import INDEX, LARGEST, LEARNER

if TYPE_CHECKING:
    from crb.producers.demo import DemoResult

_BAR_WIDTH = 20


@click.command("demo")
@click.option("--out", type=options.FOLDER, help="Keep the program file and the log here.")
@click.option(
    "--broker",
    envvar="CRB_BROKER",
    show_envvar=True,
    metavar="B",
    help="Kafka's host:port[,...], or a path ending in .db. Default: an embedded log of its own.",
)
@click.option("--scenario", default="summer", show_default=True, help="summer, heat-wave or paper.")
@click.option(
    "--users", type=click.IntRange(5, 1_000_000), help="[default: 2000 in summer, or 500]"
)
@click.option("--events", type=click.IntRange(1), help="[default: 30 in summer, or 100]")
def command(
    out: Path | None, broker: str | None, scenario: str, users: int | None, events: int | None
) -> None:
    """Watch the learner learn a simulated fleet, through the real workers.

    \b
    Examples:
      crb demo
      crb demo --out crb-demo --broker 127.0.0.1:9092
    """
    from crb.consumers.runtime.in_process import InProcessWorkers
    from crb.pipeline.simulation.summer import EVENTS, SUMMER
    from crb.pipeline.transport.connect import open_log
    from crb.producers.demo import free_program_path, policies_of, run_demo
    from crb.producers.program_file import write_program

    events = events or (EVENTS if scenario == SUMMER else 100)
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(TemporaryDirectory(prefix="crb-demo-")))
        address = broker or str(folder / "crb.db")
        log = stack.enter_context(closing(open_log(address)))
        path = free_program_path(log, folder)
        program = write_program(path, scenario, users)
        users = program.simulation.users if program.simulation else 0
        terminal.note(
            f"Playing {events} events with {users:,} simulated homes ({scenario}). "
            "The first run also compiles the solver."
        )
        with terminal.progress("Deciding", events * len(policies_of(program))) as advance:
            result = run_demo(log, program, events, InProcessWorkers, advance)
    _summarise(result)
    if out:
        click.echo(f"Look inside: crb status --program {path} --broker {address}")


def _summarise(result: "DemoResult") -> None:
    rows, policies = [], list(result.whole.kwh)
    for span in [*result.spans, result.whole]:
        events = str(span.last) if span.first == span.last else f"{span.first}-{span.last}"
        bar = "#" * round(_BAR_WIDTH * min(max(span.progress or 0, 0), 1))
        kwh = [f"{each:,.0f}" for each in span.kwh.values()]
        share = terminal.figure(span.progress, "{:.0%}")
        rows.append(
            ["all" if span is result.whole else events, *kwh, f"{bar:.<{_BAR_WIDTH}} {share:>4}"]
        )
    best = policies[-1]
    terminal.print_table(
        f"\nTrue savings, kWh an event ({best} knows each home's true response)",
        ["events", *policies, f"from random to {best}"],
        rows,
    )
    click.echo(f"The bar shows how much of the gap from random to {best} the learner has closed.")
    if LARGEST in policies and (best_kwh := result.whole.kwh[best]) > 0:
        learner, largest = (result.whole.kwh[name] / best_kwh for name in (LEARNER, LARGEST))
        click.echo(
            f"The learner got {learner:.0%} of the oracle's kWh; the largest homes, {largest:.0%}."
        )
    if forecasts := sum(each.expected_kwh_low is not None for each in result.decisions):
        click.echo(
            f"Its 90% intervals held the true savings in {result.held} of {forecasts} events "
            "that had a forecast."
        )
        if result.held < 0.8 * forecasts:
            click.echo(
                "A fleet's forecasts tend to miss together, so a season can fall well short."
            )
        click.echo()
    known = {"learned": LEARNER, "true model": INDEX}
    prices = {title: result.multipliers[name] for title, name in known.items() if name in policies}
    terminal.print_table(
        "The price of a signal (λ*): the kWh that it must gain to be worth sending",
        ["context", *prices],
        [[name, *(f"{each[name]:.2f}" for each in prices.values())] for name in prices["learned"]],
    )
