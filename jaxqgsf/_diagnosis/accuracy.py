"""How far a method is from the exact filter, on one model and log."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqgsf._filters.baselines.particle import ParticleFilter
from jaxqgsf._filters.baselines.rao_blackwell import RaoBlackwellFilter
from jaxqgsf._filters.filtering import with_cells
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.problem import Given, Problem, validated
from jaxqgsf._filters.recursion import Carry, advance
from jaxqgsf._filters.traced import Traced
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._xla.boundary import compiled

# The spread of this many particle filters gives their own error. Each one more costs a whole run.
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
        distance = f"{error:.3f} +/- {uncertainty:.3f} standard deviations"
        summary = f"The filtered mean is {distance} from exact"
        if error - uncertainty > _TOLERATED:
            return f"{summary}, which is too far: {self._remedy}."
        if error + uncertainty > _TOLERATED:
            return f"{summary}. To tell whether that is within {_TOLERATED}, raise particles."
        if error <= _TOLERATED:
            return f"{summary}, which is near enough."
        return "The accuracy is unknown, since the particle filter failed on these readings."


@compiled(3)
def accuracy_of(
    key: PRNGKeyArray, problem: Problem, mean: Float[Array, "T n"], particles: int
) -> Accuracy:
    """The accuracy of `mean`, which is what the problem's method gave."""
    problem = validated(with_cells(problem))
    kind = RaoBlackwellFilter if problem.model.is_linear else ParticleFilter

    def reference(key: PRNGKeyArray) -> tuple[Array, Array]:
        driver = Traced(problem.replace(method=kind(particles, key)))
        last, (means, variances) = driver.forwards(_step, driver.begin()._replace(surprise=None))
        return means + jnp.where(driver.status(last).ok, 0, jnp.nan), variances

    means, variances = lax.map(reference, jax.random.split(jax.random.fold_in(key, 1), _RUNS))
    misses = means - mean[None]
    # A state that is known exactly differs by rounding alone.
    scale = variances.mean(0) + misses.var(0) + (1e3 * epsilon(mean) * mean) ** 2 + tiny(mean)
    own = (misses.var(0, ddof=1) / scale).mean() / _RUNS
    squared = (misses.mean(0) ** 2 / scale).mean() - own
    return Accuracy(jnp.sqrt(jnp.maximum(squared, 0)), jnp.sqrt(own), _remedy(problem))


def _step(problem: Problem, carry: Carry, given: Given) -> tuple[Carry, tuple[Array, Array]]:
    carry, update = advance(problem, carry, given)
    mean, cov = update.filtered.moments()
    return carry, (mean, linalg.diagonal(cov))


def _remedy(problem: Problem) -> str:
    """What to change for a smaller error."""
    if not isinstance(method := problem.method, GSF):
        return "use GSF()"
    plan = method._plan_for(problem.model)
    larger = f"raise capacity to {max(4 * plan.capacity, 64)}"
    on_a_lattice = plan.passes or method.reduction == "auto"
    return larger if on_a_lattice else f'{larger}, with reduction="auto"'
