"""The smoother on random models, and its checks of its own result."""

import numpy as np
import pytest

import jaxqgsf as qg
from experiments import robustness
from jaxqgsf._smoothing import backward

STILL = qg.Model(
    A=1, C=1, Q=0.01, R=0.01, initial_mean=20, initial_cov=1, quantizer=qg.UniformQuantizer(1)
)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda x: x._replace(means=x.means + 3), "ruled out"),
        (lambda x: x._replace(means=0 * x.means + 20, covs=-x.covs), "variance"),
    ],
)
def test_the_smoother_notices_a_wrong_result(fault, reason, monkeypatch):
    step = backward.smoothed_before
    monkeypatch.setattr(backward, "smoothed_before", lambda *x: fault(step(*x)))
    # A capacity that no other test has, since the faulty program stays compiled.
    method = qg.GSF(capacity=3 if reason == "variance" else 5, reduction="group")
    found = qg.smooth(STILL, np.full(30, 20.0), method=method)
    assert (bool(found.ok), found.status.reason, int(found.status.step)) == (False, reason, 29)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("outliers", "float32"), ("two states", "float32"), ("nonlinear", "float64")],
)
def test_random_logs_are_covered_by_the_band_and_never_left_far_behind(kind, dtype):
    scores = [robustness.score(kind, seed, dtype) for seed in range(40)]
    clean = [x for x in scores if x.clean]
    assert all(x.ok and x.miss < 7 for x in clean) and np.mean([x.covered for x in clean]) > 0.92
    assert all(x.stray < 1 for x in scores if x.ok) and np.mean([x.ok for x in scores]) > 0.75
