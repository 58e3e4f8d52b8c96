"""The metric that both OpenADR workers give of their VTN."""

from collections.abc import Iterable

from crb.consumers.monitoring.figure import Figure
from crb.pipeline.transport.openadr.retries import Schedule


def vtn_health(schedules: Iterable[Schedule]) -> Figure:
    failing_s = max(schedule.failing_s for schedule in schedules)
    return Figure("vtn_failing_seconds", "How long a call has kept failing; 0 if none.", failing_s)
