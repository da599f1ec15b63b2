import pytest

from tests.rankmesh.api.support import network
from tests.rankmesh.cli.support import QUICK, cli


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    loads, routing = network()
    loads.to_csv(folder / "loads.csv")
    routing.to_csv(folder / "routing.csv")
    return folder


@pytest.fixture(scope="session")
def solving(inputs):
    return "solve", "anomalies", inputs / "loads.csv", "--routing", inputs / "routing.csv"


@pytest.fixture(scope="session")
def finished(solving, tmp_path_factory):
    """A run folder, and what the command that made it printed."""
    folder = tmp_path_factory.mktemp("finished")
    return folder, cli(*solving, *QUICK, "--out", folder)
