"""Wherever a key is taken, a seed will do."""

import inspect

import jax
import numpy as np
import pytest

import jaxqgsf as qg

MODEL = qg.Model(
    A=0.9, C=1, Q=0.1, R=0.1, initial_mean=0, initial_cov=1, quantizer=qg.UniformQuantizer(1.0)
)
Y, KALMAN = np.array([0.0, 1.0, 1.0, 0.0] * 10), qg.KalmanFilter()
DRAWS = {
    "simulate": lambda key: qg.simulate(key, MODEL, steps=3)[0],
    "sample_posterior": lambda key: qg.sample_posterior(key, MODEL, Y, method=KALMAN),
    "diagnose": lambda key: qg.diagnose(key, MODEL, Y, method=KALMAN).residuals,
    "expected_cost": lambda key: qg.expected_cost(
        key,
        MODEL,
        lambda x, mean, u: (x - mean)[0] ** 2,
        steps=3,
        runs=4,
        method=qg.GSF(capacity=1),
    ),
    "monte_carlo": lambda key: (
        qg.monte_carlo(key, MODEL, runs=1, steps=3, methods={"": KALMAN})[""].mse
    ),
    "train_indicator": lambda key: qg.train_indicator(key, 2, samples=50, iterations=1).means,
    "ParticleFilter": lambda key: qg.filter(MODEL, Y, method=qg.ParticleFilter(20, key)).mean,
    "Mixture.sample": lambda key: qg.Mixture([1.0], [[0.0]], [[[1.0]]]).sample(key),
}
KEYED = [x for x in qg.__all__ if "key" in inspect.signature(getattr(qg, x)).parameters]


@pytest.mark.parametrize("name", [*KEYED, "Mixture.sample"])
def test_a_seed_draws_what_its_key_does(name):
    # A method that is not listed is built like the particle filter.
    draw = DRAWS.get(name) or (
        lambda key: qg.filter(MODEL, Y, method=getattr(qg, name)(key=key)).mean
    )
    expected = draw(jax.random.key(7))
    assert np.array_equal(draw(7), expected) and np.array_equal(draw(np.int64(7)), expected)
    assert not np.array_equal(draw(8), expected)
    for wrong in (7.0, "7", True, np.arange(3)):
        with pytest.raises(TypeError, match="key must be a whole number or"):
            draw(wrong)


def test_traced_seeds_and_keys_of_the_old_kind():
    draw = DRAWS["simulate"]
    np.testing.assert_allclose(jax.vmap(draw)(np.array([7, 8])), [draw(7), draw(8)])
    np.testing.assert_allclose(draw(jax.random.PRNGKey(7)), draw(7))
