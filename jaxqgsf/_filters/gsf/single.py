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
from jaxqgsf._filters.gsf.sensors import surprises
from jaxqgsf._filters.method import Corrected, Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import KEEP_SUMS, kept, reduce_mixture, reduce_on_lattice
from jaxqgsf._gaussian.merge import merge_greedily
from jaxqgsf._gaussian.mixture import returned, to_mixture
from jaxqgsf._gaussian.regression import count_pieces, pieces_of, split
from jaxqgsf._gaussian.stencil import Curve
from jaxqgsf._model.functions import Driven
from jaxqgsf._model.model import Model, sizes
from jaxqgsf._xla import loops
from jaxqgsf._xla.kernel import kernel

_GROUPINGS = {"group": group_by_index, "kl": group_by_kl}


def first_mixture(prior: Components, model: Model, count: int) -> Components:
    """A prior is often far wider than any later belief, so the spare slots go to splitting it."""
    output = model._curves and model._curves.output
    if output and len(prior.weights) == 1 < count:
        lengths, R = sizes(model), model.R if model.R.ndim == 2 else model.R[:1].sum(0)
        u = jnp.zeros(lengths["m"], R.dtype) if "m" in lengths else None
        curve = Driven(output, u)
        n, pieces = lengths["n"], count_pieces(lengths["n"], count)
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
    absorb = functools.partial(_absorb, plan, step.system.h, n)
    # A gradient works each split out again: storing its parts is slower, and far larger.
    absorb = jax.checkpoint(absorb, prevent_cse=False, policy=KEEP_SUMS)
    each = outputs, jnp.arange(p), linalg.diagonal(step.R)
    joint, (log_likelihoods, impossible) = loops.scan(absorb, joint, each)
    belief = Components(joint.weights, joint.means[:n], joint.covs[:n, :n])
    faults = {"impossible": order(impossible) if order else impossible}
    return Corrected(belief, log_likelihoods.sum(), faults)


def _swapped(swap: Bool[Array, ""], pair: Array) -> Array:
    return jnp.where(swap, jnp.stack([pair[1], pair[0]]), pair)


def _absorb(
    plan: Plan,
    curve: Curve | None,
    n: int,
    belief: Components,
    given: tuple[Output, Int[Array, ""], Float[Array, ""]],
) -> tuple[Components, tuple[Array, Array]]:
    (output, channel, noise), d = given, len(belief.means)
    parents, normal = belief, output.row[:n]
    if curve is not None:
        (parents, output), normal = _with_sensor(belief, output, curve, channel, noise, n), None

    def split() -> Split:
        return split_exactly(parents, output, plan.indicator, pooled=not plan.passes)

    found = kernel(split) if plan.passes else split()
    children = found.children.leading(d)
    if plan.passes:
        passes = plan.passes_for(output.cell)
        corrected = reduce_on_lattice(children, plan.used, passes, normal, n).merged
    else:
        corrected = _reduce(plan, children)
    return unless_unread(corrected, belief, found, output)


def _reduce(plan: Plan, children: Children) -> Components:
    count, indices = plan.used, plan.indicator.components
    if isinstance(plan.reduction, Reduction):
        expanded, hook = children.expanded(), f"{type(plan.reduction).__name__}.reduce"
        return returned(plan.reduction.reduce(to_mixture(expanded), count), hook, expanded, count)
    if count % indices == 0:
        return _GROUPINGS[plan.reduction](children)
    members = (jnp.arange(count * indices) % indices)[None] == jnp.arange(indices)[:, None]
    return merge_greedily(children.expanded().merged(members), count)


def unless_unread(
    corrected: Components, unchanged: Components, found: Split, output: Output
) -> tuple[Components, tuple[Array, Array]]:
    """The belief, the log-likelihood and the fault, for a reading that may be missing."""
    used = seen = output.cell.seen
    if (junk := output.cell.junk) is not None:
        # Merging the junk children would lose their parents' shape.
        used &= junk.share_of(found.log_likelihood) < 1 - epsilon(found.log_likelihood) ** 0.75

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
