"""The smoother and the sampler on both sides of a jump or a spike."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import assert_same, deviations

STEPS = 30
# Q, R, the step, the readings that are moved, and by how much.
CASES = {
    "a sentinel": (4e-4, 4e-4, 1 / 16, slice(10, 11), -147),
    "a small spike": (4e-4, 4e-4, 1 / 16, slice(10, 11), 0.25),
    "a jump": (1e-3, 1e-3, 1, slice(15, None), 100),
    "a slow state moves to the next cell": (6e-5, 2e-3, 1, slice(15, None), 1),
    "many mild surprises": (1e-3, 1, 4, slice(15, None), 12),
    "into saturation": (1e-2, 1e-2, 1, slice(10, 13), 480),
}


def logged(Q, R, step, where, size):
    quantizer = qg.UniformQuantizer(step, high=500)
    model = qg.Model(A=1, C=1, Q=Q, R=R, initial_mean=20, initial_cov=1, quantizer=quantizer)
    y = np.full((STEPS, 1), 20.0)
    y[where] += size
    return model, y


@functools.cache
def exact_smoother(name, steps=STEPS):
    """The grid lies around the most probable path, and fails if the posterior is elsewhere."""
    (Q, R, step, *_), (model, y) = CASES[name], logged(*CASES[name])
    reach, cells = min(step + 8 * R**0.5, 5), jax.device_get(model.quantizer.cells(y))
    around = np.arange(-reach, reach, 0.7 * min(Q, R) ** 0.5)
    x = plain.most_probable_path(model, cells.lower[:steps], cells.upper[:steps]) + around
    return plain.scalar_log_grid(model, cells.lower[:steps], cells.upper[:steps], x)


def assert_near(mean, sd, exact, shift=0.25, ratio=0.15):
    assert np.abs((mean - exact.mean) / deviations(exact)).max() < shift
    np.testing.assert_allclose(sd, deviations(exact), rtol=ratio)


@pytest.mark.parametrize("name", CASES)
def test_moments_and_samples_match_a_grid_in_logarithms(name):
    model, y = logged(*CASES[name])
    exact, found = exact_smoother(name), qg.smooth(model, y)
    assert found.ok
    assert_near(found.mean, deviations(found), exact)
    assert_same(found.step_log_likelihood, qg.filter(model, y).step_log_likelihood, 1e-7)
    paths = np.asarray(qg.sample_posterior(0, model, y, samples=2000))
    assert_near(paths.mean(0), paths.std(0), exact)
    single = qg.smooth(*jax.tree.map(lambda x: x.astype("float32"), (model, y)))
    assert single.ok
    assert_near(single.mean, deviations(single), exact)


def _nearly_still(x, u):
    return x - 1e-6 * jnp.tanh(x)


def _nearly_itself(x, u):
    return x + 1e-6 * jnp.sin(x)


@pytest.mark.parametrize("name", CASES)
def test_a_nearly_linear_model_gets_the_linear_ones_answer(name):
    model, y = logged(*CASES[name])
    arrays = {x: getattr(model, x) for x in ("Q", "R", "initial_mean", "initial_cov", "quantizer")}
    found = qg.smooth(qg.NonlinearModel(dynamics=_nearly_still, output=_nearly_itself, **arrays), y)
    assert found.ok and found.reliable.all()
    assert_near(found.mean, deviations(found), exact_smoother(name), 0.5, 0.25)


@pytest.mark.parametrize("name", CASES)
def test_the_filter_agrees_with_the_smoother_of_the_log_so_far_or_says_that_it_may_not(name):
    model, y = logged(*CASES[name])
    filtered, at = qg.filter(model, y), CASES[name][3].start
    assert filtered.ok and filtered.reliable[:at].all()
    for t in np.flatnonzero(filtered.reliable):
        last = qg.smooth(model, y[: t + 1])
        assert (
            abs(filtered.mean[t] - last.mean[t]) < (1e-9 if t < at else 0.3) * deviations(last)[t]
        )


@pytest.mark.parametrize("name", CASES)
def test_the_filter_is_exact_on_either_side_of_the_steps_that_it_doubts(name):
    filtered, at = qg.filter(*logged(*CASES[name])), CASES[name][3].start
    reliable = np.asarray(filtered.reliable)
    beside_doubt = reliable & ~(np.roll(reliable, 1) & np.roll(reliable, -1))
    for t in {at - 1, *np.flatnonzero(beside_doubt), np.flatnonzero(reliable)[-1]}:
        exact = exact_smoother(name, t + 1)
        assert abs(filtered.mean[t] - exact.mean[t]) < 0.3 * deviations(exact)[t]


def test_doubt_after_a_jump_outlasts_the_end_of_a_call(tmp_path):
    model, y = logged(*CASES["a jump"])
    whole = qg.filter(model, y)
    assert whole.reliable[:15].all() and not whole.reliable[15:20].any()
    qg.filter(model, y[:17]).final.save(tmp_path / "state.npz")
    start = qg.FilterState.load(tmp_path / "state.npz")
    assert not qg.filter(model, y[17:], start=start).reliable[:3].any()
    assert qg.filter(model, y[10:15], start=qg.filter(model, y[:10]).final).reliable.all()

    def online(readings, start=None):
        live, flags = qg.OnlineFilter(model, start=start), []
        for reading in readings:
            live.update(reading)
            flags.append(live.reliable)
        return flags

    assert online(y[:20]) == 15 * [True] + 5 * [False]
    assert online(y[17:20], start) == 3 * [False]


def test_a_filter_is_reliable_again_once_it_has_forgotten_a_spike():
    model, y = logged(1, 0.1, 1, slice(10, 11), 30)
    for reliable in (qg.filter(model, y).reliable, jax.jit(qg.filter)(model, y).reliable):
        assert reliable[:10].all() and not reliable[10:12].any() and reliable[18:].all()


@pytest.mark.without_kernels
def test_the_sentinel_of_a_thermometer():
    result, exact = qg.smooth(*logged(*CASES["a sentinel"])), exact_smoother("a sentinel")
    assert result.mean[8, 0] == pytest.approx(exact.mean[8, 0], abs=0.005)
    assert deviations(result)[8, 0] == pytest.approx(deviations(exact)[8, 0], abs=0.001)


def test_a_batch_recentres_just_the_runs_that_need_it():
    model, y = logged(*CASES["a sentinel"])
    ys = np.stack([y, np.full_like(y, 20)])
    found = jax.vmap(lambda y: qg.smooth(model, y).mean)(ys)
    assert_same(found, np.stack([qg.smooth(model, y).mean for y in ys]))


def test_particles_are_recentred_too_and_the_published_filter_says_that_it_cannot_be():
    model, y = logged(*CASES["a sentinel"])
    found = qg.smooth(model, y, method=qg.ParticleFilter(5000))
    assert_near(found.mean, deviations(found), exact_smoother("a sentinel"), 0.5, 0.3)
    paper = qg.smooth(model, y, method=qg.GSF.paper(2, indicator=qg.Indicator.pretrained(4)))
    assert (paper.status.reason, int(paper.status.step)) == ("surprise", 10)


def test_the_gradient_of_a_recentred_mean_matches_finite_differences():
    _, y = logged(*CASES["a small spike"])

    def mean(A):
        quantizer = qg.UniformQuantizer(1 / 16)
        arrays = dict(C=1, Q=4e-4, R=4e-4, initial_mean=20, initial_cov=1)
        model = qg.Model(A=A, **arrays, quantizer=quantizer)
        return qg.smooth(model, y, method=qg.GSF(capacity=4)).mean[9, 0]

    both = jax.jit(lambda A: jax.jvp(mean, (A,), (1.0,)))
    difference = float(both(1 + 1e-5)[0] - both(1 - 1e-5)[0]) / 2e-5
    assert both(1.0)[1] == pytest.approx(difference, rel=0.02)


def test_two_states_and_a_dense_r_against_the_most_probable_path():
    """With cells a tenth as wide as the noise, mode and mean differ by next to nothing."""
    A, C, step = np.array([[1, 0.1], [0, 0.9]]), np.array([[1, 0], [1, 0.5]]), 0.02
    Q, R = np.diag([1e-3, 1e-2]), np.array([[0.04, 0.02], [0.02, 0.03]])
    quantizer = qg.UniformQuantizer(step)
    model = qg.Model(
        A=A, C=C, Q=Q, R=R, initial_mean=[0, 0], initial_cov=np.eye(2), quantizer=quantizer
    )
    y = np.array(qg.simulate(0, model, steps=12)[1])
    y[6, 1] += 600
    mode = plain.most_probable_path(model, y - step / 2, y + step / 2)
    found = qg.smooth(model, y, method=qg.GSF(capacity=8))
    assert found.ok and np.abs((found.mean - mode) / deviations(found)).max() < 0.1
