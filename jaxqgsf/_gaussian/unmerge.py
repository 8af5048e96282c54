"""A merge taken backwards: from the smoothed components to the smoothed parents of their children.

Within a component, what the later readings say of x is its smoothed density over its filtered one.
That is a Gaussian factor, and it holds for each child that was merged there: a Kalman update, which
also reweighs the child. Each parent then takes the moments of its children. Weights stay positive,
covariances are squares of roots, and the whole mixture keeps its smoothed mean and covariance, so
nothing can grow in the backward pass.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import (
    at_least,
    clip,
    divide,
    epsilon,
    fast_exp,
    fast_log,
    rsqrt,
    tiny,
)
from jaxqgsf._gaussian.bins import WITHIN, sum_rows
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import Merge
from jaxqgsf._gaussian.mixture import normalised

# The most, as a logarithm, by which a child gains or loses beside the others in its bin.
_MOST_GAIN = 30.0


class MergeTape(NamedTuple):
    """A `Merge` as the smoother stores it, with the parents on the last axis, where loops run."""

    weights: Float[Array, "K M"]
    centres: Float[Array, "d M"]
    directions: Float[Array, "d M"]
    residuals: Float[Array, "d d M"]
    offsets: Float[Array, "K M"]
    variances: Float[Array, "K M"]
    bins: Int[Array, "K M"]
    merged: Components

    @classmethod
    def of(cls, merge: Merge) -> "MergeTape":
        (weights, centres, directions, residuals, shares, offsets, variances), bins, merged = merge
        weights = weights[None] * shares.T
        return cls(weights, centres, directions, residuals, offsets.T, variances.T, bins, merged)


class _Factor(NamedTuple):
    """exp(level + slope' d - d' precision d / 2), with d = x - centre."""

    level: Float[Array, " *M"]
    centre: Float[Array, "d *M"]
    slope: Float[Array, "d *M"]
    precision: Float[Array, "d d *M"]


class Unmerged(NamedTuple):
    """The smoothed parents, and each child's weight.

    `depth` is how far in the tails of the merged mixture the smoothed one lay, in nats: their
    Kullback-Leibler divergence, bin by bin, but for the narrowing within the bins.
    """

    parents: Components
    weights: Float[Array, "K M"]
    depth: Float[Array, ""]


def unmerge(merge: MergeTape, smoothed: Components, floor: Float[Array, " d"]) -> Unmerged:
    """Smooth a merge's parents. Here and below, a variance below `floor` counts as zero."""
    bins, count = merge.bins.astype(jnp.int32), len(smoothed.weights)
    own = _later_readings(merge.merged, smoothed, floor)
    factor = _Factor(*_taken(own, bins))
    means, roots = _with_roots(merge, floor)
    gains, away, roots = _updated(means - factor.centre, roots, factor)
    weights = merge.weights * gains + tiny(gains) ** 1.5

    # Together, the children of a bin must have its smoothed weight and mean.
    rows = jnp.moveaxis(jnp.concatenate([weights[None], weights[None] * away]), 0, -1)
    sums = sum_rows(rows, bins, count).T
    mass = sums[0] + tiny(weights) ** 2
    scale, shift = _taken((divide(smoothed.weights, mass), divide(sums[1:], mass[None])), bins)
    covs = linalg.upper_half(linalg.multiply_each(roots, linalg.transpose(roots)))
    children = Components(weights * scale, factor.centre + (away - shift), covs)
    ratios = divide(smoothed.weights + tiny(mass), merge.merged.weights + tiny(mass))
    depth = lax.stop_gradient(smoothed.weights * (fast_log(ratios) + own.level)).sum()
    return Unmerged(_merged_along(children), children.weights, depth)


def tilted(
    mixture: Components,
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    floor: Float[Array, " d"],
) -> Components:
    """The mixture times the Gaussian factor that would take a Gaussian like it to these moments."""
    own, target = Components.single(*mixture.moments()), Components.single(mean, cov)
    factor = _later_readings(own, target, floor)
    factor = _Factor(*(jnp.broadcast_to(x, (*x.shape[:-1], mixture.capacity)) for x in factor))
    roots = linalg.factor(_resolved(mixture.covs, floor)).root
    gains, away, roots = _updated(mixture.means - factor.centre, roots, factor)
    weights = mixture.weights * (gains + tiny(gains))
    covs = linalg.upper_half(linalg.multiply_each(roots, linalg.transpose(roots)))
    return normalised(Components(weights, factor.centre + away, covs))


def gathered(pieces: Components, count: int) -> Components:
    """One Gaussian for each of `count` components. Piece k is of component `k % count`."""
    return _merged_along(Components(*(x.reshape(*x.shape[:-1], -1, count) for x in pieces)))


def _merged_along(children: Components) -> Components:
    """Of their two last axes, the first is summed over."""
    if len(children.weights) == 1:
        return Components(*(x[..., 0, :] for x in children))
    weights, means, covs = children
    weights += tiny(weights)
    total = weights.sum(0)
    mean = divide((weights[None] * means).sum(1), total[None])
    away = means - mean[:, None]
    second = (weights[None, None] * (covs + linalg.outer(away, away))).sum(2)
    return Components(total, mean, linalg.upper_half(divide(second, total[None, None])))


def with_moments(
    mixture: Components,
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    floor: Float[Array, " d"],
) -> Components:
    """Normalised, and mapped linearly to have this mean and covariance."""
    mixture = normalised(mixture)
    own_mean, own_cov = mixture.moments()
    centred = mixture._replace(means=mixture.means - own_mean[:, None])
    matrix = stretch(_resolved(own_cov, floor), cov)
    _, means, covs = centred.mapped(matrix, mean, 0 * cov)
    # Rounding can leave covariances that no map will mend. The mixture then gives up its shape.
    reached, most = (jnp.abs(linalg.diagonal(x)) for x in (linalg.congruence(matrix, own_cov), cov))
    sound = (reached <= 2 * most + floor).all()
    means, covs = jnp.where(sound, means, mean[:, None]), jnp.where(sound, covs, cov[..., None])
    return Components(mixture.weights, means, covs)


def stretch(cov: Float[Array, "d d"], target: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A map from one covariance to the other, which leaves alone any direction with no variance."""
    own, eye = linalg.factor(cov), linalg.identity(cov)
    root = linalg.factor(linalg.congruence(own.whitener, target)).root
    change = root - jnp.where(own.positive[None], eye, 0)
    return eye + linalg.apply(linalg.apply(own.root, change), own.whitener)


def _resolved(cov: Float[Array, "d d *M"], floor: Float[Array, " d"]) -> Float[Array, "d d *M"]:
    """The covariance less its rows of pure rounding error, whose correlations may be anything."""
    unknown = linalg.diagonal(cov) > linalg.lift(floor, cov.ndim - 1)
    return linalg.restricted(cov, unknown)


def _later_readings(
    filtered: Components, smoothed: Components, floor: Float[Array, " d"]
) -> _Factor:
    """Each smoothed density over the filtered one, within the directions that have variance."""
    own, eye = linalg.factor(_resolved(filtered.covs, floor)), linalg.identity(filtered.covs)
    ratio = linalg.sandwich(own.whitener, smoothed.covs) + jnp.where(own.positive[None], 0, eye)
    # A sharper factor would drown the children in its rounding. `with_moments` narrows the rest.
    least = epsilon(ratio) ** (2 / 3) * at_least(linalg.diagonal(ratio), 1)
    sharp = _eliminated(ratio, own.whitener, lax.stop_gradient(least))[0]
    shift = linalg.apply_each(own.whitener, smoothed.means - filtered.means)
    first, second = (linalg.multiply_each(linalg.transpose(x), x) for x in (sharp, own.whitener))
    slope = linalg.apply_each(linalg.transpose(own.whitener), shift)
    return _Factor(0.5 * (shift * shift).sum(0), smoothed.means, slope, first - second)


def _with_roots(
    children: MergeTape, floor: Float[Array, " d"]
) -> tuple[Float[Array, "d K M"], Float[Array, "d d K M"]]:
    """Each child's mean, and a root of its covariance."""
    _, centres, directions, residuals, offsets, variances, *_ = children
    usual = variances.mean(0) + tiny(variances)
    line = directions * jnp.sqrt(usual)[None]
    cov = _resolved(residuals + linalg.outer(line, line), floor)
    own = linalg.factor(cov)
    # No root may make more of a covariance than it was, even of one that rounding left indefinite.
    sound = ((own.root * own.root).sum(1) <= 2 * linalg.diagonal(cov)).all(0)
    root, whitener = (jnp.where(sound[None, None], x, 0) for x in own[:2])
    # A child's covariance differs from that one along the line alone, and so does its root.
    white = linalg.apply_each(whitener, line)
    share = (white * white).sum(0) + tiny(usual)
    excess = divide(variances, usual[None]) - 1
    growth = divide(jnp.sqrt(at_least(1 + excess * share[None], tiny(usual))) - 1, share[None])
    roots = root[:, :, None] + linalg.outer(line, white)[:, :, None] * growth[None, None]
    return centres[:, None] + directions[:, None] * offsets[None], roots


def _updated(
    away: Float[Array, "d K M"], roots: Float[Array, "d d K M"], factor: _Factor
) -> tuple[Float[Array, "K M"], Float[Array, "d K M"], Float[Array, "d d K M"]]:
    """Each child times the factor: its weight's gain, its mean from the centre, and its root."""
    precision, across = linalg.upper_half(factor.precision), linalg.transpose(roots)
    system = linalg.identity(roots) + linalg.upper_half(linalg.sandwich(across, precision))
    slope = factor.slope - linalg.apply_each(precision, away)
    right = jnp.concatenate([across, linalg.apply_each(across, slope)[:, None]], 1)
    # No child is widened: a factor that widens would not hold as far out as a wide child reaches.
    solved, narrowing = _eliminated(system, right, jnp.ones_like(away))
    roots, white_shift = linalg.transpose(solved[:, :-1]), solved[:, -1]
    log = factor.level + 0.5 * (away * (factor.slope + slope) + white_shift * white_shift).sum(0)
    gains = narrowing * fast_exp(clip(log, -_MOST_GAIN, _MOST_GAIN))
    return gains, away + linalg.apply_each(roots, white_shift), roots


def _eliminated(
    matrix: Float[Array, "d d *M"], right: Float[Array, "d e *M"], least: Float[Array, "d *M"]
) -> tuple[Float[Array, "d e *M"], Float[Array, " *M"]]:
    """L's inverse times `right`, and that inverse's determinant.

    L is the Cholesky factor of the matrix, with its pivots raised to at `least` these.
    """

    def eliminate(carry: tuple[Array, Array], k: Array | int) -> tuple[tuple[Array, Array], tuple]:
        column, row, floor = (lax.dynamic_index_in_dim(x, k, 0, False) for x in (*carry, least))
        scale = rsqrt(at_least(lax.dynamic_index_in_dim(column, k, 0, False), floor))
        column, row = column * scale[None], row * scale[None]
        rest = carry[0] - linalg.outer(column, column), carry[1] - linalg.outer(column, row)
        return rest, (row, scale)

    rows, scales = linalg.for_each_row(eliminate, (matrix, right), len(matrix))
    return rows, functools.reduce(jnp.multiply, scales)


def _taken(arrays: Sequence[Array], bins: Int[Array, "K M"]) -> list[Array]:
    """Each child's entries of arrays whose last axis is that of the bins."""
    flat = [x.reshape(-1, x.shape[-1]) for x in arrays]
    rows = jnp.moveaxis(jnp.concatenate(flat).T.at[bins].get(**WITHIN), -1, 0)
    ends = itertools.accumulate(map(len, flat))
    return [
        rows[end - len(own) : end].reshape(*x.shape[:-1], *bins.shape)
        for x, own, end in zip(arrays, flat, ends, strict=True)
    ]
