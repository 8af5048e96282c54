"""Whether the rounding of a large state, step after step, has outgrown its deviation.

Each step rounds the state, and the filter forgets that error only as fast as it forgets the past.
Over a window of L steps, the errors add up through A, beside the process noise of those steps and
what L readings can resolve. That is worked out once a run, for L = 1, 2, 4 and so on, so the scan
need only add up a few sizes. A model that varies in time is judged by its average, and
a nonlinear one by its average slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqgsf._filters.precision import NARROWEST, added_noise
from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.step import Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import epsilon, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.model import arrays, is_varying
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._model.system import System
from jaxqgsf._xla import loops

# Unless the whole log's length is known while tracing, windows of up to 2**25 steps are checked.
_MOST_DOUBLINGS = 26
# The estimated error, in deviations, that is tolerated. It takes every rounding at its worst.
_TOLERANCE = 0.3
# A secant spans at least this many rounding errors to either side, so that it has some digits.
_SPAN = 64
# A mixture's means are rounded again each time that they are split and merged. With no allowance
# for that, errors of a deviation pass unmarked.
_IN_A_MIXTURE = 2.5


class Sizes(NamedTuple):
    """Sums over a run's steps. `information` is the readings' inverse variance.

    `slopes` are those of a nonlinear model's functions: A less the identity, and C.
    """

    state: Float[Array, " n"]
    drift: Float[Array, " n"]
    reading: Float[Array, " p"]
    information: Float[Array, " p"]
    slopes: dict[str, Float[Array, "_ n"]]


def no_sizes(model: StateSpace) -> Sizes | None:
    """None in float64, whose rounding would take billions of times as long to add up."""
    n, p, dtype = model.n, model.p, model.R.dtype
    if dtype == jnp.float64:
        return None
    functions = ("A", n, model.dynamics), ("C", p, model.output)
    slopes = {name: jnp.zeros((rows, n), dtype) for name, rows, function in functions if function}
    return Sizes(*(jnp.zeros(k, dtype) for k in (n, n, p, p)), slopes=slopes)


def add_readings(sizes: Sizes | None, step: Step) -> Sizes | None:
    if sizes is None:
        return None
    system, cell = lax.stop_gradient((step.system, step.bounds))
    noise = linalg.diagonal(system.R) + cell.span**2 * (1 / 12)
    information = jnp.where(cell.seen & (noise > 0), 1 / (noise + tiny(noise) ** 2), 0)
    reading = information * (jnp.abs(cell.centre) + jnp.abs(system.bias))
    return sizes._replace(
        reading=sizes.reading + reading, information=sizes.information + information
    )


def add_state(sizes: Sizes | None, filtered: Belief, system: System) -> Sizes | None:
    if sizes is None:
        return None
    (mean, cov), system = lax.stop_gradient((filtered.typical(), system))
    return sizes._replace(
        state=sizes.state + jnp.abs(mean),
        drift=sizes.drift + jnp.abs(system.drift),
        slopes={name: x + _slopes(name, system, mean, cov) for name, x in sizes.slopes.items()},
    )


def _slopes(
    name: str, system: System, mean: Float[Array, " n"], cov: Float[Array, "n n"]
) -> Float[Array, "_ n"]:
    """Secants, since a function need have no derivative. Where it is undefined they are zero."""
    function, slopes = (system.f, system.A) if name == "A" else (system.h, system.C)
    eye = linalg.identity(cov)
    if function is not None:
        width = 2 * jnp.sqrt(jnp.abs(linalg.diagonal(cov))) + _SPAN * epsilon(cov) * jnp.abs(mean)
        ahead, behind = (mean[:, None] + side * eye * width[None] for side in (1, -1))
        values, n = function(jnp.concatenate([ahead, behind], 1)), len(mean)
        slopes = (values[:, :n] - values[:, n:]) / linalg.diagonal(ahead - behind)[None]
    return jnp.where(jnp.isfinite(slopes), slopes - eye if name == "A" else slopes, 0)


def has_outgrown(
    problem: Problem, sizes: Sizes, belief: Belief, steps: Int[Array, ""]
) -> Bool[Array, ""]:
    """`belief` is the last prediction, and `steps` counts those of earlier calls too."""
    model, usual, belief = lax.stop_gradient((problem.model, problem.usual, belief))
    mean, cov = belief.moments()
    eye, half = linalg.identity(cov), epsilon(cov) / 2
    run = problem.steps if problem.count is None else problem.count
    own = jnp.maximum(jnp.asarray(run), 1).astype(cov.dtype)
    slopes = {name: x / own + (eye if name == "A" else 0) for name, x in sizes.slopes.items()}
    given = {"Q": 0 * eye} | arrays(model) | (usual or {}) | slopes
    A, Q, C = (_average(name, given[name]) for name in "AQC")
    # Of a model that varies, only this call's part is known.
    longest = own if any(is_varying(x, given[x]) for x in "AQ") else steps.astype(A.dtype)
    error = half * jnp.maximum(sizes.state / own, jnp.abs(mean))

    # Adding the same increment rounds the same way each time, until noise has changed it.
    moves = (jnp.abs(A - eye).sum(1) > 0) | (sizes.drift > 0)
    scaled = (linalg.diagonal(A) != 1).astype(A.dtype)
    dither = jnp.where(linalg.diagonal(A) == 1, linalg.variances(A - eye, Q), 0)
    # Each state is judged by its variance, and each output by what the readings could resolve.
    rows, soon = jnp.concatenate([eye, C]), added_noise(A, Q, jnp.concatenate([eye, C]))
    read = sizes.information > 0
    information = jnp.where(read, sizes.information, 1)
    often = _IN_A_MIXTURE if belief.capacity > 1 or belief.bank is not None else 1.0
    fixed = jnp.concatenate([0 * error, often * half * sizes.reading / information])

    def double(window: tuple[Array, ...], length: Array) -> tuple[tuple[Array, ...], Array]:
        # Matrices that are treated alike are stacked, which takes less time to compile.
        sums, covs = window
        power, moved = sums[..., 0], jnp.abs(linalg.apply(rows, sums))
        share = 1 / jnp.maximum(1, jnp.sqrt(dither * length) / (2 * error + tiny(A)))
        # The rounding of A itself rotates with the state, so an oscillation does not cancel it.
        each = jnp.stack([length * scaled * error, moves * share * error], -1)
        steady = (moved * each[None]).sum((1, 2)) + fixed
        noise, rounding, grown = (linalg.apply(rows, covs) * rows[..., None]).sum(1).T
        variance = jnp.concatenate([linalg.diagonal(cov), own / (information * length)])
        scaled_error = jnp.sqrt(steady**2 + rounding) * jnp.sqrt(variance)
        # An unstable mode is forgotten too, since its uncertainty grows with its error.
        allowed = _TOLERANCE * (variance + noise + soon + grown / 16)
        wrong = (scaled_error > allowed) & (scaled_error < jnp.inf)
        # A state has faded once half of it is gone.
        fades = jnp.abs(linalg.diagonal(power)) < 0.5
        doubled = (
            linalg.apply(power, sums) + sums * jnp.array([[[0, 1]]], A.dtype),
            linalg.congruence(power, covs) + covs * jnp.array([[[1, 1, 0]]], A.dtype),
        )
        # The last window is the power of two that is nearest to the run's length.
        return doubled, jnp.concatenate([wrong, fades]) & (length < 1.5 * longest)

    count = _MOST_DOUBLINGS
    if problem.start is None and isinstance(run, int):
        count = run.bit_length() + 1
    # A^L and the sum of the powers below it; the noise, the rounding, and A^(L-1) cov A^(L-1)'.
    first = jnp.stack([A, eye], -1), jnp.stack([Q, eye * ((2 * often * error) ** 2)[None], cov], -1)
    lengths = jnp.asarray([2.0**k for k in range(count)], A.dtype)
    flags = loops.scan(double, first, lengths)[1].any(0)
    wrong, fades = flags[: len(rows)], flags[len(rows) :]
    # A state that no noise reaches may become known, which no number of digits would satisfy.
    known = fades & (soon[: len(A)] == 0)
    if sizes.slopes:
        # The values of a function leave a variance of rounding in a state that is never uncertain.
        known |= (soon[: len(A)] == 0) & (added_noise(A, model.initial_cov, eye) == 0)
        # They also blur the moment at which a sharp sensor crosses an edge. The factors here are
        # margins, found by comparing float32 with float64.
        blur = 6 * often * linalg.apply(jnp.abs(C), error) + 4 * half * sizes.reading / information
        R, usually = linalg.diagonal(_average("R", given["R"])), own / information
        sharpest = jnp.minimum(R + soon[len(A) :] / 2 + NARROWEST * usually, usually)
        wrong |= jnp.concatenate([jnp.zeros(len(A), bool), blur**2 > sharpest])
    return (wrong & jnp.concatenate([~known, read])).any() & (problem.steps > 0)


def _average(name: str, x: Array) -> Array:
    if not is_varying(name, x):
        return x
    # Measured from the first, an entry that never changes stays exact.
    first = x[:1].sum(0)
    return first + (x - first[None]).sum(0) / jnp.maximum(jnp.asarray(x.shape[0], x.dtype), 1)
