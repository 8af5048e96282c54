"""Mass, mean and variance of a standard normal within an interval.

One branch-free routine serves an interval around the mean, one a million deviations away, and one
of no width, in float32 too. It uses no `erf`, `erfcx` or `log_ndtr`: they underflow or cancel in
the tails, and on CPU they are not vectorised.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxqgsf._gaussian.arithmetic import (
    at_least,
    at_most,
    clip,
    fast_exp,
    fast_log,
    polynomial,
    tiny,
)

# The density is zero, in any precision, this far beyond where it is largest.
_REACH = 40.0
# Distances are cut here, which keeps their cubes within float32.
_FARTHEST = 1e9
# A series with this many terms takes over where the log density varies by about this much from
# centre to edge, in float32 and in float64.
_SERIES_32, _SERIES_64 = (7, 0.25), (6, 0.02)

# With I_k(x) the integral of t**k exp(-x t - t**2 / 2) over t > 0, these are numerator and
# denominator of I_2 / I_1 for x >= 0: least-squares fits with relative error 1.3e-7 and 9e-14.
# fmt: off
_RATIO_32 = (
    (1.2533142482939525, 0.7874906115076589, 0.25195952027183266, 0.045603358992790485,
     0.004137972112166237),
    (1.0, 0.9707854592447348, 0.4626621339721615, 0.13217196548811713, 0.022801838991812658,
     0.0020689857888546107),
)
_RATIO_64 = (
    (1.2533141373155703, 1.3373854841500743, 0.7321824638135891, 0.26025351354475745,
     0.06484350870594935, 0.011543503063756538, 0.0014369885864756288, 0.00011553058137271519,
     4.717080889477213e-06),
    (1.0, 1.409534213942095, 0.9961027737375622, 0.4549867670622919, 0.146748913501934,
     0.034548932822950455, 0.0059450474299785555, 0.0007255699143898862, 5.7765290686847856e-05,
     2.3585404447383956e-06),
)
# fmt: on


class Truncated(NamedTuple):
    """The interval's probability is `mass * exp(-exponent)`; for no width, its density is."""

    exponent: Float[Array, "*batch"]
    mass: Float[Array, "*batch"]
    mean: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]

    def log_probability(self) -> Float[Array, "*batch"]:
        return fast_log(self.mass) - self.exponent


class _Edge(NamedTuple):
    """An edge's distance from the truncated mean, and the truncated density there."""

    distance: Array
    density: Array


class Decay(NamedTuple):
    """A further factor exp(-rate * (u - anchor)) on the density of u."""

    rate: Float[Array, "*batch"]
    anchor: Float[Array, "*batch"]


@jax.custom_jvp
def truncate(
    lower: Float[Array, "*batch"],
    upper: Float[Array, "*batch"],
    width: Float[Array, "*batch"],
    decay: Decay | None = None,
) -> Truncated:
    """Truncate to [lower, upper]. `width` is their difference, before rounding has spoilt it."""
    return _truncate(lower, upper, width, decay)[0]


@truncate.defjvp
def _truncate_jvp(primals: PyTree, tangents: PyTree) -> tuple[Truncated, Truncated]:
    # Closed forms: far cheaper than differentiating the polynomials. They are arranged as a shift
    # and a widening, since the two edges' own terms are huge and opposite in a narrow interval.
    moments, low, high = _truncate(*primals)
    lower, upper, width, decay = primals
    if decay is not None:
        lower, upper = lower + decay.rate, upper + decay.rate
    d_lower = jnp.where(lower < -_REACH - at_least(-upper, 0), 0, tangents[0])
    d_upper = jnp.where(upper > _REACH + at_least(lower, 0), 0, tangents[1])
    shift = 0.5 * (d_lower + d_upper)
    widening = 0.5 * jnp.where(width < _REACH, tangents[2], d_upper - d_lower)
    term_low, term_high = (e.density * (e.distance**2 - moments.variance) for e in (low, high))
    lean = high.density * high.distance - low.density * low.distance
    growth = (low.density + high.density) * widening - moments.mean * shift
    d_mean = (1 - moments.variance) * shift + lean * widening
    if decay is not None:
        d_rate, d_anchor = tangents[3]
        growth += decay.rate * (d_anchor - shift) - (moments.mean - decay.anchor) * d_rate
        d_mean -= moments.variance * d_rate
        shift += d_rate
    d_variance = (term_high - term_low) * shift + (term_high + term_low) * widening
    d_mass = moments.mass * growth
    return moments, Truncated(jnp.zeros_like(moments.exponent), d_mass, d_mean, d_variance)


@jax.custom_jvp
def normal_cdf(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The probability of all below `x`, with a small relative error in the lower tail too."""
    tail = _density(x) * _tail_integrals(at_most(jnp.abs(x), _REACH))[0]
    return jnp.where(x < 0, tail, 1 - tail)


normal_cdf.defjvps(lambda dx, _, x: _density(x) * dx)


def normal_quantile(p: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The inverse of `normal_cdf`, to 1e-9, for p between `tiny(p)` and 1."""
    tail = at_least(jnp.where(p < 0.5, p, 1 - p), tiny(p))
    # Abramowitz and Stegun's 26.2.23, then a step of Halley's method.
    t = jnp.sqrt(-2 * fast_log(tail))
    x = polynomial((2.515517, 0.802853, 0.010328), t)
    x = x / polynomial((1.0, 1.432788, 0.189269, 0.001308), t) - t
    step = (normal_cdf(x) - tail) / _density(x)
    x -= step / (1 + 0.5 * x * step)
    return jnp.where(p < 0.5, x, -x)


def _density(x: Array) -> Array:
    return fast_exp(-0.5 * clip(x, -_REACH, _REACH) ** 2) * (1 / math.sqrt(2 * math.pi))


def _tail_integrals(x: Array) -> tuple[Array, Array, Array]:
    """I_0, I_1 and I_2 from their ratio, by recurrences that only add positive terms."""
    numerator, denominator = _RATIO_64 if x.dtype == jnp.float64 else _RATIO_32
    bounded = at_most(x, 1e6)
    ratio = polynomial(numerator, bounded) / polynomial(denominator, bounded)
    first = 1 / (x * (x + ratio) + 1)
    return first * (x + ratio), first, first * ratio


def _truncate(
    lower: Array, upper: Array, width: Array, decay: Decay | None
) -> tuple[Truncated, _Edge, _Edge]:
    given = lower, upper
    if decay is not None:
        # A normal density times an exponential is a normal density with another mean.
        lower, upper = lower + decay.rate, upper + decay.rate

    # Mirror the interval so that `near` is the edge closer to zero and `far` is positive.
    mirrored = -lower > upper
    near = clip(jnp.where(mirrored, -upper, lower), -_REACH, _FARTHEST)
    outside = near >= 0
    peak = jnp.where(outside, near, 0)
    far = at_most(jnp.where(mirrored, -lower, upper), peak + _REACH)
    width = jnp.where(outside, at_most(width, _REACH), jnp.where(width < 1, width, far - near))

    # Moments about `peak`, relative to the density there: all of the line less one or two tails.
    n0, n1, n2 = _tail_integrals(jnp.where(outside, near, -near))
    f0, f1, f2 = _tail_integrals(far)
    at_near = fast_exp(jnp.where(outside, 0, -0.5 * near * near))
    at_far = fast_exp(-0.5 * jnp.where(outside, width * (near + far), far * far))
    m0 = jnp.where(outside, n0, math.sqrt(2 * math.pi) - at_near * n0) - at_far * f0
    m1 = jnp.where(outside, n1 - at_far * (f1 + width * f0), at_near - at_far)
    m2 = jnp.where(
        outside,
        n2 - at_far * (f2 + width * (2 * f1 + width * f0)),
        m0 + near * at_near - far * at_far,
    )

    # Those differences cancel in a narrow interval. There, integrate the density's Taylor series
    # about the centre term by term; its coefficients follow the Hermite recurrence.
    half = 0.5 * width
    centre = near + half
    count, limit = _SERIES_64 if half.dtype == jnp.float64 else _SERIES_32
    narrow = (half < limit) & (half * centre < limit)
    slope, curvature = (jnp.where(narrow, half * x, 0) for x in (centre, half))
    terms = [1.0, -slope]
    for k in range(2, count):
        terms.append((slope * terms[-1] + curvature * terms[-2]) * (-1 / k))

    def series(power: int) -> ArrayLike:
        return sum(terms[k] * (1 / (k + power + 1)) for k in range(power % 2, count, 2))

    origin = jnp.where(narrow, centre, peak)
    m0 = jnp.where(narrow, series(0), m0)
    inverse = 1 / m0
    offset = jnp.where(narrow, half * series(1), m1) * inverse
    variance = jnp.where(narrow, curvature * series(2), m2) * inverse - offset * offset
    span = jnp.where(narrow & (width > 0), width, 1)
    sign = jnp.where(mirrored, -1.0, 1.0)
    origin, exponent = sign * origin, 0.5 * origin * origin
    if decay is not None:
        # Measured from the edge as it was given, since taking a large rate off again would cancel.
        edge = clip(jnp.where(mirrored, given[1], given[0]), -_FARTHEST, _FARTHEST)
        origin = jnp.where(outside | narrow, edge + jnp.where(narrow, sign * half, 0), -decay.rate)
        exponent = 0.5 * origin * origin + decay.rate * (origin - decay.anchor)
    mass = m0 * span * (1 / math.sqrt(2 * math.pi))
    moments = Truncated(exponent, mass, origin + sign * offset, variance)

    inverse = jnp.where(width > 0, inverse / span, 0)
    even, odd = sum(terms[::2]), sum(terms[1::2])
    to_near = jnp.where(narrow, half, peak - near) + offset
    edges = (
        _Edge(to_near, jnp.where(narrow, even - odd, at_near) * inverse),
        _Edge(width - to_near, jnp.where(narrow, even + odd, at_far) * inverse),
    )
    low, high = (
        _Edge(*(jnp.where(mirrored, b, a) for a, b in zip(*pair, strict=True)))
        for pair in (edges, edges[::-1])
    )
    return moments, low, high
