"""Kalman's update for one scalar output z, as a regression of the state on z.

Whatever is learnt of z leaves the distribution of x given z as it was. So a reading, a slice of a
cell, a particle's draw and a site of expectation propagation all update the state in the same way:
they give z a new mean and variance, and x follows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, epsilon, rsqrt, tiny
from jaxqgsf._gaussian.components import Components


class Conditional(NamedTuple):
    """Each component's z, and its x given z, which moves by `directions` for each deviation."""

    mean: Float[Array, " M"]
    sd: Float[Array, " M"]
    inverse_sd: Float[Array, " M"]
    directions: Float[Array, "d M"]
    residuals: Float[Array, "d d M"]

    def updated(
        self, parents: Components, shift: Float[Array, " #M"], share: Float[Array, " #M"]
    ) -> Components:
        """With z moved by `shift` deviations, and left with this `share` of its variance."""
        covs = self.residuals + linalg.outer(self.directions, self.directions) * share[None, None]
        return Components(parents.weights, parents.means + self.directions * shift[None], covs)


def condition(
    parents: Components,
    row: Float[Array, " d"],
    noise: Float[Array, ""],
    coupling: Float[Array, " d"] | None = None,
) -> Conditional:
    """For z = row @ x + v, where v has variance `noise` and covariance `coupling` with x."""
    row, covs = row[:, None], linalg.upper_half(parents.covs)
    coupling = jnp.zeros_like(row) if coupling is None else coupling[:, None]
    noise_with_z = noise + (row * coupling).sum()
    mean = (row * parents.means).sum(0)
    with_z = (row[:, None] * covs).sum(0) + coupling
    variance = (row * with_z).sum(0) + noise_with_z

    # Not a jitter: a variance below the rounding error of its own terms is only that error.
    eps = epsilon(mean)
    rounding = (row * row * linalg.diagonal(covs)).sum(0) * (4 * eps) + (eps * mean) ** 2
    variance = at_least(variance, lax.stop_gradient(jnp.abs(rounding)) + tiny(mean) ** 2)
    inverse_sd = rsqrt(variance)
    directions = with_z * inverse_sd[None]

    # What is left of x must be uncorrelated with z. Taking out the correlation that rounding left
    # is Joseph's form, and saves a prior that is far wider than the noise. Being zero in exact
    # arithmetic, it has no derivative.
    gain = directions * inverse_sd[None]
    residuals = covs - linalg.outer(directions, directions)
    left = (row[:, None] * residuals).sum(0) + coupling - gain * noise_with_z
    residuals -= lax.stop_gradient(0.5 * (linalg.outer(left, gain) + linalg.outer(gain, left)))
    return Conditional(mean, variance * inverse_sd, inverse_sd, directions, residuals)
