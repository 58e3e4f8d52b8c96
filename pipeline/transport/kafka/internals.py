"""Every use of a private part of kafka-python, each with the reason why no public call serves.

After an upgrade of the library, tests/pipeline/transport/kafka/test_internals.py says which of
them has broken.
"""

from contextlib import suppress
from typing import Any

from kafka import errors
from kafka.net import KafkaConnectionManager


class Connections(KafkaConnectionManager):  # type: ignore[misc]
    """Connections that read a broker's last answer before it hangs up.

    A broker refuses a login and closes the socket at once. When both arrive together the library
    drops the refusal, and it would pass for an outage.
    """

    async def _build_transport(self, node: Any, timeout_at: float | None = None) -> Any:
        transport = await super()._build_transport(node, timeout_at)
        receive = transport._sock_recv

        def receive_data_first() -> tuple[bytes, Exception | None]:
            data, error = receive()
            return data, None if data else error  # The next read finds the socket closed again.

        transport._sock_recv = receive_data_first
        return transport


def abandon(producer: Any) -> None:
    """Stop at once, and drop whatever is unsent.

    With records unsent, `close` raises before it has stopped the producer's thread, which could
    then still deliver them. Nor does it wake a thread that waits for a commit.
    """
    producer._closed = True
    producer._unregister_cleanup()
    producer._sender.force_close()
    producer._sender.join(timeout=0.5)
    with suppress(errors.KafkaError):
        producer._transaction_manager.authentication_failed(errors.Cancelled())


def lasting_error(producer: Any) -> Exception | None:
    """The cause behind the library's general "cannot send", which has it only as text."""
    error: Exception | None = producer._transaction_manager.last_error
    return error


def record_bytes(batch: Any) -> tuple[bytes, int]:
    """A batch's bytes, uncompressed, and where its first record starts.

    Iterating over the batch takes twice as long, and raises on a malformed header.
    """
    batch._maybe_uncompress()
    return bytes(batch._buffer), batch._pos
