"""Where rounding bites, an answer is either right or marked as untrustworthy."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import T, deviations, draw, planar, scalar

pytestmark = pytest.mark.optimised

KALMAN, SMALL = qg.KalmanFilter(), qg.GSF(capacity=2)
SEEN = dict(B=np.zeros((2, 1)), D=np.zeros((1, 1)), initial_mean=[0, 0])


def tracker(width, C=((1, 0),), step=0.0, **changes):
    arrays = dict(A=[[1, 1], [0, 1]], C=C, Q=np.diag([0, 1e-4]), R=0.08) | changes
    return planar(step, **SEEN, **arrays, initial_cov=width * np.eye(2))


def single(tree):
    return jax.tree.map(lambda x: x.astype("float32"), tree)


def worst(mean, sd, exact):
    scale = deviations(exact) + 1e-3
    return max(
        np.abs((x - y) / scale).max() for x, y in ((mean, exact.mean), (sd, deviations(exact)))
    )


def assert_smoothed(model, y, u, exact, method):
    found = qg.smooth(model, y, u, method=method)
    assert found.ok and worst(found.mean, deviations(found), exact) < 0.02
    paths = np.asarray(qg.sample_posterior(0, model, y, u, samples=3000, method=method), float)
    assert worst(paths.mean(0), paths.std(0), exact) < 0.1


@pytest.mark.parametrize("C", [[[1, 0]], [[1, 0.7]]])
@pytest.mark.parametrize("gap", [0, 3])
def test_a_wide_prior_is_smoothed_and_sampled(C, gap):
    u, _, y = draw(tracker(1, C))
    y[:gap] = np.nan
    # The readings pin the states down, so a wider prior than this changes next to nothing.
    exact = plain.kalman(tracker(1e3, C), y, u).smoothed
    for width in (1e6, 1e8, 1e12):
        assert_smoothed(tracker(width, C), y, u, exact, KALMAN)
    assert_smoothed(*single((tracker(1e3, C), y, u)), exact, KALMAN)


def test_a_prior_too_wide_for_the_precision_clears_ok():
    u, _, y = draw(tracker(1))
    model, y, u = single((tracker(1e7), y, u))
    found = qg.filter(model, y, u, method=KALMAN)
    assert (found.status.reason, int(found.status.step)) == ("wide state", 1)
    model = single(tracker(2e5))
    assert qg.filter(model, y, u, method=KALMAN).ok
    assert qg.smooth(model, y, u, method=KALMAN).status.reason == "wide state"
    with pytest.raises(FloatingPointError, match="narrow initial_cov"):
        qg.sample_posterior(0, model, y, u, samples=3000, method=KALMAN)


@pytest.mark.parametrize(
    "model",
    [tracker(1e9, A=np.eye(2)), tracker(1, step=1e-4, Q=np.diag([0, 1]), R=0)],
    ids=["separate wide states", "a fine encoder"],
)
def test_what_float32_can_do_is_not_marked(model):
    u, _, y = draw(model)
    found, exact = (qg.filter(*f((model, y, u)), method=KALMAN) for f in (single, tuple))
    assert found.ok and worst(found.mean, deviations(found), exact) < 0.05


def test_readings_too_large_to_resolve_clear_ok():
    def filtered(level, convert):
        model = scalar(1.0, A=1.0, B=0.0, C=1.0, D=0.0, Q=0.05, R=0.01, initial_mean=level)
        y = level + np.round(0.1 * np.arange(T))[:, None]
        return qg.filter(*convert((model, y, 0 * y)), method=KALMAN)

    assert filtered(1e5, single).ok and filtered(1e8, tuple).ok
    assert all(filtered(x, single).status.reason == "large reading" for x in (1e7, 1e8))


def creeping(level, Q=1e-16):
    arrays = dict(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=np.diag([0, Q]), R=1e-8)
    prior = dict(initial_mean=[level, 0], initial_cov=np.diag([1e-8, 1e-10]))
    model = qg.Model(**arrays, **prior, quantizer=qg.UniformQuantizer(1e-6))
    return model, np.round(level + 4.5e-6 * np.arange(300), 6)


@pytest.mark.parametrize("method", [KALMAN, SMALL], ids=repr)
def test_rounding_that_adds_up_is_harmless_or_clears_ok(method):
    marked = []
    for level in (0.0, 0.1, 1.5, 15.1, 151.2):
        for Q in (0, 1e-16, 1e-12, 1e-9):
            found, exact = (
                qg.filter(*f(creeping(level, Q)), method=method) for f in (single, tuple)
            )
            assert not found.ok or np.abs((found.mean - exact.mean) / deviations(exact)).max() < 0.5
            marked += [] if found.ok else [(level, Q)]
    assert (151.2, 1e-16) in marked and min(marked)[0] > 1


class Barometer(eqx.Module):
    level: jax.Array
    bend: jax.Array
    offset: jax.Array

    def __call__(self, x, u):
        return self.offset + x - self.bend * jnp.tanh(x - self.level)


@pytest.mark.parametrize(("state", "output"), [(100, 0), (101325, 0), (0, 101325)])
def test_a_large_nonlinear_model_is_right_or_clears_ok(state, output):
    marked = []
    for Q, R in itertools.product((1e-6, 1e-4, 1e-2, 1), (0, 0.01)):
        rng = np.random.default_rng(0)
        z = 0.45 + np.cumsum(Q**0.5 * rng.normal(size=300)) + R**0.5 * rng.normal(size=300)
        model = qg.NonlinearModel(
            dynamics=Barometer(*jnp.array([state, Q / 10, 0])),
            output=Barometer(*jnp.array([state, 0.01, output])),
            **dict(Q=Q, R=R, initial_mean=state, initial_cov=1, quantizer=qg.UniformQuantizer(1.0)),
        )
        found, exact = (
            qg.filter(*f((model, np.round(state + output + z)))) for f in (single, tuple)
        )
        assert not found.ok or worst(found.mean, deviations(found), exact) < 0.35
        marked += [] if found.ok else [Q]
    assert bool(marked) == (state != 100) and 1 not in marked


def test_rounding_adds_up_across_calls():
    (model, y), final = single(creeping(151.2)), None
    for reading in y:
        final = qg.filter(model, reading[None], start=final, method=KALMAN).final
    assert final.status.reason == "large state"


def test_a_state_that_becomes_known_is_not_marked_in_float32():
    arrays = dict(A=[[0.9, 0], [0.1, 0.9]], C=[[0, 1]], Q=np.diag([0, 0.01]), R=0.01)
    model = planar(0.5, **SEEN, **arrays, state_offset=[30, 0], initial_cov=np.eye(2))
    u, _, y = draw(model, 300)
    assert qg.filter(*single((model, y, u)), method=KALMAN).ok


def test_a_state_that_is_known_does_not_disturb_the_others():
    alone = scalar(1.0, A=0.9, B=0.0, C=1.0, D=0.0, Q=0.1, R=0.01, state_offset=0.37 * 3.3)
    arrays = dict(A=[[1, 0], [0.37, 0.9]], C=[[0, 1]], Q=np.diag([0, 0.1]), R=0.01)
    model = planar(1.0, **SEEN | {"initial_mean": [3.3, 1]}, **arrays, initial_cov=np.diag([0, 2]))
    u, _, y = draw(alone)
    cells = jax.device_get(alone.quantizer.cells(y))
    grid = np.linspace(-8, 20, 1500)
    exact = plain.scalar_grid(alone, cells.lower[:, 0], cells.upper[:, 0], u, grid).smoothed
    method = qg.GSF(qg.Indicator.pretrained(8), 8)
    found = qg.smooth(model, y, u, method=method)
    assert worst(found.mean[:, 1:], deviations(found)[:, 1:], exact) < 0.02
    paths = np.asarray(qg.sample_posterior(0, model, y, u, samples=3000, method=method))[..., 1:]
    assert worst(paths.mean(0), paths.std(0), exact) < 0.1


@pytest.mark.parametrize("kind", ["a lag", "a moving average"])
def test_exact_readings_are_smoothed_and_sampled(kind):
    if kind == "a lag":
        A, Q = [[0.5, 0.2, 0.8], [1, 0, 0], [0, 0, 0.8]], np.diag([0.25, 0, 0.25])
    else:
        A, Q = [[0.5, 1, 0], [0.2, 0, 1], [0.1, 0, 0]], np.outer(*[[1, -0.6, 0.09]] * 2)

    def model(R):
        arrays = dict(A=A, B=np.zeros((3, 1)), C=[[1.3, 0, 0]], D=np.zeros((1, 1)), Q=Q, R=R)
        return planar(0.0, **arrays, initial_mean=np.zeros(3), initial_cov=np.eye(3))

    u, _, y = draw(model(0))
    exact = plain.kalman(model(1e-11), y, u).smoothed
    assert_smoothed(model(0), y, u, exact, SMALL)
    banked = qg.smooth(model(0), y, u)
    assert banked.ok and worst(banked.mean, deviations(banked), exact) < 0.05
