import shutil
from pathlib import Path

import numpy as np
import pytest

from scenarios.building import build_dataset
from scenarios.errors import InputError
from scenarios.schema import bundled, changed_inputs, dump_scenario, load_scenario, scenario_from_dict, with_overrides


def scenario(*overrides, problem="anomalies"):
    return scenario_from_dict({"problem": problem}, Path.cwd(), overrides)


def refusal(*overrides, problem="anomalies"):
    with pytest.raises(InputError) as caught:
        scenario(*overrides, problem=problem)
    return str(caught.value)


def test_override_values():
    found = scenario("solver.method=edge", "faults.loss=0.3", "solver.nonnegative=true", "description=2024")
    assert (found.solver.method, found.faults.loss, found.solver.nonnegative) == ("edge", 0.3, True)
    assert found.description == "2024"
    assert with_overrides(found, ["solver.method="]).solver.method == "auto"
    assert with_overrides(found, {"solver.rank": np.int64(4)}).solver.rank == 4
    assert with_overrides(found, {"solver": {"rank": 4}}).solver.method == "edge"


def test_override_inside_a_list():
    assert load_scenario("crash-partition", ["faults.events.1.until=9"]).faults.events[1].until == 9
    with pytest.raises(InputError, match="has no entry 2"):
        load_scenario("crash-partition", ["faults.events.2.until=9"])


def test_paths_follow_the_file_and_overrides_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "s.toml").write_text('problem = "rpca"\n[data]\nobservations = "y.csv"\n')
    monkeypatch.chdir(tmp_path)
    found = load_scenario("a/s.toml", ["data.owners=o.csv", "transport.url=mqtts://localhost", "transport.ca_file=ca"])
    assert found.data.observations == str(tmp_path / "a" / "y.csv")
    assert (found.data.owners, found.transport.ca_file) == (str(tmp_path / "o.csv"), str(tmp_path / "ca"))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.methd=edge", "Did you mean solver.method?"),
        ("solver.loss=0.1", "Did you mean faults.loss?"),
        ("max_round=3", "Did you mean solver.max_rounds?"),
        ("solver.max-rounds=3", "Did you mean solver.max_rounds?"),
        ("solver.lambda_l1=-1", 'solver.lambda_l1 must be a number (above 0), or "auto", not -1'),
        ("solver.lambda_l1=nan", "not nan"),
        ("solver.rank=true", "not true"),
        ("solver.rank=2.5", "a whole number"),
        ("seed=-1", "seed must be"),
        ("solver=3", "solver must be a table"),
        ("format=3", "Upgrade"),
        ("problem=", "problem is missing"),
        ("edge", "not KEY=VALUE"),
        ("transport.url=http://localhost", "mqtt://HOST:PORT"),
        ("transport.url=mqtt://localhost:99999", "mqtt://HOST:PORT"),
        ("transport.ca_file=ca.pem", "mqtts://"),
        ('faults.events=[{kind="cut", agents=[1], at=0}]', "faults.events.0: a cut needs exactly two"),
        ('faults.events=[{kind="crash", agents=[1]}]', "faults.events.0.at is missing"),
        ('faults.events=[{kind="crash", agents=[1], at=true}]', "faults.events.0.at must be"),
        ('faults.events=[{kind="crash", agents=[1], at=0, untill=2}]', "Did you mean faults.events.until?"),
        ("faults.links=[{between=[1]}]", "a list of 2 names"),
        ("faults.links=[3]", "faults.links.0 must be a table"),
    ],
)
def test_one_readable_refusal(override, message):
    text = refusal(override)
    assert message in text
    assert "\n" not in text and text.count("must be") <= 1


@pytest.mark.parametrize(
    "override",
    [
        "transport.url=mqtt://me:hunter2@localhost",
        "transport.url=me:hunter2@localhost",
        "transport.url=mqtt://me:hunter2/x@localhost",
        "transport.kind=mqtt://me:hunter2@localhost",
        "transport=mqtt://me:hunter2@localhost",
        "mqtt://me:hunter2@localhost",
    ],
)
def test_password_is_never_echoed(override):
    assert "hunter2" not in refusal(override)


@pytest.mark.parametrize(
    ("problem", "overrides"),
    [
        ("completion", ["data.routing=r.csv"]),
        ("completion", ["solver.lambda_l1=1"]),
        ("lasso", ["solver.lambda_nuclear=1"]),
        ("rpca", ["data.rows=flows"]),
        ("rpca", ["data.noise=1", "data.observations=y.csv"]),
        ("rpca", ["network.agents=3", "network.edges=e.csv"]),
    ],
)
def test_settings_that_cannot_apply(problem, overrides):
    assert overrides[0].partition("=")[0] in refusal(*overrides, problem=problem)


def test_switching_method_only_warns():
    assert not load_scenario("backbone-paper").unused_settings()
    warnings = build_dataset(load_scenario("backbone-paper", ["solver.method=tree"])).warnings
    assert [warning.split()[0] for warning in warnings] == ["solver.c", "solver.mu"]


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_survive_a_dump(name, tmp_path):
    original = load_scenario(name)
    (tmp_path / "scenario.toml").write_text(dump_scenario(original, tmp_path))
    assert load_scenario(tmp_path / "scenario.toml") == original
    assert original.description == bundled()[name] != ""


def test_a_dump_moves_with_its_inputs_and_notices_changes(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    (old / "run").mkdir(parents=True)
    np.save(old / "y.npy", np.ones((3, 4)))
    original = scenario_from_dict({"problem": "rpca", "data": {"observations": "y.npy"}}, old)
    (old / "run" / "scenario.toml").write_text(dump_scenario(original, old / "run"))
    shutil.move(old, new)
    again = load_scenario(new / "run" / "scenario.toml")
    assert changed_inputs(again) == []
    np.save(new / "y.npy", np.zeros((3, 4)))
    assert changed_inputs(again) == [str(new / "y.npy")]
    assert "has changed" in build_dataset(again).warnings[0]
    assert changed_inputs(with_overrides(again, {"data.observations": new / "other.npy"})) == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    text = "problem = 'rpca'\r\ndescription = 'Zürich'\r\n[data]\r\nobservations = 'in\\y.csv'\r\n"
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    found = load_scenario(tmp_path / "s.toml")
    assert (found.description, found.data.observations) == ("Zürich", str(tmp_path / "in" / "y.csv"))


def test_unreadable_sources(tmp_path):
    (tmp_path / "s.toml").write_text("problem = rpca")
    for source, message in [
        ("backbon", "Did you mean backbone"),
        (tmp_path, "folder"),
        (tmp_path / "s.toml", "line 1"),
    ]:
        with pytest.raises(InputError, match=message):
            load_scenario(source)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("seed =\u00a01", "no-break"),
        ("description = \u201cmine\u201d", "curly"),
        ('data.observations = "C:\\Users\\y.csv"', "backslash"),
        ("data.scale_rows = True", "lower case"),
        ("faults.loss = 0,3", "with a point"),
        ("solver.method = edge", "needs quotes"),
    ],
)
def test_typing_slips_are_named(tmp_path, line, advice):
    (tmp_path / "s.toml").write_text(f'problem = "rpca"\n{line}\n', "utf-8")
    with pytest.raises(InputError, match=f"line 2.*{advice}"):
        load_scenario(tmp_path / "s.toml")


def test_a_watch_port_without_an_embedded_broker_only_warns():
    assert not load_scenario("demo", ["transport.watch_port=1884"]).unused_settings()
    (warning,) = load_scenario("lossy", ["transport.watch_port=1884"]).unused_settings()
    assert warning.startswith("transport.watch_port is ignored")


@pytest.mark.parametrize("value", ["[" * 5000 + "]" * 5000, "{a=" * 5000 + "1" + "}" * 5000], ids=["lists", "tables"])
def test_an_override_that_is_nested_too_deeply(value):
    with pytest.raises(InputError, match="nested too deeply"):
        scenario(f"data.missing={value}")
