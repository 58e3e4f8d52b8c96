"""Feeds an engine from the topics, and dead-letters what it refuses."""

import logging
import zlib
from collections.abc import Callable, Iterable

from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.outcome_offsets import OutcomeOffsets
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.columns import DecidedUsers
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.recorded import Recorded
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.inputs import Rows, decode_rows
from crb.schemas.doubts import OutcomeReview, is_review
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context, OutcomeBatch
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import Decision, DecisionSummary

OnDecision = Callable[[DecisionSummary, bool], None]
"""Given each part of a decision, and whether it is the first."""
OnOutcomes = Callable[[str, int], None]
"""Given an event's id, and how many of its outcomes were taken. A review counts for all."""

_LEAST_BYTES_TO_SCAN = 20_000

_logger = logging.getLogger(__name__)


def _nothing(*_: object) -> None:
    pass


class Intake:
    """Reads a session's topics, and applies their records to an engine.

    With `scans`, large decisions and outcomes are read by compiled kernels. That is several times
    quicker, but loading numba takes a second and 100 MiB, so it suits a process that solves anyway.
    """

    def __init__(self, engine: CoreEngine, session: LogSession, *, scans: bool = False) -> None:
        self._engine, self._session, self._scans = engine, session, scans
        self._offsets = OutcomeOffsets()
        self._mark: tuple[int, int] | None = None  # The last decision record's offset and CRC.

    def connect(self) -> None:
        """Connect the session, after checking that its saved offsets belong to this log."""
        self._session.connect(self._require_same_log)

    def _require_same_log(self) -> None:
        session = self._session
        if self._mark and not session.accept_loss:
            offset, crc = self._mark
            found = session.peek("decisions", offset)
            if found and zlib.crc32(found.value or b"") != crc:
                raise InputError(
                    f"the state folder was made on another log: {session.topic('decisions')} "
                    f"holds something else at offset {offset}. Check --broker and --state-dir."
                )

    def read_decisions(
        self, on_decision: OnDecision = _nothing, to_high_watermark: bool = False
    ) -> None:
        """Give the engine the new parts of decisions, and call `on_decision` for each."""
        for records in self._session.read("decisions", to_high_watermark):
            self.take_decisions(records, on_decision)
            self._mark = records[-1].offset, zlib.crc32(records[-1].value or b"")

    def take_decisions(self, records: Iterable[Record], on_decision: OnDecision = _nothing) -> None:
        """Give the engine these parts of decisions, which the caller has read."""
        for record in records:
            try:
                self._take_decision(record, on_decision)
            except Refused as refusal:
                if refusal.reason == "newer_version":
                    # To skip it could mean deciding its event again.
                    raise InputError(f"a decision has {refusal}; upgrade crb") from None
                self._session.refuser("decisions")(record, refusal)

    def read_contexts(self) -> None:
        """Announce the new events to the engine, except those whose decision may have been lost."""
        for records in self._session.read("contexts"):
            for record in records:
                try:
                    context = parse(Context, record.value)
                    self._refuse_if_dropped(context)
                    self._engine.announce(context, 1000 * record.timestamp_ms)
                except Refused as refusal:
                    self._session.refuser("contexts")(record, refusal)
        for event_id in self._engine.drop_waiting(self._session.lost_until_us.get("decisions", -1)):
            _logger.error(
                "event %r may have had a decision that is lost; it gets no other", event_id
            )

    def read_users(self, kind: str, wanted: Callable[[Record], bool] = lambda _: True) -> bool:
        """Give the engine the new enrollments or observations that are `wanted`.

        Returns whether any had features, which a model depends on.
        """
        featured = False

        def refuse(record: Record, refusal: Refused) -> None:
            self._session.refuser(kind)(record, refusal)
            if kind == "enrollments":
                received_us = 1000 * record.timestamp_ms
                for user_id in self._engine.bar_possible_opt_outs(record.value, received_us)[:5]:
                    _logger.warning("user %r may have opted out in a refused record", user_id)

        for records in self._session.read(kind):
            for rows in decode_rows(kind, list(filter(wanted, records)), refuse):
                self._take(kind, rows)
                featured |= getattr(rows.batch, "features", None) is not None
        return featured

    def read_outcomes(
        self, on_outcomes: OnOutcomes = _nothing, wanted: Callable[[Record], bool] = lambda _: True
    ) -> None:
        """Give the engine the new outcomes and reviews. Records not `wanted` are never parsed."""

        def review_or_refuse(record: Record, refusal: Refused) -> None:
            try:
                if not is_review(record.value):
                    raise refusal
                review = parse(OutcomeReview, record.value)
            except Refused as cause:
                self._session.refuser("outcomes")(record, cause)
            else:
                self._engine.review(review)
                on_outcomes(review.event_id, len(self._engine.roster))

        for event_id in self._engine.release_early():
            for rows in self._offsets.release(event_id, self._session):
                on_outcomes(event_id, self._take("outcomes", rows))
        for records in self._session.read("outcomes"):
            kept = list(filter(wanted, records))
            for rows in decode_rows("outcomes", kept, review_or_refuse, self._scan_outcomes):
                assert isinstance(rows.batch, OutcomeBatch)
                event_id = rows.batch.event_id
                new = event_id not in self._offsets
                if not self._engine.is_early(rows.batch):
                    on_outcomes(event_id, self._take("outcomes", rows))
                    continue
                self._offsets.note(event_id, rows.records)
                if new:
                    _logger.info("holding outcomes for event %r until it is decided", event_id)

    def save(self) -> Saved:
        return {"offsets": self._offsets.save(), "mark": self._mark}

    def restore(self, saved: Saved) -> None:
        self._offsets = OutcomeOffsets(saved["offsets"])
        self._mark = saved["mark"] and tuple(saved["mark"])

    def _refuse_if_dropped(self, context: Context) -> None:
        """Keep an event that `crb copy --since` left out from being decided a second time."""
        is_old = to_micros(context.end) < self._session.dropped_until_us
        if is_old and not Recorded(self._engine).decided(context.event_id):
            raise Refused(
                "late", f"event {context.event_id!r} is from a time that `crb copy --since` dropped"
            )

    def _take_decision(self, record: Record, on_decision: OnDecision) -> None:
        scanned = self._scan_decision(record.value)
        try:
            decision, users = scanned or (parse(Decision, record.value), None)
        except Refused:
            # If it so much as looks like a decision, someone may have acted on it.
            summary = parse(DecisionSummary, record.value)
            on_decision(summary, self._engine.record(summary))
            raise
        on_decision(decision, self._engine.record(decision, users))

    def _scan_decision(self, value: bytes | None) -> tuple[Decision, DecidedUsers] | None:
        if not self._scans or value is None or len(value) < _LEAST_BYTES_TO_SCAN:
            return None
        from crb.pipeline.transport.wire.scanning import scan_decision

        return scan_decision(value)

    def _scan_outcomes(self, value: bytes | None) -> OutcomeBatch | None:
        if not self._scans or value is None or len(value) < _LEAST_BYTES_TO_SCAN:
            return None
        from crb.pipeline.transport.wire.scanning import scan_outcomes

        return scan_outcomes(value)

    def _take(self, kind: str, rows: Rows) -> int:
        """Give the engine these rows, dead-letter those it rejects, and return how many it used."""
        used = len(rows.batch.user_id)
        for bad in self._engine.take(rows.batch, rows.received_us):
            rows.refuse(bad, self._session.refuser(kind))
            used -= int(bad.rows.sum())
        return used
