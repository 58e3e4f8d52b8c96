"""An HTTP server on loopback that stands before a VTN, and makes the faults that it will not.

With nothing behind it, it answers as a VTN that has one program and no events.
"""

import json
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx

from crb.consumers.dispatch.targets import PREFIX_ATTRIBUTE, Targets
from tests.support.real_vtn import SECRET

KEY = "a key for tests, and only for them"


def settings_for(url, client_id, prefix="CRB_VTN_", **others):
    fields = {"url": url, "client_id": client_id, "client_secret": SECRET, "target_key": KEY}
    return {prefix + name.upper(): str(value) for name, value in (fields | others).items()}


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes

    @property
    def path(self):
        return urlsplit(self.target).path

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query))


@dataclass
class Reply:
    status: int = 200
    body: object = b""  # Bytes, or what to write as JSON.
    headers: dict = field(default_factory=dict)


class Relay:
    """`handle` may be replaced. If it returns None, the connection is dropped with no reply."""

    def __init__(self, upstream=None, program="trial", tls=None):
        self.requests, self.handle = [], self.forward
        self._upstream, self._program = upstream, program
        self._http = httpx.Client(trust_env=False, timeout=60, verify=False)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _handler(self))
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
        self._http.close()

    @property
    def writes(self):
        return [x for x in self.requests if x.method != "GET" and x.path != "/auth/token"]

    def environment(self):
        """For both workers."""
        utility = settings_for(self.url, "crb", "CRB_UTILITY_", program=self._program)
        return settings_for(self.url, "crb") | utility

    def forward(self, request):
        if request.path == "/auth/server":
            return Reply(body={"tokenURL": f"{self.url}/auth/token"})
        if self._upstream:
            url, headers = self._upstream + request.target, request.headers
            reply = self._http.request(request.method, url, headers=headers, content=request.body)
            return Reply(reply.status_code, reply.content)
        if request.path == "/auth/token":
            return Reply(body={"access_token": f"token-{len(self.requests)}", "expires_in": 3600})
        if request.path == "/programs" and request.query["skip"] == "0":
            prefix = {"type": PREFIX_ATTRIBUTE, "values": [Targets(KEY, self._program).prefix]}
            return Reply(body=[{"id": "p", "programName": self._program, "attributes": [prefix]}])
        return Reply(body=[])


def _handler(relay):
    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            size = int(self.headers.get("Content-Length", 0))
            request = Request(self.command, self.path, dict(self.headers), self.rfile.read(size))
            relay.requests.append(request)
            if reply := relay.handle(request):
                body = reply.body if type(reply.body) is bytes else json.dumps(reply.body).encode()
                with suppress(OSError):  # The client has given up, or was killed.
                    self.send_response(reply.status)
                    for name, value in ({"Content-Length": len(body)} | reply.headers).items():
                        self.send_header(name, value)
                    self.end_headers()
                    self.wfile.write(body)

        do_GET = do_POST = do_PUT = do_DELETE = answer

        def log_message(self, *_):
            pass

    return Handler
