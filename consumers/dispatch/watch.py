"""The work in hand on one event. None of it is saved: a restart finds it again on the VTN."""

from dataclasses import dataclass, field
from functools import cached_property

from crb.consumers.dispatch.orders import Order
from crb.consumers.dispatch.parts import Signal
from crb.consumers.dispatch.reports import ReportSweep
from crb.consumers.dispatch.targets import Targets
from crb.pipeline.transport.openadr.retries import Schedule


@dataclass
class Watch:
    """The progress of sending one revision of an event, and of reading its reports."""

    order: Order
    targets: Targets
    refusals: dict[str, str] = field(default_factory=dict)
    part_ids: list[str] | None = None  # None until the VTN has this revision.
    sweep: ReportSweep | None = None
    used_reports: int = 0
    users_without_login: int = 0
    delivery: Schedule = field(default_factory=Schedule)
    reports: Schedule = field(default_factory=Schedule)

    @cached_property
    def wanted(self) -> list[str]:
        return [self.targets.user(user_id) for user_id in self.order.selected]

    @cached_property
    def users(self) -> dict[str, str]:
        """All who were ever selected, by target."""
        released = {self.targets.user(user_id): user_id for user_id in self.order.released}
        return released | dict(zip(self.wanted, self.order.selected, strict=True))

    @property
    def has_had_users(self) -> bool:
        return bool(self.order.selected or self.order.released)

    def is_unsent(self, now_us: int) -> bool:
        return self.part_ids is None and self.has_had_users and now_us < self.order.last_end_us

    def signal(self, program_id: str, level: int) -> Signal:
        event_id = self.order.event_id
        return Signal(program_id, event_id, self.targets.marker(event_id), self.order.span, level)
