"""An output with a period, without the cut at which its function jumps by that period.

Such an output is a linear part plus a bounded part. The linear part is in the states that drive it
through one period after another, as a heading drives a compass, and is unwrapped as in a linear
model. The bounded part is like the bearing of a position, which never winds up. It is taken in the
period nearest to a target, so the cut moves to the far side of that target.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.stencil import StateFunction

# Finite-difference steps, in deviations. Over one of them an output moves by less than half a
# period, but by more than the visible share of one.
_STEPS, _VISIBLE = (1e-6, 1e-4, 1e-2, 1.0), 1e-3
# A state is moved, in segments, as far as its local slope would take the output through three
# periods. It belongs to the linear part if the output travels more than 1.25 of them.
_PERIODS_TRIED, _PERIODS_MADE, _SEGMENTS = 3, 1.25, 16
# In periods. It makes exactly half a period round the same way, whatever its rounding errors.
_TIE = 1e-5


class Unwrapped(NamedTuple):
    """`function`, in the period nearest to `target + slopes @ (x - origin)`. A period of 0 is none.

    Points of shape (n, points, M) are M stencils. Each keeps to the period of its first point, so
    that no cut runs through it. `value` is the function's at `origin`, and `line_variance` is
    that of the linear part under the belief.
    """

    function: StateFunction
    period: Float[Array, " p"]
    origin: Float[Array, " n"]
    value: Float[Array, " p"]
    slopes: Float[Array, "p n"]
    line_variance: Float[Array, " p"]
    target: Float[Array, " p"]

    def __call__(self, x: Float[Array, "n *batch"]) -> Float[Array, "p *batch"]:
        values, period = self.function(x), linalg.lift(self.period, x.ndim)
        line = linalg.apply(self.slopes, x - linalg.lift(self.origin, x.ndim))
        away = values - line - linalg.lift(self.target, x.ndim)
        if x.ndim == 3:
            away -= wrapped_difference(away[:, :1], period)
        return values - period * _whole_periods(away, period)

    def towards(self, reading: Float[Array, " p"], variance: Float[Array, " p"]) -> "Unwrapped":
        """Move the target by the bounded part's share of an innovation with this variance."""
        explained = self.line_variance / jnp.where(variance > 0, variance, 1)
        target = self.value + jnp.maximum(1 - explained, 0) * (reading - self.value)
        return self._replace(target=lax.stop_gradient(target))


def wrapped_difference(
    difference: Float[Array, "*shape"], period: Float[Array, "*#shape"]
) -> Array:
    """The difference modulo the period, to within half of it. A period of 0 is none."""
    return difference - period * _whole_periods(difference, period)


def _whole_periods(difference: Array, period: Array) -> Array:
    count = jnp.round(lax.stop_gradient(difference / jnp.where(period > 0, period, 1)) - _TIE)
    return jnp.where(jnp.isfinite(count) & (period > 0), count, 0)


def unwrapped(
    function: StateFunction,
    period: Float[Array, " p"],
    mean: Float[Array, " n"],
    cov: Float[Array, "n n"],
) -> Unwrapped:
    """The function unwrapped about its value at the mean of a belief."""
    fixed, whole, mean, cov = lax.stop_gradient((function, period, mean, cov))
    p, n, whole = len(period), len(mean), whole[:, None, None]
    axes = linalg.identity(cov) * jnp.sqrt(linalg.diagonal(cov))[None]

    def along_axes(distances: Float[Array, "n k"]) -> Float[Array, "p n k"]:
        points = mean[:, None, None] + axes[..., None] * distances[None]
        return fixed(points.reshape(n, -1)).reshape(p, n, -1)

    steps = jnp.asarray(np.tile([0, *_STEPS], (n, 1)), mean.dtype)
    values = along_axes(steps)
    moves = jnp.abs(wrapped_difference(values[..., 1:] - values[..., :1], whole))
    rates = jnp.where(moves > _VISIBLE * whole, moves / steps[None, :, 1:], 0).max(2)
    lengths = jnp.where(rates > 0, _PERIODS_TRIED * whole[..., 0] / rates, 0)

    shares = jnp.asarray(np.linspace(-0.5, 0.5, _SEGMENTS + 1), mean.dtype)
    walks = along_axes((lengths.T[..., None] * shares[None, None]).reshape(n, -1))
    # Each channel has a walk of its own along each axis.
    own = jnp.eye(p, dtype=bool)[:, None, :, None]
    walks = jnp.where(own, walks.reshape(p, n, p, -1), 0).sum(2)
    travel = wrapped_difference(walks[..., 1:] - walks[..., :-1], whole).sum(2)
    winds = (jnp.abs(travel) > _PERIODS_MADE * whole[..., 0]) & (lengths > 0)
    slopes = jnp.where(winds, travel / (lengths * linalg.diagonal(axes)[None]), 0)

    value = jnp.where(jnp.isfinite(values[:, 0, 0]), values[:, 0, 0], 0)
    line_variance = linalg.variances(slopes, cov)
    return Unwrapped(function, period, mean, value, slopes, line_variance, value)
