"""Whether rounding has swamped what a step's readings could tell."""

from typing import Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqgsf._filters.status import Faults
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_most, epsilon, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.reversal import least_pivot

# Process noise is followed through this many integrators, as from jerk to position.
_LONGEST_CHAIN = 4
# The share of a cell's variance that a component at its edge may have.
NARROWEST = 1e-3

Reversed = Literal["merges", "components"] | None
"""What a verb later takes backwards through the model, which needs more precision than filtering.
A smoother reverses the merges, and a sampler each component."""


def precision_faults(predicted: Belief, step: Step, reverses: Reversed) -> Faults:
    """Flag each sensor for which rounding causes an error of about a tenth of a deviation."""
    cov, system, cell = lax.stop_gradient((predicted.typical()[1], step.system, step.bounds))
    eps, noise, spread = epsilon(cov), linalg.diagonal(system.R), cell.span**2 * (1 / 12)
    # A sensor that is exact by design has nothing to compare with.
    judged = cell.seen & (noise + spread > 0)
    noise += added_noise(system.A, system.Q, system.C)
    size = jnp.abs(cell.centre) + jnp.abs(system.bias)
    error = eps * _cancelling(cov, system.C) * (2 * least_pivot(len(cov)) if reverses else 1)
    if predicted.bank is not None:
        # It works in the prediction's own deviations, and cannot resolve less than their rounding.
        error += (30 * eps) ** 2 * linalg.variances(system.C, cov)
    narrowest = NARROWEST * spread if reverses == "components" else spread
    return {
        "large reading": judged & ((2 * eps * size) ** 2 > noise + spread),
        "wide state": judged & (error > noise + narrowest),
    }


def unresolved_variances(
    mean: Float[Array, " n"], prior: Float[Array, "n n"], R: Float[Array, "p p"]
) -> Float[Array, " n"]:
    """The variance floor: what rounding may leave of a variance that should be zero."""
    # A sensor with no noise takes away all of the prior's variance.
    taken = jnp.where((linalg.diagonal(R) == 0).any(), linalg.diagonal(prior), 0)
    return lax.stop_gradient((4 * epsilon(mean)) ** 2 * (mean * mean + taken))


def added_noise(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], C: Float[Array, "p n"]
) -> Float[Array, " p"]:
    """The variance that Q adds to each output within a few steps, which masks a smaller error."""
    rows = [C]
    for _ in range(1, min(len(A), _LONGEST_CHAIN)):
        rows.append(linalg.apply(rows[-1], A))
    return jnp.asarray(sum(linalg.variances(x, Q) for x in rows))


def _cancelling(cov: Float[Array, "n n"], C: Float[Array, "p n"]) -> Float[Array, " p"]:
    """The size of the variances whose difference a correction must take.

    One wide state costs nothing, thanks to Joseph's form. It takes two that are correlated, or that
    one output mixes.
    """
    variances = linalg.diagonal(cov)
    slopes = cov / (variances + tiny(cov) ** 2)[None]
    explained = jnp.where(linalg.identity(cov) > 0, 0, slopes * cov).max(1)
    explained = at_most(explained, variances)
    parts = C * C * variances[None]
    return linalg.apply(C * C, explained) + (parts.sum(1) - parts.max(1))
