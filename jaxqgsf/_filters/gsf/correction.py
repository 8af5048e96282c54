"""The split of `paper.py`, made accurate for any cell and any prediction."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxqgsf._arrays import cast
from jaxqgsf._filters.gsf.readings import Output, Split
from jaxqgsf._gaussian.arithmetic import (
    at_least,
    at_most,
    clip,
    divide,
    epsilon,
    held_fixed,
    polynomial,
    rsqrt,
    tiny,
)
from jaxqgsf._gaussian.children import Children, along_the_line
from jaxqgsf._gaussian.components import Components, reweigh
from jaxqgsf._indicator.indicator import Indicator
from jaxqgsf._model.cells import Bounds

# In deviations. Further out, a child has no weight beside an outlier.
_FARTHEST = 40.0


def split_exactly(
    parents: Components, output: Output, indicator: Indicator, *, pooled: bool
) -> Split:
    """The correction with two departures from the paper.

    The indicator is laid over the window of the cell where z can be, not over all of it, which
    copes with open ends and with predictions narrower than its components. And each parent's
    children are shifted and scaled to have, together, its exact truncated mass, mean and variance.

    Each parent has a window of its own. With `pooled` they all share the mixture's, so that
    children with the same index agree on z.
    """
    indicator = cast(indicator, parents.means.dtype)
    z, cell = output.given(parents), output.cell
    exact = cell.truncate(z.mean, z.inverse_sd)
    mass = exact.mass * jnp.where(cell.width > 0, 1, z.inverse_sd)
    weights, log_likelihood, impossible = reweigh(parents.weights * mass, exact.exponent)
    outlier, true, kept = None, 1, weights
    if cell.outlier is not None:
        log_likelihood, outlier, true = cell.outlier.mixed(log_likelihood)
        kept = true * weights + outlier * parents.weights

    # No weight is left quite zero, so that every group of children has a mean. Parents that rest on
    # this floor survive readings that rule them out, and never forget: their derivatives can grow
    # tenfold a step, until they outweigh the floor's smallness. So they are given none.
    floor = tiny(weights)
    z, exact, means = jax.tree.map(lambda x: held_fixed(x, kept < floor), (z, exact, parents.means))

    mean, variance = z.mean, z.sd**2
    if pooled:
        mean = (weights * z.mean).sum()
        variance = (weights * ((z.mean - mean) ** 2 + variance)).sum()
    else:
        # A derivative holds the window still against the cell, so that a change of the parent only
        # reweighs its children. Carried along with it, they make a slow state's derivative explode.
        mean, variance, centre = lax.stop_gradient((mean, variance, cell.centre))
        mean += cell.centre - centre
    start, width = _window(mean, variance, cell, indicator.components)

    # From here the window is [0, 1]. A parent far outside it has no weight, and the bounds only
    # keep its numbers finite.
    scale = at_most(width * z.inverse_sd, 1e4)
    position = divide(z.mean - start + z.sd * exact.mean, jnp.where(width > 0, width, 1))
    fall = exact.mean if cell.decay is None else exact.mean + cell.decay * z.sd
    shares, offsets, variances = _multiply(
        indicator.weights[None] + tiny(mass),
        indicator.means[None] - clip(position, 0, 1)[:, None],
        indicator.variances[None],
        clip(-fall * scale, -30, 30)[:, None],
        (scale * scale)[:, None],
    )

    total, offset, spread = along_the_line(shares, offsets, variances)
    stretch = jnp.sqrt(at_least(exact.variance, tiny(mass))) * rsqrt(at_least(spread, 1e-12))
    children = Children(
        divide(weights + floor, total),
        means + z.directions * (exact.mean - stretch * offset)[None],
        z.directions * stretch[None],
        z.residuals,
        shares,
        offsets,
        variances,
    )
    if outlier is None:
        return Split(children, log_likelihood, impossible)

    # The bound keeps the moments of such a child in scale.
    centre = jnp.where(outlier > 0, clip(exact.mean, -_FARTHEST, _FARTHEST), exact.mean)
    inside = (
        true * children.weights[:, None] * shares,
        stretch[:, None] * (offsets - offset[:, None]),
        (stretch * stretch)[:, None] * variances,
    )
    ones = jnp.ones_like(centre)
    moments = (jnp.where(outlier > 0, x, 0) for x in (-centre, ones))
    parent = outlier * parents.weights, *moments
    centres = means + z.directions * centre[None]
    lines = _with_outlier_child(inside, parent, pooled)
    children = Children(ones, centres, z.directions, z.residuals, *lines)
    return Split(children, log_likelihood, impossible & (outlier == 0))


def _with_outlier_child(
    inside: tuple[Array, ...], parent: tuple[Array, ...], pooled: bool
) -> tuple[Array, ...]:
    """Shares, offsets and variances, with the unchanged parent as a last child for an outlier.

    With `pooled` there must still be K, so two in the middle of the cell are merged to make room.
    """
    shares, *rest = (
        jnp.concatenate([x, y[:, None]], 1) for x, y in zip(inside, parent, strict=True)
    )
    every, at = (shares + tiny(shares), *rest), max(inside[0].shape[1] // 2 - 1, 0)
    if not pooled:
        return every
    pair = along_the_line(*(x[:, at : at + 2] for x in every))
    return tuple(
        jnp.concatenate([x[:, :at], one[:, None], x[:, at + 2 :]], 1)
        for x, one in zip(every, pair, strict=True)
    )


def _window(mean: Array, variance: Array, cell: Bounds, components: int) -> tuple[Array, Array]:
    """Start and width of the part of the cell in which z's density is not negligible.

    That is judged by the prediction's fall from its highest point in the cell. A few posterior
    deviations would not do: against an edge the tail is exponential, and the next surprising
    reading depends on it.
    """
    # In deviations. More components can afford to reach further.
    reach = min(3.5 + components / 8, 5)
    squared = reach**2 * variance
    mean = mean if cell.decay is None else mean - cell.decay * variance
    highest = clip(mean, cell.lower, cell.upper)
    gap = jnp.abs(highest - mean)
    radius = divide(squared, gap + jnp.sqrt(gap * gap + squared))
    start = at_least(highest - radius, cell.lower)
    return start, at_least(at_most(highest + radius, cell.upper) - start, 0)


_Product = tuple[Float[Array, "M K"], Float[Array, "M K"], Float[Array, "M K"]]


@jax.custom_jvp
def _multiply(
    beta: Float[Array, "1 K"],
    rho: Float[Array, "M K"],
    phi: Float[Array, "1 K"],
    slope: Float[Array, "M 1"],
    precision: Float[Array, "M 1"],
) -> _Product:
    """Mass, mean and variance of beta N(t; rho, phi) exp(slope t - precision t**2 / 2).

    That is an indicator component times a parent's density, in a form that stays exact in a far
    tail and in a window of no width, where the parent's mean and variance would not.
    """
    shrink = 1 / (1 + precision * phi)
    exponent = shrink * (rho * (slope - 0.5 * precision * rho) + 0.5 * slope * slope * phi)
    bound = -math.log(epsilon(rho))
    shares = beta * jnp.sqrt(shrink) * _nearly_exp(clip(exponent, -bound, bound))
    return shares, shrink * (rho + slope * phi), shrink * phi


def _multiply_jvp(primals: PyTree, tangents: PyTree) -> tuple[_Product, _Product]:
    # Closed forms, a third of the work of differentiating each step.
    beta, _, _, slope, precision = primals
    shares, mean, variance = product = _multiply(*primals)
    shrink, gradient = 1 - precision * variance, slope - precision * mean
    by_argument = (
        (1 / beta, None, None),
        (gradient, shrink, None),
        (0.5 * (gradient * gradient - precision * shrink), shrink * gradient, shrink * shrink),
        (mean, variance, None),
        (-0.5 * (mean * mean + variance), -mean * variance, -variance * variance),
    )
    given = [x for x in zip(by_argument, tangents, strict=True) if type(x[1]) is not SymbolicZero]
    growth, d_mean, d_variance = (
        sum((rates[k] * d for rates, d in given if rates[k] is not None), jnp.zeros_like(mean))
        for k in range(3)
    )
    return product, (shares * growth, d_mean, d_variance)


_multiply.defjvp(_multiply_jvp, symbolic_zeros=True)


def _nearly_exp(x: Array) -> Array:
    """Within 3e-6 of exp(x) for |x| < 10, at half the cost. The indicator is far rougher."""
    value = polynomial([128.0**-k / math.factorial(k) for k in range(5)], x)
    for _ in range(7):
        value = value * value
    return value
