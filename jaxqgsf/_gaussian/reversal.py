"""A step of the model taken backwards, for smoothing and sampling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._gaussian.components import Components


class Reversal(NamedTuple):
    """For x' = A x + w: the gain from x' to x, and x's covariance once x' has been narrowed.

    `ahead` factorises the covariance of x'.
    """

    gain: Float[Array, "n n *M"]
    cov: Float[Array, "n n *M"]
    ahead: linalg.Factor


def least_pivot(n: int) -> int:
    """Of `n` states, a pivot of fewer rounding errors than this is never inverted."""
    return 4 * n


def reverse(
    cov: Float[Array, "n n *M"],
    A: Float[Array, "e n *#M"],
    Q: Float[Array, "e e *#M"],
    later: Float[Array, "e e *#M"],
    floor: Float[Array, " e"],
) -> Reversal:
    """Rauch, Tung and Striebel's step, for x with covariance `cov` and x' narrowed to `later`.

    A state whose variance is below `floor` is taken to have none.
    """
    A, Q, later = (linalg.lift(x, cov.ndim) for x in (A, Q, later))
    cross = linalg.multiply_each(cov, linalg.transpose(A))
    ahead = linalg.upper_half(linalg.multiply_each(A, cross) + Q)

    # Inverting a pivot near the rounding error of `later` would make that error grow at each step
    # back. Under a wide prior `later` is far smaller, and a small pivot is what a reading has left.
    variances, narrowed = (lax.stop_gradient(linalg.diagonal(x)) for x in (ahead, later + Q))
    share = narrowed / jnp.where(variances > 0, variances, 1)
    errors = jnp.clip(1e3 * share, min(least_pivot(len(cov)), 1e3), 1e3)
    is_known = variances < linalg.lift(floor, variances.ndim)
    factor = linalg.factor(ahead, jnp.where(is_known, 1, epsilon(cov) * errors))

    def divided(x: Array) -> Array:
        white = linalg.multiply_each(x, linalg.transpose(factor.whitener))
        return linalg.multiply_each(white, factor.whitener)

    def kept(gain: Array) -> Array:
        return linalg.identity(cov) - linalg.multiply_each(gain, A)

    # One round of refinement, with the residual in a form that has no large terms to cancel.
    gain = divided(cross)
    gain += linalg.multiply_each(kept(gain), gain) - divided(linalg.multiply_each(gain, Q))

    # Joseph's form is positive by construction.
    smoothed = linalg.sandwich(kept(gain), cov) + linalg.sandwich(gain, Q + later)
    return Reversal(gain, linalg.symmetrize(smoothed), factor)


def smoothed_before(
    filtered: Components,
    predicted: Float[Array, "e M"],
    A: Float[Array, "e n *#M"],
    Q: Float[Array, "e e *#M"],
    later: Components,
    floor: Float[Array, " e"],
) -> Components:
    """That step for each component, whose mean went to `predicted` and was smoothed to `later`."""
    gain, covs, _ = reverse(filtered.covs, A, Q, later.covs, floor)
    means = filtered.means + linalg.apply_each(gain, later.means - predicted)
    # Nothing bounds the moments of a component with no weight, so it keeps its filtered ones.
    alive = later.weights > epsilon(means) ** 2
    return Components(
        later.weights,
        jnp.where(alive[None], means, filtered.means),
        jnp.where(alive[None, None], covs, filtered.covs),
    )
