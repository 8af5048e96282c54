"""Gradients in float32. experiments/single_precision.py runs thousands of such logs."""

import numpy as np
import pytest

from experiments.single_precision import distance, mixed, run, tracked

pytestmark = pytest.mark.optimised


def test_the_gradient_is_that_of_float64():
    # In the first five, components on the floor of the weights live long enough to explode.
    logs = [tracked(2, seed) for seed in (190, 16, 313, 121, 128, *range(10))]
    for log in logs + [mixed(2, 2, seed) for seed in range(10)]:
        single, double = (run(log, "group", x) for x in (np.float32, np.float64))
        assert single.ok and single.gradient.dtype == np.float32
        assert distance(single, double) < 0.02


def test_surprises_in_a_row_leave_the_gradient_finite():
    for seed in range(20):
        log = tracked(2, seed)
        log.y[100] += 5 * log.step
        found = run(log, "group", np.float32)
        assert found.ok and np.isfinite(found.gradient).all()
