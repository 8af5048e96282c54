"""The correction of a single mixture: split it on each output in turn, and reduce it.

Where a sensor is nonlinear, each component is first cut into pieces, and each piece is given the
sensor's value as one more coordinate. The reading is linear in that.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxqgsf._filters.gsf.correction import split_exactly
from jaxqgsf._filters.gsf.grouping import group_by_index, group_by_kl
from jaxqgsf._filters.gsf.plan import Plan
from jaxqgsf._filters.gsf.readings import (
    Absorbed,
    Output,
    Reading,
    Split,
    absorb_in_turn,
    unless_unread,
    with_noises,
)
from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._filters.gsf.sensors import surprise_in, surprises
from jaxqgsf._filters.gsf.tape import MixtureTape, merge_by, reading_tape
from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import tiny
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.lattice import KEEP_SUMS, Merge, kept, reduce_mixture, reduce_on_lattice
from jaxqgsf._gaussian.merge import merge_greedily
from jaxqgsf._gaussian.mixture import returned, to_mixture
from jaxqgsf._gaussian.regression import count_pieces, pieces_of, split
from jaxqgsf._gaussian.stencil import StateFunction
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._xla.kernel import kernel

_GROUPINGS = {"group": group_by_index, "kl": group_by_kl}


def correct_mixture(belief: Components, step: Step, plan: Plan) -> Correction:
    """Equations (18) to (22) of the paper and the reduction, for each reading in turn."""
    (p, n), sensors = step.C.shape, None
    if plan.passes and p == 2 and step.system.h is None:
        step, sensors = _most_surprising_first(belief, step)
    joint, readings = with_noises(belief, step)
    readings = readings._replace(
        sensor=readings.sensor if sensors is None else sensors,
        extra=(jnp.arange(p), linalg.diagonal(step.R)),
    )
    absorb = functools.partial(_absorb, plan, step.system.h, n, step.keeps_tape)
    # A gradient works each split out again: storing its parts is slower, and far larger.
    absorb = jax.checkpoint(absorb, prevent_cse=False, policy=KEEP_SUMS)
    joint, outcomes = absorb_in_turn(absorb, joint, readings)
    tape = outcomes.tape and MixtureTape(outcomes.tape, joint if len(joint.means) > n else None)
    return outcomes.correction(joint.leading(n), tape)


def _absorb(
    plan: Plan,
    h: StateFunction | None,
    n: int,
    keeps_tape: bool,
    belief: Components,
    reading: Reading,
) -> tuple[Components, Absorbed]:
    """Split each of the M components into K, and merge them back into M."""
    parents, output, normal = belief, reading.output, reading.output.row[:n]
    if h is not None:
        (parents, output), normal = _with_sensor(belief, reading, h, n), None

    def divide() -> tuple[Split, Float[Array, ""]]:
        split = split_exactly(parents, output, plan.indicator, pooled=not plan.passes)
        return split, surprise_in(parents, output, split)

    split, surprise = kernel(divide) if plan.passes else divide()
    children = split.children.leading(len(belief.means))
    if plan.passes:
        merge = reduce_on_lattice(children, plan.used, plan.passes_for(output.cell), normal, n)
    else:
        merge = _reduce(plan, children, keeps_tape)

    used = split.is_used(output.cell)
    corrected = unless_unread(used, merge.merged, belief)
    tape = reading_tape(merge._replace(merged=corrected), used, output.cell, reading.sensor)
    return corrected, Absorbed(*split[1:], surprise, tape if keeps_tape else None)


def _reduce(plan: Plan, children: Children, keeps_tape: bool) -> Merge:
    count, indices, reduction = plan.used, plan.indicator.components, plan.reduction
    if not isinstance(reduction, Reduction) and count % indices == 0:
        return _GROUPINGS[reduction](children)

    def reduce(expanded: Components) -> Components:
        if isinstance(reduction, Reduction):
            reduced, hook = reduction.reduce(to_mixture(expanded), count), type(reduction).__name__
            return returned(reduced, f"{hook}.reduce", expanded, count)
        members = (jnp.arange(count * indices) % indices)[None] == jnp.arange(indices)[:, None]
        return merge_greedily(expanded.merged(members), count)

    return merge_by(reduce, children, keeps_tape)


def _most_surprising_first(belief: Components, step: Step) -> tuple[Step, Bool[Array, "2 2"]]:
    """The step with its two readings in that order, and a mask of each one's sensor."""
    mean, cov = belief.moments()
    variances = linalg.variances(step.C, cov) + linalg.diagonal(step.R)
    first, second = surprises(step.bounds, linalg.apply(step.C, mean), variances)
    swap = kept(second > first)

    def ordered(pair: Array) -> Array:
        return jnp.where(swap, jnp.stack([pair[1], pair[0]]), pair)

    system = step.system._replace(C=ordered(step.C), R=ordered(ordered(step.R).T))
    step = step._replace(system=system, bounds=jax.tree.map(ordered, step.bounds))
    return step, ordered(jnp.eye(2, dtype=bool))


def _with_sensor(
    belief: Components, reading: Reading, function: StateFunction, n: int
) -> tuple[Components, Output]:
    """The belief in pieces, with the sensor's value as a last coordinate, and its output."""
    output, (channel, noise) = reading.output, reading.extra
    rounding = output.cell.span**2 / 12

    def judge(own: Array) -> Array:
        return noise + own * (rounding / (own + rounding + tiny(own) ** 2))

    pieces = pieces_of(belief, Partial(_channel, function, channel, output.cell.seen), n, judge)
    coupling = None if output.coupling is None else jnp.pad(output.coupling, (0, 1))
    row = jnp.pad(output.row, (0, 1), constant_values=1)
    return pieces.joint(), output._replace(row=row, coupling=coupling)


def _channel(function: StateFunction, channel: Array, seen: Array, x: Array) -> Array:
    """A sensor that was not read need not be defined."""
    return jnp.where(seen, lax.dynamic_index_in_dim(function(x), channel), 0)


def first_mixture(prior: Components, model: StateSpace | None, count: int) -> Components:
    """A prior is often far wider than any later belief, so the spare slots go to splitting it."""
    if model and model.output and len(prior.weights) == 1 < count:
        n, R = model.n, model.R if model.R.ndim == 2 else model.R[:1].sum(0)
        h, pieces = model.first_output(prior), count_pieces(n, count)
        prior = split(prior, h, n, lambda own: R[..., None] + 1e-3 * own, pieces)[0]
    if len(prior.weights) > count:
        return reduce_mixture(prior, count).merged
    return prior.unshared().padded(count)
