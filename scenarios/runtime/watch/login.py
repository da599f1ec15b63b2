"""The login for Prometheus or Alertmanager. It comes from the environment, and is never stored."""

import os
from collections.abc import Generator

import httpx

from broker.errors import BrokerError
from broker.mqtt.endpoint import secret
from readers.live.web import RefusedError, Server
from scenarios.errors import InputError


def server_at(name: str, url: str, ca_file: str | None) -> Server:
    prefix = f"RANKMESH_{name.upper()}"
    login = _Login(prefix)
    try:
        login.header()
    except RefusedError as error:
        raise InputError(str(error)) from None
    advice = f"check {prefix}_USERNAME and {prefix}_PASSWORD, or {prefix}_TOKEN; Mimir also needs {prefix}_TENANT"
    return Server(name, url, ca_file, login, advice)


class _Login(httpx.Auth):
    """Read anew for each request, since a token in a file may be replaced while a watch runs."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self._tenant = prefix, os.environ.get(f"{prefix}_TENANT", "").strip()
        if not (self._tenant.isascii() and self._tenant.isprintable()):
            raise InputError(f"{prefix}_TENANT holds a character that no tenant's name has")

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
        if self._tenant:
            request.headers["X-Scope-OrgID"] = self._tenant
        yield request
