"""The embedded broker's child process: `python keeper.py PROGRAM PORT CONFIGURATION`.

It prints the broker's process id once the port answers, and ends the broker when its standard input closes, which
happens however the parent dies. It imports nothing of rankmesh, so that it starts quickly.
"""

import logging
import os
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


def main(program: str, port: int, configuration: str) -> None:
    parent = os.getppid()
    mosquitto = None
    try:
        # Both brokers read their file once, so it is gone before the parent hears that they are up.
        with tempfile.TemporaryDirectory(prefix="rankmesh-") as folder:
            path = Path(folder, "broker.toml" if program == "iotcore" else "mosquitto.conf")
            path.write_text(configuration, encoding="utf-8")
            if program == "iotcore":
                from iotcore import IotCoreBroker

                logging.disable()
                native = IotCoreBroker(config_path=str(path))
                native.check_ports()
                broker = threading.Thread(target=native.run_forever, daemon=True)
            else:
                quiet = subprocess.DEVNULL
                mosquitto = subprocess.Popen([program, "-c", str(path)], stdin=quiet, stdout=quiet)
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
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
