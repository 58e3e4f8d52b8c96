"""Dead letters: listing them, and sending their records again."""

import warnings
from collections.abc import Callable, Collection, Iterable, Iterator

from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.log import MAX_RECORD_BYTES, Log
from crb.pipeline.transport.topics import PER_USER_KINDS, topic_name
from crb.pipeline.transport.wire.dead_letters import RefusedRecord, decode_dead_letters
from crb.producers.publisher import Publisher
from crb.schemas.errors import InputError


def refused_records(
    log: Log, program_name: str, reason: str | None = None, origins: Collection[str] = ()
) -> Iterator[RefusedRecord]:
    unmet = set(origins)
    for refused in decode_dead_letters(read_topic(log, topic_name(program_name, "dead-letters"))):
        unmet.discard(refused.origin)
        if reason in (None, refused.letter.reason) and (not origins or refused.origin in origins):
            yield refused
    if unmet:
        raise InputError(f"no dead letter has the origin {min(unmet)!r}")


def resend(
    log: Log,
    program_name: str,
    refused: Iterable[RefusedRecord],
    warn: Callable[[str], None] = warnings.warn,
) -> int:
    """Publish each distinct refused input record again, and return how many were sent."""
    kinds = {topic_name(program_name, kind): kind for kind in ("contexts", *PER_USER_KINDS)}
    by_kind: dict[str, dict[tuple[bytes | None, bytes | None], None]] = {}
    for each in refused:
        if each.letter.topic not in kinds:
            continue
        if (size_bytes := len(each.key or b"") + len(each.value or b"")) > MAX_RECORD_BYTES:
            warn(
                f"Skipped {each.origin}: it has {size_bytes:,} bytes, and the limit is "
                f"{MAX_RECORD_BYTES:,}. Send its rows in smaller records."
            )
        else:
            by_kind.setdefault(kinds[each.letter.topic], {})[each.key, each.value] = None
    publisher = Publisher(log, program_name)
    for kind, records in by_kind.items():
        publisher.records(kind, records)
    return sum(map(len, by_kind.values()))
