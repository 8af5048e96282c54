"""The two halves of a sweep of expectation propagation, for one sensor and any candidate model.

A search tries hundreds of models, and has no time to compile for each. So these two programs have
one shape, whatever the model and the log: `STEPS` steps of `PAIRS` pairs of states that move
independently. A matrix of such pairs has one entry beside the diagonal in each row, and is held as
its two bands, so a step costs n^2 and not n^3.

Each reading is replaced by a Gaussian factor in the signal, a site. `forward` is Kalman's filter on
the sites. `backward` is Durbin and Koopman's smoother, which renews each site as it passes, as
`smoothing/expectation_propagation.py` does. It also gives the likelihood's gradient, which at a
fixed point is that of the Gaussian model with the sites for readings.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._gaussian.arithmetic import fast_log, rsqrt
from jaxqgsf._gaussian.linalg import outer
from jaxqgsf._gaussian.truncated import truncate
from jaxqgsf._xla.boundary import kept
from jaxqgsf._xla.kernel import kernel

PAIRS = 8
STEPS = 512


class Moves(NamedTuple):
    """From each step to the next. State i is paired with state i + PAIRS."""

    A: Float[Any, "*T 2 n"]
    Q: Float[Any, "*T 2 n"]
    drift: Float[Any, "*T n"]


class Site(NamedTuple):
    """exp(slope * s - precision * s**2 / 2), for the signal s."""

    slope: Float[Any, " *T"]
    precision: Float[Any, " *T"]

    def log_mean(self, mean: Array, variance: Array) -> Array:
        """The logarithm of its mean under a Gaussian."""
        slope, precision = self
        growth = 1 + precision * variance
        exponent = slope * (slope * variance + 2 * mean) - precision * mean * mean
        return 0.5 * (exponent / growth - fast_log(growth))


class Filtered(NamedTuple):
    """The signal as predicted, its covariance with the state, and the state as filtered."""

    signal: Float[Array, " *T"]
    variance: Float[Array, " *T"]
    cross: Float[Array, "*T n"]
    mean: Float[Array, "*T n"]
    cov: Float[Array, "*T n n"]


class Smoothed(NamedTuple):
    """The signal given every other reading, and what its own reading adds.

    `pull` and `squeeze` are the first derivative of the reading's log-probability with respect to
    `mean`, and minus the second. `move` is how far the renewal moved the signal, in deviations.
    """

    mean: Float[Any, " *T"]
    variance: Float[Any, " *T"]
    pull: Float[Any, " *T"]
    squeeze: Float[Any, " *T"]
    log_likelihood: Float[Any, " *T"]
    move: Float[Any, " *T"]


def _partner(x: Array, axis: int = 0) -> Array:
    first, second = jnp.split(x, 2, axis)
    return jnp.concatenate([second, first], axis)


def _times(bands: Array, x: Array, axis: int = 0) -> Array:
    """The banded matrix times `x`, along one axis of it."""
    own, other = (jnp.expand_dims(b, 1 - axis) if x.ndim == 2 else b for b in bands)
    return own * x + other * _partner(x, axis)


def _masks() -> tuple[Array, Array]:
    return jnp.eye(2 * PAIRS), _partner(jnp.eye(2 * PAIRS))


@kept()
def forward(
    start: tuple[Array, Array], loading: Array, moves: Moves, offsets: Array, sites: Site
) -> tuple[tuple[Array, Array], Filtered]:
    """`start` is the state's mean and covariance. The signal is `loading @ x + offset`."""
    diagonal, beside = _masks()

    def step(belief: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Filtered]:
        (mean, cov), (move, offset, site) = belief, given
        cross = (cov * loading[:, None]).sum(0)
        signal, variance = (loading * mean).sum() + offset, (loading * cross).sum()
        left = 1 / (1 + site.precision * variance)
        mean += left * (site.slope - site.precision * signal) * cross
        cov -= site.precision * left * outer(cross, cross)
        noise = diagonal * move.Q[0][None] + beside * move.Q[1][None]
        following = _times(move.A, _times(move.A, cov), 1) + noise
        filtered = Filtered(signal, variance, cross, mean, cov)
        return (_times(move.A, mean) + move.drift, following), filtered

    return kernel(lambda: lax.scan(step, start, (moves, offsets, sites)))


@kept()
def backward(
    end: tuple[Array, Array],
    loading: Array,
    R: Array,
    A: Array,
    cells: Float[Array, "T 4"],
    sites: Site,
    filtered: Filtered,
) -> tuple[tuple[Array, Array], tuple[Site, Smoothed, Moves]]:
    """Where the filter has (m, P), the posterior is (m + P r, P - P N P). `end` is (r, N).

    A cell is its lower edge, upper edge and width, and 1 if it was read or else 0. The last result
    is the gradient with respect to the moves.
    """
    diagonal, beside = _masks()

    def step(later: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Any]:
        (r, N), (A, cell, site, filtered) = later, given
        transposed = jnp.stack([A[0], _partner(A[1])])
        back, half = _times(transposed, r), _times(transposed, N)
        state = filtered.mean + (filtered.cov * back[:, None]).sum(0)
        of_A = [
            r * state - (half * filtered.cov).sum(0),
            r * _partner(state) - (half * _partner(filtered.cov, 1)).sum(0),
        ]
        of_Q = [r * r - (N * diagonal).sum(0), r * _partner(r) - (N * beside).sum(0)]
        gradient = Moves(jnp.stack(of_A), 0.5 * jnp.stack(of_Q), r)
        earlier, site, smoothed = _renew(
            back, _times(transposed, half, 1), loading, R, cell, site, filtered
        )
        return earlier, (site, smoothed, gradient)

    return kernel(lambda: lax.scan(step, end, (A, cells, sites, filtered), reverse=True))


def _renew(
    r: Array, N: Array, loading: Array, R: Array, cell: Array, old: Site, filtered: Filtered
) -> tuple[tuple[Array, Array], Site, Smoothed]:
    """Take (r, N) from after a reading to before it, with a new site for the reading."""
    signal, variance, cross = filtered[:3]
    left = 1 / (1 + old.precision * variance)
    inverse, weighted = old.precision * left, left * (old.slope - old.precision * signal)
    pulled, along = (N * cross[:, None]).sum(0), (cross * r).sum()
    narrowed = (cross * pulled).sum()
    multiplier, growth = weighted - inverse * along, 1 + inverse * narrowed
    posterior, spread = signal + variance * weighted + left * along, variance - left * narrowed
    cavity = spread / growth
    mean = posterior - cavity * multiplier

    pull, squeeze, log_probability = _reading(cell, mean, cavity + R)
    kept = 1 - squeeze * cavity
    site = Site((pull + mean * squeeze) / kept, squeeze / kept)
    # The rest of the state follows the signal by its regression on it.
    regression = (growth * loading - pulled) / spread
    move, change = mean + cavity * pull - posterior, cavity * kept - left * spread
    r += multiplier * loading + move * regression
    both = inverse * (0.5 * growth * loading - pulled)
    N += outer(both, loading) + outer(loading, both) - change * outer(regression, regression)
    log_likelihood = log_probability + old.log_mean(signal, variance) - old.log_mean(mean, cavity)
    move = jnp.abs(move) * rsqrt(cavity)
    return (r, N), site, Smoothed(mean, cavity, pull, squeeze, log_likelihood, move)


def _reading(cell: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The pull, the squeeze and the log-probability of a cell, for an output with these moments."""
    lower, upper, width, seen = cell
    scale = rsqrt(variance)
    found = truncate((lower - mean) * scale, (upper - mean) * scale, width * scale)
    log_probability = found.log_probability() + jnp.where(width > 0, 0, fast_log(scale))
    squeeze = jnp.maximum(1 - found.variance, 0) * scale * scale
    return seen * found.mean * scale, seen * squeeze, seen * log_probability
