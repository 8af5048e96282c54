"""Reduction without a search: merge the children that share an indicator component.

Children with the same index j agree on z, so they differ only as their parents do. The parents are
dealt into G groups, and each group's children are moment-matched index by index. The K * G results
are put in such an order that the next output's groups are parents that shared an index at this one.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import divide, tiny
from jaxqgsf._gaussian.bins import WITHIN
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import Merge
from jaxqgsf._gaussian.merge import log_determinant, merge_pairs

# With this many groups they fill a vector, and go on the last axis. Else the indices do.
_VECTOR = 8


def group_by_index(children: Children) -> Merge:
    """Merge back to as many components as there were parents, on two axes: member and group."""
    parents, indices = children.shares.shape
    groups = parents // indices
    index, parent = np.indices((indices, parents), np.int32)
    places = index * groups + parent % groups
    return _interleaved(children, jnp.asarray(places), _grouped(children, groups), groups)


def group_by_kl(children: Children) -> Merge:
    """Twice as many groups, then one round of merges chosen by Runnalls' cost.

    The table of indices and groups is tiled 2 x 2, and each tile merges either its rows or its
    columns. So capacity goes to the shape along z or to the shape across it, whichever has more to
    lose, and that may differ between the middle of the cell and its edges.
    """
    parents, indices = children.shares.shape
    if indices == 1:
        return group_by_index(children)
    groups = 2 * parents // indices

    def tiled(x: Array) -> Array:
        """With the last three axes the row within a tile, the column, and the tile."""
        tiles = x.reshape(*x.shape[:-2], indices // 2, 2, groups // 2, 2)
        tiles = jnp.moveaxis(tiles, (-3, -1), (-4, -3))
        return tiles.reshape(*tiles.shape[:-2], -1)

    def merged(axis: int) -> Components:
        def half(which: int) -> Components:
            return Components(*(lax.index_in_dim(x, which, x.ndim + axis, False) for x in tiles))

        return merge_pairs(half(0), half(1))

    tiles = Components(*map(tiled, _grouped(children, groups)))
    across, along = merged(-2), merged(-3)
    keep_indices = _costs_less(*lax.stop_gradient((across, along)))

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(_leading(keep_indices, a.ndim), a, b).swapaxes(-1, -2)

    index, group = np.indices((indices, parents), np.int32)
    group %= groups
    tile = index // 2 * (groups // 2) + group // 2
    places = jnp.where(keep_indices.at[tile].get(**WITHIN), index % 2, group % 2) + 2 * tile
    return _interleaved(children, places, Components(*map(choose, across, along)), groups)


def _costs_less(a: Components, b: Components) -> Array:
    """For each tile, whether its two merged pairs in `a` lose no more than those in `b`."""
    # Both keep the tile's weight, so any units will do that are the same for both.
    units = jnp.stack([(a.covs[k, k] + b.covs[k, k]).sum(0) for k in range(len(a.covs))])
    units = jnp.where(units > tiny(units), units, 1)[:, None]
    first, second = ((x.weights * log_determinant(x.covs, units)).sum(0) for x in (a, b))
    return first <= second


def _interleaved(
    children: Children, places: Int[Array, "K M"], components: Components, groups: int
) -> Merge:
    """Neighbours go to one group. Groups vary fastest, so that sums over them are vectorised.

    `places` says which of the components, counted row by row, each child went into.
    """

    def deal(x: Array) -> Array:
        return x.reshape(*x.shape[:-2], groups, -1).swapaxes(-1, -2)

    members = places.dtype.type(components.weights.size // groups)
    bins = lax.rem(places, members) * groups + lax.div(places, members)
    return Merge(children, bins, Components(*map(deal, components)))


def _grouped(children: Children, groups: int) -> Components:
    """The children merged within each group, on two axes: index and group."""
    weights, centres, directions, residuals, shares, offsets, variances = children

    # A child's moments are linear in these three, with coefficients that belong to its parent.
    # Taken about the mixture's own mean, they lose next to nothing to cancellation.
    powers = shares, shares * offsets, shares * (offsets * offsets + variances)
    firsts = centres * powers[0].sum(1)[None] + directions * powers[1].sum(1)[None]
    reference = lax.stop_gradient(weights[None] * firsts).sum(1, keepdims=True)
    centres = centres - reference

    def total(*coefficients: Array) -> Array:
        terms = [
            ((x * _leading(weights, x.ndim)).reshape(*x.shape[:-1], -1, groups), power)
            for x, power in zip(coefficients, powers, strict=False)
        ]
        return _summed(terms, len(centres) > linalg.SMALL)

    cross = linalg.outer(centres, directions)
    mass = total(jnp.ones_like(weights))
    means = divide(total(centres, directions), mass[None])
    second = total(
        residuals + linalg.outer(centres, centres),
        cross + linalg.transpose(cross),
        linalg.outer(directions, directions),
    )
    covs = divide(second, mass[None, None]) - linalg.outer(means, means)
    return Components(mass, means + reference[..., None], linalg.upper_half(covs))


def _summed(terms: Sequence[tuple[Array, Array]], large: bool) -> Array:
    """The sum, over the terms and over members i, of x[..., i, g] * power[(i, g), j]."""
    members, groups = terms[0][0].shape[-2:]

    def product(x: Array, power: Array) -> Array:
        table = power.reshape(members, groups, -1)
        if large:
            return linalg.einsum("...ig,igj->...jg", x, table)
        if groups < _VECTOR:
            return x[..., None] * _leading(table, x.ndim + 1)
        return x[..., None, :, :] * _leading(jnp.moveaxis(table, -1, 0), x.ndim + 1)

    total = functools.reduce(jnp.add, (product(*term) for term in terms))
    if large:
        return total
    return total.sum(-3).swapaxes(-1, -2) if groups < _VECTOR else total.sum(-2)


def _leading(x: Array, ndim: int) -> Array:
    return lax.expand_dims(x, range(ndim - x.ndim))
