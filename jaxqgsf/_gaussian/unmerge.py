"""A merge taken backwards: from the smoothed components to the smoothed parents of their children.

Within a component, what the later readings say of x is its smoothed density over its filtered one.
That is a Gaussian factor, and it holds for each child that was merged there: a Kalman update, which
also reweighs the child. Each parent then takes the moments of its children. Weights stay positive,
covariances are squares of roots, and the whole mixture keeps its smoothed mean and covariance, so
nothing can grow on the way back.
"""

import functools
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
from jaxqgsf._gaussian.bins import WITHIN
from jaxqgsf._gaussian.bins import _sums as sum_rows
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import Merge

# The most, as a logarithm, by which a child gains or loses beside the others in its bin.
_MOST_GAIN = 30.0


class _Factor(NamedTuple):
    """exp(level + slope' d - d' precision d / 2), with d = x - centre."""

    level: Float[Array, " *M"]
    centre: Float[Array, "d *M"]
    slope: Float[Array, "d *M"]
    precision: Float[Array, "d d *M"]


def unmerge(
    merge: Merge, smoothed: Components, parents: int
) -> tuple[Components, Float[Array, " N"]]:
    """The smoothed parents, and each child's weight. Child c is of parent `c % parents`."""
    children, merged = merge.children, merge.merged
    bins = merge.bins.astype(jnp.int32).ravel()
    factor = _Factor(*_taken(_later_readings(merged, smoothed), bins))
    weights, means, roots = _flat(children)
    gain, away, roots = _updated(means - factor.centre, roots, factor)
    weights = weights * gain + tiny(weights) ** 1.5

    # Together, the children of a bin must have its smoothed weight and mean.
    rows = jnp.concatenate([weights[None], weights[None] * away]).T
    sums = sum_rows(rows[None], bins[None], len(merged.weights)).T
    mass = sums[0] + tiny(weights) ** 2
    scale, shift = _taken((divide(smoothed.weights, mass), divide(sums[1:], mass[None])), bins)
    weights, means = weights * scale, factor.centre + (away - shift)
    covs = linalg.multiply_each(roots, linalg.transpose(roots))
    weights = divide(weights, weights.sum())
    found = gathered(Components(weights, means, covs), parents)
    return with_moments(found, *smoothed.moments()), weights


def gathered(children: Components, parents: int) -> Components:
    """One Gaussian for each parent. Child c is of parent `c % parents`."""
    if len(children.weights) == parents:
        return children
    weights, means, covs = (x.reshape(*x.shape[:-1], -1, parents) for x in children)
    weights += tiny(weights)
    total = weights.sum(0)
    shares = divide(weights, total[None])
    mean = (shares[None] * means).sum(1)
    away = means - mean[:, None]
    return Components(total, mean, (shares[None, None] * (covs + linalg.outer(away, away))).sum(2))


def with_moments(
    mixture: Components, mean: Float[Array, " d"], cov: Float[Array, "d d"]
) -> Components:
    """Mapped linearly to have this mean and covariance."""
    own_mean, own_cov = mixture.moments()
    centred = mixture._replace(means=mixture.means - own_mean[:, None])
    return centred.mapped(stretch(own_cov, cov), mean, 0 * cov)


def stretch(cov: Float[Array, "d d *M"], target: Float[Array, "d d *M"]) -> Float[Array, "d d *M"]:
    """A map from one covariance to the other, which leaves alone any direction with no variance."""
    own = linalg.factor(cov)
    ratio = linalg.sandwich(own.whitener, target)
    change = linalg.factor(ratio).root - jnp.where(own.positive[None], linalg.identity(cov), 0)
    return linalg.identity(cov) + linalg.multiply_each(
        linalg.multiply_each(own.root, change), own.whitener
    )


def _later_readings(filtered: Components, smoothed: Components) -> _Factor:
    """Each smoothed density over the filtered one, within the directions that have variance."""
    own, eye, eps = (
        linalg.factor(filtered.covs),
        linalg.identity(filtered.covs),
        epsilon(filtered.covs),
    )
    ratio = linalg.sandwich(own.whitener, smoothed.covs) + jnp.where(own.positive[None], 0, eye)
    least = 8 * len(eye) * eps * jnp.abs(linalg.diagonal(ratio)) + eps * eps
    sharp, log_narrowing = _eliminated(ratio, own.whitener, lax.stop_gradient(least))
    shift = linalg.apply_each(own.whitener, smoothed.means - filtered.means)
    first, second = (linalg.multiply_each(linalg.transpose(x), x) for x in (sharp, own.whitener))
    return _Factor(
        0.5 * (shift * shift).sum(0) + log_narrowing,
        smoothed.means,
        linalg.apply_each(linalg.transpose(own.whitener), shift),
        first - second,
    )


def _flat(
    children: Children,
) -> tuple[Float[Array, " N"], Float[Array, "d N"], Float[Array, "d d N"]]:
    """Each child's weight, its mean and a root of its covariance, slice by slice."""
    weights, centres, directions, residuals, shares, offsets, variances = children
    usual = variances.mean(1)
    line = directions * jnp.sqrt(usual + tiny(usual))[None]
    own = linalg.factor(residuals + linalg.outer(line, line))
    white = linalg.apply_each(own.whitener, line)
    # A child's covariance differs from that one along the line alone, and so does its root.
    excess = divide(variances.T, usual[None] + tiny(usual)) - 1
    growth = divide(
        excess, 1 + jnp.sqrt(at_least(1 + excess * (white * white).sum(0)[None], tiny(usual)))
    )
    roots = own.root[:, :, None] + linalg.outer(line, white)[:, :, None] * growth[None, None]
    means = centres[:, None] + directions[:, None] * offsets.T[None]
    parts = weights[None] * shares.T, means, roots
    return tuple(x.reshape(*x.shape[:-2], -1) for x in parts)


def _updated(
    away: Float[Array, "d N"], roots: Float[Array, "d d N"], factor: _Factor
) -> tuple[Float[Array, " N"], Float[Array, "d N"], Float[Array, "d d N"]]:
    """Each child times the factor: its weight's gain, its mean from the centre, and its root."""
    _, _, slope, precision = factor
    across = linalg.transpose(roots)
    system = linalg.identity(roots) + linalg.sandwich(across, precision)
    pull = linalg.apply_each(across, slope - linalg.apply_each(precision, away))
    # No child is widened: a factor that widens would not hold as far out as a wide child reaches.
    solved, log_narrowing = _eliminated(
        system, jnp.concatenate([across, pull[:, None]], 1), jnp.ones_like(pull)
    )
    narrowed, pull = linalg.transpose(solved[:, :-1]), solved[:, -1]
    move = linalg.apply_each(narrowed, pull)
    start = (away * (slope - 0.5 * linalg.apply_each(precision, away))).sum(0)
    log = factor.level + start + 0.5 * (pull * pull).sum(0) + log_narrowing
    return fast_exp(clip(log, -_MOST_GAIN, _MOST_GAIN)), away + move, narrowed


def _eliminated(
    matrix: Float[Array, "d d N"], right: Float[Array, "d e N"], least: Float[Array, "d N"]
) -> tuple[Float[Array, "d e N"], Float[Array, " N"]]:
    """With `matrix = L L'` and its pivots raised to `least`: L's inverse times `right`, and the
    logarithm of that inverse's determinant."""

    def eliminate(carry: tuple[Array, Array], k: Array | int) -> tuple[tuple[Array, Array], tuple]:
        column, row, floor = (lax.dynamic_index_in_dim(x, k, 0, False) for x in (*carry, least))
        scale = rsqrt(at_least(lax.dynamic_index_in_dim(column, k, 0, False), floor))
        column, row = column * scale[None], row * scale[None]
        rest = carry[0] - linalg.outer(column, column), carry[1] - linalg.outer(column, row)
        return rest, (row, scale)

    rows, scales = linalg.for_each_row(eliminate, (matrix, right), len(matrix))
    return rows, fast_log(
        clip(functools.reduce(jnp.multiply, scales), tiny(rows) ** 2, tiny(rows) ** -2)
    )


def _taken(arrays: tuple[Array, ...], bins: Int[Array, " N"]) -> list[Array]:
    """Each child's entries of arrays whose last axis is that of the bins."""
    count = arrays[0].shape[-1]
    table = jnp.concatenate([x.reshape(-1, count) for x in arrays])
    rows, found, first = table.T.at[bins].get(**WITHIN).T, [], 0
    for x in arrays:
        found.append(rows[first : first + x.size // count].reshape(*x.shape[:-1], -1))
        first += x.size // count
    return found
