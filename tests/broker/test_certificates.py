"""The manual's recipe, and the causes given for a refused certificate, under the checks of Python 3.13."""

import re
import ssl
import subprocess
from dataclasses import replace

import pytest

from broker.mqtt import BrokerError, Connection
from tests.mosquitto import Mosquitto, require
from tests.rankmesh.deploy.support import ROOT

(RECIPE,) = re.findall(r"```sh\n(NAMES=.*?)```", (ROOT / "docs/deployment.md").read_text("utf-8"), re.S)
WITHOUT_VERIFYING = RECIPE.partition("openssl verify")[0]

# What mosquitto-tls(7) leads to: the usual v3_ca extensions, and none at all on the server's certificate.
WITHOUT_KEY_USAGE = WITHOUT_VERIFYING.replace("keyUsage = critical,keyCertSign,cRLSign\n", "").replace(
    "-extfile tls.cnf -extensions server", ""
)


@pytest.fixture(autouse=True)
def strict(monkeypatch):
    def create(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", create)


def follow(recipe, folder):
    require("openssl")
    subprocess.run([require("sh"), "-e", "-c", recipe], cwd=folder, check=True, capture_output=True)


def broker_after(recipe, tmp_path):
    broker = Mosquitto(tmp_path, tls=True)
    follow(recipe, broker.folder)
    return broker


async def refusal(endpoint):
    with pytest.raises(BrokerError) as caught:
        await Connection(endpoint, 1000, patience=600).__aenter__()
    return str(caught.value)


async def test_the_manuals_recipe_passes(tmp_path):
    with broker_after(RECIPE, tmp_path) as broker:
        for host in ("127.0.0.1", "localhost"):
            async with Connection(replace(broker.endpoint(), host=host), 1000) as connection:
                assert connection.publish("t", b"") and await connection.flush(30)


@pytest.mark.parametrize(
    ("recipe", "cause"),
    [
        (WITHOUT_KEY_USAGE, "no keyUsage extension"),
        (WITHOUT_VERIFYING.replace("critical,CA:TRUE", "CA:TRUE"), "fails the strict checks"),
        (WITHOUT_VERIFYING.replace("-days 825", "-days -1"), "Renew it"),
        (WITHOUT_VERIFYING.replace(",IP:127.0.0.1", ""), "add 127.0.0.1 to its subjectAltName"),
    ],
    ids=["key-usage", "constraints", "expired", "host"],
)
async def test_a_fault_in_the_certificates_is_not_blamed_on_the_ca_file(tmp_path, recipe, cause):
    with broker_after(recipe, tmp_path) as broker:
        message = await refusal(broker.endpoint())
    assert cause in message and "file" not in message


async def test_an_unknown_authority_is_told_from_a_wrong_one(tmp_path):
    with broker_after(RECIPE, tmp_path) as broker:
        follow(RECIPE, tmp_path)
        assert "--ca-file" in await refusal(replace(broker.endpoint(), ca_file=None))
        assert "ca.pem' did not sign it" in await refusal(replace(broker.endpoint(), ca_file=tmp_path / "ca.pem"))
