"""One reading at a time, for a control loop. All that a call needs travels in one array."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxqgsf._arrays import AnyArray, Numbers, check_count, host_floats, is_traced
from jaxqgsf._filters.blocks import InBlocks
from jaxqgsf._filters.filtering import DEFAULT
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_failure, validated
from jaxqgsf._filters.recursion import Carry, correct, make_step, predict
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.steps import as_interval
from jaxqgsf._filters.surprise import SURPRISING
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.continuous import system_over
from jaxqgsf._model.model import sizes, varying_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.sensors import missing_reading, uses_prediction
from jaxqgsf._model.state_space import state_space
from jaxqgsf._xla.boundary import OPTIONS, at_once, compiled, takes_options
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.packing import Packing

# Steps between the checks for rounding errors that add up, in float32.
_CHECKED_EVERY = 256

_Moments = tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]


class OnlineFilter:
    """A filter that takes one reading at a time, with as little delay as JAX allows.

    It gives what `filter` gives, and keeps its own place. A step is `correct` and then `predict`,
    between which you can choose the input, or `update` for both at once. Making one compiles it, so
    that the first reading does not wait. Inside `jit`, or for a model that varies in time, use the
    functions `correct` and `predict`.

    Args:
        model: The model, whose precision is the filter's.
        method: How to filter.
        start: A result's `final`, or an earlier `state`, to go on from in place of the prior.
        inputs: m, for a `NonlinearModel` that takes any. A `Model` knows its own.

    Attributes:
        log_likelihood: That of the readings that it has been given.
        glitch_probability: (p,), that each of the last readings was an outlier; or None if the
            quantizer has no `glitch`.
        reliable: False after a reading far from its prediction, as in a `FilterResult`, but more
            cautious: it waits until ordinary readings have outweighed the surprise.

    Raises:
        ValueError: For bad input, or a model that varies in time.
        TypeError: Under `jit` or `vmap`.

    Example:
        ```python
        online = qg.OnlineFilter(model)
        for reading in np.asarray(y):
            mean, cov = online.update(reading)
        assert np.allclose(mean, qg.filter(model, y).mean[-1], atol=1e-4)
        ```
    """

    def __init__(
        self,
        model: AnyModel,
        *,
        method: Method = DEFAULT,
        start: FilterState | None = None,
        inputs: int | None = None,
    ) -> None:
        m = None if inputs is None else check_count(inputs, "inputs", 0) or None
        problem = make_problem(state_space(model, m), (), None, method, start)
        if is_traced(problem):
            raise TypeError(
                "OnlineFilter is for Python loops; under jit, use qg.correct and qg.predict"
            )
        checked = problem.model.checked()
        for name in varying_arrays(checked):
            raise ValueError(f"{name} varies in time; call qg.correct and qg.predict at each step")
        n, p, m, dtype = checked.n, checked.p, sizes(checked).get("m", 0), checked.dtype()
        y, u = np.full((1, p), np.nan, dtype), np.zeros((1, m), dtype) if m else None
        self._blocks = InBlocks(problem.replace(model=checked, y=y, u=u))
        carry = self._blocks.begin()
        raise_for_failure(problem, carry.status)

        # In float32, the check for rounding needs the A and Q of an average step.
        averages = carry.sizes is not None and checked.is_linear
        usual = {name: np.zeros((n, n), dtype) for name in "AQ"} if averages else None
        outliers = None if carry.outlier_runs is None else np.zeros(p, dtype)
        mean, cov, zero = np.zeros(n, dtype), np.zeros((n, n), dtype), np.zeros((), dtype)
        asked = _Asked(*(np.zeros(shape, dtype) for shape in (p, p, m, (), (), (), ())))
        told = _Told(np.zeros((), np.int32), mean, cov, zero, zero, outliers)
        self._packing, self._numbers, self._others = Packing.of(
            (asked, told, carry, usual, checked, method), dtype
        )
        self._model, self._sizes, self._timed = model, (n, p, m), None
        self._count, self.log_likelihood, self._corrected = 0, 0.0, False
        self._one_at_a_time = problem.independent and not uses_prediction(checked.quantizer)
        self.glitch_probability, self.reliable = outliers, True
        self._programs = [
            _program(self._packing, problem.independent, cells, takes_options())
            for cells in (False, True)
        ]
        buffer = self._programs[0](self._packing.as_bits(self._numbers), *self._others)
        # This compiles the check that is made now and then.
        self._ended(np.asarray(buffer), 0)

    def correct(
        self, y: Numbers, u: Numbers = None, *, sensors: Sequence[int] | None = None
    ) -> _Moments:
        """Condition on this step's readings.

        It may be called several times in a step, as the sensors report, unless their noises are
        correlated or their thresholds follow the prediction.

        Args:
            y: (p,), the readings, with NaN for a missing one; or their `Cells`. For one sensor, a
                scalar will do.
            u: (m,), this step's inputs, only if they reach the outputs.
            sensors: The numbers of the sensors that `y` is from, if not from all.

        Returns:
            The filtered mean, (n,), and covariance, (n, n), as NumPy arrays.

        Raises:
            ValueError: For a bad reading or input. The filter then stays where it was.
            FloatingPointError: If the filter fails. It stays where it was then too.

        Example:
            ```python
            online = qg.OnlineFilter(model)
            mean, cov = online.correct(1.0)
            online.predict()
            ```
        """
        self._set_inputs(np.full(self._sizes[2], np.nan) if u is None else u)
        return self._run(self._set_readings(y, sensors), True, False, None)

    def predict(self, u: Numbers = None, *, dt: float | None = None) -> _Moments:
        """Move on to the next step.

        Args:
            u: (m,), the inputs that act until then, if the model has any.
            dt: The time until then. The model must then hold rates, as `discretize` takes them, and
                every step needs its `dt`. A new value compiles nothing.

        Returns:
            The predicted mean, (n,), and covariance, (n, n), as NumPy arrays.

        Raises:
            ValueError: For a bad input or interval. The filter then stays where it was.
            FloatingPointError: In float32, if rounding errors have added up. That is looked for at
                every 256th step.

        Example:
            ```python
            mean, cov = qg.OnlineFilter(model).predict()
            assert np.allclose(cov, 0.95**2 + 0.05)
            ```
        """
        self._set_inputs(u)
        return self._run(False, False, True, dt)

    def update(self, y: Numbers, u: Numbers = None, *, dt: float | None = None) -> _Moments:
        """`correct` and then `predict`, for an input that does not depend on this step's estimate.

        Args:
            y: (p,), the readings, as for `correct`.
            u: (m,), the inputs that act from this step to the next, if the model has any.
            dt: The time until then, as for `predict`.

        Returns:
            The filtered mean, (n,), and covariance, (n, n), as NumPy arrays.

        Raises:
            ValueError: For a bad reading or input. The filter then stays where it was.
            FloatingPointError: If the filter fails. It stays where it was then too.

        Example:
            ```python
            mean, cov = qg.OnlineFilter(model).update(1.0)
            assert 0.5 < mean[0] < 1
            ```
        """
        self._set_inputs(u)
        return self._run(self._set_readings(y, None), True, True, dt)

    @property
    def state(self) -> FilterState:
        """Where it is: to save, to `forecast` from, or as the `start` of another filter."""
        return self._ended(self._packing.as_bits(self._numbers), self._count)

    def _set_readings(self, y: Numbers, sensors: Sequence[int] | None) -> bool:
        """Whether they are cells."""
        p, cells = self._sizes[1], isinstance(y, Cells)
        if sensors is not None:
            sensors = [check_count(k, "a sensor's number", 0, p - 1) for k in np.ravel(sensors)]
            if len(set(sensors)) < len(sensors):
                raise ValueError(f"sensors must all differ; got {sensors}")
        for first, given in ((0, y.lower), (p, y.upper)) if cells else ((0, y),):
            row = self._numbers[first : first + p]
            if sensors is None:
                row[:] = _row(given, "y", p)
            else:
                row[:] = np.nan if cells else missing_reading(self._model.quantizer)
                row[sensors] = _row(given, "y", len(sensors))
        return cells

    def _set_inputs(self, u: Numbers) -> None:
        _, p, m = self._sizes
        if m or u is not None:
            self._numbers[2 * p : 2 * p + m] = _row(u, "u", m)

    def _run(self, cells: bool, corrects: bool, predicts: bool, dt: float | None) -> _Moments:
        (n, p, m), numbers, timed = self._sizes, self._numbers, dt is not None
        if predicts and self._timed not in (None, timed):
            raise ValueError("give dt at every step, for a model that holds rates, or at none")
        if corrects and self._corrected and not self._one_at_a_time:
            raise ValueError(
                "give all of a step's readings in one call, since R is not diagonal or the "
                "quantizer uses the prediction; call predict before the next"
            )
        count, told = self._count + predicts, 2 * p + m + 4
        interval = as_interval(self._model, dt) if timed else np.nan
        numbers[told - 4 : told] = corrects, predicts, interval, count
        buffer = np.asarray(self._programs[cells](self._packing.as_bits(numbers), *self._others))
        if buffer.item(told) or (predicts and count % _CHECKED_EVERY == 0 and buffer.itemsize < 8):
            self._raise_for_failure(buffer, count, cells)
        floats, cov = buffer.view(numbers.dtype), told + 1 + n
        self._numbers, self._count, rest = floats.copy(), count, cov + n * n
        self._timed, self._corrected = timed if predicts else self._timed, not predicts
        self.log_likelihood += floats.item(rest)
        self.reliable = floats.item(rest + 1) <= SURPRISING
        if corrects and self.glitch_probability is not None:
            self.glitch_probability = floats[rest + 2 : rest + 2 + p].copy()
        return floats[told + 1 : cov].copy(), floats[cov:rest].reshape(n, n).copy()

    def _ended(self, buffer: AnyArray, count: int) -> FilterState:
        _, _, carry, usual, *_ = self._packing.unpacked(buffer, self._others, np)
        self._blocks.summary = self._blocks.summary.replace(count=np.int32(count))
        self._blocks.usual = usual
        return self._blocks.final(carry)

    def _raise_for_failure(self, buffer: np.ndarray, count: int, cells: bool) -> None:
        state = self._ended(buffer, count)
        asked = self._packing.unpacked(buffer, self._others, np)[0]
        y = Cells(asked.y[None], asked.upper[None]) if cells else asked.y[None]
        before = dataclasses.replace(state, steps=state.status.step)
        raise_for_failure(self._blocks.problem.replace(y=y, start=before), state.status)


def _row(value: Numbers, name: str, size: int) -> AnyArray:
    if type(value) is np.ndarray and value.shape == (size,):
        return value
    if value is None:
        raise ValueError(f"{name} must be given, with {size} numbers")
    row = host_floats(value, name)
    if row.size != size or row.ndim > 1:
        hint = "" if size else "; for a NonlinearModel, make the filter with inputs="
        raise ValueError(f"{name} must be one step's, of shape ({size},); got {row.shape}{hint}")
    return row


class _Asked(NamedTuple):
    """What a call writes at the head of the array. With `Cells`, `y` has their lower edges.

    `dt` is NaN for a model in discrete time, and `steps` counts those done after this call.
    """

    y: Float[AnyArray, " p"]
    upper: Float[AnyArray, " p"]
    u: Float[AnyArray, " m"]
    corrects: Float[AnyArray, ""]
    predicts: Float[AnyArray, ""]
    dt: Float[AnyArray, ""]
    steps: Float[AnyArray, ""]


class _Told(NamedTuple):
    """What it reads next to that."""

    failure: Int[AnyArray, ""]
    mean: Float[AnyArray, " n"]
    cov: Float[AnyArray, "n n"]
    log_likelihood: Float[AnyArray, ""]
    surprise: Float[AnyArray, ""]
    outliers: Float[AnyArray, " p"] | None


def _halves(problem: Problem, asked: _Asked, told: _Told, carry: Carry, usual: PyTree) -> PyTree:
    """Either half of a step, or both. One program serves all, so that none has to wait."""
    given = jax.tree.map(lambda x: x[0], problem.given())

    def corrected() -> tuple[Carry, _Told]:
        filtered, update = correct(problem, carry, given)
        mean, cov = update.filtered.moments()
        outliers = update.outliers(problem.method)
        figures = update.log_likelihood, told.surprise, outliers
        return filtered, _Told(told.failure, mean, cov, *figures)

    def predicted() -> tuple[Carry, PyTree]:
        step = make_step(problem, given, filtered)[0]
        system = step.system
        if problem.model.is_linear:
            over = functools.partial(system_over, dt=asked.dt)
            system = lax.cond(jnp.isnan(asked.dt), lambda x: x, over, system)
        following = predict(problem, filtered, given, step._replace(system=system))[0]
        last = usual and {"A": system.A, "Q": system.Q}
        return following, jax.tree.map(lambda x, new: x + (new - x) / asked.steps, usual, last)

    unread = told._replace(log_likelihood=0 * told.surprise)
    filtered, told = lax.cond(asked.corrects > 0, corrected, lambda: (carry, unread))
    last, usual = lax.cond(asked.predicts > 0, predicted, lambda: (filtered, usual))
    mean, cov = lax.cond(asked.corrects > 0, lambda: told[1:3], last.belief.moments)
    told = told._replace(failure=last.status.code, mean=mean, cov=cov, surprise=last.surprise)
    return told, last, usual


@functools.lru_cache(64)
def _program(
    packing: Packing, independent: bool | None, cells: bool, with_options: bool
) -> Callable[..., Array]:
    def update(buffer: Array, *others: object) -> Array:
        return at_once(kernel(lambda: step(buffer, others)))

    def step(buffer: Array, others: Sequence[object]) -> Array:
        asked, told, carry, usual, model, method = packing.unpacked(buffer, others, jnp)
        y = Cells(asked.y[None], asked.upper[None]) if cells else asked.y[None]
        u = asked.u[None] if len(asked.u) else None
        problem = validated(Problem(model, method, y, u, None, independent))
        return packing.rewritten(buffer, (asked, *_halves(problem, asked, told, carry, usual)))

    return compiled(compiler_options=OPTIONS if with_options else None)(update)
