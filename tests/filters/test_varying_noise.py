"""Process noise that depends on the state and the input, against a grid and a linear model."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import T, assert_same, deviations, draw, error

GRID = np.linspace(-14, 14, 900)
REST = {"R": 0.04, "initial_mean": 0.3, "initial_cov": 1.0, "quantizer": qg.UniformQuantizer(2.0)}


class Growing(eqx.Module):
    rate: jax.Array

    def __call__(self, x, u):
        return (0.05 + self.rate * x**2 / (1 + 0.1 * x**2))[None]


def decay(x, u):
    return 0.7 * x + 0.4 * u


def sensor(x, u):
    return x


def noisy(Q):
    return qg.NonlinearModel(dynamics=decay, output=sensor, Q=Q, **REST)


def growing(rate):
    return noisy(Growing(jnp.array(rate)))


MODEL = growing(0.3)
U, STATES, Y = draw(MODEL)
Y[30:] = np.nan


@functools.cache
def exact():
    return plain.nonlinear_grid(MODEL, Y, U, GRID)[0]


def test_a_simulation_adds_the_noise_of_the_state_that_it_leaves():
    u, x, _ = draw(MODEL, 4000)
    white = (x[1:] - decay(x, u)[:-1]) / np.sqrt(MODEL.Q(x, u)[0, :-1])
    assert np.std(white) == pytest.approx(1, abs=0.04)


def test_the_filter_and_a_forecast_agree_with_brute_force():
    found = qg.filter(MODEL, Y, U)
    assert found.ok and error(found, exact()) < 0.005
    np.testing.assert_allclose(deviations(found), deviations(exact()), rtol=0.02)
    assert found.log_likelihood == pytest.approx(exact().log_likelihood, abs=0.03)
    ahead = qg.forecast(MODEL, qg.filter(MODEL, Y[:30], U[:30]).final, U[30:])
    np.testing.assert_allclose(ahead.cov, exact().cov[30:], rtol=0.02)


@pytest.mark.optimised
def test_each_particle_has_its_own_noise():
    found = qg.filter(MODEL, Y, U, method=qg.ParticleFilter(20_000))
    assert error(found, exact()) < 0.03
    np.testing.assert_allclose(deviations(found), deviations(exact()), rtol=0.1)


@pytest.mark.parametrize(("method", "points"), [(qg.KalmanFilter(), [0]), (qg.UKF(), [-1, 1])])
def test_one_gaussian_takes_the_noise_at_its_mean_or_about_it(method, points):
    found = qg.filter(MODEL, Y * np.nan, U, method=method)
    assert_same(found.cov[1, 0, 0], 0.49 + MODEL.Q(0.3 + np.array(points), None).mean())


def test_noise_that_follows_the_input_is_a_q_for_each_step_even_on_a_grid():
    linear = qg.Model(A=0.7, B=0.4, C=1, Q=0.1 + U[..., None] ** 2, **REST)
    method, model = qg.GridFilter(1024), noisy(lambda x, u: 0.1 + u**2)
    found, expected = (qg.filter(x, Y, U, method=method) for x in (model, linear))
    assert found.ok and error(found, expected) < 1e-4
    with pytest.raises(ValueError, match="may depend on u alone"):
        qg.filter(MODEL, Y, U, method=method)


@pytest.mark.optimised
def test_fit_frees_the_functions_arrays():
    u, _, y = draw(MODEL, 10 * T)
    found = qg.fit(growing(0.1), y, u, free="Q", method=qg.GSF(capacity=8))
    assert found.converged and set(found.parameters) == {"Q.rate"}
    assert abs(found.model.Q.rate - 0.3) < 3 * found.standard_errors["Q.rate"] < 0.25
    with pytest.raises(ValueError, match="Q is free, but it holds no arrays"):
        qg.fit(noisy(lambda x, u: u**2), y, u, free="Q")


def test_what_is_no_covariance_is_named():
    for method in (qg.GSF(), qg.KalmanFilter(), qg.UKF()):
        with pytest.raises(ValueError, match=r"step \d+: Q is not .* positive semi-definite"):
            qg.filter(growing(-0.3), Y, U, method=method)
    with pytest.raises(ValueError, match=r"step \d+: Q\(x, u\) is not"):
        qg.simulate(0, growing(-0.3), U)
    with pytest.raises(ValueError, match=r"Q\(x, u\) must return shape \(1, 1\)"):
        qg.filter(noisy(lambda x, u: jnp.eye(2)), Y, U)
