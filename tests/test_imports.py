"""Imports run one way. Those inside functions or under TYPE_CHECKING count too, since a reader must follow them."""

import ast
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("agents", "broker", "readers", "scenarios", "rankmesh")
AGENT_LAYERS = (
    "model",
    "network",
    "algorithms",
    "schedules",
    "series",
    "prepare",
    "detect",
    "fill",
    "watch",
    "supervision",
    "agent",
    "watcher",
)


@pytest.fixture(scope="module")
def imports():
    paths = [path.relative_to(ROOT) for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    modules = {".".join(path.with_suffix("").parts).removesuffix(".__init__"): path for path in paths}
    graph = nx.DiGraph()
    for module, path in modules.items():
        for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                targets = [name if name in modules else node.module for name in names]
            else:
                targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                assert not {target.split(".")[0] for target in targets} & set(PACKAGES[:4]), (
                    f"{path}: the wheel's build rewrites only `from ... import`"
                )
            graph.add_edges_from((module, target) for target in targets if target in modules)
    assert graph.number_of_edges() > len(modules)
    return graph


def test_no_imports_run_in_a_circle(imports):
    assert [sorted(circle) for circle in nx.strongly_connected_components(imports) if len(circle) > 1] == []


def test_nothing_imports_the_aliases(imports):
    aliases = [module for module in imports if module.startswith("rankmesh.aliases.")]
    assert aliases and not any(imports.in_degree(alias) for alias in aliases)


@pytest.mark.parametrize("package", PACKAGES)
def test_no_folders_import_each_other(imports, package):
    # The containers' programs stand above the command line, but Compose files name them by these paths.
    programs = "rankmesh.deploy.container", "rankmesh.deploy.feed"
    inside = [[end.split(".") for end in edge] for edge in imports.edges if edge[0] not in programs]
    folders = nx.DiGraph(
        (a[1], b[1]) for a, b in inside if a[0] == b[0] == package and a[1:] and b[1:] and a[1] != b[1]
    )
    assert [circle for circle in nx.strongly_connected_components(folders) if len(circle) > 1] == []


def test_each_package_imports_only_those_below_it(imports):
    allowed = {package: {package} for package in PACKAGES[:3]}
    allowed |= {"scenarios": set(PACKAGES[:4]), "rankmesh": set(PACKAGES)}
    assert [edge for edge in imports.edges if edge[1].split(".")[0] not in allowed[edge[0].split(".")[0]]] == []


def test_each_layer_of_an_agent_imports_only_those_below_it(imports):
    def height(module):
        parts = module.split(".")
        return AGENT_LAYERS.index(parts[1]) if parts[0] == "agents" and set(parts[1:2]) & set(AGENT_LAYERS) else None

    layered = [(source, target) for source, target in imports.edges if None not in (height(source), height(target))]
    assert layered and [edge for edge in layered if height(edge[0]) < height(edge[1])] == []


def test_no_line_defines_several_constants():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    crowded = [
        f"{path}:{node.lineno}"
        for path in paths
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
    ]
    assert paths and crowded == []
