"""Readings that wrap, against a grid on the circle and against the same log unwrapped."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxqgsf as qg

COMPASS = qg.UniformQuantizer(30.0, -180.0, period=360)


def heading(quantizer=COMPASS, **changes):
    arrays = {"A": 1, "C": 1, "Q": 150.0, "R": 100.0, "initial_mean": 0, "initial_cov": 1e6}
    return qg.Model(**arrays | changes, quantizer=quantizer)


def on_the_circle(y, Q, R):
    """From a uniform prior: the grid, the filtered and smoothed weights, and the likelihood."""
    x, turns = np.arange(720) / 2, 360 * np.arange(-3, 4)[:, None, None]
    move = norm.pdf(x[:, None] - x + turns, 0, Q**0.5).sum(0) / 2
    away = y[:, None] - x + turns
    fits = (norm.cdf(away + 15, 0, R**0.5) - norm.cdf(away - 15, 0, R**0.5)).sum(0)
    fits[np.isnan(y)] = 1
    belief, filtered, total = np.full(720, 1 / 720), [], 0
    for fit in fits:
        total += np.log(belief @ fit)
        filtered.append(belief * fit / (belief @ fit))
        belief = move @ filtered[-1]
    later, smoothed = np.ones(720), []
    for fit, belief in zip(fits[::-1], filtered[::-1], strict=True):
        smoothed.append(belief * later / (belief @ later))
        later = move @ (later * fit / (belief @ later))
    return x, np.array(filtered), np.array(smoothed[::-1]), total


@pytest.fixture(scope="module")
def turning():
    _, y = qg.simulate(3, heading(initial_mean=170, initial_cov=1), steps=80)
    y = np.array(y)[:, 0]
    assert (np.abs(np.diff(y)) > 300).sum() > 3 and y.min() == -180 and y.max() == 150
    y[[7, 30, 31]] = np.nan
    return y


def test_filter_and_smoother_are_those_on_the_circle(turning):
    x, *exact, total = on_the_circle(turning, 150, 100)
    for verb, weights in zip((qg.filter, qg.smooth), exact, strict=True):
        found = verb(heading(), turning)
        away = (x - np.asarray(found.mean) + 180) % 360 - 180
        sd = np.sqrt((weights * away**2).sum(1))
        assert found.ok and np.abs((weights * away).sum(1) / sd).max() < 0.005
        np.testing.assert_allclose(np.sqrt(found.cov[:, 0, 0]), sd, rtol=0.005)
        assert found.log_likelihood == pytest.approx(total, abs=0.005)
        assert np.abs(np.diff(found.mean[:, 0])).max() < 90


@pytest.mark.parametrize("deviation", [60, 150, 350, 370])
def test_a_readings_probability_counts_every_turn(deviation):
    model, readings = heading(initial_mean=20, initial_cov=deviation**2), np.arange(-180, 180, 30.0)
    away, sd = readings - 20 + 360 * np.arange(-20, 21)[:, None], np.hypot(deviation, 10)
    exact = (norm.cdf(away + 15, 0, sd) - norm.cdf(away - 15, 0, sd)).sum(0)
    found = [np.exp(qg.log_likelihood(model, [y])) for y in readings]
    np.testing.assert_allclose(found, exact, rtol=0.02 if deviation == 60 else 1e-3)
    ahead = qg.forecast(model, None, steps=1).probability(readings)
    np.testing.assert_allclose(ahead[0, :, 0], exact, rtol=1e-6)


@pytest.mark.parametrize("method", [qg.KalmanFilter(), qg.UKF()], ids=["Kalman", "UKF"])
def test_a_counter_that_overflows_is_the_same_counter_unwrapped(method):
    def counter(**period):
        return qg.Model(
            A=[[1, 1], [0, 1]],
            C=[[1, 0]],
            Q=np.diag([1.0, 4.0]),
            R=1.0,
            initial_mean=[65000, 9000],
            initial_cov=np.diag([100.0, 100.0]),
            quantizer=qg.UniformQuantizer(1.0, rounding="floor", **period),
        )

    whole, y = (qg.simulate(0, x, steps=30)[1] for x in (counter(), counter(period=2**16)))
    np.testing.assert_array_equal(y, whole % 2**16)
    found = qg.filter(counter(period=2**16), y, method=method)
    plain = qg.filter(counter(), whole, method=method)
    np.testing.assert_allclose(found.mean, plain.mean, atol=1e-5)
    assert found.log_likelihood == pytest.approx(float(plain.log_likelihood), abs=1e-5)


def test_two_compasses_agree_on_the_turn_and_a_third_sensor_does_not_wrap():
    quantizer = qg.UniformQuantizer(1.0, period=[360, 360, 0])
    model = heading(quantizer, C=np.ones((3, 1)), R=np.eye(3))
    found = qg.filter(model, [[179, 181, np.nan], [np.nan, np.nan, 540]], method=qg.KalmanFilter())
    assert found.mean[0, 0] == pytest.approx(180, abs=0.01) and found.mean[1, 0] > 530


@pytest.mark.without_kernels
def test_the_gradient_is_that_on_the_circle(turning):
    slope = jax.jit(jax.grad(lambda Q: qg.log_likelihood(heading(Q=Q), turning)))(150.0)
    exact = np.diff([on_the_circle(turning, Q, 100)[-1] for Q in (149.5, 150.5)])[0]
    assert slope == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qg.UniformQuantizer(1, period=-360), "period must be two steps or more"),
        (lambda: qg.UniformQuantizer(1, period=np.inf), "period must be two steps or more"),
        (lambda: qg.UniformQuantizer(1, low=0, period=360), "no room for low and high"),
        (lambda: qg.UniformQuantizer([1, 1], period=[4, 4, 4]), "one a channel"),
        (lambda: qg.WienerQuantizer(COMPASS, np.exp, np.log), "cannot have a period"),
    ],
)
def test_bad_periods_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
