"""`filter` and `log_likelihood`."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._arrays import Numbers, with_fields
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.forgetting import are_reliable, handed_on
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_bad_input
from jaxqgsf._filters.recursion import Carry, advance, mixture_size
from jaxqgsf._filters.run import driven, traced
from jaxqgsf._filters.sequences import each_sequence, is_list_of_series, make_batch, raise_for_each
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status
from jaxqgsf._gaussian.mixture import Mixture, to_mixture
from jaxqgsf._model.cells import Bounds, Cells
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.sensors import is_fixed
from jaxqgsf._xla.boundary import at_once, compiled, is_eager, program
from jaxqgsf._xla.kernel import kernel

DEFAULT = GSF()


class FilterResult(eqx.Module):
    """The distribution of x[t] given y[0..t], for each t.

    Attributes:
        mean: (T, n).
        cov: (T, n, n).
        log_likelihood: log P(y[0..T-1]), or NaN after a failure.
        step_log_likelihood: (T,), log P(y[t] | y[0..t-1]). For unquantized channels, a density.
        mixtures: Each step's distribution, with a first axis of T, if `keep_mixtures` was set.
        dropped: (T,), the mass that was lost at each step, if the method prunes.
        final: Where the filter stopped, for `start=` and `forecast`.
        ok: False if the filter failed. The estimates from that step on mean nothing.
        status: The first failure's reason, step and channel. It prints as a sentence.
        glitch_probability: (T, p), that each reading is an outlier, given y[0..t]. It is 0 for a
            missing one, and None if the quantizer has no `glitch`.
        reliable: (T,), False where an estimate rests on the far tails of the method's belief: from
            a reading far from its prediction until the model has forgotten it. Such an estimate
            may be many deviations off, though `ok` is True. `smooth` mends it.
        cells: (T, p), the `Cells` of z, if the quantizer has a memory or varies by step. Else None.

    Example:
        ```python
        result = qg.filter(model, y)
        assert result.ok and result.cov.shape == (100, 1, 1)
        ```
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    log_likelihood: Float[Array, ""]
    step_log_likelihood: Float[Array, " T"]
    mixtures: Mixture | None
    dropped: Float[Array, " T"] | None
    final: FilterState
    ok: Bool[Array, ""]
    glitch_probability: Float[Array, "T p"] | None = None
    reliable: Bool[Array, " T"] | None = None
    cells: Cells | None = None

    @property
    def status(self) -> Status:
        return self.final.status


def filter(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: Method = DEFAULT,
    start: FilterState | None = None,
    keep_mixtures: bool = False,
) -> FilterResult:
    """Estimate each state from the readings up to it.

    This is the Bayes recursion, equations (8) and (9) of the paper:

    $$p(x_t \\mid y_{0:t}) \\propto p(y_t \\mid x_t) \\int p(x_t \\mid x_{t-1}) \\,
    p(x_{t-1} \\mid y_{0:t-1}) \\, dx_{t-1}.$$

    Args:
        model: The model. Its prior is that of x[0], which y[0] observes.
        y: (T, p), the readings, with NaN for a missing one; or `Cells`. For one sensor, (T,).
        u: (T, m), the inputs, if the model has any.
        method: How to filter.
        start: An earlier result's `final`, to go on from there in place of the prior.
        keep_mixtures: Also return each step's whole distribution.

    Returns:
        A `FilterResult`.

    Raises:
        ValueError: For bad input, by name. Under `jit` or `vmap`, bad values set `ok` to False
            instead, as a numerical failure always does.

    Example:
        ```python
        result = qg.filter(model, y)
        assert jnp.mean((result.mean - states) ** 2) < jnp.mean((y - states) ** 2)
        ```
    """
    problem = make_problem(model, y, u, method, start, timed=True)
    result = run_filter(problem, bool(keep_mixtures))
    raise_for_bad_input(problem, result.final.status)
    return result


def log_likelihood(
    model: AnyModel, y: Numbers, u: Numbers = None, *, method: Method = DEFAULT
) -> Float[Array, ""]:
    """The log probability of the readings, as `filter` gives it, without the estimates.

    $$\\log P(y_{0:T-1}) = \\sum_t \\log P(y_t \\mid y_{0:t-1}).$$

    Args:
        model: The model. The result can be differentiated with respect to it. A covariance's
            gradient is symmetric. Each reading keeps its level, so a quantizer's `step` and
            `offset` move only the edges of its cell.
        y: (T, p), as for `filter`; or a list of independent series of any lengths.
        u: (T, m), the inputs, or a list of them.
        method: How to filter.

    Returns:
        A scalar, summed over the series of a list. It is NaN where `filter` would have `ok` False.

    Raises:
        ValueError: For bad input, except under `jit` or `vmap`.

    Example:
        ```python
        slopes = jax.grad(qg.log_likelihood)(model, y)
        assert jnp.isfinite(slopes.Q)
        ```
    """
    if isinstance(model, AnyModel) and is_list_of_series(y, model):
        problem = make_batch(model, y, u, method)
        values, statuses = _log_likelihoods(problem)
        raise_for_each(raise_for_bad_input, problem, statuses)
        return values.sum()
    problem = make_problem(model, y, u, method)
    value, status = driven(_log_likelihood, problem)
    raise_for_bad_input(problem, status)
    return value


class FilterRows(NamedTuple):
    """What `filter` reports of one step, or of all steps on a first axis."""

    mean: Float[Array, "*T n"]
    cov: Float[Array, "*T n n"]
    log_likelihood: Float[Array, " *T"]
    outliers: Float[Array, "*T p"] | None
    surprise: Float[Array, " *T"] | None
    dropped: Float[Array, " *T"] | None
    mixture: Mixture | None
    cells: tuple[Cells, Bounds] | None


def filter_step(
    problem: Problem, carry: Carry, given: Given, keep_mixtures: bool = False
) -> tuple[Carry, FilterRows]:
    carry, update = advance(problem, carry, given)
    mixture = None
    if keep_mixtures:
        capacity, mixture = problem.traits.capacity, update.filtered.components()
        mixture = to_mixture(mixture.padded(capacity) if capacity else mixture)
    mean, cov = update.filtered.moments()
    outliers, dropped = update.outliers(problem.method), update.correction.dropped
    cells = None if is_fixed(problem.model.quantizer) else (update.cells.cells(), update.cells)
    figures = update.log_likelihood, outliers, carry.surprise, dropped
    return carry, FilterRows(mean, cov, *figures, mixture, cells)


def likelihood_step(problem: Problem, carry: Carry, given: Given) -> tuple[Carry, Float[Array, ""]]:
    carry, update = advance(problem, carry, given)
    return carry, update.log_likelihood


def run_filter(problem: Problem, keep_mixtures: bool = False) -> FilterResult:
    """`filter`, without raising for bad values."""
    if _is_next_reading(problem):
        return _filter_at_once(problem, keep_mixtures)
    return driven(_filter, problem, keep_mixtures)


def _filter(driver: Driver, keep_mixtures: bool) -> FilterResult:
    first = driver.begin()
    numbers = keep_mixtures * mixture_size(first.belief)
    last, rows = driver.forwards(filter_step, first, None, numbers, (keep_mixtures,))
    reliable = are_reliable(driver, rows.mean, rows.cov, rows.surprise)
    final = driver.final(last._replace(surprise=handed_on(driver, last.surprise, reliable)))
    return FilterResult(
        mean=rows.mean,
        cov=rows.cov,
        log_likelihood=driver.total(rows.log_likelihood, final.status),
        step_log_likelihood=rows.log_likelihood,
        mixtures=rows.mixture,
        dropped=rows.dropped,
        final=final,
        ok=driver.xp.asarray(final.status.code) == 0,
        glitch_probability=rows.outliers,
        reliable=reliable,
        cells=rows.cells and rows.cells[0],
    )


def with_cells(problem: Problem) -> Problem:
    """For a verb that goes through the log again, with other beliefs than the sensors saw.

    If the readings' cells change from step to step, they are settled by filtering once.
    """
    if is_fixed(problem.model.quantizer):
        return problem
    return problem.replace(y=driven(_cells, problem))


def _cells(driver: Driver) -> Bounds:
    return driver.forwards(filter_step, driver.begin(), settings=(False,))[1].cells[1]


def _is_next_reading(problem: Problem) -> bool:
    """Whether this is one reading after `start=`, which is worth a program of its own."""
    going_on = problem.start is not None and jax.tree.leaves(problem.y)[0].shape[:1] == (1,)
    # The arrays are not searched for tracers, since that would take longer than the step.
    return going_on and is_eager(())


@program(1)
def _filter_at_once(problem: Problem, keep_mixtures: bool) -> FilterResult:
    result = kernel(lambda: traced(_filter, (keep_mixtures,), problem, ()))
    return with_fields(result, ok=at_once(result.ok))


def _log_likelihood(driver: Driver) -> tuple[Float[Array, ""], Status]:
    if driver.xp is np:
        # The estimates cost little, and with them `filter`'s program will do.
        last, rows = driver.forwards(filter_step, driver.begin(), settings=(False,))
        steps = rows.log_likelihood
    else:
        last, steps = driver.forwards(likelihood_step, driver.begin()._replace(surprise=None))
    status = driver.status(last)
    return driver.total(steps, status), status


@compiled()
def _log_likelihoods(problem: Problem) -> tuple[Float[Array, " sequences"], Status]:
    return each_sequence(lambda one: driven(_log_likelihood, one), problem)
