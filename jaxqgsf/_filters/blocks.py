"""The driver for a call from Python: a log of any length through programs of one length.

The log is cut into blocks, and the last is padded. Each goes through the same program, which takes
only the steps that are real and hands a carry on, so a new log compiles nothing. Python takes the
branches, and NumPy joins the rows of results.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxqgsf._arrays import Numbers, with_fields
from jaxqgsf._filters.driver import (
    Driver,
    Plan,
    StepFunction,
    Sweep,
    SweepResult,
    Tree,
    block_length,
    check_results,
    taped,
)
from jaxqgsf._filters.problem import Problem, in_shape, validated
from jaxqgsf._filters.recursion import Carry, first_carry, last_status
from jaxqgsf._filters.resuming import caught_up, final_state
from jaxqgsf._filters.sequences import each_sequence
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status
from jaxqgsf._model.model import varying_arrays, with_arrays
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import program
from jaxqgsf._xla.kernel import kernel
from jaxqgsf._xla.padding import padded, room_for


class InBlocks(Driver):
    """In `forward_backward`, y, u and the extras may have a second axis of sequences."""

    xp = np

    def __init__(self, problem: Problem) -> None:
        varying = {name: np.asarray(x) for name, x in varying_arrays(problem.model).items()}
        self.problem = problem.replace(model=with_arrays(problem.model, varying))
        self.usual = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The driver for a problem as the user gave it. For speed, only `begin` checks widths."""
        # Reshaping a JAX array would compile something for each length.
        y, u = jax.tree.map(np.asarray, (problem.y, problem.u))
        problem, series = problem.replace(y=y, u=u), jax.tree.leaves((y, u))
        lengths = {x.shape[:1] for x in (*series, *varying_arrays(problem.model).values())}
        plain = len(lengths) == 1 and all(x.ndim == 2 for x in series)
        return cls(problem if plain else in_shape(problem))

    @functools.cached_property
    def summary(self) -> Problem:
        """One step that stands for all: the last, with the average of what varies in the model."""
        problem = self.problem
        y, u, varying, _ = problem.given()
        # The number of steps is in `count`, where it causes no compilation.
        clock = problem.clock and with_fields(problem.clock, steps=0)
        problem = problem.replace(clock=clock, count=np.int32(problem.steps))
        if "C" in varying and min(varying["C"].shape[1:]) > 1:
            # An average would not show which sensors watch the same states.
            return problem
        with np.errstate(all="ignore"):
            average = {k: x[:1] + (x - x[:1]).mean(0, keepdims=True) for k, x in varying.items()}
        y, u = jax.tree.map(lambda x: x[-1:], (y, u))
        return problem.replace(model=with_arrays(problem.model, average), y=y, u=u)

    def begin(self, **changes: ArrayLike) -> Carry:
        model = with_arrays(self.summary.model, changes and jax.device_put(changes))
        try:
            carry, self.usual = _begin(self.summary.replace(model=model))
        except ValueError:
            # An error must show the user's own shapes.
            in_shape(self.problem)
            raise
        return carry

    def forwards(
        self,
        step: StepFunction,
        carry: Tree,
        extras: PyTree = None,
        numbers: int = 0,
        settings: tuple[Hashable, ...] = (),
    ) -> tuple[Tree, Any]:
        joined = _Joined(self.problem.steps)
        # Rows are padded to whole vectors, and copied on their way out.
        for k, block in enumerate(self._cut(16 * (numbers + self.problem.model.n**2), extras)):
            carry, rows = _forwards(step, settings, *block, carry)
            joined.add(k, rows)
        return carry, joined.rows()

    def forward_backward(
        self, sweep: Sweep, carry: PyTree, extras: PyTree, numbers: int, back: bool = True
    ) -> SweepResult:
        """Without `back`, the same program goes only forwards, and backward results are zeros."""
        blocks, carries, joined = self._cut(numbers, extras), [carry], _Joined(self.problem.steps)
        last, later = len(blocks) - 1, _blank(sweep, blocks[0][0], carry)
        for visit in range(2 * last + 1 if back else last + 1):
            k, returning = min(visit, 2 * last - visit), back and visit >= last
            count = blocks[k][0].count if returning else np.int32(0)
            end, later, rows = _visit(
                sweep, *blocks[k], carries[k], later, count, np.bool_(returning and k == last)
            )
            carries += [end] if visit <= last else []
            if returning or not back:
                joined.add(k, rows)
        rows, rows_back = joined.rows()
        return SweepResult(carries[-1], rows, jax.device_get(later), rows_back)

    def _cut(self, numbers: int, extras: PyTree) -> list[tuple[Problem, PyTree]]:
        problem, length = self.problem.replace(start=None, clock=None), block_length(numbers)
        given, steps = problem.given(extras), problem.steps

        def block(first: int) -> tuple[Problem, PyTree]:
            y, u, varying, extra = padded(jax.tree.map(lambda x: x[first:], given), length)
            model, count = with_arrays(problem.model, varying), min(length, steps - first)
            return problem.replace(model=model, y=y, u=u, count=np.int32(count)), extra

        return [block(first) for first in range(0, steps, length)]

    def status(self, carry: Carry) -> Status:
        status = carry.status if carry.sizes is None else _status(self._ending(), carry)
        return jax.device_get(status)

    def final(self, carry: Carry) -> FilterState:
        return _final(self._ending(), carry)

    def _ending(self) -> Problem:
        start = self.problem.clock and self.problem.start
        return self.summary.replace(start=start, usual=self.usual)

    def padded(self, rows: Tree, numbers: int, filler: float = 0) -> Tree:
        return padded(rows, room_for(self.problem.steps, numbers), filler)

    def where(self, flag: ArrayLike, tree: Tree, otherwise: Tree) -> Tree:
        return tree if flag else otherwise

    def when(self, flag: ArrayLike, work: Callable[[], Tree], otherwise: Tree) -> Tree:
        return work() if flag else otherwise

    def repeat(
        self, go_on: Callable[[Tree], ArrayLike], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        while go_on(state):
            state = step(state)
        return state

    def twice(
        self,
        attempt: Callable[[Plan], Tree],
        plan: Plan,
        failed: Callable[[Tree], ArrayLike],
        revise: Callable[[Tree], Plan],
    ) -> tuple[Tree, Plan, Tree]:
        first = attempt(plan)
        if not failed(first):
            return first, plan, first
        plan = revise(first)
        return first, plan, attempt(plan)


class _Joined:
    """The rows of all steps. A block's are copied in while the next block is running."""

    def __init__(self, steps: int) -> None:
        self._steps, self._arrays, self._waiting = steps, [], []

    def add(self, block: int, rows: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(rows)
        if not self._arrays:
            check_results(self._steps * sum(math.prod(x.shape[1:]) for x in leaves))
            self._arrays = [np.empty((self._steps, *x.shape[1:]), x.dtype) for x in leaves]
        self._copy()
        self._block, self._waiting = block, leaves

    def rows(self) -> Any:
        self._copy()
        return jax.tree.unflatten(self._structure, self._arrays)

    def _copy(self) -> None:
        for whole, part in zip(self._arrays, map(np.asarray, self._waiting), strict=False):
            first = self._block * len(part)
            whole[first : first + len(part)] = part[: self._steps - first]


@program()
def _begin(summary: Problem) -> tuple[Carry, dict[str, Array] | None]:
    problem = caught_up(validated(summary))
    return kernel(lambda: first_carry(problem)), problem.usual


@program(0, 1)
def _forwards(
    step: StepFunction, settings: tuple[Hashable, ...], block: Problem, extras: PyTree, carry: Tree
) -> tuple[Tree, PyTree]:
    block = validated(block)

    def one(carry: Tree, given: PyTree) -> tuple[Tree, PyTree]:
        return step(block, carry, given, *settings)

    return kernel(lambda: loops.scan(one, carry, block.given(extras), count=block.count))


@program()
def _blank(sweep: Sweep, block: Problem, carry: PyTree) -> PyTree:
    """Zeros in place of the backward carry, until the last block has given it."""
    first = functools.partial(_for_each_sequence, sweep.start_backward)
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(first, block, carry))


@program()
def _visit(
    sweep: Sweep,
    block: Problem,
    extras: PyTree,
    carry: Tree,
    later: PyTree,
    count: Int[Numbers, ""],
    is_last: Bool[ArrayLike, ""],
) -> tuple[Tree, PyTree, PyTree]:
    """Forwards through a block, and back through `count` of its steps.

    Both passes run this one program. Two copies of it could round differently, and a block would
    then end on other components than those that the next one began with.
    """

    def visit(block: Problem, extras: PyTree, carry: Tree, later: PyTree) -> PyTree:
        scan = functools.partial(loops.scan, count=block.count)
        end, rows, back = taped(sweep, block, carry, block.given(extras), scan)
        first = kernel(lambda: sweep.start_backward(block, end))
        later = jax.tree.map(functools.partial(lax.select, is_last), first, later)
        later, rows_back = back(later, functools.partial(loops.scan, count=count))
        return end, later, (rows, rows_back)

    if not _is_batch(block):
        return visit(validated(block), extras, carry, later)
    end, later, rows = _for_each_sequence(visit, block, _swapped(extras), carry, later)
    return end, later, _swapped(rows)


def _for_each_sequence(function: Callable[..., Tree], block: Problem, *others: PyTree) -> Tree:
    if not _is_batch(block):
        return function(validated(block), *others)
    batch = block.replace(y=_swapped(block.y), u=_swapped(block.u))
    return each_sequence(lambda one, *own: function(validated(one), *own), batch, *others)


def _is_batch(block: Problem) -> bool:
    return jax.tree.leaves(block.y)[0].ndim == 3


def _swapped(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.swapaxes(0, 1), tree)


@program()
def _status(summary: Problem, carry: Carry) -> Status:
    return kernel(lambda: last_status(validated(summary), carry))


@program()
def _final(summary: Problem, carry: Carry) -> FilterState:
    return final_state(validated(summary), carry)
