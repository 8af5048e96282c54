"""A step of the model taken backwards, for smoothing and sampling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon


class Reversal(NamedTuple):
    """For x' = A x + w: the gain from x' to x, and x's covariance once x' has been narrowed.

    `ahead` factorises the covariance of x'. `rounding` bounds the error in each variance of x
    if a change to that covariance is formed through its inverse, and carried back by the gain.
    """

    gain: Float[Array, "n n *M"]
    cov: Float[Array, "n n *M"]
    ahead: linalg.Factor
    rounding: Float[Array, "n *M"]


def least_pivot(n: int) -> int:
    """Of `n` states, a pivot of fewer rounding errors than this is never inverted."""
    return 4 * n


def reverse(
    cov: Float[Array, "n n *M"],
    A: Float[Array, "n n"],
    Q: Float[Array, "n n"],
    later: Float[Array, "n n"],
    known: Float[Array, " n"],
) -> Reversal:
    """Rauch, Tung and Striebel's step, for x with covariance `cov` and x' narrowed to `later`.

    A state whose variance is below `known` is taken to have none.
    """
    ahead = linalg.congruence(A, cov) + linalg.lift(Q, cov.ndim)
    A, Q, later = (linalg.lift(x, cov.ndim) for x in (A, Q, later))

    # Inverting a pivot near the rounding error of `later` would make that error grow at each step
    # back. Under a wide prior `later` is far smaller, and a small pivot is what a reading has left.
    variances, narrowed = (lax.stop_gradient(linalg.diagonal(x)) for x in (ahead, later + Q))
    share = narrowed / jnp.where(variances > 0, variances, 1)
    errors = jnp.clip(1e3 * share, min(least_pivot(len(cov)), 1e3), 1e3)
    is_known = variances < linalg.lift(known, variances.ndim)
    factor = linalg.factor(ahead, jnp.where(is_known, 1, epsilon(cov) * errors))

    def divided(x: Array) -> Array:
        white = linalg.multiply_each(x, linalg.transpose(factor.whitener))
        return linalg.multiply_each(white, factor.whitener)

    def kept(gain: Array) -> Array:
        return linalg.identity(cov) - linalg.multiply_each(gain, A)

    # One round of refinement, with the residual in a form that has no large terms to cancel.
    gain = divided(linalg.multiply_each(cov, linalg.transpose(A)))
    gain += linalg.multiply_each(kept(gain), gain) - divided(linalg.multiply_each(gain, Q))

    # Joseph's form is positive by construction.
    smoothed = linalg.sandwich(kept(gain), cov) + linalg.sandwich(gain, Q + later)
    sd = jnp.sqrt(jnp.abs(variances))
    white, back = (linalg.apply_each(jnp.abs(x), sd) for x in (factor.whitener, gain))
    rounding = lax.stop_gradient(epsilon(cov) * (white * white).sum(0)[None] * back * back)
    return Reversal(gain, linalg.symmetrize(smoothed), factor, rounding)
