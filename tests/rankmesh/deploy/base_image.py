"""A stand-in for the public Debian image, for an engine that can neither pull nor reach a registry.

It is a bare debootstrap system whose apt and pip are pointed at packages that the host has downloaded into it. So the
shipped Dockerfile runs unchanged, and really installs everything. Images are kept, under a tag that hashes their input.
"""

import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
SUITE, PYTHON = "bookworm", "3.11"


def call(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=1200, **options)
    assert done.returncode == 0, f"{command} ended with {done.returncode}:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def _tag(name, *inputs):
    return f"rankmesh-test-{name}:{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"


def _exists(tag):
    return bool(call("docker", "images", "--quiet", tag).strip())


def _debian():
    packages = re.search(r"--no-install-recommends \\\n(.*)\\\n", (ROOT / "Dockerfile").read_text())[1].split()
    tag = _tag("debian", SUITE, packages)
    if _exists(tag):
        return tag
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch) / "root"
        call(shutil.which("debootstrap") or "/usr/sbin/debootstrap", "--variant=minbase", SUITE, root)
        call("chroot", root, "apt-get", "clean")
        shutil.copy("/etc/hosts", root / "etc/hosts")
        call("chroot", root, "apt-get", "update")
        call("chroot", root, "apt-get", "install", "--yes", "--download-only", "--no-install-recommends", *packages)
        _offer_locally(root)
        call("tar", "--create", "--file", f"{scratch}/root.tar", "--directory", root, ".")
        call("docker", "import", f"{scratch}/root.tar", tag)
    return tag


def _offer_locally(root):
    pool, entries = root / "srv/debs", []
    pool.mkdir()
    for number, deb in enumerate(sorted((root / "var/cache/apt/archives").glob("*.deb"))):
        content, fields = deb.read_bytes(), call("dpkg-deb", "--field", deb)
        deb.rename(pool / f"{number}.deb")
        digest = hashlib.sha256(content).hexdigest()
        entries.append(f"{fields}Filename: ./{number}.deb\nSize: {len(content)}\nSHA256: {digest}\n")
    (pool / "Packages").write_text("\n".join(entries))
    (root / "etc/apt/sources.list").write_text("deb [trusted=yes] file:/srv/debs ./\n")
    (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /srv/wheels\n")
    # As in the public image: installing a package starts no service.
    (root / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    (root / "usr/sbin/policy-rc.d").chmod(0o755)


def base_image():
    """The tag to pass as BASE_IMAGE."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted, debian = [*project["project"]["dependencies"], *project["build-system"]["requires"]], _debian()
    tag = _tag("base", debian, wanted)
    if not _exists(tag):
        with tempfile.TemporaryDirectory() as scratch:
            download = ["download", "--only-binary=:all:", "--python-version", PYTHON, "--dest", f"{scratch}/wheels"]
            call(sys.executable, "-m", "pip", *download, *wanted)
            Path(scratch, "Dockerfile").write_text(f"FROM {debian}\nCOPY wheels /srv/wheels\n")
            call("docker", "build", "--tag", tag, scratch)
    return tag
