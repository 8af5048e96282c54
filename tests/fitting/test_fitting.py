import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxqgsf as qg
from tests.cases import PLANAR, assert_same, draw, error, is_finite, planar, scalar

pytestmark = pytest.mark.optimised

KALMAN = qg.KalmanFilter()
FREE = ("A", "B", "Q")
U, _, Y = draw(scalar(), 600)


def test_from_a_rough_start_with_the_errors_of_the_curvature():
    found = qg.fit(scalar(A=0.1, B=5.0, Q=30.0), Y, U, free=FREE)
    assert found.converged and not found.undetermined and (np.diff(found.history) >= 0).all()
    assert_same(found.log_likelihood, qg.log_likelihood(found.model, Y, U))
    best, errors = (
        np.array([x[k].item() for k in FREE]) for x in (found.parameters, found.standard_errors)
    )
    assert (np.abs(best - [0.8, 1.5, 1]) < 3 * errors).all()

    def at(x):
        return float(qg.log_likelihood(scalar(**dict(zip(FREE, x, strict=True))), Y, U))

    steps = np.diag(errors / 10)
    hessian = (
        [
            [
                at(best + a + b) - at(best + a - b) - at(best - a + b) + at(best - a - b)
                for a in steps
            ]
            for b in steps
        ]
        / np.outer(errors, errors)
        * 25
    )
    np.testing.assert_allclose(np.diag(np.linalg.inv(-hessian)) ** 0.5, errors, rtol=0.02)
    miss = (found.covariance - np.linalg.inv(-hessian)) / np.outer(errors, errors)
    assert found.names == ("A[0,0]", "B[0,0]", "Q[0,0]") and np.abs(miss).max() < 0.04


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    usual = qg.fit(scalar(), Y, U, free=FREE)
    model = scalar(
        10 * unit,
        B=unit,
        D=1.8 * unit,
        Q=unit**2,
        R=0.1 * unit**2,
        initial_mean=unit,
        initial_cov=2 * unit**2,
    )
    found = qg.fit(model, Y * unit, U, free=FREE)
    assert found.converged and found.log_likelihood == pytest.approx(usual.log_likelihood, abs=2e-3)
    np.testing.assert_allclose(found.standard_errors["B"] / unit, usual.standard_errors["B"], 0.02)


@pytest.mark.parametrize("reading", [0.0, 10.0, np.nan], ids=["one cell", "saturated", "missing"])
def test_it_says_what_the_data_cannot_determine(reading):
    model = scalar(quantizer=qg.UniformQuantizer(10.0, high=10.0))
    found = qg.fit(model, np.full_like(Y, reading), 0 * U, free=FREE)
    assert is_finite(found.parameters) and np.isfinite(found.log_likelihood)
    assert {"B[0,0]", "Q[0,0]"} <= set(found.undetermined) and "do not determine" in found.message
    assert found.standard_errors["Q"] == np.inf


def test_it_admits_to_stopping_early_and_survives_an_outlier():
    early = qg.fit(scalar(A=0.1, B=5.0, Q=30.0), Y, U, free=FREE, iterations=2)
    assert not early.converged and len(early.history) == 3 and "raise iterations" in early.message
    y = Y.copy()
    y[100] += 3000
    assert is_finite(qg.fit(scalar(), y, U, free=FREE).parameters)


def test_bad_data_is_refused_before_the_search():
    with pytest.raises(ValueError, match="row 0, channel 0"):
        qg.fit(scalar(), Y + 4, U, free=FREE)
    with pytest.raises(ValueError, match="u must be finite; row 0"):
        qg.fit(scalar(), Y, U * np.nan, free=FREE)
    with pytest.raises(ValueError, match="transpose"):
        qg.fit(scalar(), Y.T, U, free=FREE)
    with pytest.raises(ValueError, match="no readings"):
        qg.fit(scalar(), [], [], free=FREE)


def test_the_nile_as_statsmodels_fits_it_through_a_parametrisation_of_ones_own():
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()

    def build(x):
        Q, R = jnp.exp(x["logs"])
        return qg.Model(A=1, C=1, Q=Q, R=R, initial_mean=0, initial_cov=1e7, quantizer=None)

    found = qg.fit(
        build, y, parameters={"logs": jnp.array([2.0, 13.0]), "label": "Nile"}, method=KALMAN
    )
    reference = sm.tsa.UnobservedComponents(y, "local level")
    reference.initialize_known(np.zeros(1), np.full((1, 1), 1e7))
    reference.loglikelihood_burn = 0
    expected = reference.fit(disp=False, method="nm", maxiter=2000, xtol=1e-8, ftol=1e-12)
    assert found.converged and found.parameters["label"] == "Nile"
    assert_same(pickle.loads(pickle.dumps(found)).covariance, found.covariance)
    assert found.log_likelihood == pytest.approx(expected.llf, abs=1e-3)
    np.testing.assert_allclose(np.exp(found.parameters["logs"]), expected.params[::-1], rtol=0.03)


def test_many_sequences_single_entries_and_a_whole_covariance():
    truth = planar(0.0, Q=[[0.5, 0.3], [0.3, 0.4]])
    runs = [draw(truth, 200, seed) for seed in range(3)]
    us, ys = (
        [run[i][:length] for run, length in zip(runs, (200, 1, 70), strict=True)] for i in (0, 2)
    )
    start = planar(0.0, A=[[0.7362, 0.0], [0.1636, 0.7362]], R=[[0.3, 0.01], [0.01, 0.1]])
    found = qg.fit(start, ys, us, free=("A[0,1]", "Q", "R[0,0]"), method=KALMAN)
    assert found.converged
    total = sum(qg.log_likelihood(found.model, *x, method=KALMAN) for x in zip(ys, us, strict=True))
    assert_same(found.log_likelihood, total)
    assert np.argwhere(found.model.A != start.A).tolist() == [[0, 1]]
    assert np.argwhere(found.model.R != start.R).tolist() == [[0, 0]]
    assert (found.standard_errors["A"] > 0).sum() == 1 and (found.model.B == start.B).all()
    assert (np.abs(found.model.Q - truth.Q) < 3 * found.standard_errors["Q"]).all()


def test_a_ridge_is_undetermined_and_continuous_time_is_fitted():
    times = np.cumsum(np.random.default_rng(0).exponential(0.5, 600))
    u, _, y = draw(
        qg.discretize(scalar(0.0, A=-0.5, initial_cov=0, initial_mean=0), times=times), 600
    )
    start = scalar(0.0, A=-2.0, initial_cov=0, initial_mean=0)

    def prepare(model):
        return qg.discretize(model, times=times)

    found = qg.fit(start, y, u, free=("A", "B", "C", "Q"), prepare=prepare, method=KALMAN)
    assert set(found.undetermined) == {"B[0,0]", "C[0,0]", "Q[0,0]"}
    assert abs(found.model.A + 0.5) < 3 * found.standard_errors["A"] < 0.15


def test_a_change_of_basis_leaves_the_matrices_undetermined_but_not_the_poles():
    arrays = dict(A=[[0.8, 0.4], [-0.4, 0.8]], B=[[0.3], [0.5]], C=[[1, 0]], D=np.zeros((1, 1)))
    rest = dict(Q=np.zeros((2, 2)), R=0.02, initial_mean=[0, 0], initial_cov=np.zeros((2, 2)))
    truth = planar(0.0, **arrays, **rest)
    u, _, y = draw(truth, 300)

    def response(x):
        pole = jnp.linalg.eigvals(x["A"])[0]
        gain = x["C"] @ jnp.linalg.solve(jnp.eye(2) - x["A"], x["B"])
        return jnp.stack([abs(pole), abs(jnp.angle(pole)), gain[0, 0]])

    found = qg.fit(truth, y, u, free=("A", "B", "C", "R"), method=KALMAN)
    assert found.converged and found.undetermined == found.names[:-1]
    assert found.standard_errors_of(lambda x: x["B"].sum()) == np.inf
    # With C and a column of A held fixed, the same family of models has no symmetry left.
    pinned = qg.fit(truth, y, u, free=("A[:,0]", "B", "R"), method=KALMAN)
    expected = pinned.standard_errors_of(lambda x: response(x | {"C": truth.C}))
    np.testing.assert_allclose(found.standard_errors_of(response), expected, rtol=0.1)
    np.testing.assert_allclose(found.standard_errors["R"], pinned.standard_errors["R"], rtol=0.1)
    slopes = jax.jacfwd(response)(found.parameters)
    rows = np.concatenate([slopes[name].reshape(3, -1) for name in "ABCR"], 1)
    np.testing.assert_allclose(np.diag(rows @ found.covariance @ rows.T) ** 0.5, expected, rtol=0.1)
    with pytest.raises(ValueError, match="take abs and angle"):
        found.standard_errors_of(lambda x: jnp.linalg.eigvals(x["A"]))


def test_what_a_single_step_determines_is_determined():
    """Only the first step has a score for the initial mean, and at the maximum that is zero."""
    arrays = dict(C=np.eye(2), R=np.zeros((2, 2)), initial_cov=np.diag([0.01, 0.04]))
    model = planar(0.0, **arrays, initial_mean=[3, -2])
    u, _, y = draw(model)
    found = qg.fit(model, y, u, free="initial_mean", method=KALMAN)
    assert found.converged and not found.undetermined
    np.testing.assert_allclose(found.covariance, model.initial_cov, atol=1e-6)


def test_float32():
    with jax.enable_x64(False):
        found = qg.fit(scalar(A=0.1, B=5.0, Q=30.0), Y, U, free=FREE, method=qg.GSF(capacity=4))
    assert found.converged and found.model.A.dtype == "float32"
    assert found.model.A.item() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"free": ["intial_mean"]}, "did you mean initial_mean"),
        ({"free": ["A[2,0]"]}, r"A\[2,0\] is no entry"),
        ({"free": "state_offset"}, "the model has none"),
        ({"free": {"A": np.ones(3, bool)}}, "mask for A"),
        ({"free": []}, "selects nothing"),
        ({"free": "Q"}, r"Q\[0,0\] is zero"),
        ({"method": qg.ParticleFilter()}, "no gradient"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        qg.fit(planar(Q=np.diag([0.0, 1.0])), np.zeros((3, 2)), PLANAR["A"], **settings)


def test_tuning_an_indicator_helps_on_runs_that_it_has_not_seen():
    model, start = (
        scalar(quantizer=qg.UniformQuantizer(4.0, low=-4.0, high=4.0)),
        qg.Indicator.pretrained(3),
    )
    (u, _, y), (new_u, _, new_y) = (draw(model, 600, seed) for seed in (1, 2))
    tuned = qg.tune_indicator(start, model, y, u, capacity=3, reference=qg.GSF(), iterations=60)
    exact = qg.filter(model, new_y, new_u)
    before, after = (
        error(qg.filter(model, new_y, new_u, method=qg.GSF(x, 3)), exact) for x in (start, tuned)
    )
    assert after < 0.8 * before
