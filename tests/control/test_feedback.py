"""The two halves of a step, and loops that are closed through them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from tests import plain
from tests.cases import DENSE_R, T, assert_same, bent, compilations, draw, planar, scalar

SMALL, KALMAN = qg.GSF(capacity=4), qg.KalmanFilter()
PLANT = scalar(2.0, A=1.05, D=None)


class Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, mean, cov):
        return -self.gain * mean


POLICY = Gain(jnp.array(0.5))


def test_a_closed_loop_is_the_open_loop_with_the_inputs_that_the_policy_chose():
    closed = qg.simulate(3, PLANT, steps=T, policy=POLICY, method=SMALL, keep_inputs=True)
    states, y, u = closed
    assert_same(qg.simulate(3, PLANT, u), (states, y))
    assert_same(u, -0.5 * qg.filter(PLANT, y, u, method=SMALL).mean)
    with compilations() as seen:
        longer = qg.simulate(3, PLANT, steps=1100, policy=POLICY, method=SMALL)
    assert not seen and np.abs(longer[0]).max() < 10
    assert_same(longer[0][:T], states)


def test_the_halves_give_what_filter_gives_online_and_in_a_scan():
    model = planar(D=None)
    u, _, y = draw(model)
    y[3, 0] = y[4] = np.nan
    whole, online = qg.filter(model, y, u, method=SMALL), qg.OnlineFilter(model, method=SMALL)
    for t in range(T):
        assert_same(online.correct(y[t]), (whole.mean[t], whole.cov[t]))
        ahead = online.predict(u[t])
    assert_same((ahead[0], online.state), (whole.final.mixture.mean(), whole.final))

    def step(state, given):
        state, log_likelihood = qg.correct(state, model, given[0], method=SMALL)
        row = state.mixture.mean(), log_likelihood
        return qg.predict(state, model, given[1], method=SMALL), row

    final, rows = jax.lax.scan(step, qg.initial_state(model, method=SMALL), (y, u))
    assert_same((rows, final), ((whole.mean, whole.step_log_likelihood), whole.final))


def test_sensors_may_report_one_at_a_time_as_cells_and_at_any_times():
    rates = planar(0.0, A=[[-0.3, 1], [-1, -0.2]], D=None)
    u, _, y = draw(planar(0.0), 12)
    dt = np.random.default_rng(0).uniform(0, 2, 12)
    exact = plain.kalman(qg.discretize(rates, dt), y, u)
    online = qg.OnlineFilter(rates, method=KALMAN)
    online.correct(qg.Cells([np.nan] * 2, [np.nan] * 2))
    with compilations() as seen:
        for t in range(12):
            online.correct(y[t, 1], sensors=[1])
            moments = online.correct(qg.Cells(y[t, :1], y[t, :1]), sensors=[0])
            assert_same(moments, (exact.mean[t], exact.cov[t]))
            online.predict(u[t], dt=dt[t])
    assert not seen and online.log_likelihood == pytest.approx(float(exact.log_likelihood))
    start = qg.initial_state(rates, method=KALMAN)
    moved = qg.predict(start, rates, u[0], dt=0.7, method=KALMAN)
    assert_same(moved.mixture, qg.predict(start.mixture, qg.discretize(rates, 0.7), u[0]))
    for call, message in (
        (lambda: online.predict(u[0]), "dt at every step"),
        (lambda: online.predict(u[0], dt=-1), "not negative"),
        (lambda: online.correct([1, 2], sensors=[0, 0]), "must all differ"),
        (lambda: online.correct(1.0, sensors=[2]), "sensor's number"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert online.state.steps == 12
    with pytest.raises(ValueError, match="came from discretize"):
        qg.predict(start, qg.discretize(rates, 0.7), u[0], dt=0.7, method=KALMAN)


def test_readings_with_correlated_noises_must_come_together():
    online = qg.OnlineFilter(planar(D=None, R=DENSE_R), method=KALMAN)
    online.correct(7.0, sensors=0)
    with pytest.raises(ValueError, match="in one call"):
        online.correct(7.0, sensors=1)


def test_an_input_that_reaches_the_outputs_must_be_given_to_correct():
    online = qg.OnlineFilter(planar(), method=KALMAN)
    with pytest.raises(ValueError, match="u must be finite"):
        online.correct([7.0, 7.0])
    expected = plain.kalman(planar(), np.full((1, 2), 7.0), np.ones((1, 2)), 49 / 12)
    assert_same(online.correct([7.0, 7.0], [1.0, 1.0])[0], expected.mean[0])


def test_a_study_closes_a_loop_for_each_method_on_the_same_noises(tmp_path):
    def cost(x, mean, u):
        return (x * x + u * u).sum()

    methods = {"ours": SMALL, "kalman": KALMAN}
    settings = {"steps": T, "methods": methods, "cost": cost, "checkpoint": tmp_path}
    study = qg.monte_carlo(0, PLANT, runs=3, policy=POLICY, **settings)
    key = jax.random.split(jax.random.fold_in(jax.random.key(0), 2), 3)[0]
    for name, method in methods.items():
        x, _, u = qg.simulate(key, PLANT, steps=T, policy=POLICY, method=method, keep_inputs=True)
        assert study[name].cost[2] == pytest.approx(float((x * x + u * u).mean()))
    assert "cost" in str(study)
    resumed = qg.monte_carlo(0, PLANT, runs=4, policy=POLICY, **settings)
    assert_same(resumed["ours"].cost[:3], study["ours"].cost, 0)
    with pytest.raises(ValueError, match="another study"):
        qg.monte_carlo(0, PLANT, runs=4, policy=Gain(jnp.array(0.4)), **settings)


def test_a_nonlinear_loop_in_float32():
    with jax.enable_x64(False):
        model = bent()
        settings = {"steps": T, "method": KALMAN, "keep_inputs": True}
        states, y, u = qg.simulate(0, model, policy=lambda mean, cov: jnp.sin(mean[0]), **settings)
        assert states.dtype == np.float32
        assert_same(u, np.sin(qg.filter(model, y, u, method=KALMAN).mean), 1e-3)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (PLANT, {"policy": lambda mean, cov: jnp.zeros(2)}, r"policy\(mean, cov\) must .* \(1,\)"),
        (PLANT, {"policy": lambda mean: mean}, r"policy\(mean, cov\) failed"),
        (PLANT, {"policy": Gain(jnp.array(np.nan))}, r"step 0: policy\(mean, cov\) is NaN"),
        (PLANT, {"policy": POLICY, "u": np.zeros(T)}, "not both"),
        (scalar(), {"policy": POLICY}, "must not depend on u"),
        (scalar(B=None, D=None), {"policy": POLICY}, "no B"),
    ],
)
def test_a_bad_policy_is_named(model, settings, message):
    with pytest.raises(ValueError, match=message):
        qg.simulate(3, model, steps=T, method=SMALL, **settings)
