import jax
import numpy as np
import pytest

import jaxqgsf as qg
from tests.cases import planar

U = np.random.default_rng(0).normal(size=(12, 2))
METHODS = [qg.GSF(capacity=4), qg.KalmanFilter(), qg.ParticleFilter(50, 3)]


def readings():
    y = np.array(qg.simulate(0, planar(), U)[1])
    y[3, 0] = y[4] = np.nan
    return y


@pytest.mark.parametrize("method", METHODS, ids=lambda x: type(x).__name__)
def test_it_gives_what_filter_gives(method):
    y, online = readings(), qg.OnlineFilter(planar(), method=method)
    whole = qg.filter(planar(), y, U, method=method)
    means, covs = zip(*map(online.update, y, U), strict=True)
    np.testing.assert_allclose(means, whole.mean, atol=1e-9)
    np.testing.assert_allclose(covs, whole.cov, atol=1e-9)
    assert online.log_likelihood == pytest.approx(float(whole.log_likelihood))
    for found, expected in zip(*map(jax.tree.leaves, (online.state, whole.final)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.without_kernels
def test_it_goes_on_from_a_state_and_a_bad_reading_leaves_it_where_it_was():
    y, method = readings(), METHODS[1]
    start = qg.filter(planar(), y[:5], U[:5], method=method).final
    online = qg.OnlineFilter(planar(), method=method, start=start)
    off_level = y[5] + [0, 0.4 * float(np.max(planar().quantizer.step))]
    for arguments, message in (
        ((off_level, U[5]), "channel 1: .* is not a reading"),
        ((y[5], [np.nan, 0]), "u must be finite"),
        ((y[5],), "u must be given"),
        ((y[5:7], U[5]), r"of shape \(2,\)"),
    ):
        with pytest.raises(ValueError, match=message):
            online.update(*arguments)
    mean, _ = online.update(list(y[5]), jax.numpy.asarray(U[5]))
    np.testing.assert_allclose(mean, qg.filter(planar(), y, U, method=method).mean[5], atol=1e-9)
    assert online.state.steps == 6


def test_float32_that_runs_out_of_digits_is_refused():
    arrays = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "Q": np.diag([0, 1e-12]), "R": 1e-6}
    with jax.enable_x64(False):
        prior = {"initial_mean": [151.2, 0], "initial_cov": np.diag([1e-6, 1e-8])}
        online = qg.OnlineFilter(qg.Model(**arrays, **prior, quantizer=None), method=METHODS[1])
        with pytest.raises(FloatingPointError, match="rounding errors have added up"):
            for step in range(2000):
                online.update(151.2 + 4.5e-6 * step)


def test_a_model_that_varies_is_refused():
    with pytest.raises(ValueError, match="A varies in time"):
        qg.OnlineFilter(qg.discretize(planar(), [0.1, 0.2]))


def test_the_next_reading_is_filtered_alike_under_any_transformation():
    y, method = readings(), METHODS[1]
    start = qg.filter(planar(), y[:5], U[:5], method=method).final
    whole = qg.filter(planar(), y, U, method=method)

    def step(u):
        return qg.filter(planar(), y[5:6], u, method=method, start=start).mean[0]

    u = U[5:6]
    for found in (step(u), jax.vmap(step)(np.stack([u, u]))[1], jax.vjp(step, u)[0]):
        np.testing.assert_allclose(found, whole.mean[5], atol=1e-9)
    # What makes JAX run it at once must stay out of a caller's own program.
    assert "callback" not in jax.jit(step).lower(u).as_text()
