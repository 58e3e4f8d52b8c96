import resource
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from functools import partial

import pytest

from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.embedded import database
from crb.pipeline.transport.log import TopicSpec, TransportError, Unavailable
from crb.schemas.errors import InputError
from tests.support.logs import read_to_end, values

RACER = """
import sys
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.log import TopicSpec

name = sys.argv[1].encode()
print(flush=True)
for path in sys.stdin:
    log = open_log(path.strip())
    created = log.create([TopicSpec("t", ordered=True)])
    writer = log.writer(sys.argv[1])
    for number in range(3):
        writer.publish([("t", name, b"%d" % number)] * 2)
    log.close()
    print(len(created), flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.db"


@pytest.fixture
def log(path):
    with closing(open_log(str(path))) as opened:
        opened.create([TopicSpec("t", ordered=True)])
        yield opened


@contextmanager
def no_file_past(size_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.slow
def test_processes_that_create_one_log_at_once_lose_nothing(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    racers = [subprocess.Popen([sys.executable, "-c", RACER, name], **pipes) for name in "abc"]
    try:
        assert all(racer.stdout.readline() for racer in racers)
        for attempt in range(15):
            path = tmp_path / f"{attempt}.db"
            for racer in racers:
                print(path, file=racer.stdin)
            assert sum(int(racer.stdout.readline()) for racer in racers) == 1
            records = read_to_end(open_log(str(path)).reader("t"))
            pairs = [(record.key, record.value) for record in records]
            assert pairs[::2] == pairs[1::2]
            assert len(set(pairs)) == len(pairs) / 2 == 9
    finally:
        for racer in racers:
            racer.communicate()


def test_a_file_that_is_not_ours_is_refused_and_left_alone(tmp_path):
    (tmp_path / "text.db").write_text("user_id,state\n" * 50)
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE customers (name)")
    for path in (tmp_path / "text.db", tmp_path / "other.db"):
        before = path.read_bytes()
        with pytest.raises(InputError, match=f"{path.name} is not a log written by crb"):
            open_log(str(path))
        assert path.read_bytes() == before


def test_a_folder_is_refused(path):
    path.mkdir()
    with pytest.raises(InputError, match="writable file"):
        open_log(str(path))


def test_a_newer_format_is_refused(log, path):
    with closing(sqlite3.connect(path)) as newer:
        newer.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match=r"format version 2.*upgrade crb"):
        open_log(str(path))


def test_a_truncated_file_is_reported_as_damaged(log, path):
    log.writer().publish([("t", None, bytes(500_000))])
    log.close()
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(TransportError, match="damaged"):
        values(open_log(str(path)), "t")


@pytest.mark.parametrize(
    ("code", "kind", "message"),
    [
        (sqlite3.SQLITE_IOERR_SHORT_READ, TransportError, "is damaged .*restore a backup"),
        (sqlite3.SQLITE_IOERR_READ, Unavailable, "the disk is full or failing"),
    ],
)
def test_a_short_read_is_damage_and_other_io_errors_are_retried(
    path, monkeypatch, code, kind, message
):
    """Only newer SQLite reports a truncated file as a short read, so the error is injected."""
    error = sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorcode = code

    class Failing(sqlite3.Connection):
        def execute(self, *_):
            raise error

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Failing))
    with pytest.raises(TransportError, match=message) as raised:
        open_log(str(path))
    assert raised.type is kind  # A worker retries `Unavailable` for ever.


def test_a_file_deleted_while_in_use_takes_no_more_records(log, path):
    reader, writer = log.reader("t"), log.writer()
    path.unlink()
    for use in (lambda: writer.publish([("t", None, b"a")]), reader.ends, log.writer):
        with pytest.raises(TransportError, match="deleted or replaced"):
            use()
    assert not path.exists()


def test_a_long_lock_holds_up_writers_but_not_readers(log, path, monkeypatch):
    monkeypatch.setattr(database, "LOCK_WAIT_SECONDS", 0.05)
    writer = log.writer()
    writer.publish([("t", None, b"a")])
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(Unavailable, match="lock"):
            writer.publish([("t", None, b"b")])
        assert values(open_log(str(path)), "t") == [b"a"]
    writer.publish([("t", None, b"c")])
    assert values(log, "t") == [b"a", b"c"]


@pytest.mark.parametrize("records", [3, 30], ids=["held in memory", "spooled"])
def test_a_full_disk_publishes_nothing_until_there_is_room(log, records):
    writer = log.writer("role")
    large = [("t", None, bytes(900_000))] * records
    with no_file_past(1_000_000), pytest.raises(Unavailable, match=r"full|cannot write"):
        writer.publish(large)
    assert values(log, "t") == []
    writer.publish(large)
    assert len(values(log, "t")) == records


def test_compaction_takes_only_records_that_are_old_and_replaced(log, monkeypatch):
    log.create([TopicSpec("c", ordered=True, compact_after_days=14)])
    writer = log.writer()
    for day, keys in {0: [b"a", b"only"], 10: [b"a"], 15: [b"a"]}.items():
        with monkeypatch.context() as clock:
            clock.setattr(time, "time", lambda day=day: day * 86_400)
            writer.publish((topic, key, b"%d" % day) for topic in "ct" for key in keys)

    records = read_to_end(log.reader("c", {0: 0}))
    assert [record[1:2] + record[3:] for record in records] == [
        (1, b"only", b"0"),
        (2, b"a", b"10"),
        (3, b"a", b"15"),
    ]
    assert len(values(log, "t")) == 4
