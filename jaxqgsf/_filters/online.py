"""One reading at a time, for a control loop.

A call into JAX costs a few microseconds for every array that goes in or comes out: in all, more
than a step's arithmetic. So the model, belief, reading and estimate travel in one array.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqgsf._arrays import AnyArray, Numbers, check_count, host_floats, is_traced
from jaxqgsf._filters.blocks import InBlocks
from jaxqgsf._filters.filtering import DEFAULT, filter_step
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem, make_problem, raise_for_failure, validated
from jaxqgsf._filters.recursion import Carry
from jaxqgsf._filters.state import FilterState
from jaxqgsf._model.model import sizes, varying_arrays
from jaxqgsf._model.nonlinear import AnyModel
from jaxqgsf._model.state_space import StateSpace, state_space
from jaxqgsf._xla.boundary import OPTIONS, at_once, compiled, takes_options
from jaxqgsf._xla.kernel import kernel

# Steps between the checks for rounding errors that add up, in float32.
_CHECKED_EVERY = 256


class OnlineFilter:
    """A filter that takes one reading at a time, with as little delay as JAX allows.

    It gives what `filter` gives, and keeps its own place. Making one compiles it, so that the first
    reading does not wait. Inside `jit`, or for a model that varies in time, use `filter` with
    `start=`.

    Args:
        model: The model, whose precision is the filter's.
        method: How to filter.
        start: A result's `final`, or an earlier `state`, to go on from in place of the prior.
        inputs: m, for a `NonlinearModel` that takes any. A `Model` knows its own.

    Attributes:
        log_likelihood: That of the readings that it has been given.
        glitch_probability: (p,), that each of the last readings was an outlier; or None if the
            quantizer has no `glitch`.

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
            raise TypeError("OnlineFilter is for Python loops; under jit, use filter with start=")
        checked = problem.model.checked()
        for name in varying_arrays(checked):
            raise ValueError(f"{name} varies in time; call filter with start= for each reading")
        n, p, m, dtype = checked.n, checked.p, sizes(checked).get("m", 0), checked.dtype()
        y, u = np.full((1, p), np.nan, dtype), np.zeros((1, m), dtype) if m else None
        self._blocks = InBlocks(problem.replace(model=checked, y=y, u=u))
        carry = self._blocks.begin()
        raise_for_failure(problem, carry.status)

        estimate = np.zeros(n, dtype), np.zeros((n, n), dtype), np.zeros((), dtype)
        self.glitch_probability = None if carry.outlier_runs is None else np.zeros(p, dtype)
        held = _Held(
            y, u, np.zeros((), np.int32), *estimate, self.glitch_probability, carry, checked, method
        )
        leaves, structure = jax.tree.flatten(held)
        kinds = tuple((x.shape, x.dtype) if _is_packed(x, dtype) else None for x in leaves)
        self._layout = _Packing(structure, kinds, problem.independent)
        self._others = [x for x in leaves if not _is_packed(x, dtype)]
        packed = [_bits(np.asarray(x), dtype, np) for x in leaves if _is_packed(x, dtype)]
        self._numbers, self._whole = np.concatenate(packed).view(dtype), packed[0].dtype
        self._update, self._sizes = _program(self._layout, takes_options()), (n, p, m)
        self._count, self.log_likelihood = 0, 0.0
        self._update(self._numbers.view(self._whole), *self._others).block_until_ready()
        # This compiles the check that `update` makes now and then.
        self._ended(self._numbers.view(self._whole), 0)

    def update(
        self, y: Numbers, u: Numbers = None
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
        """Correct with this step's readings, and predict the next step.

        Args:
            y: (p,), the readings, with NaN for a missing one. For one sensor, a scalar will do.
            u: (m,), this step's inputs, if the model has any.

        Returns:
            The filtered mean, (n,), and covariance, (n, n), as NumPy arrays.

        Raises:
            ValueError: For a bad reading or input. The filter then stays where it was.
            FloatingPointError: If the filter fails. It stays where it was then too. In float32,
                rounding errors that add up are looked for at every 256th reading.

        Example:
            ```python
            mean, cov = qg.OnlineFilter(model).update(1.0)
            assert 0.5 < mean[0] < 1
            ```
        """
        (n, p, m), numbers = self._sizes, self._numbers
        numbers[:p] = y if type(y) is np.ndarray and y.shape == (p,) else _row(y, "y", p)
        if m or u is not None:
            numbers[p : p + m] = u if type(u) is np.ndarray and u.shape == (m,) else _row(u, "u", m)
        buffer = np.asarray(self._update(numbers.view(self._whole), *self._others))
        count, mean = self._count + 1, p + m + 1
        if buffer.item(p + m) or (count % _CHECKED_EVERY == 0 and buffer.itemsize < 8):
            problem, state = self._ended(buffer, count)
            raise_for_failure(problem, state.status)
        floats = buffer.view(numbers.dtype)
        self._numbers, self._count, cov = floats.copy(), count, mean + n
        self.log_likelihood += floats.item(cov + n * n)
        if self.glitch_probability is not None:
            self.glitch_probability = floats[cov + n * n + 1 :][:p].copy()
        return floats[mean:cov].copy(), floats[cov : cov + n * n].reshape(n, n).copy()

    @property
    def state(self) -> FilterState:
        """Where it is: to save, to `forecast` from, or as the `start` of another filter."""
        return self._ended(self._numbers.view(self._whole), self._count)[1]

    def _ended(self, buffer: np.ndarray, count: int) -> tuple[Problem, FilterState]:
        held, blocks = self._layout.unpacked(buffer, self._others, np), self._blocks
        blocks.summary = blocks.summary.replace(count=np.int32(count))
        state = blocks.final(held.carry)
        before = dataclasses.replace(state, steps=np.asarray(state.steps) - 1)
        return blocks.problem.replace(y=held.y, u=held.u, start=before), state


def _row(value: Numbers, name: str, size: int) -> AnyArray:
    if value is None:
        raise ValueError(f"{name} must be given, with {size} numbers")
    row = host_floats(value, name)
    if row.size != size or row.ndim > 1:
        hint = "" if size else "; for a NonlinearModel, make the filter with inputs="
        raise ValueError(f"{name} must be one step's, of shape ({size},); got {row.shape}{hint}")
    return row


class _Held(NamedTuple):
    """Everything that is packed into the one array, in that order."""

    y: Float[AnyArray, "1 p"]
    u: Float[AnyArray, "1 m"] | None
    failure: Int[AnyArray, ""]
    mean: Float[AnyArray, " n"]
    cov: Float[AnyArray, "n n"]
    log_likelihood: Float[AnyArray, ""]
    glitch_probability: Float[AnyArray, " p"] | None
    carry: Carry
    model: StateSpace
    method: Method


class _Packing(NamedTuple):
    """`kinds` has the shape and type of each leaf that is packed, and None for the others."""

    structure: Any
    kinds: tuple[tuple[tuple[int, ...], np.dtype] | None, ...]
    independent: bool | None

    def unpacked(self, buffer: AnyArray, others: Sequence[object], xp: ModuleType) -> _Held:
        structure, kinds, _ = self
        starts = itertools.accumulate((math.prod(x[0]) if x else 0 for x in kinds), initial=0)
        rest = iter(others)

        def leaf(start: int, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
            part = buffer[start : start + math.prod(shape)].reshape(shape)
            if dtype == np.int32:
                return part.astype(dtype)
            return part.view(dtype) if xp is np else lax.bitcast_convert_type(part, dtype)

        leaves = (leaf(at, *x) if x else next(rest) for at, x in zip(starts, kinds, strict=False))
        return jax.tree.unflatten(structure, leaves)


def _is_packed(x: object, dtype: np.dtype) -> bool:
    return isinstance(x, np.ndarray | jax.Array) and x.dtype in (dtype, np.dtype(np.int32))


def _bits(x: AnyArray, dtype: np.dtype, xp: ModuleType) -> AnyArray:
    """As a row of integers of the width of `dtype`, which hold floats and counts alike exactly."""
    whole = f"int{8 * dtype.itemsize}"
    if x.dtype == np.int32:
        return x.astype(whole).ravel()
    return x.ravel().view(whole) if xp is np else lax.bitcast_convert_type(x, whole).ravel()


@functools.lru_cache(64)
def _program(layout: _Packing, with_options: bool) -> Callable[..., Array]:
    def update(buffer: Array, *others: object) -> Array:
        return at_once(kernel(lambda: step(buffer, others)))

    def step(buffer: Array, others: Sequence[object]) -> Array:
        held = layout.unpacked(buffer, others, jnp)
        problem = validated(Problem(held.model, held.method, *held[:2], None, layout.independent))
        carry, row = filter_step(problem, held.carry, jax.tree.map(lambda x: x[0], problem.given()))
        new = held.y, held.u, carry.status.code, *row[:4], carry
        bits = [_bits(x, held.y.dtype, jnp) for x in jax.tree.leaves(new)]
        return jnp.concatenate([*bits, buffer[sum(map(len, bits)) :]])

    return compiled(compiler_options=OPTIONS if with_options else None)(update)
