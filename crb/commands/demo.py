from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import click

from crb import options, terminal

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
@click.option("--scenario", default="heat-wave", show_default=True, help="heat-wave or paper.")
@click.option("--users", type=click.IntRange(5, 1_000_000), default=500, show_default=True)
@click.option("--events", type=click.IntRange(1), default=100, show_default=True)
def command(out: Path | None, broker: str | None, scenario: str, users: int, events: int) -> None:
    """Watch the learner learn a simulated fleet, through the real workers.

    \b
    Examples:
      crb demo
      crb demo --out crb-demo --broker 127.0.0.1:9092
    """
    from crb.consumers.in_process import InProcessWorkers
    from crb.pipeline.transport.connect import open_log
    from crb.producers.demo import POLICIES, free_program_path, run_demo
    from crb.producers.program_file import write_program

    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(TemporaryDirectory(prefix="crb-demo-")))
        address = broker or str(folder / "crb.db")
        log = stack.enter_context(closing(open_log(address)))
        path = free_program_path(log, folder)
        program = write_program(path, scenario, users)
        terminal.note(
            f"Playing {events} events with {users:,} simulated homes ({scenario}). "
            "The first run also compiles the solver."
        )
        with terminal.progress("Deciding", events * len(POLICIES)) as advance:
            result = run_demo(log, program, events, InProcessWorkers, advance)
    _summarise(result)
    if out:
        click.echo(f"Look inside: crb status --program {path} --broker {address}")


def _summarise(result: "DemoResult") -> None:
    rows = []
    for span in result.spans:
        events = str(span.last) if span.first == span.last else f"{span.first}-{span.last}"
        bar = "#" * round(_BAR_WIDTH * min(max(span.progress or 0, 0), 1))
        kwh = [f"{span.kwh[policy]:,.0f}" for policy in ("random", "learner", "index")]
        share = terminal.figure(span.progress, "{:.0%}")
        rows.append([events, *kwh, f"{bar:.<{_BAR_WIDTH}} {share:>4}"])
    terminal.print_table(
        "\nMeasured reduction, kWh an event (index knows each home's true model)",
        ["events", "random", "learner", "index", "from random to index"],
        rows,
    )
    learned, true = result.multipliers["learner"], result.multipliers["index"]
    terminal.print_table(
        "λ*, the kWh that a signal must earn to deserve its slot",
        ["context", "learned", "true model"],
        [[context, f"{learned[context]:.2f}", f"{true[context]:.2f}"] for context in true],
    )
