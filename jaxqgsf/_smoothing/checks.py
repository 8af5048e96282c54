"""What the smoother checks of its own result, at each step."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, epsilon
from jaxqgsf._gaussian.components import Components
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.system import System
from jaxqgsf._smoothing.backward import SmoothedStep

# An output this many deviations outside its cell, noise included, is one that the reading excludes.
_FARTHEST = 6.0
# Later readings widen an estimate this much only if they pick a mode that had next to no weight.
_MOST_GROWTH = 1e6
# A reading that is this likely to be an outlier rules nothing out.
_DOUBTED = 0.1


def has_unsound_variance(
    smoothed: SmoothedStep, filtered: Float[Array, "n n"], floor: Float[Array, " n"], exact: Array
) -> Bool[Array, ""]:
    """Whether a variance has exploded, or has gone though no reading was `exact`."""
    now, before = linalg.diagonal(smoothed.cov), linalg.diagonal(filtered)
    most = _MOST_GROWTH * (before + floor + epsilon(floor) * before.max())
    sound = jnp.isfinite(smoothed.mean).all() & (now <= most).all()
    return ~sound | (((now <= 0) & (before > _MOST_GROWTH * floor)).any() & ~exact)


def is_ruled_out(smoothed: SmoothedStep, system: System, cells: Bounds) -> Bool[Array, " p"]:
    """For each sensor, whether most of the smoothed state gives outputs far outside the cell."""
    smoothed, system, cells = lax.stop_gradient((smoothed, system, cells))
    if system.h is None or smoothed.mixture is None:
        gaussian = Components.single(smoothed.mean, smoothed.cov)
        weights, z, covs = gaussian.mapped(system.C, 0 * system.bias, 0 * system.R)
        variances = linalg.diagonal(covs)
        size = linalg.apply(jnp.abs(system.C), jnp.abs(smoothed.mean))[:, None]
    else:
        weights, means, covs = smoothed.mixture
        roots, z = linalg.factor(covs).root, system.sensed(means)
        moves = system.sensed(means[:, None] + jnp.concatenate([roots, -roots], 1)) - z[:, None]
        variances, size = 0.5 * (moves * moves).sum(1), jnp.abs(z)
    z = z.T - jax.vmap(cells.unwrapping_shift)(z.T)
    beyond = jnp.maximum(cells.lower[None] - z, z - cells.upper[None]).T
    beyond -= 100 * epsilon(z) * size + 0.1 * cells.span[:, None]
    noise = linalg.diagonal(system.R)[:, None]
    far = beyond > _FARTHEST * jnp.sqrt(at_least(variances, 0) + noise)
    # An exact reading leaves nothing but rounding to compare with.
    judged = cells.seen & (cells.width + noise[:, 0] > 0)
    if smoothed.outliers is not None:
        judged &= smoothed.outliers < _DOUBTED
    return judged & (jnp.where(far, weights[None], 0).sum(1) > 0.5)
