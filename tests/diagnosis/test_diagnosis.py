import jax
import numpy as np
import pytest

import jaxqgsf as qg
from tests.cases import draw, scalar


def diagnose(model, y, u, seed=0):
    return qg.diagnose(jax.random.key(seed), model, y, u, compare=False)


@pytest.mark.optimised
def test_a_right_model_passes_its_diagnosis():
    model, found = scalar(), []
    for seed in range(40):
        u, _, y = draw(model, 1000, seed)
        y[::7] = np.nan
        found.append(diagnose(model, y, u, seed + 100))
    assert sum(bool(x.passed) for x in found) >= 38
    residuals = np.concatenate([x.residuals for x in found])
    assert np.isnan(found[0].residuals[::7]).all()
    assert (np.nanmean(residuals), np.nanstd(residuals)) == pytest.approx((0, 1), abs=0.015)
    np.testing.assert_allclose(
        np.mean([x.calibration[:, 0] for x in found], 0), found[0].levels, atol=0.01
    )
    for name in found[0].p_values:
        assert np.mean([x.p_values[name] for x in found]) == pytest.approx(0.5, abs=0.15), name


@pytest.mark.parametrize(
    ("changes", "test"),
    [
        ({"Q": 0.3}, "variance"),
        ({"Q": 5.0}, "variance"),
        ({"B": 0.0}, "inputs"),
        ({"A": 0.5}, "autocorrelation"),
    ],
)
def test_a_wrong_model_is_flagged(changes, test):
    u, _, y = draw(scalar(), 1000)
    found = diagnose(scalar(**changes), y, u)
    assert not found.passed and any(test in line for line in found.findings())


def test_no_readings_do_not_pass():
    found = diagnose(scalar(), np.full((1000, 1), np.nan), np.zeros((1000, 1)))
    assert not found.passed and found.findings() == ["there are no readings to test"]


def test_the_most_surprising_reading_is_found():
    u, _, y = draw(scalar(), 1000)
    y[321] += 50
    found = diagnose(scalar(), y, u)
    assert found.surprising[0].tolist() == [321, 0] and 10 < found.residuals[321, 0] < np.inf
    assert len(qg.plot_diagnosis(found, ["$y"]).axes) == 3
