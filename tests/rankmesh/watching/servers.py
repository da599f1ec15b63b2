"""Servers on loopback: small ones in a thread, and the real services."""

import contextlib
import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.mosquitto import free_port, require
from tests.rankmesh.deploy.support import until


@contextlib.contextmanager
def serving(answer):
    """`answer(path, headers, body)` gives a status, text or what to send as JSON, and any headers. Yields the URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, content, *headers = answer(
                self.path, self.headers, self.rfile.read(int(self.headers.get("Content-Length", 0)))
            )
            body = (content if isinstance(content, str) else json.dumps(content)).encode()
            with contextlib.suppress(OSError):
                self.send_response(status)
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.send_header("Content-Length", str(len(body)))
                for header in headers:
                    self.send_header(*header)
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

    def __init__(self, program, folder, settings, *options, listen="--web.listen-address", ready="/-/ready"):
        address, self._log = f"127.0.0.1:{free_port()}", folder / f"{program}.log"
        self.url, self._process, self._ready = f"http://{address}", None, ready
        self._command = [require(program), f"{listen}={address}", *options]
        if settings is not None:
            (path := folder / f"{program}.yml").write_text(json.dumps(settings))
            self._command.append(f"--config.file={path}")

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
                return httpx.get(self.url + self._ready).is_success

        until(ready, "the server to start")

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def get(self, path, **parameters):
        return httpx.get(self.url + path, params=parameters).raise_for_status().json()


def prometheus(folder, target, interval, *more_targets, **job):
    targets = [url.removeprefix("http://") for url in (target, *more_targets)]
    job |= {"job_name": "links", "scrape_interval": interval, "static_configs": [{"targets": targets}]}
    return Daemon("prometheus", folder, {"scrape_configs": [job]}, f"--storage.tsdb.path={folder / 'samples'}")


@contextlib.contextmanager
def prometheus_holding(folder, samples, prefix=""):
    """Each sample is a series, a value and a Unix time."""
    text = "".join(f"{series} {value} {moment}\n" for series, value, moment in samples)
    (path := folder / "samples.txt").write_text(text + "# EOF\n")
    backfill = [require("promtool"), "tsdb", "create-blocks-from", "openmetrics", path, folder / "samples"]
    subprocess.run(backfill, check=True, capture_output=True)
    options = f"--storage.tsdb.path={folder / 'samples'}", f"--web.route-prefix={prefix or '/'}"
    with Daemon("prometheus", folder, {}, *options, ready=f"{prefix}/-/ready") as server:
        yield server


@contextlib.contextmanager
def victoria_metrics_holding(folder, samples):
    place = f"-storageDataPath={folder / 'samples'}"
    with Daemon("victoria-metrics", folder, None, place, listen="-httpListenAddr", ready="/health") as server:
        text = "".join(f"{series} {value} {moment * 1000}\n" for series, value, moment in samples)
        httpx.post(f"{server.url}/api/v1/import/prometheus", content=text).raise_for_status()

        def stored():
            httpx.get(f"{server.url}/internal/force_flush")
            found = server.get("/api/v1/query", query='sum(count_over_time({__name__!=""}[1d]) keep_metric_names)')
            return [float(one["value"][1]) for one in found["data"]["result"]] == [len(samples)]

        until(stored, "the samples to be stored")
        yield server


def node_exporter(folder):
    return Daemon("prometheus-node-exporter", folder, None, ready="/")


def alertmanager(folder, webhook, **route):
    """Its route has the default grouping and times, but for those given."""
    receiver = {"name": "test", "webhook_configs": [{"url": webhook}]}
    settings = {"route": {"receiver": "test", **route}, "receivers": [receiver]}
    return Daemon(
        "prometheus-alertmanager", folder, settings, f"--storage.path={folder / 'alerts'}", "--cluster.listen-address="
    )
