"""kafka-python's producer, with no call that can wait for ever.

The library's commit and abort have no timeout, and its close raises before it has stopped its
thread when records are still unsent. Both take its private parts to mend.
"""

from collections.abc import Callable
from typing import Any

from kafka import KafkaProducer, errors
from kafka.net import KafkaConnectionManager, KafkaNetClient, NetworkSelector

from crb.pipeline.transport.kafka.cluster import Cluster

Finished = Callable[[float], bool]
"""Waits up to so many seconds and says whether the step is over. Raises if it failed."""

_BATCH_BYTES = 256 << 10
_TRANSACTION_TIMEOUT_MS = 600_000  # Brokers allow 15 minutes by default.
_RETRY_BACKOFF_MS = 10


class Producer(KafkaProducer):  # type: ignore[misc]
    def __init__(self, cluster: Cluster, transactional_id: str | None) -> None:
        timeout_ms = round(1000 * cluster.timeout_seconds)
        super().__init__(
            **cluster.client_config,
            kafka_client=_connected_client,
            transactional_id=transactional_id,
            transaction_timeout_ms=_TRANSACTION_TIMEOUT_MS,
            enable_idempotence=True,
            batch_size=_BATCH_BYTES,
            bootstrap_timeout_ms=timeout_ms,
            max_block_ms=timeout_ms,
            delivery_timeout_ms=_TRANSACTION_TIMEOUT_MS,
            retry_backoff_ms=_RETRY_BACKOFF_MS,
            reconnect_backoff_max_ms=1000,
            metrics_enabled=False,
        )
        if transactional_id is not None:
            # Told that its epoch is old, the library asks for a new one. A broker that is in the
            # middle of fencing it says yes, and the writer would never learn that it was replaced.
            self._transaction_manager._supports_epoch_bump = lambda: False

    def start_claim(self) -> Finished:
        return self._started(self._transaction_manager.initialize_transactions())

    def start_commit(self) -> Finished:
        return self._started(self._transaction_manager.begin_commit())

    def start_abort(self) -> Finished:
        return self._started(self._transaction_manager.begin_abort())

    def lasting_error(self) -> Exception | None:
        """The cause behind the library's general "cannot send" and "cannot commit"."""
        error: Exception | None = self._transaction_manager.last_error
        return error

    def abandon(self) -> None:
        """Stop at once, and drop whatever is unsent."""
        self._closed = True
        self._unregister_cleanup()
        self._sender.force_close()
        self._sender.join(timeout=0.5)

    def _started(self, step: Any) -> Finished:
        self._sender.wakeup()
        return lambda seconds: bool(step.wait(timeout_ms=1000 * seconds))


def _connected_client(**config: Any) -> Any:
    loop = NetworkSelector(**config)
    manager = KafkaConnectionManager(loop, **config)
    # The library accepts both settings but does not hand them on to here.
    manager.cluster.config["allow_auto_create_topics"] = False
    manager.cluster.config["retry_backoff_ms"] = _RETRY_BACKOFF_MS
    client = KafkaNetClient(loop, manager)
    connected = manager.bootstrap_async(config["bootstrap_timeout_ms"])
    client.poll(timeout_ms=config["bootstrap_timeout_ms"], future=connected)
    if not connected.succeeded():
        client.close()
        raise errors.KafkaTimeoutError("no broker answered")
    return client
