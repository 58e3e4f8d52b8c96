"""The metrics of a program: its events, decisions, rewards, model and drift.

They are read from state that a checkpoint or a topic restores, so a restart does not change them,
and gauges hold the last event's figures for as long as it takes the next to come.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from crb.consumers.monitoring.figure import Figure
from crb.pipeline.cluster import Cluster
from crb.pipeline.engine.recorded import Recorded
from crb.schemas.fields import SECOND_US
from crb.schemas.outputs import DecisionSummary, ModelManifest
from crb.schemas.report import DriftReport, EventResult, Report

if TYPE_CHECKING:
    from crb.consumers.decider.worker import Decider
    from crb.consumers.learner.worker import Learner
    from crb.consumers.runtime.loop import Worker

_MOST_NAMED = 20


def program_figures(worker: "Worker") -> Iterator[Figure]:
    if worker.session.role == "decider":
        decider = cast("Decider", worker)
        yield from _waiting(Recorded(decider.engine))
        yield from _decisions(decider)
    elif worker.session.role == "learner":
        learner = cast("Learner", worker)
        yield from _waiting(Recorded(learner.engine))
        yield from _learning(learner)
        if isinstance(learner.runner, Cluster):
            yield from _cluster(learner.runner, learner.interrupted_solves)


def _waiting(recorded: Recorded) -> Iterator[Figure]:
    """Yield the metrics of undecided events. The learner has them too, in case the decider dies."""
    received_us = recorded.waiting_since_us()
    yield Figure("events_waiting", "Events that are announced and not decided.", len(received_us))
    yield Figure(
        "event_wait_seconds",
        "How long the oldest undecided event has waited; 0 if there is none.",
        max(time.time() - min(received_us) / SECOND_US, 0) if received_us else 0,
    )


def _decisions(decider: "Decider") -> Iterator[Figure]:
    contexts, last = decider.program.contexts.names, decider.last
    recorded = Recorded(decider.engine)
    for name, text, counts in (
        ("decisions_total", "Events decided.", decider.decisions),
        ("signals_total", "Users selected.", decider.signals),
        ("releases_total", "Users released by a revision.", decider.releases),
    ):
        yield Figure(name, text, {context: counts[context] for context in contexts}, "context")
    yield Figure(
        "last_missed_event_timestamp_seconds",
        "When an event was last decided too late to select anyone; 0 if never.",
        decider.last_missed_s,
    )
    errors_us = [each.decided_us for each in recorded.failed_decisions().values()]
    yield Figure(
        "last_failed_decision_timestamp_seconds",
        "When a decision last failed, of the last ten events, unless it was redone; 0 if none.",
        max(errors_us, default=0) / SECOND_US,
    )
    yield Figure(
        "last_refused_context_timestamp_seconds",
        "When an event's announcement was last refused; 0 if never.",
        decider.session.last_refused_context_s,
    )
    yield Figure(
        "last_decision_latency_seconds",
        "From the last context reaching the log to its committed decision.",
        decider.latency_s,
    )
    unread = recorded.unread_opt_outs()
    yield Figure("unread_opt_outs", "Users whose opt-out could not be read.", len(unread))
    named = dict.fromkeys(unread[:_MOST_NAMED], 1)
    yield Figure("unread_opt_out_info", "Always 1; names the first of them.", named, "user_id")
    yield from _model_age(decider.models.manifest)
    if last is None:
        return
    yield Figure(
        "last_decision_timestamp_seconds",
        "When the last event was decided.",
        last.decided_at.timestamp(),
    )
    yield Figure("last_decision_revision", "The last decision's revision.", last.revision)
    yield Figure("last_decision_cancelled", "1 if it cancelled its event.", last.cancelled)
    epochs = max(recorded.events_held - 1, 0) // decider.program.epoch_events
    epoch = (last.model or "0").partition("-")[0]
    yield Figure(
        "last_decision_model_lag_epochs",
        "How many epochs behind the model was that the last decision used.",
        max(epochs - int(epoch), 0) if epoch.isdecimal() else None,
    )
    yield Figure("last_decision_missed", "1 if the last event was decided too late.", last.missed)
    yield Figure("last_decision_budget", "The most signals for the last event.", last.budget)
    yield Figure("last_decision_users", "Users enrolled at the last event.", last.enrolled)
    yield Figure("last_decision_signals", "Users selected for the last event.", last.signals)
    yield Figure(
        "last_decision_budget_use_ratio",
        "The share of the last event's budget that was spent.",
        last.signals / last.budget if last.budget else None,
    )
    yield Figure(
        "last_decision_explored_ratio",
        "The share of the last event's signals that were random.",
        last.explored / last.signals if last.signals else None,
    )
    yield Figure(
        "last_decision_expected_kwh", "What the model expects of the last event.", last.expected_kwh
    )
    for end, kwh in (("low", last.expected_kwh_low), ("high", last.expected_kwh_high)):
        yield Figure(
            f"last_decision_expected_{end}_kwh", f"The {end} end of its 90% interval.", kwh
        )
    yield from _season_and_target(last)


def _season_and_target(last: DecisionSummary) -> Iterator[Figure]:
    asked = None if last.cancelled else last.target_kw
    for name, text, value in (
        ("target_kw", "The mean reduction that the last event asked for.", asked),
        ("target_confidence_ratio", "The chance that it asked for.", asked and last.confidence),
        ("target_chance_ratio", "The chance that its signals reach it.", last.target_chance),
        ("events_expected", "Later events that the limits were planned for.", last.events_expected),
        ("users_at_limit", "Users whom their limits kept out of the last event.", last.at_limit),
    ):
        yield Figure(f"last_decision_{name}", text, value)


def _model_age(manifest: ModelManifest | None) -> Iterator[Figure]:
    if manifest:
        solved_s = manifest.solved_at.timestamp()
        yield Figure("model_epoch", "The epoch of the worker's model.", manifest.epoch)
        yield Figure("model_timestamp_seconds", "When the worker's model was solved.", solved_s)


def _learning(learner: "Learner") -> Iterator[Figure]:
    manifest, since_s = learner.manifest, learner.unlearned_since_s
    yield Figure("solve_failures_total", "Solves that raised an error.", learner.failed_solves)
    yield Figure(
        "unlearned_evidence_seconds",
        "How long new evidence has waited for a model; 0 if none waits.",
        time.time() - since_s if since_s else 0,
    )
    yield Figure(
        "early_outcome_events",
        "Event ids that have outcomes but no decision.",
        len(Recorded(learner.engine).early_event_ids()),
    )
    yield from _model_age(manifest)
    if manifest:
        yield Figure("model_multiplier", "λ*: a slot's price.", manifest.multipliers, "context")
        yield Figure("model_bound", "No policy's discounted reward is higher.", manifest.bound)
        yield Figure("model_gap_ratio", "The solve's certified relative gap.", manifest.gap)
        yield Figure("model_converged", "1 if the gap is within tolerance.", manifest.converged)
        yield Figure("model_solve_seconds", "Time to estimate and solve.", manifest.solve_seconds)
    if report := learner.report:
        yield from _rewards(report)
        yield from _doubts(report)
        if report.drift:
            yield from _drift(report.drift)


def _cluster(cluster: Cluster, interrupted: int) -> Iterator[Figure]:
    for name, text, value in (
        ("connected", "1 while the Dask scheduler answers.", cluster.connected),
        ("workers", "The Dask workers that can be used.", len(cluster.workers)),
        ("shards", "The shards of users that they hold.", cluster.shards),
        ("sent_bytes_total", "Evidence sent to them.", cluster.sent_bytes),
        ("interrupted_solves_total", "Solves that started again after a loss.", interrupted),
    ):
        yield Figure(f"cluster_{name}", text, value)


def _doubts(report: Report) -> Iterator[Figure]:
    doubts, failed = report.doubts, report.solve_error is not None
    yield Figure("solve_failed", "1 while the last solve has failed.", failed)
    events = [each.event_id for each in doubts.to_review]
    yield Figure("held_out_events", "Events that are held out and wait for review.", len(events))
    named = dict.fromkeys(events[-_MOST_NAMED:], 1)
    yield Figure("held_out_event_info", "Always 1; names the latest of them.", named, "event_id")
    yield Figure("doubted_users", "Users whose load_kw is implausible.", doubts.user_count)


def _rewards(report: Report) -> Iterator[Figure]:
    yield Figure("users", "Users in each state at the last event.", report.users_by_state, "state")
    yield from _recent(report.trusted)
    yield Figure(
        "last_event_outcomes_ratio",
        "The share of the last event's signalled users whose reduction is known.",
        report.events[-1].outcomes_share if report.events else None,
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
            yield Figure(
                f"last_measured_{name}", f"{text}, in the last event with outcomes.", value
            )


def _recent(events: list[EventResult]) -> Iterator[Figure]:
    """Yield the latest events' sums by context.

    They are gauges and not counters, since outcomes get corrected and old events drop out.
    """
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
        yield Figure(f"recent_{name}", f"{text}, over the latest events.", sums, "context")


def _drift(drift: DriftReport) -> Iterator[Figure]:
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
        yield Figure(f"drift_{name}", text, value)
