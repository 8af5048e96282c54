"""The two halves of a sweep of expectation propagation, for one sensor and any candidate model.

The smoother's own sweeps share the algebra in `_gaussian/sites.py`, but compile for seconds for
each size of model, and a search tries ten sizes in less than one. So these two programs have two
shapes, whatever the model and the log: `STEPS` steps of a few or many pairs of states that move
independently. A matrix of such pairs has one entry beside the diagonal in each row, and is held as
its two bands, so a step costs n^2 and not n^3.

The way back also gives the likelihood's gradient, which at a fixed point is that of the Gaussian
model with the sites for readings.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian.arithmetic import fast_log, rsqrt
from jaxqgsf._gaussian.sites import Moments, Scalar, Site, Update, absorb, renew, times
from jaxqgsf._gaussian.truncated import truncate
from jaxqgsf._xla.boundary import program
from jaxqgsf._xla.kernel import kernel

# Most candidates fit in the first. The second holds a trend, the inputs and six harmonics.
FEW_PAIRS, PAIRS = 2, 8
# Long enough to hide the cost of a call, and short enough that a short log pays for little padding.
STEPS = 512

Vector = Float[Array | np.ndarray, " n"]


class Moves(NamedTuple):
    """From each step to the next. State i is paired with state i + n / 2."""

    A: Float[Array, "*T 2 n"]
    Q: Float[Array, "*T 2 n"]
    drift: Float[Array, "*T n"]


class Cavity(NamedTuple):
    """The signal given every other reading, and what its own reading does to that.

    `score` is the derivative of the reading's log-probability with respect to `mean`, and `left`
    is the share of the output's variance that the reading leaves.
    """

    mean: Scalar
    variance: Scalar
    score: Scalar
    left: Scalar
    log_likelihood: Scalar


def _partner(x: Array, axis: int = 0) -> Array:
    first, second = jnp.split(x, 2, axis)
    return jnp.concatenate([second, first], axis)


def _banded(bands: Array, x: Array, axis: int = 0) -> Array:
    """The banded matrix times `x`, along one axis of it."""
    own, other = (jnp.expand_dims(b, 1 - axis) if x.ndim == 2 else b for b in bands)
    return own * x + other * _partner(x, axis)


def _masks(n: int) -> tuple[Array, Array]:
    return jnp.eye(n), _partner(jnp.eye(n))


@program()
def forward(
    start: Moments, loading: Vector, moves: Moves, offsets: Vector, sites: Site
) -> tuple[Moments, tuple[Update, Moments]]:
    """Kalman's filter on the sites. The signal is `loading @ x + offset`."""
    row, (diagonal, beside) = jnp.asarray(loading), _masks(len(loading))

    def step(belief: Moments, given: tuple[Moves, Array, Site]) -> tuple[Moments, tuple]:
        (move, offset, site), cross = given, times(row, belief[1])
        update = Update(site, (row * belief[0]).sum() + offset, (row * cross).sum(), cross)
        mean, cov = absorb(belief, row, update)
        noise = diagonal * move.Q[0][None] + beside * move.Q[1][None]
        following = _banded(move.A, _banded(move.A, cov), 1) + noise
        return (_banded(move.A, mean) + move.drift, following), (update, (mean, cov))

    return kernel(lambda: lax.scan(step, start, (moves, jnp.asarray(offsets), sites)))


@program()
def backward(
    end: Moments,
    loading: Vector,
    R: Array,
    A: Array,
    cells: Array,
    filtered: tuple[Update, Moments],
) -> tuple[Moments, tuple[Site, Scalar, Cavity, Moves]]:
    """The new sites, how far each moved the signal, the cavities, and the moves' gradient.

    `end` is (r, N) of `renew`. A cell is its two edges, its width, and 1 if it was read or else 0.
    """
    row, (diagonal, beside) = jnp.asarray(loading), _masks(len(loading))

    def step(later: Moments, given: tuple[Array, Array, tuple]) -> tuple[Moments, tuple]:
        (r, N), (A, cell, (update, (mean, cov))) = later, given
        transposed = jnp.stack([A[0], _partner(A[1])])
        back, half = _banded(transposed, r), _banded(transposed, N)
        state = mean + times(back, cov)
        of_A = [
            r * state - (half * cov).sum(0),
            r * _partner(state) - (half * _partner(cov, 1)).sum(0),
        ]
        of_Q = [r * r - (N * diagonal).sum(0), r * _partner(r) - (N * beside).sum(0)]
        after, match = (
            (back, _banded(transposed, half, 1)),
            functools.partial(_match, cell, R, update),
        )
        before, *renewed = renew(after, row, update, match)
        return before, (*renewed, Moves(jnp.stack(of_A), 0.5 * jnp.stack(of_Q), r))

    return kernel(lambda: lax.scan(step, end, (A, cells, filtered), reverse=True))


def _match(cell: Array, R: Array, old: Update, mean: Array, variance: Array) -> tuple[Site, Cavity]:
    """The site is a factor in the signal, so the noise is integrated out here."""
    (lower, upper, width, seen), scale = cell, rsqrt(variance + R)
    output = truncate((lower - mean) * scale, (upper - mean) * scale, width * scale)
    score, left = seen * output.mean * scale, jnp.where(seen, jnp.minimum(output.variance, 1), 1)
    site = Site(mean + variance * score, score, (1 - left) / (R + variance * left))
    own = seen * (output.log_probability() + jnp.where(width > 0, 0, fast_log(scale)))
    own += old.site.log_mean(old.mean, old.variance) - old.site.log_mean(mean, variance)
    return site, Cavity(mean, variance, score, left, own)
