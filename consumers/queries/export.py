"""A running program's decisions and outcomes, as an event log."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import UNKNOWN, Floats, Ints
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.recorded import Recorded
from crb.pipeline.records.ledger import NEVER, Entry
from crb.pipeline.records.status import Status, is_selected
from crb.pipeline.transport.log import Log
from crb.schemas.errors import InputError
from crb.schemas.outputs import Decision, DecisionSummary
from crb.schemas.program import MAX_MEMORY_EVENTS, Learning, Program

# With more of an event's signals astray than this, its probabilities no longer describe them.
_MOST_SHARE_ASTRAY = 0.05
_OPTIONAL = (
    "state",
    "cohort",
    "propensity",
    "baseline_bias_kwh",
    "target_kw",
    "confidence",
    "in_zones",
)


class EventLogExport:
    """A program's event log, with a row for each decided event and enrolled user.

    It reads as the learner does, so corrections and lateness count the same way. It holds about 35
    bytes for each row, and builds the much larger table of an event only when that is asked for.
    `on_decision` is called with the first part of each decision that replaces an event's rows.
    """

    def __init__(
        self, log: Log, program: Program, on_decision: Callable[[Decision], None] = lambda _: None
    ) -> None:
        everything = Learning(memory_events=MAX_MEMORY_EVENTS)
        engine = CoreEngine(
            program.model_copy(update={"learning": everything}), decides=False, keeps_details=True
        )
        self._program, self._recorded, self._on_decision = program, Recorded(engine), on_decision
        # By event, for each part of its decision: the users' rows in the roster, and their
        # propensities, which the ledger would round to single precision.
        self._parts: dict[str, list[tuple[Ints, Floats]]] = defaultdict(list)
        intake = Intake(engine, LogSession(log, program.name, "reader"))
        intake.read_decisions(self._note_part)
        intake.read_outcomes()
        entries = [x for x in self._recorded.entries_for_learning() if x.event.id in self._parts]
        self._entries = sorted(entries, key=lambda entry: entry.event.order)
        sizes = [sum(len(rows) for rows, _ in self._parts[x.event.id]) for x in entries]
        self.row_count, self.event_count = sum(sizes), np.count_nonzero(sizes)
        if not self.row_count:
            raise InputError(f"program {program.name} has decided nothing for any user yet")
        self._user_ids = pl.Series(self._recorded.roster.names, dtype=pl.String)

    def tables(self) -> Iterator[pl.DataFrame]:
        """Yield each event's rows, oldest first, without the columns that are empty in all."""
        unused = set(_OPTIONAL)
        for table in map(self._table, self._entries):
            unused = {name for name in unused if table[name].is_null().all()}
        for table in map(self._table, self._entries):
            yield table.drop(unused)

    def _note_part(self, part: DecisionSummary, first: bool) -> None:
        """Keep a decision part's users and propensities.

        A revision replaces the rows before it, unless it only cancels or comes too late.
        """
        if not isinstance(part, Decision) or part.cancelled or (part.missed and part.revision):
            return
        if first:
            self._parts[part.event_id].clear()
            self._on_decision(part)
        rows = self._recorded.roster.find(part.users.user_id)
        self._parts[part.event_id].append((rows, np.array(part.users.probability, np.float64)))

    def _table(self, entry: Entry) -> pl.DataFrame:
        event = entry.event
        rows, propensities = map(np.concatenate, zip(*self._parts[event.id], strict=True))
        past, status = entry.past(rows), entry.read("status", rows)
        selected = is_selected(status)
        astray = np.count_nonzero(past.signalled != selected)
        followed = event.mode != "replay" and astray <= _MOST_SHARE_ASTRAY * selected.sum()
        time, bias_kwh = pl.Datetime("us", "UTC"), entry.read("bias_kwh", rows)
        return pl.DataFrame({"user_id": self._user_ids.gather(rows)}).select(
            event_id=pl.lit(event.id),
            start=pl.lit(event.start_us).cast(time),
            end=pl.lit(event.end_us).cast(time),
            context=pl.lit(self._program.contexts.names[event.context]),
            user_id="user_id",
            signalled=pl.Series(past.signalled),
            reduction_kwh=pl.Series(past.reduction_kwh + np.nan_to_num(bias_kwh), nan_to_null=True),
            baseline_bias_kwh=pl.Series(bias_kwh, nan_to_null=True),
            state=_labelled(entry.read("states", rows), self._program.states.names),
            cohort=_labelled(entry.read("cohorts", rows), self._recorded.cohort_labels),
            propensity=pl.when(pl.lit(bool(followed))).then(pl.Series(propensities)),
            target_kw=pl.lit(event.target_kw, pl.Float64),
            confidence=pl.lit(event.target_kw and event.confidence, pl.Float64),
            in_zones=pl.when(pl.lit(bool(event.zones))).then(
                pl.Series(status != Status.OTHER_ZONE)
            ),
            announced_at=pl.lit(event.announced_us).cast(time),
            observed_at=pl.Series(entry.unchanged_since_us(rows)).replace(NEVER, None).cast(time),
        )


def export_event_log(log: Log, program: Program) -> pl.DataFrame:
    """Return the whole event log as one table, which takes about 100 bytes for each row."""
    return pl.concat(EventLogExport(log, program).tables())


def _labelled(positions: Ints, labels: Sequence[str]) -> pl.Series:
    """Return the label at each position, and null where the position is UNKNOWN."""
    known = pl.Series(positions).replace(UNKNOWN, None)
    return pl.Series(labels, dtype=pl.String).gather(known)
