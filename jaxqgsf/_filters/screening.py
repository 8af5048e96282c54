"""What is settled about a step's readings before a method sees them.

A reading that wraps has a cell on every turn. The method is given the one nearest to the
prediction, so the state keeps counting turns and is never an average of two. The other turns still
count towards the reading's probability. An output whose function has a cut, as a bearing's has, is
first unwrapped about its prediction, and then about the reading.

A reading that may be junk is weighed by the method, if it can do that, and is else set aside here
when it is more likely junk than not. But by that model alone, all readings after a jump would be
junk until the prediction had grown wide enough to reach them. So readings that miss it in the same
way are counted, and once chance can hardly explain their number, they are believed.

The prediction is taken for Gaussian here, and each channel is judged given those before it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.step import Screening, Step
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.arithmetic import at_least, at_most, clip, fast_exp, fast_log, rsqrt, tiny
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.conditioning import condition
from jaxqgsf._model.cells import Bounds, OutlierModel
from jaxqgsf._model.unwrapping import Unwrapped
from jaxqgsf._xla import loops

# Enough to either side for a deviation of up to a period, beyond which all readings are alike.
_PERIODS = 5
# A run of suspects is believed once it is longer than this, and as junk would be this unlikely.
_LONGEST_BURST, _LEAST_CHANCE = 3, 1e-7
# Each suspect of a run lies on the same side as the last, and at most this many times as far.
_GROWTH = 2.5
# In deviations: where a channel with no junk has jumped, and where junk needs no weighing.
_JUMP, _ABSURD = 6.0, 1e4

OutlierRuns = Float[Array, "2 p"]
"""For each channel, how many suspects came in a row, and how far the last missed its prediction."""


class _Judged(NamedTuple):
    """`others` is the logarithm of the factor by which other turns add to the probability."""

    shift: Array
    others: Array
    absurd: Array | None = None
    screening: Screening | None = None
    run: Array | None = None


def first_outlier_runs(problem: Problem) -> OutlierRuns | None:
    """None if the quantizer has no glitches."""
    model, start = problem.model, problem.start
    if model.quantizer._glitch() is None:
        return None
    none = jnp.zeros((2, model.R.shape[-1]), model.R.dtype)
    earlier = None if start is None else start.outlier_runs
    return earlier if earlier is not None and earlier.shape == none.shape else none


def screened(
    problem: Problem,
    step: Step,
    predicted: Belief,
    outlier_runs: OutlierRuns | None,
    smoothing: bool,
) -> tuple[Step, OutlierRuns | None]:
    """The step as the method is to take it. A smoother keeps to the turns that are chosen."""
    if step.system.h is not None and not problem.traits.takes_functions:
        step = step._with_tangent_output(predicted.moments()[0])
    bounds = step.bounds
    if bounds.period is None and outlier_runs is None:
        return step, None
    system = step.system.unwrapped(predicted)
    mean, cov = system.observe(predicted).moments()
    z, h = (mean - system.bias, cov), system.h if isinstance(system.h, Unwrapped) else None
    z = lax.stop_gradient(z) if smoothing or bounds.period is None else z
    # What carries an output to other turns. Its bounded part is on the reading's, wherever x is.
    winding = h and h.line_variance + linalg.diagonal(system.R)
    channels = (
        linalg.identity(cov),
        bounds,
        None if outlier_runs is None else outlier_runs.T,
        winding,
    )
    found = loops.scan(_judge, Components.single(*z), channels)[1]
    if bounds.period is not None:
        others = lax.stop_gradient(found.others) if smoothing else found.others
        wraps, bounds = bounds.period > 0, bounds.shifted(found.shift).scaled(others)
        if h is not None:
            reading = jnp.where(wraps, bounds.centre, h.value)
            step = step._replace(system=system._replace(h=h.towards(reading, linalg.diagonal(cov))))
        if step.y is not None and step.quantizer is not None:
            step = step._replace(y=step.y + found.shift, quantizer=step.quantizer._unwrapped())
    if outlier_runs is None:
        return step._replace(bounds=bounds), None
    bounds, screening = _sifted(
        bounds, found.screening, found.absurd, problem.traits.weighs_outliers
    )
    return step._replace(bounds=bounds, screening=screening), found.run.T


def outlier_probability(
    step: Step, predicted: Belief, method: Method, log_likelihood: Float[Array, ""]
) -> Float[Array, " p"] | None:
    """For each reading of a `screened` step, given this step's readings and all before.

    The step's likelihood is linear in each reading's likelihood as an outlier, so that probability
    is the derivative of one logarithm with respect to the other.
    """
    if step.screening is None or step.bounds.outlier is None:
        return step.screening and step.screening.probability
    system, bounds, outlier, predicted, method, log_likelihood = lax.stop_gradient(
        (step.system, step.bounds, step.bounds.outlier, predicted, method, log_likelihood)
    )

    def total(factors: Array) -> Array:
        varied = bounds._replace(outlier=outlier._replace(likelihood=outlier.likelihood * factors))
        plain = step._replace(system=system, bounds=varied, keeps_tape=False)
        return method._correct(predicted, plain).log_likelihood

    ones = loops.varying_like(jnp.ones_like(outlier.likelihood), (bounds, predicted))
    shares = outlier.share_of(log_likelihood[None]) if len(ones) == 1 else jax.grad(total)(ones)
    return jnp.where(step.seen, clip(shares, 0, 1), step.screening.probability)


def _judge(z: Components, channel: tuple[Array, Bounds, Any, Any]) -> tuple[Components, _Judged]:
    (means, cov), (unit, cell, run, winding) = z.typical(), channel
    variance = at_least((linalg.apply(cov, unit) * unit).sum(), tiny(cov))
    mean = (means * unit).sum()
    shift, blurred = cell.unwrapping_shift(mean), variance + cell.span**2 / 12
    miss, unused = cell.centre + shift - mean, cell.open_below | cell.open_above
    share = 1 if winding is None else at_most((winding + cell.span**2 / 12) / blurred, 1)
    others = 0 * miss
    if cell.period is not None:
        others = _log_wrapping_factor(share * miss, share * blurred, cell.period)
    found = _Judged(shift, others)
    if run is not None:
        known = cell.shifted(shift).scaled(others), mean, variance, run
        absurd, screening, run = _suspected(*lax.stop_gradient(known))
        found = _Judged(shift, others, absurd, screening, run)
        unused |= screening.suspect & ~screening.believed
    # The next channels are judged given this one, with its rounding taken for noise.
    given = condition(z, unit, cell.span**2 / 12)
    moved = given.updated(z, jnp.where(unused, 0, miss) * given.inverse_sd, 0 * z.weights)
    return jax.tree.map(functools.partial(jnp.where, unused), z, moved), found


def _log_wrapping_factor(miss: Array, variance: Array, period: Array) -> Array:
    """The logarithm of a Gaussian's density summed over all turns, over that on the nearest."""
    wraps = period > 0
    period = jnp.where(wraps, period, 1)
    miss, variance = jnp.where(wraps, miss, 0) / period, variance / (period * period)
    turns = jnp.arange(-_PERIODS, _PERIODS + 1, dtype=miss.dtype)
    narrow = clip(variance, 1e-6, 1)
    summed = fast_log(fast_exp(at_most(-turns * (0.5 * turns + miss) / narrow, 0)).sum())
    wide = at_least(variance, 1)
    level = 0.5 * (fast_log(2 * math.pi * wide) + miss * miss / wide)
    return jnp.where(wraps, jnp.where(variance < 1, summed, level), 0)


def _suspected(
    cell: Bounds, mean: Array, variance: Array, run: Float[Array, " 2"]
) -> tuple[Bool[Array, ""], Screening, Float[Array, " 2"]]:
    assert cell.outlier is not None
    scale, (count, last), chance = rsqrt(variance), run, cell.outlier.probability
    found = cell._replace(decay=None).truncate(mean, scale)
    log_true = found.log_probability() + jnp.where(cell.width > 0, 0, fast_log(scale))
    trusted = chance * cell.outlier.likelihood == 0
    jumped = found.exponent > _JUMP**2 / 2
    suspect = cell.seen & jnp.where(trusted, jumped, cell.outlier.mixed(log_true)[1] > 0.5)

    miss = cell.centre + cell.unwrapping_shift(mean + last) - mean
    alike = (miss * jnp.sign(last) > 0) & (jnp.abs(miss) < _GROWTH * jnp.abs(last))
    count = jnp.where(suspect, jnp.where(alike, count, 0) + 1, 0)
    unlikely = count * fast_log(at_least(chance, tiny(chance))) < math.log(_LEAST_CHANCE)
    believed = suspect & (trusted | ((count > _LONGEST_BURST) & unlikely))
    expected = jnp.where(cell.outlier.likelihood > 0, chance, 0)
    screening = Screening(cell.seen, suspect, suspect & (count > 1), believed, expected, expected)
    run = jnp.where(cell.seen, jnp.stack([count, jnp.where(suspect, miss, 0)]), run)
    return found.exponent > _ABSURD**2 / 2, screening, run


def _sifted(
    bounds: Bounds, screening: Screening, absurd: Array, weighs: bool
) -> tuple[Bounds, Screening]:
    """What is set aside here becomes a missing reading, and its probability a constant factor."""
    assert bounds.outlier is not None
    outlier = OutlierModel(
        jnp.where(screening.believed, 0, bounds.outlier.probability), bounds.outlier.likelihood
    )
    weight = outlier.probability * outlier.likelihood
    aside = (weight > 0) & (~bounds.seen | (screening.suspect & (absurd | (not weighs))))
    factor = jnp.where(
        aside, weight, 1 if weighs else jnp.where(bounds.seen, 1 - outlier.probability, 1)
    )
    bounds = bounds.without(aside)._replace(
        log_slope=bounds.log_slope + fast_log(factor), outlier=outlier if weighs else None
    )
    return bounds, screening._replace(probability=aside.astype(weight.dtype))
