"""HTTP calls to a VTN, logged in by OAuth client credentials. A failed call is not repeated."""

import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote_plus

import httpx
from pydantic_core import from_json, to_json

from crb.pipeline.transport.openadr.errors import LoginRefused, ReplyTooLarge, VtnError
from crb.pipeline.transport.openadr.settings import VtnSettings, is_loopback, safe_url
from crb.version import __version__

MAX_REPLY_BYTES = 32 << 20

_LONGEST_WAIT_S = 300.0
_RENEW_AT_SHARE = 0.8  # Of a token's life.
_TOKEN = re.compile(r"[!-~]{1,16384}")


class Connection:
    """Redirects are not followed, so the secret and the token go nowhere else."""

    def __init__(self, settings: VtnSettings) -> None:
        self.settings = settings
        self._base = safe_url(settings.required("url"), settings.variable("url"))
        self._token_url = None
        if settings.token_url:
            self._token_url = safe_url(settings.token_url, settings.variable("token_url"))
        self._client_id = settings.required("client_id")
        self._secret = settings.required("client_secret")
        self._token, self._renew_s, self._quiet_until_s = "", 0.0, 0.0
        tls = settings.tls_context()
        self._client = httpx.Client(
            verify=tls,
            timeout=settings.timeout_seconds,
            headers={"Accept": "application/json", "User-Agent": f"crb/{__version__}"},
            # Plain HTTP is for loopback alone, so it must not reach a proxy.
            mounts={"http://": None, "all://localhost": None, "all://127.0.0.1": None},
        )

    def call(
        self, method: str, path: str, query: dict[str, Any] | None = None, body: Any = None
    ) -> Any:
        """The reply's JSON. `path` holds nothing but fixed words and checked ids."""
        options: dict[str, Any] = {"params": query}
        headers = {}
        if body is not None:
            options["content"], headers["Content-Type"] = to_json(body), "application/json"
        if time.monotonic() < self._renew_s:
            try:
                return self._send(method, self._url(path), self._bearer() | headers, **options)
            except VtnError as error:
                # Some servers answer 403 to a token that has expired.
                if error.status not in (401, 403):
                    raise
        self._log_in()
        return self._send(method, self._url(path), self._bearer() | headers, **options)

    def close(self) -> None:
        self._client.close()

    def _url(self, path: str) -> httpx.URL:
        return self._base.copy_with(path=f"{self._base.path.rstrip('/')}/{path}")

    def _bearer(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self._token}"}

    def _log_in(self) -> None:
        settings, self._renew_s = self.settings, 0.0
        url = self._token_url or self._ask_for_token_url()
        self._secret = settings.required("client_secret")
        form = {
            "grant_type": "client_credentials",
            "client_id": self._client_id,
            "client_secret": self._secret,
        } | ({"scope": settings.scope} if settings.scope else {})
        asked_s = time.monotonic()
        try:
            reply = self._send("POST", url, {}, data=form)
        except VtnError as error:
            if error.status in (400, 401) and not self._token:  # Later, it may be a passing fault.
                names = f"{settings.variable('client_id')} and {settings.variable('client_secret')}"
                raise LoginRefused(f"the login was refused; check {names}. {error}") from None
            raise
        token = _field(reply, "access_token")
        if not isinstance(token, str) or not _TOKEN.fullmatch(token):
            raise VtnError(f"POST {url.path}: the reply has no usable access_token")
        life_s = float("inf")  # Then it is used until it is refused.
        with suppress(TypeError, ValueError, OverflowError):
            life_s = float(_field(reply, "expires_in"))
        self._token, self._renew_s = token, asked_s + _RENEW_AT_SHARE * life_s

    def _ask_for_token_url(self) -> httpx.URL:
        address = _field(self._send("GET", self._url("auth/server"), {}), "tokenURL")
        if not isinstance(address, str):
            hint = f"check {self.settings.variable('url')}"
            raise VtnError(f"GET /auth/server: the reply has no tokenURL; {hint}")
        return safe_url(address, "the VTN's tokenURL", allow_plain=is_loopback(self._base))

    def _send(self, method: str, url: httpx.URL, headers: dict[str, str], **options: Any) -> Any:
        what, timeout_s = f"{method} {url.host}{url.path}", self.settings.timeout_seconds
        if (wait_s := self._quiet_until_s - time.monotonic()) > 0:
            raise VtnError(f"{what}: the VTN has asked for a pause", 429, wait_s)
        deadline_s, content = time.monotonic() + timeout_s, bytearray()
        try:
            with self._client.stream(method, url, headers=headers, **options) as reply:
                for chunk in reply.iter_bytes():
                    content += chunk
                    if len(content) > MAX_REPLY_BYTES:
                        raise ReplyTooLarge(f"{what}: the reply is over {MAX_REPLY_BYTES:,} bytes")
                    if time.monotonic() > deadline_s:
                        raise httpx.ReadTimeout("")
        except httpx.TimeoutException:
            raise VtnError(f"{what}: no whole reply within {timeout_s:g} s") from None
        except httpx.HTTPError as error:
            raise VtnError(f"{what}: {self._printable(str(error) or repr(error))}") from None
        if not reply.is_success:
            wait_s = _retry_after_s(reply.headers.get("Retry-After", ""))
            self._quiet_until_s = time.monotonic() + wait_s
            why = self._printable(f"{reply.reason_phrase} {_problem(content)}".strip())
            raise VtnError(f"{what}: {reply.status_code} {why}", reply.status_code, wait_s)
        try:
            return from_json(content, allow_inf_nan=False, cache_strings="keys")
        except ValueError as error:
            raise VtnError(f"{what}: the reply is not JSON: {error}") from None

    def _printable(self, text: str) -> str:
        """A server may repeat in an error what it was sent."""
        for secret in filter(None, (self._secret, quote_plus(self._secret), self._token)):
            text = text.replace(secret, "…")
        return "".join(each if each.isprintable() else " " for each in text[:300])


def _field(reply: Any, name: str) -> Any:
    return reply.get(name) if isinstance(reply, dict) else None


def _problem(content: bytearray) -> str:
    with suppress(ValueError):
        problem = from_json(content)
        for name in ("detail", "error_description", "error", "title"):
            if isinstance(text := _field(problem, name), str):
                return f"({text})"
    return ""


def _retry_after_s(header: str) -> float:
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        if header.isdecimal():
            seconds = float(header)
        else:
            seconds = parsedate_to_datetime(header).timestamp() - time.time()
    return min(max(seconds, 0.0), _LONGEST_WAIT_S)
