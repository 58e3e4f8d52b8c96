"""Takes erased users out of the records of each topic."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from typing import Any

from crb.consumers.copying.mentions import Mentions, is_binary
from crb.consumers.copying.model_rows import erase_from_model
from crb.consumers.copying.scrubbing import REMOVED, Scrubber
from crb.consumers.copying.unreadable import opt_out_stand_ins, read_messages
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire.inputs import decode_rows
from crb.pipeline.transport.wire.models import MANIFEST_KEY, REPORT_KEY
from crb.schemas.errors import InputError
from crb.schemas.inputs import PER_USER, Batch, Context
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program
from crb.schemas.wrappers import unwrap

# The counts in a decision, other than `enrolled`, and the statuses that each of them counts.
_COUNTED_STATUSES = {
    "signals": ("selected", "explored"),
    "explored": ("explored",),
    "at_limit": ("at_limit",),
}


class Erasure:
    """Rewrites the records that mention an erased user, and passes the others on byte for byte."""

    def __init__(
        self, program: Program, user_ids: frozenset[str], enrollments: Iterable[Record]
    ) -> None:
        """Prepare to erase `user_ids`.

        The `enrollments` are read to find the other users whose ids contain an erased one.
        """
        self._program = program
        similar_ids = _similar_ids(user_ids, enrollments)
        self.mentions = Mentions(user_ids, similar_ids)
        self.scrubber = Scrubber(user_ids, similar_ids, self.mentions)

    def apply(self, kind: str, records: Iterable[Record]) -> Iterator[Record]:
        """Yield what is left of a topic's records. Each keeps its original's offset and time."""
        if kind == "models":
            yield from self._models(records)
        elif kind == "decisions":
            for _, parts in groupby(records, _decision_identity):
                yield from self._decision(list(parts))
        else:
            for record in records:
                yield from self._input(kind, record)

    def _input(self, kind: str, record: Record) -> Iterator[Record]:
        """Yield an input record without the erased users, or nothing if it was only about them."""
        is_named = self.mentions.in_bytes(record.value)
        has_bad_key = self._may_name(record.key)
        if not (is_named or has_bad_key or is_binary(record.value)):
            yield record
        elif not read_messages(kind, record):
            yield from self._unreadable(kind, record)
        elif value := self._scrubbed(kind, record) if is_named else record.value:
            if has_bad_key or value != record.value:
                record = record._replace(value=value)
                (message,) = read_messages(kind, record) or _broken(kind, record)
                # A producer's own key may be made from an erased id in a way that no search finds.
                key = message.user_id[0] if isinstance(message, Batch) else message.event_id
                record = record._replace(key=key.encode())
            yield record

    def _unreadable(self, kind: str, record: Record) -> Iterator[Record]:
        """Keep what is surely of other users in a record that the workers refuse.

        It must still be refused afterwards, or rows that never counted would begin to.
        """
        rest = record._replace(key=None)
        with suppress(ValueError, RecursionError):
            message, _ = _load(kind, record)
            if isinstance(message, dict):
                cut = self.scrubber.cut_rows(message)
                if cut is not message and cut["user_id"] and cut.keys() == message.keys():
                    rest = rest._replace(value=_dump(cut))
        is_theirs = rest.value is record.value and self.mentions.in_bytes(record.key)
        if not (is_theirs or self._may_name(rest.value) or read_messages(kind, rest)):
            yield rest
        else:
            yield from opt_out_stand_ins(kind, record, self.mentions.in_text)

    def _decision(self, parts: list[Record]) -> Iterator[Record]:
        """Rewrite a decision's parts together, because each repeats the counts of all of them."""
        if not any(self._may_name(part.key) or self._may_name(part.value) for part in parts):
            yield from parts
            return
        summary = _summary(parts[0])
        if summary is None:  # No worker takes it for a decision.
            return
        erased: dict[str, Any] = {}  # Each erased user's status.
        for part in parts:
            with suppress(KeyError, TypeError, ValueError):
                users = _load("decisions", part)[0]["users"]
                rows = zip(users["user_id"], users["status"], strict=False)
                erased.update(row for row in rows if self.scrubber.is_erased(row[0]))
        counts = {"enrolled": max(summary.enrolled - len(erased), 0)}
        for name, statuses in _COUNTED_STATUSES.items():
            if count := getattr(summary, name):
                counts[name] = max(count - sum(each in statuses for each in erased.values()), 0)
        for part in parts:
            value = self._scrubbed("decisions", part, counts)
            part = part._replace(key=summary.event_id.encode(), value=value)
            yield part if _summary(part) else _broken("decisions", part)

    def _models(self, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the models without the erased users' rows.

        Chunks that belong to no whole model are left out, since their ids cannot be taken out.
        """
        chunks: list[Record] = []
        for record in records:
            if (record.key or b"").startswith(b"chunk-"):
                chunks.append(record)
                continue
            try:
                scrubbed = record._replace(value=self._scrubbed("models", record))
            except (ValueError, RecursionError):
                continue
            if record.key == MANIFEST_KEY:
                yield from erase_from_model(self._program, chunks, scrubbed, self.scrubber)
                chunks = []
            elif record.key == REPORT_KEY or not self._may_name(record.key):
                yield scrubbed

    def _scrubbed(
        self, kind: str, record: Record, changes: dict[str, int] | None = None
    ) -> bytes | None:
        """Return the record's value without the erased users, or None if nothing is left of it."""
        message, is_complete = _load(kind, record)
        if not isinstance(message, dict):
            raise ValueError("a message is a JSON object")
        scrubbed = self.scrubber.scrub(kind, message)
        if scrubbed is REMOVED:
            return None
        scrubbed |= changes or {}
        return record.value if is_complete and scrubbed == message else _dump(scrubbed)

    def _may_name(self, data: bytes | None) -> bool:
        return is_binary(data) or self.mentions.in_bytes(data)


def _similar_ids(user_ids: frozenset[str], enrollments: Iterable[Record]) -> set[str]:
    """Return the ids of the other enrolled users that contain one of the erased ids."""
    mentions, similar = Mentions(user_ids), set[str]()
    for record in enrollments:
        if mentions.in_bytes(record.value):
            for rows in decode_rows("enrollments", [record], lambda record, refusal: None):
                similar.update(filter(mentions.in_text, rows.batch.user_id))
    return similar - user_ids


def _summary(record: Record) -> DecisionSummary | None:
    """Return the summary of a decision's part, or None if the record is no such thing."""
    try:
        return parse(DecisionSummary, record.value, most_bytes=None)
    except Refused as refusal:
        if refusal.reason == "newer_version":  # To leave it out could mean deciding it again.
            raise InputError(f"a decision has {refusal}; upgrade crb") from None
        return None


def _decision_identity(record: Record) -> object:
    summary = _summary(record)
    return (summary.event_id, summary.revision, summary.decided_at) if summary else record.offset


def _load(kind: str, record: Record) -> tuple[Any, bool]:
    """Return a record's JSON, and False if its bytes hold more: a wrapper, or a field twice."""
    value = unwrap(record.value, PER_USER[kind][1] if kind in PER_USER else Context)
    is_complete = value is record.value

    def to_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal is_complete
        fields = dict(pairs)
        is_complete &= len(fields) == len(pairs)
        return fields

    return json.loads(value or b"", object_pairs_hook=to_dict), is_complete


def _dump(message: Any) -> bytes:
    text = json.dumps(message, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace")


def _broken(kind: str, record: Record) -> Any:
    raise InputError(
        f"the record at offset {record.offset} of {kind}, partition {record.partition}, would no "
        "longer be valid without the erased ids"
    )
