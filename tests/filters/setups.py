"""Each verb as a function of (model, y, u), and each way to spread it over a mesh.

Run as a module, it compares values on two devices, which needs a process of its own.
"""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np

import jaxqgsf as qg
from tests import plain
from tests.cases import assert_same, bent, draw, scalar
from tests.compiling import optimised, use_older_emitters_where_nothing_is_optimised


def _filter(method, model, y, u):
    found = qg.filter(model, y, u, method=method, keep_mixtures=True)
    return found.mean, found.mixtures.cov(), qg.forecast(model, found.final, u).probability([0.0])


def _gradient(method, model, y, u):
    value, slopes = jax.value_and_grad(qg.log_likelihood)(model, y, u, method=method)
    return value, slopes.A, slopes.R


def _smooth(method, model, y, u):
    found = qg.smooth(model, y, u, method=method, keep_mixtures=True)
    return found.mean, found.cov, found.mixtures.weights


def _sample(method, model, y, u):
    return qg.sample_posterior(0, model, y, u, method=method, samples=2)


def _diagnose(method, model, y, u):
    found = qg.diagnose(0, model, y, u, method=method, lags=2, compare=False)
    return found.residuals, found.p_values


def _by_hand(model, y, u):
    prior = qg.Mixture(np.ones(1, y.dtype), model.initial_mean[None], model.initial_cov[None])
    children, value = qg.correct(prior, model, y[0], u[0], method=qg.GSF(capacity=2))
    return value, qg.predict(qg.reduce_kl(children, 2), model, u[0]).mean()


def _mixture(model, y, u):
    means = jnp.stack([y, u], axis=1)
    covs = jnp.broadcast_to(model.R, (*means.shape, y.shape[1]))
    mixtures = qg.Mixture(jnp.ones_like(means[..., 0]), means, covs)
    return (
        (mixtures.mean(), mixtures.cov(), mixtures.density(u), mixtures.cdf(u)),
        (mixtures.interval(), mixtures.marginal(0)[0].quantile(0.3), mixtures.sample(0, 2)),
    )


def _discretize(model, y, u):
    timed = qg.discretize(model, times=jnp.cumsum(1 + u[:, 0] ** 2))
    found = qg.filter(timed, y, u, method=qg.KalmanFilter())
    return qg.discretize(model, 0.5).Q, found.mean, found.final.last_reading.time


OF_A_METHOD = {
    "filter": _filter,
    "gradient": _gradient,
    "smooth": _smooth,
    "sample": _sample,
    "diagnose": _diagnose,
}
OF_NO_METHOD = {
    "simulate": lambda model, y, u: qg.simulate(0, model, u),
    "by hand": _by_hand,
    "mixture": _mixture,
    "discretize": _discretize,
}


def make_mesh(kind=jax.sharding.AxisType.Explicit):
    return jax.make_mesh((jax.device_count(),), ("runs",), (kind,))


def over_shards(function, sharded=(1, 2)):
    """`function` of a batch of the arguments at `sharded`, under `shard_map`."""
    axes = tuple(0 if i in sharded else None for i in range(3))
    specs = tuple(jax.P("runs") if i in sharded else jax.P() for i in range(3))
    mesh = make_mesh(jax.sharding.AxisType.Auto)
    each = jax.vmap(function, axes)
    return jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=jax.P("runs"))


def spread(tree, mesh):
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P("runs")))


def stacked(*trees):
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def _compare_on_two_devices():
    """Where the method is beside the point, it is the one that compiles soonest."""
    model, small, kalman = scalar(), qg.GSF(capacity=2), qg.KalmanFilter()
    u, _, y = draw(model, 5)
    ys, explicit = np.stack([y, y + 10]), make_mesh()

    def in_turn(function, model=model):
        return stacked(*(function(model, y, u) for y in ys))

    def batched(function):
        return jax.vmap(function, (None, 0, None))

    def mean(method, model, y, u):
        return qg.filter(model, y, u, method=method).mean

    automatic = make_mesh(jax.sharding.AxisType.Auto)
    for mesh, method, other in ((explicit, small, model), (automatic, kalman, bent(10.0))):
        function = functools.partial(mean, method)
        with jax.set_mesh(mesh):
            means = jax.jit(batched(function))(other, spread(ys, mesh), u)
        assert_same(means, in_turn(function, other))
        assert not means.is_fully_replicated

    function = functools.partial(mean, qg.ParticleFilter(20))
    assert_same(jax.jit(over_shards(function, [1]))(model, ys, u), in_turn(function))
    assert_same(batched(function)(model, spread(ys, explicit), u), in_turn(function))

    # The smoother takes a gradient of its own, which must not be summed over the devices.
    function = functools.partial(_smooth, small)
    lowered = jax.jit(over_shards(function, [1])).lower(model, ys, u)
    assert "xla_cpu_small_call" in lowered.as_text()
    assert_same(lowered.compile()(model, ys, u), in_turn(function))
    means = batched(functools.partial(_smooth, kalman))(model, spread(ys, explicit), u)[0]
    assert_same(means, in_turn(lambda *x: plain.kalman(*x, 100 / 12).smoothed.mean))

    one = functools.partial(qg.log_likelihood, method=small)
    outside = jax.jit(jax.grad(lambda *x: over_shards(one, [1])(*x).sum()))
    assert_same(outside(model, ys, u), _summed(in_turn(jax.jit(jax.grad(one)))))

    one = functools.partial(qg.log_likelihood, method=kalman)
    gradient = jax.grad(one)
    expected = in_turn(jax.jit(gradient))
    assert_same(jax.jit(over_shards(gradient, [0, 1]))(stacked(model, model), ys, u), expected)
    with jax.set_mesh(explicit):
        assert_same(jax.jit(batched(gradient))(model, spread(ys, explicit), u), expected)
        outside = jax.jit(jax.grad(lambda *x: batched(one)(*x).sum()))
        assert_same(outside(model, spread(ys, explicit), u), _summed(expected))


def _summed(tree):
    return jax.tree.map(lambda x: x.sum(0), tree)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    gc.disable()
    use_older_emitters_where_nothing_is_optimised()
    with optimised(False):
        _compare_on_two_devices()
