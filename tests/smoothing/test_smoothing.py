import functools

import jax
import numpy as np
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import (
    DENSE_R,
    T,
    assert_same,
    deviations,
    draw,
    error,
    from_the_manual,
    planar,
    scalar,
    with_gaps,
)
from tests.compiling import optimised

KEY = jax.random.key(0)
QUIET = dict(A=1.0, B=0.0, C=1.0, D=0.0, initial_mean=0.0, initial_cov=0.1)
WIDE, NARROW = np.linspace(-25, 25, 1000), np.linspace(-2, 2, 1000)
CASES = {
    "example 1": (scalar(), WIDE),
    "saturated": (scalar(quantizer=qg.UniformQuantizer(4.0, low=-8.0, high=8.0)), WIDE),
    "slow drift": (scalar(1.0, **QUIET, Q=4e-3, R=1e-3), NARROW),
}


@functools.cache
def exact_smoother(name):
    model, x = CASES[name]
    u, _, y = draw(model)
    y = with_gaps(y)
    cells = jax.device_get(model.quantizer.cells(y))
    return (
        model,
        y,
        u,
        plain.scalar_grid(model, cells.lower[:, 0], cells.upper[:, 0], u, x).smoothed,
    )


def assert_close(found, exact):
    assert error(found, exact) < 0.005
    assert np.sqrt(np.mean((deviations(found) / deviations(exact) - 1) ** 2)) < 0.02


@pytest.mark.without_kernels
@pytest.mark.parametrize("name", CASES)
def test_moments_and_intervals_match_the_exact_smoother(name):
    model, y, u, exact = exact_smoother(name)
    found = qg.smooth(model, y, u, keep_mixtures=True)
    assert_close(found, exact)
    assert_same((found.mixtures.mean(), found.mixtures.cov()), (found.mean, found.cov))
    lower, upper = map(np.asarray, found.mixtures.interval(0.95))
    x = CASES[name][1]
    held = [
        np.diff(np.interp([*a, *b], x, np.cumsum(w) - w / 2))
        for a, b, w in zip(lower, upper, exact.weights, strict=True)
    ]
    assert np.mean(held) == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    "method",
    [
        qg.GSF(reduction="group"),
        qg.GSF(capacity=16, reduction="kl"),
        qg.GSF(capacity=12, reduction="greedy", prune=80),
        qg.GSF(capacity=16, reduction=from_the_manual("extending.md")["Strips"]()),
    ],
    ids=["group", "kl", "greedy", "a user's"],
)
def test_every_reduction_is_retraced(method):
    """The recursion on the filtered moments alone is several times further off."""
    model, y, u, exact = exact_smoother("slow drift")
    assert error(qg.smooth(model, y, u, method=method), exact) < 0.02


def test_the_grid_smooths_exactly():
    model, y, u, exact = exact_smoother("example 1")
    found = qg.smooth(model, y, u, method=qg.GridFilter(1024))
    assert_same((found.mean, found.cov), (exact.mean, exact.cov), 1e-6)


def test_sensors_in_separate_mixtures_inform_each_other():
    def neighbours(n):
        """Two states that exchange a little heat. A third, unseen, makes the belief a bank."""
        A, eye = np.array([[0.9, 0.03, 0], [0.03, 0.9, 0], [0, 0, 0.5]])[:n, :n], np.eye(n)
        noises = {"Q": 0.01 * eye, "R": 1e-3 * eye[:2, :2], "initial_cov": 0.1 * eye}
        quantizer = qg.UniformQuantizer(1.0)
        return qg.Model(A=A, C=eye[:2], initial_mean=0 * eye[0], quantizer=quantizer, **noises)

    y = np.zeros((30, 2))
    y[24:27, 0], y[10, 1] = 1, -1
    with optimised():
        exact = qg.smooth(neighbours(2), y, method=qg.GridFilter(96))
    errors = (qg.smooth(neighbours(3), y).mean[:, :2] - exact.mean) / deviations(exact)
    assert exact.ok and np.sqrt(np.mean(errors**2)) < 0.025


def test_a_constant_state_is_smoothed_to_its_last_estimate():
    model = scalar(1.0, **QUIET | {"initial_cov": 1e4}, Q=0.0, R=0.1)
    u, _, y = draw(model)
    found, last = qg.smooth(model, y, u, keep_mixtures=True), qg.filter(model, y, u)
    np.testing.assert_allclose(found.mean, last.mean[-1, 0], rtol=1e-8)
    np.testing.assert_allclose(found.cov, last.cov[-1, 0, 0], rtol=1e-6)


@pytest.mark.slow
def test_two_states_with_a_singular_q_and_a_dense_r():
    model = planar(4.0, A=[[0.9, 0.3], [0, 0.9]], Q=np.diag([0.0, 1.0]), R=DENSE_R)
    u, _, y = draw(model, 20)
    y = with_gaps(y)
    with optimised():
        exact = qg.smooth(model, y, u, method=qg.GridFilter(40))
    assert exact.ok
    assert_close(qg.smooth(model, y, u), exact)

    paths = jax.jit(jax.vmap(lambda key: qg.sample_posterior(key, model, y, u, samples=4000)))(
        KEY[None]
    )
    paths = np.asarray(paths[0])
    assert np.abs((paths.mean(0) - exact.mean) / deviations(exact)).max() < 0.07
    np.testing.assert_allclose(paths.std(0), deviations(exact), rtol=0.05)
    # The first state has no noise of its own, so each path must obey its equation.
    np.testing.assert_allclose(
        paths[:, 1:, 0], (paths @ model.A[0] + np.dot(u, model.B[0])[None])[:, :-1], atol=1e-8
    )


@pytest.mark.parametrize("method", [qg.GSF(capacity=4), qg.KalmanFilter(), qg.UKF()], ids=repr)
def test_with_no_step_it_is_rauch_tung_striebel(method):
    model = planar(0.0, Q=[[0.5, 0.3], [0.3, 0.4]], R=DENSE_R)
    u, _, y = draw(model)
    found = jax.vmap(lambda y: qg.smooth(model, y, u, method=method))(np.stack([y, with_gaps(y)]))
    exact = plain.kalman(model, with_gaps(y), u)
    assert_same((found.mean[1], found.cov[1]), (exact.smoothed.mean, exact.smoothed.cov))


@pytest.mark.without_kernels
def test_samples_have_the_exact_smoothers_moments():
    model, y, u, exact = exact_smoother("saturated")
    paths = np.asarray(qg.sample_posterior(KEY, model, y, u, samples=10_000))
    assert paths.shape == (10_000, T, 1)
    assert np.abs((paths.mean(0) - exact.mean) / deviations(exact)).max() < 0.04
    np.testing.assert_allclose(paths.std(0), deviations(exact), rtol=0.03)


def test_the_band_stays_wide_all_through_a_long_saturation():
    y = np.minimum(np.round(6 * np.sin(np.arange(1000) / 300), 2), 3)
    quantizer = qg.UniformQuantizer(0.01, 0, -10, 3)
    model = qg.Model(A=1, C=1, Q=0.01, R=1e-6, initial_mean=0, initial_cov=1, quantizer=quantizer)
    found = qg.smooth(model, y, keep_mixtures=True)
    lower, upper = found.mixtures.interval()
    assert ((upper - lower)[:, 0] > 3.4 * np.sqrt(found.cov[:, 0, 0]))[y == 3].all()


@pytest.mark.optimised
def test_the_band_covers_the_turns_that_a_gap_may_hide():
    compass = qg.UniformQuantizer(10.0, period=360)
    model = qg.Model(A=1, C=1, Q=225, R=4, initial_mean=0, initial_cov=100, quantizer=compass)
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        x = np.cumsum(15 * random.normal(size=120))
        y = 10 * np.round((x + 2 * random.normal(size=120)) / 10) % 360
        y[10:110] = np.nan
        found = qg.smooth(model, y)
        miss = (np.asarray(found.mean)[:, 0] - x + 180) % 360 - 180
        covered.append(abs(miss) < 1.96 * deviations(found)[:, 0])
    assert np.mean(covered, 0)[10:110].min() > 0.9 and np.mean(covered) > 0.94
