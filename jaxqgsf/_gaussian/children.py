"""A mixture that has just been split: each parent's children lie along one line."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import divide
from jaxqgsf._gaussian.components import Components


class Children(NamedTuple):
    """Child j of parent i has weight `weights[i] * shares[i, j]`, and

    mean        centres[:, i] + directions[:, i] * offsets[i, j]
    covariance  residuals[:, :, i] + outer(directions[:, i]) * variances[i, j]
    """

    weights: Float[Array, " M"]
    centres: Float[Array, "d M"]
    directions: Float[Array, "d M"]
    residuals: Float[Array, "d d M"]
    shares: Float[Array, "M K"]
    offsets: Float[Array, "M K"]
    variances: Float[Array, "M K"]

    @classmethod
    def unsplit(cls, parents: Components) -> "Children":
        """Each parent as its own only child."""
        weights, means, covs = parents.unshared()
        one, zero = jnp.ones_like(weights[:, None]), jnp.zeros_like(weights[:, None])
        return cls(weights, means, jnp.zeros_like(means), covs, one, zero, zero)

    def expanded(self) -> Components:
        """As components, child j of parent i at index `i * K + j`."""
        along = self.directions[..., None]
        means = self.centres[..., None] + along * self.offsets[None]
        covs = self.residuals[..., None] + linalg.outer(along, along) * self.variances[None, None]
        parts = self.weights[:, None] * self.shares, means, covs
        return Components(*(x.reshape(*x.shape[:-2], -1) for x in parts))

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """Mean and covariance, for weights that sum to 1."""
        total, offset, spread = along_the_line(self.shares, self.offsets, self.variances)
        weights, means = self.weights * total, self.centres + self.directions * offset[None]
        mean = (weights[None] * means).sum(1)
        means, lines = means - mean[:, None], linalg.outer(self.directions, self.directions)
        each = self.residuals + linalg.outer(means, means) + spread[None, None] * lines
        return mean, linalg.tidied((weights[None, None] * each).sum(2))

    def leading(self, d: int) -> "Children":
        """The distribution of the first d coordinates."""
        return self._replace(
            centres=self.centres[:d],
            directions=self.directions[:d],
            residuals=self.residuals[:d, :d],
        )


def along_the_line(
    shares: Float[Array, "M K"], offsets: Float[Array, "M K"], variances: Float[Array, "M K"]
) -> tuple[Float[Array, " M"], Float[Array, " M"], Float[Array, " M"]]:
    """The mass, mean and variance of each parent's children."""
    total = shares.sum(1)
    offset = divide((shares * offsets).sum(1), total)
    spread = divide((shares * (offsets * offsets + variances)).sum(1), total) - offset * offset
    return total, offset, spread
