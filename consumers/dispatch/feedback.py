"""What an event's reports have told the program so far, so that only news is published."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from crb.consumers.dispatch.orders import Order
from crb.consumers.dispatch.reductions import Reading, reduction
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.transport.openadr.intervals import Span
from crb.pipeline.transport.wire.inputs import encode_batch
from crb.schemas.fields import from_micros
from crb.schemas.inputs import EnrollmentBatch, OutcomeBatch


@dataclass
class Feedback:
    """The opt-outs and outcomes of one event that have been published so far.

    If this record is lost, they are published again, which changes nothing.
    """

    absences: dict[str, Span] = field(default_factory=dict)
    outcomes: dict[str, tuple[float | None, int]] = field(default_factory=dict)  # kWh, and when.
    replaced: set[str] = field(default_factory=set)  # Each user causes one revision at most.

    def publish_opt_outs(
        self, session: LogSession, order: Order, opt_outs: Mapping[str, int], now_us: int
    ) -> int:
        """Publish each new opt-out as an absence during the event, and return their number.

        If the event has moved, the absences are published again with its new times.
        """
        absences, span = self.absences, order.span
        user_ids = [
            user_id
            for user_id in opt_outs
            if user_id not in absences or (absences[user_id] != span and not order.cancelled)
        ]
        if user_ids:
            batch = EnrollmentBatch(
                user_id=user_ids,
                action="unavailable",
                start=from_micros(span.start_us),
                end=from_micros(span.end_us),
                observed_at=[from_micros(min(opt_outs[each], now_us)) for each in user_ids],
            )
            session.produce("enrollments", encode_batch(batch))
            absences.update(dict.fromkeys(user_ids, span))
        return len(user_ids)

    def publish_outcomes(
        self, session: LogSession, order: Order, readings: Mapping[str, list[Reading]], span: Span
    ) -> int:
        """Publish the outcomes that are new or changed, and return their number.

        Only users who stayed selected get one. The rest are neither signalled nor a fair control.
        """
        news = {}
        for user_id in filter(readings.get, order.selected):
            kwh, reported_us = reduction(readings[user_id], span)
            last_kwh, last_us = self.outcomes.get(user_id, (None, 0))
            if kwh != last_kwh:
                # The outcome with the latest time counts, so a correction must have a later one.
                news[user_id] = kwh, max(reported_us, span.end_us, order.decided_us, last_us + 1)
        if news:
            batch = OutcomeBatch(
                event_id=order.event_id,
                user_id=list(news),
                signalled=True,
                reduction_kwh=[kwh for kwh, _ in news.values()],
                observed_at=[from_micros(at_us) for _, at_us in news.values()],
            )
            session.produce("outcomes", encode_batch(batch))
            self.outcomes |= news
        return len(news)

    def save(self) -> Saved:
        # As rows, since a user's id must not be taken for a key of the checkpoint's own.
        return {
            "absences": [(user_id, *span) for user_id, span in self.absences.items()],
            "outcomes": [(user_id, *outcome) for user_id, outcome in self.outcomes.items()],
            "replaced": sorted(self.replaced),
        }

    @classmethod
    def restore(cls, saved: Saved) -> "Feedback":
        return cls(
            {user_id: Span(*times) for user_id, *times in saved["absences"]},
            {user_id: (kwh, at_us) for user_id, kwh, at_us in saved["outcomes"]},
            set(saved["replaced"]),
        )
