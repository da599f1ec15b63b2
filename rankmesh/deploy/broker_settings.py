"""Mosquitto's settings in the broker's container: the image's own, with a password and TLS where they are given."""

import subprocess
from pathlib import Path

from broker.errors import BrokerError

USER = "rankmesh"
PASSWORD_VARIABLE = "BROKER_PASSWORD"
TLS_PORT = 8883


def configure(base: Path, password: str, tls: Path, private: Path) -> Path:
    """The file to start Mosquitto with. `tls` is a folder that may be absent, and new files go into `private`."""
    if not password:
        if tls.exists():
            raise BrokerError(f"{tls} is mounted, but the TLS port would be open to anyone; set {PASSWORD_VARIABLE}")
        return base
    lines = [line for line in base.read_text("utf-8").splitlines() if line.split()[:1] != ["allow_anonymous"]]
    # Mosquitto 2.1 deprecates password_file for a plugin that 2.0, which Debian packages, does not have.
    lines += ["allow_anonymous false", f"password_file {_password_file(password, private)}"]
    if tls.exists():
        certificate, key = _readable(tls / "server.pem"), _readable(tls / "server.key")
        lines += [f"listener {TLS_PORT}", f"certfile {certificate}", f"keyfile {key}"]
    path = private / "mosquitto.conf"
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return path


def _password_file(password: str, private: Path) -> Path:
    if not password.isprintable():
        raise BrokerError(f"{PASSWORD_VARIABLE} holds a line break or another unprintable character; remove it")
    path = private / "passwords"
    # Through its two prompts, since any user of the host can read a container's command lines.
    answers = f"{password}\n{password}\n".encode()
    subprocess.run(["mosquitto_passwd", "-c", path, USER], input=answers, stdout=subprocess.DEVNULL, check=True)
    return path


def _readable(path: Path) -> Path:
    try:
        path.read_bytes()
    except OSError as error:
        raise BrokerError(
            f"cannot read {path}: {error.strerror}. Mount a file there that has mode 644, since the broker is not its "
            "owner, and keep it in a folder of mode 700"
        ) from None
    return path
