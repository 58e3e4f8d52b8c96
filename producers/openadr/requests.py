"""What a utility's event asks for: a reduction, over each unbroken run of its intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import pairwise

from pydantic import BaseModel, ValidationError

from crb.pipeline.transport.openadr.intervals import KW_IN, Span, length_us, numbers, timed
from crb.pipeline.transport.openadr.objects import Descriptor, VtnEvent, units_of
from crb.schemas.errors import InputError, describe
from crb.schemas.fields import DAY_US, HOUR_US, Number, Time, from_micros, to_micros

_ENDLESS_US = 365 * DAY_US

_Steps = list[tuple[Span, float]]


@dataclass(frozen=True)
class Convention:
    """How this utility writes a request. OpenADR has no one way."""

    payload_type: str
    sign: int = 1  # Of a value that asks for less load.
    features: Mapping[str, str] = field(default_factory=dict)  # Payload types, by feature.
    open_hours: float = 4.0  # What a request with no end is taken to last.


class Request(BaseModel):
    start: Time
    end: Time
    target_kw: Number | None
    """The mean over the run. A `SIMPLE` level has none."""
    features: dict[str, Number]

    @property
    def span(self) -> Span:
        return Span(to_micros(self.start), to_micros(self.end))


def requests_in(
    event: VtnEvent, convention: Convention, program_descriptors: list[Descriptor]
) -> list[Request]:
    """In order of time. None at all if the event is cancelled, or asks for something else."""
    kind = convention.payload_type
    steps = _steps(event, kind, convention)
    if not steps:
        return []
    units = units_of(kind, event.payload_descriptors + program_descriptors) or "KW"
    if kind != "SIMPLE" and units not in KW_IN:
        raise InputError(f"{kind} is in {units!r}, and not in KW, MW or W")
    runs: list[Span] = []
    for span, value in steps:
        if convention.sign * value > 0:
            joins = runs and runs[-1].end_us == span.start_us
            runs.append(Span(runs.pop().start_us if joins else span.start_us, span.end_us))
    extras = {name: _steps(event, each, convention) for name, each in convention.features.items()}
    scale = None if kind == "SIMPLE" else convention.sign * KW_IN[units]
    try:
        return [
            Request(
                start=from_micros(run.start_us),
                end=from_micros(run.end_us),
                target_kw=scale and round(scale * mean_over(run, steps), 6),
                features={
                    name: mean_over(run, values)
                    for name, values in extras.items()
                    if any(span.overlap_us(run) for span, _ in values)
                },
            )
            for run in runs
        ]
    except (ValidationError, OverflowError) as error:
        why = describe(error) if isinstance(error, ValidationError) else error
        raise InputError(f"its times cannot be used: {why}") from None


def mean_over(span: Span, steps: _Steps) -> float:
    """Weighted by time.

    >>> mean_over(Span(0, 4), [(Span(0, 3), 10.0), (Span(3, 9), 50.0)])
    20.0
    """
    weights = [each.overlap_us(span) for each, _ in steps]
    total = sum(weight * value for weight, (_, value) in zip(weights, steps, strict=True))
    return round(total / sum(weights), 9)


def _steps(event: VtnEvent, kind: str, convention: Convention) -> _Steps:
    period = event.interval_period
    if not any(each.values_of(kind) for each in event.intervals):
        return []
    if period and period.start and period.start.year == 1 and period.duration == timedelta():
        return []  # How the specification cancels, whatever times the intervals have.
    intervals = list(timed(event.intervals, period, to_micros(event.modification_date_time)))
    first_us = min(span.start_us for span, _ in intervals)
    end_us = last_us = max(span.end_us for span, _ in intervals)
    if event.duration:  # The schema's default is PT0S, which cannot be meant.
        end_us = first_us + length_us(event.duration)
    steps = sorted(
        step for span, each in intervals for step in numbers(span, each.values_of(kind), kind)
    )
    if any(one.end_us > other.start_us for (one, _), (other, _) in pairwise(steps)):
        raise InputError(f"its intervals of {kind} overlap")
    if end_us > last_us and steps:
        if len(intervals) > 1 or len(steps) > 1:
            raise InputError("its intervals repeat, which crb does not follow")
        steps = [(Span(first_us, end_us), steps[0][1])]
    kept = []
    for (start_us, own_end_us), value in steps:
        span = Span(start_us, min(own_end_us, end_us))
        if span.length_us >= _ENDLESS_US:
            span = Span(start_us, start_us + round(convention.open_hours * HOUR_US))
        if span.length_us > 0:
            kept.append((span, value))
    return kept
