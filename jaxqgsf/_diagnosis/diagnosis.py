"""Is the model any good? Randomised quantile residuals, and tests on them.

Under a right model, each reading's place in its own predictive distribution, drawn at random
within its cell, is uniform and independent of everything before it (Dunn and Smyth, 1996). Its
normal quantile is the residual.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, gammaincc, ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxqgsf._arrays import MOST_POINTS, Numbers, as_key, check_count, is_traced
from jaxqgsf._diagnosis.accuracy import Accuracy, accuracy_of
from jaxqgsf._diagnosis.comparison import better_model
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_failure
from jaxqgsf._filters.recursion import Carry, advance
from jaxqgsf._filters.run import driven
from jaxqgsf._filters.status import Status
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.probabilities import PERIODS
from jaxqgsf._model.sensors import is_fixed
from jaxqgsf._model.unwrapping import Unwrapped, wrapped_difference
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled
from jaxqgsf._xla.padding import draws_by_position

# The share of logs from a right model that fail, shared among all tests as Bonferroni does.
_FALSE_ALARMS = 0.01
_MOST_SURPRISING = 10
_HINTS = {
    "mean": "the readings are off centre: check offsets and inputs",
    "variance": "the readings vary more or less than predicted: check Q and R",
    "shape": "the residuals are not normal: look for outliers, or a wrong quantizer",
    "autocorrelation": "the past could have predicted more: check A and Q, or add an input",
    "glitches": "more readings are set aside than glitch allows for: check Q, R and glitch",
    "inputs": "the residuals follow the inputs: check B and D",
}


class Diagnosis(eqx.Module):
    """What `diagnose` found.

    Attributes:
        residuals: (T, p). Under a right model, each channel's are independent and standard normal.
            They are NaN where a reading is missing, or is drawn to be an outlier.
        tail_probability: (T, p), that of a reading this far out or further, on either side.
        surprising: Up to ten rows of (step, channel), the least `tail_probability` first.
        autocorrelation: (lags, p). Row k - 1 is the residuals' at lag k.
        levels: (49,), probabilities from 0.02 to 0.98.
        calibration: (49, p), the share of residuals below the normal quantile of each level.
        p_values: For each test by name, one for each channel.
        passed: Whether the model passed every test. It allows for their number, and is False for
            about 1% of logs from a right model.
        accuracy: How far the method is from the exact filter, if `particles` was given.
        shortfall: If a standard model does far better, how much higher its log-likelihood is.
            `passed` is then False.
        better: That model's parts for each channel, as in "trend + season".

    Example:
        ```python
        assert qg.diagnose(1, model, y).residuals.shape == (100, 1)
        ```
    """

    residuals: Float[Array, "T p"]
    tail_probability: Float[Array, "T p"]
    surprising: Int[Array, "S 2"]
    autocorrelation: Float[Array, "lags p"]
    levels: Float[Array, " L"]
    calibration: Float[Array, "L p"]
    p_values: dict[str, Float[Array, " p"]]
    passed: Bool[Array, ""]
    accuracy: Accuracy | None = None
    shortfall: float | None = None
    better: tuple[str, ...] = eqx.field(default=(), static=True)

    def findings(self, names: Sequence[str] | None = None) -> list[str]:
        """Say what failed, and what that suggests.

        Args:
            names: The channels' names.

        Returns:
            A line for each test and channel that failed, and one if a standard model does better.

        Example:
            ```python
            assert "off centre" in "".join(qg.diagnose(1, model, y + 20).findings(["room"]))
            ```
        """
        names = names or [f"channel {i}" for i in range(self.residuals.shape[-1])]
        if np.isnan(self.residuals).all():
            return ["there are no readings to test"]
        threshold = _FALSE_ALARMS / sum(x.size for x in self.p_values.values())
        failed = [
            f"{names[channel]}, {name} (p = {value:.1g}): {_HINTS[name]}"
            for name, values in self.p_values.items()
            for channel, value in enumerate(np.asarray(values))
            if value < threshold
        ]
        if self.shortfall is not None:
            failed.append(
                f"a standard model ({'; '.join(self.better)}) does far better, with a "
                f"log-likelihood {self.shortfall:,.0f} higher: `estimate` fits one"
            )
        return failed


def diagnose(
    key: PRNGKeyArray | int,
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: Method = DEFAULT,
    lags: int = 20,
    particles: int | None = None,
    compare: bool = True,
) -> Diagnosis:
    """Check the model against the readings and, if asked, the method against the exact filter.

    With $F_t$ the predicted distribution function of an output, and $v$ uniform on [0, 1], a
    reading's residual is

    $$\\Phi^{-1}\\big((1 - v) \\, F_t(\\text{lower}) + v \\, F_t(\\text{upper})\\big).$$

    Args:
        key: A key or a seed, for v and the particles. Do not reuse the one that simulated `y`.
        model: The model.
        y: (T, p), the readings, as for `filter`.
        u: (T, m), the inputs, if the model has any.
        method: How to filter.
        lags: How many lags of the autocorrelation to test.
        particles: If given, also run `RaoBlackwellFilter` eight times with this many particles,
            and report the method's `accuracy`. 10,000 are enough for most models. For a
            `NonlinearModel` it is `ParticleFilter`, which needs about ten times as many.
        compare: Also fit the models that `estimate` tries, which takes about a second a channel,
            and fail if one does far better. That needs `GSF` or `GridFilter`, 20 readings on each
            channel, and a call outside `jit` and `vmap`.

    Returns:
        A `Diagnosis`.

    Raises:
        ValueError: For bad input, or if the filter fails. Under `jit`, `passed` is False instead.

    Example:
        ```python
        diagnosis = qg.diagnose(1, model, y, particles=1000)
        assert diagnosis.passed and diagnosis.accuracy.error < 0.02
        ```
    """
    key, problem = as_key(key), make_problem(model, y, u, method)
    lags = check_count(lags, "lags", most=1000)
    particles = None if particles is None else check_count(particles, "particles", 2, MOST_POINTS)
    diagnosis, status = run_diagnosis(key, problem, lags, particles)
    raise_for_failure(problem, status)
    return compared(diagnosis, problem) if compare else diagnosis


def compared(diagnosis: Diagnosis, problem: Problem) -> Diagnosis:
    """The diagnosis, marked as failed if a standard model does far better."""
    comparable = is_fixed(problem.model.quantizer) and not is_traced(diagnosis)
    better = better_model(problem, problem.method) if comparable else None
    if better is None:
        return diagnosis
    failed = jnp.zeros_like(diagnosis.passed)
    return dataclasses.replace(diagnosis, passed=failed, shortfall=better[0], better=better[1])


class _Tails(NamedTuple):
    """The probability below each of a cell's edges and above it, so that both keep their digits.

    `outliers` has each reading's probability of being one, and what that was before it was read.
    """

    below: list[Float[Array, "*T p"]]
    above: list[Float[Array, "*T p"]]
    seen: Bool[Array, "*T p"]
    outliers: tuple[Float[Array, "*T p"], Float[Array, "*T p"]] | None


def _step(problem: Problem, carry: Carry, given: Given) -> tuple[Carry, tuple[_Tails, Array]]:
    carry, update = advance(problem, carry, given)
    system, screening = update.step.system, update.step.screening
    z, bounds = system.observe(update.predicted), update.step.bounds.shifted(system.bias)
    mirrored, edges = z.mirrored(), (bounds.lower, bounds.upper)
    below, above = [z.cdf(x) for x in edges], [mirrored.cdf(-x) for x in edges]
    if bounds.period is not None:
        mean, cov = z.moments()
        # An unwrapped output's mean has followed the reading, and the cut must not.
        mean = system.h.value + system.bias if isinstance(system.h, Unwrapped) else mean
        wrapped = _on_the_circle(z, bounds, mean, linalg.diagonal(cov))
        choose = functools.partial(jnp.where, bounds.period > 0)
        below, above = jax.tree.map(choose, wrapped, (below, above))
    chances = update.outliers(problem.method)
    outliers = None if screening is None or chances is None else (chances, screening.expected)
    return carry, (_Tails(below, above, bounds.seen, outliers), update.filtered.moments()[0])


def _on_the_circle(
    z: Belief, bounds: Bounds, centre: Float[Array, " p"], variance: Float[Array, " p"]
) -> tuple[list[Array], list[Array]]:
    """The tails summed over all periods, on a circle cut at the cell edge opposite `centre`."""
    assert bounds.period is not None
    period, cut = bounds.period, centre - bounds.period / 2
    cut += jnp.where(bounds.width > 0, wrapped_difference(bounds.lower - cut, bounds.width), 0)
    bounds = bounds.shifted(bounds.unwrapping_shift(cut + period / 2))
    edges = [jnp.clip(x, cut, cut + period) for x in (bounds.lower, bounds.upper)]
    mirrored = z.mirrored()

    def on(_: None, count: Array) -> tuple[None, tuple[list[Array], list[Array]]]:
        start, *own, end = (x + count * period for x in (cut, *edges, cut + period))
        below = [z.cdf(x) - z.cdf(start) for x in own]
        return None, (below, [mirrored.cdf(-x) - mirrored.cdf(-end) for x in own])

    each = loops.scan(on, None, jnp.arange(-PERIODS, PERIODS + 1, dtype=cut.dtype))[1]
    shares = [(x - cut) / jnp.where(period > 0, period, 1) for x in edges]
    return jax.tree.map(
        lambda x, even: jnp.where(variance > period * period, even, x.sum(0)),
        each,
        (shares, [1 - x for x in shares]),
    )


def run_diagnosis(
    key: PRNGKeyArray, problem: Problem, lags: int, particles: int | None = None
) -> tuple[Diagnosis, Status]:
    """`diagnose`, without raising for bad values."""
    return driven(_diagnose, problem, lags, particles, arrays=(key,))


def _diagnose(
    driver: Driver, lags: int, particles: int | None, key: PRNGKeyArray
) -> tuple[Diagnosis, Status]:
    problem, xp, steps = driver.problem, driver.xp, driver.problem.steps
    if not steps:
        raise ValueError("y has no readings to diagnose")
    last, (tails, mean) = driver.forwards(_step, driver.begin()._replace(surprise=None))
    status = driver.status(last)
    u = None if problem.u is None else xp.asarray(problem.u, mean.dtype)
    if draws_by_position(key):
        # Padding is a run of missing readings, which the tests pass over.
        numbers = 64 * problem.model.p
        tails, u = driver.padded(tails, numbers), driver.padded(u, numbers, np.nan)
    padded = _from_tails(key, tails, u, status, lags)
    diagnosis = dataclasses.replace(
        padded,
        residuals=xp.asarray(padded.residuals)[:steps],
        tail_probability=xp.asarray(padded.tail_probability)[:steps],
        surprising=xp.asarray(padded.surprising)[: steps * problem.model.p],
        accuracy=None if particles is None else accuracy_of(key, problem, mean, particles),
    )
    return diagnosis, status


@compiled(4)
def _from_tails(
    key: PRNGKeyArray, probabilities: _Tails, u: Array | None, status: Status, lags: int
) -> Diagnosis:
    below, above, seen, outlier = probabilities
    tests = {}
    if outlier is not None:
        # With each dropped by its own probability of being an outlier, the rest are a fair sample.
        aside = (
            jax.random.uniform(jax.random.fold_in(key, 2), seen.shape, outlier[0].dtype)
            < outlier[0]
        )
        seen, count = seen & ~aside, aside.sum(0, dtype=outlier[0].dtype)
        tests["glitches"] = jnp.where(count > 0, gammainc(count, outlier[1].sum(0)), 1)
    place = jax.random.uniform(key, seen.shape, below[0].dtype)
    under, over = (lower + place * (upper - lower) for lower, upper in (below, above))
    depth = ndtri(jnp.maximum(jnp.minimum(under, over), jnp.finfo(under.dtype).tiny))
    residuals = jnp.where(seen, jnp.where(under < over, depth, -depth), 0)
    tails = jnp.minimum(2 * jnp.minimum(below[1], above[0]), 1)
    order = jnp.argsort(jnp.where(seen, tails, jnp.inf).ravel())[:_MOST_SURPRISING]

    levels = jnp.arange(1, 50, dtype=under.dtype) / 50
    covered = seen[None] & (under[None] <= levels[:, None, None])
    autocorrelation, p_values = _tests(residuals, seen, u, lags)
    p_values |= tests
    every = jnp.concatenate(list(p_values.values()))
    return Diagnosis(
        residuals=jnp.where(seen, residuals, jnp.nan),
        tail_probability=jnp.where(seen, tails, jnp.nan),
        surprising=jnp.stack(jnp.unravel_index(order, seen.shape), axis=1),
        autocorrelation=autocorrelation,
        levels=levels,
        calibration=covered.sum(1) / jnp.maximum(seen.sum(0), 1)[None],
        p_values=p_values,
        passed=status.ok & seen.any() & (every.min() >= _FALSE_ALARMS / len(every)),
    )


def _tests(
    residuals: Float[Array, "T p"], seen: Bool[Array, "T p"], u: Array | None, lags: int
) -> tuple[Float[Array, "lags p"], dict[str, Array]]:
    """Missing residuals are zero here."""
    present = seen.astype(residuals.dtype)
    count = jnp.maximum(present.sum(0), 1)
    squares = (residuals**2).sum(0)

    def lagged(x: Array) -> Array:
        padded = jnp.pad(x, ((0, lags), (0, 0)))
        shifted = functools.partial(jax.lax.dynamic_slice_in_dim, padded, slice_size=x.shape[0])
        return jax.lax.map(lambda k: (x * shifted(k)).sum(0), jnp.arange(1, lags + 1))

    # Box and Pierce's statistic, with each product scaled by its own size, as gaps require.
    products, sizes, pairs = lagged(residuals), lagged(residuals**2), lagged(present)
    portmanteau = (products**2 / jnp.where(sizes > 0, sizes, 1)).sum(0)
    spread = _chi_square(squares, count)
    p_values = {
        "mean": _chi_square(residuals.sum(0) ** 2 / count, 1.0),
        "variance": jnp.where(seen.any(0), 2 * jnp.minimum(spread, 1 - spread), 1),
        "shape": _uniformity(ndtr(residuals), present, count),
        "autocorrelation": _chi_square(portmanteau, jnp.maximum((pairs > 0).sum(0), 1)),
    }
    if u is not None and u.shape[1]:
        # An input acts through D at its own step, and through B at the next.
        given = ~jnp.isnan(u)
        count_given = jnp.maximum(given.sum(0, keepdims=True, dtype=u.dtype), 1)
        centred = jnp.where(given, u - jnp.nansum(u, 0, keepdims=True) / count_given, 0)
        regressors = jnp.concatenate([centred, jnp.pad(centred, ((1, 0), (0, 0)))[:-1]], axis=1)
        gram = linalg.einsum("ti,tj,tp->ijp", regressors, regressors, present)
        factor = linalg.factor(gram, 1e-5)
        cross = linalg.einsum("ti,tp->ip", regressors, residuals)
        white = linalg.apply_each(factor.whitener, cross)
        p_values["inputs"] = _chi_square((white**2).sum(0), jnp.maximum(factor.positive.sum(0), 1))
    variance = jnp.where(squares > 0, squares / count, 1)
    return products / jnp.maximum(pairs, 1) / variance[None], p_values


def _chi_square(statistic: Array, freedom: Array | float) -> Array:
    return gammaincc(jnp.asarray(freedom, statistic.dtype) / 2, statistic / 2)


def _uniformity(places: Float[Array, "T p"], present: Array, count: Array) -> Float[Array, " p"]:
    """Neyman's smooth test, on the third and fourth Legendre polynomials: skew and tails."""
    x = 2 * places - 1
    third, fourth = 7**0.5 * (2.5 * x**3 - 1.5 * x), 3 * (35 * x**4 - 30 * x**2 + 3) / 8
    return _chi_square(sum((present * f).sum(0) ** 2 for f in (third, fourth)) / count, 2.0)
