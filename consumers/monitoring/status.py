"""A program's picture from its topics alone, whether or not the workers are running."""

from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

from pydantic import BaseModel

from crb.consumers.monitoring.log_health import LogHealth, read_log_health
from crb.pipeline.transport.feed import read_backwards, read_topic
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.newest import newest_model_and_report
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.dead_letters import decode_dead_letters
from crb.schemas.inputs import Context
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import DecisionSummary, ModelManifest
from crb.schemas.report import Report


class ProgramStatus(BaseModel):
    program: str
    events: int
    waiting: list[str]
    is_live: bool
    last_decision: DecisionSummary | None
    next_event: DecisionSummary | None  # The decision that holds for the next event to run.
    model: ModelManifest | None
    report: Report | None
    dead_letters: dict[str, int]
    log: LogHealth


def read_status(log: Log, name: str) -> ProgramStatus:
    letters = [
        refused.letter.model_copy(update={"value_base64": None})
        for refused in decode_dead_letters(read_topic(log, topic_name(name, "dead-letters")))
    ]
    topic = topic_name(name, "contexts")
    refused_offsets = {letter.offset for letter in letters if letter.topic == topic}
    announced: dict[tuple[str, int], Context] = {}
    for record in read_topic(log, topic):
        if record.offset not in refused_offsets:
            with suppress(Refused):
                context = parse(Context, record.value)
                announced.setdefault((context.event_id, context.revision), context)
    last, waiting = _last_and_waiting(log, name, announced)
    model, report = newest_model_and_report(log, name)
    return ProgramStatus(
        program=name,
        events=len({event_id for event_id, _ in announced}),
        waiting=waiting,
        is_live=any(each.mode == "live" for each in announced.values()),
        last_decision=last,
        next_event=_next_event(log, name, announced, waiting, report),
        model=model,
        report=report,
        dead_letters=Counter(letter.reason for letter in letters),
        log=read_log_health(log, name),
    )


def _next_event(
    log: Log,
    name: str,
    announced: dict[tuple[str, int], Context],
    waiting: list[str],
    report: Report | None,
) -> DecisionSummary | None:
    """Return the decision for the earliest live event that has not ended and has no outcomes."""
    now = datetime.now(UTC)
    latest = {event_id: context for (event_id, _), context in sorted(announced.items())}
    measured = [x.end for x in (report.events if report else ()) if x.measured_kwh is not None]
    to_come = [
        (context.start, event_id)
        for event_id, context in latest.items()
        if context.mode == "live" and not context.cancelled and event_id not in waiting
        if context.end > max([now, *measured])
    ]
    if not to_come:
        return None
    key = min(to_come)[1].encode()
    for record in read_backwards(log, topic_name(name, "decisions")):
        if record.key == key:
            with suppress(Refused):
                summary = parse(DecisionSummary, record.value)
                if not (summary.missed and summary.revision):  # Such a revision changes nothing.
                    return summary
    return None


def _last_and_waiting(
    log: Log, name: str, announced: dict[tuple[str, int], Context]
) -> tuple[DecisionSummary | None, list[str]]:
    """Return the last decision, and the ids of the events that wait for one.

    Decisions are large, so it reads back only as far as it must. The decider takes the earliest
    announcement that it knows of. So an event that came before the last decided one, and was
    announced before it too, is decided.
    """
    last, open_keys = None, list(announced)
    for record in read_backwards(log, topic_name(name, "decisions")):
        with suppress(Refused):
            summary = parse(DecisionSummary, record.value)
            decided = summary.event_id, summary.revision
            if last is None:
                last = summary
                after = open_keys.index(decided) if decided in announced else 0
                open_keys = [
                    key
                    for position, key in enumerate(open_keys)
                    if position >= after or announced[key].announced_at >= last.announced_at
                ]
            open_keys = [key for key in open_keys if key[0] != decided[0] or key[1] > decided[1]]
            if not open_keys:
                break
    return last, list(dict.fromkeys(event_id for event_id, _ in open_keys))
