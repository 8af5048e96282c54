"""The correction of a `Bank`: each reading splits its own group's mixture, which is then reduced.

With x = mean + root @ e, an output is z = constant + a'e + v. Take d orthonormal `axes` of e: the
first along a, and the others spanning what the group's mixture knows most about. The other
coordinates of e are independent of these and of z, so the correction is that of a mixture of d
states. Its mean mu and covariance F F' then go into the belief,

    mean += root @ axes @ mu,        root += root @ axes @ (F - I) @ axes',

which leaves the mixture standardised again, and carries the other groups' along.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._filters.gsf.correction import Output, split_exactly
from jaxqgsf._filters.gsf.plan import Plan
from jaxqgsf._filters.gsf.sensors import surprises
from jaxqgsf._filters.method import Corrected, Step
from jaxqgsf._gaussian import householder, linalg
from jaxqgsf._gaussian.arithmetic import at_least, epsilon, rsqrt, tiny
from jaxqgsf._gaussian.bank import Bank, remainder
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import KEEP_CHOICES, kept, reduce_on_lattice
from jaxqgsf._model.cells import Bounds
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel

# The least variance in a mixture's means is found to about one part in 2**this.
_SQUARINGS = 7


class _Reading(NamedTuple):
    """z = row @ x + v. With a dense R, x has the noises too, and `noise` picks v from them."""

    row: Float[Array, " n"]
    noise: Float[Array, " *p"]
    cell: Bounds
    group: Int[Array, ""]


class _Split(NamedTuple):
    """The corrected mixture, standardised by its `mean` and `root` along `axes`.

    With a dense R, those two end with the noise, in its own deviations.
    """

    shape: Components
    axes: Float[Array, "n d"]
    mean: Float[Array, " d"]
    root: Float[Array, "d d"]
    log_likelihood: Float[Array, ""]
    impossible: Bool[Array, ""]


# With a dense R, the noises join x as further rows of its mean and root. They are taken to be
# Gaussian given x, and this is their covariance given x.
_Carry = tuple[Bank, Float[Array, "p p"] | None]


def correct_bank(bank: Bank, step: Step, plan: Plan) -> Corrected:
    """Equations (18) to (22) of the paper and the reduction, for each output in turn."""
    (p, n), R = step.C.shape, step.R
    if step.independent:
        carry, rows, noises = (bank, None), step.C, linalg.diagonal(R)
    else:
        mean, root = jnp.pad(bank.mean, (0, p)), jnp.pad(bank.root, ((0, p), (0, 0)))
        carry, noises = (bank._replace(mean=mean, root=root), R), linalg.identity(R)
        rows = jnp.concatenate([step.C, noises], axis=1)
    readings = _Reading(rows, noises, step.bounds, bank.groups)

    def absorb(state: tuple[_Carry, Array], _: None) -> tuple[tuple[_Carry, Array], tuple]:
        carry, waiting = state
        k = _most_surprising(carry, readings, waiting) if p > 1 else 0
        reading = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, k, 0, False), readings)
        carry, (log_likelihood, impossible) = _absorb(plan, carry, reading)
        this = jnp.arange(p) == k
        return (carry, waiting & ~this), (log_likelihood, this & impossible)

    # A gradient works each split out again: storing its parts is slower, and far larger.
    absorb = jax.checkpoint(absorb, prevent_cse=False, policy=KEEP_CHOICES)
    start = loops.varying_like((carry, jnp.ones(p, bool)), readings)
    ((bank, _), _), (log_likelihoods, impossible) = loops.scan(absorb, start, length=p)
    bank = bank._replace(mean=bank.mean[:n], root=bank.root[:n])
    return Corrected(bank, log_likelihoods.sum(), {"impossible": impossible.any(0)})


def _most_surprising(carry: _Carry, readings: _Reading, waiting: Bool[Array, " p"]) -> Array:
    (bank, left), rows = lax.stop_gradient((carry, readings.row))
    n = bank.root.shape[1]
    means, roots = (linalg.apply(rows[:, :n], x[:n]) for x in (bank.mean, bank.root))
    noises = readings.noise
    if left is not None:
        means, roots, noises = means + bank.mean[n:], roots + bank.root[n:], linalg.diagonal(left)
    surprise = surprises(readings.cell, means, (roots * roots).sum(1) + noises)
    # Whatever is NaN or infinite must still have its turn.
    least = jnp.finfo(surprise.dtype).min
    return kept(jnp.where(waiting, jnp.where(surprise > least, surprise, least), -jnp.inf).argmax())


def _absorb(plan: Plan, carry: _Carry, reading: _Reading) -> tuple[_Carry, tuple]:
    (bank, left), seen = carry, reading.cell.seen
    shared = None if left is None else (left * reading.noise[None]).sum(1)
    noise = reading.noise if shared is None else (shared * reading.noise).sum()
    loadings, parents = own = jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, reading.group, 0, False), (bank.loadings, bank.shapes)
    )
    split = kernel(lambda: _split(bank, loadings, parents, reading, noise, plan))
    d, turned = split.axes.shape[1], linalg.apply(bank.root, split.axes)

    def updated() -> _Carry:
        shift = linalg.apply(turned, split.mean[:d])
        along = linalg.apply(turned, split.root[:d, :d])
        rest = None
        if left is not None and shared is not None:
            gain = shared * rsqrt(jnp.where(noise > 0, noise, 1))
            moved = jnp.pad(gain, (len(shift) - len(gain), 0))
            shift += moved * split.mean[d]
            along += linalg.outer(moved, split.root[d, :d])
            rest = left + jnp.where(seen, split.root[d, d] ** 2 - 1, 0) * linalg.outer(gain, gain)

        def put(every: Array, new: Array, old: Array) -> Array:
            new = jnp.where(seen, new, old)
            return lax.dynamic_update_index_in_dim(every, new, reading.group, 0)

        mean = bank.mean + jnp.where(seen, shift, 0)
        root = jnp.where(seen, _replaced(bank.root, turned, along, split.axes), bank.root)
        each = jax.tree.map(put, (bank.loadings, bank.shapes), (split.axes, split.shape), own)
        return Bank(mean, root, each[0], each[1], bank.groups), rest

    return kernel(updated), (jnp.where(seen, split.log_likelihood, 0), seen & split.impossible)


def _replaced(
    root: Float[Array, "rows n"],
    old: Float[Array, "rows d"],
    new: Float[Array, "rows d"],
    axes: Float[Array, "n d"],
) -> Float[Array, "rows n"]:
    """`root` with its part along the axes replaced. That may be far smaller than what it was."""
    if len(axes) == axes.shape[1]:
        return linalg.apply(new, axes.T)
    across = root - linalg.apply(old, axes.T)
    rounding = lax.stop_gradient(linalg.apply(across, axes))
    return across + linalg.apply(new - rounding, axes.T)


def _split(
    bank: Bank,
    loadings: Float[Array, "n d"],
    shape: Components,
    reading: _Reading,
    noise: Float[Array, ""],
    plan: Plan,
) -> _Split:
    terms, predicted = reading.row[:, None] * bank.root, (reading.row * bank.mean).sum()
    direction, eps, d = terms.sum(0), epsilon(noise), len(shape.means)
    # Not a jitter: a variance below the rounding error of its own terms is only that error.
    rounding = 4 * eps * (terms * terms).sum() + (eps * predicted) ** 2 + tiny(noise) ** 2
    noise += lax.stop_gradient(at_least(rounding - (direction * direction).sum() - noise, 0))

    axes, seen = _axes(direction, noise, loadings, shape)
    row, cell = (axes * direction[:, None]).sum(0), reading.cell.shifted(-predicted)
    if reading.noise.ndim:
        seen = jnp.pad(seen, ((0, 1), (0, 0)))
        sd = jnp.where(noise > 0, noise * rsqrt(jnp.where(noise > 0, noise, 1)), 0)
        row, noise = jnp.concatenate([row, sd[None]]), 0 * noise
    parents = shape.mapped(seen, jnp.zeros_like(seen[:, 0]), remainder(seen))
    children, *found = split_exactly(parents, Output(row, noise, None, cell), plan.indicator, pooled=False)

    mean, cov = children.moments()
    # After an exact reading, what is left of z is rounding. Its place goes to a standard normal.
    factor = linalg.factor(
        linalg.restricted(cov, linalg.diagonal(cov) > (8 * eps) ** 2 * (1 + mean**2))
    )
    eye, whitener = linalg.identity(cov[:d, :d]), factor.whitener[:d, :d]
    filler = jnp.where(factor.positive[None, :d], 0, eye)
    shape = reduce_on_lattice(children.leading(d), plan.passes, eye[0])
    shape = shape._replace(means=shape.means - mean[:d, None]).mapped(whitener, 0 * eye[0], filler)
    return _Split(shape, axes, mean, factor.root, *found)


def _axes(
    direction: Float[Array, " n"], noise: Array, loadings: Float[Array, "n d"], shape: Components
) -> tuple[Float[Array, "n d"], Float[Array, "d d"]]:
    """The axes, and the covariance of the coordinates along them with the mixture's own."""
    n, d = loadings.shape
    squared = lax.stop_gradient((direction * direction).sum() + epsilon(noise) * noise)
    unit = direction * rsqrt(squared + tiny(noise) ** 2)
    if n == d:
        # Any basis of the whole space is exact, so this one needs no derivative.
        turn = householder.reflector(lax.stop_gradient(unit), 0, 0.5)
        axes = householder.reflected(turn, linalg.identity(loadings))
        return axes, linalg.apply(axes.T, loadings)
    resolved = _without_least_resolved(lax.stop_gradient(shape))
    axes = householder.basis(jnp.concatenate([unit[:, None], linalg.apply(loadings, resolved)], axis=1))
    return axes, (axes[:, :, None] * loadings[:, None]).sum(0)


def _without_least_resolved(shape: Components) -> Float[Array, "d d-1"]:
    """A basis of all but the direction in which the means spread least: the most Gaussian one."""
    within = (shape.weights[None, None] * shape.covs).sum(2)

    def square(matrix: Array, _: None) -> tuple[Array, None]:
        matrix = linalg.apply(matrix, matrix)
        return matrix / (linalg.diagonal(matrix).sum() + tiny(matrix)), None

    power = loops.scan(square, within, length=_SQUARINGS)[0]
    least = linalg.apply(power, linalg.generic(len(power), 1, power.dtype)[:, 0])
    turn = householder.reflector(least, 0, tiny(least))
    return householder.reflected(turn, linalg.identity(power))[:, 1:]
