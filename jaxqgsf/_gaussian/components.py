"""A mixture as the filters carry it: components on the last axis, and padding as zero weight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_most, divide, epsilon, fast_exp, fast_log, rsqrt
from jaxqgsf._gaussian.truncated import normal_cdf
from jaxqgsf._xla.kernel import kernel

# The exponent of a reading ten million deviations away. Only noises of zero lead there.
IMPOSSIBLE = 5e13


class Components(NamedTuple):
    """Components that share one covariance, as particles do, may store it once."""

    weights: Float[Array, " M"]
    means: Float[Array, "d M"]
    covs: Float[Array, "d d #M"]

    @classmethod
    def single(cls, mean: Float[Array, " d"], cov: Float[Array, "d d"]) -> "Components":
        return cls(jnp.ones(1, mean.dtype), mean[:, None], cov[..., None])

    @classmethod
    def points(cls, weights: Float[Array, " M"], points: Float[Array, "d M"]) -> "Components":
        return cls(weights, points, jnp.zeros((len(points), len(points), 1), points.dtype))

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """Mean and covariance, for weights that sum to 1."""
        # Points come from filters whose scans are no kernels, and XLA's own sums are slow.
        shared = self.covs.shape[-1] < len(self.weights)
        return kernel(self._moments) if shared else self._moments()

    def _moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        mean = (self.weights[None] * self.means).sum(1)
        spread = self.means - mean[:, None]
        if self.covs.shape[-1] == 1 and min(spread.shape) > linalg.SMALL:
            between = linalg.apply(self.weights[None] * spread, spread.T)
            return mean, linalg.tidied(self.covs[..., 0] + between)
        cov = (self.weights[None, None] * (self.covs + linalg.outer(spread, spread))).sum(2)
        return mean, linalg.tidied(cov)

    def mapped(
        self, matrix: Float[Array, "e d"], shift: Float[Array, " e"], noise: Float[Array, "e e"]
    ) -> "Components":
        """The distribution of `matrix @ x + shift + N(0, noise)`."""
        means = linalg.apply(matrix, self.means) + shift[:, None]
        covs = linalg.congruence(matrix, self.covs) + noise[..., None]
        return Components(self.weights, means, covs)

    def components(self) -> "Components":
        return self

    @property
    def capacity(self) -> int:
        return self.weights.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.means.dtype

    @property
    def bank(self) -> None:
        """What a saved state keeps beside the mixture."""
        return None

    def resumed(self, earlier: object) -> "Components":
        """A single mixture holds its whole shape, so an earlier run's bank adds nothing."""
        return self

    def sizes(self) -> tuple[int, int]:
        """The states in all, and in the mixture that a reading splits."""
        return len(self.means), len(self.means)

    def leading(self, d: int) -> "Components":
        """The distribution of the first d coordinates."""
        return Components(self.weights, self.means[:d], self.covs[:d, :d])

    def typical(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """A mean and a covariance of about the right size, at no cost."""
        return self.means[:, 0], self.covs[..., 0]

    def mirrored(self) -> "Components":
        """The distribution of -x."""
        return self._replace(means=-self.means)

    def padded(self, capacity: int) -> "Components":
        """Fill up to `capacity` with copies of the first component that have no weight."""
        extra = capacity - len(self.weights)

        def fill(x: Array) -> Array:
            copies = jnp.broadcast_to(x[..., :1], (*x.shape[:-1], extra))
            return jnp.concatenate([x, copies], axis=-1)

        if len(self.weights) == 1:
            # The usual case, in a form that takes less code.
            weights, *rest = (jnp.broadcast_to(x, (*x.shape[:-1], capacity)) for x in self)
            return Components(jnp.where(jnp.arange(capacity) == 0, weights, 0), *rest)
        full = self.unshared()
        return Components(jnp.pad(full.weights, (0, extra)), fill(full.means), fill(full.covs))

    def unshared(self) -> "Components":
        shape = (*self.covs.shape[:2], len(self.weights))
        return self._replace(covs=jnp.broadcast_to(self.covs, shape))

    def merged(self, members: Bool[Array, "G M"]) -> "Components":
        """One Gaussian for each row of `members`, with their weight, mean and covariance."""
        shares = jnp.where(members, self.weights[None], 0)
        weights = shares.sum(1)
        shares = divide(shares, jnp.where(weights > 0, weights, 1)[:, None])
        means = linalg.apply(shares, self.means.T).T
        own = linalg.apply(members.T.astype(means.dtype), means.T).T
        spread = self.means - own
        second = jnp.moveaxis(self.covs + linalg.outer(spread, spread), -1, 0)
        return Components(weights, means, jnp.moveaxis(linalg.apply(shares, second), 0, -1))

    def log_density(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        live = self.weights > 0
        each = linalg.factor(self.covs).log_density(x[:, None] - self.means)
        each += fast_log(jnp.where(live, self.weights, 1))
        return logsumexp(jnp.where(live, each, -jnp.inf))

    def cdf(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """Each coordinate's own distribution function."""
        return marginal_cdf(self.weights, self.means, linalg.diagonal(self.covs), x)


def marginal_cdf(
    weights: Float[Array, " M"],
    means: Float[Array, "d M"],
    variances: Float[Array, "d #M"],
    x: Float[Array, " d"],
) -> Float[Array, " d"]:
    spread = variances > 0
    above = x[:, None] - means
    finite = jnp.isfinite(above)
    white = jnp.where(finite, above, 0) * rsqrt(jnp.where(spread, variances, 1))
    beyond = lax.stop_gradient(jnp.heaviside(above, 1))
    return (weights[None] * jnp.where(spread & finite, normal_cdf(white), beyond)).sum(1)


def reweigh(weights: Array, exponents: Array) -> tuple[Array, Array, Array]:
    """`weights * exp(-exponents)` normalised, the log of their sum, and whether that is nothing."""
    least = lax.stop_gradient(jnp.where(weights > 0, exponents, jnp.inf)).min()
    weights, log_total = _normalised(weights, at_most(least - exponents, 0))
    return weights, log_total - least, least > IMPOSSIBLE


@jax.custom_jvp
def _normalised(
    weights: Float[Array, "*M"], logs: Float[Array, "*M"]
) -> tuple[Float[Array, "*M"], Float[Array, ""]]:
    weights = weights * fast_exp(logs)
    total = weights.sum()
    return divide(weights, total), fast_log(total)


@_normalised.defjvp
def _normalised_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    # After a surprising reading the sum is minute, and the derivative by a weight that it left next
    # to nothing is huge. Their ratio overflows in float32, unless that weight's factor comes first.
    (weights, logs), (d_weights, d_logs) = primals, tangents
    factors = fast_exp(logs)
    total = (weights * factors).sum()
    shares, factors = divide(weights * factors, total), divide(factors, total)
    # Only its weight bounds a factor, and padding has none.
    factors = jnp.where(weights > 0, factors, at_most(factors, 1 / epsilon(total)))
    moved = factors * d_weights + shares * d_logs
    growth = moved.sum()
    return (shares, fast_log(total)), (moved - shares * growth, growth)
