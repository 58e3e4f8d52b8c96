"""The dispatcher's metrics. They cover the events that are to come or still await reports."""

from collections.abc import Iterator, Sequence

from crb.consumers.dispatch.feedback import Feedback
from crb.consumers.dispatch.watch import Watch
from crb.consumers.monitoring.figure import Figure
from crb.consumers.monitoring.vtn_health import vtn_health
from crb.pipeline.transport.openadr.retries import Schedule
from crb.schemas.fields import SECOND_US


def dispatch_figures(
    watches: Sequence[Watch],
    feedback: Sequence[Feedback],
    schedules: Sequence[Schedule],
    now_us: int,
) -> Iterator[Figure]:
    unsent = [watch.order.span.start_us for watch in watches if watch.is_unsent(now_us)]
    sent = [x for x in watches if x.part_ids is not None and now_us < x.order.span.end_us]
    yield vtn_health(schedules)
    yield Figure("dispatch_unsent_events", "Events whose last decision the VTN lacks.", len(unsent))
    yield Figure(
        "dispatch_unsent_start_timestamp_seconds",
        "When the first of them starts; 0 if there is none.",
        min(unsent, default=0) / SECOND_US,
    )
    yield Figure(
        "dispatch_users",
        "Users in dispatched events that have not ended.",
        sum(len(watch.order.selected) for watch in sent),
    )
    yield Figure(
        "dispatch_users_without_login",
        "Those of them whose target no login holds.",
        sum(watch.users_without_login for watch in sent),
    )
    reports = {
        "used": sum(watch.used_reports for watch in watches),
        "refused": sum(len(watch.refusals) for watch in watches),
    }
    yield Figure("dispatch_reports", "Reports on the latest events.", reports, "result")
    yield Figure(
        "dispatch_opt_outs",
        "Opt-outs of the latest events.",
        sum(len(each.absences) for each in feedback),
    )
