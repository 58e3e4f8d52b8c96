"""Opens the log for commands that look at a program's topics."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from crb.commands.shared.terminal import note
from crb.pipeline.transport.connect import open_log, require_program
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.newest import newest_program
from crb.schemas.program import load_program


@contextmanager
def open_topics(broker: str, program_path: Path | None) -> Iterator[tuple[Log, str]]:
    """Yield the open log and the program's name. Without a file, it is the last active program."""
    name = load_program(program_path).name if program_path else None
    with closing(open_log(broker, create=False)) as log:
        if name is None:
            name = newest_program(log)
            note(f"Program {name}, the last with an event on {broker}.")
        require_program(log, broker, name)
        yield log, name
