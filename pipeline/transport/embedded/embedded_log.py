"""The embedded log's topics, readers and writers."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from weakref import WeakSet

from crb.pipeline.transport.embedded.database import Database
from crb.pipeline.transport.embedded.reader import EmbeddedReader
from crb.pipeline.transport.embedded.writer import EmbeddedWriter
from crb.pipeline.transport.log import Reader, TopicSpec, Writer


class EmbeddedLog:
    """Each reader and writer has a connection of its own, so each may serve a different thread."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._database = Database(path)
        self._connections = WeakSet([self._database])

    def create(
        self, topics: Iterable[TopicSpec], partitions: int = 1, replicas: int | None = None
    ) -> list[str]:
        existing = self.topics()
        missing = [topic for topic in topics if topic.name not in existing]
        if not missing:
            return []
        insert = "INSERT OR IGNORE INTO topics (name, compact_after_days) VALUES (?, ?)"
        with self._database.transaction() as sql:
            return [
                topic.name
                for topic in missing
                if sql.execute(insert, (topic.name, topic.compact_after_days)).rowcount
            ]

    def topics(self) -> list[str]:
        with self._database.errors():
            return sorted(name for (name,) in self._database.sql.execute("SELECT name FROM topics"))

    def warnings(self, topics: Iterable[TopicSpec]) -> list[str]:
        return []  # It has no settings that could be unsafe.

    def reader(self, topic: str, positions: Mapping[int, int] | None = None) -> Reader:
        return EmbeddedReader(self._connect(), topic, positions or {})

    def writer(self, role: str | None = None) -> Writer:
        return EmbeddedWriter(self._connect(), role)

    def close(self) -> None:
        for database in list(self._connections):
            database.close()

    def _connect(self) -> Database:
        self._database.check_in_place()
        database = Database(self._path)
        self._connections.add(database)
        return database
