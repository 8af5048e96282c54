"""How far a method is from the exact filter, on one model and log."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqgsf._filters.baselines.particle import ParticleFilter
from jaxqgsf._filters.baselines.rao_blackwell import RaoBlackwellFilter
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method, Step
from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.scan import Recorder, run
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._gaussian.bank import Belief

_RUNS = 8
# In deviations. An error of this size adds a quarter of a percent to the mean squared error.
_TOLERATED = 0.05


class Accuracy(eqx.Module):
    """A method's distance from the average of eight particle filters.

    It prints as a sentence, which says what to raise if the method is too far off, or if the
    particles are too few to tell.

    Attributes:
        error: The RMS distance of the filtered mean from the exact one, in posterior standard
            deviations, with the particles' own noise taken out. NaN if a filter failed.
        uncertainty: The same distance for the particles' average, judged by the runs' spread.
            `error` is good to about this much.
    """

    error: Float[Array, ""]
    uncertainty: Float[Array, ""]
    _remedy: str = eqx.field(static=True)

    def __str__(self) -> str:
        error, uncertainty = float(self.error), float(self.uncertainty)
        found = (
            f"The filtered mean is {error:.3f} +/- {uncertainty:.3f} standard deviations from exact"
        )
        if error - uncertainty > _TOLERATED:
            return f"{found}, which is too far: {self._remedy}."
        if error + uncertainty > _TOLERATED:
            return f"{found}. To tell whether that is within {_TOLERATED}, raise particles."
        if error <= _TOLERATED:
            return f"{found}, which is near enough."
        return "The accuracy is unknown, since the particle filter failed on these readings."


class _Means(Recorder):
    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Any) -> Any:
        mean, cov = filtered.moments()
        return mean, linalg.diagonal(cov)


def accuracy_of(
    key: PRNGKeyArray, problem: Problem, method: Method, mean: Float[Array, "T n"], particles: int
) -> Accuracy:
    """`mean` is what the method found for the `validated` problem."""

    kind = ParticleFilter if problem.model._curves else RaoBlackwellFilter

    def reference(key: PRNGKeyArray) -> tuple[Array, Array]:
        found = run(problem, kind(particles, key), _Means(), None)
        return found.reports[0] + jnp.where(found.final.status.ok, 0, jnp.nan), found.reports[1]

    means, variances = lax.map(reference, jax.random.split(key, _RUNS))
    misses = means - mean[None]
    # A state that is known exactly differs by rounding alone.
    scale = variances.mean(0) + misses.var(0) + (1e3 * epsilon(mean) * mean) ** 2 + tiny(mean)
    own = (misses.var(0, ddof=1) / scale).mean() / _RUNS
    squared = (misses.mean(0) ** 2 / scale).mean() - own
    remedy = method._remedy(problem.model) if isinstance(method, GSF) else "use GSF()"
    return Accuracy(jnp.sqrt(jnp.maximum(squared, 0)), jnp.sqrt(own), remedy)
