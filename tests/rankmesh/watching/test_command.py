"""`watch` on the command line, and the other commands on its folder."""

import json
import subprocess

import pytest

import rankmesh
from tests.monitoring import dated, ring, sensors
from tests.rankmesh.cli.support import Process, cli
from tests.rankmesh.watching.support import flat, lines, table, watched

VIRTUAL = ("--set", "transport.kind=virtual")
NASTY = '=cmd|<script>\x1b[2J"$x$'


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    folder, Y = tmp_path_factory.mktemp("ended"), sensors(4, 80, spikes={(1, 60): 3.0})
    Y[2, 77:] += 3
    dated(Y, ["a", NASTY, "c", "d"]).to_csv(folder / "readings.csv")
    return folder / "run", cli("watch", "rpca", folder / "readings.csv", "-o", folder / "run", *VIRTUAL)


def test_it_prints_each_event_and_labels_stay_text(ended):
    folder, done = ended
    assert done.returncode == 0 and "\x1b" not in done.stdout
    for words in (
        "learning: no incident",
        "2025-03-03T15:00  opened  #1 =cmd",
        "closed  #1",
        "2 incidents, of which 1 open",
    ):
        assert words in done.stdout
    assert {row["flow"]: row["state"] for row in table(folder / "incidents.csv")} == {
        f"'{NASTY}": "closed",
        "c": "open",
    }


def test_inspect_and_report(ended):
    folder = ended[0]
    facts = json.loads(cli("inspect", folder, "--json").stdout)
    assert (facts["status"], facts["slots"], facts["open"], facts["learning"]) == ("finished", 80, [2], False)
    assert "opened  #2 c: spike" in cli("inspect", folder, "--follow").stdout
    assert ",opened,2," in cli("inspect", folder, "--csv", "-").stdout
    assert cli("report", folder).returncode == 0
    page = (folder / "report.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page and page.count("<figure") == 3
    with pytest.raises(rankmesh.InputError, match="holds a watch"):
        rankmesh.load_run(folder)


def test_a_scenario_streams_its_generated_data(tmp_path):
    done = cli("run", "demo", "-o", tmp_path, "--set", "watch.source=data", "--set", "data.columns=30", *VIRTUAL)
    assert done.returncode == 0 and "still learning: 18 more slots" in done.stdout


@pytest.mark.parametrize("form", ["lines", "csv"])
def test_a_files_bad_line_is_skipped(tmp_path, form):
    Y, path = sensors(4, 70, spikes={(1, 60): 3.0}), tmp_path / "readings.txt"
    text = flat(lines(Y)) if form == "lines" else dated(Y).to_csv().splitlines()
    path.write_text("\n".join([*text[:30], "oops, oh, no, no, no, no, no", *text[30:]]))
    result = watched("rpca", path)
    assert result.spans == [("s1", 60, 60)] and result.dropped == {"bad": 1}


@pytest.mark.parametrize("across", [True, False])
def test_a_long_file_is_read_in_pages_to_the_same_effect(tmp_path, monkeypatch, across):
    Y = sensors(4, 100, spikes={(1, 60): 3.0})
    Y[2, [29, 30, 99]] = float("nan")
    frame = dated(Y).drop(dated(Y).index[70:73])
    (frame.T if across else frame).to_csv(tmp_path / "readings.csv", lineterminator="\r\n")
    watched("rpca", tmp_path / "readings.csv", out=tmp_path / "whole")
    for module in ("readers.live.pages", "scenarios.runtime.watch.replay"):
        monkeypatch.setattr(f"{module}.PAGE", 30)
    paged = watched("rpca", tmp_path / "readings.csv", out=tmp_path / "paged")
    assert any("at a time" in note["text"] for note in paged.named("note")) and paged.spans == [("s1", 60, 60)]
    assert table(tmp_path / "paged/scores.csv") == table(tmp_path / "whole/scores.csv")


def test_a_files_later_lines_change_no_earlier_slot(tmp_path):
    text = flat(lines(sensors(4, 70, spikes={})))
    (tmp_path / "readings.txt").write_text("\n".join([*text, text[240].replace("value=", "value=9"), text[9][:-14]]))
    result = watched("rpca", tmp_path / "readings.txt")
    assert not result.spans and result.dropped == {"repeated": 1, "bad": 1}


@pytest.mark.parametrize("form", ["lines", pytest.param("table", marks=pytest.mark.slow)])
def test_standard_input_over_mqtt(tmp_path, form):
    loads, routing = ring(70, changes={("a-c", 60): 250.0})
    routing.to_csv(tmp_path / "routing.csv")
    text = "\r\n".join(flat(lines(loads.to_numpy().T, list(loads)))) if form == "lines" else loads.T.to_csv()
    arguments = "watch", "anomalies", "-", "--routing", tmp_path / "routing.csv", "-o", tmp_path / "run"
    with Process(*arguments, stdin=subprocess.PIPE) as process:
        _, errors = process.communicate(text, timeout=120)
    assert process.returncode == 0, errors
    assert [row["flow"] for row in table(tmp_path / "run" / "incidents.csv")] == ["a-c"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["lasso", "-"], "anomalies or rpca"),
        (["rpca", "absent.csv"], "absent.csv"),
        (["rpca", "ftp://host"], "source must be"),
        (["rpca", "http://127.0.0.1:9"], "--query"),
        (["rpca", "-", "--query", "up"], "no other source"),
        (["rpca", "http://me:hush@127.0.0.1:9", "--query", "up"], "RANKMESH_PROMETHEUS_PASSWORD"),
        (["rpca", "mqtt://me:hush@127.0.0.1/t"], "RANKMESH_MQTT_PASSWORD"),
        (["rpca", "mqtt://127.0.0.1"], "needs a topic"),
        (["rpca", "mqtt://127.0.0.1/a#"], "whole last"),
        (["rpca", "-", "--publish", "mqtt://127.0.0.1/a/+"], "wildcards"),
        (["rpca", "-", "--alertmanager", "127.0.0.1:9093"], "http://HOST:PORT"),
        (["rpca", "-", "--step", "0"], "watch.step"),
        (["anomalies", "-", "--flows"], "only a file"),
        (["anomalies", "-", "--routing-from", "later.csv"], "TIME=FILE"),
        (["rpca", "-", "--workers", "2", *VIRTUAL], "--workers"),
    ],
)
def test_bad_input(arguments, words, tmp_path):
    done = cli("watch", *arguments, "-o", tmp_path / "run")
    assert done.returncode == 2 and words in done.stderr and "hush" not in done.stderr
    assert not (tmp_path / "run").exists()


def test_an_input_with_no_readings_says_why():
    with pytest.raises(rankmesh.InputError, match="no numeric readings: 'hello' is not"):
        watched("rpca", ["hello"] * 3)


def test_a_watch_is_not_overwritten(ended):
    done = cli("watch", "rpca", "-", "-o", ended[0])
    assert done.returncode == 2 and "--force" in done.stderr
