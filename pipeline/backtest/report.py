"""A backtest as one HTML page that needs no other file and runs no script."""

from collections.abc import Sequence
from importlib.resources import files

import jinja2

from crb.pipeline.backtest import charts
from crb.pipeline.backtest.result import Backtest
from crb.pipeline.backtest.verdict import METHOD_WORDS, figures


def render_report(result: Backtest, source: str, notes: Sequence[str] = ()) -> str:
    """`source` names the log, and `notes` are what its reader had to say."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("crb.pipeline.backtest").joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        result=result,
        source=source,
        notes=notes,
        charts=charts,
        figures=figures,
        methods=METHOD_WORDS,
    )
