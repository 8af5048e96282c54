"""What every method promises."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from experiments import common
from tests import plain
from tests.cases import (
    DENSE_R,
    T,
    assert_same,
    bent,
    compilations,
    draw,
    error,
    from_the_manual,
    planar,
    scalar,
    with_gaps,
)

OWN = from_the_manual("extending.md")
METHODS = {
    "GSF": qg.GSF(),
    "tree": qg.GSF(capacity=8, reduction="tree"),
    "paper": qg.GSF.paper(3, indicator=qg.Indicator.pretrained(4)),
    "particle": qg.ParticleFilter(3000),
    "Rao-Blackwell": qg.RaoBlackwellFilter(500),
    "grid": qg.GridFilter(1024),
    "kalman": qg.KalmanFilter(),
    "UKF": qg.UKF(),
    "QKF": qg.QKF(),
    "own method": OWN["AssumedDensity"](),
    "own reduction": qg.GSF(capacity=4, reduction=OWN["Strips"]()),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
MODEL = scalar()
U, _, Y = draw(MODEL)
CURVED = {"GSF": qg.GSF(capacity=8)} | {
    name: METHODS[name] for name in ("particle", "grid", "kalman", "UKF", "own method")
}


class Poisoned(eqx.Module):
    """The function, but NaN for one input that no drawn log has."""

    function: Callable
    level: int = eqx.field(static=True)

    def __call__(self, x, u):
        return self.function(x, u) + jnp.where(u == self.level, jnp.nan, 0)


def nonlinear(*arguments, **changes):
    model = bent(*arguments, **changes)
    functions = Poisoned(model.dynamics, 8), Poisoned(model.output, 9)
    return eqx.tree_at(lambda m: (m.dynamics, m.output), model, functions)


def with_models(linear_names, nonlinear_names):
    marks = {"GSF": pytest.mark.without_kernels}
    return pytest.mark.parametrize(
        ("make", "method"),
        [pytest.param(scalar, METHODS[x], id=x, marks=marks.get(x, ())) for x in linear_names]
        + [pytest.param(nonlinear, CURVED[x], id=f"{x}, nonlinear") for x in nonlinear_names],
    )


with_every_model = with_models(METHODS, CURVED)


@with_every_model
def test_new_values_need_no_new_compilation(make, method):
    other = make(4.0, A=0.5)
    _, _, y = draw(other)
    first = qg.filter(make(), draw(make())[2], U, method=method)
    with compilations() as seen:
        second = qg.filter(other, y.astype(int).tolist(), jax.device_put(U), method=method)
    assert not seen and first.ok and second.ok and not np.allclose(first.mean, second.mean)


@pytest.mark.without_kernels
@every_method
def test_no_readings_give_the_prior_propagated(method):
    found, prior = (
        qg.filter(MODEL, Y * np.nan, U, method=method),
        plain.kalman(MODEL, Y * np.nan, U),
    )
    assert found.log_likelihood == 0
    assert error(found, prior) < (0.1 if isinstance(method, qg.ParticleFilter) else 1e-8)


# Each batch is a program of its own, so most methods take just one kind of model.
@with_models(
    [x for x in METHODS if x not in ("particle", "UKF")], ["GSF", "particle", "grid", "UKF"]
)
def test_jit_and_vmap_over_models_and_data_with_a_bad_one_among_them(make, method):
    model, y = make(), draw(make())[2]
    models = [model, make(4.0, A=0.5), eqx.tree_at(lambda m: m.Q, model, -model.Q)]
    ys = np.stack([y, with_gaps(draw(models[1])[2]), y])
    batch = jax.tree.map(lambda *x: jnp.stack(x), *models)
    found = jax.jit(jax.vmap(lambda m, y: qg.filter(m, y, U, method=method)))(batch, ys)
    for i in range(2):
        assert_same(found.mean[i], qg.filter(models[i], ys[i], U, method=method).mean)
    assert found.ok.tolist() == [True, True, False] and np.isnan(found.log_likelihood[2])
    assert jax.tree.map(lambda x: x[2], found.status).reason == "Q"


@with_every_model
def test_a_run_taken_up_from_a_file_equals_one_long_run(make, method, tmp_path):
    model, y = make(), draw(make())[2]
    qg.filter(model, y, U, method=method).final.save(tmp_path / "state.npz")
    second = qg.filter(
        model, y, U, method=method, start=qg.FilterState.load(tmp_path / "state.npz")
    )
    whole = qg.filter(model, np.tile(y, (2, 1)), np.tile(U, (2, 1)), method=method)
    assert_same(
        (second.mean, second.cov, second.final), (whole.mean[T:], whole.cov[T:], whole.final)
    )


@with_every_model
def test_a_reading_off_the_lattice_names_its_row(make, method):
    y = draw(make())[2]
    y[7] += 0.4 * make().quantizer.step
    with pytest.raises(ValueError, match=r"row 7, .* step = .* offset = "):
        qg.filter(make(), y, U, method=method)


def test_a_grid_of_two_states_is_taken_up_from_a_file(tmp_path):
    """Its axes are tilted, and must be read back from the points."""
    model, method = planar(R=np.eye(2)), qg.GridFilter(40)
    u, _, y = draw(model, 10)
    whole = qg.filter(model, y, u, method=method)
    qg.filter(model, y[:5], u[:5], method=method).final.save(tmp_path / "state.npz")
    start = qg.FilterState.load(tmp_path / "state.npz")
    rest = qg.filter(model, y[5:], u[5:], method=method, start=start)
    assert whole.ok and rest.ok
    assert_same((rest.mean, rest.cov, rest.final), (whole.mean[5:], whole.cov[5:], whole.final))


class Handing(qg.Method):
    """A user's method that hands each hook on to another's."""

    inner: qg.Method

    def start(self, prior):
        return self.inner.start(prior)

    def correct(self, belief, step):
        return self.inner.correct(belief, step)

    def predict(self, belief, step):
        return self.inner.predict(belief, step)


@pytest.mark.parametrize(
    "name", [x for x in METHODS if x not in ("tree", "own method", "own reduction")]
)
def test_the_public_hooks_inside_a_users_method_are_the_method_itself(name):
    method, y = METHODS[name], with_gaps(Y)
    handed, own = (qg.filter(MODEL, y, U, method=x) for x in (Handing(method), method))
    assert handed.ok
    assert_same(*((x.mean, x.cov, x.log_likelihood) for x in (handed, own)), 1e-7)


@pytest.mark.parametrize("method", CURVED.values(), ids=CURVED)
def test_a_function_that_gives_nan_is_named_with_the_step(method):
    model = nonlinear()
    y = draw(model)[2]
    for name, level in {"dynamics": 8, "output": 9}.items():
        u = np.where(np.arange(T)[:, None] == 7, level, U)
        with pytest.raises(ValueError, match=rf"at step 7: {name}\(x, u\) is NaN"):
            qg.filter(model, y, u, method=method)


@pytest.mark.parametrize("name", ["tree", "paper", "Rao-Blackwell", "kalman", "UKF", "QKF"])
def test_with_no_step_it_is_the_kalman_filter(name):
    model = planar(0.0, Q=[[0.5, 0.3], [0.3, 0.4]], R=DENSE_R)
    u, _, y = draw(model)
    y = with_gaps(y)
    found, exact = qg.filter(model, y, u, method=METHODS[name]), plain.kalman(model, y, u)
    assert_same(
        (found.mean, found.cov, found.log_likelihood), (exact.mean, exact.cov, exact.log_likelihood)
    )


@pytest.mark.without_kernels
def test_kalman_filter_adds_the_rounding_noise():
    found, expected = (
        qg.filter(MODEL, Y, U, method=qg.KalmanFilter()),
        plain.kalman(MODEL, Y, U, 100 / 12),
    )
    assert_same((found.mean, found.cov), (expected.mean, expected.cov))
    assert_same(found.log_likelihood, expected.log_likelihood + T * np.log(10))


@pytest.mark.without_kernels
def test_qkf_and_ukf_in_one_step():
    y, u = np.full(T, 10.0), np.zeros(T)
    gain = 2 * 2.8 / (2 * 2.8**2 + 0.1)
    assert_same(qg.filter(MODEL, y, u, method=qg.QKF()).mean[0, 0], 1 + gain * (10 - 0))
    # Of the five sigma points, those at x = 1 + sqrt(6) and x = 1 - sqrt(6) read 10 and 0.
    weights, readings = (
        np.array([1 / 3 + 2, 1 / 6, 1 / 6, 1 / 6, 1 / 6]),
        np.array([0, 10, 0, 0, 0]),
    )
    gain = 6**0.5 * 10 / 6 / (weights @ (readings - 10 / 6) ** 2)
    assert_same(qg.filter(MODEL, y, u, method=qg.UKF()).mean[0, 0], 1 + gain * (10 - 10 / 6))


@pytest.mark.without_kernels
def test_each_step_of_the_ukf_is_the_textbooks_and_a_collapsed_variance_is_exactly_zero():
    u, _, y = draw(MODEL, 2000)
    result = qg.filter(MODEL, y, u, method=qg.UKF())
    means, variances = np.asarray(result.mean)[:, 0], np.asarray(result.cov)[:, 0, 0]
    ahead = 0.8 * means[:-1] + 1.5 * u[:-1, 0], 0.64 * variances[:-1] + 1
    expected = plain.unscented_correction(MODEL, *ahead, y[1:, 0], u[1:, 0])
    assert_same((means[1:], variances[1:]), expected)
    collapsed = expected[1] < 1e-9
    assert collapsed.any() and (variances[1:][collapsed] == 0).all()


@pytest.mark.without_kernels
def test_the_grid_matches_brute_force_and_particles_converge_to_it():
    y = with_gaps(Y)
    exact = plain.scalar_grid(MODEL, y[:, 0] - 5, y[:, 0] + 5, U, np.linspace(-22, 22, 900))
    found = qg.filter(MODEL, y, U, method=METHODS["grid"])
    assert_same(
        (found.mean, found.cov, found.log_likelihood),
        (exact.mean, exact.cov, exact.log_likelihood),
        1e-7,
    )
    particles = qg.filter(MODEL, y, U, method=METHODS["particle"])
    assert (
        error(particles, exact) < 0.05
        and abs(particles.log_likelihood - exact.log_likelihood) < 0.4
    )


def test_the_grid_says_when_it_cannot_be_trusted():
    y = Y.copy()
    y[5] += 100
    far = qg.filter(MODEL, y, U, method=METHODS["grid"])
    assert (far.status.reason, int(far.status.step)) == ("off grid", 5)
    sharp = qg.filter(scalar(R=1e-6, initial_cov=1e6), Y, U, method=METHODS["grid"])
    assert not sharp.ok and "raise GridFilter's points" in str(sharp.status)


@pytest.mark.parametrize("p", [2, 3])
def test_particles_have_the_exact_likelihood_for_a_dense_r(p):
    from scipy.stats import multivariate_normal

    R = 0.6 + 0.4 * np.eye(p)
    model = scalar(1.0, B=None, D=None, C=np.ones((p, 1)), R=R, initial_mean=0.2, initial_cov=0)
    y = np.array([1.0, 0, 1])[:p]
    exact = multivariate_normal.cdf(
        y + 0.5, np.full(p, 0.2), R, lower_limit=y - 0.5, abseps=1e-8, rng=0
    )
    found = qg.log_likelihood(model, y[None], method=qg.ParticleFilter(5000))
    assert found == pytest.approx(np.log(exact), abs=1e-6 if p == 2 else 0.01)


def crowded(n, p, **quantizer):
    """Sensors with correlated noises that mix slow states. Two states have no bank."""
    C = np.random.default_rng(p).normal(size=(p, n))
    return qg.Model(
        A=0.97 * np.eye(n),
        C=C / np.linalg.norm(C, axis=1)[:, None],
        Q=0.02 * np.eye(n),
        R=0.01 * (0.4 + 0.6 * np.eye(p)),
        initial_mean=np.zeros(n),
        initial_cov=0.3 * np.eye(n),
        quantizer=qg.UniformQuantizer(**({"step": 1.0} | quantizer)),
    )


@functools.cache
def solved(n, p):
    y = np.array(qg.simulate(1, crowded(n, p), steps=20)[1])
    return y, plain.particle_filter(crowded(n, p), y, 100_000)


@pytest.mark.parametrize(
    ("n", "p", "dtype"),
    [
        (2, 2, np.float64),
        pytest.param(2, 2, np.float32, marks=pytest.mark.without_kernels),
        pytest.param(3, 3, np.float64, marks=pytest.mark.without_kernels),
        (3, 3, np.float32),
    ],
)
def test_the_default_takes_a_dense_r_exact_readings_and_far_tails(n, p, dtype):
    def run(model, y):
        found = qg.filter(*jax.tree.map(lambda x: np.asarray(x, dtype), (model, y)))
        assert found.ok and found.mean.dtype == dtype
        return found

    model, (y, exact) = crowded(n, p), solved(n, p)
    assert error(run(model, y), exact) < 0.03

    unquantized = crowded(n, p, step=0.0)
    found, kalman = run(unquantized, y), plain.kalman(unquantized, y, np.zeros((len(y), 0)))
    assert_same((found.mean, found.cov), (kalman.mean, kalman.cov), 1e3 * np.finfo(dtype).eps)

    # So far out, the cell's nearer edge is all that counts.
    far = np.full_like(y, np.nan)
    far[0, 0] = 500
    edge = plain.kalman(model, far - 0.5, np.zeros((len(y), 0)))
    assert error(run(model, far), edge) < 0.01


@pytest.mark.parametrize(("n", "p"), [(2, 2), (3, 3)])
def test_the_default_takes_readings_that_wrap_and_outliers(n, p):
    y, exact = solved(n, p)
    given = np.vstack([y, y[-1:] + 8 * np.eye(p)[:1]])
    found = qg.filter(crowded(n, p, period=16.0, glitch=1e-4), given % 16)
    assert found.ok and common.error(found.mean[:-1], exact) < 0.03
    assert found.glitch_probability[-1, 0] > 0.999
    assert np.abs(found.mean[-1] - found.mean[-2]).max() < 0.3
