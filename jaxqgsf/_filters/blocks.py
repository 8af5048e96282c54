"""A log of any length through programs of one length, so that a new log compiles nothing.

A call that comes straight from Python cuts its log into blocks, and pads the last. Each goes
through the same program, which takes only the steps that are real, and hands a carry on. The rows
of results are joined in NumPy. Under `jit`, `vmap` or `grad` the whole log is one scan instead.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._arrays import with_fields
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem, in_shape, validated
from jaxqgsf._filters.resuming import caught_up, final_with_clock
from jaxqgsf._filters.scan import (
    Carry,
    Given,
    Recorder,
    Rows,
    advance,
    check_results,
    final_state,
    first_carry,
    given,
    last_status,
)
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.model import has_its_axes, with_arrays
from jaxqgsf._model.series import varying_arrays
from jaxqgsf._model.times import Clock
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import is_eager, program
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.padding import padded

# A longer block would save no more calls worth saving, and its padding takes time to clear.
_SHORTEST, _LONGEST = 16, 1024
_MOST_NUMBERS = 2**21


def goes_in_blocks(problem: Problem, *others: Any) -> bool:
    """One reading after another is quicker with a program of its own, whose results need no cut."""
    return _length(problem) > (problem.start is not None) and is_eager((problem, others))


def is_next_reading(problem: Problem) -> bool:
    """Whether to run it `at_once`. Whoever has set up a cache on disk would rather not compile."""
    going_on = problem.start is not None and _length(problem) == 1
    # Its arrays may be anything, and looking at them all would take longer than the step.
    return going_on and not getattr(jax.config, "jax_compilation_cache_dir", None) and is_eager(())


def block_length(numbers: int) -> int:
    """For a program that holds so many numbers for each step."""
    return min(max(2 ** (_MOST_NUMBERS // numbers).bit_length() // 2, _SHORTEST), _LONGEST)


def _length(problem: Problem) -> int:
    shape = (problem.y.lower if isinstance(problem.y, Cells) else problem.y).shape
    return shape[0] if shape else 0


class Blocks:
    """A problem, to be taken a block at a time. Arrays with a row a step are NumPy's throughout."""

    def __init__(self, problem: Problem, method: Method, clock: Clock | None = None) -> None:
        self.problem, self.method = problem, method
        # The number of steps is in the summary's `count`, where it causes no compilation.
        self._clock = clock and with_fields(clock, steps=0)
        varying = {name: np.asarray(x) for name, x in varying_arrays(problem.model).items()}
        self._each = Given(problem.y, problem.u, varying, None)
        self._usual = None
        self.steps = problem.steps

    @classmethod
    def of(cls, problem: Problem, method: Method, clock: Clock | None = None) -> "Blocks":
        """For a problem as the user gave it. This runs on every call, so `begin` checks widths."""
        # Reshaping a JAX array would compile something for each length.
        y, u = jax.tree.map(np.asarray, (problem.y, problem.u))
        problem, varying = dataclasses.replace(problem, y=y, u=u), varying_arrays(problem.model)
        series = jax.tree.leaves((y, u))
        lengths = {x.shape[:1] for x in (*series, *varying.values())}
        if len(lengths) > 1 or any(x.ndim != 2 for x in series) or not has_its_axes(problem.model):
            problem = in_shape(problem)
        return cls(problem, method, clock)

    @functools.cached_property
    def summary(self) -> Problem:
        """One step that stands for all: the last, with the average of what varies in the model."""
        y, u, varying, _ = self._each
        if "C" in varying and min(varying["C"].shape[1:]) > 1:
            # An average would not show which sensors watch the same states.
            return dataclasses.replace(self.problem, count=np.int32(self.steps))
        with np.errstate(all="ignore"):
            average = {
                name: x[:1] + (x - x[:1]).mean(0, keepdims=True) for name, x in varying.items()
            }
        y, u = jax.tree.map(lambda x: x[-1:], (y, u))
        model = with_arrays(self.problem.model, average)
        return dataclasses.replace(self.problem, model=model, y=y, u=u, count=np.int32(self.steps))

    def begin(self, **changes: Any) -> Carry:
        """The first carry, with any `changes` to the model's arrays."""
        summary = self.summary
        if changes:
            summary = dataclasses.replace(summary, model=with_arrays(summary.model, changes))
        try:
            carry, self._usual = _begin(summary, self.method, self._clock)
        except ValueError:
            # An error must show the user's own shapes.
            in_shape(self.problem)
            raise
        return carry

    def status(self, carry: Carry) -> Status:
        """From the last carry."""
        return carry.status if carry.sizes is None else _status(self._ending(), carry)

    def final(self, carry: Carry) -> FilterState:
        return _final(self._ending(), self.method, self._clock, carry)

    def _ending(self) -> Problem:
        start = self.problem.start if self._clock else None
        return dataclasses.replace(self.summary, start=start, usual=self._usual)

    def cut(self, numbers: int, extras: Any = None) -> list[tuple[Problem, Any]]:
        """Each block, with its part of `extras`, for a program that holds `numbers` for a step."""
        each, problem, length = (
            self._each._replace(extra=extras),
            self.problem,
            block_length(numbers),
        )

        def block(first: int) -> tuple[Problem, Any]:
            y, u, varying, extra = padded(jax.tree.map(lambda x: x[first:], each), length)
            model, count = with_arrays(problem.model, varying), min(length, self.steps - first)
            return Problem(model, y, u, None, problem.independent, count=np.int32(count)), extra

        return [block(first) for first in range(0, self.steps, length)]

    def there_and_back(
        self,
        step: Callable[..., tuple[Any, Any, Any]],
        carry: Any,
        later: Any,
        numbers: int,
        extras: Any = None,
        back: bool = True,
    ) -> tuple[Any, Any, Any]:
        """The last carry, the first `later`, and the rows from the way back.

        `step(block, extras, carry, later, back)` goes forwards through a block, and then back
        through all of its steps or none. Only the carries between blocks are stored, so all blocks
        but the last are filtered twice. Without `back`, the rows are from the way there.
        """
        blocks, carries, found = self.cut(numbers, extras), [carry], Joined(self.steps)
        for k, block in enumerate(blocks[:-1] if back else blocks):
            carry, _, rows = step(*block, carry, later, np.int32(0))
            carries.append(carry)
            if not back:
                found.write(k, rows)
        for k in reversed(range(len(blocks) if back else 0)):
            end, later, rows = step(*blocks[k], carries.pop(), later, blocks[k][0].count)
            carry = end if k == len(blocks) - 1 else carry
            found.write(k, rows)
        return carry, later, found.rows

    def run(self, recorder: Recorder, numbers: int = 0) -> tuple[Carry, Rows]:
        """Filter it all. The recorder reports about `numbers` a step, beside a covariance."""
        carry, found, n = self.begin(), Joined(self.steps), self.problem.model.A.shape[-1]
        for k, (block, _) in enumerate(self.cut(16 * (numbers + n * n))):
            carry, rows = _filter_block(block, self.method, recorder, carry)
            found.write(k, rows)
        return carry, found.rows


class Joined:
    """The rows of all steps, into which each block's are copied as they come."""

    def __init__(self, steps: int) -> None:
        self._steps, self._arrays = steps, []
        self.rows: Any = None

    def write(self, block: int, rows: Any) -> None:
        leaves, structure = jax.tree.flatten(rows)
        if self.rows is None:
            check_results(self._steps * sum(math.prod(x.shape[1:]) for x in leaves))
            self._arrays = [np.empty((self._steps, *x.shape[1:]), x.dtype) for x in leaves]
            self.rows = jax.tree.unflatten(structure, self._arrays)
        for whole, part in zip(self._arrays, map(np.asarray, leaves), strict=True):
            first = block * len(part)
            whole[first : first + len(part)] = part[: self._steps - first]


def total(log_likelihoods: Float[Any, " T"], status: Status) -> Float[np.ndarray, ""]:
    """NaN after a failure."""
    failed = np.asarray(status.code) != 0
    return np.asarray(np.nan if failed else log_likelihoods.sum(), log_likelihoods.dtype)


def run_block(
    block: Problem, method: Method, recorder: Recorder, extras: Any, carry: Carry
) -> tuple[Carry, Rows]:
    """Filter a block that has been `validated`."""
    step = functools.partial(advance, block, method, recorder)
    return kernel(lambda: loops.scan(step, carry, given(block, extras), count=block.count))


def run_block_and_back(
    block: Problem, method: Method, recorder: Recorder, extras: Any, carry: Carry, free: Any
) -> tuple[Carry, Rows, Callable[[Any, Array, Array], tuple[Any, Any]]]:
    """`run_block`, and its pullback. `free` is a mask for `(block.model, extras)`.

    `back(later, weights, count)` takes the gradient for the last belief, and a weight for each
    step's log-likelihood. It gives the gradient for the first belief, and each step's for what is
    free.
    """

    def step(carry: Carry, item: Any) -> tuple[Carry, Rows, Any]:
        belief, kept = eqx.partition(carry.belief, eqx.is_inexact_array)
        moved, fixed = eqx.partition((with_arrays(block.model, item.varying), item.extra), free)

        def moving(belief: Any, moved: Any) -> tuple[Any, tuple[Carry, Rows]]:
            model, extra = eqx.combine(moved, fixed)
            own = item._replace(varying={x: getattr(model, x) for x in item.varying}, extra=extra)
            problem = dataclasses.replace(block, model=model)
            start = carry._replace(belief=eqx.combine(belief, kept))
            end, rows = advance(problem, method, recorder, start, own)
            return (eqx.filter(end.belief, eqx.is_inexact_array), rows.log_likelihood), (end, rows)

        # The blocks' length allows for a few beliefs a step, and no more.
        lean = moving if method._stores_little() else jax.checkpoint(moving, prevent_cse=False)
        _, pullback, (end, rows) = jax.vjp(lean, belief, moved, has_aux=True)
        return end, rows, pullback

    each = given(block, extras)
    return loops.scan_with_pullback(
        step, carry, each, jnp.asarray(block.count), (block, method, recorder)
    )


def zeros(like: Carry, *shapes: tuple[int, ...]) -> Any:
    """In the run's precision, to start a carry with."""
    return tuple(np.zeros(shape, jax.tree.leaves(like.belief)[0].dtype) for shape in shapes)


def no_gradient(belief: Any) -> Any:
    """For the belief after the last step, on which nothing depends."""
    return jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), eqx.filter(belief, eqx.is_inexact_array)
    )


@program()
def _begin(summary: Problem, method: Method, clock: Clock | None) -> tuple[Carry, Any]:
    problem = caught_up(validated(summary), method, clock)
    return kernel(lambda: first_carry(problem, method, clock is not None)), problem.usual


@program()
def _filter_block(
    block: Problem, method: Method, recorder: Recorder, carry: Carry
) -> tuple[Carry, Rows]:
    return run_block(validated(block), method, recorder, None, carry)


@program()
def _status(summary: Problem, carry: Carry) -> Status:
    return kernel(lambda: last_status(validated(summary), carry))


@program()
def _final(summary: Problem, method: Method, clock: Clock | None, carry: Carry) -> FilterState:
    problem = validated(summary)
    state = final_state(carry._replace(status=kernel(lambda: last_status(problem, carry))))
    return final_with_clock(problem, method, clock, state, carry.last)
