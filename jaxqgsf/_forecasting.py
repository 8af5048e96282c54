"""States, outputs and readings beyond the end of the log."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._arrays import Numbers, check_count, host_readings
from jaxqgsf._filters.driver import Driver
from jaxqgsf._filters.gsf.single import first_mixture
from jaxqgsf._filters.method import Correction
from jaxqgsf._filters.problem import Given, Problem, make_problem, raise_for_bad_input
from jaxqgsf._filters.recursion import Carry, advance
from jaxqgsf._filters.run import driven
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, record
from jaxqgsf._filters.step import Step
from jaxqgsf._filters.steps import Propagate
from jaxqgsf._gaussian.bank import Belief
from jaxqgsf._gaussian.components import Components
from jaxqgsf._gaussian.mixture import Mixture, normalised, to_mixture
from jaxqgsf._gaussian.regression import count_pieces
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.probabilities import probability_of
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.sensors import is_fixed
from jaxqgsf._model.series import as_inputs
from jaxqgsf._model.state_space import StateSpace
from jaxqgsf._xla.boundary import compiled

# Nonlinear dynamics change the mixture's shape, which takes as many components as `GSF` has.
_NONLINEAR_CAPACITY = 128


class Forecast(eqx.Module):
    """What `forecast` returns. Row 0 is the first step after the last reading.

    The output is z, with its noise, before the quantizer. If it has a period, it is unwrapped about
    its value at the state's mean.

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
        readings = jnp.atleast_1d(host_readings(readings, "readings"))
        p = self.output_mean.shape[-1]
        if readings.ndim == 1:
            readings = jnp.repeat(readings[:, None], p, axis=1)
        if readings.shape[1:] != (p,):
            raise ValueError(f"readings must have shape (L,) or (L, {p}); got {readings.shape}")
        if not is_fixed(self.quantizer):
            raise ValueError("the quantizer changes from step to step; use output_mixtures.cdf")
        # This refuses a reading that the quantizer cannot give.
        self.quantizer.cells(readings)
        probabilities = probability_of(readings[:, None], self.quantizer, self.output_mixtures)
        return probabilities.swapaxes(0, 1)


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
    problem = make_problem(model, (), u, _Onwards(), start, timed=True)
    steps = as_inputs(problem.model, problem.u, steps)[1]
    # Every reading ahead is missing. A length that is symbolic is beyond NumPy.
    xp = np if isinstance(steps, int) else jnp
    y = xp.full((steps, problem.model.p), np.nan, problem.model.R.dtype)
    problem = problem.replace(y=y, independent=None)
    result = driven(_forecast, problem)
    raise_for_bad_input(problem, result.status)
    return result


class _Onwards(Propagate):
    def _start(self, prior: Components, model: StateSpace | None) -> Belief:
        if model is None or model.is_linear:
            return prior
        return first_mixture(normalised(prior), model, _NONLINEAR_CAPACITY)

    def _correct(self, belief: Belief, step: Step) -> Correction:
        unchanged = super()._correct(belief, step)
        if step.system.h is None:
            return unchanged
        z = step.system.observe(belief).components()
        return unchanged._replace(faults={"output": ~jnp.isfinite(z.means).all()})


def _forecast(driver: Driver) -> Forecast:
    first, model = driver.begin(), driver.problem.model
    count = first.belief.capacity * (1 if model.is_linear else count_pieces(1, _NONLINEAR_CAPACITY))
    last, rows = driver.forwards(_step, first, numbers=count * (1 + model.n + model.p) ** 2)
    status = driver.status(last)
    ok = driver.xp.asarray(status.code == 0)
    return Forecast(*rows, quantizer=model.quantizer, status=status, ok=ok)


def _step(problem: Problem, carry: Carry, given: Given) -> tuple[Carry, PyTree]:
    if given.u is not None:
        # There are no readings here, but the outputs need their inputs all the same.
        status = record(carry.status, {"u": jnp.isnan(given.u).any()}, carry.steps)
        carry = carry._replace(status=status)
    carry, update = advance(problem, carry, given)
    states = normalised(update.predicted.components())
    outputs = update.step.system.observe(states).components()
    return carry, (*states.moments(), *outputs.moments(), to_mixture(states), to_mixture(outputs))


@compiled()
def median_readings(forecast: Forecast) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
    """The reading that the median output gives at each step, and its probability."""
    quantizer = forecast.quantizer._memoryless()
    readings = quantizer(forecast.output_mixtures.quantile(0.5))
    return readings, probability_of(readings, quantizer, forecast.output_mixtures)
