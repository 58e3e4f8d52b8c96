"""The `crb` command: finds subcommands, and turns a user's mistake into exit code 2."""

import importlib
import io
import os
import pkgutil
import sys
from itertools import chain
from typing import Any

import click

from crb import __version__, commands
from crb.commands.shared.terminal import GuardedTerminal, escaped_lines
from crb.pipeline.transport.log import TransportError
from crb.schemas.errors import InputError, ShardsLost

COMMAND_GROUPS = {
    "Try it": ("demo", "simulate"),
    "Judge past events": ("prepare", "report", "backtest", "replay"),
    "Set up a program": ("init", "topics", "schema", "grant"),
    "Run its workers": ("decider", "learner", "dispatch"),
    "Run a season": ("produce", "forecast", "selected", "measure", "status"),
    "Look into a program": ("users", "explain", "tail", "dead-letters", "export", "copy"),
    "Study the method": ("solve", "figures"),
}


class _Mistake(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Each module of `crb.commands` holds one `command`, imported only when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(commands.__path__)
        return sorted(
            module.name.replace("_", "-") for module in modules if module.name != "shared"
        )

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = importlib.import_module(f"crb.commands.{cmd_name.replace('-', '_')}")
        command: click.Command = module.command
        command.short_help = command.get_short_help_str(200)  # Wrapped in the list, not cut off.
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands under the jobs that they serve."""
        commands = {name: self.get_command(ctx, name) for name in self.list_commands(ctx)}
        width = max(map(len, commands))
        ungrouped = [name for name in commands if name not in chain(*COMMAND_GROUPS.values())]
        for job, names in (COMMAND_GROUPS | {"Other commands": tuple(ungrouped)}).items():
            present = {name: own for name in names if (own := commands.get(name))}
            rows = [(name.ljust(width), own.short_help or "") for name, own in present.items()]
            if rows:
                with formatter.section(job):
                    formatter.write_dl(rows)

    def main(self, *arguments: Any, **options: Any) -> Any:
        # crb starts its own threads. Those of OpenBLAS would only spin between its small products,
        # which slows learning by a fifth. The setting must come before numpy is imported.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Pipes and files get UTF-8 whatever the locale, and no terminal makes a name an error.
        if isinstance(sys.stdout, io.TextIOWrapper):
            encoding = None if sys.stdout.isatty() else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        for name in ("stdout", "stderr"):
            if type(stream := getattr(sys, name)) is io.TextIOWrapper and stream.isatty():
                guarded = GuardedTerminal(
                    stream.buffer, stream.encoding, stream.errors, line_buffering=True
                )
                setattr(sys, name, guarded)
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _Mistake(escaped_lines(str(error))) from None
        except (TransportError, ShardsLost) as error:
            raise click.ClickException(str(error)) from None
        except OSError as error:
            if error.filename is None:
                raise
            raise _Mistake(f"{error.filename}: {error.strerror}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Choose whom to signal in each demand-response event, and learn as you go.

    \b
    Example:
      crb demo
    """
