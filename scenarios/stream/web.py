"""A client for Prometheus' and Alertmanager's HTTP APIs. A login comes from the environment, and is never stored."""

import os
import ssl
from collections.abc import Generator
from typing import Any

import httpx

from broker.errors import BrokerError
from broker.mqtt.endpoint import secret
from scenarios.errors import InputError

TIMEOUT = 60.0
FIRST_RETRY = 0.25
"""Seconds. The pause doubles with each failure, up to `SLOWEST_RETRY`."""
SLOWEST_RETRY = 10.0
_MOST_SHOWN = 300


class AwayError(Exception):
    """The server cannot be used now, but may be later."""


class RefusedError(AwayError):
    """It will not be, unless somebody changes something."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class _Login(httpx.Auth):
    """Read anew for each request, since a token in a file may be replaced while a watch runs."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix

    def header(self) -> str | None:
        prefix, user = self._prefix, os.environ.get(f"{self._prefix}_USERNAME")
        try:
            password, token = secret(f"{prefix}_PASSWORD"), secret(f"{prefix}_TOKEN")
        except BrokerError as error:
            raise RefusedError(str(error)) from None
        if (password and not user) or (token and user):
            raise RefusedError(f"set {prefix}_USERNAME and {prefix}_PASSWORD, or else {prefix}_TOKEN")
        if token and not (token.isascii() and token.isprintable()):
            raise RefusedError(f"{prefix}_TOKEN holds a character that no token has")
        if user:
            return next(httpx.BasicAuth(user, password or "").auth_flow(httpx.Request("GET", "/"))).headers[
                "Authorization"
            ]
        return token and f"Bearer {token.strip()}"

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        if header := self.header():
            request.headers["Authorization"] = header
        yield request


class Server:
    def __init__(self, name: str, url: str, ca_file: str | None) -> None:
        """`name` is Prometheus or Alertmanager. Redirects are not followed, so a login goes only to this URL."""
        self._url, self._prefix = url.split("/api/v")[0].rstrip("/"), f"RANKMESH_{name.upper()}"
        self.name, login = f"{name} at {self._url}", _Login(self._prefix)
        try:
            login.header()
            trusted = ssl.create_default_context(cafile=ca_file)
        except RefusedError as error:
            raise InputError(str(error)) from None
        except OSError as error:
            raise InputError(f"cannot use watch.ca_file: {error.strerror or error}") from None
        self._client = httpx.AsyncClient(auth=login, verify=trusted, timeout=TIMEOUT)

    async def post(self, path: str, **content: Any) -> httpx.Response:
        return await self.request("POST", path, **content)

    async def request(self, method: str, path: str, **content: Any) -> httpx.Response:
        try:
            reply = await self._client.request(method, self._url + path, **content)
        except httpx.HTTPError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise RefusedError(f"the certificate of {self.name} is not trusted; set watch.ca_file") from None
            raise AwayError(f"cannot reach {self.name} ({str(error) or type(error).__name__})") from None
        if reply.is_success:
            return reply
        status, prefix = reply.status_code, self._prefix
        if status in (401, 403):
            advice = f"check {prefix}_USERNAME and {prefix}_PASSWORD, or {prefix}_TOKEN"
            raise RefusedError(f"{self.name} wants another login (status {status}); {advice}", status)
        if status >= 500 or status in (408, 429):
            raise AwayError(f"{self.name} is not ready (status {status}): {_cause(reply)}")
        if status in (400, 422):
            raise RefusedError(f"{self.name} refused the request: {_cause(reply)}", status)
        raise RefusedError(f"{self.name} has no {path} (status {status}); check the URL and any path prefix", status)

    async def close(self) -> None:
        await self._client.aclose()


def _cause(reply: httpx.Response) -> str:
    try:
        return str(reply.json()["error"])[:_MOST_SHOWN]
    except (ValueError, LookupError, TypeError):
        return reply.text.strip()[:_MOST_SHOWN]
