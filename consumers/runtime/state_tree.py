"""Reads and writes state in an SQLite file, for checkpoints and saved engines.

The state is a JSON tree whose arrays are stored apart, in .npy form, under their SHA-256. So a
save writes only the arrays that changed, one transaction makes it atomic, and a load notices any
damage. The file's `user_version` is the format's version.
"""

import hashlib
import io
import json
import sqlite3
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crb.pipeline.arrays import Place, Saved, in_memory

FORMAT_VERSION = 3


class Damaged(Exception):
    """The file is an SQLite database, but what it holds fails its checksum."""


def read_tree(database: sqlite3.Connection, place: Place = in_memory) -> Saved:
    """Return the stored state, with each array put where `place` says."""

    def fetch(digest: str) -> bytes:
        row = database.execute("SELECT data FROM blobs WHERE sha256 = ?", (digest,)).fetchone()
        if not row or not isinstance(row[0], bytes) or _digest(row[0]) != digest:
            raise Damaged("a checksum does not match")
        return row[0]

    def revive(node: Saved) -> Any:
        if node.keys() != {"npy"}:
            return node
        return place(np.load(io.BytesIO(fetch(node["npy"])), allow_pickle=False))

    root = database.execute("SELECT sha256 FROM root").fetchone()
    state: Saved = json.loads(fetch(root[0] if root else ""), object_hook=revive)
    return state


def write_tree(database: sqlite3.Connection, state: Saved) -> None:
    """Replace the stored state in one transaction."""
    database.execute("PRAGMA page_size = 16384")  # Large arrays are then quicker, in a new file.
    database.execute("BEGIN IMMEDIATE")
    database.execute("CREATE TABLE IF NOT EXISTS blobs (sha256 TEXT PRIMARY KEY, data BLOB)")
    database.execute("CREATE TABLE IF NOT EXISTS root (sha256 TEXT)")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    stored = {digest for (digest,) in database.execute("SELECT sha256 FROM blobs")}
    used: set[str] = set()

    def store(*pieces: bytes | memoryview) -> str:
        digest = _digest(*pieces)
        if digest not in stored and digest not in used:
            # Written in place, since SQLite would make two copies of a bound value.
            size = sum(map(len, pieces))
            added = database.execute("INSERT INTO blobs VALUES (?, zeroblob(?))", (digest, size))
            with database.blobopen("blobs", "data", added.lastrowid or 0) as blob:
                for piece in pieces:
                    blob.write(piece)
        used.add(digest)
        return digest

    root = store(json.dumps(state, default=lambda array: {"npy": store(*_npy(array))}).encode())
    database.execute("DELETE FROM root")
    database.execute("INSERT INTO root VALUES (?)", (root,))
    database.executemany("DELETE FROM blobs WHERE sha256 = ?", [(old,) for old in stored - used])
    database.execute("COMMIT")


def _npy(array: NDArray[Any]) -> tuple[bytes, memoryview]:
    """Return the header and the data of an array's .npy form, without copying the array."""
    array, header = np.asarray(array, order="C"), io.BytesIO()
    if array.dtype.hasobject:
        raise ValueError("an array of objects cannot be stored, since nothing is ever pickled")
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return header.getvalue(), array.reshape(-1).view(np.uint8).data


def _digest(*pieces: bytes | memoryview) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()
