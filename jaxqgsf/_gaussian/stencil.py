"""A function's slopes and second derivatives under each of many Gaussians, from a few values.

Points are given in the Gaussian's own deviations. No derivative is taken, so a kink or a jump
counts for what it does over the Gaussian's whole width.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._gaussian import linalg

# In deviations. At this distance a Gaussian's fourth moment comes out right.
_NEAR = 3**0.5
# A function may be undefined under this much of a mixture, as a root is in a Gaussian's far tail.
_NEGLIGIBLE = 1e-5

StateFunction = Callable[[Float[Array, "n *batch"]], Float[Array, "e *batch"]]
"""A nonlinear function of states. It must be a pytree, with all its parameters among its leaves.

Points of shape (n, points, M) are a stencil for each of M Gaussians, which an angle keeps together.
"""


def both_ways(directions: Float[np.ndarray, "k n"], distance: float) -> Float[np.ndarray, "2*k n"]:
    return distance * np.concatenate([directions, -directions])


def nearby(n: int, mixed: bool) -> Float[np.ndarray, "points n"]:
    """The centre, both ways along each axis, and both ways between each pair of them."""
    pairs = [a + b for a, b in itertools.combinations(np.eye(n), 2)] if mixed else []
    between = np.reshape(pairs, (-1, n)) / 2**0.5
    return np.concatenate([np.zeros((1, n)), *(both_ways(x, _NEAR) for x in (np.eye(n), between))])


def placed(
    means: Float[Array, "d M"], roots: Float[Array, "d n M"], stencil: Float[np.ndarray, "points n"]
) -> Float[Array, "n points M"]:
    n = stencil.shape[1]
    moves = linalg.apply(jnp.asarray(stencil, means.dtype), linalg.transpose(roots[:n]))
    return means[:n, None] + linalg.transpose(moves)


def derivatives(
    values: Float[Array, "e points M"], n: int, mixed: bool
) -> tuple[Float[Array, "e n M"], Float[Array, "e n M"], Float[Array, "e pairs M"] | None]:
    """The slopes, and the second derivatives along the axes and across each pair of them."""

    def second(first: int, count: int) -> Array:
        ahead, behind = (values[:, at : at + count] for at in (first, first + count))
        return ((ahead - values[:, :1]) + (behind - values[:, :1])) / _NEAR**2

    slopes, pure = (values[:, 1 : n + 1] - values[:, n + 1 : 2 * n + 1]) / (2 * _NEAR), second(1, n)
    if not mixed or n == 1:
        return slopes, pure, None
    halves = [(a + b) / 2 for a, b in itertools.combinations(np.eye(n), 2)]
    own = linalg.apply(jnp.asarray(np.array(halves), pure.dtype), linalg.transpose(pure))
    return slopes, pure, second(2 * n + 1, len(halves)) - linalg.transpose(own)


def hessians_of(
    pure: Float[Array, "e n M"], mixed: Float[Array, "e pairs M"] | None
) -> Float[Array, "e n n M"]:
    e, n, count = pure.shape
    entries = [(i, i) for i in range(n)]
    if mixed is not None:
        entries += itertools.combinations(range(n), 2)
        pure = jnp.concatenate([pure, mixed], 1)
    places = np.zeros((n, n, len(entries)))
    for k, (i, j) in enumerate(entries):
        places[i, j, k] = places[j, i, k] = 1
    flat = linalg.apply(jnp.asarray(places.reshape(n * n, -1), pure.dtype), linalg.transpose(pure))
    return linalg.transpose(flat).reshape(e, n, n, count)


def squared(columns: Float[Array, "i k M"]) -> Float[Array, "i i M"]:
    return linalg.multiply_each(columns, linalg.transpose(columns))


def evaluated(
    function: StateFunction, points: Float[Array, "n points M"]
) -> tuple[Float[Array, "e points M"], Bool[Array, " M"]]:
    """The values, and which components have all of theirs. The others' are made finite."""
    points, moved = _off_undefined(lax.stop_gradient(function), points)
    values = function(points)
    finite = jnp.isfinite(values)
    return jnp.where(finite, values, 0), finite.all((0, 1)) & ~moved


@jax.custom_jvp
def _off_undefined(function: StateFunction, points: Array) -> tuple[Array, Bool[Array, " M"]]:
    """Under differentiation, move undefined points onto defined ones, so that no NaN spreads."""
    return points, jnp.zeros(points.shape[-1], bool)


@_off_undefined.defjvp
def _off_undefined_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    function, points = lax.stop_gradient(primals)
    moved = ~jnp.isfinite(function(points)).all((0, 1))
    sound = lax.dynamic_index_in_dim(points, moved.argmin(), 2)
    result = jnp.where(moved[None, None], sound, primals[1]), moved
    return result, (tangents[1], np.zeros(moved.shape, jax.dtypes.float0))


def where_defined(weights: Float[Array, " M"], defined: Bool[Array, " M"]) -> Float[Array, " M"]:
    """The weights with the undefined components dropped; or NaN, unless those are negligible."""
    kept = jnp.where(defined, weights, 0)
    lost = lax.stop_gradient(weights - kept).sum()
    return kept * jnp.where(lost > _NEGLIGIBLE, jnp.nan, 1 / (1 - lost))
