"""A model as checksummed chunks and a manifest.

The chunks' data, joined, is the JSON `[user ids, cohort labels]`, then the index table, then the
table of kWh an hour. Both tables are little-endian float16 of shape [users + cohorts + 1, G, S].
Where the manifest's terms have wear, each row's wear follows, as one more float16.
Keys repeat from model to model, so that compaction removes old models and never the newest.
"""

import hashlib
import math
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from crb.pipeline.engine.models import NamedModel
from crb.pipeline.learning.model import Model
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.wire import BINARY_BYTES
from crb.schemas.errors import describe
from crb.schemas.fields import from_micros, to_micros
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import ModelChunk, ModelManifest
from crb.schemas.program import Program

MANIFEST_KEY = b"manifest"
REPORT_KEY = b"report"
_TABLE_TYPE = np.dtype("<f2")
_NAMES = TypeAdapter(tuple[list[str], list[str]], config={"cache_strings": False})
_NAMES_BYTES_AT_ONCE = 1 << 18
_Pair = tuple[bytes, bytes]


def encode_model(
    named: NamedModel, program: Program, solve_seconds: float = 0.0
) -> tuple[ModelManifest, Iterator[_Pair]]:
    """The manifest, and the keys and values of all records, made as they are asked for."""
    model = named.model
    names = to_json([named.user_ids, named.cohort_labels])
    arrays = model.indices, model.kwh_per_hour, model.wear
    tables = [np.ascontiguousarray(each, _TABLE_TYPE) for each in arrays if each is not None]
    checksum, pieces = hashlib.sha256(), []
    for data in (memoryview(names), *(table.reshape(-1).view(np.uint8).data for table in tables)):
        checksum.update(data)
        pieces += [
            data[start : start + BINARY_BYTES] for start in range(0, len(data), BINARY_BYTES)
        ]
    manifest = ModelManifest(
        model=named.version,
        epoch=named.epoch,
        as_of=from_micros(named.as_of_us),
        solved_at=datetime.now(UTC),
        solve_seconds=solve_seconds,
        multipliers=dict(zip(program.contexts.names, model.multipliers.tolist(), strict=True)),
        bound=float(model.bound),
        gap=float(model.gap),
        converged=bool(model.converged),
        iterations=int(model.iterations),
        states=list(program.states.names),
        state_shares=model.state_shares.tolist(),
        typical_hours=float(model.typical_hours),
        users=len(named.user_ids),
        cohorts=len(named.cohort_labels),
        names_bytes=len(names),
        index_scale=float(model.index_scale),
        kwh_scale=float(model.kwh_scale),
        chunks=len(pieces),
        sha256=checksum.hexdigest(),
        terms=model.terms,
        doubts=named.doubts,
    )
    parse(ModelManifest, manifest.encode())  # Raises if no decider could read it.
    return manifest, _records(manifest, pieces)


def _records(manifest: ModelManifest, pieces: list[memoryview]) -> Iterator[_Pair]:
    for number, piece in enumerate(pieces):
        chunk = ModelChunk(
            model=manifest.model, chunk=number, data_base64=b64encode(piece).decode()
        )
        yield b"chunk-%d" % number, chunk.encode()
    yield MANIFEST_KEY, manifest.encode()


def verify_chunks(manifest: ModelManifest, chunks: Iterable[Record]) -> None:
    """Raise `Refused` unless the chunks match the manifest's checksum. It holds none of them."""
    for _ in _checked_pieces(manifest, chunks):
        pass


def decode_model(
    manifest: ModelManifest, chunks: Iterable[Record], roster: Roster | None = None
) -> NamedModel:
    """Return the model that these chunks hold, or raise `Refused` if they are not sound.

    The user ids that are in the `roster` share its memory.
    """
    names, data = bytearray(), bytearray()
    for piece in _checked_pieces(manifest, chunks):
        names_left = manifest.names_bytes - len(names)
        names += piece[:names_left]
        data += piece[names_left:]
    shape = (
        2,
        manifest.users + manifest.cohorts + 1,
        len(manifest.multipliers),
        len(manifest.states),
    )
    cells, worn = math.prod(shape), bool(manifest.terms and manifest.terms.wear)
    size = _TABLE_TYPE.itemsize * (cells + worn * shape[1])
    if len(data) != size:
        raise Refused("invalid", f"the chunks of model {manifest.model} fail their checksum")
    try:
        user_ids, cohort_labels = _decode_names(names, roster or Roster())
    except ValidationError as error:
        why = f"the names in model {manifest.model} cannot be read: {describe(error)}"
        raise Refused("invalid", why) from None
    if (len(user_ids), len(cohort_labels)) != (manifest.users, manifest.cohorts):
        raise Refused("invalid", f"model {manifest.model} has other names than its manifest counts")
    values = np.frombuffer(data, _TABLE_TYPE)
    tables = values[:cells].reshape(shape)
    model = Model(
        multipliers=np.array(list(manifest.multipliers.values())),
        indices=tables[0],
        kwh_per_hour=tables[1],
        index_scale=manifest.index_scale,
        kwh_scale=manifest.kwh_scale,
        users=manifest.users,
        state_shares=np.array(manifest.state_shares),
        typical_hours=manifest.typical_hours,
        bound=manifest.bound,
        gap=manifest.gap,
        converged=manifest.converged,
        iterations=manifest.iterations,
        terms=manifest.terms,
        wear=values[cells:] if worn else None,
    )
    origin = manifest.model, manifest.epoch, to_micros(manifest.as_of)
    return NamedModel(model, user_ids, cohort_labels, *origin, manifest.doubts)


def _checked_pieces(manifest: ModelManifest, chunks: Iterable[Record]) -> Iterator[bytes]:
    """Yield each chunk's data, and raise `Refused` after the last if they fail the checksum."""
    checksum = hashlib.sha256()
    for record in chunks:
        try:
            piece = b64decode(parse(ModelChunk, record.value).data_base64)
        except ValueError as error:
            raise Refused("invalid", f"a chunk of model {manifest.model}: {error}") from None
        checksum.update(piece)
        yield piece
    if checksum.hexdigest() != manifest.sha256:
        raise Refused("invalid", f"the chunks of model {manifest.model} fail their checksum")


def _decode_names(text: bytearray, roster: Roster) -> tuple[list[str], list[str]]:
    """Parse `[user ids, cohort labels]` piece by piece, so that few ids are ever held twice."""
    user_ids: list[str] = []
    start, opening = 0, b""
    while (cut := text.find(b'","', start + _NAMES_BYTES_AT_ONCE)) > 0:
        try:
            some, _ = _NAMES.validate_json(opening + text[start:cut] + b'"],[]]')
        except ValidationError:  # The cut is not between two ids, so the rest is parsed whole.
            break
        user_ids += roster.interned(some)
        start, opening = cut + len(b'",'), b"[["
    some, cohort_labels = _NAMES.validate_json(opening + text[start:])
    user_ids += roster.interned(some)
    return user_ids, cohort_labels
