"""Unwrapping and outlier detection, which are applied to a step before the method sees it.

A reading that wraps has a cell in every period. The method is given the one nearest to the
prediction, so the state is unwrapped, and is never an average over two periods. The other cells
still count towards the reading's probability. An output whose function has a cut, as a bearing's
has, is first unwrapped about its prediction, and then about the reading.

A possible outlier is weighed by the method, if it can do that. Otherwise it is set aside here when
it is more likely an outlier than not. By that rule alone, all readings after a level shift would be
outliers until the prediction had grown wide enough to reach them. So readings that miss it in the
same way are counted, and once chance can hardly explain their number, they are believed.

The prediction is taken for Gaussian here, and each channel is judged given those before it.
"""

import functools
import math
from typing import NamedTuple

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

# These periods to either side cover a deviation of one period. A wider Gaussian wraps to uniform.
_PERIODS = 5
# A run of suspects is a level shift once it is longer than this, and this unlikely as outliers.
_LONGEST_BURST, _LEAST_CHANCE = 3, 1e-7
# Each suspect of a run lies on the same side as the last, and at most this many times as far.
_GROWTH = 2.5
# In deviations: a level shift on a channel with no outliers, and an outlier too far out to weigh.
_JUMP, _ABSURD = 6.0, 1e4

OutlierRuns = Float[Array, "2 p"]
"""For each channel, how many suspects came in a row, and how far the last missed its prediction."""


class _Judged(NamedTuple):
    """`others` is the logarithm of the factor by which other periods add to the probability."""

    shift: Array
    others: Array
    absurd: Array | None = None
    screening: Screening | None = None
    run: Array | None = None


def first_runs(problem: Problem) -> OutlierRuns | None:
    """None if the quantizer has no `glitch`."""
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
    runs: OutlierRuns | None,
    smoothing: bool,
) -> tuple[Step, OutlierRuns | None]:
    """The step as the method is to take it. A smoother holds the unwrapping fixed."""
    if step.system.h is not None and not problem.traits.takes_functions:
        step = step._with_tangent_output(predicted.moments()[0])
    bounds = step.bounds
    if bounds.period is None and runs is None:
        return step, None
    system = step.system.unwrapped(predicted)
    mean, cov = system.observe(predicted).moments()
    z, h = (mean - system.bias, cov), system.h if isinstance(system.h, Unwrapped) else None
    z = lax.stop_gradient(z) if smoothing or bounds.period is None else z
    # Only the linear part and the noise can carry an output into another period.
    winding = h and h.line_variance + linalg.diagonal(system.R)
    channels = linalg.identity(cov), bounds, None if runs is None else runs.T, winding
    judged = loops.scan(_judge, Components.single(*z), channels)[1]
    if bounds.period is not None:
        others = lax.stop_gradient(judged.others) if smoothing else judged.others
        wraps, bounds = bounds.period > 0, bounds.shifted(judged.shift).scaled(others)
        if h is not None:
            reading = jnp.where(wraps, bounds.centre, h.value)
            step = step._replace(system=system._replace(h=h.towards(reading, linalg.diagonal(cov))))
        if step.y is not None and step.quantizer is not None:
            step = step._replace(y=step.y + judged.shift, quantizer=step.quantizer._unwrapped())
    if runs is None:
        return step._replace(bounds=bounds), None
    weighs = problem.traits.weighs_outliers
    bounds, screening = _sifted(bounds, judged.screening, judged.absurd, weighs)
    return step._replace(bounds=bounds, screening=screening), judged.run.T


def outlier_probability(
    step: Step, predicted: Belief, method: Method, log_likelihood: Float[Array, ""]
) -> Float[Array, " p"] | None:
    """The probability that each reading of a `screened` step is an outlier, given y[0..t].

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


def _judge(
    z: Components, channel: tuple[Array, Bounds, Array | None, Array | None]
) -> tuple[Components, _Judged]:
    """Unwrap and screen one channel, then condition the predicted outputs `z` on it."""
    (means, cov), (unit, cell, run, winding) = z.typical(), channel
    variance = at_least((linalg.apply(cov, unit) * unit).sum(), tiny(cov))
    mean = (means * unit).sum()
    shift, blurred = cell.unwrapping_shift(mean), variance + cell.span**2 / 12
    miss, unused = cell.centre + shift - mean, cell.open_below | cell.open_above
    share = 1 if winding is None else at_most((winding + cell.span**2 / 12) / blurred, 1)
    others = 0 * miss
    if cell.period is not None:
        others = _log_wrapping_factor(share * miss, share * blurred, cell.period)
    judged = _Judged(shift, others)
    if run is not None:
        known = cell.shifted(shift).scaled(others), mean, variance, run
        absurd, screening, run = _suspected(*lax.stop_gradient(known))
        judged = _Judged(shift, others, absurd, screening, run)
        unused |= screening.suspect & ~screening.believed
    # The next channels are judged given this one, with its rounding taken for noise.
    given = condition(z, unit, cell.span**2 / 12)
    moved = given.updated(z, jnp.where(unused, 0, miss) * given.inverse_sd, 0 * z.weights)
    return jax.tree.map(functools.partial(jnp.where, unused), z, moved), judged


def _log_wrapping_factor(miss: Array, variance: Array, period: Array) -> Array:
    """The logarithm of a Gaussian's density summed over all periods, over that in the nearest."""
    wraps = period > 0
    period = jnp.where(wraps, period, 1)
    miss, variance = jnp.where(wraps, miss, 0) / period, variance / (period * period)
    periods = jnp.arange(-_PERIODS, _PERIODS + 1, dtype=miss.dtype)
    narrow = clip(variance, 1e-6, 1)
    summed = fast_log(fast_exp(at_most(-periods * (0.5 * periods + miss) / narrow, 0)).sum())
    wide = at_least(variance, 1)
    level = 0.5 * (fast_log(2 * math.pi * wide) + miss * miss / wide)
    return jnp.where(wraps, jnp.where(variance < 1, summed, level), 0)


def _suspected(
    cell: Bounds, mean: Array, variance: Array, run: Float[Array, " 2"]
) -> tuple[Bool[Array, ""], Screening, Float[Array, " 2"]]:
    assert cell.outlier is not None
    scale, (count, last), chance = rsqrt(variance), run, cell.outlier.probability
    truncated = cell._replace(decay=None).truncate(mean, scale)
    log_true = truncated.log_probability() + jnp.where(cell.width > 0, 0, fast_log(scale))
    trusted = chance * cell.outlier.likelihood == 0
    jumped = truncated.exponent > _JUMP**2 / 2
    suspect = cell.seen & jnp.where(trusted, jumped, cell.outlier.mixed(log_true)[1] > 0.5)

    miss = cell.centre + cell.unwrapping_shift(mean + last) - mean
    alike = (miss * jnp.sign(last) > 0) & (jnp.abs(miss) < _GROWTH * jnp.abs(last))
    count = jnp.where(suspect, jnp.where(alike, count, 0) + 1, 0)
    unlikely = count * fast_log(at_least(chance, tiny(chance))) < math.log(_LEAST_CHANCE)
    believed = suspect & (trusted | ((count > _LONGEST_BURST) & unlikely))
    expected = jnp.where(cell.outlier.likelihood > 0, chance, 0)
    screening = Screening(cell.seen, suspect, suspect & (count > 1), believed, expected, expected)
    run = jnp.where(cell.seen, jnp.stack([count, jnp.where(suspect, miss, 0)]), run)
    return truncated.exponent > _ABSURD**2 / 2, screening, run


def _sifted(
    bounds: Bounds, screening: Screening, absurd: Array, weighs: bool
) -> tuple[Bounds, Screening]:
    """Readings that are set aside become missing ones, and their probability a constant factor."""
    assert bounds.outlier is not None
    prior = jnp.where(screening.believed, 0, bounds.outlier.probability)
    outlier = OutlierModel(prior, bounds.outlier.likelihood)
    weight = outlier.probability * outlier.likelihood
    aside = (weight > 0) & (~bounds.seen | (screening.suspect & (absurd | (not weighs))))
    otherwise = 1 if weighs else jnp.where(bounds.seen, 1 - outlier.probability, 1)
    factor = jnp.where(aside, weight, otherwise)
    bounds = bounds.without(aside)._replace(
        log_slope=bounds.log_slope + fast_log(factor), outlier=outlier if weighs else None
    )
    return bounds, screening._replace(probability=aside.astype(weight.dtype))
