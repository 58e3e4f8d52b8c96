"""One round of measuring: from the files and the recorded events to the messages that are due."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crb.consumers.measure.changes import Measurement, changed_outcomes
from crb.consumers.measure.inputs import MeasuringInputs
from crb.consumers.measure.summary import EventSummary, RoundSummary
from crb.consumers.measure.usual_loads import changed_loads
from crb.pipeline.arrays import UNKNOWN, Bools, Ints, Saved
from crb.pipeline.engine.recorded import Recorded, RecordedEvent
from crb.pipeline.metering.online import OnlineMeter
from crb.pipeline.records.ledger import NEVER
from crb.pipeline.tables.wording import some
from crb.schemas.fields import HOUR_US, SECOND_US, from_micros
from crb.schemas.inputs import Batch

Publish = Callable[[str, Batch], None]
"""Puts a batch on the topic of that kind, and returns once it is durable."""

_NO_READINGS = "its readings have not come"


@dataclass(frozen=True)
class _LastMeasured:
    checksum: str  # Of everything that went into the event's outcomes.
    known_rows: Ints  # The users whose reduction the cached readings have ever given.


class Rounds:
    """Remembers what each event was last measured from, so as to measure only what has changed.

    That memory only saves time. What to publish is found by comparing with the topic.
    """

    def __init__(self, inputs: MeasuringInputs, lateness_us: int) -> None:
        self._inputs, self._lateness_us = inputs, lateness_us
        self._cache_id = inputs.cache_id
        self._last: dict[str, _LastMeasured] = {}
        self._reported: dict[str, list[str]] = {}  # Who got the signal, by a vendor's report.
        self._checksum = ""  # Of everything that went into the last whole round.
        self._reasons: dict[str, str] = {}  # Why an event could not be measured then.
        self._until_us: int | None = None  # How far the readings went then.

    def run(self, recorded: Recorded, now_us: int, publish: Publish, summary: RoundSummary) -> bool:
        """Publish what is new or changed, and describe that in `summary`.

        Returns False if nothing had changed since the last round, so that no reading was loaded.
        """
        if self._cache_id != self._inputs.cache_id:
            self._cache_id, self._last = self._inputs.cache_id, {}
        self._reported = _usable_reports(self._inputs.signalled, recorded, summary.notes)
        checksum = self._checksum_of(recorded)
        has_news = checksum != self._checksum
        published = self._publish_all(recorded, now_us, publish, summary) if has_news else {}
        self._checksum = checksum
        summary.readings_until = None if self._until_us is None else from_micros(self._until_us)
        summary.outcomes_published = sum(each.published for each in published.values())
        for each in recorded.events():
            if each.event.id in published:
                summary.events.append(published[each.event.id])
            elif np.isnan(each.reduction_kwh).all() and self._is_over(each, now_us):
                summary.events.append(self._unmeasured(each, now_us))
        return has_news

    def save(self) -> Saved:
        return {
            "cache_id": self._cache_id,
            "events": [(key, x.checksum, x.known_rows) for key, x in self._last.items()],
            "checksum": self._checksum,
            "reasons": list(self._reasons.items()),
            "until_us": self._until_us,
            "inputs": self._inputs.save(),
        }

    def restore(self, saved: Saved) -> None:
        if saved["cache_id"] == self._inputs.cache_id:
            self._last = {key: _LastMeasured(own, rows) for key, own, rows in saved["events"]}
            self._checksum, self._until_us = saved["checksum"], saved["until_us"]
            self._reasons = dict(saved["reasons"])
            self._inputs.restore(saved["inputs"])

    def _publish_all(
        self, recorded: Recorded, now_us: int, publish: Publish, summary: RoundSummary
    ) -> dict[str, EventSummary]:
        """Measure each event whose inputs have changed, then update the users' loads."""
        times_us, notes = recorded.times_us(), summary.notes
        meter = self._inputs.meter(times_us, notes)
        meter_of_row = _match_meters(recorded, meter, notes)
        published, remembered, self._reasons = {}, set(), {}
        for each in recorded.events():
            event = each.event
            remembered.add(event.id)
            if self._is_too_late(each, now_us):
                continue
            if not (found := self._measure(each, meter, meter_of_row[each.rows], notes)):
                continue
            measured, checksum = found
            last = self._last.get(event.id, _LastMeasured("", each.rows[:0]))
            # These readings once gave the user a reduction, and the cache has lost none of them.
            # So if it is now unknown, the cause is a finding such as a dead meter.
            may_retract = np.isin(each.rows, last.known_rows)
            observed_us = now_us if event.live else event.end_us
            if meter and not event.live:
                observed_us = max(observed_us, meter.known_from_minute(event.id) * 60 * SECOND_US)
            is_known = ~np.isnan(measured.reduction_kwh)
            if batch := changed_outcomes(each, measured, may_retract, observed_us):
                publish("outcomes", batch)
                known = is_known | (~np.isnan(each.reduction_kwh) & ~may_retract)
                published[event.id] = EventSummary(
                    event_id=event.id,
                    start=from_micros(event.start_us),
                    state="measured" if known.any() else "waiting",
                    reason=None if known.any() else self._reasons.get(event.id),
                    users=len(each.rows),
                    known=int(known.sum()),
                    published=len(batch.user_id),
                )
            self._last[event.id] = _LastMeasured(checksum, each.rows[is_known | may_retract])
        self._last = {key: last for key, last in self._last.items() if key in remembered}
        if meter:
            self._until_us = meter.read_until_minute * 60 * SECOND_US
            if loads := changed_loads(recorded, meter, meter_of_row, now_us):
                publish("enrollments", loads)
                summary.loads_published = len(loads.user_id)
        return published

    def _measure(
        self, each: RecordedEvent, meter: OnlineMeter | None, meters: Ints, notes: list[str]
    ) -> tuple[Measurement, str] | None:
        """Return an event's outcomes and their checksum, unless there is nothing new to say.

        `meters` [N] has the position of each user's meter, or UNKNOWN.
        """
        event_id, signalled = each.event.id, self._signalled(each)
        reduction_kwh, bias_kwh = np.full((2, len(each.rows)), np.nan)
        digest = hashlib.sha256(each.rows.tobytes() + signalled.tobytes())
        last, self._reasons[event_id] = self._last.get(event_id), _obstacle(meter, event_id)
        if meter and event_id in meter.windows:
            digest.update(meter.checksum(event_id))
            if last and last.checksum == digest.hexdigest():
                return None
            has_meter = meters != UNKNOWN
            is_control = np.ones(len(meter.readings.user_ids), bool)
            is_control[meters[has_meter & signalled]] = False
            by_meter = meter.measure(event_id, is_control)
            reduction_kwh[has_meter], bias_kwh[has_meter] = (x[meters[has_meter]] for x in by_meter)
        if event_id in self._reported:
            notes += _report_notes(each, signalled, self._reported[event_id])
        elif np.isnan(reduction_kwh).all() and not (last and len(last.known_rows)):
            return None
        return Measurement(signalled, reduction_kwh, bias_kwh), digest.hexdigest()

    def _signalled(self, each: RecordedEvent) -> Bools:
        """Return who was signalled: by the vendor's report, or else as is on record."""
        if (reported := self._reported.get(each.event.id)) is None:
            return each.signalled
        return np.isin(each.rows, each.roster.find(reported))

    def _checksum_of(self, recorded: Recorded) -> str:
        digest = hashlib.sha256(self._inputs.checksum())
        digest.update(repr([recorded.times_us(), len(recorded.roster), recorded.is_live]).encode())
        for each in recorded.events():
            digest.update(each.rows.tobytes() + self._signalled(each).tobytes())
        return digest.hexdigest()

    def _is_over(self, each: RecordedEvent, now_us: int) -> bool:
        clock_us = max(now_us, self._until_us or NEVER)
        return len(each.rows) > 0 and (not each.event.live or each.event.end_us <= clock_us)

    def _is_too_late(self, each: RecordedEvent, now_us: int) -> bool:
        """Return whether the workers would refuse an outcome that comes within an hour."""
        spare_us = min(HOUR_US, self._lateness_us // 10)
        return each.event.live and now_us + spare_us > each.event.end_us + self._lateness_us

    def _unmeasured(self, each: RecordedEvent, now_us: int) -> EventSummary:
        is_too_late = self._is_too_late(each, now_us)
        reason = self._reasons.get(each.event.id, _NO_READINGS)
        return EventSummary(
            event_id=each.event.id,
            start=from_micros(each.event.start_us),
            state="too_late" if is_too_late else "waiting",
            reason="it ended more than lateness_days ago" if is_too_late else reason,
            users=len(each.rows),
        )


def _obstacle(meter: OnlineMeter | None, event_id: str) -> str:
    """Return the reason to give if the event turns out to have no known reduction."""
    if meter is None or meter.known_from_minute(event_id) > meter.read_until_minute:
        return _NO_READINGS
    if why := meter.left_out.get(event_id):
        return f"it is {why}".replace("it is with", "it has")
    if days := meter.days_without_readings(event_id):
        return f"the readings of {some([str(day) for day in days], 3)} have not come"
    return "no enrolled user has readings for both the event and its baseline's days"


def _match_meters(recorded: Recorded, meter: OnlineMeter | None, notes: list[str]) -> Ints:
    """Return the position among the meters of each user in the roster, or UNKNOWN."""
    roster = recorded.roster
    meter_of_row = np.full(len(roster), UNKNOWN)
    if meter is None:
        return meter_of_row
    rows = roster.find(list(meter.readings.user_ids))
    meter_of_row[rows[rows != UNKNOWN]] = np.flatnonzero(rows != UNKNOWN)
    lacking = roster.names_of(np.flatnonzero(meter_of_row == UNKNOWN))
    if len(lacking) == len(roster):
        notes.append(
            f"WARNING: no enrolled user has readings. Users have ids such as {lacking[0]!r}, and "
            f"the meters such as {meter.readings.user_ids[0]!r}. Check for lost leading zeros, or "
            "choose the meters' id with --column user_id=HEADER"
        )
    elif lacking:
        notes.append(f"{len(lacking):,} of {len(roster):,} users have no readings: {some(lacking)}")
    return meter_of_row


def _usable_reports(
    reported: dict[str, list[str]], recorded: Recorded, notes: list[str]
) -> dict[str, list[str]]:
    """Return the reports on events that were held, but for any whose ids are not the users'.

    To follow such a report would make everyone count as unsignalled.
    """
    held, usable = recorded.times_us(), {}
    if strange := sorted(reported.keys() - held.keys()):
        notes.append(f"WARNING: the signals name events that were not held: {some(strange)}")
    for event_id in reported.keys() & held.keys():
        user_ids = reported[event_id]
        unknown = np.flatnonzero(recorded.roster.find(user_ids) == UNKNOWN)
        if 2 * len(unknown) <= len(user_ids):
            usable[event_id] = user_ids
        else:
            notes.append(
                f"WARNING: the signals of {event_id} are not used, since most of their ids are "
                f"unknown. They look like {user_ids[unknown[0]]!r}, and the users' like "
                f"{recorded.roster.names[0]!r}"
            )
    return usable


def _report_notes(each: RecordedEvent, signalled: Bools, reported: list[str]) -> list[str]:
    """Say where a vendor's report differs from the decision, if that is news."""
    if np.array_equal(signalled, each.signalled) and (each.observed_us != NEVER).all():
        return []
    counts = {
        "selected users did not get the signal": int((each.selected & ~signalled).sum()),
        "users got it without being selected": int((signalled & ~each.selected).sum()),
        "signalled users were not enrolled, and are left out": len(reported) - int(signalled.sum()),
    }
    event_id = each.event.id
    return [f"in {event_id}, {n:,} {what}" for what, n in counts.items() if n]
