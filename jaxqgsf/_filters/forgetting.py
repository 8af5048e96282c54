"""For how long a filter's estimates are in doubt after a surprise.

At a surprise the mean may be off by as many deviations as the reading was. To first order an error
e in the mean becomes A e in the prediction, and the correction leaves P P_predicted^-1 of that. The
covariance of such errors is followed until it is small beside the filter's own. All of this is
worked out from the results, and only for a log that has a surprise.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.scan import Given, make_step
from jaxqgsf._filters.surprise import SURPRISING
from jaxqgsf._filters.sweeps import Log, Sweep
from jaxqgsf._gaussian import linalg

# In deviations: an error that no longer counts.
_FORGOTTEN = 0.25


def are_reliable(
    log: Log, means: Float[Any, "T n"], covs: Float[Any, "T n n"], surprises: Float[Any, " T"]
) -> Bool[Any, " T"]:
    """From the filtered moments, and the running sums of `surprise.py`."""
    calm = ~(surprises > SURPRISING)
    if log.problem.steps == 1 or log.method._at_a_surprise() is None:
        return calm

    def followed() -> Bool[Any, " T"]:
        n, each = means.shape[1], log.held((means, covs, surprises))
        none = log.xp.zeros((n, n), covs.dtype)
        return log.fixed().forwards(_Forgetting(), (none, none, none[0, 0]), each, 16 * n * n).rows

    return log.when(~calm.all(), followed, calm)


class _Forgetting(Sweep):
    """It carries the covariances of the predicted state and of its error, and the last sum."""

    def forward(self, problem: Problem, carry: Any, item: Given) -> tuple[Any, Array, None]:
        (predicted, error, earlier), (mean, cov, surprise) = carry, item.extra
        whitener = linalg.factor(predicted).whitener
        error = linalg.congruence(linalg.apply(linalg.apply(cov, whitener.T), whitener), error)
        error += jnp.where((surprise > SURPRISING) & (surprise > earlier), 2 * surprise, 0) * cov
        forgotten = (linalg.diagonal(error) <= _FORGOTTEN**2 * linalg.diagonal(cov)).all()
        step = make_step(problem, jnp.int32(0), *item[:3])._with_tangent_dynamics(mean)
        predicted = linalg.congruence(step.A, cov) + step.Q
        error = jnp.where(forgotten, 0, linalg.congruence(step.A, error))
        return (predicted, error, surprise), forgotten, None
