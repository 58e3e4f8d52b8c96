"""A running program's events, signals, promises and zones, for `crb report --program`."""

import polars as pl

from crb.consumers.queries.export import EventLogExport
from crb.pipeline.records.zones import zone_key
from crb.pipeline.report.build import ProgramEvents
from crb.pipeline.report.rows import EventPromise
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.decisions import summary_of
from crb.pipeline.transport.wire.inputs import decode_rows
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program


def read_program_events(log: Log, program: Program) -> ProgramEvents:
    """Return the events that held, each by its latest revision. Nothing is published."""
    decisions: dict[str, DecisionSummary] = {}

    def note(decision: DecisionSummary) -> None:
        decisions[decision.event_id] = summary_of(decision)  # Its users would fill the memory.

    wanted = "event_id", "start", "end", "user_id", "signalled", "^propensity$"
    rows = pl.concat(table.select(wanted) for table in EventLogExport(log, program, note).tables())
    if any(each.mode == "live" for each in decisions.values()):
        rehearsals = [key for key, each in decisions.items() if each.mode == "simulated"]
        rows = rows.filter(~pl.col("event_id").is_in(rehearsals))
    events = rows.select("event_id", "start", "end").unique("event_id", maintain_order=True)
    terms = {event_id: _terms(decisions[event_id], program) for event_id in events["event_id"]}
    signals = rows.select("event_id", "user_id", "signalled", "^propensity$")
    return ProgramEvents(events, signals, terms, _latest_zones(log, program))


def _terms(decision: DecisionSummary, program: Program) -> EventPromise:
    rules = program.rules
    context = program.contexts.names.index(decision.context)
    # A replayed decision was not the one that was sent, so its forecast is for other users.
    was_sent = decision.mode != "replay"
    return EventPromise(
        target_kw=decision.target_kw,
        forecast_kwh=decision.expected_kwh if was_sent else None,
        forecast_low_kwh=decision.expected_kwh_low if was_sent else None,
        forecast_high_kwh=decision.expected_kwh_high if was_sent else None,
        value_per_kwh=program.by_context(rules.value_per_kwh)[context] if rules.priced else None,
        signal_cost=program.by_context(rules.signal_cost)[context] if rules.priced else None,
    )


def _latest_zones(log: Log, program: Program) -> dict[str, str]:
    """Return the zone that was last published for each user, with one spelling for each zone."""
    zones: dict[str, str] = {}
    for record in read_topic(log, topic_name(program.name, "enrollments")):
        if b'"zone"' in (record.value or b""):
            for rows in decode_rows("enrollments", [record], lambda *_: None):
                pairs = zip(rows.batch.user_id, rows.batch.each("zone"), strict=True)
                zones |= {user_id: zone for user_id, zone in pairs if zone}
    spellings = {zone_key(zone): zone for zone in sorted(set(zones.values()))}
    usual = {zone: spellings[zone_key(zone)] for zone in set(zones.values())}
    return {user_id: usual[zone] for user_id, zone in zones.items()}
