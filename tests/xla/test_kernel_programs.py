"""Random programs give the same numbers in a kernel as they do in plain JAX."""

import jax
import jax.numpy as jnp
import jaxlib.version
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
    result = jnp.take(x, places, axis, mode=["clip", "fill", "wrap"][rng.integers(3)], fill_value=1)
    return result if result.ndim < 5 and result.size < 5000 else x


def scattering(x, rng):
    axis, count = int(rng.integers(x.ndim)), int(rng.choice(SIZES))
    places = (slice(None),) * axis + (rng.integers(count + 1, size=x.shape[axis]),)
    table = jnp.full((*x.shape[:axis], count, *x.shape[axis + 1 :]), 0.1)
    result = table.at[places].add(x * x, mode=["clip", "drop"][rng.integers(2)])
    return result if result.size < 5000 else x


STEPS = (arithmetic, outer, outer, reduction, position, transposition, reshaping, slicing, joining)
STEPS += (indexing, scanning, mapping, branching, gathering, scattering)


def random_program(seed):
    """Eight steps, and an input for each of 11 runs. It gives some steps' arrays and the last."""
    rng = np.random.default_rng(seed)
    shape = rng.choice(SIZES[:-1], rng.integers(1, 3))
    steps, shown = rng.choice(len(STEPS), 8), rng.uniform(size=8) < 0.3

    def program(x):
        choices, arrays = np.random.default_rng(seed), []
        for k, is_shown in zip(steps, shown, strict=True):
            x = STEPS[k](x, choices)
            # Steps that follow each other directly may become one index.
            x = jnp.tanh(x) if choices.integers(2) else x
            arrays += [x] * int(is_shown)
        return [*arrays, x]

    return program, rng.uniform(size=(11, *shape))


def gradient(function, x):
    results, pullback = jax.vjp(function, x[0])
    rng = np.random.default_rng(0)
    return results, pullback([rng.normal(size=y.shape) for y in results])


TRANSFORMS = {
    "plain": lambda f, x: f(x[0]),
    "batch": lambda f, x: jax.vmap(f)(x),
    "gradient": gradient,
}
# The reference is compiled in the quickest way, which takes a third of the time.
QUICKLY = {"xla_backend_optimization_level": 0}
if jaxlib.version.__version_info__ < (0, 11):
    QUICKLY["xla_cpu_use_fusion_emitters"] = False
# After a change to the compiler, raise this for one run.
ROUNDS = 1


@pytest.mark.parametrize("repeat", range(ROUNDS))
@pytest.mark.parametrize("name, count", [("plain", 24), ("batch", 16), ("gradient", 8)])
def test_random_programs(name, count, repeat):
    seeds = [(repeat, count, k) for k in range(count)]
    programs, inputs = zip(*map(random_program, seeds), strict=True)

    def lowered(wrap):
        def every(inputs):
            pairs = zip(programs, inputs, strict=True)
            return [TRANSFORMS[name](lambda x, f=f: wrap(lambda: f(x)), x) for f, x in pairs]

        return jax.jit(every).lower(inputs)

    ours = lowered(kernel)
    assert ours.as_text().count("xla_cpu_small_call") >= count
    results = ours.compile()(inputs), lowered(lambda body: body()).compile(QUICKLY)(inputs)
    for seed, *pair in zip(seeds, *results, strict=True):
        for a, b in zip(*map(jax.tree.leaves, pair), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11, err_msg=f"seed {seed}")
