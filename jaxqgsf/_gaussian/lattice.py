"""Reduction by location: lay a lattice over the mixture, and merge the children in each bin.

The lattice has its first axis along the output that was read, so that its bins follow the cell's
edges. The others are the directions in which the children's means spread most. An axis gets the
more bins, the more would be lost by merging along it. No pair is ever compared.

A further pass lays a lattice of its own over each bin. With two bins a pass, that is a tree.
docs/reduction.md has the derivation.
"""

import math
from typing import NamedTuple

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

KEEP_CHOICES = jax.checkpoint_policies.save_only_these_names("choice")
"""A `jax.checkpoint` policy that stores the bins, which rounding could change if recomputed."""

KEEP_SUMS = jax.checkpoint_policies.save_only_these_names("choice", "sums")
"""The same for a single reading, whose sums take less time to store than to add up again."""

FOR_MODES = 2
"""The passes for a mixture that may have several modes: one to part them, and one within each."""

# Along an axis with L bins, they are 3.3 L**-0.9 deviations of the means wide. That is close to the
# best even quantizer of a normal distribution (Max, 1960), with less reach for a large L, since a
# posterior between a cell's edges has shorter tails.
_SPACING, _FALL = 3.3, 0.9
# With L bins, about L**(-1 / 0.58) of the variance between the means is left within the bins.
_GROWTH = 0.58
# That is weighed against the variance within the children to this power. Runnalls' cost has 1,
# which starves the axes along which the children are still wide.
_WITHIN_POWER = 0.7
# Principal directions come from the matrix to the power 2**this.
_SQUARINGS = 3
# The lattice is moved by this share of a bin, or rounding would place a child at its very centre.
_OFF_CENTRE = 0.0123


class Merge(NamedTuple):
    """Child j of parent i went into component `bins[j, i]` of `merged`."""

    children: Children
    bins: Int[Array, "K M"]
    merged: Components


class _Lattice(NamedTuple):
    """Along axis k, x lies in bin `floor(rows[k] @ x + origins[k])` of `levels[k]`."""

    rows: Float[Array, "axes d *G"]
    origins: Float[Array, "axes *G"]
    levels: Float[Array, "axes *G"]


def reduce_on_lattice(
    children: Children,
    capacity: int,
    passes: tuple[int, ...],
    normal: Float[Array, " n"] | None = None,
    n: int | None = None,
) -> Merge:
    """`capacity` components, given the bins in each pass, whose product may be less than that.

    Only the first n coordinates place a child. `normal` is the output's row, if there is one. Under
    differentiation, which children merge is held fixed.
    """
    d = len(children.centres)

    def planned() -> tuple[Array, Array, Array, Children, _Lattice]:
        mean, among, whole, tempered = _tempered(fixed)
        first = _lattice(jnp.zeros_like(mean[:n]), among[:n, :n], whole[:n, :n], passes[0], normal)
        return mean, whole, (whole - among)[:n, :n], tempered.leading(n or d), first

    def placed() -> Array:
        bins = _bins(tempered, first, within, passes, normal)
        return bins.astype(jnp.uint8 if capacity <= 256 else jnp.uint16)

    def summed() -> Array:
        centred = children._replace(centres=children.centres - mean[:, None])
        return sum_by_bin(centred, bins.astype(jnp.int32), capacity)

    def merged() -> Components:
        weights, means, covs = matched(sums, d)
        # An empty bin stands for the whole mixture.
        covs = jnp.where((weights > 0)[None, None], covs, whole[..., None])
        return Components(weights, means + mean[:, None], covs)

    # `jax.checkpoint` cannot see into a kernel, so what it is to keep lies between them.
    fixed, normal = lax.stop_gradient((children, normal))
    mean, whole, within, tempered, first = kernel(planned)
    first = _Lattice(*map(kept, first))
    # One lattice fixes its bins, all but for a child on an edge. Later passes have too many.
    bins = checkpoint_name(kernel(placed), "choice" if len(passes) > 1 else "sums")
    mean, whole = (checkpoint_name(x, "sums") for x in (mean, whole))
    sums = checkpoint_name(kernel(summed), "sums")
    return Merge(children, bins, kernel(merged))


def kept(choice: Array) -> Array:
    """A discrete choice, which `KEEP_CHOICES` stores."""
    return checkpoint_name(choice, "choice")


def in_passes(capacity: int, count: int) -> tuple[int, ...]:
    """The bins in each of at most `count` passes. Those after the first have a power of two."""
    bits = capacity.bit_length() - 1
    later = max(min(count, bits) - 1, 0)
    each = 2 ** (bits // (later + 1))
    return capacity // each**later, *[each] * later


def reduce_mixture(mixture: Components, capacity: int, passes: int = FOR_MODES) -> Merge:
    """Reduce any mixture whose weights sum to 1, in so many passes."""
    return reduce_on_lattice(Children.unsplit(mixture), capacity, in_passes(capacity, passes))


def _tempered(
    children: Children,
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, "d d"], Children]:
    """The mean, the covariance among the means, the whole one, and the centred children.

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
    lattice: _Lattice,
    within: Float[Array, "d d"],
    passes: tuple[int, ...],
    normal: Float[Array, " d"] | None,
) -> Int[Array, "K M"]:
    """Each child's bin after all passes. `within` is the children's mean covariance."""
    centres, directions, offsets = children.centres, children.directions, children.offsets.T
    starts = linalg.apply(lattice.rows, centres) + lattice.origins[:, None]
    places = starts[:, None] + linalg.apply(lattice.rows, directions)[:, None] * offsets[None]
    bins = _number(places, lattice.levels[:, None, None])
    if len(passes) == 1:
        return bins

    most = math.prod(passes[:-1])
    points = children._replace(
        residuals=jnp.zeros_like(children.residuals), variances=jnp.zeros_like(children.variances)
    )
    means = centres[:, None] + directions[:, None] * offsets[None]

    def divide_each(bins: Array, _: None) -> tuple[Array, None]:
        # The children are taken to be as wide in each bin as they are on average.
        middles, spreads = merge_bins(points, bins, most)[1:]
        lattices = _lattice(middles, spreads, spreads + within[..., None], passes[1], normal)
        table = jnp.concatenate([lattices.rows, *(x[:, None] for x in lattices[1:])], 1)
        own = table.reshape(-1, most).T.at[bins].get(**WITHIN)
        own = jnp.moveaxis(own, -1, 0).reshape(*table.shape[:2], *bins.shape)
        places = (own[:, :-2] * means[None]).sum(1) + own[:, -2]
        return passes[1] * bins + _number(places, own[:, -1]), None

    return loops.scan(divide_each, bins, length=len(passes) - 1)[0]


def _number(places: Float[Array, "axes K M"], levels: Float[Array, "axes #K #M"]) -> Array:
    """The bin's number, in which the first axis counts most. The outermost bins are open."""
    number = jnp.zeros((), places.dtype)
    for place, count in zip(places, levels, strict=True):
        number = jnp.floor(number) * count + clip(place, 0, count - 1)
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

    def principal(rest: Array, rank: int) -> Array:
        power = linalg.normalised_power(rest, _SQUARINGS) if rank > 1 else rest
        return linalg.apply_each(power, start)

    def take(rest: Array, axis: Array) -> tuple[Array, tuple[Array, Array]]:
        axis *= rsqrt((axis * axis).sum(0) + tiny(axis) ** 2)[None]
        moved = linalg.apply_each(rest, axis)
        share = (axis * moved).sum(0)
        cross = linalg.outer(axis, moved - 0.5 * share[None] * axis)
        return rest - cross - linalg.transpose(cross), (axis, share)

    if d <= 2:
        # A kernel writes two axes out, and the second needs no search.
        rest, axes = take(among, principal(among, d) if first is None else first)
        axes = [axes, take(rest, principal(rest, 1))[1]][:d]
        return jnp.stack([x[0] for x in axes]), jnp.stack([x[1] for x in axes])

    def next_axis(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        axis = principal(rest, d)
        return take(rest, axis if first is None else jnp.where(k == 0, first, axis))

    # An axis takes two bins or more, but the output's may be given none.
    return loops.scan(next_axis, among, jnp.arange(min(d, count.bit_length())))[1]


def _levels(shares: Float[Array, "axes *G"], count: int) -> Float[Array, "axes *G"]:
    """The bins along each axis, whose product is at most `count`, for about equal losses.

    The last axis is rounded first, and the first takes what is left.
    """
    logs = _GROWTH * (fast_log(shares) - _WITHIN_POWER * fast_log(1 - shares))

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
