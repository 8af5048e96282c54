"""For how long a filter's estimates are in doubt after a surprise.

At a surprise the mean may be off by as many deviations as the reading was. To first order an error
e in the mean becomes A e in the prediction, and the correction leaves P P_predicted^-1 of that. The
covariance of such errors is followed until it is small beside the filter's own. All of this is
worked out from the results, and only for a log that has a surprise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.surprise import SURPRISING
from jaxqgsf._gaussian import linalg

# An error below this many standard deviations no longer makes an estimate unreliable.
_FORGOTTEN = 0.25

_Errors = tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, ""]]
"""The covariances of the predicted state and of its error, and the last step's surprise."""


def are_reliable(
    driver: Driver,
    means: Float[Array, "T n"],
    covs: Float[Array, "T n n"],
    surprises: Float[Array, " T"],
) -> Bool[Array, " T"]:
    """Whether each step is clear of every surprise. `surprises` are the sums of `surprise.py`."""
    calm = ~(surprises > SURPRISING)
    if driver.problem.steps == 1 or driver.problem.traits.after_a_surprise is None:
        return calm

    def followed() -> Bool[Array, " T"]:
        none, each = driver.xp.zeros(covs.shape[1:], covs.dtype), (means, covs, surprises)
        return driver.fixed().forwards(_forget, (none, none, none[0, 0]), driver.held(each))[1]

    return driver.when(~calm.all(), followed, calm)


def handed_on(
    driver: Driver, surprise: Float[Array, ""] | None, reliable: Bool[Array, " T"]
) -> Float[Array, ""] | None:
    """The sum for the next run to start with, which is to be in doubt if this one ended so."""
    if surprise is None or not isinstance(driver.problem.steps, int) or driver.problem.steps < 2:
        return surprise
    xp, total = driver.xp, driver.xp.asarray(surprise)
    return xp.where(reliable[-1], xp.minimum(total, SURPRISING), xp.maximum(total, 2 * SURPRISING))


def _forget(problem: Problem, carry: _Errors, given: Given) -> tuple[_Errors, Bool[Array, ""]]:
    (predicted, error, earlier), (mean, cov, surprise) = carry, given.extra
    whitener = linalg.factor(predicted).whitener
    error = linalg.congruence(linalg.apply(linalg.apply(cov, whitener.T), whitener), error)
    error += jnp.where((surprise > SURPRISING) & (surprise > earlier), 2 * surprise, 0) * cov
    forgotten = (linalg.diagonal(error) <= _FORGOTTEN**2 * linalg.diagonal(cov)).all()
    system = problem.model.at(given.varying, given.u).with_tangent_dynamics(mean)
    predicted = linalg.congruence(system.A, cov) + system.Q
    error = jnp.where(forgotten, 0, linalg.congruence(system.A, error))
    return (predicted, error, surprise), forgotten
