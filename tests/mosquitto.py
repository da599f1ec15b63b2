"""A real Mosquitto on a free loopback port, which a test can kill and restart.

with Mosquitto(tmp_path, tls=True, passwords={"ann": "secret"}, acl=text) as broker:
    broker.url, broker.ca_file, broker.environ("ann"), broker.endpoint("ann")
    broker.kill(); broker.start()
"""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from broker.mqtt import Endpoint


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def require(program):
    """The program's path; skips the test where it is absent."""
    path = shutil.which(program, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    return path or pytest.skip(f"{program} is not installed")


def make_certificates(folder):
    """Write ca.pem, and server.pem with server.key for 127.0.0.1 and localhost. Returns the path of ca.pem."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "openssl.cnf").write_text("[req]\ndistinguished_name = name\n[name]\n")
    common = "req -config openssl.cnf -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    for arguments in (
        "-subj /CN=test-ca -keyout ca.key -out ca.pem "
        "-addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign",
        "-subj /CN=localhost -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=IP:127.0.0.1,DNS:localhost",
    ):
        command = [require("openssl"), *common.split(), *arguments.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / "ca.pem"


class Mosquitto:
    """`passwords` maps user names to passwords, `acl` is an ACL file's text, and `settings` are more config lines."""

    def __init__(self, folder, *, tls=False, passwords=None, acl=None, settings=("max_queued_messages 100000",)):
        self._program = require("mosquitto")
        self._process = None
        self.folder = Path(folder) / "mosquitto"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.ca_file = make_certificates(self.folder) if tls else None
        self.passwords = dict(passwords or {})
        self.log = self.folder / "mosquitto.log"
        # Started by root, Mosquitto would change to a user who cannot read the test's folder.
        lines = [f"user {getpass.getuser()}", f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true", *settings]
        lines.append(f"allow_anonymous {'false' if passwords else 'true'}")
        if tls:
            lines += [f"certfile {self.folder / 'server.pem'}", f"keyfile {self.folder / 'server.key'}"]
        if passwords:
            path = self._write("passwords", "".join(f"{user}:{word}\n" for user, word in passwords.items()))
            subprocess.run([require("mosquitto_passwd"), "-U", path], check=True, capture_output=True)
            lines.append(f"password_file {path}")
        if acl is not None:
            lines.append(f"acl_file {self._write('acl', acl)}")
        self._configuration = self._write("mosquitto.conf", "\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()

    @property
    def pid(self):
        return self._process.pid

    def environ(self, user):
        """The variables with which rankmesh logs in as `user`."""
        return {"RANKMESH_MQTT_USERNAME": user, "RANKMESH_MQTT_PASSWORD": self.passwords[user]}

    def endpoint(self, user=None):
        return Endpoint.from_url(self.url, self.ca_file, self.environ(user) if user else {})

    def start(self):
        with self.log.open("ab") as log:
            self._process = subprocess.Popen([self._program, "-c", self._configuration], stdout=log, stderr=log)
        give_up = time.monotonic() + 20
        while self._process.poll() is None and time.monotonic() < give_up:
            try:
                socket.create_connection(("127.0.0.1", self.port), timeout=1).close()
                return
            except OSError:
                time.sleep(0.01)
        self.kill()
        pytest.fail(f"Mosquitto did not start:\n{self.log.read_text()}")

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self, *settings):
        self.kill()
        with self._configuration.open("a") as configuration:
            configuration.writelines(f"{line}\n" for line in settings)
        self.start()

    def _write(self, name, text):
        path = self.folder / name
        path.touch(0o600)
        path.write_text(text)
        return path
