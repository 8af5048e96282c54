"""One driver for whatever goes forwards through a log, and perhaps back again.

A task is written once, against a `Log`, and says what happens at a step in a `Sweep`. The log is
`InBlocks` for a call that comes straight from Python, and `Whole` under a transformation. Either
way, the tape of only one block is held at a time: the first pass keeps the carries between blocks,
and each block is then gone through again just before its way back.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxqgsf._filters.blocks import Blocks, Joined, block_length, goes_in_blocks
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem, validated
from jaxqgsf._filters.scan import Carry, Given, check_results, first_carry, given, last_status
from jaxqgsf._filters.status import Status
from jaxqgsf._model.model import with_arrays
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import compiled, program
from jaxqgsf._xla.kernel import kernel

_Tree = TypeVar("_Tree")
_Plan = TypeVar("_Plan")


class Sweep(eqx.Module):
    """What a task does at each step. Only `forward` is needed if it never goes back."""

    @abc.abstractmethod
    def forward(self, problem: Problem, carry: Any, item: Given) -> tuple[Any, Any, Any]:
        """The next carry, a row of results, and the step's tape for the way back."""

    def turn(self, carry: Any) -> Any:
        """From the last carry on the way there, the first on the way back."""
        raise NotImplementedError

    def backward(self, problem: Problem, later: Any, item: Given, tape: Any) -> tuple[Any, Any]:
        """The carry for the step before, and a row of results."""
        raise NotImplementedError


class Swept(NamedTuple):
    """The last carry and the rows of the way there, and those of the way back."""

    carry: Any
    rows: Any
    earliest: Any = None
    rows_back: Any = None


class Log(abc.ABC):
    """A problem and a method. Arrays with a row for each step belong to `xp`."""

    problem: Problem
    method: Method
    xp: Any

    @abc.abstractmethod
    def begin(self, **changes: Any) -> Carry:
        """The filter's first carry, with any `changes` to the model's arrays."""

    @abc.abstractmethod
    def status(self, carry: Carry) -> Status:
        """From the filter's last carry."""

    @abc.abstractmethod
    def forwards(self, sweep: Sweep, carry: Any, extras: Any, numbers: int) -> Swept:
        """`extras` has a row for each step, and a step's results are about so many `numbers`."""

    @abc.abstractmethod
    def there_and_back(self, sweep: Sweep, carry: Any, extras: Any, numbers: int) -> Swept:
        """The same, where `numbers` counts the tape too."""

    def held(self, tree: _Tree) -> _Tree:
        """With no derivative."""
        return tree

    def fixed(self) -> "Log":
        """The same log, with no derivative."""
        return self

    @abc.abstractmethod
    def where(self, flag: Any, tree: _Tree, otherwise: _Tree) -> _Tree: ...

    @abc.abstractmethod
    def when(self, flag: Any, work: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
        """`work()`, which is not done unless `flag` is set."""

    @abc.abstractmethod
    def repeat(
        self, go_on: Callable[[_Tree], Any], step: Callable[[_Tree], _Tree], state: _Tree
    ) -> _Tree:
        """A loop, which has no derivative."""

    @abc.abstractmethod
    def twice(
        self,
        attempt: Callable[[_Plan], _Tree],
        plan: _Plan,
        failed: Callable[[_Tree], Any],
        revise: Callable[[_Tree], _Plan],
    ) -> tuple[_Tree, _Plan, _Tree]:
        """A first attempt, a revised plan and a second attempt, with one compilation for both.

        Unless the first has `failed`, the other two mean nothing.
        """


def driven(
    task: Callable[..., _Tree], problem: Problem, method: Method, arrays: Any, *settings: Any
) -> _Tree:
    """`task(log, arrays, *settings)`, where the settings are fixed while it is traced."""
    if goes_in_blocks(problem, method, arrays):
        return jax.device_put(task(InBlocks(Blocks.of(problem, method)), arrays, *settings))
    return _whole(task, settings, problem, method, arrays)


@compiled(0, 1)
def _whole(task: Any, settings: Any, problem: Problem, method: Method, arrays: Any) -> Any:
    return task(Whole(validated(problem), method), arrays, *settings)


class InBlocks(Log):
    """Python takes the blocks through programs that serve any length, and takes the branches."""

    xp = np

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self.problem, self.method = blocks, blocks.problem, blocks.method

    def begin(self, **changes: Any) -> Carry:
        return self._blocks.begin(**jax.device_put(changes))

    def status(self, carry: Carry) -> Status:
        return jax.device_get(self._blocks.status(carry))

    def forwards(self, sweep: Sweep, carry: Any, extras: Any, numbers: int) -> Swept:
        there = Joined(self.problem.steps)
        for k, block in enumerate(self._blocks.cut(numbers, extras)):
            carry, rows, _ = _block_forwards(sweep, *block, carry)
            there.write(k, rows)
        return Swept(carry, there.rows)

    def there_and_back(self, sweep: Sweep, carry: Any, extras: Any, numbers: int) -> Swept:
        blocks, carries = self._blocks.cut(numbers, extras), [carry]
        there, back = Joined(self.problem.steps), Joined(self.problem.steps)
        for block in blocks[:-1]:
            carries.append(_block_forwards(sweep, *block, carries[-1])[0])
        later = None
        for k in reversed(range(len(blocks))):
            end, rows, tape = _block_forwards(sweep, *blocks[k], carries.pop())
            if k == len(blocks) - 1:
                carry, later = end, _turn(sweep, end)
            later, rows_back = _block_backwards(sweep, *blocks[k], later, tape)
            there.write(k, rows)
            back.write(k, rows_back)
        return Swept(carry, there.rows, jax.device_get(later), back.rows)

    def where(self, flag: Any, tree: _Tree, otherwise: _Tree) -> _Tree:
        return tree if flag else otherwise

    def when(self, flag: Any, work: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
        return work() if flag else otherwise

    def repeat(self, go_on: Any, step: Any, state: _Tree) -> _Tree:
        while go_on(state):
            state = step(state)
        return state

    def twice(self, attempt: Any, plan: Any, failed: Any, revise: Any) -> tuple[Any, Any, Any]:
        first = attempt(plan)
        if not failed(first):
            return first, plan, first
        plan = revise(first)
        return first, plan, attempt(plan)


@program()
def _block_forwards(sweep: Sweep, block: Problem, extras: Any, carry: Any) -> tuple[Any, Any, Any]:
    block = validated(block)
    step, each = functools.partial(_forward, sweep, block), given(block, extras)
    carry, (rows, tape) = kernel(lambda: loops.scan(step, carry, each, count=block.count))
    return carry, rows, tape


@program()
def _turn(sweep: Sweep, carry: Any) -> Any:
    return kernel(lambda: sweep.turn(carry))


@program()
def _block_backwards(
    sweep: Sweep, block: Problem, extras: Any, later: Any, tape: Any
) -> tuple[Any, Any]:
    block = validated(block)
    step, each = functools.partial(_backward, sweep, block), (given(block, extras), tape)
    return kernel(lambda: loops.scan(step, later, each, reverse=True, count=block.count))


def _forward(sweep: Sweep, problem: Problem, carry: Any, item: Given) -> tuple[Any, Any]:
    carry, *rest = sweep.forward(problem, carry, item)
    return carry, tuple(rest)


def _backward(sweep: Sweep, problem: Problem, later: Any, item: Any) -> tuple[Any, Any]:
    return sweep.backward(problem, later, *item)


class Whole(Log):
    """One program for a problem that has been `validated`, which JAX can transform."""

    xp = jnp

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method

    def begin(self, **changes: Any) -> Carry:
        problem = dataclasses.replace(self.problem, model=with_arrays(self.problem.model, changes))
        return kernel(lambda: first_carry(problem, self.method, False))

    def status(self, carry: Carry) -> Status:
        return kernel(lambda: last_status(self.problem, carry))

    def forwards(self, sweep: Sweep, carry: Any, extras: Any, numbers: int) -> Swept:
        step, each = functools.partial(_forward, sweep, self.problem), given(self.problem, extras)
        carry, (rows, _) = kernel(lambda: loops.scan(step, self._varying(carry), each))
        return Swept(carry, rows)

    def there_and_back(self, sweep: Sweep, carry: Any, extras: Any, numbers: int) -> Swept:
        forward, backward = (
            functools.partial(x, sweep, self.problem) for x in (_forward, _backward)
        )
        carry, each, steps = self._varying(carry), given(self.problem, extras), self.problem.steps
        if isinstance(steps, int) and steps > 2 * block_length(numbers):
            found = _block_by_block(
                forward, sweep.turn, backward, carry, each, block_length(numbers)
            )
        else:
            carry, (rows, tape) = kernel(lambda: loops.scan(forward, carry, each))
            later = self._varying(kernel(lambda: sweep.turn(carry)))
            back = kernel(lambda: loops.scan(backward, later, (each, tape), reverse=True))
            found = Swept(carry, rows, *back)
        check_results(sum(x.size for x in jax.tree.leaves(found.rows_back)))
        return found

    def held(self, tree: _Tree) -> _Tree:
        return lax.stop_gradient(tree)

    def fixed(self) -> Log:
        return Whole(*self.held((self.problem, self.method)))

    def where(self, flag: Any, tree: _Tree, otherwise: _Tree) -> _Tree:
        return _where(flag, tree, otherwise)

    def when(self, flag: Any, work: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
        otherwise = self._varying(otherwise)
        return lax.cond(
            _in_any_run(flag), lambda: _where(flag, work(), otherwise), lambda: otherwise
        )

    def repeat(self, go_on: Any, step: Any, state: _Tree) -> _Tree:
        return loops.while_loop(go_on, step, self._varying(state))

    def twice(self, attempt: Any, plan: Any, failed: Any, revise: Any) -> tuple[Any, Any, Any]:
        attempt, plan = jax.jit(attempt), self._varying(plan)

        def turn(earlier: Any, again: Array) -> tuple[Any, Any]:
            def work() -> Any:
                revised = lax.cond(again, lambda: self._varying(revise(earlier)), lambda: plan)
                return revised, attempt(revised)

            wanted = _in_any_run(~again | failed(earlier))
            found = lax.cond(wanted, work, lambda: (plan, earlier))
            return found[1], found

        blank = self._varying(jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, plan)))
        second, (plans, attempts) = loops.scan(turn, blank, jnp.array([False, True]))
        return jax.tree.map(lambda x: x[0], attempts), jax.tree.map(lambda x: x[1], plans), second

    def _varying(self, tree: _Tree) -> _Tree:
        return loops.varying_like(tree, self.problem)


def _block_by_block(
    forward: Any, turn: Any, backward: Any, carry: Any, each: Any, length: int
) -> Swept:
    """Both passes are turns of one loop, so that they run the very same code.

    Two copies of it could round differently, and a block would then end on other components than
    those that the next one began with.
    """
    steps = len(jax.tree.leaves(each)[0])
    count = -(-steps // length)

    def cut(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1:], (count * length - steps, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(count, length, *x.shape[1:])

    def scan(step: Any, carry: Any, real: Array, each: Any, reverse: bool) -> tuple[Any, Any]:
        def guarded(carry: Any, item: Any) -> tuple[Any, Any]:
            advanced, rows = step(carry, item[1])
            return _where(item[0], advanced, carry), rows

        return kernel(lambda: loops.scan(guarded, carry, (real, each), reverse=reverse))

    def at(tree: _Tree, k: Array | int) -> _Tree:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, k, 0, False), tree)

    def visit(state: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], Any]:
        (carries, later), k = state, jnp.minimum(number, 2 * (count - 1) - number)
        real, items = at(blocks, k)
        end, (rows, tape) = scan(forward, at(carries, k), real, items, False)
        carries = jax.tree.map(
            lambda x, one: lax.dynamic_update_index_in_dim(x, one, k + 1, 0), carries, end
        )
        later = _where(number == count - 1, kernel(lambda: turn(end)), later)
        back = jax.jit(lambda: scan(backward, later, real, (items, tape), True))
        blank = loops.varying_like(jax.tree.map(jnp.zeros_like, back.eval_shape()[1]), later)
        later, rows_back = lax.cond(number >= count - 1, back, lambda: (later, blank))
        return (carries, later), (rows, rows_back)

    def joined(x: Array) -> Array:
        return x[count - 1 :][::-1].reshape(count * length, *x.shape[2:])[:steps]

    blocks = (jnp.arange(count * length) < steps).reshape(count, length), jax.tree.map(cut, each)
    carries = jax.tree.map(lambda x: jnp.broadcast_to(x, (count + 1, *x.shape)), carry)
    start = carries, jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, carry))
    (carries, earliest), found = loops.scan(visit, start, jnp.arange(2 * count - 1))
    rows, rows_back = jax.tree.map(joined, found)
    return Swept(at(carries, count), rows, earliest, rows_back)


def _where(flag: Bool[Array, ""], tree: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(functools.partial(jnp.where, flag), tree, otherwise)


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """One flag for all runs under `vmap`, which would otherwise take both sides of a branch."""
    return flag


_in_any_run.def_vmap(lambda size, batched, flags: (_in_any_run(flags.any()), False))
