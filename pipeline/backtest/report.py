"""A backtest as one HTML page that needs no other file and runs no script."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from crb.pipeline.atomic import atomic_write
from crb.pipeline.backtest.result import Backtest
from crb.pipeline.backtest.verdict import METHOD_WORDS, figures
from crb.schemas.errors import InputError


def require_free(path: Path | None, inputs: Sequence[Path]) -> None:
    if path and path.resolve() in [each.resolve() for each in inputs]:
        raise InputError(f"--report would overwrite {path}; give it another name")


def write_report(path: Path, result: Backtest, source: str, notes: Sequence[str] = ()) -> None:
    """`source` names the log, and `notes` are what its reader had to say."""
    import jinja2

    from crb.pipeline.backtest import charts  # matplotlib is slow to import.

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("crb.pipeline.backtest").joinpath("report.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        result=result,
        source=source,
        notes=notes,
        charts=charts,
        figures=figures,
        methods=METHOD_WORDS,
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
