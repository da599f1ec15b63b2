"""Servers on loopback: small ones in a thread, and the real Prometheus and Alertmanager."""

import contextlib
import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.deploy.support import until
from tests.mosquitto import free_port, require


@contextlib.contextmanager
def serving(answer):
    """`answer(path, headers, body)` gives a status, and text or what to send as JSON. Yields the URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, content = answer(
                self.path, self.headers, self.rfile.read(int(self.headers.get("Content-Length", 0)))
            )
            body = (content if isinstance(content, str) else json.dumps(content)).encode()
            with contextlib.suppress(OSError):
                self.send_response(status)
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Daemon:
    """Its settings are JSON, which is YAML too."""

    def __init__(self, program, folder, settings, *options):
        address, self._log = f"127.0.0.1:{free_port()}", folder / f"{program}.log"
        (path := folder / f"{program}.yml").write_text(json.dumps(settings))
        self.url, self._process = f"http://{address}", None
        self._command = [require(program), f"--config.file={path}", f"--web.listen-address={address}", *options]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()

    def start(self):
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)

        def ready():
            assert self._process.poll() is None, self._log.read_text()
            with contextlib.suppress(httpx.HTTPError):
                return httpx.get(f"{self.url}/-/ready").is_success

        until(ready, "the server to start")

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def get(self, path, **parameters):
        return httpx.get(self.url + path, params=parameters).raise_for_status().json()


def prometheus(folder, target, interval):
    job = {
        "job_name": "links",
        "scrape_interval": interval,
        "static_configs": [{"targets": [target.removeprefix("http://")]}],
    }
    return Daemon("prometheus", folder, {"scrape_configs": [job]}, f"--storage.tsdb.path={folder / 'samples'}")


def alertmanager(folder, webhook):
    route = {"receiver": "test", "group_by": ["incident"], "group_wait": "200ms", "group_interval": "200ms"}
    settings = {"route": route, "receivers": [{"name": "test", "webhook_configs": [{"url": webhook}]}]}
    return Daemon(
        "prometheus-alertmanager", folder, settings, f"--storage.path={folder / 'alerts'}", "--cluster.listen-address="
    )
