from contextlib import closing
from pathlib import Path

import click

from crb.commands.shared import options, terminal
from crb.commands.shared.file_options import file_options
from crb.pipeline.tables.read_options import ReadOptions


@click.command("replay")
@click.argument("log_path", metavar="LOG", type=options.TABLE)
@click.option(
    "--budget", type=options.BUDGET, metavar="K", help="A count, or a share when below 1."
)
@options.optional_program
@options.broker
@click.option(
    "--running-workers",
    is_flag=True,
    help="Use the program's running workers. Otherwise replay runs its own, which replace them.",
)
@file_options
@options.as_json
def command(
    log_path: Path,
    budget: float | None,
    program_path: Path | None,
    broker: str,
    running_workers: bool,
    read_options: ReadOptions,
    as_json: bool,
) -> None:
    """Send a past event log through the workers: a shadow run, or with --program a warm start.

    \b
    Example:
      crb replay examples/event_log.csv --budget 12
      crb tail decisions
    """
    from crb.consumers.runtime.in_process import InProcessWorkers
    from crb.pipeline.backtest.log_messages import LogMessages
    from crb.pipeline.tables.event_log import read_event_log
    from crb.pipeline.transport.connect import open_log
    from crb.producers.lockstep import Lockstep
    from crb.producers.replay import program_for, replay
    from crb.producers.resend import refused_records
    from crb.schemas.program import load_program

    if running_workers and not program_path:
        raise click.UsageError("--running-workers needs --program")
    history = read_event_log(log_path, read_options)
    program, assumed = (
        (load_program(program_path), []) if program_path else program_for(history, budget)
    )
    messages = LogMessages(history, program, budget)
    for line in [*history.notes, *(f"Assumed {assumption}" for assumption in assumed)]:
        terminal.note(line)

    events = []
    with closing(open_log(broker)) as log:
        workers = None if running_workers else InProcessWorkers(log, program)
        lockstep = Lockstep(log, program, workers, terminal.note)
        with terminal.progress("Replaying", len(history.event_ids)) as advance:
            for event in replay(messages, lockstep):
                events.append(event)
                advance()
        dead_letters = sum(1 for _ in refused_records(log, program.name))
    if stood := sum(event.stood for event in events):
        terminal.note(f"{stood} of these events were decided before. Those decisions stand.")

    counts = {"events": len(history.event_ids), "users": len(history.user_ids)}
    counts |= {"decisions": len(events), "dead_letters": dead_letters}
    if as_json:
        terminal.print_json(counts | {"program": program.name, "assumed": assumed})
        return
    signals, as_logged = sum(e.signals for e in events), sum(e.as_logged for e in events)
    click.echo(f"Replayed {log_path} as program {program.name} on {broker}:")
    facts = {name.replace("_", " "): f"{count:,}" for name, count in counts.items()}
    facts["signals"] = f"{signals:,}, of which {as_logged:,} were also sent in the log"
    terminal.print_facts(facts)
    click.echo("`crb tail decisions` lists who was selected; `crb backtest` says what it is worth.")
