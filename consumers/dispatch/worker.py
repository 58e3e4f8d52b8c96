"""The dispatcher: keeps a VTN in line with the live decisions, and publishes what is reported."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from crb.consumers.dispatch.delivery import deliver
from crb.consumers.dispatch.feedback import Feedback
from crb.consumers.dispatch.figures import dispatch_figures
from crb.consumers.dispatch.logins import Logins
from crb.consumers.dispatch.orders import Order, Orders
from crb.consumers.dispatch.parts import to_the_second
from crb.consumers.dispatch.reports import ReportSweep
from crb.consumers.dispatch.targets import Targets, granted_program
from crb.consumers.dispatch.watch import Watch
from crb.consumers.monitoring.figure import Figure
from crb.consumers.runtime.checkpoint import require_version
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.errors import VtnError
from crb.pipeline.transport.openadr.retries import Schedule
from crb.schemas.errors import InputError
from crb.schemas.fields import DAY_US, SECOND_US, from_micros
from crb.schemas.inputs import Context

STATE_VERSION = 1

# All but the search for opt-outs can wait this many polls.
_SLOW_POLLS = 6
# So that, on a large fleet, a list is read for at most a tenth of the time.
_REST_FACTOR = 9

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class DispatchOptions:
    level: int = 1
    poll_s: float = 10.0
    report_days: float = 3.0
    next_revision: Callable[[str, datetime], Context] | None = None  # To replace who opts out.


class Dispatcher:
    """The worker that sends live decisions to a VTN, and publishes the reports that come back.

    Each step does the one task that has been due longest, and a new decision goes first. Each task
    returns the seconds until it is due again.
    """

    def __init__(
        self,
        session: LogSession,
        vtn: Connection,
        options: DispatchOptions,
        clock_us: Callable[[], int] = lambda: time.time_ns() // 1000,
    ) -> None:
        self.session = session
        self.orders = Orders()
        self.feedback: dict[str, Feedback] = defaultdict(Feedback)
        self.watches: dict[str, Watch] = {}
        self._vtn, self._options, self._clock_us = vtn, options, clock_us
        self._targets = Targets.of(vtn.settings, session.program_name)
        self._logins = Logins(vtn, self._targets.prefix)
        self._program_id: str | None = None
        self._checking, self._listing_logins = Schedule(), Schedule()
        self._slow_s = _SLOW_POLLS * options.poll_s

    def connect(self) -> None:
        self.session.connect()

    def step(self) -> bool:
        self._catch_up()
        schedule, work, what = min(self._tasks(), key=lambda task: task[0].due_s)
        if due := schedule.is_due:
            schedule.attempt(work, what)
        return due

    def save(self) -> Saved:
        feedback = [(event_id, each.save()) for event_id, each in self.feedback.items()]
        return {"version": STATE_VERSION, "decisions": self.orders.save(), "feedback": feedback}

    def restore(self, saved: Saved) -> None:
        require_version(saved, STATE_VERSION)
        self.orders.restore(saved["decisions"])
        self.feedback.update((key, Feedback.restore(each)) for key, each in saved["feedback"])

    def figures(self) -> Iterator[Figure]:
        schedules = [schedule for schedule, _, _ in self._tasks()]
        watches, feedback = list(self.watches.values()), list(self.feedback.values())
        return dispatch_figures(watches, feedback, schedules, self._clock_us())

    def _catch_up(self) -> None:
        """Read the decisions to their end, so that what a later one withdraws is never sent."""
        oldest_us = self._clock_us() - round(self._options.report_days * DAY_US)
        for records in self.session.read("decisions"):
            for refusal in self.orders.read(records):
                _logger.error("a record of `decisions` cannot be dispatched: %s", refusal)
            self.orders.forget(oldest_us)
        self.session.caught_up()
        self.orders.forget(oldest_us)
        for event_id in self.feedback.keys() - self.orders.by_event.keys():
            del self.feedback[event_id]
        self.watches = {key: self._watch(order) for key, order in self.orders.by_event.items()}

    def _watch(self, order: Order) -> Watch:
        known = self.watches.get(order.event_id)
        if known and known.order is order:
            return known
        watch = Watch(order, self._targets, known.refusals if known else {})
        if watch.is_unsent(self._clock_us()):
            watch.delivery.due_s = -1.0  # Before all else.
        return watch

    def _tasks(self) -> Iterator[tuple[Schedule, Callable[[], float], str]]:
        yield self._checking, self._check_program, "find the program on the VTN"
        watches = list(self.watches.items()) if self._program_id else []
        for event_id, watch in watches:
            yield watch.delivery, partial(self._deliver, watch), f"dispatch {event_id!r}"
            if watch.part_ids and self._logins.targets is not None:
                what = f"read the reports on {event_id!r}"
                yield watch.reports, partial(self._read_reports, watch), what
        if any(watch.part_ids for _, watch in watches):
            yield self._listing_logins, self._read_logins, "list the VENs"

    def _check_program(self) -> float:
        """Look the program up on the VTN, so that a failure is noticed even between events."""
        name = self._vtn.settings.program or self.session.program_name
        try:
            program_id = granted_program(self._vtn, name, self._targets).id
        except InputError as error:
            if self._program_id is None:
                raise
            raise VtnError(str(error), 404) from None  # The settings were right, so keep trying.
        if program_id != self._program_id:
            _logger.info("dispatching to program %r on the VTN", name)
        self._program_id = program_id
        return self._slow_s

    def _deliver(self, watch: Watch) -> float:
        assert self._program_id
        order, began_us = watch.order, self._clock_us()
        signal = watch.signal(self._program_id, self._options.level)
        first = watch.part_ids is None

        def clock_us() -> int:  # A slow clock must not revive what a cancellation cut short.
            return max(self._clock_us(), order.decided_us)

        watch.part_ids, changed, missed = deliver(
            self._vtn, signal, watch.wanted, clock_us, self._before_write
        )
        if changed:
            users = "cancelled" if order.cancelled else f"{len(order.selected):,} users"
            verb = "dispatched" if first else "found changes on the VTN, and restored"
            _logger.info("%s %r, revision %d: %s", verb, order.event_id, order.revision, users)
        if first and missed and not order.cancelled:
            _logger.error("event %r ended before it was sent to %d users", order.event_id, missed)
        self._count_users_without_login(watch)
        # It is looked at again in case a request that had timed out has landed since.
        took_s = (self._clock_us() - began_us) / SECOND_US
        is_open = began_us < order.last_end_us
        return max(self._slow_s, _REST_FACTOR * took_s) if is_open else float("inf")

    def _before_write(self) -> None:
        self.session.pulse()
        self.session.confirm_role()

    def _read_logins(self) -> float:
        if not self._logins.read_page():
            return 0.0
        for watch in self.watches.values():
            self._count_users_without_login(watch)
        return max(self._slow_s, _REST_FACTOR * self._logins.took_s)

    def _count_users_without_login(self, watch: Watch) -> None:
        """Count and log the selected users whose target no login holds. A VTN never says so."""
        order, logins, unheld = watch.order, self._logins.targets, set[str]()
        if logins is not None and self._clock_us() < order.span.end_us:
            unheld = set(watch.wanted).difference(*logins.values())
        if len(unheld) > watch.users_without_login:
            _logger.warning(
                "%d users of event %r have no login on the VTN, such as %r; run `crb grant`",
                *(len(unheld), order.event_id, watch.users[min(unheld)]),
            )
        watch.users_without_login = len(unheld)

    def _read_reports(self, watch: Watch) -> float:
        order, now_us, span = watch.order, self._clock_us(), to_the_second(watch.order.span)
        sweep = watch.sweep or ReportSweep(self._vtn, watch.part_ids or [], span, watch.users)
        watch.sweep, feedback = sweep, self.feedback[order.event_id]
        sweep.read_page(self._logins.targets or {})
        if count := feedback.publish_opt_outs(self.session, order, sweep.opt_outs, now_us):
            _logger.info("%d users have opted out of %r", count, order.event_id)
        if not sweep.done:
            return 0.0
        watch.sweep = None
        for report_id in sorted(sweep.refusals.keys() - watch.refusals.keys())[:5]:
            _logger.warning("report %s is refused: %s", report_id, sweep.refusals[report_id])
        watch.refusals, watch.used_reports = sweep.refusals, sweep.used
        if now_us < order.span.end_us:
            self._replace(order, feedback)
            return max(self._options.poll_s, sweep.took_s)
        if count := feedback.publish_outcomes(self.session, order, sweep.readings, span):
            _logger.info("published %d outcomes of %r", count, order.event_id)
        return max(self._slow_s, _REST_FACTOR * sweep.took_s)

    def _replace(self, order: Order, feedback: Feedback) -> None:
        """Ask for a revision that replaces the selected users who have opted out."""
        leaving = (feedback.absences.keys() - feedback.replaced).intersection(order.selected)
        if not (leaving and self._options.next_revision) or order.cancelled:
            return
        try:
            context = self._options.next_revision(order.event_id, from_micros(self._clock_us()))
        except InputError as error:
            _logger.error("cannot replace the users who left %r: %s", order.event_id, error)
            return
        # Otherwise a revision is still to be decided, and this would undo a cancellation.
        if context.revision == order.revision + 1:
            self.session.produce("contexts", [(context.event_id.encode(), context.encode())])
            feedback.replaced |= leaving
            _logger.info("asked for %d users of %r to be replaced", len(leaving), order.event_id)
