from dataclasses import replace

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.metrics import roc_curve

from rankmesh.reproduce import public
from rankmesh.reproduce.bench import Bench
from rankmesh.reproduce.cartography import first_halves
from rankmesh.reproduce.detectors import detection_rate, subspace_scores
from rankmesh.reproduce.planetlab import mirror_or_means
from rankmesh.reproduce.trials import Trial, choose
from rankmesh.scoring import whitened_sizes


@pytest.fixture
def spiked():
    """Loads of rank 2 plus noise, and a spike of 3 in flow 4 at time 50."""
    random = np.random.default_rng(0)
    R = (random.random((12, 20)) < 0.4).astype(float)
    flows = 10 * random.normal(size=(20, 2)) @ random.normal(size=(2, 300)) + random.normal(0, 0.05, (20, 300))
    flows[4, 50] += 3
    return R @ flows, R


@pytest.mark.parametrize("false_alarm", [0.001, 0.04, 0.5])
def test_detection_rate_is_a_point_of_the_roc_even_with_ties(false_alarm):
    random = np.random.default_rng(1)
    truth = random.random((30, 100)) < 0.1
    scores = np.maximum(random.normal(size=truth.shape) + 2 * truth, 1).round(1)
    false, true, _ = roc_curve(truth.ravel(), scores.ravel(), drop_intermediate=False)
    assert detection_rate(scores, truth, false_alarm) == pytest.approx(true[false <= false_alarm].max())


def test_the_subspace_method_blames_the_right_flow_with_the_residual_energy(spiked):
    Y, R = spiked
    scores, pca = subspace_scores(Y, R, 2), PCA(2).fit(Y.T)
    energy = ((Y.T - pca.inverse_transform(pca.transform(Y.T))) ** 2).sum(axis=1)
    np.testing.assert_allclose(scores["published"].sum(axis=0), energy)
    assert np.unravel_index(scores["published"].argmax(), (20, 300)) == (4, 50)
    assert scores["size"][4, 50] == pytest.approx(3, rel=0.1)


def test_whitening_measures_a_spike_under_far_larger_correlated_traffic(spiked):
    Y, R = spiked
    assert whitened_sizes(Y, R)[4, 50] == pytest.approx(3, rel=0.25)
    Y[0], Y[1, ::2] = np.nan, np.nan
    assert np.isfinite(whitened_sizes(Y, R)).all()
    assert not whitened_sizes(np.zeros((3, 5)), None).any()


def test_settings_owe_nothing_to_the_second_half(tmp_path):
    random = np.random.default_rng(2)
    names = ("a-a", "a-b", "b-a", "b-b")
    planted = 3.0 * (random.random((4, 80)) < 0.1)
    flows = random.normal(size=(4, 80)) + planted
    trial = Trial("t", "rpca", public.Traffic(flows, np.eye(4), names, names), flows, planted, 0.1)
    other = replace(trial, flows=np.hstack([flows[:, :40], 100 * flows[:, :40]]))
    assert choose(Bench(tmp_path / "one"), trial) == choose(Bench(tmp_path / "other"), other)


def test_calibration_samples_come_before_the_scored_ones_of_their_day():
    stamps = ["2022-07-06 10:00", "2022-07-05 12:00", "2022-07-05 09:00", "2022-07-06 11:00"]
    assert first_halves(stamps).tolist() == [True, False, True, False]


def test_the_latency_baseline_takes_the_reverse_path_where_it_can():
    guess = mirror_or_means(np.array([[np.nan, 5, np.nan], [np.nan, np.nan, 7], [np.nan, 7, np.nan]]))
    assert guess[1, 0] == 5
    assert 5 < guess[0, 2] == guess[2, 0] < 7


def test_abilene_links_carry_the_flows_that_their_names_say(shared):
    traffic = public.read_abilene(public.find(shared / "data", public.ABILENE))
    assert (traffic.R.shape, traffic.flows.shape) == ((41, 121), (121, 2016))
    for link, row in zip(traffic.link_names, traffic.R, strict=True):
        assert row[traffic.flow_names.index(link)] == 1
