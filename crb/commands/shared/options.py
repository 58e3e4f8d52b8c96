"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
TABLE = click.Path(exists=True, allow_dash=True, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, writable=True, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)

as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON alone on standard output."
)
broker = click.option(
    "--broker",
    envvar="CRB_BROKER",
    show_envvar=True,
    default="crb.db",
    show_default=True,
    metavar="B",
    help="Kafka's host:port[,...], or a path ending in .db for the embedded log.",
)
cluster = click.option(
    "--cluster",
    "address",
    envvar="CRB_CLUSTER",
    show_envvar=True,
    metavar="ADDRESS",
    help="Learn on the workers of this Dask scheduler, such as tcp://127.0.0.1:8786.",
)
program = click.option(
    "--program", "program_path", type=EXISTING_FILE, required=True, help="The program file."
)
table_out = click.option(
    "--out",
    type=NEW_FILE,
    metavar="FILE",
    help="Write a .csv, .xlsx, .json, .jsonl, .tsv or .parquet file. [default: print CSV]",
)
optional_program = click.option(
    "--program", "program_path", type=EXISTING_FILE, help="The program file, if there is one."
)


def poll_seconds(help_text: str) -> Callable[[Any], Any]:
    """Return the option that says how often a worker polls the OpenADR server."""
    return click.option(
        "--poll-seconds",
        type=click.FloatRange(0.05, 3600),
        default=10,
        show_default=True,
        metavar="S",
        help=help_text,
    )


def state_dir(help_text: str) -> Callable[[Any], Any]:
    """Return the option that names the folder of the workers' checkpoints and caches."""
    return click.option(
        "--state-dir", type=FOLDER, default="crb-state", show_default=True, help=help_text
    )


class _Budget(click.ParamType[float]):
    name = "budget"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        from crb.schemas.fields import checked_budget

        try:
            float(value)
        except ValueError:
            self.fail("give a number of signals such as 200, or a share such as 0.25", param, ctx)
        try:
            return checked_budget(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


BUDGET = _Budget()
