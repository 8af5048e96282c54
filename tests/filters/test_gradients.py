import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxqgsf as qg
from jaxqgsf._filters import traced
from tests.cases import T, assert_same, draw, is_finite, planar, scalar, with_gaps

INDICATOR = qg.Indicator.pretrained(8)


def everything(model, u, indicator, y):
    found = qg.filter(model, y, u, method=qg.GSF(indicator, 16))
    return found.log_likelihood + jnp.sin(found.mean).sum() + found.cov.sum()


value = jax.jit(lambda arguments, y: everything(*arguments, y))
gradient = jax.jit(jax.grad(lambda arguments, y: everything(*arguments, y)))


def full(**changes):
    return planar(**({"state_offset": [0.1, 0.0], "output_offset": [0.0, 0.2]} | changes))


def directions(arguments, frozen=()):
    """A random direction in each leaf on its own, symmetric in covariances."""
    random = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten_with_path(arguments)
    for i, (path, leaf) in enumerate(leaves):
        name = jax.tree_util.keystr(path)
        if np.isinf(leaf).any() or name.endswith(frozen):
            continue
        x = random.normal(size=leaf.shape) * np.abs(leaf).mean().clip(0.01, 1)
        x = x + x.T if name.endswith(("Q", "R", "cov")) else x
        yield (
            name,
            structure.unflatten(
                x if j == i else np.zeros(y.shape) for j, (_, y) in enumerate(leaves)
            ),
        )


def assert_matches_differences(function, slopes, arguments, frozen=()):
    for name, direction in directions(arguments, frozen):
        ends = [
            function(jax.tree.map(lambda x, d, h=h: x + h * d, arguments, direction))
            for h in (1e-6, -1e-6)
        ]
        slope = ravel_pytree(slopes)[0] @ ravel_pytree(direction)[0]
        assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-5), (
            name
        )


CASES = {
    "a diagonal R": (full(), ()),
    "open cells": (full(quantizer=qg.UniformQuantizer(7.0, low=-7.0, high=0.0)), ()),
    "no step": (full(step=0.0), ("step",)),
    "singular Q and prior": (
        full(Q=np.diag([0.0, 1.0]), initial_cov=np.zeros((2, 2))),
        ("Q", "cov"),
    ),
    "no noise": (full(R=np.zeros((2, 2))), ("R",)),
}


@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences(name):
    model, frozen = CASES[name]
    u, _, y = draw(model)
    arguments, y = (model, u, INDICATOR), with_gaps(y)
    slopes = gradient(arguments, y)
    assert is_finite(slopes) and slopes[0].R[0, 1] != 0
    assert_matches_differences(lambda x: value(x, y), slopes, arguments, frozen)


def test_a_bad_reading_spoils_the_gradient_as_it_does_the_value():
    u, _, y = draw(full())
    assert np.isnan(gradient((full(), u, INDICATOR), y + 3)[0].A).all()


def test_forward_mode_agrees_with_reverse():
    model = full()
    u, _, y = draw(model)
    arguments = model, u, INDICATOR
    direction = jax.tree.map(lambda *x: sum(x), *(x for _, x in directions(arguments)))
    slope = jax.jvp(lambda x: value(x, y), (arguments,), (direction,))[1]
    assert_same(slope, ravel_pytree(gradient(arguments, y))[0] @ ravel_pytree(direction)[0])


def test_gradients_are_finite_in_float32_at_the_extremes():
    for name, (model, _) in (CASES | {"tiny step": (full(step=2.0**-20), ())}).items():
        u, _, y = draw(model)
        y = with_gaps(y)
        y[20] += 7000 * (name == "a diagonal R")
        single = jax.tree.map(lambda x: x.astype("float32"), ((model, u, INDICATOR), y))
        assert is_finite(gradient(*single)), name


@pytest.mark.slow
def test_the_gradient_is_within_a_percent_of_the_exact_one():
    model = planar()
    u, _, y = draw(model, 12)
    methods = qg.GSF(), qg.GridFilter(60)
    found, exact = (
        ravel_pytree(jax.grad(qg.log_likelihood)(model, y, u, method=x))[0] for x in methods
    )
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    "method",
    [qg.GSF.paper(3, indicator=qg.Indicator.pretrained(4)), qg.GSF(capacity=4, reduction="kl")],
    ids=["greedy", "kl"],
)
def test_gradients_pass_through_kl_merges_and_reach_thresholds(method):
    edges = [-60.0, -9, -2, 1, 8, 60]
    model = scalar(quantizer=qg.ThresholdQuantizer(edges, np.arange(7)))
    u, _, y = draw(model)
    function = jax.jit(
        jax.value_and_grad(lambda model: qg.log_likelihood(model, y, u, method=method))
    )
    slopes = function(model)[1]
    assert np.abs(slopes.quantizer.thresholds[1:-1]).min() > 0
    assert_matches_differences(lambda x: function(x)[0], slopes, model)


@pytest.mark.without_kernels
def test_gradients_reach_a_sensors_curve():
    class Exponential(eqx.Module):
        rate: jax.Array

        def __call__(self, z):
            return jnp.exp(self.rate * z)

    def make(rate):
        inverse = jax.tree_util.Partial(lambda rate, v: jnp.log(v) / rate, rate)
        return scalar(
            quantizer=qg.WienerQuantizer(qg.UniformQuantizer(1.0), Exponential(rate), inverse)
        )

    rate = jnp.array(0.125, float)
    u, _, y = draw(make(rate))
    method = qg.GSF(capacity=2)
    function = jax.jit(
        jax.value_and_grad(lambda x: qg.log_likelihood(make(x), with_gaps(y), u, method=method))
    )
    assert_matches_differences(lambda x: function(x)[0], function(rate)[1], rate)


def test_padded_runs_under_vmap_equal_separate_ones():
    model, method = scalar(), qg.GSF(capacity=4)
    u, _, y = draw(model, 11)
    each = jax.value_and_grad(lambda model, y, u: qg.log_likelihood(model, y, u, method=method))
    # Enough runs to go side by side, and not a whole number of vectors.
    padded = np.stack([np.where(np.arange(11)[:, None] <= last, y, np.nan) for last in range(11)])
    found = jax.vmap(each, (None, 0, None))(model, padded, u)
    for last in (2, 10):
        separate = each(model, y[: last + 1], u[: last + 1])
        assert_same(jax.tree.map(lambda x, last=last: x[last], found), separate)


def test_checkpointing_changes_no_gradient(monkeypatch):
    model = full()
    u, _, y = draw(model, T + 1)
    y[T] = np.nan
    expected = gradient((model, u[:T], INDICATOR), y[:T])[0]
    monkeypatch.setattr(traced, "_MOST_STORED_NUMBERS", 0)

    def shortened(model):
        found = qg.filter(model, y, u, method=qg.GSF(INDICATOR, 16))
        return found.log_likelihood + jnp.sin(found.mean[:T]).sum() + found.cov[:T].sum()

    assert_same(jax.grad(shortened)(model), expected)


@pytest.mark.slow
def test_a_million_steps_of_gradient_need_little_memory():
    data = jax.ShapeDtypeStruct((1_000_000, 2), float)
    program = jax.jit(jax.grad(qg.log_likelihood)).lower(planar(), data, data).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**29
