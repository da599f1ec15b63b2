"""Builds the wheel, in which the repository's packages all stand under the one name `rankmesh`.

`agents/x.py` becomes `rankmesh/agents/x.py`, and `from agents.x import y` becomes `from rankmesh.agents.x import y`.
Every line keeps its number. An editable install is the repository as it is.
"""

import ast
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def nested(source: str, packages: list[str]) -> str:
    lines = source.split("\n")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and str(node.module).partition(".")[0] in packages:
            lines[node.lineno - 1] = lines[node.lineno - 1].replace("from ", "from rankmesh.", 1)
    return "\n".join(lines)


class NestingHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.staging = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        root, wheel, packages = Path(self.root), Path(self.staging.name), self.config["nested"]
        shutil.copytree(root / "rankmesh", wheel / "rankmesh")
        for package in packages:
            shutil.copytree(root / package, wheel / "rankmesh" / package)
        for path in wheel.rglob("*.py"):
            path.write_text(nested(path.read_text("utf-8"), packages), "utf-8", newline="\n")
        # This puts the aliases on the path after site-packages, where any other owner of their names comes first.
        (wheel / "rankmesh-aliases.pth").write_text("rankmesh/aliases\n")
        build_data["force_include"][str(wheel)] = "/"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.staging.cleanup()
