"""The lattice and the bank, on models that grouping cannot hold."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqgsf as qg
from experiments import hard_models as hard
from jaxqgsf._filters.gsf.sensors import group_sensors
from jaxqgsf._model.state_space import state_space
from tests import plain
from tests.cases import DENSE_R, assert_same, deviations, draw, error, planar, with_gaps
from tests.compiling import optimised

ROOMS, ENCODER = hard.rooms(3), hard.CASES["slow encoder"][0]()
ROOMS_Y, ENCODER_Y = with_gaps(hard.readings(ROOMS, 80)), hard.readings(ENCODER, 200)
SMALL = qg.GSF(capacity=16, reduction="tree")
by_particles = optimised()(hard.by_particles)


@functools.cache
@optimised()
def exact_rooms(verb=qg.filter):
    return hard.room_by_room(ROOMS, ROOMS_Y, verb)


def scaled(model, logs):
    arrays = model.Q * jnp.exp(logs[0]), model.R * jnp.exp(logs[1])
    return eqx.tree_at(lambda m: (m.Q, m.R), model, arrays)


def test_sensors_share_a_mixture_if_they_watch_the_same_states_in_any_basis():
    model = hard.rooms(4)
    C = np.asarray(model.C)[[0, 1, 0, 2, 3, 2]] * np.array([1, 1, -50, 1, 1, 1e-3])[:, None]
    model = eqx.tree_at(lambda m: (m.C, m.R), model, (jnp.asarray(C), jnp.eye(6)))
    groups = group_sensors(state_space(model), 4)
    assert groups.tolist() == [0, 1, 0, 2, 3, 2]


def test_the_position_and_the_speed_of_an_oscillator_share_a_mixture():
    """At any one step they are uncorrelated."""
    model = hard.RELATIVES["resonance, two comparators"][0]()
    y = hard.readings(model, 60)
    found = qg.filter(model, y, method=qg.GSF(reduction="tree"))
    assert error(found, by_particles(model, y, 20_000)) < 0.015


def test_separate_states_in_a_basis_that_hides_them():
    found, exact = qg.filter(ROOMS, ROOMS_Y, keep_mixtures=True), exact_rooms()
    assert error(found, exact) < 0.005 and abs(found.log_likelihood - exact.log_likelihood) < 0.1
    assert_same(deviations(found) / deviations(exact), 1, 0.02)
    assert_same((found.mixtures.mean(), found.mixtures.cov()), (found.mean, found.cov), 1e-7)


def test_one_vmap_serves_models_of_either_structure():
    """The second model's three sensors all watch the same two states."""
    C = np.array([[1.0, 0, 0], [0.8, 0.6, 0], [0.6, -0.8, 0]])
    arrays = 0.97 * jnp.eye(3), jnp.asarray(C), 0.02 * jnp.eye(3)
    crowded = eqx.tree_at(lambda m: (m.A, m.C, m.Q), ROOMS, arrays)
    y = hard.readings(crowded, len(ROOMS_Y))
    batch = jax.tree.map(lambda *x: jnp.stack(x), (ROOMS, ROOMS_Y), (crowded, y))
    means = jax.jit(jax.vmap(lambda m, y: qg.filter(m, y).mean))(*batch)
    exact = exact_rooms(), by_particles(crowded, y, 20_000)
    for mean, reference in zip(means, exact, strict=True):
        assert hard.common.error(mean, reference) < 0.015


def test_many_comparators_on_two_states():
    model = hard.one_bit_array(2, 12)
    y = hard.readings(model, 20)
    with optimised():
        exact = qg.filter(model, y, method=qg.GridFilter(200))
    found = qg.filter(model, y)
    assert exact.ok and error(found, exact) < 0.025
    assert abs(found.log_likelihood - exact.log_likelihood) < 0.1


def test_many_states_with_correlated_noises_and_gaps():
    model = hard.rod(20, 3)
    model = eqx.tree_at(lambda m: m.R, model, 0.01 * (0.7 + 0.3 * jnp.eye(3)))
    y = with_gaps(hard.readings(model, 40))
    found, exact = qg.filter(model, y), by_particles(model, y, 10_000)
    assert error(found, exact) < 0.015 and abs(found.log_likelihood - exact.log_likelihood) < 0.2

    unquantized = eqx.tree_at(lambda m: m.quantizer, model, qg.UniformQuantizer(0.0))
    found, exact = qg.filter(unquantized, y), plain.kalman(unquantized, y, np.zeros((40, 0)))
    assert_same((found.mean, found.cov), (exact.mean, exact.cov))


def test_a_thin_posterior_in_both_precisions():
    exact = by_particles(ENCODER, ENCODER_Y, 50_000)
    single = jax.tree.map(lambda x: x.astype(np.float32), (ENCODER, ENCODER_Y))
    for found in (qg.filter(ENCODER, ENCODER_Y), qg.filter(*single)):
        assert found.ok and error(found, exact) < 0.025


@pytest.mark.parametrize("n", [2, 20])
def test_a_prior_far_wider_than_the_noise_is_resolved_or_flagged_in_float32(n):
    model = eqx.tree_at(lambda m: m.quantizer, hard.rod(n, 1), qg.UniformQuantizer(0.0))
    for variance in (1e6, 1e10):
        wide = eqx.tree_at(lambda m: m.initial_cov, model, variance * jnp.eye(n))
        single = jax.tree.map(lambda x: x.astype(np.float32), (wide, np.ones((1, 1))))
        found = qg.filter(*single, method=SMALL)
        if variance == 1e6:
            assert found.ok and float(found.cov[0, 0, 0]) == pytest.approx(9e-4, rel=1e-3)
        else:
            assert found.status.reason == "wide state"


def test_a_run_goes_on_from_its_own_state_or_from_groupings(tmp_path):
    first, second = np.split(ROOMS_Y, 2)
    whole = qg.filter(ROOMS, ROOMS_Y, method=SMALL)
    qg.filter(ROOMS, first, method=SMALL).final.save(tmp_path / "state.npz")
    start = qg.FilterState.load(tmp_path / "state.npz")
    assert_same(qg.filter(ROOMS, second, start=start, method=SMALL).mean, whole.mean[40:], 1e-7)

    grouped = qg.filter(ROOMS, first, method=qg.GSF(capacity=16, reduction="group")).final
    found = qg.filter(ROOMS, np.full_like(second, np.nan), start=grouped, method=SMALL)
    assert_same((found.mean[0], found.cov[0]), (grouped.mixture.mean(), grouped.mixture.cov()))


def test_the_smoother_and_its_mixtures():
    found = qg.smooth(ROOMS, ROOMS_Y, keep_mixtures=True)
    exact = exact_rooms(qg.smooth)
    assert error(found, exact) < 0.02
    assert_same(deviations(found) / deviations(exact), 1, 0.1)
    assert_same((found.mixtures.mean(), found.mixtures.cov()), (found.mean, found.cov), 1e-6)


def test_the_gradient_is_the_grids():
    model = hard.rooms(2)
    model = eqx.tree_at(lambda m: (m.C, m.R), model, (jnp.array([[1.0, 0.4]]), jnp.eye(1) / 100))
    model = eqx.tree_at(lambda m: m.Q, model, 10 * model.Q)
    y = hard.readings(model, 50)

    def gradient(method):
        slopes = jax.grad(qg.log_likelihood)(scaled(model, (1, 1)), y, method=method)
        return np.concatenate([np.ravel(x) for x in (slopes.A, slopes.C, slopes.Q, slopes.R)])

    found, exact = gradient(qg.GSF()), gradient(qg.GridFilter(96))
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(3))
def test_fit_converges_through_the_jumps(seed):
    model = scaled(ENCODER, (0, 5))
    found = qg.fit(_from_logs, hard.readings(model, 200, seed), parameters=jnp.array([2.0, 3.0]))
    assert found.converged
    assert abs(found.parameters - np.array([0, 5])).max() < 3 * found.standard_errors.max() < 3


@pytest.mark.optimised
@pytest.mark.parametrize("seed", [0, 5, 6])
def test_a_noise_that_the_data_do_not_determine_leaves_the_others_error_alone(seed):
    y = hard.readings(ENCODER, 200, seed)
    found = qg.fit(_from_logs, y, parameters=jnp.log(jnp.full(2, 4.0)))
    assert found.converged and found.undetermined == ("parameters[1]",)
    step, sd = np.array([0.5, 0]), found.standard_errors[0]
    up, down = (qg.filter(_from_logs(found.parameters + x), y) for x in (step, -step))
    fall = found.log_likelihood - (up.log_likelihood + down.log_likelihood) / 2
    assert float(sd) == pytest.approx(0.5 / float(2 * fall) ** 0.5, rel=0.25)


def _from_logs(logs):
    return scaled(ENCODER, logs)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "quantizer", [qg.UniformQuantizer(3.0, low=0, high=3), qg.ThresholdQuantizer([0, 2], [0, 1, 2])]
)
def test_rao_blackwellised_particles_converge_to_the_grid(quantizer):
    model = planar(R=DENSE_R, quantizer=quantizer)
    u, _, y = draw(model)
    y = with_gaps(y)
    # The grid takes cells, so that one program serves for both quantizers.
    exact = qg.filter(planar(R=DENSE_R), quantizer.cells(y), u, method=qg.GridFilter(96))
    found = qg.filter(model, y, u, method=qg.RaoBlackwellFilter(20_000))
    assert error(found, exact) < 0.008 and abs(found.log_likelihood - exact.log_likelihood) < 0.05


def test_diagnose_measures_a_methods_error_and_says_what_to_raise():
    exact = exact_rooms()
    for method, too_far in ((qg.GSF(capacity=4), True), (SMALL, False)):
        found = qg.diagnose(
            1, ROOMS, ROOMS_Y, method=method, particles=10_000, compare=False
        ).accuracy
        true = error(qg.filter(ROOMS, ROOMS_Y, method=method), exact)
        # The states are slow, so the particles' error is nearly one normal draw for the log.
        assert abs(found.error - true) < 3 * found.uncertainty < 0.12
        assert ("too far: raise capacity to 64." in str(found)) == too_far == (true > 0.05)
