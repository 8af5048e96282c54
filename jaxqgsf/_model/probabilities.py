"""The probability of a reading, given the distribution of its output."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqgsf._gaussian.mixture import Mixture
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._xla.boundary import compiled

# These periods to either side cover a deviation of one period. A wider Gaussian wraps to uniform.
PERIODS = 6


@compiled()
def probability_of(
    readings: Float[Array, "... #T p"], quantizer: Quantizer, outputs: Mixture
) -> Float[Array, "... T p"]:
    """For each channel on its own. `outputs` has a mixture for each of T steps."""
    bounds = quantizer._bounds(quantizer._restored(readings))
    probability = _of_cells(bounds, outputs)
    if bounds.outlier is None:
        return probability
    chance, likelihood = bounds.outlier
    probability = jnp.where(bounds.seen | (likelihood == 0), probability, 0)
    return (1 - chance) * probability + jnp.where(bounds.width > 0, chance * likelihood, 0)


def _of_cells(bounds: Bounds, outputs: Mixture) -> Float[Array, "... T p"]:
    cells = bounds.cells()
    if bounds.period is None:
        return _between(outputs, cells.lower, cells.upper)

    leading = (None,) * (bounds.lower.ndim - 2)
    mean, variance = outputs.mean()[leading], jnp.diagonal(outputs.cov(), 0, -2, -1)[leading]
    period, nearest = bounds.period, bounds.unwrapping_shift(mean)

    def on(count: Array) -> Array:
        shift = nearest + count * period
        probability = _between(outputs, cells.lower + shift, cells.upper + shift)
        return jnp.where((period > 0) | (count == 0), probability, 0)

    summed = jax.lax.map(on, jnp.arange(-PERIODS, PERIODS + 1, dtype=mean.dtype)).sum(0)
    alike = (period > 0) & (variance > period * period)
    return jnp.where(alike, bounds.span / jnp.where(alike, period, 1), summed)


def _between(outputs: Mixture, lower: Array, upper: Array) -> Float[Array, "... T p"]:
    # Above the median, count from the other end, where small probabilities keep their digits.
    mirrored = Mixture(outputs.weights, -outputs.means, outputs.covs, outputs.mask)
    from_below = outputs.cdf(upper) - outputs.cdf(lower)
    from_above = mirrored.cdf(-lower) - mirrored.cdf(-upper)
    return jnp.where(outputs.cdf(lower) > 0.5, from_above, from_below)
