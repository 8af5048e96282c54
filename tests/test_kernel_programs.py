"""Random programs give the same numbers in a kernel as they do in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqgsf._xla.kernel import kernel

pytestmark = pytest.mark.optimised

# On either side of each length at which a kernel changes how it treats an axis.
SIZES = 1, 2, 3, 4, 8, 19, 64


def arithmetic(x, rng):
    other = x.mean(rng.integers(x.ndim), keepdims=True)
    return jnp.where(x > other + 0.01, x * other, jnp.sqrt(1 + x**2) / (2 + jnp.tanh(other)))


def outer(x, rng):
    size = rng.choice(SIZES)
    if x.size * size > 5000 or x.ndim > 3:
        return x
    return jnp.moveaxis(
        x[..., None] * jnp.linspace(1, 2, size)[(None,) * x.ndim], -1, rng.integers(x.ndim + 1)
    )


def reduction(x, rng):
    axes = tuple(rng.permutation(x.ndim)[: rng.integers(1, 3)].tolist())
    return jnp.atleast_1d([jnp.mean, jnp.max, jnp.min][rng.integers(3)](x, axes))


def position(x, rng):
    axis = int(rng.integers(x.ndim))
    return x + 0.01 * jnp.argmax(jnp.round(4 * x + 0.123), axis, keepdims=True)


def transposition(x, rng):
    return x.transpose(rng.permutation(x.ndim))


def reshaping(x, rng):
    kept = rng.integers(x.ndim)
    rest = int(np.prod(x.shape[kept:]))
    return x.reshape(*x.shape[:kept], rng.choice([n for n in SIZES if rest % n == 0]), -1)[:64]


def slicing(x, rng):
    axis = int(rng.integers(x.ndim))
    start = int(rng.integers(x.shape[axis]))
    return lax.slice_in_dim(x, start, int(rng.integers(start, x.shape[axis])) + 1, axis=axis)


def joining(x, rng):
    axis = int(rng.integers(x.ndim))
    joined = jnp.concatenate([x, 1 - lax.slice_in_dim(x, 0, 1, axis=axis)], axis)
    edges = [(int(rng.integers(-1, 3)) * (k == axis), k == axis, 0) for k in range(x.ndim)]
    return lax.pad(joined, 0.5, [tuple(map(int, edge)) for edge in edges])


def indexing(x, rng):
    axis = int(rng.integers(x.ndim))
    length, shift = int(rng.integers(x.shape[axis])) + 1, int(rng.integers(4))

    def step(x, k):
        part = lax.dynamic_slice_in_dim(x, k + shift, length, axis)
        return lax.dynamic_update_slice_in_dim(x, 0.5 * part + 0.1, k, axis), None

    return lax.scan(step, x, jnp.arange(3))[0]


def scanning(x, rng):
    def step(carry, row):
        return 0.5 * carry + row, carry * row

    last, rows = lax.scan(step, x[0], x, reverse=bool(rng.integers(2)))
    return rows + last[None]


def mapping(x, rng):
    return lax.map(lambda row: row * row.sum() / row.size + x.mean(), x)


def branching(x, rng):
    return lax.cond(x.mean() > 0.6, lambda: jnp.exp(-x), lambda: x - x.min())


def gathering(x, rng):
    axis = int(rng.integers(x.ndim))
    places = rng.integers(-1, x.shape[axis] + 1, rng.choice(SIZES[:5], rng.integers(1, 3)))
    found = jnp.take(x, places, axis, mode=["clip", "fill", "wrap"][rng.integers(3)], fill_value=1)
    return found if found.ndim < 5 and found.size < 5000 else x


def scattering(x, rng):
    axis, count = int(rng.integers(x.ndim)), int(rng.choice(SIZES))
    places = (slice(None),) * axis + (rng.integers(count + 1, size=x.shape[axis]),)
    table = jnp.full((*x.shape[:axis], count, *x.shape[axis + 1 :]), 0.1)
    found = table.at[places].add(x * x, mode=["clip", "drop"][rng.integers(2)])
    return found if found.size < 5000 else x


STEPS = (arithmetic, outer, outer, reduction, position, transposition, reshaping, slicing, joining)
STEPS += (indexing, scanning, mapping, branching, gathering, scattering)


def check(seed, transform):
    rng = np.random.default_rng(seed)
    shape = rng.choice(SIZES[:-1], rng.integers(1, 3))
    steps = rng.choice(len(STEPS), 8)

    def program(x):
        choices, total = np.random.default_rng(seed), 0
        for k in steps:
            x = jnp.tanh(STEPS[k](x, choices))
            total += x.mean()
        return total, x

    def both(x):
        return transform(lambda x: kernel(lambda: program(x)), x), transform(program, x)

    x = rng.uniform(size=(11, *shape))
    lowered = jax.jit(both).lower(x)
    assert "xla_cpu_small_call" in lowered.as_text()
    for ours, plain in zip(*map(jax.tree.leaves, lowered.compile()(x)), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-11)


TRANSFORMS = {
    "plain": lambda f, x: f(x[0]),
    "batch": lambda f, x: jax.vmap(f)(x),
    "gradient": lambda f, x: jax.grad(f, has_aux=True)(x[0]),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("seed", range(4))
def test_a_random_program(seed, name):
    check(3 * seed + list(TRANSFORMS).index(name), TRANSFORMS[name])
