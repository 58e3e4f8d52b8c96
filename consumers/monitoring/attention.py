"""What in a program needs the operator's attention, each as a sentence that says what to do."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from crb.consumers.monitoring.status import ProgramStatus
from crb.pipeline.tables.wording import some
from crb.schemas.outputs import DecisionSummary
from crb.schemas.report import Report

_COMMANDS = {"decider": "crb decider", "learner": "crb learner"}
# Daily meter files usually come within two days.
_USUAL_WAIT_FOR_OUTCOMES = timedelta(days=3)
_MEASURED_SHARE = 0.5
# A target's chance may fall this far below the confidence that was asked for, by rounding alone.
_CHANCE_MARGIN = 0.02


def needs_attention(status: ProgramStatus, now: datetime) -> list[str]:
    """Return the sentences, the most urgent first."""
    items = list(_of_workers(status))
    if status.waiting:
        items.append(f"No decision yet for {some(status.waiting)}. Is `crb decider` running?")
    for decision in filter(None, (status.last_decision, status.next_event)):
        is_to_come = decision.mode == "live" and decision.end > now
        items += _of_decision(decision, is_to_come or decision == status.next_event)
    if status.report:
        items += _of_results(status.report, now if status.is_live else None)
    if status.model and not status.model.converged:
        items.append("The solver did not converge for the last model; see `crb status --verbose`.")
    if status.dead_letters:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in status.dead_letters.items())
        items.append(f"Some records were refused ({counts}). See `crb dead-letters list`.")
    return list(dict.fromkeys(items))


def _of_workers(status: ProgramStatus) -> Iterator[str]:
    workers = status.log.workers
    for worker in workers:
        if worker.error:
            yield f"The {worker.role} stopped with an error: {worker.error}"
        elif worker.state == "silent" and (status.is_live or status.waiting):
            yield f"The {worker.role} in process {worker.process} has fallen silent."
    for role, command in _COMMANDS.items():
        own = [each for each in workers if each.role == role]
        if status.is_live and own and all(x.state == "stopped" and not x.error for x in own):
            yield f"The {role} is not running. Start it with `{command} --program FILE`."
    yield from status.log.warnings


def _of_decision(decision: DecisionSummary, is_to_come: bool) -> Iterator[str]:
    name = decision.event_id
    if decision.missed and not decision.error:
        if decision.revision:
            why = "; ".join(decision.notes[:1]).removeprefix("nobody is selected: ")
            yield f"Revision {decision.revision} of {name} changed nothing: {why}."
        else:
            yield f"Event {name} was missed: {'; '.join(decision.notes)}."
    if decision.error:
        yield _failed(name, decision.error)
    chance, asked = decision.target_chance, decision.confidence
    if is_to_come and chance is not None and asked and chance < asked - _CHANCE_MARGIN:
        yield (
            f"{name} has only a {chance:.0%} chance of its {decision.target_kw:,g} kW, where "
            f"{asked:.0%} was asked for. Raise its budget, or lower the bid."
        )


def _of_results(report: Report, now: datetime | None) -> Iterator[str]:
    """Yield a message for each problem with the decisions, the model or the outcomes.

    `now` is None for a program that is not live, whose outcomes cannot be overdue.
    """
    for event_id, cause in report.decision_errors.items():
        yield _failed(event_id, cause)
    if report.solve_error:
        yield f"The last model could not be fitted, so an older one is in use: {report.solve_error}"
    if report.ignored_from:
        yield (
            f"Nothing dated {report.ignored_from:%F} or later is learned from or checked, since "
            "that is over a week after the last simulated event. Give simulated outcomes an "
            "observed_at on their event's own time."
        )
    for event in report.doubts.to_review:
        yield (
            f"The outcomes of {event.event_id} are held out of learning: {event.detail}. Send "
            "corrected ones, or settle it with `crb produce accept` or `crb produce exclude`."
        )
    if report.doubts.users:
        yield (
            f"Users with an implausible load_kw, on which no promise rests: "
            f"{report.doubts.user_count:,}, such as {some(report.doubts.users, 3)}. Check its unit."
        )
    if overdue := [
        event.event_id
        for event in report.events
        if now and now - event.end > _USUAL_WAIT_FOR_OUTCOMES
        if event.signals and (event.outcomes_share or 0) < _MEASURED_SHARE
    ]:
        yield (
            f"Most outcomes are still missing for {some(overdue)}. If they come from "
            "`crb measure`, it says why."
        )
    if report.drift and report.drift.alarm:
        yield "Drift ALARM: the fleet no longer responds as expected, so forecasts may be off."


def _failed(event_id: str, cause: str) -> str:
    return f"{event_id} could not be decided ({cause}). `crb produce revise` tries again."
