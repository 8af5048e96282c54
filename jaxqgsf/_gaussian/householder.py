"""Orthonormal bases by Householder's reflections, for columns of any rank and with no LAPACK."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import rsqrt
from jaxqgsf._xla import loops

# A column that adds less than this to those before it has no direction of its own to follow.
_SHORTEST = 1e-4


def reflector(x: Float[Array, " n"], k: Array | int, shortest: Array | float) -> Float[Array, " n"]:
    """v such that I - v v' reflects x, from entry k on, onto axis k.

    An x below `shortest` is lengthened along that axis, which bounds the derivative.
    """
    rows = jnp.arange(len(x))
    x = jnp.where(rows >= k, x, 0)
    length = jnp.sqrt(lax.stop_gradient(x * x).sum())
    # The sign changes just off zero, where rounding would decide it.
    sign = jnp.where(x < -_SHORTEST * (length + 0.5 * shortest), -1, 1)
    axis = jnp.where(rows == k, sign, 0).astype(x.dtype)
    x += jnp.where(length < shortest, 2 * shortest, 0) * axis
    v = x + jnp.sqrt((x * x).sum()) * axis
    return v * rsqrt(0.5 * (v * v).sum())


def reflected(v: Float[Array, " n"], columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return columns - linalg.outer(v, (v[:, None] * columns).sum(0))


def basis(columns: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """Orthonormal columns with the span of these, in order. None of these is longer than 1."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        v = reflector(lax.dynamic_index_in_dim(rest, k, 1, False), k, _SHORTEST)
        return reflected(v, rest), v

    reflectors = loops.scan(eliminate, columns, jnp.arange(columns.shape[1]))[1]
    start = jnp.eye(*columns.shape, dtype=columns.dtype)
    return loops.scan(lambda x, v: (reflected(v, x), None), start, reflectors, reverse=True)[0]
