"""The correction of a single mixture: split it on each output in turn, and reduce it.

Where a sensor is nonlinear, each component is first cut into pieces, and each piece is given the
sensor's value as one more coordinate. The reading is linear in that.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._filters.gsf.correction import Output, Split, split_exactly, with_noises
from jaxqgsf._filters.gsf.grouping import group_by_index, group_by_kl
from jaxqgsf._filters.gsf.plan import Plan
from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._filters.gsf.sensors import surprise_in, surprises
from jaxqgsf._filters.gsf.trail import Absorbed, MixtureTrail, absorbed, merge_by
from jaxqgsf._filters.method import Corrected, Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import KEEP_SUMS, Merge, kept, reduce_mixture, reduce_on_lattice
from jaxqgsf._gaussian.merge import merge_greedily
from jaxqgsf._gaussian.mixture import returned, to_mixture
from jaxqgsf._gaussian.regression import count_pieces, pieces_of, split
from jaxqgsf._gaussian.stencil import Curve
from jaxqgsf._model.model import Model
from jaxqgsf._model.series import first_output
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel

_GROUPINGS = {"group": group_by_index, "kl": group_by_kl}


def first_mixture(prior: Components, model: Model, count: int) -> Components:
    """A prior is often far wider than any later belief, so the spare slots go to splitting it."""
    output = model._curves and model._curves.output
    if output and len(prior.weights) == 1 < count:
        n, R = len(prior.means), model.R if model.R.ndim == 2 else model.R[:1].sum(0)
        curve, pieces = first_output(model, prior), count_pieces(n, count)
        prior = split(prior, curve, n, lambda own: R[..., None] + 1e-3 * own, pieces)[0]
    if len(prior.weights) > count:
        return reduce_mixture(prior, count).merged
    return prior.unshared().padded(count)


def correct_mixture(belief: Components, step: Step, plan: Plan) -> Corrected:
    """Equations (18) to (22) of the paper and the reduction, for each output in turn."""
    (p, n), order = step.C.shape, None
    if plan.passes and p == 2 and step.system.h is None:
        mean, cov = belief.moments()
        variances = (linalg.apply(step.C, cov) * step.C).sum(1) + linalg.diagonal(step.R)
        first, second = surprises(step.bounds, linalg.apply(step.C, mean), variances)
        order = functools.partial(_swapped, kept(second > first))
        system = step.system._replace(C=order(step.C), R=order(order(step.R).T))
        step = step._replace(system=system, bounds=jax.tree.map(order, step.bounds))

    joint, outputs = with_noises(belief, step)
    absorb = functools.partial(_absorb, plan, step.system.h, n, step.trail is not None)
    # A gradient works each split out again: storing its parts is slower, and far larger.
    absorb = jax.checkpoint(absorb, prevent_cse=False, policy=KEEP_SUMS)
    sensors = jnp.eye(p, dtype=bool)
    each = outputs, jnp.arange(p), linalg.diagonal(step.R), order(sensors) if order else sensors
    joint, ((log_likelihoods, impossible), surprise, readings) = loops.scan(absorb, joint, each)
    belief = Components(joint.weights, joint.means[:n], joint.covs[:n, :n])
    faults = {"impossible": order(impossible) if order else impossible}
    trail = readings and MixtureTrail(readings, joint if len(joint.means) > n else None)
    return Corrected(belief, log_likelihoods.sum(), faults, None, surprise.sum(), trail)


def _swapped(swap: Bool[Array, ""], pair: Array) -> Array:
    return jnp.where(swap, jnp.stack([pair[1], pair[0]]), pair)


def _absorb(
    plan: Plan,
    curve: Curve | None,
    n: int,
    leaves_trail: bool,
    belief: Components,
    given: tuple[Output, Int[Array, ""], Float[Array, ""], Bool[Array, " p"]],
) -> tuple[Components, tuple[tuple[Array, Array], Array, Absorbed | None]]:
    (output, channel, noise, sensor), d = given, len(belief.means)
    parents, normal = belief, output.row[:n]
    if curve is not None:
        (parents, output), normal = _with_sensor(belief, output, curve, channel, noise, n), None

    def split() -> tuple[Split, Array]:
        found = split_exactly(parents, output, plan.indicator, pooled=not plan.passes)
        return found, surprise_in(parents, output, found)

    found, surprise = kernel(split) if plan.passes else split()
    children = found.children.leading(d)
    if plan.passes:
        merge = reduce_on_lattice(children, plan.used, plan.passes_for(output.cell), normal, n)
    else:
        merge = _reduce(plan, children, leaves_trail)
    corrected, outcome = unless_unread(merge.merged, belief, found, output)
    trail = absorbed(merge._replace(merged=corrected), is_used(found, output), output.cell, sensor)
    return corrected, (outcome, surprise, trail if leaves_trail else None)


def _reduce(plan: Plan, children: Children, leaves_trail: bool) -> Merge:
    count, indices, reduction = plan.used, plan.indicator.components, plan.reduction
    if not isinstance(reduction, Reduction) and count % indices == 0:
        return _GROUPINGS[reduction](children)

    def reduce(expanded: Components) -> Components:
        if isinstance(reduction, Reduction):
            found, hook = reduction.reduce(to_mixture(expanded), count), type(reduction).__name__
            return returned(found, f"{hook}.reduce", expanded, count)
        members = (jnp.arange(count * indices) % indices)[None] == jnp.arange(indices)[:, None]
        return merge_greedily(expanded.merged(members), count)

    return merge_by(reduce, children, leaves_trail)


def is_used(found: Split, output: Output) -> Bool[Array, ""]:
    """Not a reading that is missing, nor one that is surely an outlier.

    Merging the outlier's children would lose their parents' shape.
    """
    if (junk := output.cell.junk) is None:
        return output.cell.seen
    doubted = junk.share_of(found.log_likelihood) < 1 - epsilon(found.log_likelihood) ** 0.75
    return output.cell.seen & doubted


def unless_unread(
    corrected: Components, unchanged: Components, found: Split, output: Output
) -> tuple[Components, tuple[Array, Array]]:
    """The belief, the log-likelihood and the fault, for a reading that may be missing."""
    used, seen = is_used(found, output), output.cell.seen

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(used, new, old.reshape(new.shape)).reshape(old.shape)

    weights, means, covs = map(choose, corrected, unchanged)
    corrected = Components(weights, means, linalg.upper_half(covs))
    return corrected, (jnp.where(seen, found.log_likelihood, 0), seen & found.impossible)


def _with_sensor(
    belief: Components, output: Output, curve: Curve, channel: Array, noise: Array, n: int
) -> tuple[Components, Output]:
    """The belief in pieces, with the sensor's value as a last coordinate, and its output."""
    rounding = output.cell.span**2 / 12

    def judge(own: Array) -> Array:
        return noise + own * (rounding / (own + rounding + tiny(own) ** 2))

    pieces = pieces_of(belief, Partial(_channel, curve, channel, output.cell.seen), n, judge)
    coupling = None if output.coupling is None else jnp.pad(output.coupling, (0, 1))
    row = jnp.pad(output.row, (0, 1), constant_values=1)
    return pieces.joint(), output._replace(row=row, coupling=coupling)


def _channel(curve: Curve, channel: Array, seen: Array, x: Array) -> Array:
    """A sensor that was not read need not be defined."""
    return jnp.where(seen, lax.dynamic_index_in_dim(curve(x), channel), 0)
