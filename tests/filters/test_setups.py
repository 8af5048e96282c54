"""What every method and verb promises under the ways in which JAX can be set up.

A set-up that fails does so while tracing, so everything is traced, and a part of it is run.
Tracing is slow too, so each trace is under several set-ups at once.
"""

import contextlib
import functools
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxqgsf as qg
from tests.cases import DENSE_R, ROOT, assert_same, draw, planar, scalar
from tests.filters.setups import OF_A_METHOD, OF_NO_METHOD, make_mesh, over_shards, spread, stacked
from tests.filters.test_contract import METHODS

VARIANTS = METHODS | {
    "kl": qg.GSF(capacity=4, reduction="kl"),
    "greedy": qg.GSF(qg.Indicator.pretrained(2), 2, reduction="greedy"),
}
CALLS = OF_NO_METHOD | {
    f"{verb}-{name}": functools.partial(function, method)
    for name, method in VARIANTS.items()
    for verb, function in OF_A_METHOD.items()
}


def pairs(**methods):
    assert methods.keys() == OF_A_METHOD.keys()
    assert set().union(*methods.values()) == VARIANTS.keys(), "a method is in no pair"
    return [*OF_NO_METHOD, *(f"{verb}-{x}" for verb, names in methods.items() for x in names)]


# Every verb goes through one driver and one step, so pairs are chosen. Under `shard_map` each loop
# must say what varies, so each reduction and each kind of belief is also taken backwards there.
UNDER_SHARD_MAP = pairs(
    filter=["GSF", "Rao-Blackwell", "grid", "QKF", "own method"],
    gradient=["tree", "greedy", "kl", "grid", "UKF"],
    smooth=["GSF", "paper", "own reduction", "kalman"],
    sample=["tree", "particle"],
    diagnose=["kl"],
)
# Explicit axes are met at a verb's boundary, so each method comes once, and each verb.
ON_EXPLICIT_AXES = pairs(
    filter=["tree", "paper", "particle", "grid", "QKF", "own reduction", "kl", "greedy"],
    gradient=["GSF"],
    smooth=["own method", "kalman"],
    sample=["UKF"],
    diagnose=["Rao-Blackwell"],
)


def case(model, steps):
    u, _, y = draw(model, steps)
    return model, y, u


SCALAR, PLANAR = case(scalar(), 3), case(planar(R=DENSE_R), 3)
SINGLE = jax.tree.map(lambda x: x.astype(np.float32), scalar())
(STEPS,) = jax.export.symbolic_shape("T")


def strictly():
    return jax.numpy_dtype_promotion("strict")


def leading(traced):
    return {x.shape[0] for x in jax.tree.leaves(traced.out_info)}


@pytest.mark.parametrize("name", UNDER_SHARD_MAP)
def test_it_traces_under_shard_map_in_float32_for_any_length(name):
    y, u = (jax.ShapeDtypeStruct((*runs, STEPS, 1), np.float32) for runs in ([2], []))
    with strictly():
        traced = jax.jit(over_shards(CALLS[name], [1])).trace(SINGLE, y, u)
    assert leading(traced) == {2}


@pytest.mark.parametrize("name", ON_EXPLICIT_AXES)
def test_it_traces_on_explicit_axes_and_stays_sharded(name):
    mesh = make_mesh()
    with jax.set_mesh(mesh), strictly():
        traced = jax.jit(jax.vmap(CALLS[name])).trace(*spread(stacked(SCALAR, SCALAR), mesh))
    assert {x.sharding.spec[0] for x in traced.jaxpr.out_avals} == {"runs"}


@pytest.mark.parametrize("name", ["gradient-GSF", "diagnose-particle"])
def test_models_with_correlated_noises_can_be_sharded(name):
    model, y, u = PLANAR
    with strictly():
        traced = jax.jit(over_shards(CALLS[name], [0])).trace(stacked(model, model), y, u)
    assert leading(traced) == {2}


def test_values_on_two_devices_are_those_on_one():
    subprocess.run([sys.executable, "-m", "tests.filters.setups"], cwd=ROOT, check=True)


@pytest.mark.parametrize("name", ["smooth-kalman", "sample-UKF", "filter-GSF"])
def test_one_export_serves_two_lengths(name):
    function = jax.jit(functools.partial(CALLS[name], scalar()))
    shape = jax.ShapeDtypeStruct((STEPS, 1), float)
    with strictly():
        exported = jax.export.export(function)(shape, shape)
    for model, y, u in (case(scalar(), 1), SCALAR):
        assert_same(exported.call(y, u), CALLS[name](model, y, u))


@contextlib.contextmanager
def debugging():
    with jax.disable_jit(), jax.debug_nans(), strictly():
        yield


@pytest.mark.parametrize("name", ["filter-kalman", "gradient-GSF"])
def test_good_input_shows_no_nan_to_a_debugger(name):
    with debugging():
        found = CALLS[name](*SCALAR)
    assert_same(found, CALLS[name](*SCALAR))


def test_a_debugger_is_told_of_a_nan_in_the_results():
    model, y, u = SCALAR
    unstable = eqx.tree_at(lambda m: m.A, model, model.A * 1e200)
    with debugging(), pytest.raises(FloatingPointError, match="nan"):
        qg.filter(unstable, y, u, method=qg.KalmanFilter())


def test_fit_and_monte_carlo_are_unmoved_by_strict_types_and_nan_checks():
    model, y, u = case(scalar(), 20)
    y[3], method = np.nan, qg.KalmanFilter()

    def both():
        fitted = qg.fit(model, y, u, free=["A"], method=method)
        study = qg.monte_carlo(0, model, u, runs=2, methods={"kalman": method})
        return fitted.model.A, study["kalman"].mse

    with strictly(), jax.debug_nans():
        found = both()
    assert_same(found, both())
