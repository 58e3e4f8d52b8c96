"""The SQLite file: its format, its connections, and what its errors mean."""

import sqlite3
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from crb.pipeline.transport.log import MissingTopic, TransportError, Unavailable
from crb.schemas.errors import InputError

FORMAT_VERSION = 1
LOCK_WAIT_SECONDS = 20.0
_APPLICATION_ID = int.from_bytes(b"crbL")
_SPARE_JOURNAL_BYTES = 64 << 20
_PAGE_BYTES = 16384  # Large records are read and written twice as fast as with the usual 4096.
_PASSING_TROUBLES = {
    sqlite3.SQLITE_BUSY: "another process holds its lock",
    sqlite3.SQLITE_LOCKED: "another process holds its lock",
    sqlite3.SQLITE_PROTOCOL: "another process holds its lock",
    sqlite3.SQLITE_FULL: "the disk is full",
    sqlite3.SQLITE_IOERR: "the disk is full or failing",
}
_TABLES = (
    """CREATE TABLE topics (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, compact_after_days INTEGER,
        end_offset INTEGER NOT NULL DEFAULT 0)""",
    """CREATE TABLE records (
        topic INTEGER NOT NULL, offset INTEGER NOT NULL, timestamp_ms INTEGER NOT NULL,
        key BLOB, value BLOB, PRIMARY KEY (topic, offset))""",
    "CREATE TABLE roles (name TEXT PRIMARY KEY, claims INTEGER NOT NULL)",
)


class Topic(NamedTuple):
    id: int
    compact_after_days: int | None
    end_offset: int


class Database:
    """One connection to the file, which is laid out first if it is empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.errors():
            self.sql = sqlite3.connect(
                path, timeout=LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
            weakref.finalize(self, self.sql.close)
            try:
                self._prepare()
                self._inode = path.stat().st_ino
            except BaseException:
                self.sql.close()
                raise

    def topic(self, name: str) -> Topic:
        query = "SELECT id, compact_after_days, end_offset FROM topics WHERE name = ?"
        row = self.sql.execute(query, (name,)).fetchone()
        if row is None:
            raise MissingTopic(name, str(self.path))
        return Topic(*row)

    def check_in_place(self) -> None:
        """SQLite would go on using a deleted file, which no other process can see."""
        if not self.path.exists() or self.path.stat().st_ino != self._inode:
            raise TransportError(f"{self.path} was deleted or replaced while in use: start again")

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Holds the file's one write lock. Readers are not held up."""
        with self.errors():
            self.sql.execute("BEGIN IMMEDIATE")
            with self.sql:
                yield self.sql

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.ProgrammingError, sqlite3.IntegrityError):
            raise
        except sqlite3.DatabaseError as error:
            code = error.sqlite_errorcode & 0xFF
            is_truncated = error.sqlite_errorcode == sqlite3.SQLITE_IOERR_SHORT_READ
            if code in _PASSING_TROUBLES and not is_truncated:
                raise Unavailable(f"cannot use {self.path}: {_PASSING_TROUBLES[code]}") from None
            if code == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from None
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                raise InputError(
                    f"cannot open {self.path}: it must be a writable file in a writable folder"
                ) from None
            raise TransportError(f"{self.path} is damaged ({error}): restore a backup") from None

    def close(self) -> None:
        self.sql.close()

    def _prepare(self) -> None:
        empty = self._is_empty()
        self.sql.execute("PRAGMA synchronous = FULL")
        self.sql.execute(f"PRAGMA journal_size_limit = {_SPARE_JOURNAL_BYTES}")
        self.sql.execute(f"PRAGMA page_size = {_PAGE_BYTES}")  # It affects only a new file.
        self._use_write_ahead_log()
        if empty:
            with self.transaction() as sql:
                if self._is_empty():  # Another process may have come first.
                    for table in _TABLES:
                        sql.execute(table)
                    sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                    sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _is_empty(self) -> bool:
        """Refuses a file that is neither empty nor a log that this version can read."""
        application, version, tables = self.sql.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if (application, version, tables) == (0, 0, 0):
            return True
        if application != _APPLICATION_ID:
            raise self._foreign()
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this crb reads up to "
                f"{FORMAT_VERSION}: upgrade crb"
            )
        return False

    def _use_write_ahead_log(self) -> None:
        # When two processes switch a new file at once, SQLite refuses one without waiting.
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while True:
            try:
                self.sql.execute("PRAGMA journal_mode = WAL").fetchall()
                return
            except sqlite3.OperationalError as error:
                busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
                if not busy or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def _foreign(self) -> InputError:
        return InputError(f"{self.path} is not a log written by crb: give --broker another path")
