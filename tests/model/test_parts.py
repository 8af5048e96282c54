"""Parts against statsmodels' UnobservedComponents, SciPy's lags, and the files that hold them."""

import jax
import numpy as np
import pytest
import scipy.signal
import statsmodels.api as sm
from statsmodels.tsa.arima_process import arma_acovf

import jaxqgsf as qg
from jaxqgsf._fitting.parameters import parameters_of
from jaxqgsf._io.model_files.model_file import read_model_file
from tests.cases import ROOT

STORED = ROOT / "tests" / "stored" / "model-2.toml"
RNG = np.random.default_rng(0)
U = RNG.normal(size=(60, 2))
Y = np.cumsum(RNG.normal(size=60)) + U @ [1, -2]
LEVEL = qg.Level(variance=0.1, initial_mean=0, initial_variance=9)
EVERY = qg.Parts(
    qg.Trend(level_variance=0.2, slope_variance=0.01, initial_mean=1, initial_variance=9),
    qg.Season(period=7.5, harmonics=2, variance=0.03, initial_variance=9),
    qg.Cycle(period=11, time_constant=-1 / np.log(0.9), variance=0.19),
    qg.Autoregression(coefficients=[0.5, -0.3], variance=0.4),
    qg.Inputs(gains=[0.9, -2.1]),
    R=0.3,
    quantizer=None,
)


def test_every_part_is_what_statsmodels_means_by_it():
    theirs = sm.tsa.UnobservedComponents(
        Y,
        "lltrend",
        freq_seasonal=[{"period": 7.5, "harmonics": 2}],
        cycle=True,
        stochastic_cycle=True,
        damped_cycle=True,
        autoregressive=2,
        exog=U,
    )
    values = [0.3, 0.2, 0.01, 0.03, 0.19, 0.4, 2 * np.pi / 11, 0.9, 0.5, -0.3, 0.9, -2.1]
    memory = scipy.linalg.toeplitz(arma_acovf([1, -0.5, 0.3], [1], 2, 0.4))
    theirs.update(np.array(values))
    start = scipy.linalg.block_diag(9 * np.eye(6), np.eye(2), memory)
    theirs.ssm.initialize_known(np.eye(10)[0], start)
    expected = theirs.ssm.smooth()

    ours = qg.smooth(EVERY.model, Y, U, method=qg.KalmanFilter())
    np.testing.assert_allclose(ours.step_log_likelihood, expected.llf_obs, 1e-8)
    places = {"trend": [0], "season": [2, 4], "cycle": [6], "autoregression": [8]}
    assert EVERY.loadings.keys() == places.keys() and EVERY.states[:2] == ("signal", "trend_slope")
    for name, states in places.items():
        part = expected.smoothed_state[states].sum(0)
        np.testing.assert_allclose(ours.mean @ EVERY.loadings[name], part, atol=1e-8)
    np.testing.assert_allclose(ours.mean[:, 0], expected.smoothed_state[::2].sum(0), atol=1e-8)


def test_a_damped_slope_decays_and_starts_stationary():
    trend = qg.Trend(slope_variance=0.01, time_constant=5, initial_mean=0, initial_variance=9)
    model = qg.Parts(trend, R=0, quantizer=None).model
    np.testing.assert_allclose(model.A, [[1, 1], [0, np.exp(-0.2)]])
    np.testing.assert_allclose(np.diag(model.initial_cov), [9, 0.01 / (1 - np.exp(-0.4))])


def test_rates_are_those_of_a_transfer_function_and_a_stationary_process():
    lags = qg.Inputs(gains=[3.0], time_constants=[4, 2], operating_point=1)
    model = qg.Parts(lags, R=0, quantizer=None, continuous=True).model
    top, bottom = scipy.signal.ss2tf(model.A, model.B, model.C, [[0]])
    np.testing.assert_allclose([top[0], bottom], np.array([[0, 0, 3], [8, 6, 1]]) / 8, atol=1e-12)
    np.testing.assert_allclose(model.state_offset, -model.B[:, 0])
    swing = qg.Cycle(period=5, time_constant=3, variance=2, smooth=True)
    model = qg.discretize(qg.Parts(swing, R=0, quantizer=None, continuous=True).model, 1.25)
    np.testing.assert_allclose(model.A, np.exp(-1.25 / 3) * np.array([[0, 1], [-1, 0]]), atol=1e-12)
    np.testing.assert_allclose(model.A @ model.initial_cov @ model.A.T + model.Q, model.initial_cov)


def test_the_numbers_that_fit_moves_start_at_the_model_and_keep_it_valid():
    moved = parameters_of(EVERY, None, None)
    assert "cycle.period" in moved.names() and "trend.time_constant" not in moved.names()
    build = jax.jit(lambda theta: moved.model(theta))
    found = build(moved.start())
    for name in ("A", "Q", "R", "D", "initial_cov"):
        np.testing.assert_allclose(getattr(found, name), getattr(EVERY.model, name), atol=1e-12)
    far = build(moved.start() + 3)
    assert np.abs(np.linalg.eigvals(far.A[-2:, -2:])).max() < 1
    assert np.linalg.eigvalsh(far.initial_cov).min() > 0


def test_a_model_file_of_version_2():
    file = read_model_file(STORED)
    assert file.states == ("room", "trend_slope", "daily_1", "daily_1_ahead", "draught")
    assert "daily.variance" in file.free and "daily.period" not in file.free
    # The level is the sum less the season, which turns by a quarter.
    moves = [[1, 1, -1, 1, 0], [0, np.exp(-0.1), 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, -1, 0, 0]]
    np.testing.assert_allclose(file.model.A, [*moves, [0, 0, 0, 0, 0.5]], atol=1e-12)
    np.testing.assert_allclose(np.diag(file.model.Q), [0.023, 0.001, 0.003, 0.003, 0.75])
    assert file.model.D.tolist() == [[0], [2]] and file.model.output_offset.tolist() == [0, -6]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('kind = "season"', "", r"\[parts.daily\] needs a kind"),
        ("period = 4", "", r"\[parts.daily\] needs period"),
        ("period = 4", "peroid = 4", "did you mean period"),
        ("period = 4", "period = 1.5", "daily.period must be at least two steps"),
        ("period = 4", 'period = "4"', "period must hold numbers"),
        ("period = 4", "period = [4, 5]", "daily.period must be one number"),
        ("variance = 0.003", "variance = -1", "daily.variance must not be negative"),
        ("time_constant = 10", "time_constant = 0", "trend.time_constant must be above 0"),
        ("[0.5]", "[1.2]", "stationary"),
        ("output = 1\ncoef", "output = 2\ncoef", "output 1 has no part with a state"),
        ("operating_point = 3", "operating_point = [3, 4]", "one for each gain"),
        ("[model]", "[model]\nA = 1", r"\[parts\] make A"),
        ("[model]", "[model]\ncontinuous = true", "autoregression counts in steps"),
        ("[0.01, 0.04]", "[1, 2, 3]", "each of the 2 outputs"),
    ],
)
def test_a_fault_is_named(old, new, message, tmp_path):
    (tmp_path / "model.toml").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        qg.load_model(tmp_path / "model.toml")


def test_wrong_names_are_refused():
    with pytest.raises(ValueError, match="two parts are called 'level'"):
        qg.Parts(LEVEL, LEVEL, R=1, quantizer=None)
    with pytest.raises(ValueError, match=r"did you mean cycle\.period"):
        EVERY.replace({"cycle.periods": 3})
    with pytest.raises(ValueError, match="must start positive and finite"):
        parameters_of(EVERY, ["trend.time_constant"], None)
