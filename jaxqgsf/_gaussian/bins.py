"""Merge the children that share a bin, by adding up their moments there."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import divide, tiny
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._xla import loops
from jaxqgsf._xla.sizes import SHORT

WITHIN: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `x.at[i]`, where every i is known to lie within x."""

# A row of moments is padded to whole vectors of this many numbers.
_VECTOR = 4
# The most entries of a matrix of memberships that an accelerator holds at once.
_MOST_MEMBERSHIPS = 2**22


def merge_bins(children: Children, bins: Int[Array, "K M"], count: int) -> Components:
    """One Gaussian for each bin, with its children's weight, mean and covariance."""
    return matched(sum_by_bin(children, bins, count), len(children.centres))


def sum_by_bin(
    children: Children, bins: Int[Array, "K M"], count: int
) -> Float[Array, "row count"]:
    """Each bin's mass, first moments, and the upper half of its second moments.

    The children must be centred on about zero, or their second moments would cancel.
    """
    weights, centres, directions, residuals, shares, offsets, variances = children
    # A child's moments are linear in these three, with coefficients that belong to its parent.
    powers = shares, shares * offsets, shares * (offsets * offsets + variances)
    terms = (
        (weights[:, None] * power).T[..., None] * row[None]
        for power, row in zip(powers, _coefficients(centres, directions, residuals), strict=True)
    )
    return sum_rows(functools.reduce(jnp.add, terms), bins, count).T


def matched(sums: Float[Array, "row count"], d: int) -> Components:
    """The Gaussians with these moments. An empty bin has no weight, and zeros for the rest."""
    mass = jnp.where(sums[0] > tiny(sums) ** 2, sums[0], 0)
    divisor = jnp.where(mass > 0, mass, 1)
    places = np.zeros((d + 1, d + 1), np.int32)
    places[np.triu_indices(d + 1)] = np.arange((d + 1) * (d + 2) // 2)
    places = np.maximum(places, places.T)[1:, 1:]
    if d <= SHORT:
        second = jnp.stack([jnp.stack([sums[k] for k in row]) for row in places])
    else:
        second = sums.at[places.ravel()].get(**WITHIN).reshape(d, d, -1)
    means = divide(sums[1 : d + 1], divisor[None])
    return Components(mass, means, divide(second, divisor[None, None]) - linalg.outer(means, means))


def _coefficients(
    centres: Float[Array, "d M"], directions: Float[Array, "d M"], residuals: Float[Array, "d d M"]
) -> list[Float[Array, "M row"]]:
    """A row is the upper half of the second moments of (1, x), padded with repeats."""
    d = len(centres)
    pairs = list(zip(*np.triu_indices(d + 1), strict=True))
    pairs += pairs[: -len(pairs) % _VECTOR]
    if d > SHORT:
        c, u = (
            jnp.pad(x, ((1, 0), (0, 0)), constant_values=k)
            for x, k in ((centres, 1), (directions, 0))
        )
        squares = (
            jnp.pad(residuals, ((1, 0), (1, 0), (0, 0))) + linalg.outer(c, c),
            linalg.outer(c, u) + linalg.outer(u, c),
            linalg.outer(u, u),
        )
        places = np.array([i * (d + 1) + j for i, j in pairs], np.int32)
        return [x.reshape((d + 1) ** 2, -1).at[places].get(**WITHIN).T for x in squares]

    # A kernel writes such short axes out, and would have to copy them to gather from them.
    c, u = [jnp.ones_like(centres[0]), *centres], [jnp.zeros_like(centres[0]), *directions]
    rows = [jnp.zeros((centres.shape[1], len(pairs)), centres.dtype)] * 3
    for k, (i, j) in enumerate(pairs[: (d + 1) * (d + 2) // 2]):
        own = residuals[i - 1, j - 1] if i else 0
        entries = own + c[i] * c[j], c[i] * u[j] + u[i] * c[j], u[i] * u[j]
        here = jnp.arange(len(pairs))[None] == k
        rows = [jnp.where(here, x[:, None], row) for x, row in zip(entries, rows, strict=True)]
    return rows


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def sum_rows(
    rows: Float[Array, "K M row"], bins: Int[Array, "K M"], count: int
) -> Float[Array, "count row"]:
    """A GPU scatters in no fixed order, so there the same sums are a matrix product."""
    forms = {"cpu": _scattered, "default": _multiplied}
    return lax.platform_dependent(
        rows, bins, **{name: functools.partial(x, count=count) for name, x in forms.items()}
    )


@sum_rows.defjvp
def _sum_rows_jvp(count: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # In a gradient this scatter becomes a gather, which has no order to fix.
    return sum_rows(*primals, count), _scattered(tangents[0], primals[1], count)


def _scattered(rows: Array, bins: Array, count: int) -> Array:
    zeros = loops.varying_like(jnp.zeros((count, rows.shape[-1]), rows.dtype), rows)
    return zeros.at[bins].add(rows, **WITHIN)


def _multiplied(rows: Array, bins: Array, count: int) -> Array:
    def one(number: Array) -> Array:
        return linalg.einsum("km,kmr->r", (bins == number).astype(rows.dtype), rows)

    numbers, at_once = jnp.arange(count, dtype=bins.dtype), max(_MOST_MEMBERSHIPS // bins.size, 1)
    return jax.vmap(one)(numbers) if count <= at_once else lax.map(one, numbers, batch_size=at_once)
