import shutil

import numpy as np
import pytest

import rankmesh
from rankmesh import InputError, load_run
from rankmesh.report import write_report
from rankmesh.report.compose import build_page
from rankmesh.report.series import series_of
from scenarios.schema import with_overrides
from tests.rankmesh.report.support import HOSTILE, Parsed, altered, enlarged

pytestmark = pytest.mark.filterwarnings("error")

ALWAYS = {"objective", "convergence-rounds", "convergence-time", "convergence-bytes", "network"}
PICTURES = {
    "anomalies": {"anomaly-map", "roc"},
    "rpca": {"anomaly-map", "roc"},
    "completion": {"predicted", "completed"},
    "lasso": {"coefficients", "fit"},
}
SPLIT = {"faults.events": [{"kind": "partition", "agents": ["0", "1"], "at": 0.15}], "faults.timeout": 2}
EDGE = {"solver.method": "edge", "solver.max_rounds": 12}
ODD_RUNS = [
    ("diverged", "rpca", {"solver.method": "paper", "solver.c": 1e-3, "solver.mu": 1e3}),
    ("partitioned", "rpca", SPLIT),
    ("rank_too_low", "completion", {"data.rank": 3, "solver.rank": 1}),
    ("max_rounds", "rpca", EDGE),
    ("converged", "completion", {"network.agents": 1}),
    ("converged", "rpca", {"solver.lambda_nuclear": 1e4, "solver.lambda_l1": 1e4}),
]


def text_of(page):
    return Parsed(page.html()).text


@pytest.mark.parametrize("problem", PICTURES)
def test_each_problem_has_its_own_picture(make, undrawn, problem):
    page = undrawn(make(problem))
    assert page.figures.keys() >= ALWAYS | PICTURES[problem]
    assert text_of(page).index("Converged") < text_of(page).index("the lower bound that the agents proved")


def test_the_curves_end_at_the_summarys_figures(make, undrawn):
    run = make("rpca")
    figures = undrawn(run).figures
    for name, key in (("rounds", "rounds"), ("time", "time"), ("bytes", "bytes_delivered")):
        line, _, end, tolerance = figures[f"convergence-{name}"].axes[0].lines
        assert end.get_xdata()[0] == run.summary[key]
        assert end.get_ydata()[0] <= tolerance.get_ydata()[0] < line.get_ydata()[0]


@pytest.mark.parametrize(("status", "problem", "overrides"), ODD_RUNS)
def test_every_outcome_is_told_with_its_reason(make, undrawn, status, problem, overrides):
    run = make(problem, overrides)
    text = text_of(undrawn(run))
    assert run.status == status and run.reason[1:] in text
    assert ("Converged" in text) == (status == "converged")
    assert ("not a proven answer" in text) == (status not in ("converged", "diverged"))


@pytest.mark.slow
@pytest.mark.parametrize(("status", "problem", "overrides"), ODD_RUNS)
def test_every_outcome_is_drawn(make, tmp_path, status, problem, overrides):
    out = write_report([make(problem, overrides)], tmp_path / "report.html", tmp_path / "figures")
    names = Parsed(out.read_text("utf-8")).drawings
    assert {path.name for path in (tmp_path / "figures").iterdir()} == {
        f"{name}.{format}" for name in names for format in ("png", "svg")
    }
    assert "network" in names


def test_consensus_is_drawn_for_each_agent(make, undrawn):
    run = make("rpca", EDGE)
    drawn = {line.get_ydata()[-1] for line in undrawn(run).figures["consensus-q"].axes[0].lines}
    assert drawn == set([record for record in run.trace if record["event"] == "round"][-1]["consensus_Q"].values())


def test_a_fault_is_drawn_where_it_happened(hostile, undrawn):
    figures = undrawn(hostile).figures
    bar = figures["faults"].axes[0].collections[0].get_paths()[0].get_extents()
    band = figures["convergence-time"].axes[0].patches[0]
    assert (bar.x0, bar.x1) == pytest.approx((0.1, 0.2))
    assert (band.get_x(), band.get_width()) == pytest.approx((0.1, 0.1))


@pytest.mark.parametrize("kept", [(), ("scenario.toml",), ("scenario.toml", "outline.json", "trace.jsonl")])
def test_a_run_killed_at_any_moment(make, undrawn, tmp_path, kept):
    for name in (".lock", *kept):
        shutil.copy(make("rpca").folder / name, tmp_path)
    if "trace.jsonl" in kept:
        (tmp_path / "trace.jsonl").write_bytes((tmp_path / "trace.jsonl").read_bytes()[:-700])
    run = load_run(tmp_path)
    page = undrawn(run)
    assert "interrupted" in text_of(page) and "left no estimate" in text_of(page)
    assert (page.figures.keys() >= ALWAYS) == ("trace.jsonl" in kept)
    assert "1 of 2 runs converged" in text_of(undrawn(run, make("lasso")))


@pytest.mark.parametrize("problem", PICTURES)
def test_without_the_inputs_the_estimate_is_still_drawn(make, undrawn, problem):
    page = undrawn(altered(make(problem), dataset=None))
    assert len(page.figures.keys() & PICTURES[problem]) == 1
    assert "the lower bound that the agents proved" in text_of(page)


def test_an_estimate_of_nans_is_not_drawn(make, undrawn):
    run = make("rpca", {"answer.incidents": False})
    page = undrawn(altered(run, arrays={name: array * np.nan for name, array in run.arrays.items()}))
    assert "anomaly-map" not in page.figures and "nothing in it to draw" in text_of(page)


def test_a_thousand_agents_and_a_table_too_large_to_form(make, undrawn):
    page = undrawn(enlarged(make("completion")))
    assert page.figures.keys() >= ALWAYS | PICTURES["completion"] | {"consensus-q"}
    assert "1,000 agents and 2,000 links" in text_of(page) and "too large" in text_of(page)


@pytest.mark.slow
def test_the_report_of_a_huge_run_stays_small(make):
    assert len(build_page([enlarged(make("completion"))]).html()) < 3e6


@pytest.mark.slow
def test_a_spectrum_run_has_its_map(undrawn):
    settings = {"transport.kind": "virtual", "network.agents": 6, "solver.select": "noise", "solver.max_rounds": 30}
    run = rankmesh.run("spectrum", settings=settings)
    assert "spectrum-map" in undrawn(run).figures


def test_names_stay_text(hostile_report):
    page = Parsed(hostile_report.read_text("utf-8"))
    assert HOSTILE[0] in page.text and "<img src=x onerror=alert(1)>" in page.text
    assert not any(tag == "script" or "onerror" in attrs for tag, attrs in page.tags)
    assert not set(page.text) & set("\x00\x1b\u202e")
    assert HOSTILE[1] in page.words_in("network")
    assert any(word.startswith("東京") for word in page.words_in("network"))


def test_runs_of_different_problems_are_overlaid(make, partial, undrawn):
    page = undrawn(*map(make, PICTURES), partial)
    assert page.figures.keys() >= set().union(ALWAYS, *PICTURES.values(), {"roc-compared", "faults"})
    assert len(page.figures["convergence-bytes"].legends[0].texts) == 5


def varied(run, **settings):
    return altered(run, scenario=with_overrides(run.scenario, {k.replace("__", "."): v for k, v in settings.items()}))


def test_runs_are_named_by_the_fewest_settings_that_tell_them_apart(make):
    run = make("lasso")
    runs = [varied(run, solver__method="edge", solver__max_rounds=7), run]
    assert [one.name for one in series_of(runs)] == ["method=edge", "method=tree"]
    assert len({one.name for one in series_of([run, run, altered(run, folder=None)])}) == 3


@pytest.mark.parametrize("seeds", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_in_a_sweep_the_seeds_of_a_cell_share_a_colour(make, undrawn, seeds):
    run = make("lasso")
    page = undrawn(*(varied(run, seed=seed, faults__loss=loss / 10) for loss in range(5) for seed in range(seeds)))
    figure = page.figures["convergence-rounds"]
    assert [text.get_text() for text in figure.legends[0].texts] == [f"loss={loss / 10:g}" for loss in range(5)]
    assert sum(line.get_markersize() == 7 for line in figure.axes[0].lines) == 5 * seeds
    assert text_of(page).count(f"{seeds} of {seeds}") == 5


def test_bad_requests_are_refused_before_anything_is_written(make, tmp_path):
    runs, out = [make("lasso")], tmp_path / "report.html"
    for arguments, message in (
        (([], out), "at least one run"),
        ((runs, tmp_path), "is a folder"),
        ((runs, out, runs[0].folder / "summary.json"), "is a file"),
        ((runs, out, tmp_path, ["gif"]), "gif"),
    ):
        with pytest.raises(InputError, match=message):
            write_report(*arguments)
    assert list(tmp_path.iterdir()) == []
