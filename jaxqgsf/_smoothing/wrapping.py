"""The turns that a wrapping sensor may have made unseen.

The filter takes each reading on the turn nearest to its prediction. After a long gap other turns
are possible too. From that reading on they are the same angle, but within the gap they are other
paths, which the smoothed band must cover.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_most, fast_exp, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.unwrapping import Unwrapped
from jaxqgsf._smoothing.backward import BackwardPass

# To either side. With a deviation of over two periods, every angle is covered anyway.
_PERIODS = 6


def wrapping_uncertainty(
    step: Step, predicted: Belief, way: BackwardPass
) -> tuple[Float[Array, " n"], Float[Array, "n n"]] | None:
    """The mean and the covariance that they add to the state, as the earlier steps see it."""
    if (period := step.bounds.period) is None:
        return None
    if isinstance(h := step.system.h, Unwrapped):
        # The bearing of a position has no turns to count.
        period = jnp.where(h.line_variance > 0, period, 0)
    mean, cov = predicted.moments()
    step = step._with_tangent_output(mean)
    C, cells = jnp.where(step.seen[:, None], step.C, 0), step.bounds
    variances = (linalg.apply(C, cov) * C).sum(1) + linalg.diagonal(step.R) + cells.span**2 / 12
    variances += tiny(cov)
    wraps = cells.seen & (period > 0)
    if step.screening is not None:
        wraps &= ~step.screening.suspect | step.screening.believed
    z = linalg.apply(C, mean)
    miss = jnp.where(wraps, cells.centre + cells.unwrapping_shift(z) - z, 0)[None]
    shifts = (
        jnp.arange(-_PERIODS, _PERIODS + 1, dtype=z.dtype)[:, None]
        * jnp.where(wraps, period, 0)[None]
    )
    chances = fast_exp(at_most(-shifts * (0.5 * shifts + miss) / variances[None], 0))
    chances /= chances.sum(0, keepdims=True)
    shift = (chances * shifts).sum(0)
    spread = (chances * (shifts - shift[None]) ** 2).sum(0)
    moves = way.moves(predicted, C / variances[:, None])
    return lax.stop_gradient(
        (linalg.apply(moves, shift), linalg.apply(moves * spread[None], moves.T))
    )
