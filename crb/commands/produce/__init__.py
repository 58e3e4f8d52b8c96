from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import click

from crb.commands.produce.openadr import ven
from crb.commands.produce.reviews import accept, exclude
from crb.commands.produce.revisions import cancel, revise
from crb.commands.shared import options, terminal
from crb.commands.shared.file_options import file_options
from crb.pipeline.tables.read_options import ReadOptions

_JOBS = {
    "contexts": "Announce events",
    "enrollments": "Enroll users, or take them out",
    "observations": "Publish the users' observed states",
    "outcomes": "Publish each user's reduction in an event",
}
_COLUMNS = {
    "contexts": "event_id, start, end, and context or the features of the program's bins; "
    "optional announced_at, budget, mode, target_kw, confidence, zones (several in one cell, "
    "split on ; , or |), revision and cancelled (which calls a published event off, with a "
    "revision above 0)",
    "enrollments": "user_id; optional action (join, leave or unavailable), start, end, cohort, "
    "zone and observed_at. A status or a date of leaving is heeded, and --column left=HEADER or "
    "--column enrolled=HEADER=LABEL explains one that is not understood. Other columns are sent "
    "as features",
    "observations": "user_id and state; optional observed_at",
    "outcomes": "event_id, user_id, signalled and reduction_kwh; optional baseline_bias_kwh "
    "and observed_at",
}


@click.group("produce")
def command() -> None:
    """Put records on a program's topics, from a file, a utility or a simulated fleet.

    \b
    Example:
      crb produce enrollments users.csv --program summer.toml
    """


def _from_file(kind: str) -> click.Command:
    @click.command(
        kind,
        help=f"""{_JOBS[kind]}, from FILE or standard input.

        Columns: {_COLUMNS[kind]}. If any row is bad, nothing is published.

        \b
        Example:
          crb produce {kind} {kind}.csv --program summer.toml
        """,
    )
    @click.argument("file", type=options.TABLE, default="-")
    @options.program
    @options.broker
    @file_options
    def publish(file: Path, program_path: Path, broker: str, read_options: ReadOptions) -> None:
        from crb.pipeline.tables.wording import some
        from crb.pipeline.transport.connect import open_log
        from crb.producers.files import load_messages
        from crb.producers.publisher import Publisher
        from crb.producers.revisions import conflicting_events
        from crb.schemas.program import load_program

        program = load_program(program_path)
        loaded = load_messages(kind, file, program, read_options, datetime.now(UTC))
        for line in loaded.notes:
            terminal.note(line)
        with closing(open_log(broker)) as log:
            publisher = Publisher(log, program.name)
            publisher.contexts(loaded.contexts)
            for batch in loaded.batches:
                publisher.batch(batch)
            terminal.note(f"Published to {program.name}.{kind} on {broker}. Rows: {loaded.rows:,}.")
            if loaded.contexts and (ids := conflicting_events(log, program, loaded.contexts)):
                terminal.note(
                    f"Warning: the decider will refuse {some(ids)}, which was announced before "
                    "with other details. Give a new event an id of its own, or change the "
                    "earlier one with `crb produce revise`."
                )

    return publish


for _kind in _COLUMNS:
    command.add_command(_from_file(_kind))
command.add_command(revise)
command.add_command(cancel)
command.add_command(accept)
command.add_command(exclude)
command.add_command(ven, "openadr")


@command.command("simulate")
@options.program
@options.broker
@click.option("--events", type=click.IntRange(1), default=100, show_default=True, metavar="T")
@click.option("--pause", type=click.FloatRange(0, 86400), default=0, help="Seconds between events.")
@click.option(
    "--drift-after",
    type=click.IntRange(0),
    metavar="T",
    help="Change the fleet's response after this many events of its life.",
)
@click.option(
    "--drift-response",
    type=click.FloatRange(-100, 100),
    default=0.7,
    show_default=True,
    help="What the response is then multiplied by.",
)
def simulate(
    program_path: Path,
    broker: str,
    events: int,
    pause: float,
    drift_after: int | None,
    drift_response: float,
) -> None:
    """Play a simulated fleet that reacts to the running decider. A later run carries on.

    \b
    Example:
      crb init trial.toml --scenario heat-wave
      crb learner --program trial.toml & crb decider --program trial.toml &
      crb produce simulate --program trial.toml --events 40
    """
    from crb.pipeline.transport.connect import open_log
    from crb.producers.lockstep import Lockstep
    from crb.producers.simulated import DEFAULT_SIMULATION, ResponseChange, SimulatedFleet
    from crb.schemas.program import load_program

    program = load_program(program_path)
    drift = None if drift_after is None else ResponseChange(drift_after, drift_response)
    fleet = SimulatedFleet(program, drift)
    if program.simulation is None:
        terminal.note(f"The program has no [simulation], so: {DEFAULT_SIMULATION}.")
    with closing(open_log(broker)) as log:
        for played in fleet.play(Lockstep(log, program, None, terminal.note), events, pause):
            decision = played.decision
            click.echo(
                f"{decision.event_id}  {decision.context}  {decision.signals:,} signals  "
                f"{played.measured_kwh:,.1f} kWh  model {decision.model or 'none'}"
            )
