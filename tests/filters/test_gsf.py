import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxqgsf as qg
from tests import plain
from tests.cases import (
    DENSE_R,
    T,
    assert_same,
    draw,
    error,
    planar,
    scalar,
    total_variation,
    with_gaps,
)
from tests.compiling import optimised

EYE = np.eye(2)
QUIET = dict(A=1.0, B=0.0, C=1.0, D=0.0, initial_mean=0.0)
CASES = {
    "example 1": scalar(),
    "example 2": planar(),
    "binary": scalar(B=0.2, D=0, quantizer=qg.ThresholdQuantizer([0.0], [0, 1])),
    "saturated": scalar(quantizer=qg.UniformQuantizer(4.0, low=-8.0, high=8.0)),
    "tobit": scalar(quantizer=qg.UniformQuantizer(0.0, low=-3.0, high=5.0)),
    "fine step": scalar(0.05),
    "slow drift": scalar(1.0, **QUIET, Q=9e-4, R=1e-4),
    "tight prior": scalar(1.0, **QUIET | {"B": 0.3}, Q=1e-4, R=1e-4, initial_cov=1e-3),
    "decoupled": planar(10.0, A=0.8 * EYE, C=2.8 * EYE, Q=EYE, initial_cov=EYE),
    "dense R with gaps": planar(4.0, R=DENSE_R),
    "singular Q": planar(A=[[0.9, 0.3], [0, 0.9]], Q=np.diag([0.0, 1.0]), R=0.5 * EYE),
    "sensor curve": scalar(
        quantizer=qg.WienerQuantizer(
            qg.UniformQuantizer(1.0), lambda z: jnp.exp(z / 8), lambda v: 8 * jnp.log(v)
        )
    ),
}


@functools.cache
@optimised()
def solved(name):
    """A case's model, readings and inputs, and the grid's answer."""
    model = CASES[name]
    u, _, y = draw(model)
    y = with_gaps(y) if "gaps" in name else y
    grid = qg.GridFilter(96 if len(model.A) == 2 and name != "decoupled" else None)
    return model, y, u, qg.filter(model, y, u, method=grid, keep_mixtures=True)


@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_the_default_is_close_to_exact(name):
    model, y, u, exact = solved(name)
    found = qg.filter(model, y, u, keep_mixtures=True)
    most_error, most_distance = (0.003, 0.01) if "example" in name else (0.01, 0.03)
    assert exact.ok and found.ok
    assert error(found, exact) < most_error
    assert total_variation(found.mixtures, exact.mixtures) < most_distance
    assert abs(found.log_likelihood - exact.log_likelihood) < 1e-3 * T
    assert_same((found.mixtures.mean(), found.mixtures.cov()), (found.mean, found.cov))


def test_more_capacity_buys_accuracy():
    model, y, u, exact = solved("example 2")
    errors = {}
    for capacity in (1, 3, 8, 17):
        found = qg.filter(model, y, u, method=qg.GSF(capacity=capacity), keep_mixtures=True)
        assert found.mixtures.weights.shape == (T, capacity)
        errors[capacity] = error(found, exact)
    assert all(a > b for a, b in itertools.pairwise(errors.values())) and errors[8] < 0.003


def test_other_reductions():
    model, y, u, exact = solved("decoupled")
    methods = {
        "group": qg.GSF(capacity=16),
        "kl": qg.GSF(capacity=16, reduction="kl"),
        "greedy": qg.GSF(qg.Indicator.pretrained(5), 16, reduction="greedy"),
        "fewer than K": qg.GSF(qg.Indicator.pretrained(8), 5),
    }
    found = {k: qg.filter(model, y, u, method=x, keep_mixtures=True) for k, x in methods.items()}
    distance = {name: total_variation(x.mixtures, exact.mixtures) for name, x in found.items()}
    assert max(distance["kl"], distance["greedy"]) < 0.8 * distance["group"]
    assert all(error(x, exact) < 0.03 for x in found.values())


@pytest.mark.optimised
@pytest.mark.parametrize("model", [scalar(), planar()], ids=["example 1", "example 2"])
def test_the_published_filter_is_accurate_on_the_papers_examples(model):
    u, _, y = draw(model)
    found = qg.filter(model, y, u, method=qg.GSF.paper())
    assert error(found, qg.filter(model, y, u, keep_mixtures=True)) < 0.02
    assert found.dropped is None if len(model.A) == 1 else 0 < found.dropped.mean() < 0.02


def test_the_published_filter_refuses_an_open_cell():
    model = CASES["saturated"]
    with pytest.raises(ValueError, match="open-ended cell"):
        qg.filter(model, np.full(T, 8.0), np.zeros(T), method=qg.GSF.paper())


def test_correct_is_the_papers_equations_and_filter_scans_the_three_steps():
    model, indicator = planar(R=DENSE_R, output_offset=[1, 0]), qg.Indicator.pretrained(3)
    method = qg.GSF.paper(4, indicator=indicator, alpha=0.01)
    u, _, y = draw(model, 3)
    scanned = qg.filter(model, y, u, method=method, keep_mixtures=True)
    mixture = qg.reduce_kl(qg.Mixture([1.0], [model.initial_mean], [model.initial_cov]), 4)
    for t in range(3):
        corrected = qg.correct(mixture, model, y[t], u[t], method=method)
        expected = plain.published_correction(
            plain.triples(mixture), model, y[t] - 3.5, y[t] + 3.5, u[t], indicator.regularized(0.01)
        )
        assert_same((plain.triples(corrected[0]), corrected[1]), expected)
        reduced = qg.reduce_kl(corrected[0], 4)
        assert_same(reduced, scanned.mixtures[t])
        mixture = qg.predict(reduced, model, u[t])
    assert_same(mixture, scanned.final.mixture)


def test_the_default_correction_has_exact_moments():
    model = scalar(R=0.5)
    corrected, log_likelihood = qg.correct(qg.Mixture([1.0], [[1.0]], [[[2.0]]]), model, 10, 0.5)
    exact = plain.scalar_grid(model, [5], [15], [[0.5]], np.linspace(-12, 14, 1500))
    found = corrected.mean(), corrected.cov(), log_likelihood
    assert_same(found, (exact.mean[0], exact.cov[0], exact.log_likelihood))


def statsmodels_filter(model, y):
    n = len(model.A)
    matrices = dict(design=model.C, obs_cov=model.R, transition=model.A, state_cov=model.Q)
    reference = KalmanFilter(
        y.shape[1], n, selection=np.eye(n), tolerance=0, **jax.device_get(matrices)
    )
    reference.bind(np.ascontiguousarray(y))
    reference.initialize_known(np.asarray(model.initial_mean), np.asarray(model.initial_cov))
    found = reference.filter()
    return found.filtered_state.T, found.filtered_state_cov.transpose(2, 0, 1), found.llf_obs


def test_no_step_is_the_kalman_filter_on_the_nile():
    y = sm.datasets.nile.load_pandas().data[["volume"]]
    model = qg.Model(A=1, C=1, Q=1469.1, R=15099, initial_mean=0, initial_cov=1e7, quantizer=None)
    found = qg.filter(model, y)
    expected = statsmodels_filter(model, y.to_numpy())
    assert_same((found.mean, found.cov, found.step_log_likelihood), expected, 1e-9)


@pytest.mark.parametrize(("n", "p"), [(3, 3), (10, 4)])
def test_no_step_is_the_kalman_filter_with_dense_matrices_and_gaps(n, p):
    random = np.random.default_rng(0)
    Q, R, initial_cov = (plain.random_components(k, 1, k)[2][0] for k in (n, p, n))
    model = qg.Model(
        A=random.normal(size=(n, n)) / n**0.5,
        C=random.normal(size=(p, n)),
        Q=Q,
        R=R,
        initial_mean=random.normal(size=n),
        initial_cov=initial_cov,
        quantizer=qg.UniformQuantizer(0),
    )
    y = with_gaps(random.normal(size=(T, p)))
    found = qg.filter(model, y)
    assert_same((found.mean, found.cov, found.step_log_likelihood), statsmodels_filter(model, y))


def test_cells_stand_in_for_readings():
    model = CASES["saturated"]
    u, _, y = draw(model)
    y = with_gaps(y)
    cells = model.quantizer.cells(y)
    usual = qg.filter(model, y, u, keep_mixtures=True)
    assert_same(qg.filter(model, cells, u).mean, usual.mean)
    with pytest.raises(ValueError, match=r"row 0, channel 0: lower .* no cell"):
        qg.filter(model, qg.Cells(cells.upper, cells.lower), u)


def test_an_exact_reading_through_a_curve_has_the_density_of_the_reading():
    model = scalar(0.0, C=0.1)
    u, _, z = draw(model)
    curved = scalar(C=0.1, quantizer=qg.WienerQuantizer(model.quantizer, jnp.exp, jnp.log))
    found, straight = qg.filter(curved, np.exp(z), u), plain.kalman(model, z, u)
    assert_same(
        (found.mean, found.log_likelihood), (straight.mean, straight.log_likelihood - z.sum())
    )


def test_memory_is_little_more_than_the_outputs_and_the_program_does_not_grow():
    def lowered(steps):
        data = jax.ShapeDtypeStruct((steps,), float)
        return jax.jit(lambda y, u: qg.filter(scalar(), y, u)).lower(data, data)

    short, long = lowered(10_000), lowered(1_000_000)
    assert short.as_text().count("\n") == long.as_text().count("\n")
    assert "xla_cpu_small_call" in long.as_text()
    # `reliable` is worked out from one number and one flag for each step.
    assert long.compile().memory_analysis().temp_size_in_bytes < 2**20 + 9 * 10**6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qg.GSF(capacity=0), "capacity"),
        (lambda: qg.GSF(capacity=10**6), "capacity is 1,000,000, above the limit"),
        (lambda: qg.GSF(reduction="fast"), "reduction"),
        (lambda: qg.GSF(prune=10), "greedy"),
        (lambda: qg.ParticleFilter(10**9), "particles .* above the limit"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_huge_tensor_product_is_refused():
    model = scalar(B=None, D=None, C=np.ones((9, 1)), R=np.eye(9))
    with pytest.raises(ValueError, match=r"K\^p"):
        qg.filter(model, np.zeros((2, 9)), method=qg.GSF.paper())
