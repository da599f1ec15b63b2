import pytest

import rankmesh
from tests.rankmesh.api.support import QUICK, network


@pytest.fixture(scope="session")
def solved(tmp_path_factory):
    loads, routing = network()
    return rankmesh.solve("anomalies", loads, routing=routing, out=tmp_path_factory.mktemp("solved"), **QUICK)
