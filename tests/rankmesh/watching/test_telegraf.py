"""The manual's Telegraf configuration, as messages for the manual's command."""

import re
import shlex
import signal
import tomllib

import numpy as np
import paho.mqtt.publish
import pytest

from tests.mosquitto import Mosquitto
from tests.rankmesh.cli.support import Process
from tests.rankmesh.deploy.support import ROOT, Trace, until
from tests.rankmesh.watching.support import START
from tests.rankmesh.watching.test_services import LINKS


@pytest.mark.live
def test_the_documented_configuration_feeds_the_documented_command(tmp_path):
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    settings = tomllib.loads(re.search(r"```toml\n(\[\[inputs\.snmp.*?)```", manual, re.S)[1])
    (snmp,), (mqtt,) = settings["inputs"]["snmp"], settings["outputs"]["mqtt"]
    (table,), (device_tag,) = snmp["table"], snmp["table"][0]["inherit_tags"]
    assert table["oid"] == "IF-MIB::ifXTable" and table["field"] == [{"oid": "IF-MIB::ifName", "is_tag": True}]

    interfaces = [*((device, port) for device, port, _ in LINKS), ("a", "lo")]
    rates = np.random.default_rng(0).normal(1000, 5, (len(interfaces), 100))
    rates[[0, 2], 80] += 900
    # Telegraf adds the poller as `host`, and the polled address as `agent_host`.
    messages = [
        (
            mqtt["topic"].replace(f'{{{{ .Tag "{device_tag}" }}}}', device),
            f"{table['name']},agent_host=192.0.2.{ord(device)},{device_tag}={device},host=poller,ifName={port} "
            f'ifAlias="up link",ifHCInOctets={minute}i,ifHCOutOctets={octets:.0f}i {(START + 60 * minute) * 10**9}\n',
            mqtt["qos"],
        )
        for minute, column in enumerate(np.cumsum(60 * rates, axis=1).T)
        for (device, port), octets in zip(interfaces, column, strict=True)
    ]
    (tmp_path / "links.csv").write_text("\n".join(map(",".join, LINKS)))
    command = re.search(r"rankmesh (watch .*--field ifHCOutOctets.*)", manual)[1]
    with Mosquitto(tmp_path, settings=("log_type subscribe",)) as broker:
        words = shlex.split(command.replace("mqtt://127.0.0.1", broker.url))
        with Process(*words, "-o", tmp_path / "run", cwd=tmp_path, env={"PYTHONPATH": str(ROOT)}) as watch:
            until(lambda: "telegraf/" in broker.log.read_text(), "the subscription", seconds=60)
            paho.mqtt.publish.multiple(messages, "127.0.0.1", broker.port)
            opened = Trace(tmp_path / "run").wait_for("opened")
            watch.send_signal(signal.SIGINT)
            done = watch.finish()
    assert (opened["flow"], opened["size"]) == ("a-c", pytest.approx(900, rel=0.1))
    assert done.returncode == 0 and "QoS" not in done.stderr
