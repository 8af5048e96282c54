"""The algebra of expectation propagation, for one scalar z = row @ x of a Gaussian state.

A reading is replaced by a Gaussian factor in z, its site. Going forwards that is Kalman's update.
Going back it is a step of Durbin and Koopman's disturbance smoother, which also renews the site:
without it z is Gaussian (the cavity), and the new one gives z the moments that the reading would.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxqgsf._gaussian.arithmetic import epsilon, fast_log, rsqrt, tiny
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.conditioning import condition
from jaxqgsf._gaussian.linalg import outer

Scalar = Float[Array, "*T"]
Moments = tuple[Float[Array, " d"], Float[Array, "d d"]]
_Extra = TypeVar("_Extra")


class Site(NamedTuple):
    """exp(slope * (z - centre) - precision * (z - centre)**2 / 2)"""

    centre: Scalar
    slope: Scalar
    precision: Scalar

    def log_mean(self, mean: Scalar, variance: Scalar) -> Scalar:
        """The logarithm of its mean under a Gaussian."""
        (_, slope, precision), mean = self, mean - self.centre
        growth = 1 + precision * variance
        exponent = slope * (slope * variance + 2 * mean) - precision * mean * mean
        return 0.5 * (exponent / growth - fast_log(growth))


class Update(NamedTuple):
    """A site, with the prediction of z that it met, and z's covariance with the state."""

    site: Site
    mean: Scalar
    variance: Scalar
    cross: Float[Array, "*T d"]

    def gains(self) -> tuple[Scalar, Scalar, Scalar]:
        """The share of z's variance that is left; the inverse of the innovation's variance; and
        the innovation times that."""
        centre, slope, precision = self.site
        left = 1 / (1 + precision * self.variance)
        return left, precision * left, left * (slope + precision * (centre - self.mean))


def times(vector: Float[Array, " d"], matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """As a sum of rows, which a kernel vectorises at any size."""
    return (vector[:, None] * matrix).sum(0)


def absorb(belief: Moments, row: Float[Array, " d"], update: Update) -> Moments:
    """Kalman's update by a site."""
    (left, _, weighted), gaussian = update.gains(), Components.single(*belief)
    line = condition(gaussian, row, jnp.zeros_like(left))
    return line.updated(gaussian, weighted * line.sd, left[None]).typical()


def renew(
    later: Moments,
    row: Float[Array, " d"],
    update: Update,
    match: Callable[[Scalar, Scalar], tuple[Site, _Extra]],
    wanted: Bool[Array, ""] | bool = True,
) -> tuple[Moments, Site, Scalar, _Extra]:
    """Take (r, N) from after a reading to before it, and give it a new site if that is `wanted`.

    Where the filter has (m, P), the posterior is (m + P r, P - P N P). `match` takes the cavity's
    mean and variance, and gives a site that is centred on z's new mean. The third result is how far
    that has moved, in deviations of the cavity.
    """
    (r, N), (left, inverse, weighted) = later, update.gains()
    through, along = times(update.cross, N), (update.cross * r).sum()
    narrowed = (update.cross * through).sum()
    multiplier, growth = weighted - inverse * along, 1 + inverse * narrowed
    z = update.mean + update.variance * weighted + left * along
    spread = update.variance - left * narrowed
    usable = wanted & (spread > 16 * epsilon(z) * update.variance + tiny(z))
    spread = jnp.where(usable, spread, 1)
    cavity = spread / growth
    site, extra = match(z - cavity * multiplier, cavity)
    site = jax.tree.map(lambda new, old: jnp.where(usable, new, old), site, update.site)
    # The rest of the state follows z by its regression on it.
    regression = jnp.where(usable, growth * row - through, 0) / spread
    move = jnp.where(usable, site.centre - z, 0)
    change = 1 / (1 / cavity + site.precision) - left * spread
    both = inverse * (0.5 * growth * row - through)
    r += multiplier * row + move * regression
    N += outer(both, row) + outer(row, both) - change * outer(regression, regression)
    beyond_rounding = jnp.abs(move) - 8 * epsilon(z) * jnp.abs(z)
    return (r, N), site, beyond_rounding * rsqrt(cavity), extra
