"""Slow states, whose shape grouping would blur."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxqgsf as qg
from experiments.slow import random_model, walk
from tests import plain
from tests.cases import assert_same, error, with_gaps
from tests.compiling import optimised


@pytest.mark.parametrize(("Q", "R", "seed"), [(1e-5, 1e-4, 3), (1e-5, 1e-3, 5), (1e-4, 1e-2, 1)])
def test_a_slow_walk_keeps_its_shape(Q, R, seed):
    model, y, exact = walk(Q, R, 2000, seed)
    assert error(qg.filter(model, y), exact) < 0.015
    # The shape does matter here.
    assert error(plain.one_gaussian(model, y), exact) > 0.04


def test_so_it_does_in_single_precision():
    model, y, exact = walk(1e-5, 1e-2, 2000, 1)
    found = qg.filter(jax.tree.map(np.float32, model), np.float32(y))
    assert found.ok and found.mean.dtype == np.float32 and error(found, exact) < 0.015


def test_two_sensors_whose_noises_may_be_correlated():
    def model(correlation):
        R = 0.01 * np.array([[1, correlation], [correlation, 1]])
        settings = dict(A=1, C=[[1], [0.8]], Q=3e-5, R=R, initial_mean=0, initial_cov=0.3)
        return qg.Model(**settings, quantizer=qg.UniformQuantizer(1))

    for correlation in (0.5, 0):
        y = with_gaps(qg.simulate(jax.random.key(2), model(correlation), steps=600)[1])
        found = qg.filter(model(correlation), y)
        with optimised():
            exact = qg.filter(model(correlation), y, method=qg.GridFilter(1024))
        assert exact.ok and error(found, exact) < 0.015
    # This goes the general way, as a gradient does.
    assert_same(qg.filter(model(1e-14), y).mean, found.mean, 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_random_slow_models_with_two_states_and_two_sensors(seed):
    model, y = random_model(2, 2, seed)
    with optimised():
        exact = qg.filter(model, y[:60], method=qg.RaoBlackwellFilter(50_000))
    assert error(qg.filter(model, y[:60]), exact) < 0.025


def test_a_jump_is_followed_nearly_as_fast_as_by_the_exact_filter():
    model, y, _ = walk(1e-4, 1e-2, 300, 1)
    y[150:] += 30
    # So far from the cells the posterior is narrow, and its mean is as good as its mode.
    mode = plain.most_probable_path(model, y[90:191] - 0.5, y[90:191] + 0.5)[-1, 0]
    left, result = y[190] - 0.5 - mode, qg.filter(model, y)
    assert left / 3 < y[190] - 0.5 - result.mean[190, 0] < 3 * left
    assert not result.reliable[150:191].any()


def test_a_reading_that_may_be_junk_keeps_its_exact_moments():
    model, _, _ = walk(1e-5, 1e-2, 1, 0)
    model = eqx.tree_at(lambda m: m.initial_cov, model, 0.1 * model.initial_cov)
    model = eqx.tree_at(
        lambda m: m.quantizer, model, qg.UniformQuantizer(1, low=-3, high=3, glitch=0.2)
    )
    x = np.linspace(-3, 3, 4001)
    cell = np.exp(plain.log_interval((0.5 - x) / 0.1, (1.5 - x) / 0.1))
    density = np.exp(-x * x / 0.06) * (0.8 * cell + 0.2 / 7)
    found = qg.filter(model, [1.0])
    expected = np.average(x, weights=density), np.cov(x, aweights=density, bias=True)
    assert_same((found.mean[0, 0], found.cov[0, 0, 0]), expected, 1e-7)
