"""The sweeps behind `estimate` against the exact filters, and the search against known signals."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import norm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxqgsf as qg
from jaxqgsf._estimate.search import search
from jaxqgsf._estimate.search.likelihood import Likelihood
from jaxqgsf._estimate.search.readings import Signal, readings_of
from tests.cases import compilations

pytestmark = pytest.mark.optimised

RNG = np.random.default_rng(0)
STEPS = np.arange(600)
U = np.repeat(RNG.normal(size=(30, 1)), 20, axis=0)
Y = np.cumsum(RNG.normal(size=600)) / 3
Y[5::17] = np.nan
PARTS = qg.Parts(
    qg.Trend(
        slope_variance=1e-3,
        level_variance=0.02,
        time_constant=9,
        initial_mean=1,
        initial_variance=4,
    ),
    qg.Season(period=13.5, harmonics=2, variance=1e-3, initial_variance=1),
    qg.Cycle(period=40, time_constant=15, variance=0.05, smooth=True),
    qg.Inputs(gains=[0.7], time_constants=[6, 2], operating_point=0.3, initial_variance=1),
    qg.Inputs(gains=[-0.2], name="direct"),
    R=0.04,
    quantizer=None,
)


def signal_of(parts):
    return Signal(parts.parts, float(parts.R))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def by_statsmodels(model):
    """The smoothed signal's means and variances, and the log-likelihood."""
    model, n = jax.tree.map(np.asarray, model), len(model.initial_mean)
    bias = U @ model.D[0] + model.output_offset
    smoother = KalmanSmoother(1, n, tolerance=0)
    smoother.bind(Y - bias)
    smoother["design"], smoother["obs_cov"], smoother["selection"] = model.C, model.R, np.eye(n)
    smoother["state_intercept"] = (model.B[..., 0] * U + model.state_offset).T
    for name, x in (("transition", model.A), ("state_cov", model.Q)):
        smoother[name] = np.broadcast_to(x, (len(Y), n, n)).transpose(1, 2, 0)
    smoother.initialize_known(np.array(model.initial_mean), np.array(model.initial_cov))
    result = smoother.smooth()
    return result.smoothed_state[0] + bias, result.smoothed_state_cov[0, 0], result.llf


@pytest.mark.parametrize("even", [True, False])
def test_exact_readings_give_kalmans_smoother(even):
    # The usual interval is 1, so that these times are whole numbers of ticks.
    times = np.cumsum(np.resize([0, 1, 1, 1, 0.25, 7.5, 1], 600))
    parts = qg.Parts(*PARTS.parts, R=0.04, quantizer=None, continuous=not even)
    model = parts.model if even else qg.discretize(parts.model, times=times)
    means, variances, log_likelihood = by_statsmodels(model)
    readings = readings_of(Y, Y, STEPS if even else None, times, U)
    result = Likelihood(readings).posterior(signal_of(parts))
    np.testing.assert_allclose(result.signal, [means, variances], atol=1e-8)
    np.testing.assert_allclose(result.log_likelihood.sum(), log_likelihood, 1e-8)
    np.testing.assert_allclose(result.output[0][~np.isnan(Y)], Y[~np.isnan(Y)], atol=1e-9)


def test_the_slopes_are_those_of_the_likelihood():
    cells = np.round(Y) - 0.5, np.where(np.nanmedian(Y) < Y, np.inf, np.round(Y) + 0.5)
    likelihood = Likelihood(readings_of(*cells, STEPS + 3 * (STEPS // 50), None, U))
    moved = [name for name, x in PARTS.parameters.items() if np.any(x)]

    def nudged(name, share):
        return signal_of(PARTS.replace({name: PARTS.parameters[name] * (1 + share)}))

    gains = likelihood.slopes([signal_of(PARTS), *(nudged(x, 1e-7) for x in moved)], 1e-9)[1]
    for name, gain in zip(moved, gains, strict=True):
        up, down = (likelihood.slopes([nudged(name, x)], 1e-9)[0] for x in (1e-5, -1e-5))
        assert gain / 1e-7 == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=1e-4), name


def on_a_grid(lower, upper, level, R, grid):
    """A level's exact smoothed means and deviations, and the log-likelihood."""
    width = grid[1] - grid[0]
    move = norm.pdf(grid[:, None], grid, level.variance**0.5) * width
    masses = norm.cdf(upper[:, None], grid, R**0.5) - norm.cdf(lower[:, None], grid, R**0.5)
    masses, exact = np.nan_to_num(masses, nan=1), np.empty_like(masses)
    belief = norm.pdf(grid, level.initial_mean, level.initial_variance**0.5) * width
    later, log_likelihood = np.ones_like(grid), 0
    for t in range(len(lower)):
        log_likelihood += np.log(belief @ masses[t])
        exact[t] = belief * masses[t] / (belief @ masses[t])
        belief = move @ exact[t]
    for t in reversed(range(len(lower))):
        exact[t] *= later / (exact[t] @ later)
        later = move @ (later * masses[t] / (later @ masses[t]))
    mean = exact @ grid
    return mean, np.sqrt(exact @ grid**2 - mean**2), log_likelihood


def test_coarse_cells_give_nearly_the_smoother_on_a_grid():
    y = np.clip(np.round(Y / 3), -1, 1)
    lower, upper = np.where(y == -1, -np.inf, y - 0.5), np.where(y == 1, np.inf, y + 0.5)
    level = qg.Level(variance=0.02, initial_mean=0, initial_variance=1)
    mean, sd, log_likelihood = on_a_grid(lower, upper, level, 0.01, np.linspace(-6, 6, 481))
    readings = readings_of(lower, upper, None, None, U[:, :0])
    posterior = Likelihood(readings).posterior(Signal((level,), 0.01))
    assert rms((posterior.signal[0] - mean) / sd) < 0.15
    assert abs(np.mean(np.sqrt(posterior.signal[1]) / sd) - 1) < 0.2
    assert abs(log_likelihood - posterior.log_likelihood.sum()) < 4


def test_where_readings_repeat_the_band_is_that_of_a_grid():
    y = np.round(20 + 1.4 * np.sin(STEPS / 90))
    result = qg.estimate(y, parts="level", denoise=True)
    (level,), R = result.parts.parts, result.parts.R.item()
    mean, sd, _ = on_a_grid(y - 0.5, y + 0.5, level, R, np.linspace(18, 22, 801))
    assert rms((result.mean[:, 0] - mean) / sd) < 0.03
    np.testing.assert_allclose(result.sd[:, 0], sd, rtol=0.05)


def test_the_gain_from_a_jump_is_that_of_the_two_likelihoods():
    readings, signal = readings_of(Y, Y, None, None, U), signal_of(PARTS)
    before = Likelihood(readings).posterior(signal)
    after = Likelihood(dataclasses.replace(readings, jumps=3.0 * (STEPS == 70))).posterior(signal)
    slope, curvature = (x[70] for x in before.shifts)
    gain = (3 * slope**2 / (1 + 3 * curvature) - np.log1p(3 * curvature)) / 2
    assert (after.log_likelihood - before.log_likelihood).sum() == pytest.approx(gain)


def test_a_season_is_recovered_and_the_answer_has_no_units():
    signal = STEPS / 300 + 1.3 * np.sin(2 * np.pi * STEPS / 24) + 0.4 * np.cos(np.pi * STEPS / 6)
    result = qg.estimate(np.round(signal))
    assert result.parts.parameters["season.period"] == 24
    assert rms(result.mean[:, 0] - signal) < 0.06
    assert np.mean(np.abs(result.mean[:, 0] - signal) < 1.96 * result.sd[:, 0]) > 0.9
    with compilations() as seen:
        scaled = qg.estimate(1e-6 * np.round(signal) + 1)
    np.testing.assert_allclose(1e6 * (scaled.mean - 1), result.mean, atol=0.01)
    assert not seen


def test_a_long_log_is_fitted_on_a_sample_and_smoothed_whole(monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROWS", 480)
    signal = 1.7 * np.sin(2 * np.pi * np.arange(3000) / 37.3)
    result = qg.estimate(np.round(signal), parts=["season"])
    assert result.parts.parameters["season.period"] == pytest.approx(37.3, abs=0.01)
    assert rms(result.mean[:, 0] - signal) < 0.03


def test_an_inputs_gain_and_lag_are_recovered():
    lag = qg.Inputs(gains=[2.0], time_constants=[10])
    steady = qg.Level(variance=0, initial_mean=20, initial_variance=0)
    truth = qg.Parts(steady, lag, R=0.01, quantizer=qg.UniformQuantizer(1.0))
    states, y = map(np.asarray, qg.simulate(0, truth.model, U))
    result = qg.estimate({"y": y[:, 0], "u": U[:, 0]}, inputs="u", denoise=True)
    assert result.parts.parameters["inputs.gains"] == pytest.approx([2], rel=0.05)
    assert result.parts.parameters["inputs.time_constants"].sum() == pytest.approx(10, rel=0.1)
    assert rms(result.mean - states[:, :1]) < 0.05


def test_the_band_widens_while_the_sensor_is_saturated():
    signal = 3 * np.sin(STEPS[:300] / 15) + 2 * np.sin(STEPS[:300] / 37)
    result = qg.estimate(np.minimum(np.round(signal, 1), 2.5), high=2.5)
    over = signal > 3.2
    assert result.sd[over].min() > 2 * np.median(result.sd[signal < 2])
    assert result.mean[over].min() > 2.8


@pytest.mark.parametrize(
    ("y", "reach"),
    [
        ([3.0], 0.01),
        ([3.0, 4.0], 0.5),
        ([7.0] * 40, 0.01),
        ([0] * 20 + [1] * 20, 0),
        (np.sin(STEPS[:50] / 7), 0.01),
        (1e9 + 3.0 * STEPS[:50], 1.5),
    ],
    ids=["one", "two", "constant", "binary", "exact", "counter"],
)
def test_a_degenerate_log_gets_a_finite_estimate_near_its_readings(y, reach):
    result, y = qg.estimate(np.array(y, float)), np.array(y, float)
    assert np.isfinite(result.sd).all() and (result.sd >= 0).all()
    np.testing.assert_allclose(result.mean[:, 0], y, atol=reach, rtol=0)


def test_diagnose_says_when_a_standard_model_does_far_better():
    y = np.round(3 * np.sin(STEPS / 30) + STEPS / 200)
    walk = qg.Parts(
        qg.Level(variance=0.03, initial_mean=0, initial_variance=1),
        R=1e-4,
        quantizer=qg.UniformQuantizer(1.0),
    )
    result = qg.diagnose(0, walk.model, y)
    assert (
        not result.passed and result.shortfall > 30 and "does far better" in result.findings()[-1]
    )
    assert qg.diagnose(0, walk.model, y, compare=False).shortfall is None
    wandering = np.round(np.cumsum(np.random.default_rng(1).normal(0, 0.03**0.5, 600)))
    assert qg.diagnose(0, walk.model, wandering).passed


def test_fit_frees_parts_by_name():
    memory = qg.Autoregression(coefficients=[1.2, -0.5], variance=0.3)
    truth = qg.Parts(memory, R=0.01, quantizer=None)
    y = qg.simulate(1, truth.model, steps=600)[1]
    start = qg.Parts(dataclasses.replace(memory, coefficients=[0.1, 0]), R=0.01, quantizer=None)
    result = qg.fit(start, y, free="autoregression.coefficients", method=qg.KalmanFilter())
    values, errors = (
        x["autoregression.coefficients"] for x in (result.parameters, result.standard_errors)
    )
    assert result.converged and (np.abs(values - np.array([1.2, -0.5])) < 3 * errors).all()
    # The asymptotic standard error of either coefficient of a second-order autoregression.
    np.testing.assert_allclose(errors, np.sqrt((1 - 0.5**2) / 600), 0.25)
    np.testing.assert_allclose(start.replace(result.parameters).model.A, result.model.A)
