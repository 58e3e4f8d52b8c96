"""The Prometheus collector, and the metrics of any worker's health.

A figure that is not known is absent rather than zero.
"""

from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from crb.consumers.monitoring.figure import Figure, HasFigures
from crb.consumers.monitoring.program_metrics import program_figures
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime
from crb.schemas.message import Reason
from crb.version import __version__


class Metrics(Collector):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        worker = self._runtime.worker
        session = worker.session
        # So whatever asks for the decider gets the one that decides.
        role = "standby" if session.standing_by else session.role
        figures = [*self._of_process(), *_health(self._runtime)]
        # While a worker catches up, its figures are those of long-past events.
        if self._runtime.has_caught_up and not session.standing_by:
            if isinstance(worker, HasFigures):
                figures += worker.figures()
            else:
                figures += [*_dead_letters(session), *program_figures(worker)]
        for figure in figures:
            if figure.value is None or figure.value == {}:
                continue
            family = CounterMetricFamily if figure.name.endswith("_total") else GaugeMetricFamily
            labels = ["program", "role", *filter(None, [figure.label])]
            metric = family(f"crb_{figure.name}", figure.help, labels=labels)
            values = figure.value if isinstance(figure.value, Mapping) else {"": figure.value}
            for key, value in values.items():
                metric.add_metric([session.program_name, role, key][: len(labels)], value)
            yield metric

    def _of_process(self) -> Iterator[Figure]:
        yield Figure("build_info", "Always 1; names crb's version.", {__version__: 1}, "version")
        # Taken over so that they too say whose they are.
        for metric in self._process.collect():
            for sample in metric.samples:
                yield Figure(sample.name, metric.documentation, sample.value)


def _health(runtime: Runtime) -> Iterator[Figure]:
    cursors = runtime.worker.session.cursors
    lag = dict(cursors.lag)
    yield Figure("worker_ready", "1 when connected, caught up and not blocked.", runtime.ready)
    yield Figure("heartbeat_timestamp_seconds", "When the loop last moved.", runtime.beat_s)
    yield Figure("lag_records", "Records that are still to be read.", lag, "topic")
    yield Figure(
        "worker_blocked_seconds",
        "How long an open transaction has hidden records; 0 if none does.",
        {kind: cursors.blockages.seconds(kind) for kind in lag},
        "topic",
    )
    yield Figure(
        "checkpoint_timestamp_seconds",
        "When the checkpoint was last current.",
        runtime.checkpoint_s,
    )


def _dead_letters(session: LogSession) -> Iterator[Figure]:
    refusals = {reason: session.refusals[reason] for reason in get_args(Reason)}
    yield Figure("dead_letters_total", "Records refused.", refusals, "reason")
    yield Figure(
        "last_dead_letter_timestamp_seconds",
        "When a record was last refused; 0 if never.",
        session.outbox.last_s,
    )
