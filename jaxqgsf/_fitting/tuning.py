"""Tuning an indicator through the filter, for one model."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Literal

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxqgsf._arrays import Numbers, check_count
from jaxqgsf._filters.filtering import FilterResult, run_filter
from jaxqgsf._filters.gsf.gsf import GSF
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem
from jaxqgsf._filters.sequences import each_sequence, make_batch, raise_for_any_failure
from jaxqgsf._gaussian.arithmetic import tiny
from jaxqgsf._indicator.indicator import Indicator
from jaxqgsf._indicator.training import descend
from jaxqgsf._model.model import Model

# With so many components, the reduction adds little error of its own.
_REFERENCE = GSF(capacity=256)


def tune_indicator(
    indicator: Indicator,
    model: Model,
    y: Numbers,
    u: Numbers = None,
    *,
    capacity: int | None = None,
    reference: Method = _REFERENCE,
    free: Literal["all", "weights"] = "all",
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 200,
) -> Indicator:
    r"""Bring `GSF(indicator, capacity)` closer to `reference` on one model, by gradient descent.

    No true states are needed. With $\hat{x}$ for the filtered means, $\ell$ for the steps'
    log-likelihoods, and a star for the reference's values, the loss is

    $$
    \operatorname{mean}_{t,i} \frac{(\hat{x}_{t,i} - \hat{x}^*_{t,i})^2}{P^*_{t,ii}}
    + \operatorname{mean}_t (\ell_t - \ell^*_t)^2.
    $$

    Args:
        indicator: Where to start.
        model: The system.
        y: Readings, real or simulated: (T, p), or many sequences as a list or a 3-D array.
        u: The inputs, (T, m) for each sequence.
        capacity: That of the filter that will use the indicator.
        reference: The filter to imitate; by default, `GSF(capacity=256)`.
        free: "all", or "weights" to keep the means and variances.
        optimizer: An Optax optimizer; by default, Adam with a cosine schedule.
        iterations: The number of its steps.

    Returns:
        The indicator with the least loss among those that the descent visited.

    Raises:
        ValueError: If the data do not fit the model, or the reference fails on them.

    Example:
        ```python
        start = qg.Indicator.pretrained(2)
        tuned = qg.tune_indicator(start, model, y, capacity=2, reference=qg.GSF(), iterations=10)
        method = qg.GSF(tuned, capacity=2)
        ```
    """
    check_count(iterations, "iterations", least=0)
    problem, exact = _with_reference(model, y, u, reference)
    data = problem, GSF(indicator, capacity), exact
    return descend(_distance, data, indicator, free, optimizer or _adam(iterations), iterations)


def filter_errors(
    indicators: Iterable[Indicator], model: Model, y: Numbers, u: Numbers, *, capacity: int | None
) -> list[float]:
    """With each indicator, the RMS error of the filtered means, in posterior deviations."""
    problem, exact = _with_reference(model, y, u, _REFERENCE)
    results = (_filter_each(problem, GSF(indicator, capacity)) for indicator in indicators)
    return [float(_squared_error(x, exact)) ** 0.5 for x in results]


def _with_reference(
    model: Model, y: Numbers, u: Numbers, reference: Method
) -> tuple[Problem, FilterResult]:
    problem = make_batch(model, y, u, reference)
    exact = _filter_each(problem, reference)
    raise_for_any_failure(problem, exact.status)
    return problem, exact


@functools.cache
def _adam(iterations: int) -> optax.GradientTransformation:
    """This is cached because a new optimiser object would be compiled again."""
    return optax.adam(optax.cosine_decay_schedule(0.03, iterations + 1))


@jax.jit
def _filter_each(problem: Problem, method: Method) -> FilterResult:
    return each_sequence(lambda one: run_filter(one.replace(method=method)), problem)


def _distance(indicator: Indicator, data: tuple[Problem, GSF, FilterResult]) -> Float[Array, ""]:
    problem, method, exact = data
    result = _filter_each(problem, dataclasses.replace(method, indicator=indicator))
    gaps = (result.step_log_likelihood - exact.step_log_likelihood) ** 2
    return _squared_error(result, exact) + gaps.mean() + tiny(gaps)


def _squared_error(result: FilterResult, exact: FilterResult) -> Float[Array, ""]:
    variances = jnp.diagonal(exact.cov, axis1=-2, axis2=-1)
    return ((result.mean - exact.mean) ** 2 / jnp.where(variances > 0, variances, jnp.inf)).mean()
