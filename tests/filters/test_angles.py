"""Outputs with a cut, and dynamics that wrap a state or only jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxqgsf as qg
from tests.cases import assert_same, deviations, error

TURN = 2 * np.pi
STEP, NOISE = np.array([1, TURN / 72]), np.array([0.3, 0.03])
COMPASS = qg.UniformQuantizer(TURN / 72, -np.pi, period=TURN)
KALMAN, UNSCENTED = qg.KalmanFilter(), qg.UKF()


def wrap(angle):
    return (angle + np.pi) % TURN - np.pi


def radar(x, u):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def drift(x, u):
    return x + u


def target(mean, variance=1.0):
    return qg.NonlinearModel(
        dynamics=drift,
        output=radar,
        Q=0.09 * np.eye(2),
        R=np.diag(NOISE**2),
        initial_mean=np.array(mean, float),
        initial_cov=variance * np.eye(2),
        quantizer=qg.UniformQuantizer(STEP, [0, -np.pi], period=[0, TURN]),
    )


@pytest.fixture(scope="module")
def scenes():
    """A target that keeps near the cut, and the same turned by half a turn, where there is none."""
    u = np.tile([0, -0.1], (30, 1))
    y = np.array(qg.simulate(0, target([-15, 1]), u)[1])
    assert np.ptp(y[:, 1]) > 6
    return (target([-15, 1]), y, u), (target([15, -1]), np.c_[y[:, 0], wrap(y[:, 1] + np.pi)], -u)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (qg.GSF(), 0.02),
        (KALMAN, 1e-9),
        (UNSCENTED, 1e-9),
        pytest.param(qg.ParticleFilter(20_000), 0.2, marks=pytest.mark.optimised),
    ],
    ids=["GSF", "Kalman", "UKF", "particles"],
)
def test_turning_the_scene_turns_the_answer(scenes, method, tolerance):
    found, turned = (qg.filter(*scene, method=method) for scene in scenes)
    assert found.ok and np.abs((found.mean + turned.mean) / deviations(turned)).max() < tolerance
    np.testing.assert_allclose(deviations(found), deviations(turned), rtol=tolerance)
    assert found.log_likelihood == pytest.approx(float(turned.log_likelihood), abs=3 * tolerance)


def test_a_wide_prior_reaches_a_target_on_the_far_side():
    x, reading = np.mgrid[-7:-3:0.01, -2:2:0.01], np.array([5, -np.pi])
    away = np.abs([np.hypot(*x) - reading[0], wrap(np.arctan2(x[1], x[0]) - reading[1])]).T
    fits = norm.cdf((STEP / 2 - away) / NOISE) - norm.cdf((-STEP / 2 - away) / NOISE)
    weights = fits.prod(2).T * norm.pdf(x[0], 3, 5) * norm.pdf(x[1], 0.1, 5) * 1e-4
    found = qg.filter(target([3, 0.1], 25), [reading], [[0, 0]])
    np.testing.assert_allclose(found.mean[0], (x * weights).sum((1, 2)) / weights.sum(), atol=0.2)
    assert found.log_likelihood == pytest.approx(np.log(weights.sum()), abs=0.25)


def test_forecasts_and_residuals_do_not_see_the_cut(scenes):
    found, turned = (qg.diagnose(1, *x, method=UNSCENTED, compare=False) for x in scenes)
    assert_same(found.residuals, turned.residuals, 1e-6)
    ahead = qg.forecast(target([-15, 0]), None, np.zeros((1, 2)))
    assert ahead.output_cov[0, 1, 1] == pytest.approx(1 / 15**2 + 0.03**2, rel=0.02)
    assert abs(wrap(ahead.output_mean[0, 1] - np.pi)) < 1e-3


def test_residuals_are_normal_where_a_prediction_goes_round_the_circle():
    model = qg.Model(A=0, C=1, Q=9, R=0.01, initial_mean=0, initial_cov=9, quantizer=COMPASS)
    y = qg.simulate(0, model, steps=1000)[1]
    found = qg.diagnose(1, model, y, method=KALMAN, compare=False)
    assert found.passed and np.std(found.residuals) == pytest.approx(1, abs=0.07)


def heading(dynamics, output, variance=0.04):
    rest = {"Q": 0.02**2, "R": 0.01, "initial_mean": 3.1, "initial_cov": variance}
    return qg.NonlinearModel(dynamics=dynamics, output=output, quantizer=COMPASS, **rest)


def same(x, u):
    return x


def wrapped(x, u):
    return wrap(x)


SOUTH = np.array(COMPASS(np.pi + 0.1 * np.random.default_rng(0).normal(size=30)))


@pytest.mark.parametrize("variance", [0.04, 1, 1e4])
def test_an_output_that_wraps_a_heading_is_the_linear_one(variance):
    found, linear = (qg.filter(heading(same, x, variance), SOUTH) for x in (wrapped, same))
    assert error(found, linear) < 0.02
    assert found.log_likelihood == pytest.approx(float(linear.log_likelihood), abs=0.03)


def test_dynamics_that_wrap_a_state_are_refused_unless_they_are_linearised():
    model = heading(wrapped, same)
    with pytest.raises(ValueError, match=r"step 0: .* leave the state unwrapped"):
        qg.filter(model, SOUTH, method=qg.GSF(capacity=4))
    assert not jax.jit(lambda y: qg.filter(model, y, method=UNSCENTED).ok)(SOUTH)
    found, plain = (qg.filter(x, SOUTH, method=KALMAN) for x in (model, heading(same, same)))
    assert_same((wrap(found.mean - plain.mean), found.cov), (0, plain.cov))


def jumps(x, u):
    """The input chooses one of several dynamics, so that all share a program."""
    angle, speed = x
    slowed, turned = speed - 0.05 * jnp.sign(speed), angle + 0.1 * speed
    each = [
        (jnp.arctan2(jnp.sin(turned), jnp.cos(turned)), speed),
        (jnp.where(turned > np.pi, turned - TURN, turned), speed),
        (wrap(angle), angle),
        (wrap(turned + 3), speed),
        (turned, slowed),
        (angle + 0.1 * slowed, slowed),
        (0.9 * angle + 0.6 * (angle < np.pi), speed),
        (turned, jnp.sign(np.pi - angle)),
    ]
    return jnp.array(each)[u[0].astype(int)]


def test_a_wrap_within_reach_is_told_from_friction_and_switches():
    model = qg.NonlinearModel(
        dynamics=jumps,
        output=lambda x, u: x[:1],
        Q=1e-4 * np.eye(2),
        R=0.01,
        initial_mean=[3.1, 0],
        initial_cov=0.04 * np.eye(2),
        quantizer=COMPASS,
    )
    run = jax.jit(lambda u: qg.filter(model, SOUTH[:1], u, method=UNSCENTED).status)
    reasons = [run(np.full((1, 1), float(k))).reason for k in range(8)]
    assert reasons == 3 * ["wrapped state"] + 5 * ["ok"]
