import pytest

from broker.embedded import EmbeddedBroker
from tests.mosquitto import Mosquitto


@pytest.fixture(scope="module", params=["embedded", "mosquitto"])
def endpoint(request, tmp_path_factory):
    embedded = request.param == "embedded"
    with EmbeddedBroker(200, 10_000) if embedded else Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker.endpoint if embedded else broker.endpoint()
