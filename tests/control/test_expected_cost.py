"""The gradient of an expected cost, against closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import norm

import jaxqgsf as qg

pytestmark = pytest.mark.optimised
# With A = 0, or with no step, one Gaussian is all that the posterior needs.
ONE = qg.GSF(capacity=1)
BATCHES = 20


def squared_error(x, mean, u):
    return ((x - mean) ** 2).sum()


def white(quantizer, variance=1.0):
    return qg.Model(
        A=0, C=1, Q=variance, R=0, initial_mean=0, initial_cov=variance, quantizer=quantizer
    )


def assert_within_errors(batches, exact, most):
    """Within four standard errors, which are themselves below `most`."""
    error = np.std(batches, 0, ddof=1) / np.sqrt(len(batches))
    assert (np.abs(np.mean(batches, 0) - exact) <= 4 * error + 1e-6).all() and (error < most).all()


def with_slopes(function):
    return jax.jit(lambda x: jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1])


def test_thresholds_have_the_gradient_of_lloyd_and_maxs_distortion():
    def distortion(numbers):
        edges = np.r_[-np.inf, numbers[:3], np.inf] / np.sqrt(numbers[3])
        return numbers[3] * (1 - (np.diff(norm.pdf(edges)) ** 2 / np.diff(norm.cdf(edges))).sum())

    @with_slopes
    def simulated(numbers):
        model = white(qg.ThresholdQuantizer(numbers[:3], np.arange(4.0)), numbers[3])
        return qg.expected_cost(0, model, squared_error, 10, 4000, method=ONE, batches=BATCHES)

    for numbers in np.array([[-0.3, 0.1, 0.6, 1.5], [-0.9816, 0, 0.9816, 1]]):
        values, slopes = simulated(numbers)
        assert_within_errors(values, distortion(numbers), 0.002)
        assert_within_errors(slopes, approx_fprime(numbers, distortion), 0.01)


def test_with_no_step_it_has_the_gradient_of_the_lqg_cost_in_float32():
    steps, A, R = 20, 0.9, 0.2

    def exact(numbers):
        (gain, Q), known, predicted, total = numbers, 0.0, 1.0, 0.0
        for _ in range(steps):
            left = predicted * R / (predicted + R)
            known += predicted - left
            total += left + known * (1 + 0.5 * gain**2)
            known, predicted = (A - gain) ** 2 * known, A * A * left + Q
        return total / steps

    @with_slopes
    def simulated(numbers):
        arrays = {"A": A, "B": 1, "C": 1, "Q": numbers[1], "R": R}
        model = qg.Model(**arrays, initial_mean=0, initial_cov=1, quantizer=None)
        return qg.expected_cost(
            0,
            model,
            lambda x, mean, u: (x * x + 0.5 * u * u).sum(),
            steps=steps,
            runs=2000,
            policy=lambda mean, cov: -numbers[0] * mean,
            method=ONE,
            batches=BATCHES,
        )

    for numbers in np.array([[0.3, 0.5], [0.9, 0.5]]):
        with jax.enable_x64(False):
            values, slopes = simulated(numbers.astype(np.float32))
        assert values.dtype == np.float32
        assert_within_errors(values, exact(numbers), 0.01)
        assert_within_errors(slopes, approx_fprime(numbers, exact), 0.03)


def test_a_sent_value_moves_with_delta_and_any_cost_is_averaged_without_bias():
    """After a first reading of 0, the second is silent if it lies within delta."""

    def exact(delta):
        # E[|x|; |x| < delta], since a value that is sent leaves no error.
        return 2 * (norm.pdf(0) - norm.pdf(delta[0])) / 2

    @with_slopes
    def simulated(delta):
        arrays = {"A": 0, "C": 1, "Q": 1, "R": 1e-10, "initial_mean": 0, "initial_cov": 0}
        model = qg.Model(**arrays, quantizer=qg.SendOnDelta(delta[0]))

        def cost(x, mean, u):
            return jnp.abs(x - mean).sum()

        return qg.expected_cost(0, model, cost, 2, 20000, method=qg.GSF(), batches=BATCHES)

    values, slopes = simulated(np.array([0.8]))
    assert_within_errors(values, exact([0.8]), 0.002)
    assert_within_errors(slopes, approx_fprime([0.8], exact), 0.004)


def test_memory_does_not_grow_with_runs():
    def cost(model):
        return qg.expected_cost(0, model, squared_error, 10, 7777, method=ONE)

    program = str(jax.make_jaxpr(jax.grad(cost))(white(qg.UniformQuantizer(1.0))))
    # The loop has one more run, for the first baseline. No array of floats is that long.
    assert "length=7778" in program and not re.search(r"f64\[[\d,]*777[78]", program)


@pytest.mark.parametrize(
    ("cost", "settings", "message"),
    [
        (lambda x, mean, u: jnp.tile(x, 2), {}, r"cost\(x, mean, u\) must return one number"),
        (lambda x, mean, u: (u * u).sum(), {}, r"cost\(x, mean, u\) failed .* u=None"),
        (lambda x, mean, u: jnp.log(x[0]), {}, r"cost\(x, mean, u\) is NaN"),
        (squared_error, {"method": qg.KalmanFilter()}, "needs the posterior"),
        (squared_error, {"batches": 3}, "multiple of batches"),
    ],
)
def test_a_bad_cost_or_setting_is_named(cost, settings, message):
    with pytest.raises(ValueError, match=message):
        qg.expected_cost(0, white(None, 2.0), cost, 5, 4, **({"method": ONE} | settings))
