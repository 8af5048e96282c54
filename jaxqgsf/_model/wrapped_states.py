"""Whether the dynamics wrap a state, at a cut that runs through the belief.

The belief would then come apart in two, a period apart, with a mean that is on neither side. Other
jumps, as of dry friction or a switch, part it rightly. What tells a wrap from them is that it makes
no difference: the whole model repeats itself when the state moves by the size of the jump.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, fast_log, rsqrt, tiny
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.stencil import StateFunction
from jaxqgsf._model.unwrapping import wrapped_difference
from jaxqgsf._xla import loops

# The belief ends where its density has fallen to this share.
_NEGLIGIBLE = 1e-6
# A jump is looked for in so many segments, of which the likeliest is divided again.
_SEGMENTS, _ROUNDS = 32, 5
# Where the model is compared with itself a period later, in periods from the cut.
_PLACES = (-0.87, -0.62, -0.35, -0.11)
# The difference allowed a period later, as a share of the variation within one period. The wrapped
# state itself is allowed more, since it may also decay.
_ALIKE, _ROUGHLY_ALIKE = 0.01, 0.25


def wraps_a_state(
    dynamics: StateFunction, output: StateFunction, period: Float[Array, " p"], belief: Components
) -> Bool[Array, ""]:
    """`period` is that of each output, or 0."""
    dynamics, output, period, belief = lax.stop_gradient((dynamics, output, period, belief))
    cuts, jumps = _largest_jumps(dynamics, *_lines_across(dynamics, belief))
    n, eye = len(jumps), linalg.identity(cuts)
    places = jnp.asarray(np.add.outer([0, 1, 2], _PLACES).ravel(), cuts.dtype)
    x = (cuts[..., None] + (eye * jumps[None])[..., None] * places[None, None]).reshape(n, -1)
    values = jnp.concatenate([dynamics(x), output(x)]).reshape(-1, n, 3, len(_PLACES))
    period = jnp.pad(period, (n, 0))[:, None, None]

    def largest(differences: Float[Array, "n+p n k"]) -> Float[Array, "n+p n"]:
        # A sensor need not be defined everywhere.
        sizes = jnp.abs(wrapped_difference(differences, period))
        return jnp.where(jnp.isnan(differences), 0, sizes).max(2)

    first = values[:, :, 0]
    within, later, again = map(
        largest, (first - first[..., :1], values[:, :, 1] - first, values[:, :, 2] - first)
    )
    size = jnp.where(jnp.isnan(first), 0, jnp.abs(first)).max(2)
    rounding, own = 8 * epsilon(size) * size, jnp.eye(len(values), n, dtype=bool)
    allowed = jnp.where(own, _ROUGHLY_ALIKE * jnp.abs(jumps)[None], _ALIKE * within) + rounding
    # A wrap that takes off just one period repeats once, but so does friction. So the rest of the
    # model must repeat twice, and something that does must vary in between.
    once, twice = later <= allowed, jnp.maximum(later, again) <= allowed
    varies = within > jnp.where(own, 2 * allowed, 16 * rounding)
    goes_round = varies & twice
    # A jump by a sensor's declared period is a wrap whatever the rest of the model does.
    rest = (own | twice).all(0) | (goes_round & (period[..., 0] > 0)).any(0)
    return ((own & once).any(0) & goes_round.any(0) & rest).any()


def _lines_across(
    dynamics: StateFunction, belief: Components
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """For each state, the ends of the line across the belief along which it changes fastest."""
    mean, cov = belief.moments()
    factor = linalg.factor(cov)
    values = dynamics(mean[:, None] + jnp.pad(0.1 * factor.root, ((0, 0), (1, 0))))
    slopes = values[:, 1:] - values[:, :1]
    slopes *= rsqrt((slopes * slopes).sum(1) + tiny(slopes) ** 2)[:, None]
    rows = linalg.apply(slopes, factor.whitener)
    centres = linalg.apply(rows, belief.means - mean[:, None])
    variances = (linalg.apply(rows, belief.covs) * rows[..., None]).sum(1)
    shares = belief.weights / belief.weights.max()
    counts = (shares > _NEGLIGIBLE)[None]
    heights = 2 * (fast_log(jnp.maximum(shares, _NEGLIGIBLE)) - math.log(_NEGLIGIBLE))
    reach = jnp.sqrt(jnp.maximum(variances * heights[None], 0))
    low = jnp.where(counts, centres - reach, 0).min(1)
    high = jnp.where(counts, centres + reach, 0).max(1)
    along = linalg.apply(factor.root, slopes.T)
    return mean[:, None] + along * low[None], mean[:, None] + along * high[None]


def _largest_jumps(
    dynamics: StateFunction, start: Float[Array, "n n"], end: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Where on its own line each state jumps, and by how much: next to nothing if it does not."""
    n, own = len(start), (linalg.identity(start) > 0)[..., None]
    shares = jnp.asarray(np.linspace(0, 1, _SEGMENTS + 1), start.dtype)[None, None]

    def narrow(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        start, end = (x[..., None] for x in ends)
        x = jnp.where(shares < 1, start + (end - start) * shares, end)
        values = dynamics(x.reshape(n, -1)).reshape(x.shape)
        changes, moves = (jnp.diff(jnp.where(own, x, 0).sum(0)) for x in (values, x))
        # A jump is large both by itself and beside the state's own move.
        sizes = jnp.minimum(jnp.abs(changes), jnp.abs(changes - moves))
        chosen = jnp.arange(_SEGMENTS)[None] == sizes.argmax(1, keepdims=True)
        start, end = (jnp.where(chosen[None], x, 0).sum(2) for x in (x[..., :-1], x[..., 1:]))
        return (start, end), jnp.where(chosen, changes - moves, 0).sum(1)

    (cuts, _), jumps = loops.scan(narrow, (start, end), length=_ROUNDS)
    return cuts, jumps[-1]
