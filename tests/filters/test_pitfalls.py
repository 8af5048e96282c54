"""Inputs that have broken other estimators, through `filter` and `smooth` alike."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import (
    DENSE_R,
    PLANAR,
    T,
    assert_same,
    compilations,
    deviations,
    draw,
    error,
    is_finite,
    planar,
    scalar,
)

MODEL = scalar()
U, _, Y = draw(MODEL)
X = np.linspace(-25, 25, 1000)


@pytest.fixture(params=["filter", "smooth"])
def estimate(request):
    return getattr(qg, request.param)


def like(estimate, reference):
    return reference if estimate is qg.filter else reference.smoothed


def moments(result):
    return result.mean, result.cov


@pytest.mark.optimised
@pytest.mark.slow
def test_float32_tracks_float64_over_100_000_steps(estimate):
    A = np.kron(np.eye(2), [[0.99, 0.1], [-0.1, 0.98]])
    model = qg.Model(
        A=A,
        C=np.eye(4)[::2],
        Q=0.01 * np.eye(4),
        R=0.01 * np.eye(2),
        initial_mean=np.zeros(4),
        initial_cov=np.eye(4),
        quantizer=qg.UniformQuantizer(1.0),
    )
    _, y = qg.simulate(jax.random.key(0), model, steps=100_000)
    method = qg.GSF(capacity=4)
    double = estimate(model, y, method=method)
    single = estimate(*jax.tree.map(lambda x: x.astype("float32"), (model, y)), method=method)
    assert single.ok and single.cov.dtype == "float32"
    np.testing.assert_array_equal(single.cov, single.cov.swapaxes(1, 2))
    assert np.linalg.eigvalsh(single.cov).min() > 0
    assert error(single, double) < 1e-3


def test_a_tiny_q_for_5000_steps(estimate):
    model = scalar(1.0, A=1.0, C=1.0, B=0.0, D=0.0, Q=1e-8, R=0.04, initial_mean=0.3)
    u, x, y = draw(model, 5000)
    found = estimate(model, y, u)
    assert is_finite(moments(found)) and (found.cov > 0).all()
    assert np.abs((found.mean - x) / deviations(found)).max() < 4
    assert is_finite(qg.sample_posterior(jax.random.key(0), model, y, u, samples=3))


@pytest.mark.parametrize("R", [0.1, 0.0])
def test_singular_noises_and_prior(estimate, R):
    model = planar(Q=np.diag([0.0, 1.0]), R=R * np.eye(2), initial_cov=np.zeros((2, 2)))
    u, x, y = draw(model)
    found = estimate(model, y, u)
    assert found.ok and is_finite(moments(found)) and np.linalg.eigvalsh(found.cov).min() > -1e-12
    assert_same((found.mean[0], found.cov[0]), (model.initial_mean, 0))
    assert 0.6 < np.std((found.mean - x)[2:] / deviations(found)[2:]) < 1.4


def test_a_state_that_is_read_exactly_has_no_negative_variance(estimate):
    model = planar(0.0, R=np.zeros((2, 2)))
    u, x, y = draw(model)
    found = estimate(model, y, u)
    assert_same(found.mean, x)
    assert deviations(found).max() < 1e-6


@pytest.mark.parametrize(("reading", "lower", "upper"), [(0, -5, 5), (10, 5, np.inf)])
def test_every_reading_in_one_cell(estimate, reading, lower, upper):
    model = scalar(quantizer=qg.UniformQuantizer(10.0, high=10.0))
    exact = plain.scalar_grid(model, [lower] * T, [upper] * T, 0 * U, X)
    assert error(estimate(model, np.full((T, 1), reading), 0 * U), like(estimate, exact)) < 0.005


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(estimate, unit):
    powers = dict(B=1, D=1, Q=2, R=2, initial_mean=1, initial_cov=2)
    scaled = planar(7 * unit, **{k: np.array(PLANAR[k]) * unit**x for k, x in powers.items()})
    u, _, y = draw(planar())
    usual, found = estimate(planar(), y, u), estimate(scaled, y * unit, u)
    expected = *moments(usual), usual.log_likelihood
    assert_same((found.mean / unit, found.cov / unit**2, found.log_likelihood), expected)


def test_missing_readings_in_every_form(estimate):
    y = np.full((T, 1), np.nan)
    assert_same(moments(estimate(MODEL, y, U)), moments(plain.kalman(MODEL, y, U)))
    y[2] = 10
    found = estimate(MODEL, y, U)
    exact = plain.scalar_grid(MODEL, y[:, 0] - 5, y[:, 0] + 5, U, X)
    assert error(found, like(estimate, exact)) < 1e-3
    masked = np.ma.array(np.full((T, 1), 10), mask=np.isnan(y))
    for other in (
        masked,
        list(masked),
        pd.DataFrame(y).astype("Int64"),
        [[None if np.isnan(x) else 10] for x in y[:, 0]],
    ):
        assert_same(estimate(MODEL, other, pd.DataFrame(U)), found, 0)


def test_a_missing_channel_with_a_dense_r_is_the_smaller_model(estimate):
    model = planar(R=DENSE_R)
    u, _, y = draw(model)
    one = planar(C=model.C[1:], D=model.D[1:], R=0.8)
    small = qg.GSF(capacity=4)
    found = estimate(model, y * [np.nan, 1], u, method=small)
    assert_same(moments(found), moments(estimate(one, y[:, 1], u, method=small)))


def test_time_varying_arrays_act_at_their_own_step(estimate):
    random = np.random.default_rng(0)
    for steps in (6, 2):
        Q = np.tile(0.01 * np.eye(2), (steps, 1, 1))
        Q[steps // 2] *= 1e4
        varying = {name: random.normal(size=(steps, 2, 2)) for name in "ABCD"}
        model = planar(0.0, **varying, Q=Q, state_offset=random.normal(size=(steps, 2)))
        u, _, y = draw(model, steps)
        found = estimate(model, y, u, method=qg.GSF(capacity=1))
        assert_same(moments(found), moments(like(estimate, plain.kalman(model, y, u))), 1e-8)


def test_a_spike_in_q_shows_a_step_later():
    Q = np.where(np.arange(6) == 3, 100.0, 0.0)[:, None, None]
    found = qg.filter(scalar(A=1, Q=Q), np.full(6, np.nan), np.zeros(6), method=qg.KalmanFilter())
    assert_same(found.cov.ravel(), np.array([2, 2, 2, 2, 102, 102]))


def test_one_step_and_none(estimate):
    one = estimate(MODEL, Y[:1], U[:1])
    assert_same(moments(one), moments(estimate(scalar(A=-3, B=9, Q=50), Y[:1], U[:1])))
    none = estimate(MODEL, [], [])
    assert none.ok and none.log_likelihood == 0 and none.cov.shape == (0, 1, 1)


def test_an_impulse_moves_the_estimate_a_step_later(estimate):
    impulse = (np.arange(T) == 2)[:, None] * 1.0
    moved = estimate(MODEL, Y * np.nan, impulse).mean - estimate(MODEL, Y * np.nan, 0 * U).mean
    assert_same(moved[:5, 0], np.array([0, 0, 0, 1.5, 1.2]))
    # Through D it moves z at once: by one whole cell here, which the reading then takes back.
    model = scalar(B=0.0, D=10.0)
    assert_same(estimate(model, Y + 10 * impulse, impulse).mean, estimate(model, Y, 0 * U).mean)


def test_forms_of_y_and_no_second_compilation(estimate):
    usual = estimate(MODEL, Y, U)
    with compilations() as seen:
        for y in (Y.tolist(), Y.astype(int), jax.device_put(Y)):
            assert_same(estimate(scalar(10, A=[[0.8]], Q=1), y, U), usual, 0)
    assert not seen
    assert_same(qg.filter(MODEL, pd.Series(Y[:, 0]), U[:, 0]).log_likelihood, usual.log_likelihood)
    u, _, y = draw(planar())
    for arguments, message in (
        ((y.T, u), r"y must have shape \(T, 2\).*transpose"),
        ((y[None], u), "vmap"),
        ((y, u[1:]), "u has 39 steps"),
        ((y,), "u must be given"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate(planar(), *arguments)


@pytest.mark.parametrize("distance", [50, 1000])
def test_an_outlier_is_survived(estimate, distance):
    model = scalar(R=1e-6)
    u, _, y = draw(model)
    usual = estimate(model, y, u)
    y[10] += 10 * round(distance * 3.3 / 10)
    found = estimate(model, y, u)
    assert found.ok and is_finite(moments(found)) and (found.cov > 0).all()
    assert 2.8 * found.mean[10, 0] + 1.8 * u[10, 0] == pytest.approx(y[10, 0] - 5, abs=0.3)
    np.testing.assert_allclose(found.mean[25:], usual.mean[25:], atol=1e-3)


def test_extreme_steps(estimate):
    u, _, z = draw(scalar(0.0))
    fine = scalar(3e-7)
    found, exact = estimate(fine, fine.quantizer(z), u), plain.kalman(fine, z, u)
    assert error(found, like(estimate, exact)) < 1e-5
    assert found.log_likelihood == pytest.approx(exact.log_likelihood + T * np.log(3e-7), abs=1e-4)
    assert_same(
        moments(estimate(scalar(3e5), 0 * z, u)), moments(plain.kalman(fine, z * np.nan, u))
    )


def test_a_prior_far_wider_than_the_noise_in_float32():
    with jax.enable_x64(False):
        model = scalar(0.0, initial_cov=1e8)
        found = qg.filter(model, Y, U)
    assert found.cov.dtype == "float32"
    assert found.cov[0, 0, 0] == pytest.approx(0.1 / 2.8**2, rel=1e-3)


@pytest.mark.parametrize(
    ("where", "value", "reason"),
    [
        (lambda m: m.Q, [[1.0, 0.5], [0.0, 1.0]], "Q"),
        (lambda m: m.R, [[1.0, 0.0], [0.0, -1.0]], "R"),
        (lambda m: m.A, [[np.nan, 0.0], [0.0, 1.0]], "A"),
        (lambda m: m.quantizer.step, -7.0, "quantizer"),
    ],
)
def test_bad_values_raise_or_under_jit_clear_ok(estimate, where, value, reason):
    u, _, y = draw(planar())
    model = eqx.tree_at(where, planar(), jnp.asarray(value, float))
    with pytest.raises(ValueError, match=f"{reason}.* must be"):
        estimate(model, y, u)
    found = compiled_filter(model, y, u)
    assert not found.ok and found.status.reason == reason


compiled_filter = jax.jit(qg.filter)


def test_bad_data_is_placed(estimate):
    u, _, y = draw(planar())
    u[3, 1] = np.nan
    with pytest.raises(ValueError, match="u must be finite; row 3"):
        estimate(planar(), y, u)
    assert str(compiled_filter(planar(), y, u).status) == "at step 3: u is not finite"
    with pytest.raises(ValueError, match=r"row 0, channel 0: .* suggest step = 7.0, offset = 3.0"):
        estimate(planar(), y + 3, np.nan_to_num(u))


def test_numerical_failures_clear_ok():
    impossible = qg.filter(scalar(Q=0, R=0, initial_cov=0), Y + 100, U)
    assert (impossible.status.reason, int(impossible.status.step)) == ("impossible", 0)
    overflow = qg.filter(scalar(A=1e100), Y * np.nan, U)
    assert not overflow.ok and overflow.status.reason == "overflow"
