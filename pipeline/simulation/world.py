"""A simulated fleet that speaks in messages, and the engine playing against it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from crb.pipeline.arrays import Bools, Floats
from crb.pipeline.engine.decision import Draft
from crb.pipeline.engine.loop import Loop
from crb.pipeline.records.status import is_selected
from crb.schemas.inputs import Batch, Context, EnrollmentBatch, OutcomeBatch


@dataclass(frozen=True)
class Response:
    true_kwh: Floats  # [N]
    outcomes: OutcomeBatch  # What the meters show, for everyone.
    observed_at: datetime


class World(Protocol):
    """A simulated fleet that announces events and responds to signals, one event at a time.

    The same seed gives the same weather, errors and luck to any policy.
    """

    user_ids: list[str]  # In order.
    response: float  # Scales the effect of a signal. Change it to make the fleet drift.

    def enrollment(self) -> EnrollmentBatch: ...

    def context(self) -> Context:
        """Return the announcement of the next event."""

    def news(self) -> list[Batch]:
        """Return the users' states or features that become known by that announcement."""

    def respond(self, signalled: Bools) -> Response:
        """Play that event, and move on to the next."""


def home_ids(users: int) -> list[str]:
    return [f"home-{row + 1:0{len(str(users))}}" for row in range(users)]


def event_id(earlier_events: int) -> str:
    return f"event-{earlier_events + 1:04}"


def measured(
    event_id: str, user_ids: list[str], signalled: Bools, kwh: Floats, observed_at: datetime
) -> OutcomeBatch:
    return OutcomeBatch.model_construct(
        event_id=event_id,
        user_id=user_ids,
        signalled=signalled.tolist(),
        reduction_kwh=kwh.tolist(),
        observed_at=observed_at,
    )


def play(world: World, loop: Loop, events: int) -> Iterator[tuple[Draft, Response]]:
    """Run the engine against a fleet, and yield each event's decision and the fleet's response.

    Outcomes are sent at once, and the engine uses them from the time that they were observed.
    """
    loop.send(world.enrollment(), world.context().announced_at)
    for _ in range(events):
        context = world.context()
        for batch in world.news():
            loop.send(batch, context.announced_at)
        draft = loop.decide(context, context.announced_at)
        assert draft is not None
        response = world.respond(is_selected(draft.selection.status))
        loop.send(response.outcomes, response.observed_at)
        yield draft, response
