"""What pyproject.toml declares, against what the source imports and what the platforms offer."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PACKAGES = ["rankmesh", *SETTINGS["tool"]["hatch"]["build"]["targets"]["wheel"]["hooks"]["custom"]["nested"]]
PROVIDERS = {"dateutil": "python-dateutil", "paho": "paho-mqtt"}
"""The modules whose distribution has another name."""


def by_name(lines):
    return {canonicalize_name(each.name): each for each in map(Requirement, lines)}


REQUIRED = by_name(SETTINGS["project"]["dependencies"])


def third_party_imports(path):
    """By pattern, since parsing all the source takes seconds. ruff keeps each import to a statement of its own."""
    names = re.findall(r"^ *(?:import|from(?= [\w.]+ import )) (\w+)", path.read_text("utf-8"), re.M)
    return set(names) - sys.stdlib_module_names - set(PACKAGES)


def test_every_third_party_import_is_declared():
    undeclared, seen = [], set()
    sweep = by_name(SETTINGS["project"]["optional-dependencies"]["sweep"])
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        declared = set(REQUIRED)
        if path.is_relative_to(ROOT / "rankmesh/sweep"):
            declared |= {*sweep, *sweep["dask"].extras}
        for module in third_party_imports(path):
            seen.add(module)
            if canonicalize_name(PROVIDERS.get(module, module)) not in declared:
                undeclared.append(f"{module} in {path.relative_to(ROOT)}")
    assert not undeclared
    assert {"numpy", "paho", "distributed"} <= seen


@pytest.mark.parametrize(
    ("name", "broken", "working"),
    [
        ("typer", "0.15.0", "0.18.0"),  # It crashes with current click.
        ("matplotlib", "3.8.0", "3.9.0"),  # It does not allow numpy 2.
        ("httpx", "1.0.dev6", "0.28.1"),  # Its preview has another API.
        ("pandas", "2.2.0", "2.2.2"),  # Nor does this.
        ("scipy", "1.14.1", "1.15.0"),  # Its shortest paths refuse 64-bit indices, which stops a report.
    ],
)
def test_versions_known_to_fail_are_ruled_out(name, broken, working):
    assert list(REQUIRED[name].specifier.filter([broken, working], prereleases=True)) == [working]


@pytest.mark.parametrize(
    ("platform", "system", "machine", "last_with_a_wheel"),
    [
        ("linux", "Linux", "x86_64", 15),
        ("linux", "Linux", "i686", 15),
        ("linux", "Linux", "aarch64", 14),
        ("linux", "Linux", "armv7l", 14),
        ("linux", "Linux", "ppc64le", 0),
        ("darwin", "Darwin", "arm64", 14),
        ("darwin", "Darwin", "x86_64", 14),
        ("win32", "Windows", "AMD64", 14),
        ("win32", "Windows", "ARM64", 0),
        ("freebsd14", "FreeBSD", "amd64", 0),
    ],
)
def test_iotcore_is_required_just_where_it_has_a_wheel(platform, system, machine, last_with_a_wheel):
    iotcore = REQUIRED["iotcore"]
    assert iotcore.specifier == "==0.4.0", "the table above lists this version's wheels"
    place = {"sys_platform": platform, "platform_system": system, "platform_machine": machine}
    for minor in range(11, 17):
        assert iotcore.marker.evaluate(place | {"python_version": f"3.{minor}"}) == (minor <= last_with_a_wheel)
