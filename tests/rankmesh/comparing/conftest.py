import pytest
import tomli_w

from rankmesh.comparing.api import Comparison
from tests.rankmesh.comparing.support import SMALL


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "small.toml"
    path.write_text(tomli_w.dumps(SMALL))
    return path


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr(Comparison, "report", lambda self: None)
