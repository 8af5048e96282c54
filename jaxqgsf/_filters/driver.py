"""The interface through which every verb goes along a log: forwards, or forwards and back.

A verb says what happens at one step, and a `Driver` takes it through all of them. `blocks.py` has
the driver for a call from Python, `traced.py` the one under `jit`, `vmap` or `grad`, and `driven`
in `run.py` chooses between them. Only they know that a long log is cut into blocks.
"""

import abc
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxqgsf._arrays import MOST_RESULT_NUMBERS, check_size
from jaxqgsf._filters.problem import Given, Problem
from jaxqgsf._filters.recursion import Carry
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status
from jaxqgsf._xla.kernel import kernel

Tree = TypeVar("Tree")
Plan = TypeVar("Plan")
StepFunction = Callable[..., tuple[Any, Any]]
"""`step(problem, carry, given, *settings)` gives the next carry and a row of results."""

# A longer block would save no more calls worth saving, and its padding takes time to clear.
_SHORTEST, _LONGEST = 16, 1024
# What a block may hold: 16 MB in float64.
_MOST_NUMBERS = 2**21


class Sweep(eqx.Module):
    """What a verb does at each step of a forward pass, and of the backward pass after it."""

    @abc.abstractmethod
    def forward(self, problem: Problem, carry: Any, given: Given) -> tuple[Any, PyTree, PyTree]:
        """The next carry, a row of results, and the tape that `backward` needs of this step."""

    @abc.abstractmethod
    def start_backward(self, problem: Problem, carry: Any) -> PyTree:
        """The first carry of the backward pass, from the last one of the forward pass."""

    @abc.abstractmethod
    def backward(self, problem: Problem, later: Any, given: Given, tape: Any) -> tuple[Any, PyTree]:
        """The carry for the step before, and a row of results."""


class SweepResult(NamedTuple):
    """The last carry and the rows of the forward pass, then those of the backward pass."""

    carry: Any
    rows: Any
    earliest: Any
    rows_back: Any


class Driver(abc.ABC):
    """A problem, and the loops and branches over it. Arrays with a row a step belong to `xp`.

    `extras` has a row for each step, which arrives as `given.extra`. `numbers` estimates how many
    numbers a step returns or keeps on its tape, which sets the length of a block.
    """

    problem: Problem
    xp: ModuleType

    @abc.abstractmethod
    def begin(self, **changes: ArrayLike) -> Carry:
        """The filter's first carry, with any `changes` to the model's arrays."""

    @abc.abstractmethod
    def forwards(
        self,
        step: StepFunction,
        carry: Tree,
        extras: PyTree = None,
        numbers: int = 0,
        settings: tuple[Hashable, ...] = (),
    ) -> tuple[Tree, Any]:
        """The last carry, and the rows of all steps."""

    @abc.abstractmethod
    def forward_backward(
        self, sweep: Sweep, carry: PyTree, extras: PyTree, numbers: int
    ) -> SweepResult:
        """The first pass keeps only the carries between blocks. Each block is then gone through
        again just before its backward pass, so that one block's tape is held at a time."""

    @abc.abstractmethod
    def status(self, carry: Carry) -> Status:
        """The run's first failure, given the filter's last carry."""

    @abc.abstractmethod
    def final(self, carry: Carry) -> FilterState:
        """The state from which a later call can go on, given the filter's last carry."""

    def total(self, log_likelihoods: Float[Array, " T"], status: Status) -> Float[Array, ""]:
        """The sum. After a failure it and its gradient are NaN, so neither passes for a value."""
        factor = self.xp.where(self.xp.asarray(status.code) == 0, 1, float("nan"))
        return self.xp.asarray(log_likelihoods.sum() * factor.astype(log_likelihoods.dtype))

    def padded(self, rows: Tree, numbers: int, filler: float = 0) -> Tree:
        """The rows padded in time, so that a program over all steps serves other lengths too."""
        return rows

    def held(self, tree: Tree) -> Tree:
        """The tree under `stop_gradient`."""
        return tree

    def fixed(self) -> "Driver":
        """The same driver, with its problem under `stop_gradient`."""
        return self

    @abc.abstractmethod
    def where(self, flag: ArrayLike, tree: Tree, otherwise: Tree) -> Tree: ...

    @abc.abstractmethod
    def when(self, flag: ArrayLike, work: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`work()`, which is not done unless `flag` is set."""

    @abc.abstractmethod
    def repeat(
        self, go_on: Callable[[Tree], ArrayLike], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        """A while loop, which cannot be differentiated."""

    @abc.abstractmethod
    def twice(
        self,
        attempt: Callable[[Plan], Tree],
        plan: Plan,
        failed: Callable[[Tree], ArrayLike],
        revise: Callable[[Tree], Plan],
    ) -> tuple[Tree, Plan, Tree]:
        """A first attempt, a revised plan and a second attempt, with one compilation for both.

        Unless the first has `failed`, the other two mean nothing.
        """


class Scan(Protocol):
    """`lax.scan`, or a form of it that passes over a block's padding."""

    def __call__(
        self, step: Callable[[Any, Any], tuple[Any, Any]], start: Any, each: Any, *, reverse: bool
    ) -> tuple[Any, Any]: ...


def taped(
    sweep: Sweep, problem: Problem, carry: Tree, given: Given, scan: Scan
) -> tuple[Tree, PyTree, Callable[[PyTree, Scan], tuple[PyTree, PyTree]]]:
    """Forwards through some steps: the last carry, the rows, and a function that goes back.

    A tape may hold anything, a pullback included. Only its arrays are stored for each step, and
    not those that are the problem's own, such as a network's weights.
    """
    shared, layout = {id(x) for x in jax.tree.leaves((sweep, problem))}, []

    def forward(carry: Tree, given: Given) -> tuple[Tree, PyTree]:
        carry, row, tape = sweep.forward(problem, carry, given)
        stored, rest = eqx.partition(tape, lambda x: isinstance(x, Array) and id(x) not in shared)
        leaves, structure = jax.tree.flatten(stored)
        layout[:] = structure, rest
        return carry, (row, leaves)

    def backward(later: PyTree, item: tuple[Given, list[Array]]) -> tuple[PyTree, PyTree]:
        tape = eqx.combine(jax.tree.unflatten(layout[0], item[1]), layout[1])
        return sweep.backward(problem, later, item[0], tape)

    def back(later: PyTree, scan: Scan) -> tuple[PyTree, PyTree]:
        return kernel(lambda: scan(backward, later, (given, tapes), reverse=True))

    last, (rows, tapes) = kernel(lambda: scan(forward, carry, given, reverse=False))
    return last, rows, back


def block_length(numbers: int) -> int:
    """The number of steps in a block, if each of them holds this many numbers."""
    return min(max(2 ** (_MOST_NUMBERS // numbers).bit_length() // 2, _SHORTEST), _LONGEST)


def check_results(size: int) -> None:
    check_size(size, MOST_RESULT_NUMBERS, "the results", "filter in parts with start=")
