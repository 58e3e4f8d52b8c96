"""The decider's models: it holds one, and knows where the others lie on the topic."""

import logging
from itertools import chain

from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.models import MANIFEST_KEY, decode_model
from crb.schemas.fields import to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import ModelManifest
from crb.schemas.program import Program

_MOST_LISTED = 2000

_logger = logging.getLogger(__name__)


class ModelStore:
    def __init__(self, program: Program, session: LogSession) -> None:
        self.manifest: ModelManifest | None = None  # Of the model that is held.
        self._held: tuple[int, HeldModel] | None = None  # With its manifest's offset.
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
            if self._held is None or self._held[0] != offset:
                try:
                    self._held = offset, self._load(offset, chunks, roster)
                except Refused as refusal:
                    _logger.warning("passing over the model at offset %d: %s", offset, refusal)
                    self._listed.remove(listing)
                    continue
            return self._held[1]
        return None

    def knows_more_than(self, known_us: int) -> bool:
        """Whether the newest model learned from something later than `known_us`."""
        return bool(self._listed) and self._listed[-1][0] > known_us

    def save(self) -> Saved:
        return {"listed": self._listed}

    def restore(self, state: Saved) -> None:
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
        self.manifest = manifest
        return HeldModel.of(named, roster)
