"""The exact likelihood of a step's cells at many values of the state, for particles and grids."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, clip, epsilon, rsqrt, tiny
from jaxqgsf._gaussian.truncated import normal_cdf, normal_quantile
from jaxqgsf._model.cells import Bounds
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel

Rule = tuple[Float[Array, "p-1 S #N"], Float[Array, " S"]]
"""Nodes in the unit cube and their weights."""


def independent_log_likelihood(
    z: Float[Array, "p N"], variances: Float[Array, " p"], bounds: Bounds
) -> Float[Array, " N"]:
    """log P(lower <= z + v <= upper), for independent noises v."""
    cells = jax.tree.map(lambda x: x[:, None], bounds)
    return kernel(lambda: _interval(z, variances[:, None], cells)[0].sum(0))


def correlated_log_likelihood(
    z: Float[Array, "p N"], R: Float[Array, "p p"], bounds: Bounds, rule: Rule
) -> Float[Array, " N"]:
    """The same for v ~ N(0, R), by Genz's separation of variables.

    Each noise's probability is exact given those before it, and `rule` integrates over where those
    lie within their own cells.
    """
    nodes, weights = rule
    p = len(z)
    # A missing channel tells the others nothing, so it is cut loose and needs no integration.
    R = jnp.where((bounds.seen[:, None] & bounds.seen[None]) | jnp.eye(p, dtype=bool), R, 0)
    root = linalg.factor(R).root

    def absorb(z: Array, given: tuple) -> tuple[Array, Array]:
        k, column, cell, quantiles = given
        log_probability, scale = _interval(z[k], column[k] ** 2, cell)
        noise = draw_within(cell, z[k], scale, quantiles)
        return z + column[:, None, None] * noise[None], log_probability

    z = jnp.broadcast_to(z[:, None], (p, len(weights), z.shape[1]))
    leading, last = (jax.tree.map(lambda x, k=k: x[k], bounds) for k in (slice(-1), -1))
    z, logs = loops.scan(absorb, z, (jnp.arange(p - 1), root.T[:-1], leading, nodes))
    total = logs.sum(0) + _interval(z[-1], root[-1, -1] ** 2, last)[0]
    top = lax.stop_gradient(total.max(0))
    return top + jnp.log((weights[:, None] * jnp.exp(total - top[None])).sum(0))


def product_rule(dimensions: int, points: int, like: Array) -> Rule:
    """Gauss-Legendre, with nodes drawn towards the ends, where a normal's quantiles diverge."""
    x, w = np.polynomial.legendre.leggauss(points)
    x = (x + 1) / 2
    x, w = x**3 * (10 - 15 * x + 6 * x * x), w * (x * (1 - x)) ** 2
    index = np.indices((points,) * dimensions).reshape(dimensions, -1)
    weights = (w / w.sum())[index].prod(0)
    return jnp.asarray(x[index][..., None], like.dtype), jnp.asarray(weights, like.dtype)


def _interval(z: Array, variance: Array, cell: Bounds) -> tuple[Array, Array]:
    scale = rsqrt(at_least(variance, tiny(z) ** 2))
    truncated = cell.truncate(z, scale)
    log_probability = truncated.log_probability() + jnp.log(jnp.where(cell.width > 0, 1, scale))
    if cell.outlier is not None:
        log_probability = cell.outlier.mixed(log_probability)[0]
    return jnp.where(cell.seen, log_probability, 0), scale


def draw_within(cell: Bounds, mean: Array, inverse_sd: Array, q: Array) -> Array:
    """The quantiles `q` of a Gaussian z within the cell, in its deviations from its mean.

    If the reading may be an outlier, that share of the quantiles goes to the whole line.
    """
    if cell.outlier is not None:
        sure = cell._replace(outlier=None)
        log_true = _interval(mean, inverse_sd**-2, sure)[0]
        _, outlier, true = lax.stop_gradient(cell.outlier.mixed(log_true))
        free = q < outlier
        q = jnp.where(free, q / at_least(outlier, tiny(q)), (q - outlier) / at_least(true, tiny(q)))
        return draw_within(sure.without(free), mean, inverse_sd, clip(q, tiny(q), 1 - epsilon(q)))
    shift = 0 if cell.decay is None else cell.decay / inverse_sd
    lower, upper = (clip((x - mean) * inverse_sd, -1e9, 1e9) for x in (cell.lower, cell.upper))
    # Work in the lower tail, where the distribution function keeps its digits.
    mirrored = lower + upper + 2 * shift > 0
    far, near = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    shift = jnp.where(mirrored, -shift, shift)
    low, high = normal_cdf(far + shift), normal_cdf(near + shift)
    level = low + jnp.where(mirrored, 1 - q, q) * (high - low)
    # Beyond those digits, the mean of an exponential tail will do.
    tail = near - 1 / at_least(-near - shift, 1)
    quantile = normal_quantile(at_least(level, tiny(level))) - shift
    quantile = jnp.where(level > tiny(level), quantile, tail)
    return jnp.where(mirrored, -1, 1) * clip(quantile, far, near)
