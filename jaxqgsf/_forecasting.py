"""States, outputs and readings beyond the end of the log."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqgsf._arrays import Numbers, check_count, host_readings
from jaxqgsf._filters.blocks import Blocks
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.gsf.single import first_mixture
from jaxqgsf._filters.method import Corrected, Step
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_bad_input, validated
from jaxqgsf._filters.resuming import caught_up, clock_for
from jaxqgsf._filters.scan import Recorder, run
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, record
from jaxqgsf._filters.steps import Propagate
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, to_mixture
from jaxqgsf._gaussian.regression import count_pieces
from jaxqgsf._model.model import Model, replace
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.probabilities import probability_of
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.series import as_inputs
from jaxqgsf._model.times import Clock
from jaxqgsf._xla.boundary import compiled, is_eager

_CURVED_CAPACITY = 128


class Forecast(eqx.Module):
    """What `forecast` returns. Row 0 is the first step after the last reading.

    The output is z, with its noise, before the quantizer.

    Attributes:
        mean: (T, n), the states' means.
        cov: (T, n, n), their covariances.
        output_mean: (T, p), the outputs' means.
        output_cov: (T, p, p), their covariances.
        mixtures: The states' whole distributions, with a leading axis of T.
        output_mixtures: The outputs', likewise.
        quantizer: The model's.
        status: The first failure, here or in the run that gave `start`. It prints as a sentence.
        ok: Whether there was none.

    Example:
        ```python
        ahead = qg.forecast(model, qg.filter(model, y).final, steps=10)
        lower, upper = ahead.output_mixtures.interval(0.9)
        assert ahead.ok and lower.shape == (10, 1)
        ```
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    output_mean: Float[Array, "T p"]
    output_cov: Float[Array, "T p p"]
    mixtures: Mixture
    output_mixtures: Mixture
    quantizer: Quantizer
    status: Status
    ok: Bool[Array, ""]

    def probability(self, readings: Numbers) -> Float[Array, "T L p"]:
        r"""The probability of each reading at each step, for each channel on its own.

        $$P(y_{t,i} = \eta) = P(\text{lower}(\eta) \le z_{t,i} < \text{upper}(\eta))$$

        An unquantized channel gives any one reading with probability 0, except at its limits.

        Args:
            readings: (L,), the same for every channel, or (L, p).

        Returns:
            (T, L, p).

        Raises:
            ValueError: If the shape is wrong, or a reading is not one that the quantizer gives.

        Example:
            ```python
            ahead = qg.forecast(model, qg.filter(model, y).final, steps=10)
            assert np.allclose(ahead.probability(np.arange(-8, 9)).sum(1), 1)
            ```
        """
        readings, p = (
            jnp.atleast_1d(host_readings(readings, "readings")),
            self.output_mean.shape[-1],
        )
        if readings.ndim == 1:
            readings = jnp.repeat(readings[:, None], p, axis=1)
        if readings.shape[1:] != (p,):
            raise ValueError(f"readings must have shape (L,) or (L, {p}); got {readings.shape}")
        # This refuses a reading that the quantizer cannot give.
        self.quantizer.cells(readings)
        return probability_of(readings[:, None], self.quantizer, self.output_mixtures).swapaxes(
            0, 1
        )


def forecast(
    model: AnyModel, start: FilterState | None, u: Numbers = None, *, steps: int | None = None
) -> Forecast:
    r"""Predict the states and outputs beyond the last reading: $p(x_{t+k} \mid y_{0:t})$.

    Each component of the mixture moves by equations 24 to 26 of the paper, and keeps its weight:

    $$m \leftarrow A m + B u, \qquad P \leftarrow A P A^\top + Q.$$

    It takes where a filter stopped, not readings or a method. For a `NonlinearModel` the mixture
    has 128 components, which are split and merged at each step as `GSF`'s are.

    Args:
        model: The system. Any arrays that vary in time are those of the steps ahead. If both this
            model and the one that gave `start` come from `discretize(times=...)`, the rows are
            at this model's times.
        start: A filter result's `final`, or None for the model's prior.
        u: (T, m), the inputs of the steps ahead.
        steps: T, if neither `u` nor an array that varies in time sets it.

    Returns:
        The distributions at each of the T steps.

    Raises:
        ValueError: If T is not set, or `start` or `u` does not fit the model. Under `jit` or
            `vmap`, a bad value sets `ok` to False instead.

    Example:
        ```python
        ahead = qg.forecast(model, qg.filter(model, y).final, steps=10)
        assert ahead.cov[-1] > ahead.cov[0]
        ```
    """
    steps = None if steps is None else check_count(steps, "steps", least=0)
    problem = make_problem(model, (), u, DEFAULT, start)
    clock = clock_for(model)
    ahead = _forecast_in_blocks if is_eager((problem, clock)) else _forecast
    result = ahead(problem, steps, clock)
    raise_for_bad_input(problem, result.status)
    return result


class _Onwards(Propagate):
    def _start(self, prior: Components, model: Model) -> Components:
        """Nonlinear dynamics change the mixture's shape, which takes components to follow."""
        if model._curves is None:
            return prior
        return first_mixture(normalised(prior), model, _CURVED_CAPACITY)

    def _correct(self, belief: Components, step: Step) -> Corrected:
        found = super()._correct(belief, step)
        if step.system.h is None:
            return found
        z = step.system.observe(belief).components()
        return found._replace(faults={"output": ~jnp.isfinite(z.means).all()})


class _Outputs(Recorder):
    def report(self, step: Step, predicted: Belief, filtered: Belief, extra: Any) -> Any:
        states = normalised(predicted.components())
        outputs = step.system.observe(states).components()
        return *states.moments(), *outputs.moments(), to_mixture(states), to_mixture(outputs)


@compiled(1)
def _forecast(problem: Problem, steps: int | None, clock: Clock | None) -> Forecast:
    model = replace(problem.model)
    problem = validated(_unread(problem, model, steps, jnp))
    found = run(caught_up(problem, _Onwards(), clock), _Onwards(), _Outputs(), None)
    status = found.final.status
    if problem.u is not None and problem.steps:
        status = _with_inputs_checked(status, problem, found.final.steps)
    return Forecast(*found.reports, quantizer=model.quantizer, status=status, ok=status.ok)


def _forecast_in_blocks(problem: Problem, steps: int | None, clock: Clock | None) -> Forecast:
    model = replace(problem.model)
    unread = _unread(problem, model, steps, np)
    if not unread.steps:
        return _forecast(problem, steps, clock)
    blocks = Blocks.of(unread, _Onwards(), clock)
    count = 1 if problem.start is None else problem.start.mixture.capacity
    count = count if model._curves is None else _CURVED_CAPACITY * count_pieces(1, _CURVED_CAPACITY)
    carry, rows = blocks.run(_Outputs(), count * (1 + sum(model.C.shape[-2:])) ** 2)
    status = blocks.status(carry)
    if blocks.problem.u is not None and np.isnan(blocks.problem.u).any():
        status = _with_inputs_checked(status, blocks.problem, carry.steps)
    reports, ok = jax.device_put((rows.reports, np.asarray(status.code) == 0))
    return Forecast(*reports, quantizer=model.quantizer, status=status, ok=ok)


def _unread(problem: Problem, model: Model, steps: int | None, xp: Any) -> Problem:
    """With a missing reading at each step ahead. `xp` is NumPy or jax.numpy."""
    _, steps = as_inputs(model, problem.u, steps)
    y = xp.full((steps, model.C.shape[-2]), np.nan, model.C.dtype)
    return Problem(model, y, problem.u, problem.start, None)


def _with_inputs_checked(status: Status, problem: Problem, end: Array) -> Status:
    """There are no readings here, but the outputs need their inputs all the same."""
    unknown = jnp.isnan(jnp.asarray(problem.u)).any(1)
    return record(status, {"u": unknown.any()}, end - problem.steps + unknown.argmax())


@compiled()
def median_readings(forecast: Forecast) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
    """The reading that the median output gives at each step, and its probability."""
    readings = forecast.quantizer(forecast.output_mixtures.quantile(0.5))
    return readings, probability_of(readings, forecast.quantizer, forecast.output_mixtures)
