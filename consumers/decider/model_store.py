"""The decider's models: it holds one, and knows where the others lie on the topic."""

import logging
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.arrays import Saved
from crb.pipeline.engine.models import HeldModel
from crb.pipeline.records.event import Event
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.models import MANIFEST_KEY, decode_model, verify_chunks
from crb.schemas.fields import to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import ModelManifest
from crb.schemas.program import Program

_MOST_LISTED = 2000

_logger = logging.getLogger(__name__)


class _ListedModel(NamedTuple):
    """Where a model lies on the topic. Checkpoints store the fields in this order."""

    as_of_us: int
    offset: int  # Of its manifest.
    chunks: int
    received_us: int

    def is_later_than(self, event: Event) -> bool:
        """Return whether the model learned from something after the event's announcement."""
        known_us = min(self.as_of_us, self.received_us) if event.live else self.as_of_us
        return known_us > event.announced_us


class ModelStore:
    """Lists the models on the topic, and keeps the one that was last fetched in memory."""

    def __init__(self, program: Program, session: LogSession) -> None:
        self.manifest: ModelManifest | None = None  # Of the model that is held.
        self._held: tuple[int, HeldModel] | None = None  # With its manifest's offset.
        self._program, self._session = program, session
        self._listed: list[_ListedModel] = []

    def read(self) -> None:
        for records in self._session.read("models"):
            for record in records:
                if record.key == MANIFEST_KEY:
                    self._list(record)

    def fetch(self, roster: Roster, event: Event | None = None) -> HeldModel | None:
        """Return the newest sound model that learned nothing from after the announcement."""
        for listing in self._listed[::-1]:
            offset = listing.offset
            if event and listing.is_later_than(event):
                continue
            if self._held is None or self._held[0] != offset:
                try:
                    self._held = offset, self._load(offset, listing.chunks, roster)
                except Refused as refusal:
                    _logger.warning("passing over the model at offset %d: %s", offset, refusal)
                    self._listed.remove(listing)
                    continue
            return self._held[1]
        return None

    def knows_more_than(self, event: Event) -> bool:
        """Whether the newest model learned from something later than the announcement."""
        return bool(self._listed) and self._listed[-1].is_later_than(event)

    def save(self) -> Saved:
        return {"listed": self._listed}

    def restore(self, state: Saved) -> None:
        self._listed = [_ListedModel(*listing) for listing in state["listed"]]

    def _list(self, record: Record) -> None:
        try:
            manifest = parse(ModelManifest, record.value)
        except Refused as refusal:
            self._session.refuser("models")(record, refusal)
            return
        listing = _ListedModel(
            as_of_us=to_micros(manifest.as_of),
            offset=record.offset,
            chunks=manifest.chunks,
            received_us=1000 * record.timestamp_ms,
        )
        # Offsets go back only if the topic was made anew.
        self._listed = [each for each in self._listed if each.offset < record.offset]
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
            if self._held:  # Two large models may not fit, so it gives way to one that is sound.
                verify_chunks(manifest, self._chunks_before(offset, chunks))
                self._held = None
            named = decode_model(manifest, self._chunks_before(offset, chunks), roster)
        except Refused as refusal:
            self._session.refuser("models")(record, refusal)
            raise
        self.manifest = manifest
        return HeldModel.of(named, roster)

    def _chunks_before(self, offset: int, chunks: int) -> Iterator[Record]:
        first = max(offset - chunks, 0)
        return chain.from_iterable(self._session.reread("models", {0: first}, {0: offset}))
