"""The embedded broker's child process.

Its order comes on standard input, since the broker's files hold a password and any user can read a command line. That
is one line of JSON with the arguments of `main`. The keeper prints the broker's process id once the port answers, and
ends the broker when its standard input closes, which happens however the parent dies. It imports nothing of rankmesh,
so that it starts quickly.
"""

import contextlib
import importlib
import json
import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

START_SECONDS = 20


def _await_port(port: int, broker: threading.Thread) -> bool:
    give_up = time.monotonic() + START_SECONDS
    while broker.is_alive() and time.monotonic() < give_up:
        try:
            socket.create_connection(("127.0.0.1", port), timeout=1).close()
        except OSError:
            time.sleep(0.005)
        else:
            return True
    return False


def _start_mosquitto(program: str, folder: Path) -> subprocess.Popen[bytes]:
    passwords, directory = folder / "passwords", None
    lines = [f"password_file {passwords}"]
    if sys.platform != "win32" and os.geteuid() == 0:
        # Mosquitto gives up root before it reads its passwords. The path is relative, since its new user may be
        # barred from the folders above.
        lines, directory = [f"user {_hand_over(passwords)}", f"password_file {passwords.name}"], folder
    path = folder / "mosquitto.conf"
    with path.open("a", encoding="utf-8") as configuration:
        print(*lines, sep="\n", file=configuration)
    quiet = subprocess.DEVNULL
    return subprocess.Popen([program, "-c", str(path)], stdin=quiet, stdout=quiet, cwd=directory)


def _hand_over(path: Path) -> str:
    """Let the user that Mosquitto would choose read this file and no other. Returns that user, or root if none can."""
    for user in ("mosquitto", "nobody"):
        with contextlib.suppress(LookupError, OSError):
            shutil.chown(path, user)
            path.parent.chmod(0o711)
            return user
    return "root"


def main(program: str, port: int, files: dict[str, str]) -> None:
    parent = os.getppid()
    mosquitto = None
    try:
        # Both brokers read their files once, so it is gone before the parent hears that they are up.
        with tempfile.TemporaryDirectory(prefix="rankmesh-") as folder:
            for name, text in files.items():
                Path(folder, name).touch(0o600)
                Path(folder, name).write_text(text, encoding="utf-8")
            if program == "iotcore":
                from iotcore import IotCoreBroker

                logging.disable()
                native = IotCoreBroker(config_path=str(Path(folder, "broker.toml")))
                native.check_ports()
                broker = threading.Thread(target=native.run_forever, daemon=True)
            else:
                mosquitto = _start_mosquitto(program, Path(folder))
                broker = threading.Thread(target=mosquitto.wait, daemon=True)
            broker.start()
            if not _await_port(port, broker):
                return
        print(mosquitto.pid if mosquitto else os.getpid(), flush=True)
        pipe = threading.Thread(target=os.read, args=(0, 1), daemon=True)
        pipe.start()
        # A forked copy of the parent would hold the pipe open, hence the second test.
        while pipe.is_alive() and os.getppid() == parent and broker.is_alive():
            pipe.join(0.5)
    finally:
        if mosquitto is not None:
            mosquitto.kill()
            mosquitto.wait()
        os._exit(0)  # iotcore has no way to stop


if __name__ == "__main__":
    with contextlib.suppress(ImportError):  # Now, since the order may be a while in coming.
        importlib.import_module("iotcore")
    if order := sys.stdin.readline().strip():
        main(**json.loads(order))
