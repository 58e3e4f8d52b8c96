"""Saves and loads a worker's state and offsets, which are stored together in one SQLite file."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path

from crb.consumers.runtime.migration import migrate
from crb.consumers.runtime.state_tree import FORMAT_VERSION, Damaged, read_tree, write_tree
from crb.pipeline.arrays import Place, Saved, in_memory
from crb.schemas.errors import InputError

_LOCK_WAIT_S = 60  # A worker that is being replaced may still be saving.
_NOT_THE_FILES_FAULT = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_READONLY,
}

_logger = logging.getLogger(__name__)


class Checkpoint:
    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.checkpoint"

    @classmethod
    def of(cls, folder: Path, program_name: str, role: str) -> "Checkpoint":
        """Return the checkpoint of a program's worker.

        Release 0.1.0 named the file after the role alone. Such a file is taken over if it belongs
        to this program.
        """
        own, old = cls(folder, f"{program_name}.{role}"), cls(folder, role)
        if not own.path.exists() and (state := old.load()) and state["program"] == program_name:
            try:
                old.path.replace(own.path)
            except OSError:  # A read-only folder, or a standby that has just done the same.
                return own if own.path.exists() else old
        return own

    def load(self, place: Place = in_memory) -> Saved | None:
        """Return the saved state, or None if there is none. A damaged file is moved aside."""
        if not self.path.exists():
            return None
        try:
            with closing(self._open()) as database:
                return self._read(database, place)
        except (sqlite3.Error, Damaged, UnicodeDecodeError) as error:
            if not self._set_aside_if_damaged(error):
                raise InputError(f"cannot read {self.path}: {error}") from None
            return None

    def save(self, state: Saved) -> bool:
        """Write the state, and return whether that succeeded.

        After a failure the last checkpoint stands, if it was sound.
        """
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(self._open()) as database:
                write_tree(database, state)
        except (sqlite3.Error, OSError) as error:
            self._set_aside_if_damaged(error)  # So that the next save can start afresh.
            _logger.error("cannot write the checkpoint %s: %s", self.path, error)
            return False
        return True

    def _set_aside_if_damaged(self, error: Exception) -> bool:
        if _has_outside_cause(error) or not self.path.exists():
            return False
        aside = self.path.with_suffix(".damaged")
        self.path.replace(aside)
        _logger.warning("the checkpoint is damaged (%s); moved it to %s", error, aside)
        return True

    def _open(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout=_LOCK_WAIT_S, isolation_level=None)

    def _read(self, database: sqlite3.Connection, place: Place) -> Saved | None:
        database.execute("BEGIN")
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version == 0:  # The first save was cut short.
            return None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, and this crb reads up to {FORMAT_VERSION}; "
                "upgrade crb"
            )

        state = read_tree(database, place)
        return migrate(state, version)


def _has_outside_cause(error: Exception) -> bool:
    """Return whether the error comes from the disk, a lock or the memory, and not from damage."""
    code = getattr(error, "sqlite_errorcode", 0)
    if code == sqlite3.SQLITE_IOERR_SHORT_READ:  # Newer SQLite reports a truncated file this way.
        return False
    return isinstance(error, OSError) or (code & 0xFF) in _NOT_THE_FILES_FAULT


def require_version(saved: Saved, most: int) -> None:
    """Raise if the worker's own state, which is versioned apart from the file, is too new."""
    if saved["version"] > most:
        raise InputError(
            f"the checkpoint's state has format {saved['version']}, and this crb reads up to "
            f"{most}; upgrade crb"
        )
