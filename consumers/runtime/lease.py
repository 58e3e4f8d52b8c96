"""Elects the one process that holds a role, by claims and heartbeats on the `workers` topic.

The log's fencing keeps two processes from both publishing, but not a replaced one from claiming the
role again when it reconnects. So a claim is first written on the topic, and the last one holds.

Every process also writes heartbeats there. A standby measures the holder's silence in heartbeats of
its own and not by a clock, so time in which nobody could write never counts against the holder.
"""

import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from crb.pipeline.transport.feed import drain
from crb.pipeline.transport.log import (
    Log,
    OffsetsLost,
    Reader,
    Replaced,
    TransportError,
    Unavailable,
    Writer,
)
from crb.pipeline.transport.topics import workers_spec
from crb.pipeline.transport.wire.workers import Heartbeat, State, decode_heartbeats

HEARTBEAT_S = 2.0
MISSED_HEARTBEATS = 10

_MOST_ERROR_CHARACTERS = 2000

_logger = logging.getLogger(__name__)


class Lease:
    """One process's claim on a role, kept up by heartbeats.

    A plain process claims the role once, as it starts. A standby claims it when it is vacant.
    """

    def __init__(self, log: Log, program_name: str, role: str, standby: bool = False) -> None:
        self.standby = standby
        self._log, self._role = log, role
        self._name, self._topic = f"{program_name}.{role}", workers_spec(program_name).name
        self._process = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(3)}"
        self._holder: str | None = None
        self._claimed_at: int | None = None  # The offset of this process's last claim.
        self._released = False
        self._missed = 0
        self._open = False
        self._failure: TransportError | None = None
        self._reader: Reader | None = None
        self._writer: Writer | None = None
        self._lock = threading.Lock()

    @property
    def held(self) -> bool:
        return self._holder == self._process

    @property
    def wanted(self) -> bool:
        """Return whether this process should claim the role now."""
        if self.held:
            return False
        if self.standby:
            return self._released or self._missed >= MISSED_HEARTBEATS
        return self._claimed_at is None

    def open(self) -> None:
        """Let the heartbeats go out. Call it once the topic exists."""
        self._open = True

    def settle(self) -> bool:
        """Catch up on the topic, claim the role if that is due, and return whether it is held."""
        with self._lock:
            self._read()
            while self.wanted:
                if self.standby:
                    why = "has stopped" if self._released else "is silent"
                    _logger.warning("taking over, since the %s %s", self._role, why)
                self._write("claim")
                self._read()
        self.check()
        return self.held

    def check(self) -> None:
        """Raise if the heartbeats have met a failure, or shown that this process is replaced."""
        if self._failure:
            raise self._failure
        if not (self.standby or self.held or self.wanted):
            raise Replaced(f"another process has taken over as {self._name}: {self._holder}")

    def beat(self) -> bool:
        """Send a heartbeat if this process holds the role or stands by for it.

        Returns False if the lease is not open yet, or the log could not be read or written.
        """
        if not self._open:
            return False
        try:
            with self._lock:
                self._read()
                if not (self.held or self.standby):
                    return True
                self._write("active" if self.held else "standby")
                self._missed += 1
                self._read()
        except Unavailable:
            return False
        except TransportError as failure:
            self._failure = failure
            return False
        return True

    @contextmanager
    def beating(self, is_alive: Callable[[], bool]) -> Iterator[None]:
        """Send heartbeats while the block runs, and give up the role when it ends.

        They come from a thread, so that a long decision is not taken for a crash.
        """
        stopping, reachable = threading.Event(), True

        def run() -> None:
            nonlocal reachable
            while not stopping.wait(HEARTBEAT_S):
                if is_alive():
                    reachable = self.beat()

        thread = threading.Thread(target=run, name="crb-heartbeat", daemon=True)
        thread.start()
        error = None
        try:
            yield
        except Exception as cause:
            error = str(cause)[:_MOST_ERROR_CHARACTERS] or type(cause).__name__
            raise
        finally:
            stopping.set()
            thread.join()
            if self._open and (reachable or error):
                with suppress(TransportError):  # A standby then waits out the silence.
                    self._write("released" if self.held else "left", error)

    def _read(self) -> None:
        try:
            reader = self._reader = self._reader or self._log.reader(self._topic)
            for records in drain(reader, reader.ends()):
                for record, heartbeat in decode_heartbeats(records):
                    if heartbeat.role == self._role:
                        self._apply_heartbeat(heartbeat, record.offset)
        except OffsetsLost:  # What was known stays true until the topic says otherwise.
            self._reader = None
            self._read()

    def _apply_heartbeat(self, heartbeat: Heartbeat, offset: int) -> None:
        if heartbeat.state == "claim":
            if heartbeat.process == self._process:
                self._claimed_at = offset
            elif self.held and heartbeat.read_to in range((self._claimed_at or 0) + 1):
                self._claimed_at = None  # A standby's claim crossed ours, so we claim again.
            self._holder, self._released, self._missed = heartbeat.process, False, 0
        elif heartbeat.state == "active":
            self._missed = 0
        elif heartbeat.state == "released" and heartbeat.process == self._holder:
            self._released = True

    def _write(self, state: State, error: str | None = None) -> None:
        reader = self._reader if self.standby and state == "claim" else None
        heartbeat = Heartbeat(
            role=self._role,
            state=state,
            process=self._process,
            read_to=reader.positions()[0] if reader else None,
            error=error,
        )
        writer = self._writer = self._writer or self._log.writer()
        try:
            writer.publish([(self._topic, heartbeat.key, heartbeat.encode())])
        except TransportError:
            self._writer = None
            writer.close()
            raise
