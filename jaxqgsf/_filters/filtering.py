"""`filter` and `log_likelihood`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._arrays import Numbers, with_fields
from jaxqgsf._filters.blocks import Blocks, goes_in_blocks, is_next_reading, total
from jaxqgsf._filters.forgetting import are_reliable
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method, Step
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_bad_input, validated
from jaxqgsf._filters.resuming import caught_up, clock_for, final_with_clock
from jaxqgsf._filters.scan import Recorder, belief_size, run
from jaxqgsf._filters.sequences import each_sequence, is_list_of_series, make_batch, raise_for_each
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status
from jaxqgsf._filters.sweeps import InBlocks, Whole
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.mixture import Mixture, to_mixture
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.times import Clock
from jaxqgsf._xla.boundary import at_once, compiled, program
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
        glitch_probability: (T, p), that each reading is junk, given y[0..t]. It is 0 for a
            missing one, and None if the quantizer has no `glitch`.
        reliable: (T,), False where an estimate rests on the far tails of the method's belief: from
            a reading far from its prediction until the model has forgotten it. Such an estimate
            may be many deviations off, though `ok` is True. `smooth` mends it.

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
    problem = make_problem(model, y, u, method, start)
    result = compiled_filter(problem, method, bool(keep_mixtures), clock_for(model))
    raise_for_bad_input(problem, result.final.status)
    return result


def log_likelihood(
    model: AnyModel, y: Numbers, u: Numbers = None, *, method: Method = DEFAULT
) -> Float[Array, ""]:
    """The log probability of the readings, as `filter` gives it, without the estimates.

    $$\\log P(y_{0:T-1}) = \\sum_t \\log P(y_t \\mid y_{0:t-1}).$$

    Args:
        model: The model. The result can be differentiated with respect to it.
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
        values, statuses = _log_likelihoods(problem, method)
        raise_for_each(raise_for_bad_input, problem, statuses)
        return values.sum()
    problem = make_problem(model, y, u, method)
    value, status = _log_likelihood_of(problem, method)
    raise_for_bad_input(problem, status)
    return value


class _Estimates(Recorder):
    method: Method | None

    reports_glitches, heeds_surprises = True, True

    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Any) -> Any:
        kept = None if self.method is None else to_mixture(self.method._reported(filtered, step))
        return *filtered.moments(), kept, step.verdict and step.verdict.probability, step.surprise


class _TimedEstimates(_Estimates):
    keeps_last = True


MOMENTS = _Estimates(None)


def compiled_filter(
    problem: Problem, method: Method, keep_mixtures: bool, clock: Clock | None = None
) -> FilterResult:
    """`filter`, without raising for bad values."""
    if not goes_in_blocks(problem, method, clock):
        one = _filter_at_once if is_next_reading(problem) else _filter
        return one(problem, method, keep_mixtures, clock)
    blocks = Blocks.of(problem, method, clock)
    if keep_mixtures:
        carry, rows = blocks.run(_Estimates(method), belief_size(blocks.summary.model, method))
    else:
        carry, rows = blocks.run(MOMENTS)
    final = blocks.final(carry)
    (mean, cov, mixtures, glitch, surprise), steps, dropped = rows
    reliable = are_reliable(InBlocks(blocks), mean, cov, surprise)
    found = mean, cov, total(steps, final.status), steps, mixtures, dropped
    ok = np.asarray(final.status.code) == 0
    *found, ok, glitch, reliable = jax.device_put((*found, ok, glitch, reliable))
    return FilterResult(*found, final=final, ok=ok, glitch_probability=glitch, reliable=reliable)


@compiled(2)
def _filter(
    problem: Problem, method: Method, keep_mixtures: bool, clock: Clock | None
) -> FilterResult:
    problem = validated(problem)
    recorder = (_Estimates if clock is None else _TimedEstimates)(method if keep_mixtures else None)
    found = run(caught_up(problem, method, clock), method, recorder, None)
    final = final_with_clock(problem, method, clock, found.final, found.last)
    mean, cov, mixtures, glitch, surprise = found.reports
    reliable = are_reliable(Whole(problem, method), mean, cov, surprise)
    likelihoods = found.log_likelihood(), found.step_log_likelihood
    ok = jnp.asarray(final.status.ok)
    return FilterResult(
        mean, cov, *likelihoods, mixtures, found.dropped, final, ok, glitch, reliable
    )


@program(2)
def _filter_at_once(
    problem: Problem, method: Method, keep_mixtures: bool, clock: Clock | None
) -> FilterResult:
    result = kernel(lambda: _filter(problem, method, keep_mixtures, clock))
    return with_fields(result, ok=at_once(result.ok))


def _log_likelihood_of(problem: Problem, method: Method) -> tuple[Array, Status]:
    if not goes_in_blocks(problem, method):
        return _log_likelihood(problem, method)
    # The estimates cost little, and with them `filter`'s program will do.
    blocks = Blocks.of(problem, method)
    carry, rows = blocks.run(MOMENTS)
    status = blocks.status(carry)
    return jax.device_put(total(rows.log_likelihood, status)), status


@compiled()
def _log_likelihood(problem: Problem, method: Method) -> tuple[Array, Status]:
    found = run(validated(problem), method, Recorder(), None)
    return found.log_likelihood(), found.final.status


@compiled()
def _log_likelihoods(problem: Problem, method: Method) -> tuple[Array, Status]:
    return each_sequence(lambda one: _log_likelihood(one, method), problem)
