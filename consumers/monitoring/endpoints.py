"""A worker's HTTP port: /metrics, /healthz and /readyz."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from crb.consumers.monitoring.metrics import Metrics
from crb.consumers.runtime.loop import Runtime
from crb.schemas.errors import InputError

_logger = logging.getLogger(__name__)


class _Handler(WSGIRequestHandler):
    timeout = 30  # A client that falls silent must not hold its thread for ever.

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(ThreadingWSGIServer):
    def handle_error(self, request: Any, client_address: Any) -> None:
        # A probe that hangs up is routine, and by default would print a traceback among the logs.
        _logger.debug("a request from %s failed", client_address, exc_info=True)


@contextmanager
def serving(runtime: Runtime, host: str, port: int) -> Iterator[None]:
    if not host:  # As from an unset variable. To a socket it would mean every interface.
        raise InputError("--metrics-host is empty; give an address, such as 127.0.0.1")
    try:
        server = _Server((host, port), _Handler)
    except OSError as error:
        raise InputError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}; "
            "check --metrics-host and --metrics-port"
        ) from None
    server.set_app(_application(runtime))
    threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def _application(runtime: Runtime) -> WSGIApplication:
    registry = CollectorRegistry()
    registry.register(Metrics(runtime))
    metrics: WSGIApplication = make_wsgi_app(registry)

    def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        if path == "/metrics":
            return metrics(environ, start_response)
        checks = {"/healthz": runtime.alive, "/readyz": runtime.ready}
        status = HTTPStatus.NOT_FOUND
        if path in checks:
            status = HTTPStatus.OK if checks[path] else HTTPStatus.SERVICE_UNAVAILABLE
        line = f"{status.value} {status.phrase}"
        start_response(line, [("Content-Type", "text/plain")])
        return [f"{line}\n".encode()]

    return application
