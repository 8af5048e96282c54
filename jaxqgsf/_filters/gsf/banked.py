"""The correction of a `Bank`: each reading splits its own group's mixture, which is then reduced.

With x = mean + root @ e, an output is z = constant + a'e + v. Take d orthonormal `axes` of e: the
first along a, and the others spanning what the group's mixture knows most about. The other
coordinates of e are independent of these and of z, so the correction is that of a mixture of d
states. Its mean mu and covariance F F' then go into the belief,

    mean += root @ axes @ mu,        root += root @ axes @ (F - I) @ axes',

which leaves the mixture standardised again, and carries the other groups' along.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._filters.gsf.correction import split_exactly
from jaxqgsf._filters.gsf.plan import Plan
from jaxqgsf._filters.gsf.readings import (
    Absorbed,
    Output,
    Reading,
    Split,
    absorb_in_turn,
    taken,
)
from jaxqgsf._filters.gsf.sensors import surprise_in, surprises
from jaxqgsf._filters.gsf.tape import BankTape, reading_tape
from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import householder, linalg
from jaxqgsf._gaussian.arithmetic import at_least, epsilon, rsqrt, tiny
from jaxqgsf._gaussian.bank import Bank, remainder
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import KEEP_SUMS, kept, reduce_on_lattice
from jaxqgsf._xla.kernel import kernel

# The power iteration resolves eigenvalues that differ by about one part in 2**this.
_SQUARINGS = 7


class _View(NamedTuple):
    """All that one reading changes: the bank's moments, and its own group's mixture.

    With a dense R, the noises join x as further rows of its mean and root. They are taken to be
    Gaussian given x, and `noises` is their covariance given x.
    """

    mean: Float[Array, " n"]
    root: Float[Array, "n n"]
    noises: Float[Array, "p p"] | None
    loadings: Float[Array, "n d"]
    shape: Components


class _State(NamedTuple):
    """The first three fields of a `_View`, and the last two for all groups."""

    moments: tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "p p"] | None]
    groups: tuple[Float[Array, "G n d"], Components]


def correct_bank(bank: Bank, step: Step, plan: Plan) -> Correction:
    """Equations (18) to (22) of the paper and the reduction, for each reading in turn."""
    (p, n), R = step.C.shape, step.R
    if step.independent:
        moments, rows, noises = (bank.mean, bank.root, None), step.C, linalg.diagonal(R)
    else:
        # x has the noises too, and an output's `noise` picks its own from them.
        moments = jnp.pad(bank.mean, (0, p)), jnp.pad(bank.root, ((0, p), (0, 0))), R
        noises = linalg.identity(R)
        rows = jnp.concatenate([step.C, noises], axis=1)
    outputs = Output(rows, noises, None, step.bounds)
    # A gradient works each split out again: storing its parts is slower, and far larger.
    absorb = functools.partial(_absorb, plan, step.keeps_tape)
    absorb = jax.checkpoint(absorb, prevent_cse=False, policy=KEEP_SUMS)

    def in_its_group(state: _State, reading: Reading) -> tuple[_State, Absorbed]:
        view, outcome = absorb(_View(*state.moments, *taken(state.groups, reading.extra)), reading)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=reading.extra, axis=0)
        return _State(view[:3], jax.tree.map(put, state.groups, view[3:])), outcome

    choose = functools.partial(_most_surprising, outputs) if p > 1 else None
    start = _State(moments, (bank.loadings, bank.shapes))
    readings = Reading(outputs, jnp.eye(p, dtype=bool), bank.groups)
    end, outcomes = kernel(lambda: absorb_in_turn(in_its_group, start, readings, choose))
    (mean, root, _), (loadings, shapes) = end
    corrected = Bank(mean[:n], root[:n], loadings, shapes, bank.groups)
    return outcomes.correction(corrected, outcomes.tape)


def _most_surprising(readings: Output, state: _State, waiting: Bool[Array, " p"]) -> Int[Array, ""]:
    mean, root, noises = state.moments
    n = root.shape[1]
    mean, root, noises, readings = lax.stop_gradient((mean, root, noises, readings))
    means, roots = (linalg.apply(readings.row[:, :n], x[:n]) for x in (mean, root))

    def chosen() -> Array:
        if noises is None:
            moments = means, (roots * roots).sum(1) + readings.noise
        else:
            moments = means + mean[n:], ((roots + root[n:]) ** 2).sum(1) + linalg.diagonal(noises)
        surprise, least = surprises(readings.cell, *moments), jnp.finfo(mean.dtype).min
        # Whatever is NaN or infinite must still be chosen in the end.
        return jnp.where(waiting, jnp.where(surprise > least, surprise, least), -jnp.inf).argmax()

    return kept(kernel(chosen))


def _absorb(plan: Plan, keeps_tape: bool, view: _View, given: Reading) -> tuple[_View, Absorbed]:
    """The view after one reading. A missing one only rotates the mixture onto the new axes."""
    reading, sensor, group = given
    left, d, seen = view.noises, len(view.shape.means), reading.cell.seen
    shared = None if left is None else (left * reading.noise[None]).sum(1)
    noise = reading.noise if shared is None else (shared * reading.noise).sum()
    axes, loadings, parents, split, surprise = kernel(lambda: _split(view, reading, noise, plan))
    # The first axis is the output's.
    normal, passes = linalg.identity(axes[:d])[0], plan.passes_for(reading.cell)
    merge = reduce_on_lattice(split.children.leading(d), plan.used, passes, normal)
    rotated = _along(view.root, axes)

    def updated() -> tuple[_View, Array, Array]:
        # With a dense R, these two end with the noise, in its own deviations.
        mean, root, shape = _standardised(merge.merged, *split.children.moments())
        shift, along = linalg.apply(rotated, mean[:d]), linalg.apply(rotated, root[:d, :d])
        rest = None
        if left is not None and shared is not None:
            gain = shared * rsqrt(jnp.where(noise > 0, noise, 1))
            moved = jnp.pad(gain, (len(shift) - len(gain), 0))
            shift += moved * mean[d]
            along += linalg.outer(moved, root[d, :d])
            rest = left + (root[d, d] ** 2 - 1) * linalg.outer(gain, gain)
        whole_root = _replaced(view.root, rotated, along, axes)
        read = _View(view.mean + shift, whole_root, rest, axes, shape), mean[:d], root[:d, :d]
        same = view._replace(loadings=axes, shape=parents)
        unread = same, 0 * mean[:d], linalg.identity(loadings)
        return jax.tree.map(functools.partial(jnp.where, seen), read, unread)

    new, *moments = kernel(updated)
    merged = reading_tape(merge, seen, reading.cell, sensor)
    tape = BankTape(merged, group, view.shape, axes, loadings, *moments)
    return new, Absorbed(*split[1:], surprise, tape if keeps_tape else None)


def _standardised(
    shape: Components, mean: Float[Array, " e"], cov: Float[Array, "e e"]
) -> tuple[Float[Array, " e"], Float[Array, "e e"], Components]:
    """The mean, a root of the covariance, and the first d coordinates standardised by them."""
    d, eps = len(shape.means), epsilon(mean)
    # After an exact reading, what is left of z is rounding. Its place goes to a standard normal.
    resolved = linalg.diagonal(cov) > (8 * eps) ** 2 * (1 + mean**2)
    factor = linalg.factor(linalg.restricted(cov, resolved))
    filler = jnp.where(factor.positive[None, :d], 0, linalg.identity(cov[:d, :d]))
    centred = shape._replace(means=shape.means - mean[:d, None])
    return mean, factor.root, centred.mapped(factor.whitener[:d, :d], 0 * filler[0], filler)


def _along(root: Float[Array, "rows n"], axes: Float[Array, "n d"]) -> Float[Array, "rows d"]:
    """`root @ axes`, written out whatever n is, so that it can be part of a kernel."""
    return (root[:, :, None] * axes[None]).sum(1)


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
    rounding = lax.stop_gradient(_along(across, axes))
    return across + linalg.apply(new - rounding, axes.T)


def _split(
    view: _View, reading: Output, noise: Float[Array, ""], plan: Plan
) -> tuple[Float[Array, "n d"], Float[Array, "d d"], Components, Split, Float[Array, ""]]:
    """What `_axes` gives, the parents along those axes, their split, and the reading's surprise.

    With a dense R, the children have the noise too.
    """
    terms, predicted = reading.row[:, None] * view.root, (reading.row * view.mean).sum()
    direction, eps = terms.sum(0), epsilon(noise)
    # Not a jitter: a variance below the rounding error of its own terms is only that error.
    rounding = 4 * eps * (terms * terms).sum() + (eps * predicted) ** 2 + tiny(noise) ** 2
    noise += lax.stop_gradient(at_least(rounding - (direction * direction).sum() - noise, 0))

    axes, loadings = _axes(direction, noise, view.loadings, view.shape)
    seen, d = loadings, len(loadings)
    row, cell = (axes * direction[:, None]).sum(0), reading.cell.shifted(-predicted)
    if reading.noise.ndim:
        seen = jnp.pad(seen, ((0, 1), (0, 0)))
        sd = jnp.where(noise > 0, noise * rsqrt(jnp.where(noise > 0, noise, 1)), 0)
        row, noise = jnp.concatenate([row, sd[None]]), 0 * noise
    parents = view.shape.mapped(seen, jnp.zeros_like(seen[:, 0]), remainder(seen))
    output = Output(row, noise, None, cell)
    split = split_exactly(parents, output, plan.indicator, pooled=False)
    return axes, loadings, parents.leading(d), split, surprise_in(parents, output, split)


def _axes(
    direction: Float[Array, " n"], noise: Array, loadings: Float[Array, "n d"], shape: Components
) -> tuple[Float[Array, "n d"], Float[Array, "d d"]]:
    """The axes, and the covariance of the coordinates along them with the mixture's own."""
    n, d = loadings.shape
    squared = lax.stop_gradient((direction * direction).sum() + epsilon(noise) * noise)
    unit = direction * rsqrt(squared + tiny(noise) ** 2)
    if n == d:
        # Any basis of the whole space is exact, so this one needs no derivative.
        reflector = householder.reflector(lax.stop_gradient(unit), 0, 0.5)
        axes = householder.reflected(reflector, linalg.identity(loadings))
        return axes, linalg.apply(axes.T, loadings)
    resolved = _without_least_resolved(lax.stop_gradient(shape))
    axes = householder.basis(
        jnp.concatenate([unit[:, None], linalg.apply(loadings, resolved)], axis=1)
    )
    return axes, (axes[:, :, None] * loadings[:, None]).sum(0)


def _without_least_resolved(shape: Components) -> Float[Array, "d d-1"]:
    """A basis of all but the direction in which the means spread least: the most Gaussian one."""
    within = (shape.weights[None, None] * shape.covs).sum(2)

    power = linalg.normalised_power(within, _SQUARINGS)
    least = linalg.apply(power, linalg.generic(len(power), 1, power.dtype)[:, 0])
    reflector = householder.reflector(least, 0, tiny(least))
    return householder.reflected(reflector, linalg.identity(power))[:, 1:]
