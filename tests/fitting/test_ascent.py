"""The optimiser, against SciPy's and against tops that are known."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, rosen, rosen_der

from jaxqgsf._fitting.ascent import Point, ascend


def top(evaluate, start, **settings):
    """The last point, and the number of trials."""
    points = list(ascend(evaluate, Point(start, *evaluate(start)), least_gain=1e-12, **settings))
    return points[-1].x, len(points) - 1


def test_it_follows_a_curved_ridge():
    x, trials = top(lambda x: (-rosen(x), -rosen_der(x)), np.full(6, -0.5))
    assert np.allclose(x, 1, atol=1e-5) and trials < 200


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_top_within_bounds(seed):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(12, 4)) / 12**0.5, 3 * random.normal(size=12)
    x, _ = top(lambda x: (-np.sum((A @ x - b) ** 2) / 2, (b - A @ x) @ A), 0 * A[0], bounds=(-2, 2))
    best = lsq_linear(A, b, bounds=(-2, 2))
    assert np.abs(x).max() <= 2 and np.sum((A @ x - b) ** 2) / 2 < best.cost + 0.01


def test_it_crosses_a_plateau_and_backs_away_from_what_has_no_value():
    def bump(x):
        height = np.exp(-np.sum((x - 4) ** 2) / 2) if x[0] < 4.5 else np.nan
        return height, (4 - x) * height

    x, trials = top(bump, np.zeros(1))
    assert np.allclose(x, 4, atol=1e-4) and trials < 40


def test_it_trusts_the_slopes_over_small_jumps():
    def stairs(x):
        return -np.sum((x - 5) ** 2) / 20 - 0.3 * np.sum(x > 3.5), (5 - x) / 10

    assert np.allclose(top(stairs, np.full(1, 3.4), jump=0.5)[0], 5)
    assert top(stairs, np.full(1, 3.4))[0] <= 3.5
