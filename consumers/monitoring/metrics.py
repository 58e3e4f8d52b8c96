"""The workers' Prometheus metrics.

The program's figures are read from state that a checkpoint or a topic restores, so a restart does
not change them, and gauges hold the last event's figures for as long as it takes the next to come.
A figure that is not known is absent rather than zero.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast, get_args

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from crb.consumers.runtime.loop import Runtime, Worker
from crb.schemas.fields import SECOND_US
from crb.schemas.message import Reason
from crb.schemas.outputs import ModelManifest
from crb.schemas.report import DriftReport, EventResult, Report
from crb.version import __version__

if TYPE_CHECKING:
    from crb.consumers.decider.worker import Decider
    from crb.consumers.learner.worker import Learner


@dataclass(frozen=True)
class _Figure:
    name: str
    help: str
    value: float | Mapping[str, float] | None
    label: str = ""  # The label's name, where the value is a mapping.


class Metrics(Collector):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        worker = self._runtime.worker
        role = worker.session.role
        figures = [*self._of_process(), *_health(self._runtime)]
        # While a worker catches up, its figures are those of long-past events.
        if self._runtime.has_caught_up:
            figures += _intake(worker)
            if role == "decider":
                figures += _decisions(cast("Decider", worker))
            else:
                figures += _learning(cast("Learner", worker))
        for figure in figures:
            if figure.value is None or figure.value == {}:
                continue
            family = CounterMetricFamily if figure.name.endswith("_total") else GaugeMetricFamily
            labels = ["program", "role", *filter(None, [figure.label])]
            metric = family(f"crb_{figure.name}", figure.help, labels=labels)
            values = figure.value if isinstance(figure.value, Mapping) else {"": figure.value}
            for key, value in values.items():
                metric.add_metric([worker.program.name, role, key][: len(labels)], value)
            yield metric

    def _of_process(self) -> Iterator[_Figure]:
        yield _Figure("build_info", "Always 1; names crb's version.", {__version__: 1}, "version")
        # Taken over so that they too say whose they are.
        for metric in self._process.collect():
            for sample in metric.samples:
                yield _Figure(sample.name, metric.documentation, sample.value)


def _health(runtime: Runtime) -> Iterator[_Figure]:
    session = runtime.worker.session
    yield _Figure("worker_ready", "1 when connected to the broker and caught up.", runtime.ready)
    yield _Figure("heartbeat_timestamp_seconds", "When the loop last moved.", runtime.beat_s)
    yield _Figure("lag_records", "Records that are still to be read.", dict(session.lag), "topic")
    yield _Figure(
        "checkpoint_timestamp_seconds",
        "When the checkpoint was last current.",
        runtime.checkpoint_s,
    )


def _intake(worker: Worker) -> Iterator[_Figure]:
    """Both workers know which events wait, so the learner can speak for a dead decider."""
    session, calendar = worker.session, worker.engine.calendar
    refusals = {reason: session.refusals[reason] for reason in get_args(Reason)}
    yield _Figure("dead_letters_total", "Records refused.", refusals, "reason")
    yield _Figure(
        "last_dead_letter_timestamp_seconds",
        "When a record was last refused; 0 if never.",
        session.last_refusal_s,
    )
    received_us = [each.received_us for each in list(calendar.waiting.values())]
    yield _Figure("events_waiting", "Events that are announced and not decided.", len(received_us))
    yield _Figure(
        "event_wait_seconds",
        "How long the oldest undecided event has waited; 0 if there is none.",
        max(time.time() - min(received_us) / SECOND_US, 0) if received_us else 0,
    )


def _decisions(decider: "Decider") -> Iterator[_Figure]:
    contexts, last = decider.program.contexts.names, decider.last
    for name, text, counts in (
        ("decisions_total", "Events decided.", decider.decisions),
        ("signals_total", "Users selected.", decider.signals),
    ):
        yield _Figure(name, text, {context: counts[context] for context in contexts}, "context")
    yield _Figure(
        "last_missed_event_timestamp_seconds",
        "When an event was last decided too late to select anyone; 0 if never.",
        decider.last_missed_s,
    )
    yield _Figure(
        "last_refused_context_timestamp_seconds",
        "When an event's announcement was last refused; 0 if never.",
        decider.session.last_refused_context_s,
    )
    yield _Figure(
        "last_decision_latency_seconds",
        "From the last context reaching the log to its committed decision.",
        decider.latency_s,
    )
    yield from _model_age(decider.models.manifest)
    if last is None:
        return
    yield _Figure(
        "last_decision_timestamp_seconds",
        "When the last event was decided.",
        last.decided_at.timestamp(),
    )
    yield _Figure("last_decision_missed", "1 if the last event was decided too late.", last.missed)
    yield _Figure("last_decision_budget", "The most signals for the last event.", last.budget)
    yield _Figure("last_decision_users", "Users enrolled at the last event.", last.enrolled)
    yield _Figure("last_decision_signals", "Users selected for the last event.", last.signals)
    yield _Figure(
        "last_decision_budget_use_ratio",
        "The share of the last event's budget that was spent.",
        last.signals / last.budget if last.budget else None,
    )
    yield _Figure(
        "last_decision_explored_ratio",
        "The share of the last event's signals that were random.",
        last.explored / last.signals if last.signals else None,
    )
    yield _Figure(
        "last_decision_expected_kwh", "What the model expects of the last event.", last.expected_kwh
    )


def _model_age(manifest: ModelManifest | None) -> Iterator[_Figure]:
    if manifest:
        solved_s = manifest.solved_at.timestamp()
        yield _Figure("model_epoch", "The epoch of the worker's model.", manifest.epoch)
        yield _Figure("model_timestamp_seconds", "When the worker's model was solved.", solved_s)


def _learning(learner: "Learner") -> Iterator[_Figure]:
    manifest, since_s = learner.manifest, learner.unlearned_since_s
    yield _Figure("solve_failures_total", "Solves that raised an error.", learner.failed_solves)
    yield _Figure(
        "unlearned_evidence_seconds",
        "How long new evidence has waited for a model; 0 if none waits.",
        time.time() - since_s if since_s else 0,
    )
    yield _Figure(
        "early_outcome_events",
        "Event ids that have outcomes but no decision.",
        len(learner.engine.pending.observed_us),
    )
    yield from _model_age(manifest)
    if manifest:
        yield _Figure("model_multiplier", "λ*: a slot's price.", manifest.multipliers, "context")
        yield _Figure("model_bound", "No policy's discounted reward is higher.", manifest.bound)
        yield _Figure("model_gap_ratio", "The solve's certified relative gap.", manifest.gap)
        yield _Figure("model_converged", "1 if the gap is within tolerance.", manifest.converged)
        yield _Figure("model_solve_seconds", "Time to estimate and solve.", manifest.solve_seconds)
    if report := learner.report:
        yield from _rewards(report)
        if report.drift:
            yield from _drift(report.drift)


def _rewards(report: Report) -> Iterator[_Figure]:
    yield _Figure("users", "Users in each state at the last event.", report.users_by_state, "state")
    yield from _recent(report.events)
    yield _Figure(
        "last_event_outcomes_ratio",
        "The share of the last event's signalled users whose reduction is known.",
        report.events[-1].outcomes_share,
    )
    if last := report.last_measured:
        for name, text, value in (
            ("timestamp_seconds", "The time of the end", last.end.timestamp()),
            ("kwh", "Signalled users' reductions", last.measured_kwh),
            ("expected_kwh", "What was expected of those users", last.expected_kwh),
            ("outcomes_ratio", "The share of the signalled who are measured", last.outcomes_share),
            ("gain_kwh", "The gain over the control group", last.gain_kwh),
            ("gain_error_kwh", "The standard error of that gain", last.gain_error_kwh),
        ):
            yield _Figure(
                f"last_measured_{name}", f"{text}, in the last event with outcomes.", value
            )


def _recent(events: list[EventResult]) -> Iterator[_Figure]:
    """Sums by context. Gauges, since outcomes get corrected and old events drop out."""
    measured_kwh, expected_kwh, gain_kwh, variance = (
        defaultdict[str, float](float) for _ in range(4)
    )
    for event in events:
        if event.measured_kwh is not None and event.expected_kwh is not None:
            measured_kwh[event.context] += event.measured_kwh
            expected_kwh[event.context] += event.expected_kwh
        # Without signals the gain is nil, and its estimate only noise.
        if event.signals and event.gain_kwh is not None and event.gain_error_kwh is not None:
            gain_kwh[event.context] += event.gain_kwh
            variance[event.context] += event.gain_error_kwh**2
    error_kwh = {context: math.sqrt(each) for context, each in variance.items()}
    for name, text, sums in (
        ("measured_kwh", "Signalled users' reductions where a model had a forecast", measured_kwh),
        ("expected_kwh", "What was expected of those users", expected_kwh),
        ("gain_kwh", "The gain over the control group", gain_kwh),
        ("gain_error_kwh", "The standard error of that gain", error_kwh),
    ):
        yield _Figure(f"recent_{name}", f"{text}, over the latest events.", sums, "context")


def _drift(drift: DriftReport) -> Iterator[_Figure]:
    for name, text, value in (
        ("alarm", "1 while the model no longer fits.", drift.alarm),
        ("alarm_level", "The test's statistic; the alarm is on from 1.", drift.alarm_level),
        ("surprise_ratio", "Delivered less expected, as a share of expected.", drift.surprise),
        ("reward_error_kwh", "The RMS error of a user's prediction.", drift.reward_error_kwh),
        ("transition_log_loss", "Of the latest moves; 0 is perfect.", drift.transition_log_loss),
        ("context_shift_ratio", "How far the mix of contexts has moved.", drift.context_shift),
        ("multiplier_change_ratio", "λ*'s change in the last epoch.", drift.multiplier_change),
        ("effect_change_ratio", "The mean effects' change in the last epoch.", drift.effect_change),
    ):
        yield _Figure(f"drift_{name}", text, value)
