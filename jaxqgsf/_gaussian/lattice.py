"""Reduction by location: lay a lattice over the mixture, and merge the children in each of its bins.

The lattice has its first axis along the output that was read, so that its bins follow the cell's
edges. The others are the directions in which the children's means spread most. An axis gets the
more bins, the more would be lost by merging along it. No pair is ever compared.

A further pass lays a lattice of its own over each bin. With two bins a pass, that is a tree.
docs/reduction.md has the derivation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import (
    clip,
    divide,
    epsilon,
    fast_exp,
    fast_log,
    rsqrt,
    tiny,
)
from jaxqgsf._gaussian.bins import WITHIN, matched, merge_bins, sum_by_bin
from jaxqgsf._gaussian.children import Children, along_the_line
from jaxqgsf._gaussian.components import Components
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel

KEEP_CHOICES = jax.checkpoint_policies.save_only_these_names("kept")
"""For `jax.checkpoint`: worked out again, rounding might send a child to another bin."""

# The best even spacing of L points for a standard normal is about 2.75 L**-0.76 (Max, 1960). A
# posterior between a cell's edges has shorter tails, and does better with a tenth less.
_SPACING, _FALL = 3.3, 0.9
# Principal directions come from the matrix to the power 2**this.
_SQUARINGS = 3
# The lattice is moved by this share of a bin, or rounding would place a child at its very centre.
_OFF_CENTRE = 0.0123


class _Lattice(NamedTuple):
    """Along axis k, x lies in bin `floor(rows[k] @ x + origins[k])` of `levels[k]`."""

    rows: Float[Array, "axes d *G"]
    origins: Float[Array, "axes *G"]
    levels: Float[Array, "axes *G"]


def reduce_on_lattice(
    children: Children,
    passes: tuple[int, ...],
    normal: Float[Array, " n"] | None = None,
    n: int | None = None,
) -> Components:
    """As many components as the product of `passes`, which has the number of bins in each pass.

    Only the first n coordinates place a child. `normal` is the output's row, if there is one. Under
    differentiation, which children merge is held fixed.
    """
    d, count = len(children.centres), math.prod(passes)

    def placed(children: Children, normal: Array | None) -> tuple[Array, Array, Array]:
        mean, among, whole, tempered = _tempered(children)
        bins = _bins(tempered.leading(n or d), among[:n, :n], whole[:n, :n], passes, normal)
        return mean, whole, bins.astype(jnp.uint8 if count <= 256 else jnp.uint16)

    def summed() -> Array:
        centred = children._replace(centres=children.centres - mean[:, None])
        return sum_by_bin(centred, bins.astype(jnp.int32), count)

    def merged() -> Components:
        weights, means, covs = matched(sums, d)
        # An empty bin stands for the whole mixture.
        covs = jnp.where((weights > 0)[None, None], covs, whole[..., None])
        return Components(weights, means + mean[:, None], covs)

    # `jax.checkpoint` cannot see into a kernel, so what it is to keep lies between them.
    fixed = lax.stop_gradient((children, normal))
    mean, whole, bins = map(kept, kernel(lambda: placed(*fixed)))
    sums = kept(kernel(summed))
    return kernel(merged)


def kept(choice: Array) -> Array:
    """A discrete choice, which `KEEP_CHOICES` stores."""
    return checkpoint_name(choice, "kept")


def in_passes(capacity: int, count: int) -> tuple[int, ...]:
    """The bins in each of at most `count` passes. Those after the first have a power of two."""
    bits = capacity.bit_length() - 1
    count = max(min(count, bits), 1)
    each = 2 ** (bits // count)
    return capacity // each ** (count - 1), *[each] * (count - 1)


def reduce_mixture(mixture: Components, capacity: int, passes: int = int(__import__("os").environ.get("PP", 1))) -> Components:
    """For any mixture whose weights sum to 1."""
    reduced = reduce_on_lattice(Children.unsplit(mixture), in_passes(capacity, passes))
    return reduced.padded(capacity)


def _tempered(
    children: Children,
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, "d d"], Children]:
    """The mean, the covariance of the means, the whole covariance, and the children about that mean.

    Each parent counts by the square root of its weight. That gives the tails more bins, and the
    next surprising reading depends on them.
    """
    weights, centres, directions, residuals, shares, offsets, variances = children
    total, offset, spread = along_the_line(shares, offsets, variances)
    narrow = divide((shares * variances).sum(1), total)
    roots = jnp.sqrt(weights * total)
    roots = divide(roots, roots.sum())
    mean = (roots[None] * (centres + directions * offset[None])).sum(1)
    centres = centres - mean[:, None]
    means, lines = centres + directions * offset[None], linalg.outer(directions, directions)

    def summed(matrices: Array, along: Array) -> Array:
        return (roots[None, None] * (matrices + along[None, None] * lines)).sum(2)

    among = summed(linalg.outer(means, means), spread - narrow)
    tempered = children._replace(weights=divide(roots, total), centres=centres)
    return mean, among, among + summed(residuals, narrow), tempered


def _bins(
    children: Children,
    among: Float[Array, "d d"],
    whole: Float[Array, "d d"],
    passes: tuple[int, ...],
    normal: Float[Array, " d"] | None,
) -> Int[Array, "K M"]:
    lattice = _lattice(jnp.zeros_like(among[0]), among, whole, passes[0], normal)
    centres, directions = (linalg.apply(lattice.rows, x) for x in children[1:3])
    places = (centres + lattice.origins[:, None])[:, None] + directions[:, None] * children.offsets.T[None]
    bins = _number(places, lattice.levels[:, None, None])
    if len(passes) == 1:
        return bins

    most = math.prod(passes[:-1])
    points = children._replace(
        residuals=jnp.zeros_like(children.residuals), variances=jnp.zeros_like(children.variances)
    )
    means = children.centres[:, None] + children.directions[:, None] * children.offsets.T[None]

    def divide_each(bins: Array, _: None) -> tuple[Array, None]:
        among, whole = (merge_bins(x, bins, most) for x in (points, children))
        lattices = _lattice(among.means, among.covs, whole.covs, passes[1], normal)
        rows, origins, levels = (x.at[..., bins].get(**WITHIN) for x in lattices)
        return passes[1] * bins + _number((rows * means[None]).sum(1) + origins, levels), None

    return loops.scan(divide_each, bins, length=len(passes) - 1)[0]


def _number(places: Float[Array, "axes K M"], levels: Float[Array, "axes #K #M"]) -> Array:
    """The bin's number, in which the first axis counts most. The outermost bins are open."""
    number: Any = 0
    for place, count in zip(places, levels, strict=True):
        number = number * count + jnp.floor(clip(place, 0, count - 1))
    return number.astype(jnp.int32)


def _lattice(
    mean: Float[Array, "d *G"],
    among: Float[Array, "d d *G"],
    whole: Float[Array, "d d *G"],
    count: int,
    normal: Float[Array, " d"] | None,
) -> _Lattice:
    """At most `count` bins for each group, whose covariance is `whole`, and its means' `among`."""
    factor = linalg.factor(whole)
    first = None
    if normal is not None:
        first = linalg.apply(normal[None], factor.root)[0]
    axes, shares = _axes(linalg.sandwich(factor.whitener, among), first, count)
    least = epsilon(shares) ** 0.5
    shares = jnp.where(shares > least, clip(shares, least, 1 - least), least)
    levels = _levels(shares, count)
    scales = fast_exp(_FALL * fast_log(levels)) * rsqrt(shares) * (1 / _SPACING)
    rows = linalg.multiply_each(axes, factor.whitener) * scales[:, None]
    return _Lattice(rows, 0.5 * levels + _OFF_CENTRE - linalg.apply_each(rows, mean), levels)


def _axes(
    among: Float[Array, "d d *G"], first: Float[Array, "d *G"] | None, count: int
) -> tuple[Float[Array, "axes d *G"], Float[Array, "axes *G"]]:
    """Orthonormal axes for a whitened group, and the variance of its means along each."""
    d = len(among)
    start = linalg.lift(linalg.generic(d, 1, among.dtype)[:, 0], among.ndim - 1)

    def square(matrix: Array, _: None) -> tuple[Array, None]:
        matrix = linalg.multiply_each(matrix, matrix)
        return matrix / (linalg.diagonal(matrix).sum(0) + tiny(matrix))[None, None], None

    def principal(rest: Array, rank: int) -> Array:
        power = loops.scan(square, rest, length=_SQUARINGS)[0] if rank > 1 else rest
        return linalg.apply_each(power, start)

    def take(rest: Array, axis: Array) -> tuple[Array, tuple[Array, Array]]:
        axis *= rsqrt((axis * axis).sum(0) + tiny(axis) ** 2)[None]
        moved = linalg.apply_each(rest, axis)
        share = (axis * moved).sum(0)
        cross = linalg.outer(axis, moved - 0.5 * share[None] * axis)
        return rest - cross - linalg.transpose(cross), (axis, share)

    if d <= 2:
        rest, found = take(among, principal(among, d) if first is None else first)
        found = [found, take(rest, principal(rest, 1))[1]][:d]
        return jnp.stack([x[0] for x in found]), jnp.stack([x[1] for x in found])

    def next_axis(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        axis = principal(rest, d)
        return take(rest, axis if first is None else jnp.where(k == 0, first, axis))

    # An axis takes two bins or more, but the output's may be given none.
    return loops.scan(next_axis, among, jnp.arange(min(d, count.bit_length())))[1]


def _levels(shares: Float[Array, "axes *G"], count: int) -> Float[Array, "axes *G"]:
    """The bins along each axis, whose product is at most `count`."""
    logs = 0.576 * (fast_log(shares) - 0.7 * fast_log(1 - shares))

    def next_level(carry: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Array]:
        (left, total), (own, axes) = carry, given
        level = jnp.round(fast_exp(own + (fast_log(left) - total) / axes))
        level = jnp.where(axes == 1, left, clip(level, 1, left))
        return (jnp.floor((left + 0.5) / level), total - own), level

    start = jnp.full_like(logs[0], count), logs.sum(0)
    each = logs, 1 + jnp.arange(len(logs), dtype=logs.dtype)
    if len(logs) > 2:
        return loops.scan(next_level, start, each, reverse=True)[1]
    if len(logs) == 1:
        return start[0][None]
    (first, _), second = next_level(start, (logs[1], 2))
    return jnp.stack([first, second])
