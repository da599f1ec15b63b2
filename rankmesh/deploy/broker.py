"""The broker's container: Mosquitto, until its clients have come and gone. With `check`, its health check."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

PORT = 1883
URL = f"mqtt://broker:{PORT}"
FIRST_CLIENT_SECONDS, IDLE_SECONDS = 300.0, 5.0
_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x0a\x00\x00"
_ACCEPTED, _DISCONNECT = b"\x20\x02\x00\x00", b"\xe0\x00"
_ESTABLISHED = "01"


def has_clients() -> bool:
    """From the kernel's table of sockets. The health check, whose two ends have one address, does not count."""
    for table in Path("/proc/net").glob("tcp*"):
        for line in table.read_text().splitlines()[1:]:
            _, local, remote, state = line.split()[:4]
            address, port = local.split(":")
            if int(port, 16) == PORT and state == _ESTABLISHED and not remote.startswith(address):
                return True
    return False


def serve() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    mosquitto = subprocess.Popen(["mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"])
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
    with socket.create_connection(("127.0.0.1", PORT), timeout=10) as link:
        link.sendall(_CONNECT)
        answer = link.recv(len(_ACCEPTED))
        link.sendall(_DISCONNECT)
    return int(answer != _ACCEPTED)


def visit() -> None:
    """Be a client for a moment, so that a broker for which there will be no run ends soon."""
    with socket.create_connection(("broker", PORT), timeout=10) as link:
        link.sendall(_CONNECT)
        time.sleep(2.0)
        link.sendall(_DISCONNECT)


if __name__ == "__main__":
    sys.exit(check() if sys.argv[1:] == ["check"] else serve())
