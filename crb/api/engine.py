"""`crb.Engine`: the workers' loop in the caller's own process."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

from pydantic_core import PydanticSerializationError, to_json

from crb.pipeline.engine.decision import Draft
from crb.pipeline.engine.loop import Loop
from crb.pipeline.engine.recorded import Recorded
from crb.schemas.doubts import OutcomeReview, is_review
from crb.schemas.errors import InputError
from crb.schemas.fields import to_micros
from crb.schemas.inputs import PER_USER, Batch, Context
from crb.schemas.message import parse
from crb.schemas.outputs import Decision
from crb.schemas.program import Program, build_program, load_program

if TYPE_CHECKING:
    import polars as pl

    from crb.api.forecast import Forecast
    from crb.api.reading import FileOptions
    from crb.pipeline.tables.frames import Frame

ProgramSource = str | os.PathLike[str] | Mapping[str, Any] | Program


class Engine:
    """Decides and learns as the two workers do, in your own process and with no broker.

    Args:
        program: The program file, or a dict with its keys.

    Here one home of three responds:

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
        # The recent decisions, by event and revision, for a caller who asks again.
        self._decisions: dict[tuple[str, int], Draft | Decision] = {}

    @classmethod
    def open(cls, program: ProgramSource, broker: str | os.PathLike[str] | None = None) -> Self:
        """Return a copy of a running program, which knows all that its topics hold now.

        Nothing that is done with the copy is published, so it is safe for asking "what if".

        Args:
            program: The program file, or a dict with its keys. Its rules may differ from those
                that the workers run with.
            broker: Kafka's host:port, or the embedded log's path. The default is the environment's
                CRB_BROKER, or else "crb.db".

        Here a command enrolls a user on an embedded log, and the copy knows of them:

        >>> import crb, pathlib, subprocess, sys, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     program, log = pathlib.Path(folder, "trial.toml"), pathlib.Path(folder, "crb.db")
        ...     _ = program.write_text('name = "trial"\\nbudget = 1\\ncontexts.labels = ["hot"]')
        ...     command = ["crb", "produce", "enrollments", "--program", program, "--broker", log]
        ...     _ = subprocess.run([sys.executable, "-m", *command], input=b"user_id\\nana\\n")
        ...     crb.Engine.open(program, broker=log).users()["user_id"].to_list()
        ['ana']
        """
        from crb.consumers.queries.engine_copy import copy_engine
        from crb.pipeline.transport.connect import open_log, require_program
        from crb.pipeline.transport.newest import find_decision

        engine = cls(program)
        own = engine._loop.engine.program
        address = os.environ.get("CRB_BROKER", "crb.db") if broker is None else os.fspath(broker)
        with closing(open_log(address, create=False)) as log:
            require_program(log, address, own.name)
            last = find_decision(log, own.name)
            engine._loop = copy_engine(log, own)
        if last:
            engine._decisions[last.event_id, last.revision] = last
        return engine

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Return the engine that `save` wrote to `path`. It decides as the saved one would have.

        Args:
            path: The file. `save` has an example.
        """
        from crb.api.engine_file import read_engine_file

        state = read_engine_file(Path(path))
        engine = cls(Program.model_validate_json(state["program"]))
        engine._loop.restore(state["loop"])
        for text in state["decisions"]:
            decision = Decision.model_validate_json(text)
            engine._decisions[decision.event_id, decision.revision] = decision
        return engine

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the program and all that the engine knows to one file, which `load` reads.

        The file is versioned and holds no pickle, and every later release will read it.

        Args:
            path: Where to write. A file that is there is replaced in one step.

        >>> import crb, tempfile
        >>> engine = crb.Engine({"name": "trial", "budget": 1, "contexts": {"labels": ["hot"]}})
        >>> ana = {"user_id": "ana", "action": "join", "observed_at": "2024-06-01T00:00Z"}
        >>> engine.send("enrollments", ana)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     engine.save(f"{folder}/trial.crb")
        ...     crb.Engine.load(f"{folder}/trial.crb").users()["user_id"].to_list()
        ['ana']
        """
        from crb.api.engine_file import write_engine_file

        last = [_message(each) for each in list(self._decisions.values())[-1:]]
        state = {
            "program": self._loop.engine.program.model_dump_json(exclude_unset=True),
            "loop": self._loop.save(),
            "decisions": [each.model_dump_json() for each in last],
        }
        write_engine_file(Path(path), state)

    def users(self) -> "pl.DataFrame":
        """Return a row for each user, with the columns that `crb users` writes.

        They give the user's signals and hours this season, what is left of their limits, their last
        signal, their learned effect with a 90% interval, and the chance that they respond at all.

        >>> import crb
        >>> program = {"name": "trial", "budget": 1, "contexts": {"labels": ["hot"]}}
        >>> engine = crb.Engine(program | {"rules": {"max_signals": 8, "period_days": 90}})
        >>> ana = {"user_id": "ana", "action": "join", "observed_at": "2024-06-01T00:00Z"}
        >>> engine.send("enrollments", ana)
        >>> engine.users().select("user_id", "signals", "signals_left", "effect_kw").rows()
        [('ana', 0, 8, None)]
        """
        from crb.consumers.queries.users import describe_users

        return describe_users(self._loop.engine, to_micros(datetime.now(UTC)), [])

    def send(
        self,
        topic: Literal["enrollments", "observations", "outcomes"],
        message: "Mapping[str, Any] | Frame",
        **file_options: "Unpack[FileOptions]",
    ) -> None:
        """Take enrollments, observations or outcomes.

        What a worker would dead-letter raises InputError. As in a worker, the other rows are still
        used if the fault lies in a row's state, user or lateness.

        Args:
            topic: The kind of message.
            message: A dict in the topic's JSON form, for one user or for a batch of any size. Its
                times may be datetimes, and its columns arrays or series. Or else a polars or pandas
                frame, which is read as `crb produce` reads a file.
            file_options: For a frame, what it does not say itself, such as `time_zone`.

        >>> import crb, polars as pl
        >>> engine = crb.Engine({"name": "trial", "budget": 1, "contexts": {"labels": ["hot"]}})
        >>> homes = {"user_id": ["ana", "ben"], "load_kw": [1.5, 4.0]}
        >>> engine.send("enrollments", pl.DataFrame(homes | {"observed_at": "2024-06-01T00:00Z"}))
        >>> engine.users().select("user_id", "load_kw").rows()
        [('ana', 1.5), ('ben', 4.0)]
        """
        if topic not in PER_USER:
            raise InputError(
                f"the topic is {topic!r}; send takes {', '.join(PER_USER)}, and decide a context"
            )
        now = datetime.now(UTC)
        if isinstance(message, Mapping) or not hasattr(message, "columns"):
            if file_options:
                raise TypeError(f"{next(iter(file_options))} goes with a frame, not with a dict")
            batches = self._parse(topic, message, now)
        else:
            from crb.api.reading import log_notes, read_options, table_source
            from crb.producers.files import load_messages

            program, options = self._loop.engine.program, read_options(file_options)
            loaded = load_messages(topic, table_source(message), program, options, now)
            log_notes(loaded.notes)
            batches = loaded.batches
        if bad := [each for batch in batches for each in self._loop.send(batch, now)]:
            raise InputError("; ".join(str(each.refusal()) for each in bad))

    def decide(self, context: Mapping[str, Any]) -> Decision:
        """Learn from all that was observed by the event's `announced_at`, and decide it.

        A revision is decided once, so asking again gives the same `crb.Decision`. Outcomes that had
        waited for this event and prove bad give a warning.

        Args:
            context: The event, as a dict in the JSON form of the `contexts` topic.

        >>> import crb
        >>> engine = crb.Engine({"name": "trial", "budget": 1, "contexts": {"labels": ["hot"]}})
        >>> homes = {"user_id": ["ana", "ben"], "features": {"load_kw": [1.5, 4.0]}}
        >>> joined = {"action": "join", "observed_at": "2024-06-01T00:00Z"}
        >>> engine.send("enrollments", homes | joined)
        >>> times = {"announced_at": "2024-07-01T09:00Z", "start": "2024-07-01T17:00Z"}
        >>> event = {"event_id": "july-1", "end": "2024-07-01T19:00Z", "context": "hot"}
        >>> engine.decide(event | times | {"mode": "simulated"}).selected
        ['ben']
        """
        event, now = parse(Context, message_json(context)), datetime.now(UTC)
        revision = event.event_id, event.revision
        decision = self._loop.decide(event, now) or self._decisions.get(revision)
        if decision is None:
            raise InputError(
                f"event {event.event_id!r} was decided too long ago to be told again, or before "
                "this engine was saved or opened"
            )
        remembers = Recorded(self._loop.engine).remembers
        self._decisions = {key: each for key, each in self._decisions.items() if remembers(key[0])}
        self._decisions[revision] = decision
        for bad in self._loop.release():
            warnings.warn(f"outcomes were left out: {bad.refusal()}", stacklevel=2)
        return _message(decision)

    def forecast(
        self,
        context: Mapping[str, Any],
        *,
        signals: int | Iterable[int] = (),
        confidence: float | Iterable[float] = (),
    ) -> "Forecast":
        """Return the kW that could be promised in an event, as a `crb.Forecast`. Nothing changes.

        Args:
            context: The event, as for `decide`, but it needs no `event_id`. Without `announced_at`,
                the forecast uses all that is known now, or for an event that is not live, all that
                is known by its start.
            signals: The numbers of signals to forecast for. By default, a range of round numbers.
            confidence: The chances with which the promise is to hold, such as 0.9.

        `crb.Forecast` has an example.
        """
        from crb.api.forecast import Forecast  # Deciding needs no data frames.

        now = datetime.now(UTC)
        known = now if context.get("mode", "live") == "live" else context.get("start")
        event = parse(
            Context, message_json({"event_id": "a forecast", "announced_at": known, **context})
        )
        counts = signals if isinstance(signals, Iterable) else [signals]
        levels = [*(confidence if isinstance(confidence, Iterable) else [confidence])]
        own = [event.confidence] if "confidence" in context else []
        return Forecast(self._loop.offer(event, now), counts, levels or own)

    def _parse(self, topic: str, message: object, now: datetime) -> list[Batch]:
        """Return the message as a batch, or as none if it is a review, which is applied here."""
        single, batched = PER_USER[topic]
        record = message_json(message)
        if topic == "outcomes" and is_review(record):
            self._loop.engine.review(parse(OutcomeReview, record))
            return []
        try:
            if isinstance(message, Mapping) and isinstance(message.get("user_id", ""), str | int):
                return [batched.of(parse(single, record, most_bytes=None))]
            return [parse(batched, record, most_bytes=None)]
        except InputError:
            if topic == "enrollments":
                self._loop.engine.bar_possible_opt_outs(record, to_micros(now))
            raise


def _message(decision: Draft | Decision) -> Decision:
    return decision.message() if isinstance(decision, Draft) else decision


def read_program(program: ProgramSource) -> Program:
    if isinstance(program, Program):
        return program
    if isinstance(program, Mapping):
        return build_program(dict(program), "the program")
    return load_program(Path(program))


def message_json(message: object) -> bytes:
    """Return a message as JSON, so that it means exactly what it would on a topic."""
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
