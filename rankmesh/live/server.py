"""A read-only HTTP server in a thread of its own. It only shows what a view gives it."""

import contextlib
import re
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Protocol

from prometheus_client import CollectorRegistry, Metric, generate_latest

from rankmesh.report.page import Page
from scenarios.errors import InputError

MOST_SHARE = 0.1
"""Of all time, for making each of the two answers. The agents may be in this process, and must not be kept waiting."""
IDLE_SECONDS = 10.0
_ADDRESS = re.compile(r"(?:(?:\[(?P<six>[0-9a-fA-F:.]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})", re.ASCII)
_REFRESH = """
(async function refresh() {
    await new Promise(wake => setTimeout(wake, 2000));
    try {
        const page = new DOMParser().parseFromString(await (await fetch(location.href)).text(), "text/html");
        document.querySelector("main").replaceChildren(...page.querySelector("main").childNodes);
        document.title = page.title;
    } catch {
        document.querySelector(".subtitle").textContent = "Not live: rankmesh has ended, or cannot be reached.";
    }
    refresh();
})();
"""


class View(Protocol):
    """Its methods are called in the server's threads, and only once it `has_begun`."""

    @property
    def has_begun(self) -> bool: ...

    def page(self) -> Page: ...

    def collect(self) -> Iterable[Metric]: ...


class _Rationed:
    """An answer that is made anew only as often as `MOST_SHARE` allows."""

    def __init__(self, kind: str, make: Callable[[], bytes]) -> None:
        self.kind, self._make = kind, make
        self._lock, self._content, self._good_until = threading.Lock(), b"", 0.0

    def content(self) -> bytes:
        with self._lock:
            if (now := time.monotonic()) >= self._good_until:
                began = time.thread_time()
                self._content = self._make()
                self._good_until = now + (time.thread_time() - began) / MOST_SHARE
            return self._content


@contextlib.contextmanager
def serving(address: str, view: View) -> Iterator[str]:
    """Yields the page's URL."""
    if not (found := _ADDRESS.fullmatch(address)) or int(found["port"]) > 65535:
        raise InputError("--listen takes HOST:PORT, as in 127.0.0.1:9310, or only a port")
    host, registry = found["six"] or found["host"] or "127.0.0.1", CollectorRegistry()
    is_six = bool(found["six"])
    registry.register(view)

    def html() -> bytes:
        page = view.page() if view.has_begun else Page("rankmesh", "Starting")
        return page.html(_REFRESH).encode()

    answers = {
        "/": _Rationed("text/html", html),
        "/metrics": _Rationed(
            "text/plain; version=0.0.4", lambda: generate_latest(registry) if view.has_begun else b""
        ),
    }

    class Handler(BaseHTTPRequestHandler):
        timeout = IDLE_SECONDS

        def handle(self) -> None:
            with contextlib.suppress(ConnectionError):
                super().handle()

        def do_GET(self) -> None:
            if (answer := answers.get(self.path.partition("?")[0])) is None:
                return self.send_error(HTTPStatus.NOT_FOUND, explain="There are only / and /metrics")
            try:
                content = answer.content()
            except InputError as error:
                return self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, explain=str(error))
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{answer.kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(content)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, format: str, *args: object) -> None:
            pass

    # Not `HTTPServer`, which looks up its own name as it starts.
    class Server(ThreadingTCPServer):
        address_family = socket.AF_INET6 if is_six else socket.AF_INET
        allow_reuse_address = daemon_threads = True

    try:
        server = Server((host, int(found["port"])), Handler)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {address}: {getattr(error, 'strerror', error)}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="rankmesh listen", daemon=True).start()
        try:
            name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if is_six else host
            yield f"http://{name}:{server.server_address[1]}/"
        finally:
            server.shutdown()
