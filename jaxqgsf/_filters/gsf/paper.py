"""The filter as published, equation by equation. `GSF.paper()` runs it.

The cell's indicator is a mixture of K Gaussians (13), so the likelihood is one too (17). For p
outputs that is a tensor product, which factorises: p splits in turn give the same K**p children.

With the indicator's component j as (beta, rho, phi), a parent N(m, P) of weight w, and
s**2 = c P c' + r, equations (18) to (22) are Kalman's update with the reading rho and the noise
r + phi:

    weight      w beta N(rho; c m, s**2 + phi)
    gain        P c' / (s**2 + phi)
    mean        m + gain (rho - c m)
    covariance  P - gain c P

That is the same as giving z the mean c m + s**2 (rho - c m) / (s**2 + phi) and the variance
s**2 phi / (s**2 + phi), while x given z stays as it was. So the children of one parent lie along
one line, and differ in three numbers each.

The prediction, (23) to (26), moves each component as Kalman would: `Components.mapped`.

The default filter has the same three stages, in `single.py`. It splits by `correction.py`, and
reduces after each reading, on a lattice.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._arrays import cast
from jaxqgsf._filters.gsf.correction import split_exactly
from jaxqgsf._filters.gsf.readings import (
    Absorbed,
    Output,
    Reading,
    Split,
    absorb_in_turn,
    unless_unread,
    with_noises,
)
from jaxqgsf._filters.gsf.tape import merge_by, tape_of_product
from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian.children import Children
from jaxqgsf._gaussian.components import Components, reweigh
from jaxqgsf._gaussian.merge import merge_greedily
from jaxqgsf._gaussian.mixture import normalised
from jaxqgsf._indicator.indicator import Indicator


def split_as_published(parents: Components, output: Output, indicator: Indicator) -> Split:
    """Equations (17) to (22) for one output, in deviations of each parent's z."""
    indicator, z, cell = cast(indicator, parents.means.dtype), output.given(parents), output.cell
    closed = ~(cell.open_below | cell.open_above)
    width = (jnp.where(closed, cell.width, 0) * z.inverse_sd)[:, None]
    lower = (jnp.where(closed, cell.lower - z.mean, 0) * z.inverse_sd)[:, None]

    # The indicator, scaled from [0, 1] to the cell. A cell of no width has a density instead.
    beta = indicator.weights[None] * jnp.where(width > 0, width, z.inverse_sd[:, None])
    beta /= jnp.where(width > 0, 1, indicator.weights.sum())
    rho = lower + width * indicator.means[None]
    phi = width**2 * indicator.variances[None]

    gain = 1 / (1 + phi)
    heights = parents.weights[:, None] * beta * jnp.sqrt(gain / (2 * math.pi))
    weights, log_likelihood, impossible = reweigh(heights, 0.5 * gain * rho**2)
    line = jnp.ones_like(z.mean), parents.means, z.directions, z.residuals
    return Split(Children(*line, weights, gain * rho, gain * phi), log_likelihood, impossible)


def expand(belief: Components, step: Step, indicator: Indicator, exact: bool) -> Correction:
    """The correction with no reduction: K**p children for each component."""

    def absorb(parents: Components, reading: Reading) -> tuple[Components, Absorbed]:
        if exact:
            split = split_exactly(parents, reading.output, indicator, pooled=True)
        else:
            split = split_as_published(parents, reading.output, indicator)
        used, unchanged = split.is_used(reading.output.cell), _spaced(parents, indicator.components)
        return unless_unread(used, split.children.expanded(), unchanged), Absorbed(*split[1:])

    joint, outcomes = absorb_in_turn(absorb, *with_noises(belief, step), grows=True)
    correction, cells = outcomes.correction(joint.leading(len(belief.means))), step.bounds
    faults = {} if exact else {"open cell": cells.seen & (cells.open_below | cells.open_above)}
    return correction._replace(faults=correction.faults | faults)


def reduce(
    expanded: Correction, step: Step, capacity: int, slices: int, prune: int | None
) -> Correction:
    """Section IV: keep the heaviest children, then merge the cheapest pair again and again."""
    children, most = expanded.belief.components(), prune and max(prune, capacity)
    merge = merge_by(
        lambda x: merge_greedily(_pruned(x, most)[0], capacity),
        Children.unsplit(children),
        step.keeps_tape,
    )
    tape = tape_of_product(merge, step.bounds, slices) if step.keeps_tape else None
    return expanded._replace(belief=merge.merged, dropped=_pruned(children, most)[1], tape=tape)


def _spaced(parents: Components, children: int) -> Components:
    """Each parent in its first child's slot, and padding in the others."""
    if children == 1:
        return parents
    weights, means, covs = (jnp.repeat(x, children, -1) for x in parents)
    return Components(jnp.where(jnp.arange(len(weights)) % children, 0, weights), means, covs)


def _pruned(components: Components, most: int | None) -> tuple[Components, Float[Array, ""] | None]:
    """The heaviest components, in their order, and the weight of the rest."""
    if most is None or len(components.weights) <= most:
        return components, None
    kept = jnp.sort(lax.top_k(components.weights, most)[1])
    dropped = components.weights.at[kept].set(0).sum()
    return normalised(Components(*(x[..., kept] for x in components))), dropped
