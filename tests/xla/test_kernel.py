import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.extend.random import threefry2x32_p
from jax.interpreters import mlir

from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.threefry import threefry
from tests.cases import assert_same

pytestmark = pytest.mark.optimised


def loop(gain, xs):
    def step(state, x):
        table = jnp.exp(-state[:, None] * state[None] * x)
        state = lax.cond(x > 0.5, lambda: gain * table.sum(0), lambda: table.max(1)) / table.sum()
        return state, (state.sum(), table.argmax())

    # The table is large enough that XLA would hand its sums to a library.
    state, (sums, places) = lax.scan(step, jnp.linspace(0.1, 1, 70), xs)
    return (state**2).sum() + sums.sum(), places


def fused(gain, xs):
    return kernel(lambda: loop(gain, xs))


GAINS, XS = jnp.linspace(1, 2, 5), jnp.linspace(0.2, 1, 4)
TRANSFORMS = {
    "plain": lambda f: f(1.5, XS),
    "reverse": lambda f: jax.grad(f, (0, 1), has_aux=True)(1.5, XS),
    "forward": lambda f: jax.jacfwd(f, 1, has_aux=True)(1.5, XS),
    "second order": lambda f: jax.hessian(lambda gain: f(gain, XS)[0])(1.5),
    "batch": lambda f: jax.vmap(f, (0, None))(GAINS, XS),
    "empty batch": lambda f: jax.vmap(f, (0, None))(GAINS[:0], XS),
    "gradient of a batch": lambda f: jax.grad(
        lambda xs: jax.vmap(f, (0, None))(GAINS[:3], xs)[0].sum()
    )(XS),
    "not batched": lambda f: jax.vmap(lambda x: x * f(1.5, XS)[0])(XS),
    "checkpointed": lambda f: jax.grad(jax.checkpoint(f), has_aux=True)(1.5, XS),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_kernel_is_its_body_under_every_transformation(name):
    assert_same(*(jax.jit(lambda f=f: TRANSFORMS[name](f))() for f in (fused, loop)))


def test_value_and_gradient_are_marked_on_cpu_alone():
    gradient = jax.jit(jax.grad(fused, has_aux=True))
    assert gradient.lower(1.5, XS).as_text().count("xla_cpu_small_call") == 2
    for_gpu = jax.export.export(gradient, platforms=["cuda"])(1.5, XS).mlir_module()
    assert "xla_cpu_small_call" not in for_gpu


def test_a_checkpoint_that_saves_by_name_stays_in_kernels():
    def step(state, x):
        saved = checkpoint_name(jnp.exp(-state * x), "saved")
        return saved * jnp.tanh(saved), None

    def run(start):
        policy = jax.checkpoint_policies.save_only_these_names("saved")
        return lax.scan(jax.checkpoint(step, policy=policy, prevent_cse=False), start, XS)[0]

    gradient = jax.jit(jax.grad(lambda x: kernel(lambda: run(x))))
    assert gradient.lower(1.5).as_text().count("xla_cpu_small_call") == 2
    assert_same(gradient(1.5), jax.grad(run)(1.5))


ELEMENTARY = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh cbrt exp2 log10"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_and_their_slopes_stay_in_a_kernel(dtype):
    def each(xp, x):
        pairs = xp.arctan2(x, x - 0.5), xp.hypot(x, 1 - x), x**x, xp.arccosh(1 + x)
        return xp.stack([*(getattr(xp, name)(x) for name in ELEMENTARY.split()), *pairs])

    x = np.linspace(0.1, 0.9, 19)
    pushed = jax.jit(lambda x: jax.jvp(lambda x: kernel(lambda: each(jnp, x)), (x,), (x,)))
    assert pushed.lower(x.astype(dtype)).as_text().count("xla_cpu_small_call") == 2
    slopes = (each(np, x * (1 + 1e-6)) - each(np, x * (1 - 1e-6))) / 2e-6
    np.testing.assert_allclose(pushed(x.astype(dtype)), (each(np, x), slopes), 1e-5, 1e-6)


def test_a_result_may_have_no_derivative():
    def run(x, other):
        return kernel(lambda: (jnp.exp(x), 2 * other))

    pushed = jax.jit(lambda x, other: jax.jvp(lambda x: run(x, other), (x,), (x,))[1])
    assert_same(pushed(XS, XS), (XS * np.exp(XS), 0 * XS))


def test_an_operand_that_xla_simplifies_away_does_no_harm():
    def run(x, unused):
        return kernel(lambda: jnp.where(jnp.arange(3) < 5, jnp.exp(x), unused))

    np.testing.assert_allclose(jax.jit(run)(jnp.zeros(3), jnp.ones(3)), 1)


def test_large_constants_and_empty_arrays_do_no_harm():
    large = jnp.linspace(0, 1, 5000)

    def run(x, empty):
        return kernel(lambda: (large * x).sum() + empty.sum())

    np.testing.assert_allclose(jax.jit(run)(2.0, jnp.ones((0, 3))), 5000)


def test_what_a_kernel_cannot_hold_runs_outside_one():
    sort = jax.jit(lambda x: kernel(lambda: jnp.sort(x)))
    assert "xla_cpu_small_call" not in sort.lower(-XS).as_text()
    np.testing.assert_array_equal(sort(-XS), -XS[::-1])


TABLE = np.random.default_rng(0).normal(size=(7, 5, 3))
PLACES = np.random.default_rng(1).integers(-2, 9, (4, 70))
KNOTS = np.linspace(-2, 2, 9)
CUBE = Primitive("cube")
CUBE.def_abstract_eval(lambda x: x)
mlir.register_lowering(CUBE, mlir.lower_fun(lambda x: x * x * x, multiple_results=False))
WITHOUT_RULES = {
    "rows": lambda x, i: x.reshape(7, -1).at[i % 7].get(mode="promise_in_bounds"),
    "two indices": lambda x, i: x[i[0], :, i[1] % 3],
    "along an axis": lambda x, i: jnp.take_along_axis(x, i[:3, :35].T.reshape(7, 5, 3) % 5, 1),
    "windows": lambda x, i: jax.vmap(lambda k: lax.dynamic_slice(x, (k, k, k), (2, 3, 3)))(i[0]),
    "no places": lambda x, i: 2 * x.at[i[0, :0]].add(x[i[0, :0]]),
    "sums": lambda x, i: x.at[i, 1].add(x[i // 2, 0] ** 2),
    "largest": lambda x, i: x[:, 0, 0].at[i].max(jnp.sin(x[0, 0, 0] * jnp.arange(70.0)[None])),
    "set": lambda x, i: x.at[i[0, 0] % 3 + jnp.array([4, 0])].set(2 * x[:2], unique_indices=True),
    "lookup table": lambda x, i: jnp.interp(x.ravel(), KNOTS, x.ravel()[:9]),
    "small product": lambda x, i: jnp.einsum("abi,ajb->aij", x, x[:, :4, :1] * x[:, None, :, 0]),
    "JAX's own decomposition": lambda x, i: x * CUBE.bind(lax.stop_gradient(x)),
    "barrier": lambda x, i: lax.optimization_barrier(x * x) - x,
}


@pytest.mark.parametrize("name", WITHOUT_RULES)
def test_indexing_and_what_decomposes_stay_in_a_kernel(name):
    def both(x, places):
        def run(wrap):
            def value(x):
                return wrap(lambda: WITHOUT_RULES[name](x, places))

            found, pullback = jax.vjp(value, x)
            return found, pullback(jnp.cos(found))

        return run(kernel), run(lambda body: body())

    lowered = jax.jit(both).lower(TABLE, PLACES)
    assert lowered.as_text().count("xla_cpu_small_call") == 2
    assert_same(*lowered.compile()(TABLE, PLACES))


def test_a_kernels_random_bits_are_jaxs():
    a, b, others = np.random.default_rng(0).integers(2**32, size=(3, 70), dtype=np.uint32)
    key = others[:2]
    inside = jax.jit(lambda *x: kernel(lambda: threefry(*x)))
    assert "xla_cpu_small_call" in inside.lower(key, a, b).as_text()
    np.testing.assert_array_equal(inside(key, a, b), threefry2x32_p.bind(*key, a, b))


def test_runs_go_side_by_side_unless_they_branch_apart():
    def lowered(step):
        def run(x):
            return kernel(lambda: lax.scan(step, x, XS)[0])

        batch = jnp.linspace(0, 1, 11)
        compiled = jax.jit(jax.vmap(run))
        assert_same(compiled(batch), jax.vmap(lambda x: lax.scan(step, x, XS)[0])(batch))
        return compiled.lower(batch).as_text()

    assert "tensor<8xf64>" in lowered(lambda x, k: (x * k + 1, None))
    apart = lowered(lambda x, k: (lax.cond(x > 0.5, jnp.sqrt, jnp.exp, x * k), None))
    assert "tensor<8xf64>" not in apart and "xla_cpu_small_call" in apart
