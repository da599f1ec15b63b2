"""The broker's container: Mosquitto, until its clients have come and gone. With `check`, its health check."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from broker.errors import BrokerError
from rankmesh.deploy.broker_settings import PASSWORD_VARIABLE, configure

PORT = 1883
URL = f"mqtt://broker:{PORT}"
SETTINGS = Path("/etc/mosquitto/mosquitto.conf")
TLS = Path("/tls")
FIRST_CLIENT_SECONDS = 300.0
IDLE_SECONDS = 5.0
_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x0a\x00\x00"
_ACCEPTED = b"\x20\x02\x00\x00"
_LOGIN_NEEDED = b"\x20\x02\x00\x05"
_DISCONNECT = b"\xe0\x00"
_ESTABLISHED = "01"


def has_clients() -> bool:
    """From the kernel's table of sockets. The health check, whose two ends have one address, does not count.

    Nor does the TLS port, so that nobody outside can end the broker early or keep it after its run.
    """
    for table in Path("/proc/net").glob("tcp*"):
        for line in table.read_text().splitlines()[1:]:
            _, local, remote, state = line.split()[:4]
            address, port = local.split(":")
            if int(port, 16) == PORT and state == _ESTABLISHED and not remote.startswith(address):
                return True
    return False


def serve() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with tempfile.TemporaryDirectory() as private:
        try:
            settings = configure(SETTINGS, os.environ.get(PASSWORD_VARIABLE, ""), TLS, Path(private))
        except BrokerError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2  # Bad input, as for the commands. Their module is too slow an import for a health check.
        return _run_until_idle(settings)


def _run_until_idle(settings: Path) -> int:
    mosquitto = subprocess.Popen(["mosquitto", "-c", settings])
    leave_at, used = time.monotonic() + FIRST_CLIENT_SECONDS, False
    try:
        while mosquitto.poll() is None:
            if has_clients():
                leave_at, used = time.monotonic() + IDLE_SECONDS, True
            elif time.monotonic() > leave_at:
                if not used:
                    print(f"no coordinator or worker connected within {FIRST_CLIENT_SECONDS:g} s", file=sys.stderr)
                return int(not used)
            time.sleep(0.25)
        return 1
    finally:
        mosquitto.terminate()
        mosquitto.wait()


def check() -> int:
    """A broker that asks for a login is up too. So the check needs no secret, whatever settings are mounted."""
    with socket.create_connection(("127.0.0.1", PORT), timeout=10) as link:
        link.sendall(_CONNECT)
        answer = link.recv(len(_ACCEPTED))
        if answer == _ACCEPTED:
            link.sendall(_DISCONNECT)
    return int(answer not in (_ACCEPTED, _LOGIN_NEEDED))


def visit() -> None:
    """Be a client for a moment, so that a broker for which there will be no run ends soon."""
    # In silence: a broker with a password would close a refused login before `has_clients` saw it.
    with socket.create_connection(("broker", PORT), timeout=10):
        time.sleep(2.0)


if __name__ == "__main__":
    sys.exit(check() if sys.argv[1:] == ["check"] else serve())
