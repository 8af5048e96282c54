"""Nonlinear models, against a hidden Markov model on a grid, and the textbooks' filters."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxqgsf as qg
from experiments import common
from experiments.nonlinear_models import case
from tests import plain
from tests.cases import DENSE_R, Bistable, T, assert_same, bent, deviations, draw, error, planar
from tests.filters.setups import over_shards

MODEL = bent()
U, STATES, Y = draw(MODEL)
GRID = np.linspace(-9, 9, 700)


@functools.cache
def exact():
    return plain.nonlinear_grid(MODEL, Y, U, GRID)


def changed(model, **changes):
    return qg.NonlinearModel(**(vars(model) | changes))


def as_functions(model, through=lambda x: x):
    return qg.NonlinearModel(
        dynamics=lambda x, u: through(model.A @ x + jnp.dot(model.B, u)),
        output=lambda x, u: through(jnp.stack([row @ x for row in model.C]) + model.D @ u),
        **{x: getattr(model, x) for x in ("Q", "R", "initial_mean", "initial_cov", "quantizer")},
    )


@pytest.mark.without_kernels
def test_the_filter_and_smoother_are_exact_where_one_gaussian_is_not():
    filtered, smoothed = exact()
    found, later = qg.filter(MODEL, Y, U), qg.smooth(MODEL, Y, U, keep_mixtures=True)
    assert error(found, filtered) < 0.005 and error(later, smoothed) < 0.02
    assert np.allclose(deviations(found), deviations(filtered), rtol=0.03)
    assert np.allclose(deviations(later), deviations(smoothed), rtol=0.1)
    assert found.log_likelihood == pytest.approx(filtered.log_likelihood, abs=0.05)
    assert_same(later.mixtures.mean(), later.mean, 1e-6)
    assert error(qg.filter(MODEL, Y, U, method=qg.KalmanFilter()), filtered) > 0.3


@pytest.mark.parametrize("name", ["rectifier", "dead zone"])
def test_a_kink_is_resolved(name):
    model, y, u = case(name, seed=1)
    y, u = np.array(y[:T]), np.array(u[:T])
    assert error(qg.filter(model, y, u), plain.nonlinear_grid(model, y, u, GRID)[0]) < 0.01


def test_the_smoother_is_exact_where_later_readings_leave_one_narrow_mode():
    model = changed(bent(0.25), Q=0.5, R=0.0025)
    u, _, y = draw(model, seed=2)
    expected, found = (
        plain.nonlinear_grid(model, y, u, GRID * 0.7)[1],
        qg.smooth(model, y, u, keep_mixtures=True),
    )
    assert error(found, expected) < 0.03


def _raised_square(x, u):
    return x**2 + 14


def test_float32_with_outliers_and_readings_that_wrap_is_exact_also_sharded_and_exported():
    quantizer = qg.UniformQuantizer(1.0, period=16.0, glitch=0.01)
    model, y = changed(MODEL, output=_raised_square, quantizer=quantizer), (Y + 14) % 16
    assert np.ptp(y) == 15
    y[20] = (y[20] + 8) % 16
    expected = plain.nonlinear_grid(model, y, U, GRID, period=16, glitch=0.01)[0]
    model, y, u = jax.tree.map(lambda x: x.astype(np.float32), (model, y, U))

    def run(model, y, u):
        result = qg.filter(model, y, u)
        return result.ok, result.mean, result.log_likelihood, result.glitch_probability

    sharded = jax.jit(functools.partial(over_shards(run, [1]), model))
    shapes = jax.export.symbolic_args_specs((y[None], u), ("_, T, _", "T, _"))
    exported = jax.export.export(sharded)(*shapes).call(y[None], u)
    for ok, mean, total, outliers in (run(model, y, u), [np.asarray(x)[0] for x in exported]):
        assert ok and mean.dtype == np.float32 and common.error(mean, expected) < 0.02
        assert total == pytest.approx(expected.log_likelihood, abs=0.1)
        assert np.flatnonzero(outliers > 0.5).tolist() == [20]


def test_both_modes_are_kept_from_the_first_reading():
    found = qg.filter(changed(MODEL, initial_mean=0, initial_cov=9), [4.0], [0], keep_mixtures=True)
    below = found.mixtures[0].cdf(jnp.array([[-1.7], [1.7]]))
    assert np.allclose(below, 0.5, atol=0.01) and found.cov.item() == pytest.approx(4, abs=0.1)


@pytest.mark.optimised
def test_the_grid_and_the_particles_agree_with_brute_force():
    filtered, smoothed = exact()
    grid = qg.smooth(MODEL, Y, U, method=qg.GridFilter(1024))
    assert grid.ok and error(grid, smoothed) < 1e-4
    assert grid.log_likelihood == pytest.approx(filtered.log_likelihood, abs=1e-4)
    assert error(qg.filter(MODEL, Y, U, method=qg.ParticleFilter(20_000)), filtered) < 0.05


@pytest.mark.optimised
def test_two_states_agree_with_the_grid():
    model, y, u = case("limit cycle", seed=1)
    grid = qg.filter(model, y[:20], u[:20], method=qg.GridFilter(96, reach=5.5))
    assert grid.ok and error(qg.filter(model, y[:20], u[:20]), grid) < 0.015


def test_linear_functions_give_the_models_answer():
    model = planar()
    u, states, y = draw(model)
    same = as_functions(model)
    assert_same(qg.simulate(0, same, u), (states, y))
    assert_same(qg.filter(same, y, u), qg.filter(model, y, u))


def test_a_line_that_is_not_seen_to_be_one_gives_nearly_that_with_a_dense_r_and_gaps():
    model = planar(R=DENSE_R)
    u, _, y = draw(model)
    y[::3, 0] = y[::4, 1] = np.nan
    hidden, linear = as_functions(model, lambda x: jnp.maximum(x, -1e9)), qg.filter(model, y, u)
    found = qg.filter(hidden, y, u)
    assert 0 < error(found, linear) < 0.01
    assert found.log_likelihood == pytest.approx(float(linear.log_likelihood), abs=0.05)
    for method in (qg.KalmanFilter(), qg.UKF()):
        assert_same(*(qg.filter(x, y, u, method=method).cov for x in (hidden, model)))


def test_the_kalman_filter_and_smoother_are_the_extended_ones():
    m, P, rows = MODEL.initial_mean.item(), MODEL.initial_cov.item(), []
    for y, u in zip(Y[:, 0], U[:, 0], strict=True):
        gain = P * 2 * m / (4 * m * m * P + 0.04 + 1 / 12)
        m, P = m + gain * (y - m * m), (1 - gain * 2 * m) * P
        slope = 0.5 + 0.8 / np.cosh(m) ** 2
        rows.append((m, P, slope, 0.5 * m + 0.8 * np.tanh(m) + 0.4 * u, slope**2 * P + 0.2))
        m, P = rows[-1][3:]
    smoothed = [m]
    for m, P, slope, ahead, spread in rows[::-1]:
        smoothed.insert(0, m + P * slope / spread * (smoothed[0] - ahead))
    found = [verb(MODEL, Y, U, method=qg.KalmanFilter()) for verb in (qg.filter, qg.smooth)]
    assert_same([x.mean[:, 0] for x in found], [np.array(rows)[:, 0], np.array(smoothed[:-1])])


def test_the_unscented_filter_takes_the_dynamics_through_sigma_points():
    found = qg.filter(MODEL, Y * np.nan, U, method=qg.UKF())
    x = 0.3 + np.array([0, 3**0.5, -(3**0.5)])
    moved = 0.5 * x + 0.8 * np.tanh(x) + 0.4 * U[0]
    mean = moved @ [2 / 3, 1 / 6, 1 / 6]
    variance = (moved - mean) ** 2 @ [2 / 3 + 2, 1 / 6, 1 / 6] + 0.2
    assert_same((found.mean[1, 0], found.cov[1, 0, 0]), (mean, variance))


def test_samples_have_the_smoothed_moments():
    paths, smoothed = qg.sample_posterior(0, MODEL, Y, U, samples=2000), exact()[1]
    assert np.sqrt(np.mean(((paths.mean(0) - smoothed.mean) / deviations(smoothed)) ** 2)) < 0.05
    assert np.median(abs(paths.std(0) / deviations(smoothed) - 1)) < 0.05


def test_a_forecast_follows_brute_force():
    y = np.where(np.arange(T)[:, None] < 30, Y, np.nan)
    ahead = qg.forecast(MODEL, qg.filter(MODEL, y[:30], U[:30]).final, U[30:])
    expected = plain.nonlinear_grid(MODEL, y, U, GRID)[0]
    assert np.allclose(ahead.mean, expected.mean[30:], atol=0.01)
    assert np.allclose(ahead.output_mean, (expected.mean**2 + expected.cov[:, 0])[30:], atol=0.02)


def test_diagnosis_a_study_a_plot_and_one_reading_at_a_time():
    assert qg.diagnose(1, MODEL, Y, U, compare=False).passed
    wrong = changed(MODEL, dynamics=Bistable(jnp.array(3.0)))
    assert not qg.diagnose(1, wrong, Y, U, compare=False).passed
    methods = [qg.GSF(capacity=8), qg.KalmanFilter()]
    study = qg.monte_carlo(
        0, MODEL, lambda key: jax.random.normal(key, (T, 1)), runs=8, methods=methods
    )
    assert study["GSF"].mse.mean() < study["KalmanFilter"].mse.mean()
    online = qg.OnlineFilter(MODEL, inputs=1)
    found = qg.filter(MODEL, Y, U)
    assert_same([online.update(*x)[0] for x in zip(Y, U, strict=True)], list(found.mean), 1e-3)
    line = qg.plot_estimates(found, MODEL, Y, U).axes[0].lines[0].get_ydata()
    assert np.allclose(line, (found.mean**2 + found.cov[:, 0])[:, 0], rtol=1e-6)


def test_gradients_reach_a_modules_arrays_and_what_a_function_closes_over():
    def log_likelihood(gain):
        model = changed(MODEL, dynamics=Bistable(jnp.array(gain)))
        return plain.nonlinear_grid(model, Y, U, GRID)[0].log_likelihood

    expected = (log_likelihood(0.801) - log_likelihood(0.799)) / 0.002
    assert jax.grad(qg.log_likelihood)(MODEL, Y, U).dynamics.gain == pytest.approx(expected, 0.02)

    def extended(dynamics):
        model = changed(MODEL, dynamics=dynamics)
        return qg.log_likelihood(model, Y, U, method=qg.KalmanFilter())

    up, down = (extended(Bistable(jnp.array(0.8 + h, float))) for h in (1e-6, -1e-6))
    slope = jax.grad(lambda gain: extended(lambda x, u: Bistable(gain)(x, u)))(0.8)
    assert slope == pytest.approx(float(up - down) / 2e-6, 1e-4)


@pytest.mark.optimised
def test_fit_finds_a_functions_arrays_and_parameters_of_ones_own():
    method, (u, _, y) = qg.GSF(capacity=8), draw(MODEL, 300)
    start = changed(MODEL, dynamics=Bistable(jnp.array(0.3)))
    found = qg.fit(start, [y[:200], y[200:]], [u[:200], u[200:]], method=method)
    assert found.converged and set(found.parameters) == {"dynamics.gain", "Q"}
    assert abs(found.model.dynamics.gain - 0.8) < 3 * found.standard_errors["dynamics.gain"] < 0.2

    def build(gain):
        return changed(MODEL, dynamics=lambda x, u: Bistable(gain)(x, u))

    own = qg.fit(build, y, u, parameters=0.3, method=qg.KalmanFilter())
    assert own.log_likelihood > own.history[0] + 1
    assert_same(own.log_likelihood, qg.log_likelihood(own.model, y, u, method=qg.KalmanFilter()))
    with pytest.raises(ValueError, match="make a Python number or an integer a floating-point"):
        qg.fit(MODEL, Y, U, free="output.number_of_my_own")
    with pytest.raises(ValueError, match="output is free, but it holds no arrays"):
        qg.fit(start, y, u, free=["output"])


def test_a_network_is_a_pytree_that_jit_takes():
    class Network(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, x, u):
            return self.layers(x)

    model = changed(MODEL, dynamics=Network(eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0))))
    value = functools.partial(qg.log_likelihood, y=Y, method=qg.KalmanFilter())
    assert_same(jax.jit(value)(model), value(model))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda x, u: jnp.tile(x, 2)}, r"dynamics\(x, u\) must return shape \(1,\)"),
        ({"output": lambda x, u: x[None]}, r"output\(x, u\) must .* it returns \(1, 1\)"),
        ({"output": lambda x, u: 1j * x}, "must return real numbers"),
        ({"output": lambda x, u: np.sin(x)}, r"output\(x, u\) failed .* with jax.numpy"),
        ({"output": lambda x, u: x[1]}, r"output\(x, u\) reads x\[1\], but x has shape \(1,\)"),
        ({"dynamics": lambda x, u: x + u[-2]}, r"dynamics\(x, u\) reads u\[-2\]"),
        ({"output": lambda x: x}, r"output\(x, u\) failed .*TypeError"),
    ],
)
def test_a_function_of_the_wrong_shape_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        qg.filter(changed(MODEL, **changes), Y, U)


def test_what_a_nonlinear_model_cannot_take_is_refused():
    with pytest.raises(ValueError, match="no inputs were given"):
        qg.filter(MODEL, Y)
    with pytest.raises(TypeError, match="dynamics must be a function"):
        changed(MODEL, dynamics=0.9)
    with pytest.raises(ValueError, match="needs a linear model"):
        qg.filter(MODEL, Y, U, method=qg.RaoBlackwellFilter(10))
    with pytest.raises(ValueError, match="is for linear models"):
        qg.filter(MODEL, Y, U, method=qg.GSF(reduction="group"))
    with pytest.raises(TypeError, match="integrate within dynamics"):
        qg.discretize(MODEL, 0.1)
    straight = changed(MODEL, dynamics=lambda x, u: 0.9 * x, output=lambda x, u: x)
    with pytest.raises(TypeError, match="got NonlinearModel"):
        qg.fit(straight, Y, times=np.arange(len(Y)))


def test_a_nan_in_a_simulation_or_in_a_linear_function_is_named():
    with pytest.raises(ValueError, match=r"step 0: output\(x, u\)"):
        qg.simulate(0, changed(MODEL, output=lambda x, u: jnp.log(x - 99)), U)
    with pytest.raises(ValueError, match=r"step 0: dynamics\(x, u\)"):
        qg.simulate(0, changed(MODEL, dynamics=lambda x, u: x + np.nan), U)


def test_a_root_may_be_undefined_in_the_far_tail():
    tank = changed(MODEL, output=lambda x, u: jnp.sqrt(x + 4.8), initial_mean=0)
    found = qg.smooth(tank, [2.0], [0.0])
    x = np.linspace(-4.8, 8, 9999)
    weights = norm.pdf(x) * np.diff(norm.cdf([[1.5], [2.5]], np.sqrt(x + 4.8), 0.2), axis=0)[0]
    assert found.ok and found.mean.item() == pytest.approx(weights @ x / weights.sum(), abs=0.005)


def test_branches_whose_gradients_are_nan_are_smoothed():
    model = changed(
        MODEL,
        dynamics=lambda x, u: 0.8 * x + jnp.where(abs(x) < 1e-4, 1, jnp.sin(x) / x),
        output=lambda x, u: jnp.sqrt(jnp.maximum(x, 0)),
        initial_mean=0,
    )
    u, _, y = draw(model)
    found = qg.smooth(model, y, u)
    assert found.ok and error(found, plain.nonlinear_grid(model, y, u, GRID)[1]) < 0.01


def test_a_surprise_between_two_modes_is_not_smoothed_into_one():
    model, y = changed(MODEL, initial_mean=0), np.where(np.arange(T) == 20, 400.0, 1.0)
    found = qg.smooth(model, y, 0 * U, keep_mixtures=True)
    assert (found.status.reason, int(found.status.step)) == ("surprise", 20)
