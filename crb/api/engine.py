"""`crb.Engine`: the workers' loop in the caller's own process."""

import os
import warnings
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic_core import PydanticSerializationError, to_json

from crb.pipeline.engine.decision import Draft
from crb.pipeline.engine.loop import Loop
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.inputs import PER_USER, Batch, Context
from crb.schemas.message import parse
from crb.schemas.outputs import Decision
from crb.schemas.program import Program, build_program, load_program

if TYPE_CHECKING:
    from crb.api.forecast import Forecast

ProgramSource = str | os.PathLike[str] | Mapping[str, Any]


class Engine:
    """Decides and learns as the two workers do, with no broker and nothing stored.

    `program` is a program file, or a dict with its keys. Here one home of three responds:

    >>> import crb
    >>> engine = crb.Engine({"name": "trial", "budget": 1, "contexts": {"labels": ["hot"]}})
    >>> saves_kwh = {"ana": 0.0, "ben": 2.0, "chi": 0.0}
    >>> homes = list(saves_kwh)
    >>> joined = {"user_id": homes, "action": "join", "observed_at": "2024-06-01T00:00Z"}
    >>> engine.send("enrollments", joined)
    >>> for day in range(10, 30):
    ...     start, end = f"2024-06-{day}T17:00Z", f"2024-06-{day}T18:00Z"
    ...     event = {"event_id": f"june-{day}", "context": "hot", "mode": "simulated"}
    ...     decision = engine.decide(event | {"announced_at": start, "start": start, "end": end})
    ...     signalled = [home in decision.selected for home in homes]
    ...     kwh = [saves_kwh[home] * (home in decision.selected) for home in homes]
    ...     outcomes = {"user_id": homes, "signalled": signalled, "reduction_kwh": kwh}
    ...     engine.send("outcomes", outcomes | {"event_id": f"june-{day}", "observed_at": end})
    >>> decision.selected, round(decision.expected_kwh)
    (['ben'], 2)
    """

    def __init__(self, program: ProgramSource) -> None:
        self._loop = Loop(read_program(program))
        self._drafts: dict[tuple[str, int], Draft] = {}

    def send(
        self, topic: Literal["enrollments", "observations", "outcomes"], message: Mapping[str, Any]
    ) -> None:
        """Take a message in its topic's JSON form, single or batch, of any size.

        Times may be datetimes, and a batch's columns arrays or series. What a worker would
        dead-letter raises InputError. As in a worker, a batch's other rows are still used if the
        fault lies in a row's state, user or lateness.
        """
        if topic not in PER_USER:
            raise InputError(
                f"the topic is {topic!r}; send takes {', '.join(PER_USER)}, and decide a context"
            )
        single, batched = PER_USER[topic]
        batch: Batch
        now, record = datetime.now(UTC), _json(message)
        try:
            if isinstance(message, Mapping) and isinstance(message.get("user_id", ""), str | int):
                batch = batched.of(parse(single, record, most_bytes=None))
            else:
                batch = parse(batched, record, most_bytes=None)
        except InputError:
            if topic == "enrollments":
                self._loop.engine.users.hold_back(record, to_micros(now))
            raise
        if bad := self._loop.send(batch, now):
            raise InputError("; ".join(str(each.refusal()) for each in bad))

    def decide(self, context: Mapping[str, Any]) -> Decision:
        """Learn from all that was observed by the event's `announced_at`, and decide it.

        The result has the fields of a `decisions` message. A revision is decided once: to ask again
        gives the same decision. Outcomes that had waited for it and prove bad give a warning.
        """
        event, now = parse(Context, _json(context)), datetime.now(UTC)
        draft = self._loop.decide(event, now) or self._drafts.get((event.event_id, event.revision))
        if draft is None:
            raise InputError(f"event {event.event_id!r} was decided too long ago to be told again")
        recent = self._loop.engine.history.entries
        self._drafts = {key: each for key, each in self._drafts.items() if key[0] in recent}
        self._drafts[event.event_id, event.revision] = draft
        for bad in self._loop.release():
            warnings.warn(f"outcomes were left out: {bad.refusal()}", stacklevel=2)
        return draft.message()

    def forecast(
        self,
        context: Mapping[str, Any],
        *,
        signals: int | Iterable[int] = (),
        confidence: float | Iterable[float] = (),
    ) -> "Forecast":
        """The kW that could be promised in an event, at each number of `signals` and `confidence`.

        `context` is as for `decide`, but needs no `event_id`. Without `announced_at`, all is used
        that is known now, or for an event that is not live by its start. It changes nothing.
        """
        from crb.api.forecast import Forecast  # Deciding needs no data frames.

        now = datetime.now(UTC)
        known = now if context.get("mode", "live") == "live" else context.get("start")
        event = parse(Context, _json({"event_id": "a forecast", "announced_at": known, **context}))
        counts = signals if isinstance(signals, Iterable) else [signals]
        levels = [*(confidence if isinstance(confidence, Iterable) else [confidence])]
        own = [event.confidence] if "confidence" in context else []
        return Forecast(self._loop.offer(event, now), counts, levels or own)


def read_program(program: ProgramSource) -> Program:
    if isinstance(program, Mapping):
        return build_program(dict(program), "the program")
    return load_program(Path(program))


def _json(message: Mapping[str, Any]) -> bytes:
    """So that a message means exactly what it would on a topic."""
    try:
        return to_json(message, fallback=_plain)
    except PydanticSerializationError as error:
        raise InputError(f"the message has no JSON form: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    for method in ("to_list", "tolist"):
        if hasattr(value, method):
            return getattr(value, method)()
    raise PydanticSerializationError(f"it holds a {type(value).__name__}")
