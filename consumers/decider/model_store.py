"""The decider's models: it holds one, and knows where the others lie on the topic."""

import logging
from itertools import chain

from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.records.event import Event
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.models import MANIFEST_KEY, decode_model
from crb.schemas.fields import to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import ModelManifest
from crb.schemas.program import Program

_MOST_LISTED = 2000
# A model's as_of, its manifest's offset, its chunks, and when the log took it.
_Listing = tuple[int, int, int, int]

_logger = logging.getLogger(__name__)


class ModelStore:
    def __init__(self, program: Program, session: LogSession) -> None:
        self.manifest: ModelManifest | None = None  # Of the model that is held.
        self._held: tuple[int, HeldModel] | None = None  # With its manifest's offset.
        self._program, self._session = program, session
        self._listed: list[_Listing] = []

    def read(self) -> None:
        for records in self._session.read("models"):
            for record in records:
                if record.key == MANIFEST_KEY:
                    self._list(record)

    def fetch(self, roster: Roster, event: Event | None = None) -> HeldModel | None:
        """The newest sound model that was learned from nothing later than the announcement."""
        for listing in self._listed[::-1]:
            _, offset, chunks, _ = listing
            if event and _is_later(listing, event):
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

    def knows_more_than(self, event: Event) -> bool:
        """Whether the newest model learned from something later than the announcement."""
        return bool(self._listed) and _is_later(self._listed[-1], event)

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
        listing = (
            to_micros(manifest.as_of),
            record.offset,
            manifest.chunks,
            1000 * record.timestamp_ms,
        )
        # Offsets go back only if the topic was made anew.
        self._listed = [each for each in self._listed if each[1] < record.offset]
        if self._held and self._held[0] >= record.offset:
            self._held = None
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


def _is_later(listing: _Listing, event: Event) -> bool:
    as_of_us, _, _, received_us = listing
    return (min(as_of_us, received_us) if event.live else as_of_us) > event.announced_us
