"""Which sensors share a mixture: those whose outputs the process noise moves together.

Sensors that watch the same states cut the same posterior, and must do so in one mixture. Those that
watch different states are better apart, where each has a whole mixture to itself. Correlations do
not depend on the basis of the state, nor on units.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqgsf._filters.gsf.readings import Output, Split
from jaxqgsf._filters.surprise import surprise_of
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, rsqrt, tiny
from jaxqgsf._gaussian.components import Components
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.model import arrays
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._xla import loops

# A sensor joins a group if the root of its summed squared correlations with it exceeds this.
_LINKED = 0.5
# A group that has grown may attract more sensors, so joining is repeated this many times.
_ROUNDS = 3
# The noise is followed for 2**this many steps, and lags go up to 2**this.
_DOUBLINGS, _LONGEST_LAG = 4, 6


def group_sensors(model: StateSpace, most: int) -> Int[Array, " p"]:
    """A group's number for each sensor, from 0 to below `most`."""
    p = model.p
    if most == 1:
        return jnp.zeros(p, jnp.int32)
    squares = _squared_correlations(lax.stop_gradient(model))

    def spread(linked: Array, _: None) -> tuple[Array, None]:
        return jnp.minimum(linalg.apply(linked, linked), 1), None

    def join(linked: Array, _: None) -> tuple[Array, None]:
        near = linalg.apply(linked, squares) > _LINKED**2
        linked = jnp.where(near | near.T, 1, linked)
        return loops.scan(spread, linked, length=(p - 1).bit_length())[0], None

    alone = loops.varying_like(linalg.identity(squares), squares)
    linked = loops.scan(join, alone, length=_ROUNDS)[0]
    first, sensors = linked.argmax(1), jnp.arange(p)
    earlier = (first == sensors)[None] & (sensors[None] < first[:, None])
    return jnp.minimum(earlier.sum(1), most - 1).astype(jnp.int32)


def surprises(
    cells: Bounds, means: Float[Array, " p"], variances: Float[Array, " p"]
) -> Float[Array, " p"]:
    """How many deviations each predicted output lies outside its cell; within it, below zero.

    The most surprising reading goes first. The mixture then has its components where the posterior
    will be, and the others cut little of it. Where readings may be outliers the sign is reversed,
    so that a doubtful one is judged by all the others.
    """
    beyond = jnp.maximum(cells.lower - means, means - cells.upper)
    beyond = beyond if cells.outlier is None else -beyond
    return lax.stop_gradient(beyond * rsqrt(at_least(variances, tiny(means) ** 2)))


def surprise_in(parents: Components, output: Output, split: Split) -> Float[Array, ""]:
    """What this reading adds to the running sum of `surprise.py`."""
    z = output.given(parents)
    away = z.mean - (parents.weights * z.mean).sum()
    variance = (parents.weights * (away * away + z.sd * z.sd)).sum()
    return surprise_of(split.log_likelihood, variance, output.cell)


def _squared_correlations(model: StateSpace) -> Float[Array, "p p"]:
    """The outputs' largest, at the same step or a later one, as a speed becomes a position.

    A model that varies in time is judged by its average.
    """
    given = (arrays(model)[name] for name in "AQC")
    A, Q, C = (x if x.ndim == 3 else x[None] for x in given)
    A, Q = (x.sum(0) / jnp.maximum(jnp.asarray(x.shape[0], x.dtype), 1) for x in (A, Q))

    def outputs(covs: Float[Array, "n n 2"]) -> Float[Array, "2 p p"]:
        return jnp.abs(linalg.einsum("tia,abk,tjb->ktij", C, covs, C)).sum(1)

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        power, covs = carry
        later = covs + linalg.congruence(power, covs)
        now, lagged, then = map(outputs, (covs, linalg.apply(power, covs), later))
        squares = _squared(now, now, now), _squared(lagged, then, now)
        return (linalg.apply(power, power), later), squares

    start = A, jnp.stack([Q, model.initial_cov], -1)
    at_once, lagged = loops.scan(double, start, length=_LONGEST_LAG + 1)[1]
    squares = jnp.maximum(at_once[_DOUBLINGS], lagged.max(0))
    return jnp.maximum(squares, squares.T)


def _squared(
    cov: Float[Array, "2 p p"], rows: Float[Array, "2 p p"], columns: Float[Array, "2 p p"]
) -> Float[Array, "p p"]:
    """Each first axis holds the noise's part, then the prior's, for outputs with no noise."""
    rows, columns = (jnp.diagonal(x, axis1=1, axis2=2) for x in (rows, columns))
    least = tiny(cov) ** 2
    noise, prior = cov / (rows[:, :, None] + least) * (cov / (columns[:, None] + least))
    squares = jnp.where((rows[0, :, None] > 0) & (rows[0, None] > 0), noise, prior)
    # An unstable model may overflow at the longer lags.
    return jnp.where(jnp.isfinite(squares), squares, 0)
