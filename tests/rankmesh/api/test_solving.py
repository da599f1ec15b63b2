import asyncio
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import rankmesh
from tests.rankmesh.api.support import QUICK, SPIKE, network

ENDLESS = {
    "problem": "rpca",
    "data": {"rows": 8, "columns": 20},
    "network": {"agents": 4},
    "solver": {"method": "paper", "c": 1e4, "lambda_nuclear": 0.5, "lambda_l1": 0.2, "max_rounds": 10**7},
    "transport": {"kind": "virtual"},
}


def test_a_frame_in_gives_frames_that_lie_the_same_way(solved):
    loads, routing = network()
    assert solved.converged and solved.duality_gap <= 1e-4
    assert solved.X.shape == loads.T.shape
    cleaned, anomalous = solved.table(), solved.frame("A")
    pd.testing.assert_index_equal(cleaned.index, loads.index)
    pd.testing.assert_index_equal(cleaned.columns, loads.columns)
    pd.testing.assert_index_equal(anomalous.columns, routing.columns)
    assert (loads - cleaned - anomalous @ routing.T).abs().max().max() < 0.3
    top = solved.anomalies().loc[1]
    assert (top["flow"], top["time"]) == SPIKE
    assert top["size"] == pytest.approx(5, abs=0.5)


def test_routing_rows_in_another_order_give_the_same_answer(solved):
    loads, routing = network()
    other = rankmesh.solve("anomalies", loads, routing=routing.iloc[::-1], **QUICK)
    assert_array_equal(other.A, solved.A)
    assert other.folder is None
    with pytest.raises(rankmesh.InputError, match="in memory"):
        rankmesh.run(other.scenario)


def test_gaps_may_be_nan_masked_marked_or_unstored():
    whole = np.outer(np.arange(1.0, 7), np.arange(2.0, 12))
    gaps = np.random.default_rng(0).random(whole.shape) < 0.2
    forms = np.where(gaps, np.nan, whole), np.ma.array(whole, mask=gaps), sparse.csr_array(whole * ~gaps)
    options = {"transport": "virtual", "lambda_nuclear": 0.2, "agents": 2}
    results = [rankmesh.solve("completion", form, **options) for form in forms]
    results.append(rankmesh.solve("completion", np.where(gaps, -101, whole), missing=-101, **options))
    for result in results:
        table = result.table().to_numpy()
        assert_array_equal(table[~gaps], whole[~gaps])
        assert_allclose(table, whole, rtol=0.05)
        assert result.A is None
    with pytest.raises(rankmesh.InputError, match="no anomalies"):
        results[0].anomalies()


async def test_both_twins_work_inside_a_running_loop(solved):
    loads, routing = network()
    twin = asyncio.ensure_future(rankmesh.solve_async("anomalies", loads, routing=routing, **QUICK))
    await asyncio.sleep(0)
    plain = rankmesh.run(solved.scenario)
    assert plain.objective == (await twin).objective == solved.objective


async def test_cancelling_winds_the_run_down(tmp_path):
    loop, begun = asyncio.get_running_loop(), asyncio.Event()

    def watch(record):
        if record["event"] == "round":
            loop.call_soon_threadsafe(begun.set)

    task = asyncio.ensure_future(rankmesh.run_async(ENDLESS, out=tmp_path, on_event=watch))
    await begun.wait()
    assert rankmesh.load_run(tmp_path).status == "running"
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    left = rankmesh.load_run(tmp_path)
    assert left.status == "interrupted" and left.X.shape == (8, 20)


def test_a_keyboard_interrupt_returns_the_estimate_so_far():
    def press(record):
        if record["event"] == "round" and record["round"] == 10:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="interrupted"):
            result = rankmesh.run(ENDLESS, on_event=press)
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.status == "interrupted" and np.isfinite(result.X).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lambda_1": 1}, "Did you mean lambda_l1"),
        ({"settings": {"solver.rnak": 2}}, "solver.rank"),
        ({"rank": 0}, "solver.rank"),
        ({"workers": -1}, "workers"),
        ({"routing": np.eye(3)}, "routing does not apply"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(rankmesh.InputError, match=cause):
        rankmesh.solve("rpca", np.ones((3, 4)), **options)


def test_the_public_names_are_lazy_and_all_exist():
    code = "import sys, rankmesh, rankmesh.cli; assert not {'numpy', 'pandas', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert [name for name in rankmesh.__all__ if not callable(getattr(rankmesh, name))] == ["SKIP"]
