"""Is the model any good? Randomised quantile residuals, and tests on them.

Under a right model, each reading's place in its own predictive distribution, drawn at random
within its cell, is uniform and independent of everything before it (Dunn and Smyth, 1996). Its
normal quantile is the residual.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, gammaincc, ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxqgsf._arrays import MOST_POINTS, Numbers, as_key, check_count, is_traced
from jaxqgsf._diagnosis.accuracy import Accuracy, accuracy_of
from jaxqgsf._diagnosis.comparison import better_model
from jaxqgsf._filters.blocks import Blocks, goes_in_blocks
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method, Step
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_failure, validated
from jaxqgsf._filters.scan import Recorder, run
from jaxqgsf._filters.status import Status
from jaxqgsf._gaussian import linalg
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._model.cells import Bounds
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.probabilities import TURNS
from jaxqgsf._model.unwrapping import Unwrapped, short_way
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled
from jaxqgsf._xla.padding import draws_by_position, padded, room_for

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
            They are NaN where a reading is missing, or is drawn to be a glitch.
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
    diagnosis, status = compiled_diagnosis(key, problem, method, lags, particles)
    raise_for_failure(problem, status)
    return compared(diagnosis, problem, method) if compare else diagnosis


def compared(diagnosis: Diagnosis, problem: Problem, method: Method) -> Diagnosis:
    """Failed, if a standard model does far better."""
    better = None if is_traced(diagnosis) else better_model(problem, method)
    if better is None:
        return diagnosis
    failed = jnp.zeros_like(diagnosis.passed)
    return dataclasses.replace(diagnosis, passed=failed, shortfall=better[0], better=better[1])


class _Tails(Recorder):
    reports_glitches = True

    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Any) -> Any:
        """The probability below each edge and above it, so that both tails keep their digits."""
        z, bounds = step.system.observe(predicted), step.bounds.shifted(step.system.bias)
        mirrored, edges = z.mirrored(), (bounds.lower, bounds.upper)
        below, above = [z.cdf(x) for x in edges], [mirrored.cdf(-x) for x in edges]
        if bounds.period is not None:
            (mean, cov), h = z.moments(), step.system.h
            # An unwrapped output's mean has followed the reading, and the cut must not.
            mean = h.value + step.system.bias if isinstance(h, Unwrapped) else mean
            found = _on_the_circle(z, bounds, mean, linalg.diagonal(cov))
            choose = functools.partial(jnp.where, bounds.period > 0)
            below, above = jax.tree.map(choose, found, (below, above))
        junk = step.verdict and (step.verdict.probability, step.verdict.expected)
        return below, above, bounds.seen, junk, filtered.moments()[0]


def _on_the_circle(
    z: Belief, bounds: Bounds, centre: Float[Array, " p"], variance: Float[Array, " p"]
) -> tuple[list[Array], list[Array]]:
    """The same over all turns, on a circle that is cut at the cells' edge opposite `centre`."""
    assert bounds.period is not None
    period, cut = bounds.period, centre - bounds.period / 2
    cut += jnp.where(bounds.width > 0, short_way(bounds.lower - cut, bounds.width), 0)
    bounds = bounds.shifted(bounds.turns_to(cut + period / 2))
    edges = [jnp.clip(x, cut, cut + period) for x in (bounds.lower, bounds.upper)]
    mirrored = z.mirrored()

    def on(_: None, turn: Array) -> tuple[None, tuple[list[Array], list[Array]]]:
        start, *own, end = (x + turn * period for x in (cut, *edges, cut + period))
        below = [z.cdf(x) - z.cdf(start) for x in own]
        return None, (below, [mirrored.cdf(-x) - mirrored.cdf(-end) for x in own])

    each = loops.scan(on, None, jnp.arange(-TURNS, TURNS + 1, dtype=cut.dtype))[1]
    shares = [(x - cut) / jnp.where(period > 0, period, 1) for x in edges]
    return jax.tree.map(
        lambda x, even: jnp.where(variance > period * period, even, x.sum(0)),
        each,
        (shares, [1 - x for x in shares]),
    )


def compiled_diagnosis(
    key: PRNGKeyArray, problem: Problem, method: Method, lags: int, particles: int | None = None
) -> tuple[Diagnosis, Status]:
    """`diagnose`, without raising for bad values."""
    if not (goes_in_blocks(problem, method, key) and draws_by_position(key)):
        return _diagnose(key, problem, method, lags, particles)
    blocks = Blocks.of(problem, method)
    carry, rows = blocks.run(_Tails())
    (*tails, mean), steps, status = rows.reports, blocks.steps, blocks.status(carry)
    p, u = tails[2].shape[1], blocks.problem.u
    # Padding is a run of missing readings, which the tests pass over.
    room = room_for(steps, 64 * p)
    u = None if u is None else padded(np.asarray(u, mean.dtype), room, np.nan)
    found = _from_tails(key, padded(tails, room), u, status, lags)
    cut = {name: padded(getattr(found, name), steps) for name in ("residuals", "tail_probability")}
    cut["surprising"] = np.asarray(found.surprising)[: steps * p]
    accuracy = None if particles is None else _accuracy(key, problem, method, mean, particles)
    return dataclasses.replace(found, **jax.device_put(cut), accuracy=accuracy), status


@compiled(3, 4)
def _diagnose(
    key: PRNGKeyArray, problem: Problem, method: Method, lags: int, particles: int | None
) -> tuple[Diagnosis, Status]:
    problem = validated(problem)
    if not problem.steps:
        raise ValueError("y has no readings to diagnose")
    found = run(problem, method, _Tails(), None)
    (*tails, mean), status = found.reports, found.final.status
    accuracy = None if particles is None else _accuracy(key, problem, method, mean, particles)
    diagnosis = _from_tails(key, tails, problem.u, status, lags)
    return dataclasses.replace(diagnosis, accuracy=accuracy), status


@compiled(4)
def _accuracy(
    key: PRNGKeyArray, problem: Problem, method: Method, mean: Array, particles: int
) -> Accuracy:
    return accuracy_of(jax.random.fold_in(key, 1), validated(problem), method, mean, particles)


@compiled(4)
def _from_tails(key: PRNGKeyArray, reports: Any, u: Any, status: Status, lags: int) -> Diagnosis:
    below, above, seen, junk = reports
    tests = {}
    if junk is not None:
        # With each left out by its own probability of being junk, the rest are a fair sample.
        aside = jax.random.uniform(jax.random.fold_in(key, 2), seen.shape, junk[0].dtype) < junk[0]
        seen, count = seen & ~aside, aside.sum(0, dtype=junk[0].dtype)
        tests["glitches"] = jnp.where(count > 0, gammainc(count, junk[1].sum(0)), 1)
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
        factor = linalg.factor(
            linalg.einsum("ti,tj,tp->ijp", regressors, regressors, present), 1e-5
        )
        white = linalg.apply_each(
            factor.whitener, linalg.einsum("ti,tp->ip", regressors, residuals)
        )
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
