"""The decider's models: it holds one, and knows where the others lie on the topic."""

import logging
from dataclasses import dataclass
from itertools import chain

import numpy as np

from crb.consumers.runtime.checkpoint import State
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.learning.model import Model
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.models import MANIFEST_KEY, decode_model
from crb.schemas.fields import to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import ModelManifest
from crb.schemas.program import Program

_MOST_LISTED = 2000

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class HeldModel:
    manifest: ModelManifest
    offset: int
    model: Model
    user_rows: Ints  # The model's row for each row of the roster, or UNKNOWN; the last is UNKNOWN.
    cohorts: Roster

    def rows(self, users: Ints, cohorts: Ints, cohort_labels: list[str]) -> Ints:
        """A user whom the model does not know starts from their cohort, or else from the fleet."""
        known = np.append(self.cohorts.find(cohort_labels), UNKNOWN)[cohorts]
        starter = self.model.users + np.where(known == UNKNOWN, len(self.cohorts), known)
        own = self.user_rows.take(users, mode="clip")
        return np.where(own == UNKNOWN, starter, own)


class ModelStore:
    def __init__(self, program: Program, session: LogSession) -> None:
        self.held: HeldModel | None = None
        self._program, self._session = program, session
        self._listed: list[tuple[int, int, int]] = []  # as_of_us, the manifest's offset, chunks

    def read(self) -> None:
        for records in self._session.read("models"):
            for record in records:
                if record.key == MANIFEST_KEY:
                    self._list(record)

    def fetch(self, roster: Roster, known_us: int | None = None) -> HeldModel | None:
        """The newest sound model that was learned from nothing later than `known_us`."""
        for listing in self._listed[::-1]:
            as_of_us, offset, chunks = listing
            if known_us is not None and as_of_us > known_us:
                continue
            if self.held is None or self.held.offset != offset:
                try:
                    self.held = self._load(offset, chunks, roster)
                except Refused as refusal:
                    _logger.warning("passing over the model at offset %d: %s", offset, refusal)
                    self._listed.remove(listing)
                    continue
            return self.held
        return None

    def knows_more_than(self, known_us: int) -> bool:
        """Whether the newest model learned from something later than `known_us`."""
        return bool(self._listed) and self._listed[-1][0] > known_us

    def save(self) -> State:
        return {"listed": self._listed}

    def restore(self, state: State) -> None:
        self._listed = [tuple(listing) for listing in state["listed"]]

    def _list(self, record: Record) -> None:
        try:
            manifest = parse(ModelManifest, record.value)
        except Refused as refusal:
            self._session.refuser("models")(record, refusal)
            return
        listing = to_micros(manifest.as_of), record.offset, manifest.chunks
        if listing not in self._listed:
            self._listed = [*self._listed[-_MOST_LISTED:], listing]

    def _load(self, offset: int, chunks: int, roster: Roster) -> HeldModel:
        record = self._session.peek("models", offset)
        if record is None:
            raise Refused("invalid", "it is no longer on the topic")
        manifest = parse(ModelManifest, record.value)
        try:
            shape = tuple(manifest.multipliers), tuple(manifest.states)
            if shape != (self._program.contexts.names, self._program.states.names):
                raise Refused("conflict", "its contexts or states are not the program's")
            batches = self._session.reread("models", {0: max(offset - chunks, 0)}, {0: offset})
            named = decode_model(manifest, chain.from_iterable(batches))
        except Refused as refusal:
            self._session.refuser("models")(record, refusal)
            raise
        rows = roster.add(named.user_ids)
        user_rows = np.full(len(roster) + 1, UNKNOWN, np.int32)
        user_rows[rows] = np.arange(len(rows))
        return HeldModel(manifest, offset, named.model, user_rows, Roster(named.cohort_labels))
