"""The whole periods through which a wrapping sensor may have gone unseen.

The filter unwraps each reading to the period nearest to its prediction. After a long gap other
periods are possible too. From that reading on they are the same angle, but within the gap they are
other paths, which the smoothed band must cover.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_most, fast_exp, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.probabilities import PERIODS
from jaxqgsf._model.unwrapping import Unwrapped
from jaxqgsf._smoothing.backward import BackwardPass


def wrapping_uncertainty(
    step: Step, predicted: Belief, backward_pass: BackwardPass
) -> tuple[Float[Array, " n"], Float[Array, "n n"]] | None:
    """The mean and the covariance that other periods add to the state, for the earlier steps."""
    if (period := step.bounds.period) is None:
        return None
    if isinstance(h := step.system.h, Unwrapped):
        # The bearing of a position never winds up, so it has no other periods.
        period = jnp.where(h.line_variance > 0, period, 0)
    mean, cov = predicted.moments()
    step = step._with_tangent_output(mean)
    C, cells = jnp.where(step.seen[:, None], step.C, 0), step.bounds
    variances = linalg.variances(C, cov) + linalg.diagonal(step.R) + cells.span**2 / 12
    variances += tiny(cov)
    wraps = cells.seen & (period > 0)
    if step.screening is not None:
        wraps &= ~step.screening.suspect | step.screening.believed
    z = linalg.apply(C, mean)
    miss = jnp.where(wraps, cells.centre + cells.unwrapping_shift(z) - z, 0)[None]
    counts = jnp.arange(-PERIODS, PERIODS + 1, dtype=z.dtype)
    shifts = counts[:, None] * jnp.where(wraps, period, 0)[None]
    chances = fast_exp(at_most(-shifts * (0.5 * shifts + miss) / variances[None], 0))
    chances /= chances.sum(0, keepdims=True)
    shift = (chances * shifts).sum(0)
    spread = (chances * (shifts - shift[None]) ** 2).sum(0)
    moves = backward_pass.moves(predicted, C / variances[:, None])
    added = linalg.apply(moves, shift), linalg.apply(moves * spread[None], moves.T)
    return lax.stop_gradient(added)
