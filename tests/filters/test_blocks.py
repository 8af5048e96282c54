"""A call from Python goes through blocks, and must give what one scan under `jit` gives."""

import functools

import jax
import numpy as np
import pytest

import jaxqgsf as qg
from jaxqgsf._filters import driver
from tests.cases import compilations, planar

SMALL = qg.GSF(capacity=4)
VERBS = {
    "filter": lambda model, y, u: qg.filter(model, y, u, method=SMALL, keep_mixtures=True),
    "log_likelihood": lambda model, y, u: qg.log_likelihood(model, y, u, method=SMALL),
    "smooth": lambda model, y, u: qg.smooth(model, y, u, method=SMALL, keep_mixtures=True),
    "sample": lambda model, y, u: qg.sample_posterior(1, model, y, u, samples=3, method=SMALL),
    "diagnose": lambda model, y, u: qg.diagnose(1, model, y, u, method=SMALL, compare=False),
    "forecast": lambda model, y, u: qg.forecast(model, None, u),
    "simulate": lambda model, y, u: qg.simulate(1, model, u),
    "discretize": lambda model, y, u: qg.discretize(model, u[:, 0] ** 2),
}


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(driver, "_LONGEST", 16)


@functools.cache
def log(steps=70):
    """With a gap across the edge of a block, and a jump just after one."""
    u = np.random.default_rng(0).normal(size=(steps, 2))
    y = np.array(qg.simulate(0, planar(), u)[1])
    y[14:18, 0] = np.nan
    y[33] += 12 * float(np.max(planar().quantizer.step))
    return y, u


def assert_close(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert isinstance(x, jax.Array) and (x.dtype, x.shape) == (y.dtype, y.shape)
        np.testing.assert_allclose(x, y, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("verb", VERBS)
def test_blocks_give_what_one_scan_gives_and_a_new_length_compiles_nothing(verb):
    model, (y, u) = planar(), log()
    with compilations() as names:
        if verb == "smooth":
            # A traced R is taken for dense, and its noises would go back through the merges too.
            expected = jax.jit(functools.partial(VERBS[verb], model))(y[:41], u[:41])
        else:
            expected = jax.jit(VERBS[verb])(model, y[:41], u[:41])
    assert names
    assert_close(VERBS[verb](model, y[:41], u[:41]), expected)
    with compilations() as names:
        for steps in (1, 16, 17, 70):
            VERBS[verb](model, y[:steps], u[:steps])
    assert names == []


def test_a_failure_in_a_later_block_has_its_own_step():
    y, u = log()
    y = y.copy()
    y[37, 1] += 0.4 * float(np.max(planar().quantizer.step))
    with pytest.raises(ValueError, match="row 37, channel 1"):
        VERBS["filter"](planar(), y, u)


def test_a_model_that_varies_is_cut_with_its_log():
    y, u = (x[:41] for x in log())
    model = qg.discretize(planar(), times=np.cumsum(0.2 * u[:, 0] ** 2))
    later = qg.discretize(planar(), times=12 + np.cumsum(0.2 * u[:, 1] ** 2))

    def twice(model, later):
        start = qg.filter(model, y, u, method=qg.KalmanFilter()).final
        return qg.filter(later, y, u, method=qg.KalmanFilter(), start=start)

    assert_close(twice(model, later), jax.jit(twice)(model, later))


def test_fit_finds_where_the_gradient_of_one_scan_vanishes_and_compiles_once():
    y, u = log()
    kalman, free = qg.KalmanFilter(), ("A[diagonal]", "initial_mean")
    found = qg.fit(planar(), [y[34:], y[:33]], [u[34:], u[:33]], free=free, method=kalman)

    def total(model):
        return qg.log_likelihood(model, [y[34:], y[:33]], [u[34:], u[:33]], method=kalman)

    value, slopes = jax.jit(jax.value_and_grad(total))(found.model)
    assert found.converged and found.log_likelihood == pytest.approx(float(value))
    for name in ("A", "initial_mean"):
        assert np.abs(getattr(slopes, name) * found.standard_errors[name]).max() < 0.05
    with compilations() as names:
        qg.fit(planar(), [y[34:60], y[:9]], [u[34:60], u[:9]], free=free, method=kalman)
    assert names == []
