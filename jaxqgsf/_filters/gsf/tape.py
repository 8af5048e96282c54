"""What the Gaussian sum filter records, so that a smoother can undo its merges."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import Merge
from jaxqgsf._gaussian.unmerge import MergeTape
from jaxqgsf._model.cells import Bounds


class ReadingTape(NamedTuple):
    """One split and merge. Unless it was `used`, the mixture was left as it was.

    The children come in J equal parts, and `outliers[k]` marks those that take sensor k's reading
    for an outlier. It is None if the quantizer has no `glitch`.
    """

    merge: MergeTape
    used: Bool[Array, ""]
    outliers: Bool[Array, "p J"] | None


class MixtureTape(NamedTuple):
    """A single mixture's step. `joint` is the corrected mixture with a dense R's noises, if any."""

    readings: ReadingTape
    joint: Components | None


class BankTape(NamedTuple):
    """One reading in a bank, in the notation of `banked.py`.

    The group's mixture was `shape`, and the coordinates along `axes` had the covariance `loadings`
    with it. The reading gave those coordinates this `mean` and `root`.
    """

    reading: ReadingTape
    group: Int[Array, ""]
    shape: Components
    axes: Float[Array, "n d"]
    loadings: Float[Array, "d d"]
    mean: Float[Array, " d"]
    root: Float[Array, "d d"]


def reading_tape(merge: Merge, used: Array, cell: Bounds, sensor: Bool[Array, " p"]) -> ReadingTape:
    """Each parent's last child takes the reading for an outlier. If it is unused, they all do."""
    if cell.outlier is None:
        return ReadingTape(MergeTape.of(merge), used, None)
    count = merge.children.shares.shape[1]
    last = jnp.where(used, jnp.arange(count) == count - 1, cell.seen)
    return ReadingTape(MergeTape.of(merge), used, sensor[:, None] & last[None])


def merge_by(
    reduce: Callable[[Components], Components], children: Children, with_bins: bool
) -> Merge:
    """Apply any reduction. `with_bins`, also find where each child went, and which were dropped.

    A merged mean is an average of its members' means, so its derivative shows who they are.
    """
    expanded = children.expanded()
    merged = reduce(expanded)
    if not with_bins:
        return Merge(children, jnp.zeros(children.shares.shape[::-1], jnp.int32), merged)

    def first_coordinates(means: Float[Array, "d MK"]) -> Float[Array, " M"]:
        return reduce(lax.stop_gradient(expanded)._replace(means=means)).means[0]

    means, back = jax.vjp(first_coordinates, lax.stop_gradient(expanded.means))
    live = lax.stop_gradient(merged.weights > 0).astype(means.dtype)
    shares, numbered = (back(live * x)[0][0] for x in (1, jnp.arange(len(live), dtype=live.dtype)))
    bins = jnp.where(shares > 0, jnp.round(numbered / jnp.where(shares > 0, shares, 1)), -1)
    bins = jnp.clip(bins, -1, len(live) - 1).astype(jnp.int32).reshape(children.shares.shape)
    kept = children._replace(shares=jnp.where(bins < 0, 0, children.shares))
    return Merge(kept, jnp.maximum(bins, 0).T, merged)


def tape_of_product(merge: Merge, cells: Bounds, slices: int) -> MixtureTape:
    """The tape for one merge of each parent's `slices**p` children, listed parent by parent."""
    p, count = len(cells.seen), len(merge.merged.weights)

    def by_slice(x: Array, axis: int) -> Array:
        x = jnp.moveaxis(x, axis, -1)
        swapped = x.reshape(*x.shape[:-1], count, -1).swapaxes(-1, -2)
        return jnp.moveaxis(swapped.reshape(x.shape), -1, axis)

    children = Children(*map(by_slice, merge.children, (0, 1, 1, 2, 0, 0, 0)))
    last = np.indices([slices] * p).reshape(p, -1) == slices - 1
    outliers = None if cells.outlier is None else last & cells.seen[:, None]
    merge = Merge(children, by_slice(merge.bins, 1), merge.merged)
    one = ReadingTape(MergeTape.of(merge), jnp.array(True), outliers)
    return MixtureTape(jax.tree.map(lambda x: x[None], one), None)
