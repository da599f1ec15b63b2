"""A client for Prometheus' and Alertmanager's HTTP APIs, whose errors say whether waiting may help."""

import re
import ssl
from typing import Any
from urllib.request import getproxies

import httpx
import socksio

from readers.errors import InputError

TIMEOUT = 60.0
FIRST_RETRY = 0.25
"""Seconds. The pause doubles with each failure, up to `SLOWEST_RETRY`."""
SLOWEST_RETRY = 10.0
_MOST_SHOWN = 300
_ENDPOINT = re.compile(r"/api/v\d+(/(query|query_range|alerts))?$")
"""A URL may be given with this at its end. Anywhere else it is part of a prefix, as behind Kubernetes' proxy."""


class AwayError(Exception):
    """The server cannot be used now, but may be later."""


class RefusedError(AwayError):
    """It will not be, unless somebody changes something."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Server:
    def __init__(self, name: str, url: str, ca_file: str | None, login: httpx.Auth, login_advice: str) -> None:
        """`name` is Prometheus or Alertmanager. Redirects are not followed, so a login goes only to this URL."""
        self._url = _ENDPOINT.sub("", url.rstrip("/"))
        self._login_advice = login_advice
        self.name = f"{name} at {self._url}"
        try:
            trusted = ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise InputError(f"cannot use watch.ca_file: {error.strerror or error}") from None
        try:
            self._client = httpx.AsyncClient(auth=login, verify=trusted, timeout=TIMEOUT)
        except (ValueError, httpx.InvalidURL):
            # The cause would quote the proxy's URL, which may hold a password.
            raise InputError(
                "cannot use the proxy settings of the environment. HTTP_PROXY, HTTPS_PROXY and ALL_PROXY take an "
                "http://, https:// or socks5:// URL, and NO_PROXY takes hosts"
            ) from None

    async def post(self, path: str, **content: Any) -> httpx.Response:
        return await self.request("POST", path, **content)

    async def request(self, method: str, path: str, **content: Any) -> httpx.Response:
        try:
            reply = await self._client.request(method, self._url + path, **content)
        except (httpx.HTTPError, socksio.SOCKSError) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise RefusedError(f"the certificate of {self.name} is not trusted; set watch.ca_file") from None
            proxy = "; a proxy is set in the environment" * bool(getproxies().keys() & {"all", "http", "https"})
            raise AwayError(f"cannot reach {self.name} ({str(error) or type(error).__name__}{proxy})") from None
        if reply.is_success:
            return reply
        status = reply.status_code
        if reply.next_request is not None:
            target = str(reply.next_request.url.copy_with(userinfo=b"", query=None, fragment=None)).removesuffix(path)
            raise RefusedError(
                f"{self.name} redirects to {target[:_MOST_SHOWN]} (status {status}), which is not followed. Give that "
                f"URL if it is the server's. If it is a login page, {self._login_advice}",
                status,
            )
        if status in (401, 403):
            raise RefusedError(f"{self.name} wants another login (status {status}); {self._login_advice}", status)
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
