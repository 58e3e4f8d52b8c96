"""Shards on the workers of a Dask scheduler.

Each shard has a home, where its evidence is kept and all of its steps run. Dask cannot compute
scattered data anew, so when a home dies the caller sends that evidence again, from its own ledger.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from crb.pipeline.shards import Handle, Runner
from crb.schemas.errors import InputError, ShardsLost
from crb.version import __version__

_CONNECT_S, _ANSWER_S = 5, 60
_LOOK_EVERY_S, _CHECK_EVERY_S = 0.005, 2.0
_PATIENCE_S, _PAUSE_S = 300, 2

_Result = TypeVar("_Result")
_logger = logging.getLogger(__name__)


class Cluster(Runner):
    """It connects when it is first prepared. TLS comes from Dask's own configuration."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--cluster needs Dask: install crb with the extra `cluster`") from None
        self.address, self._dask = _checked(address), distributed
        self.workers: list[str] = []  # As of the last look; none while the scheduler is away.
        self.connected = False
        self.sent_bytes = 0  # Of evidence.
        self._client: Any = None
        self._homes: dict[int, str] = {}
        self._kept_at: WeakKeyDictionary[Handle, str] = WeakKeyDictionary()
        # What it logs of a lost connection, with tracebacks, is said once by `ShardsLost`.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)

    @property
    def shards(self) -> int:
        return len(self._homes)

    def prepare(self) -> None:
        if self._client is None:
            self._connect()
        known, workers = set(self.workers), self._ask_for_workers()
        if not workers:
            raise ShardsLost(f"the Dask scheduler at {self.address} has no workers")
        if new := sorted(set(workers) - known):
            self._require_same_release(new)
        self.workers = workers
        # A worker that has joined takes over from those that have more than their share.
        most, counts = -(-len(self._homes) // len(workers)), Counter[str]()
        for shard, home in list(self._homes.items()):
            counts[home] += 1
            if home not in workers or counts[home] > most:
                del self._homes[shard]

    def persist(self, work: Callable[[], _Result]) -> _Result:
        until_s = time.monotonic() + _PATIENCE_S
        while True:
            try:
                self.prepare()
                return work()
            except ShardsLost as error:
                if time.monotonic() > until_s:
                    raise
                _logger.warning("%s; trying again", error)
                time.sleep(_PAUSE_S)

    def keep(self, shard: int, value: object) -> Handle:
        home = self._home(shard)
        handle = self._scatter(value, home)
        self._kept_at[handle] = home
        self.sent_bytes += sum(x.nbytes for x in value) if isinstance(value, tuple) else 0
        return handle

    def share(self, value: object) -> Handle:
        """The other workers fetch it from the first."""
        return self._scatter(value, self._home(min(self._homes, default=0)))

    def holds(self, shard: int, handle: Handle) -> bool:
        return handle.status == "finished" and self._kept_at.get(handle) == self._home(shard)

    def submit(self, shard: int, step: Callable[..., object], *arguments: object) -> Handle:
        with self._reaching():
            return self._client.submit(step, *arguments, workers=[self._home(shard)], pure=False)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Dask would wait for ever for a dead home, or for a scheduler that hangs."""
        checked_s, waiting = time.monotonic(), list(handles)
        while waiting := [each for each in waiting if each.status == "pending"]:
            time.sleep(_LOOK_EVERY_S)
            if time.monotonic() > checked_s + _CHECK_EVERY_S:
                self._require_homes()
                checked_s = time.monotonic()
        if any(each.status in ("cancelled", "lost") for each in handles):
            self._require_homes()
            raise ShardsLost("the Dask scheduler has lost some of the shards")
        with self._reaching():
            return list(self._call(self._client.gather, list(handles)))

    def close(self) -> None:
        client, self._client, self.connected, self.workers = self._client, None, False, []
        self._homes, self._kept_at = {}, WeakKeyDictionary()
        if client is not None:
            with suppress(OSError):
                client.close(timeout=_CONNECT_S)

    def _connect(self) -> None:
        try:
            self._client = self._dask.Client(self.address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, RuntimeError, TypeError) as error:  # The last two are of TLS settings.
            cause = error.__cause__ or error
            raise ShardsLost(
                f"cannot reach the Dask scheduler at {self.address}: {cause}"
            ) from None
        self.connected = True

    def _ask_for_workers(self) -> list[str]:
        try:
            if self._client is None or self._client.status != "running":
                raise OSError("the connection was closed")
            return sorted(self._call(self._client.nthreads))
        except (OSError, CancelledError) as error:
            self.close()
            why = str(error) or "no answer"
            raise ShardsLost(f"the Dask scheduler at {self.address} is away: {why}") from None

    def _require_homes(self) -> None:
        alive = self._ask_for_workers()
        self.workers = [each for each in self.workers if each in alive]
        if gone := set(self._homes.values()) - set(alive):
            raise ShardsLost(f"the Dask worker at {min(gone)} is gone, with its shards")

    def _require_same_release(self, workers: list[str]) -> None:
        with self._reaching():
            found = self._call(self._client.run, _release, workers=workers, on_error="return")
        for worker, release in found.items():
            if release != __version__:
                has = (
                    f"has crb {release}"
                    if isinstance(release, str)
                    else f"cannot run crb ({release!r})"
                )
                raise ShardsLost(f"the Dask worker at {worker} {has}; it needs {__version__}")

    def _home(self, shard: int) -> str:
        if shard not in self._homes:
            if not self.workers:
                raise ShardsLost(f"no Dask worker can be reached at {self.address}")
            self._homes[shard] = min(self.workers, key=Counter(self._homes.values()).__getitem__)
        return self._homes[shard]

    def _scatter(self, value: object, home: str) -> Handle:
        with self._reaching():
            options = {"workers": [home], "hash": False, "timeout": _CONNECT_S}
            return self._call(self._client.scatter, [value], **options)[0]

    def _call(self, method: Callable[..., Any], *arguments: object, **options: object) -> Any:
        """With a time limit, which most of the client's methods lack."""
        return self._client.sync(
            lambda: method(*arguments, asynchronous=True, **options), callback_timeout=_ANSWER_S
        )

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """A step's own error passes. Dask tells of a loss by many kinds, so ask what is left."""
        try:
            yield
        except (OSError, CancelledError, self._dask.KilledWorker) as error:
            self._require_homes()
            raise ShardsLost(f"the Dask cluster failed: {error!r}") from None
        except ShardsLost:
            raise
        except Exception:
            self._require_homes()
            raise


def _release() -> str:
    return __version__


def _checked(address: str) -> str:
    scheme, _, place = address.rpartition("://")
    host, _, port = place.rpartition(":")
    if scheme not in ("", "tcp", "tls") or not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--cluster is {address!r}; write tcp://HOST:PORT or tls://HOST:PORT")
    return address
