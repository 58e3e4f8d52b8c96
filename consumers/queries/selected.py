"""Whom to signal in an event now: its latest decision, less those who have opted out since."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress, islice
from typing import Literal

from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.recorded import Recorded
from crb.pipeline.records.event import Event
from crb.pipeline.transport.feed import read_backwards, read_since, read_topic
from crb.pipeline.transport.log import Log, Record
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.dead_letters import decode_dead_letters
from crb.pipeline.transport.wire.decisions import decode_decisions
from crb.pipeline.transport.wire.inputs import decode_rows, plain_text_field
from crb.schemas.inputs import Context
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import Contexts, Program

_RECORDS_AT_ONCE = 1000
# Who has opted out does not depend on a program's settings.
_ANY_PROGRAM = Program(name="any", budget=0, contexts=Contexts(labels=["any"]))


@dataclass(frozen=True)
class SignalList:
    """Where an event stands. `decision` is the one that holds, if that is settled."""

    state: Literal["unknown", "undecided", "decided", "cancelled", "missed"]
    revision: int = 0  # The latest that was announced, and not refused.
    decision: Decision | None = None
    selected: list[str] = field(default_factory=list)
    opted_out: list[str] = field(default_factory=list)  # They were selected, and are left out.
    added: list[str] = field(default_factory=list)
    released: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_signal_list(
    log: Log, name: str, event_id: str, now_us: int, since_revision: int | None = None
) -> SignalList:
    """Return the list for an event's latest revision.

    `added` and `released` compare it with the list of `since_revision`, or else of the revision
    before. A user who has opted out counts as released, since a vendor may already have them.
    """
    announced = _announcements(log, name, event_id)
    decisions = _decisions(log, name, event_id)
    latest, notes = next(decisions, None), list[str]()
    pending = {at: x for at, x in announced.items() if not latest or x[0] > latest.revision}
    for offset, why in _refusals(log, name, pending).items():
        notes.append(f"revision {pending.pop(offset)[0]} was refused: {why}")
    if pending:
        return SignalList("undecided", max(each for each, _ in pending.values()), notes=notes)
    if latest is None:
        return SignalList("missed" if notes else "unknown", notes=notes)

    # A revision that could not be decided changes nothing, so the one before it holds.
    holding = latest if _has_effect(latest) else next(filter(_has_effect, decisions), latest)
    if holding is not latest:
        notes.append(
            f"revision {latest.revision} could not be followed ({'; '.join(latest.notes)}), so "
            f"revision {holding.revision} still holds"
        )
    if since_revision is None:
        since_revision = latest.revision - 1
    before = holding
    if holding.revision > since_revision:
        earlier = (x for x in decisions if _has_effect(x) and x.revision <= since_revision)
        before = next(earlier, holding.model_copy(update={"selected": []}))
    is_moved = (before.start, before.end) != (holding.start, holding.end)
    if is_moved and holding.selected:
        notes.append("the event has moved, so tell the new times to every selected user")
    if holding.missed:
        notes += holding.notes
    times_ms = [ms for revision, ms in announced.values() if revision == holding.revision]
    out = _opted_out(log, name, holding, min(times_ms, default=0), now_us)
    selected, were = set(holding.selected) - out, set(before.selected)
    return SignalList(
        state="cancelled" if holding.cancelled else "missed" if holding.missed else "decided",
        revision=latest.revision,
        decision=holding,
        selected=sorted(selected),
        opted_out=sorted(out),
        added=sorted(selected - were),
        released=sorted((were | out) - selected),
        notes=notes,
    )


def _has_effect(decision: Decision) -> bool:
    return not (decision.missed and decision.revision)


def _announcements(log: Log, name: str, event_id: str) -> dict[int, tuple[int, int]]:
    """Return the revision and the log's timestamp of each of the event's contexts, by offset."""
    found = {}
    for record in read_topic(log, topic_name(name, "contexts")):
        with suppress(Refused):
            context = parse(Context, record.value)
            if context.event_id == event_id:
                found[record.offset] = context.revision, record.timestamp_ms
    return found


def _refusals(log: Log, name: str, offsets: Iterable[int]) -> dict[int, str]:
    """Return the decider's reason for each of these contexts that it has dead-lettered."""
    if not (wanted := set(offsets)):
        return {}
    refused = decode_dead_letters(read_topic(log, topic_name(name, "dead-letters")))
    return {
        each.letter.offset: each.letter.detail
        for each in refused
        if each.letter.topic == topic_name(name, "contexts") and each.letter.offset in wanted
    }


def _decisions(log: Log, name: str, event_id: str) -> Iterator[Decision]:
    """Yield the event's decisions, the latest first, reading no further back than is asked."""
    key, parts = event_id.encode(), []
    for record in read_backwards(log, topic_name(name, "decisions")):
        if record.key == key:
            parts.append(record)
            with suppress(Refused):
                if (summary := parse(DecisionSummary, record.value)).part == 0:
                    yield from decode_decisions(reversed(parts))
                    parts = []
                    if not summary.revision:
                        return


def _opted_out(log: Log, name: str, decision: Decision, since_ms: int, now_us: int) -> set[str]:
    """Return the selected users who have left, or are unavailable, by what is known now."""
    if not decision.selected:
        return set()
    topic, event = topic_name(name, "enrollments"), Event.decided_in(decision)
    # A live decision has heeded every opt-out that the log took before its context.
    as_of_now = replace(event, announced_us=now_us, mode="live")
    out = _barred(read_since(log, topic, since_ms + 1), decision.selected, as_of_now)
    if not event.live:  # On the event's own clock, an earlier record may be dated later.
        at_start = replace(event, announced_us=max(event.announced_us, event.start_us))
        out |= _barred(read_topic(log, topic), decision.selected, at_start)
    return out


def _barred(enrollments: Iterable[Record], user_ids: list[str], event: Event) -> set[str]:
    """Return those of the users whom these records keep out of the event."""
    engine = CoreEngine(_ANY_PROGRAM, learns=False)

    def bar_possible_opt_outs(record: Record, _: Refused) -> None:
        engine.bar_possible_opt_outs(record.value, 1000 * record.timestamp_ms)

    # Daily updates of loads are most of the topic, and they keep nobody out.
    records = (x for x in enrollments if plain_text_field(x.value, "action") != "update")
    while some := list(islice(records, _RECORDS_AT_ONCE)):
        for rows in decode_rows("enrollments", some, bar_possible_opt_outs):
            if set(rows.batch.each("action")) != {"update"}:
                engine.take(rows.batch.model_copy(update={"features": None}), rows.received_us)
    recorded = Recorded(engine)
    users = recorded.roster.add(user_ids)
    return set(compress(user_ids, recorded.opted_out(event)[users]))
