"""Files as each version of a format wrote them. They are never written again."""

import pickle

import numpy as np
import pytest

import jaxqgsf as qg
from experiments.hard_models import rooms
from jaxqgsf._storage.versions import save_arrays
from tests import plain
from tests.cases import ROOT, assert_same, scalar

STORED = ROOT / "tests" / "stored"
TREE = qg.GSF(capacity=4, reduction="tree")


def test_an_indicator_of_version_1():
    assert_same(qg.Indicator.load(STORED / "indicator-1.json").variances, np.array([0.02, 0.03]), 0)


@pytest.mark.parametrize("method", [qg.KalmanFilter(), qg.GSF(capacity=2), TREE], ids=repr)
def test_a_filter_state_of_version_1_is_taken_up_by_any_method(method):
    start, model = qg.FilterState.load(STORED / "state-1.npz"), scalar(0.0)
    found = qg.filter(model, [4.0], [0.0], start=start, method=method)
    expected = plain.kalman(model, np.array([[3.0], [4.0]]), np.zeros((2, 1)))
    assert_same(
        (found.mean, found.cov, found.final.steps), (expected.mean[1:], expected.cov[1:], 2)
    )


def test_a_filter_state_of_version_2_goes_on_from_its_last_reading():
    """It is a random walk's, from N(0, 1), after a reading of 3 at the time 1,700,000,000.25."""
    start = qg.FilterState.load(STORED / "state-2.npz")
    walk = qg.Model(A=0, C=1, Q=1, R=1, initial_mean=0, initial_cov=1, quantizer=None)
    model = qg.discretize(walk, times=[1_700_000_002.75])
    found = qg.filter(model, [5.5], start=start, method=qg.KalmanFilter())
    assert_same((found.mean, found.cov, found.final.steps), (4.5, 0.75, 2), 1e-6)


def test_a_filter_state_of_version_3_has_each_sensors_own_mixture():
    """It is from `rooms(2)`, after the first five of these readings."""
    y, start = np.repeat([[0.0, 1], [1, 0]], 5, 0), qg.FilterState.load(STORED / "state-3.npz")
    method = qg.GSF(qg.Indicator.pretrained(4), 16, reduction="tree")
    whole = qg.filter(rooms(2), y, method=method)
    bare = qg.FilterState(start.mixture, start.steps, start.status)
    kept, lost = (qg.filter(rooms(2), y[5:], start=x, method=method).mean for x in (start, bare))
    assert np.abs(kept - whole.mean[5:]).max() < 0.2 * np.abs(lost - whole.mean[5:]).max()


def test_a_filter_state_of_version_4_has_the_quantizers_memory():
    """It is from a sensor that sends on a delta of 0.5, and has sent 3."""
    model, start = (
        scalar(quantizer=qg.SendOnDelta(0.5)),
        qg.FilterState.load(STORED / "state-4.npz"),
    )
    cells = qg.filter(model, [np.nan], [0.0], start=start, method=qg.KalmanFilter()).cells
    assert_same(cells, (2.5, 3.5))


def test_a_model_file_of_version_3_sends_on_delta():
    assert_same(qg.load_model(STORED / "model-3.toml").quantizer, qg.SendOnDelta(0.5))


def test_a_monte_carlo_result_of_version_3_has_a_cost():
    assert qg.MonteCarloResult.load(STORED / "study-3.npz")["ours"].mean("cost") == 2


def test_a_monte_carlo_result_of_version_1():
    scores = qg.MonteCarloResult.load(STORED / "study-1.npz")["ours"]
    assert list(scores.failed) == [1] and scores.mean("mse") == 2 and scores.mean("nees") == 1.5


def test_a_monte_carlo_result_of_version_2_lists_the_runs_of_an_earlier_release():
    result = qg.MonteCarloResult.load(STORED / "study-2.npz")
    assert result.earlier_runs.tolist() == [0] and result["ours"].mean("mse") == 2


@pytest.mark.parametrize("kind", [qg.FilterState, qg.MonteCarloResult, qg.Indicator])
def test_other_files_are_refused_and_nothing_is_unpickled(kind, tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps({"version": 1}))
    (tmp_path / "short").write_bytes((STORED / "state-1.npz").read_bytes()[:300])
    np.savez(tmp_path / "objects.npz", format=np.array([{}], object))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a saved"):
            kind.load(path)


def test_a_file_holds_just_its_arrays_and_no_objects(tmp_path):
    path = tmp_path / "study.npz"
    save_arrays(path, "monte carlo", {"level": 0.9})
    with pytest.raises(ValueError, match="level holds Python objects"):
        save_arrays(path, "monte carlo", {"level": None})
    with np.load(path) as file:
        assert set(file) == {"format", "version", "level"} and file["level"] == 0.9
