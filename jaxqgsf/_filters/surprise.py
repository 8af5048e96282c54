"""When a filter's answer rests on tails that its belief does not have.

A mixture, like a cloud of particles, is accurate only where it has mass. A reading far from its
prediction picks out the far tail, and so does a run of mildly improbable ones. Both show in a
cumulative sum (Page's CUSUM) of how much more improbable than usual each reading was.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, at_most, fast_log, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.cells import Bounds

SURPRISING = 6.0
"""The sum, in nats, beyond which the tails count. One reading 4.2 deviations away reaches it."""

HOPELESS = 50.0
"""The sum beyond which the answer means nothing: ten deviations."""

# In nats: the improbability that a reading may have before it counts, and the CUSUM's drift. Under
# the model the excess averages 0.03 to 0.16, so the sum keeps returning to zero.
_USUAL, _DRIFT = 2.5, 0.25


def surprise_of(
    log_likelihood: Float[Array, ""], variances: Float[Array, " *p"], cells: Bounds
) -> Float[Array, ""]:
    """What these readings add to the sum, given the variances of their predicted outputs.

    Their probability is set against that of a cell at the centre of the prediction. For a narrow
    cell z deviations away, the logarithm of the ratio is z**2 / 2.
    """
    log_likelihood, variances, cells = lax.stop_gradient((log_likelihood, variances, cells))
    spread = at_least(2 * math.pi * variances, tiny(variances) ** 2)
    width = at_most(cells.width, 1 / tiny(variances))
    places = jnp.where(width > 0, 1 + spread / at_least(width * width, tiny(width) ** 2), spread)
    count = cells.seen.sum(dtype=spread.dtype)
    excess = -log_likelihood - 0.5 * jnp.where(cells.seen, fast_log(places), 0).sum()
    if cells.outlier is not None and not cells.seen.ndim:
        excess *= 1 - cells.outlier.share_of(log_likelihood)
    return jnp.where(count > 0, at_least(excess - _USUAL * count, 0) - _DRIFT * count, 0)


def with_surprise(
    problem: Problem,
    total: Float[Array, ""] | None,
    step: Step,
    predicted: Belief,
    correction: Correction,
) -> Float[Array, ""] | None:
    """The sum after this step. One Gaussian has all of its tails, so nothing surprises it."""
    if total is None or problem.traits.after_a_surprise is None:
        return None if total is None else 0 * total
    if correction.surprise is not None:
        return at_least(total + correction.surprise, 0)
    log_likelihood = correction.log_likelihood
    if (outlier := step.bounds.outlier) is not None:
        # Readings that may be outliers do not count as surprises.
        log_likelihood = jnp.where((outlier.probability > 0).any(), jnp.inf, log_likelihood)
    cov = step.system.observe(predicted).moments()[1]
    return at_least(total + surprise_of(log_likelihood, linalg.diagonal(cov), step.bounds), 0)
