"""Where an event's context comes from, since no OpenADR payload carries the weather."""

from dataclasses import dataclass
from pathlib import Path

from crb.pipeline.tables import columns
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import read_table
from crb.pipeline.transport.openadr.intervals import Span
from crb.producers.openadr.requests import Request
from crb.producers.openadr.steps import mean_over
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.program import Contexts

_COLUMNS = (columns.START, columns.END, columns.CONTEXT.optional())


@dataclass(frozen=True)
class ContextSource:
    """Finds a request's context: from its payloads, or else the forecast, or else a fixed label."""

    contexts: Contexts
    label: str | None = None
    forecast: Path | None = None

    def describe(self, request: Request) -> tuple[str | None, dict[str, float]]:
        """Return a label and features that fit one of the program's contexts.

        The forecast is read anew for each request.
        """
        label, features, problem = None, dict[str, float](), ""
        if self.forecast:
            try:
                label, features = read_forecast(self.forecast, request.span)
            except (InputError, OSError) as error:
                problem = f" ({error})"
        features |= request.features
        try:
            self.contexts.locate(label, features)
        except InputError as error:
            if self.label is None:
                why = "no row of the forecast covers it" if not (label or features) else error
                raise InputError(f"it has no context: {why}{problem}") from None
            label = self.label
        return label, features


def read_forecast(path: Path, span: Span) -> tuple[str | None, dict[str, float]]:
    """The label of the row that covers most of the span, and each feature's mean over it."""
    table = read_table(path, _COLUMNS, ReadOptions(), features=True)
    rows = [
        (covered, row)
        for row in table.frame.iter_rows(named=True)
        if (covered := Span(to_micros(row["start"]), to_micros(row["end"]))).overlap_us(span)
    ]
    features = {}
    for name in table.features:
        if steps := [(covered, row[name]) for covered, row in rows if row[name] is not None]:
            features[name] = mean_over(span, steps)
    labels = [(each.overlap_us(span), row["context"]) for each, row in rows if row.get("context")]
    return max(labels)[1] if labels else None, features
