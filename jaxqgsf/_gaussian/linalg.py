"""Small matrices, many at once.

Batch axes come last, so that the innermost loop runs over components and not over a dimension of
two or three. Small products are written as sums and nothing calls LAPACK, so that they can be part
of a kernel.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._gaussian.arithmetic import clip, epsilon, fast_log, rsqrt, tiny
from jaxqgsf._xla import loops
from jaxqgsf._xla.sizes import SHORT, SMALL

# Eliminations of up to this many rows are unrolled. Longer ones would take longer to compile.
_UNROLLED = 3

# A GPU multiplies float32 in TF32 unless it is told otherwise.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def lift(x: Array | np.ndarray, ndim: int) -> Array:
    """Append axes of length 1 until `x` has `ndim` of them."""
    return lax.expand_dims(x, range(x.ndim, ndim))


def outer(x: Float[Array, "i *batch"], y: Float[Array, "j *batch"]) -> Float[Array, "i j *batch"]:
    return x[:, None] * y[None]


def transpose(matrix: Float[Array, "i j *batch"]) -> Float[Array, "j i *batch"]:
    return matrix.swapaxes(0, 1)


def symmetrize(matrix: Float[Array, "d d *batch"]) -> Float[Array, "d d *batch"]:
    return 0.5 * (matrix + transpose(matrix))


def upper_half(matrix: Float[Array, "d d *batch"]) -> Float[Array, "d d *batch"]:
    """A symmetric matrix. If it is written out, a kernel then never computes its lower half."""
    if len(matrix) > SHORT:
        return matrix
    rows = lift(jnp.arange(len(matrix)), matrix.ndim)
    return jnp.where(rows <= transpose(rows), matrix, transpose(matrix))


def identity(matrix: Float[Array, "d d *batch"]) -> Float[Array, "d d *#batch"]:
    return lift(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.ndim)


def generic(rows: int, columns: int, dtype: np.dtype) -> Float[Array, "rows columns"]:
    """Where power iterations start: fixed vectors that share no symmetry with any model."""
    phases = np.outer(np.arange(rows) + 0.3, np.arange(columns) + 0.7) ** 2
    return jnp.asarray(np.cos(phases), dtype)


def diagonal(matrix: Float[Array, "d d *batch"]) -> Float[Array, "d *batch"]:
    return jnp.where(identity(matrix) > 0, matrix, 0).sum(0)


def restricted(
    matrix: Float[Array, "d d *batch"], kept: Bool[Array, "d *batch"]
) -> Float[Array, "d d *batch"]:
    """The matrix with zeros in the rows and columns that are not `kept`."""
    return jnp.where(kept[:, None] & kept[None], matrix, 0)


def tidied(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A covariance fit to report: symmetric, and with no variance rounded to below zero."""
    cov = symmetrize(upper_half(cov))
    return jnp.where((identity(cov) > 0) & (cov < 0), 0, cov)


def apply(matrix: Float[Array, "i j"], x: Float[Array, "j *rest"]) -> Float[Array, "i *rest"]:
    """One matrix times many vectors."""
    if min(matrix.shape) > SMALL:
        return einsum("ij,j...->i...", matrix, x)
    return (lift(matrix, x.ndim + 1) * x[None]).sum(1)


def apply_each(
    matrix: Float[Array, "i j *batch"], x: Float[Array, "j *batch"]
) -> Float[Array, "i *batch"]:
    """Each matrix times its own vector."""
    return (matrix * x[None]).sum(1)


def multiply_each(
    a: Float[Array, "i j *batch"], b: Float[Array, "j k *batch"]
) -> Float[Array, "i k *batch"]:
    if min(a.shape[:2]) > SMALL:
        return einsum("ij...,jk...->ik...", a, b)
    return (a[:, :, None] * b[None]).sum(1)


def sandwich(
    bread: Float[Array, "i j *batch"], filling: Float[Array, "j j *batch"]
) -> Float[Array, "i i *batch"]:
    return multiply_each(multiply_each(bread, filling), transpose(bread))


def congruence(
    matrix: Float[Array, "i j"], cov: Float[Array, "j j *batch"]
) -> Float[Array, "i i *batch"]:
    """The covariance of `matrix @ x`, symmetric to the last bit."""
    product = apply(matrix, transpose(apply(matrix, upper_half(cov))))
    return symmetrize(product) if len(product) > SHORT else upper_half(product)


def normalised_power(matrix: Float[Array, "d d *batch"], squarings: int) -> Array:
    """A covariance to the power 2**squarings, over its trace: its principal direction remains."""

    def square(matrix: Array, _: None) -> tuple[Array, None]:
        matrix = multiply_each(matrix, matrix)
        return matrix / (diagonal(matrix).sum(0) + tiny(matrix))[None, None], None

    return loops.scan(square, matrix, length=squarings)[0]


def variances(rows: Float[Array, "k n"], cov: Float[Array, "n n"]) -> Float[Array, " k"]:
    """The variance of each entry of `rows @ x`, without their covariances."""
    return (apply(rows, cov) * rows).sum(1)


class Factor(NamedTuple):
    """A Cholesky factorisation that passes over directions with no variance.

    `root @ root.T` is the matrix, and `whitener.T @ whitener` a generalised inverse of it.
    `pivots[k]` is the variance of coordinate k given those before it.
    """

    root: Float[Array, "d d *batch"]
    whitener: Float[Array, "d d *batch"]
    pivots: Float[Array, "d *batch"]
    positive: Bool[Array, "d *batch"]

    def log_density(self, deviation: Float[Array, "d *batch"]) -> Float[Array, "*batch"]:
        """The zero-mean Gaussian's log density, within the directions that have variance."""
        white = apply_each(self.whitener, deviation)
        log_volume = fast_log(jnp.where(self.positive, 2 * np.pi * self.pivots, 1)).sum(0)
        return -0.5 * ((white * white).sum(0) + log_volume)


def factor(
    cov: Float[Array, "d d *batch"], tolerance: Float[Array, "d *batch"] | float | None = None
) -> Factor:
    """Factorise `cov`. A pivot below `tolerance` times its diagonal entry counts as zero."""
    d = len(cov)
    floors = (4 * d * epsilon(cov) if tolerance is None else tolerance) * diagonal(cov)

    def eliminate(carry: tuple[Array, Array], k: Array | int) -> tuple[tuple[Array, Array], Factor]:
        rest, inverse = carry
        column, row, floor = (lax.dynamic_index_in_dim(x, k, 0, False) for x in (*carry, floors))
        pivot = lax.dynamic_index_in_dim(column, k, 0, False)
        positive = (pivot > floor) & (pivot > 0)
        scale = jnp.where(positive, rsqrt(jnp.where(positive, pivot, 1)), 0)[None]
        column = jnp.where(lift(jnp.arange(d) >= k, column.ndim), column * scale, 0)
        row = row * scale
        carry = rest - outer(column, column), inverse - outer(column, row)
        return carry, Factor(column, row, pivot, positive)

    stacked = for_each_row(eliminate, (cov, identity(cov) + 0 * cov), d)
    return stacked._replace(root=transpose(stacked.root))


def for_each_row(step: Callable[..., PyTree], carry: PyTree, d: int) -> PyTree:
    """The stacked results of a scan over the rows' numbers, unrolled if they are few."""
    if d > _UNROLLED:
        return loops.scan(step, carry, jnp.arange(d))[1]
    return unrolled(step, carry, range(d))[1]


def unrolled(step: Callable[..., PyTree], carry: PyTree, items: Iterable[PyTree]) -> PyTree:
    """`lax.scan` as a Python loop, in which the carry may change its shape."""
    results = []
    for item in items:
        carry, result = step(carry, item)
        results.append(result)
    return carry, jax.tree.map(lambda *x: jnp.stack(x), *results)


def pivoted_root(cov: Float[Array, "d d *batch"]) -> Float[Array, "d d *batch"]:
    """A root of a covariance that a filter computed, in which a whole row may be rounding error.

    The widest coordinate goes first, since such a row would spoil all that came after it.
    """
    d = len(cov)
    floors, rows = 4 * d * epsilon(cov) * jnp.abs(diagonal(cov)), lift(jnp.arange(d), cov.ndim - 1)

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        usable = jnp.where(diagonal(rest) > floors, diagonal(rest), 0)
        chosen = rows == usable.argmax(0, keepdims=True)
        pivot = jnp.where(chosen, usable, 0).sum(0, keepdims=True)
        column = clip(jnp.where(chosen[:, None], rest, 0).sum(0), -pivot, pivot)
        column *= rsqrt(jnp.where(pivot > 0, pivot, 1))
        return rest - outer(column, column), column

    return transpose(loops.scan(eliminate, cov, length=d)[1])
