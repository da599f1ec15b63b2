import numpy as np
import pytest

import rankmesh
from agents import codec
from agents.schedules import compression
from agents.schedules.codes import Code
from agents.schedules.compression import Channel, Compressed
from agents.shard import Compression
from tests.runs import FIRST_ORDER, assert_optimal, run, scaled, small_problem

KINDS = [Compression("float16"), Compression("top-k"), *(Compression("quantize", bits) for bits in (2, 4, 8, 16))]
LOSSY = {"loss": 0.3, "delay_ms": 20, "jitter_ms": 15, "duplicate": 0.1}
slow = pytest.mark.slow


class Pair(rankmesh.Message):
    x: rankmesh.Array
    count: int


def crossed(compressed):
    return codec.decode(Compressed, *codec.encode(compressed))


@pytest.mark.parametrize("how", KINDS, ids=str)
@pytest.mark.parametrize("shape", [(7,), (5, 41), (90, 3), (40, 1), (2, 3, 5)])
def test_repeated_codes_close_in_on_any_array(how, shape):
    random = np.random.default_rng(0)
    for array in (random.standard_cauchy(shape), 1e200 * random.random(shape), 1e-200 * (random.random(shape) < 0.1)):
        known, size = np.zeros(shape), np.abs(array).max() or 1
        for _ in range(100):
            before, known = known, Code.of(array, known, how).after(known, how)
            assert np.linalg.norm((array - known) / size) <= np.linalg.norm((array - before) / size) + 1e-15
        assert np.abs(array - known).max() <= 1e-6 * size


@pytest.mark.parametrize(("how", "bits"), [(KINDS[0], 16), (KINDS[1], 5), *((how, how.bits) for how in KINDS[2:])])
def test_a_code_takes_the_bits_that_it_says(how, bits):
    array = np.random.default_rng(0).normal(size=(4, 1000))
    parts = codec.encode(Code.of(array, 0 * array, how))[1]
    assert 8 * sum(part.nbytes for part in parts) / array.size == pytest.approx(bits, abs=0.1)


@pytest.mark.parametrize("outage", [0, 30], ids=["loss", "an outage longer than its memory"])
def test_the_two_ends_of_a_lossy_link_come_to_agree(monkeypatch, outage):
    monkeypatch.setattr(compression, "MOST_KEPT", 8)
    random, how = np.random.default_rng(1), Compression("quantize", 3)
    ends, targets, heard = [Channel(how, False), Channel(how, False)], random.normal(size=(2, 3, 50)), {}
    for step in range(200):
        for n in (0, 1):
            packet = crossed(ends[n].compress(Pair(targets[n] + 0.8**step * random.normal(size=(3, 50)), step)))
            if random.random() < 0.6 and not (n == 0 and 10 <= step < 10 + outage):
                heard[n] = ends[1 - n].expand(packet) or heard[n]
            assert len(ends[n].sent) <= 8 and len(ends[n].received) <= 9
    assert packet.codes[0].scales is not None
    for n in (0, 1):
        np.testing.assert_allclose(heard[n].x, targets[n], atol=1e-12)


def test_a_change_from_an_unknown_message_is_dropped_and_the_link_begins_afresh():
    how, x = Compression("quantize"), np.arange(9.0)
    ours, theirs = Channel(how, False), Channel(how, False)
    theirs.expand(ours.compress(Pair(x, 0)))
    ours.expand(theirs.compress(Pair(x, 0)))
    theirs.received.clear()
    assert theirs.expand(ours.compress(Pair(2 * x, 1))) is None
    ours.expand(theirs.compress(Pair(x, 1)))
    np.testing.assert_array_equal(theirs.expand(ours.compress(Pair(3 * x, 2))).x, 3 * x)


QUICK = {("edge", "quantize"), ("edge", "top-k"), ("nids", "quantize"), ("paper", "float16")}


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (method, kind) if (method, kind) in QUICK else pytest.param(method, kind, marks=slow)
        for method in ("edge", "paper", *FIRST_ORDER[1:])
        for kind in ("float16", "quantize", "top-k")
    ],
)
def test_compressed_methods_reach_the_optimum_under_loss(method, kind):
    dataset, lambdas = small_problem("completion", agents=3, observed=0.9)
    assert_optimal(run(dataset, {"method": method, "compression": kind, **lambdas}, faults=LOSSY))


def test_quantize_saves_most_of_the_bytes():
    dataset, lambdas = small_problem("completion", agents=3, columns=300)
    solver = {"method": "edge", "supervision": "observer", "lambda_nuclear": 3 * lambdas["lambda_nuclear"]}
    plain, coarse = (run(dataset, {**solver, "compression": kind}).summary for kind in ("none", "quantize"))
    assert coarse["status"] == "converged" and coarse["bytes_delivered"] < plain["bytes_delivered"] / 3


@pytest.mark.parametrize(("method", "kind"), [("nids", "quantize"), ("edge", "top-k")])
def test_compression_does_not_depend_on_the_units(method, kind):
    problem = small_problem("anomalies", 1, agents=3, rows=8, columns=6, flows=8)
    solver = {"method": method, "compression": kind, "supervision": "observer", "max_rounds": 800}
    found = [run(dataset, solver | lambdas).summary for dataset, lambdas in (scaled(*problem, f) for f in (1e-9, 1e9))]
    assert [summary["status"] for summary in found] == ["converged"] * 2
    assert found[0]["rounds"] == pytest.approx(found[1]["rounds"], rel=0.3)


@slow
@pytest.mark.parametrize("method", ["nids", "pg-extra"])
def test_the_lag_of_top_k_does_not_make_a_sum_of_pulls_swing(method):
    sizes = {"network.agents": 4, "data.rows": 12, "data.columns": 10, "solver.lambda_nuclear": 1}
    solver = {"solver.compression": "top-k", "solver.supervision": "observer", "solver.max_rounds": 1500}
    assert rankmesh.run("completion", method=method, transport="virtual", settings=sizes | solver).duality_gap < 0.05
