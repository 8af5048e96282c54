"""A mixture through a function that bends: split each component, then linearise each piece.

Write a component as x = m + L e, with e standard normal. From the function's values at m and at
sqrt(3) to either side along each axis of e come its slopes G and its second derivatives H. The best
linear stand-in, by statistical linear regression, is then

    g(x) = g(m) + trace(H) / 2 + G e + r,        cov(r) = sum of H_ij H_ij' / 2,

with the leftover r taken as noise. That is good while r is small beside what the result is judged
against. Where it is not, the component is first cut into narrower pieces, along the direction in
which the function bends most, and the more the larger r is. The pieces have the component's own
mean and covariance, so a straight function loses nothing.

Noise whose covariance depends on x joins each piece's leftover, with its mean over that piece. A
component is cut where that covariance changes, too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, epsilon, rsqrt, tiny
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.stencil import (
    StateFunction,
    both_ways,
    derivatives,
    evaluated,
    hessians_of,
    nearby,
    placed,
    squared,
    where_defined,
)
from jaxqgsf._xla.kernel import kernel

# Where a kink is looked for, in deviations.
_FAR = 3.0
# How far each number of pieces reaches, in deviations.
_REACH = {7: 3.0, 15: 4.2, 31: 5.0}
# The leftover variance that pieces aim at, as a share of what it is judged against.
_TOLERATED = 1e-3
# A sensor's slope counts as this much leftover, since its cell's edges must be resolved too.
_SLOPE = 6e-3
# Mixed derivatives take n**2 points: for each piece, and for each component, up to these n.
_MIXED_FOR_PIECES, _MIXED_FOR_COMPONENTS = 4, 16
# Power iterations for the direction of most curvature. Any direction keeps the moments exact.
_POWER_STEPS = 3

Judge = Callable[[Float[Array, "e e M"]], Float[Array, "e e M"]]
"""From the covariance of each component's result to that against which its leftover is judged."""


class Pieces(NamedTuple):
    """Gaussians under each of which the function is linear, with e standard normal:

    x = means + roots @ e,        g(x) = values + slopes @ e + N(0, leftover).

    The function takes the first n of x's d coordinates. Those after them may vary by more than e.
    """

    x: Components
    roots: Float[Array, "d n #P"]
    values: Float[Array, "e P"]
    slopes: Float[Array, "e n #P"]
    leftover: Float[Array, "e e #P"]

    def mapped(self, shift: Float[Array, " e"], noise: Float[Array, "e e"]) -> Components:
        """The distribution of g(x) + shift + N(0, noise)."""
        covs = squared(self.slopes) + self.leftover + noise[..., None]
        return Components(self.x.weights, self.values + shift[:, None], covs)

    def joint(self) -> Components:
        """The distribution of x, with g(x) as further coordinates."""
        cross = linalg.multiply_each(self.roots, linalg.transpose(self.slopes))
        own = squared(self.slopes) + self.leftover
        covs, cross = (
            jnp.broadcast_to(x, (*x.shape[:2], own.shape[2])) for x in (self.x.covs, cross)
        )
        upper = jnp.concatenate([covs, cross], 1)
        lower = jnp.concatenate([linalg.transpose(cross), own], 1)
        means = jnp.concatenate([self.x.means, self.values])
        return Components(self.x.weights, means, jnp.concatenate([upper, lower]))


def pieces_of(
    belief: Components,
    function: StateFunction,
    n: int,
    judge: Judge,
    noise: StateFunction | None = None,
) -> Pieces:
    """`count_pieces` for each component, or points as they are.

    `noise` gives the flattened covariance of what is added to the function's value. All is NaN if
    either function is, under more than a negligible part of the mixture.
    """
    if belief.covs.shape[-1] < len(belief.weights):
        values, defined = evaluated(function, belief.means[:n, None])
        flat = jnp.zeros((len(values), n + len(values), 1), values.dtype)
        points = belief.means[:n, None]
        added, sound = (flat[:, n:], True) if noise is None else _mean(noise, points)
        weights = where_defined(belief.weights, defined & sound)
        x = belief._replace(weights=weights)
        return Pieces(x, belief.covs[:, :n], values[:, 0] + 0 * weights[None], flat[:, :n], added)
    x, roots = split(belief, function, n, judge, count_pieces(n, len(belief.weights)), noise)
    stencil = nearby(n, n <= _MIXED_FOR_PIECES)
    values, defined = evaluated(function, kernel(lambda: placed(x.means, roots, stencil)))
    added, sound = (0, True) if noise is None else mean_noise(noise, x.means, roots)

    def regressed() -> Pieces:
        weights = where_defined(x.weights, defined & sound)
        slopes, pure, mixed = derivatives(values, n, n <= _MIXED_FOR_PIECES)
        leftover = 0.5 * squared(pure) + (0 if mixed is None else squared(mixed))
        means = values[:, 0] + 0.5 * pure.sum(1) + 0 * weights[None]
        return Pieces(x._replace(weights=weights), roots, means, slopes, leftover + added)

    return kernel(regressed)


def mean_noise(
    noise: StateFunction, means: Float[Array, "d M"], roots: Float[Array, "d n M"]
) -> tuple[Float[Array, "e e M"], Bool[Array, " M"]]:
    """A covariance's mean under each Gaussian, and whether it is defined there.

    The points of this rule have equal weights, so the mean is a covariance too.
    """
    n = roots.shape[1]
    return _mean(noise, kernel(lambda: placed(means, roots, both_ways(np.eye(n), n**0.5))))


def _mean(
    noise: StateFunction, points: Float[Array, "n points M"]
) -> tuple[Float[Array, "e e M"], Bool[Array, " M"]]:
    values, defined = evaluated(noise, points)
    e = math.isqrt(len(values))
    return values.mean(1).reshape(e, e, -1), defined


def split(
    belief: Components,
    function: StateFunction,
    n: int,
    judge: Judge,
    count: int,
    noise: StateFunction | None = None,
) -> tuple[Components, Float[Array, "d n P"]]:
    """`count` pieces of each, and their roots. A derivative holds direction and depth fixed."""
    roots = kernel(lambda: linalg.factor(belief.covs).root[:, :n])
    stencil = np.concatenate([nearby(n, n <= _MIXED_FOR_COMPONENTS), both_ways(np.eye(n), _FAR)])
    centres, axes, function, noise = lax.stop_gradient((belief.means, roots, function, noise))
    points = kernel(lambda: placed(centres, axes, stencil))
    values, noises = function(points), None if noise is None else noise(points[:, : 2 * n + 1])
    direction, share = lax.stop_gradient(kernel(lambda: _cut(values, noises, n, judge)))
    nodes, heights = _rule(count)
    # A deviation below half of the pieces' spacing would leave gaps between them.
    share = at_least(share, float(nodes[1] - nodes[0]) ** 2 / 4)

    def pieces() -> tuple[Components, Array]:
        weights, means, covs = belief
        along = linalg.apply_each(roots, direction)
        offsets = jnp.sqrt(1 - share)[None] * jnp.asarray(nodes, share.dtype)[:, None]
        covs -= (1 - share)[None, None] * linalg.outer(along, along)
        # A reflection makes the direction the first axis, along which the stencil then lies.
        first = linalg.identity(roots[:n])[0]
        v = direction + jnp.where(direction[:1] < 0, -first, first)
        reflected = roots - linalg.outer(linalg.apply_each(roots, v), v / jnp.abs(v[:1]))
        reflected *= jnp.where(first > 0, jnp.sqrt(share)[None], 1)[None]
        x = Components(
            (jnp.asarray(heights, share.dtype)[:, None] * weights[None]).ravel(),
            (means[:, None] + along[:, None] * offsets[None]).reshape(len(means), -1),
            _repeated(covs, len(nodes)),
        )
        return x, _repeated(reflected, len(nodes))

    return kernel(pieces)


def count_pieces(n: int, capacity: int) -> int:
    """The number of pieces that a component is split into. A small capacity asks for speed."""
    return 7 if capacity < 16 else 31 if n == 1 and capacity >= 32 else 15


def _rule(count: int) -> tuple[Float[np.ndarray, " S"], Float[np.ndarray, " S"]]:
    """Evenly spaced nodes and their weights, with a standard normal's mean and variance."""
    nodes = np.linspace(-_REACH[count], _REACH[count], count)
    heights = np.exp(-0.5 * nodes**2)
    heights /= heights.sum()
    return nodes / np.sqrt(heights @ nodes**2), heights


def _repeated(x: Float[Array, "i j M"], times: int) -> Float[Array, "i j times*M"]:
    rows, columns, count = x.shape
    return jnp.broadcast_to(x[:, :, None], (rows, columns, times, count)).reshape(rows, columns, -1)


def _cut(
    values: Float[Array, "e points M"],
    noises: Float[Array, "e*e 2*n+1 M"] | None,
    n: int,
    judge: Judge,
) -> tuple[Float[Array, "n M"], Float[Array, " M"]]:
    """The direction in e along which to split, and the share of its variance that a piece keeps."""
    slopes, pure, mixed = derivatives(values, n, n <= _MIXED_FOR_COMPONENTS)
    # What a parabola misses far out, such as a kink or a cubic term, as a second derivative.
    far = values[:, -2 * n :].reshape(len(values), 2, n, -1) - values[:, None, :1]
    odd = (far[:, 0] - far[:, 1] - 2 * _FAR * slopes) / _FAR**2
    even = (far[:, 0] + far[:, 1]) / _FAR**2 - pure
    rows = jnp.concatenate([hessians_of(pure, mixed), jnp.stack([odd + even, odd - even], 1)], 1)
    rows = jnp.where(jnp.isfinite(rows), rows, 0)

    # Rounding in the values is no bend, even beside no noise at all.
    own, eps = squared(slopes) + 0.5 * squared(pure), epsilon(values)
    rounding = (64 * eps * values[:, 0]) ** 2 + eps * linalg.diagonal(own) + tiny(own) ** 2
    scale = judge(own) + linalg.identity(own) * rounding[None]
    if noises is not None:
        noises = jnp.where(jnp.isfinite(noises), noises, 0)
        scale += noises.mean(1).reshape(scale.shape)
    whitener = linalg.factor(scale).whitener
    rows = linalg.multiply_each(whitener, rows.reshape(len(rows), -1, rows.shape[-1]))
    bends = 0.5 * squared(linalg.transpose(rows.reshape(-1, n, rows.shape[-1])))
    if noises is not None:
        inverse_sd = rsqrt(linalg.diagonal(scale))
        relative = noises * linalg.outer(inverse_sd, inverse_sd).reshape(len(noises), 1, -1)
        growth, curvature, _ = derivatives(relative, n, False)
        bends += squared(linalg.transpose(growth))
        bends += linalg.identity(bends) * (curvature * curvature).sum(0)[None]
    if len(values) == 1:
        reach = squared(slopes) + scale
        bends += jnp.where(reach < jnp.inf, _SLOPE * squared(linalg.transpose(slopes)) / reach, 0)
    size = linalg.diagonal(bends).sum(0)
    usable = (size > tiny(size)) & (size < jnp.inf)
    bends = jnp.where(usable[None, None], bends / size[None, None], linalg.identity(bends))
    direction = linalg.generic(n, 1, size.dtype)
    for _ in range(_POWER_STEPS):
        direction = linalg.apply_each(bends, direction)
    direction += tiny(size) * linalg.identity(bends)[0]
    direction *= rsqrt((direction * direction).sum(0))[None]
    # The leftover falls as the square of a piece's variance.
    return direction, rsqrt(1 + jnp.where(usable, size, 0) / _TOLERATED)
