"""The driver under `jit`, `vmap` and `grad`: one program, which JAX can transform."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxqgsf._filters.driver import (
    Driver,
    Plan,
    Scan,
    StepFunction,
    Sweep,
    SweepResult,
    Tree,
    block_length,
    check_results,
    taped,
)
from jaxqgsf._filters.gsf.readings import taken
from jaxqgsf._filters.problem import Given, Problem, is_diagonal
from jaxqgsf._filters.recursion import Carry, first_carry, gradient_size, last_status
from jaxqgsf._filters.resuming import caught_up, final_state
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status
from jaxqgsf._gaussian.lattice import KEEP_CHOICES
from jaxqgsf._model.model import with_arrays
from jaxqgsf._xla import loops
from jaxqgsf._xla.boundary import standard_arithmetic
from jaxqgsf._xla.kernel import kernel

# A gradient that would store more than this, 64 MB in float64, is checkpointed in blocks of steps.
_MOST_STORED_NUMBERS = 2**23


class Traced(Driver):
    """The driver for a problem that has been `validated`."""

    xp = jnp

    def __init__(self, problem: Problem) -> None:
        self.problem, self._usual = problem, None

    def begin(self, **changes: ArrayLike) -> Carry:
        problem = caught_up(self.problem.replace(model=with_arrays(self.problem.model, changes)))
        self._usual = problem.usual
        # A kernel of its own, since it may need operations that the scan's kernel could not hold.
        return kernel(lambda: first_carry(problem))

    def forwards(
        self,
        step: StepFunction,
        carry: Tree,
        extras: PyTree = None,
        numbers: int = 0,
        settings: tuple[Hashable, ...] = (),
    ) -> tuple[Tree, Any]:
        carry, rows = _forwards((step, settings), self.problem, self._varying(carry), extras)
        check_results(sum(x.size for x in jax.tree.leaves(rows)))
        return carry, rows

    def forward_backward(
        self, sweep: Sweep, carry: PyTree, extras: PyTree, numbers: int
    ) -> SweepResult:
        problem, carry, length = self.problem, self._varying(carry), block_length(numbers)
        if isinstance(problem.steps, int) and problem.steps > 2 * length:
            swept = _block_by_block(sweep, problem, carry, problem.given(extras), length)
        else:
            end, rows, back = taped(sweep, problem, carry, problem.given(extras), loops.scan)
            later = self._varying(kernel(lambda: sweep.start_backward(problem, end)))
            swept = SweepResult(end, rows, *back(later, loops.scan))
        check_results(sum(x.size for x in jax.tree.leaves(swept.rows_back)))
        return swept

    def status(self, carry: Carry) -> Status:
        if carry.sizes is None:
            return carry.status
        return kernel(lambda: last_status(self.problem.replace(usual=self._usual), carry))

    def final(self, carry: Carry) -> FilterState:
        return final_state(self.problem.replace(usual=self._usual), carry)

    def held(self, tree: Tree) -> Tree:
        return lax.stop_gradient(tree)

    def fixed(self) -> Driver:
        return Traced(self.held(self.problem))

    def where(self, flag: ArrayLike, tree: Tree, otherwise: Tree) -> Tree:
        return _where(flag, tree, otherwise)

    def when(self, flag: ArrayLike, work: Callable[[], Tree], otherwise: Tree) -> Tree:
        otherwise = self._varying(otherwise)
        return lax.cond(
            _in_any_run(flag), lambda: _where(flag, work(), otherwise), lambda: otherwise
        )

    def repeat(
        self, go_on: Callable[[Tree], ArrayLike], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        return loops.while_loop(go_on, step, self._varying(state))

    def twice(
        self,
        attempt: Callable[[Plan], Tree],
        plan: Plan,
        failed: Callable[[Tree], ArrayLike],
        revise: Callable[[Tree], Plan],
    ) -> tuple[Tree, Plan, Tree]:
        attempt, plan = jax.jit(attempt), self._varying(plan)

        def once(earlier: Tree, again: Bool[Array, ""]) -> tuple[Tree, tuple[Plan, Tree]]:
            def work() -> tuple[Plan, Tree]:
                revised = lax.cond(again, lambda: self._varying(revise(earlier)), lambda: plan)
                return revised, attempt(revised)

            wanted = _in_any_run(~again | failed(earlier))
            outcome = lax.cond(wanted, work, lambda: (plan, earlier))
            return outcome[1], outcome

        blank = self._varying(jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, plan)))
        second, (plans, attempts) = loops.scan(once, blank, jnp.array([False, True]))
        return taken(attempts, 0), taken(plans, 1), second

    def _varying(self, tree: Tree) -> Tree:
        return loops.varying_like(tree, self.problem)


_Step = tuple[StepFunction, tuple[Hashable, ...]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@standard_arithmetic()
def _forwards(step: _Step, problem: Problem, carry: Tree, extras: PyTree) -> tuple[Tree, PyTree]:
    """A filter takes the quicker path for a diagonal R, even if that shows only as it runs."""

    def assuming(independent: bool | None) -> tuple[Tree, PyTree]:
        return _scanned(loops.scan, step, problem.replace(independent=independent), carry, extras)

    branches = problem.independent is None and _filter_carry(carry) is not None
    if not (branches and problem.traits.gains_from_diagonal_R):
        return kernel(lambda: assuming(problem.independent))
    paths = (functools.partial(assuming, x) for x in (True, False))
    return kernel(lambda: lax.cond(is_diagonal(problem.model.R), *paths))


@standard_arithmetic()
def _forwards_jvp(step: _Step, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """A derivative takes the general path, since the zeros of a diagonal R have one too."""
    leaves, structure = jax.tree.flatten(primals)
    tangents = structure.flatten_up_to(tangents)
    free = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
    problem, carry, _ = primals
    own = _filter_carry(carry)
    each = 0 if own is None else gradient_size(problem.model, own.belief)
    long = isinstance(problem.steps, int) and problem.steps * each > _MOST_STORED_NUMBERS

    def general(*values: Array) -> PyTree:
        moved = dict(zip(free, values, strict=True))
        arguments = structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves))
        return kernel(lambda: _scanned(_checkpointed if long else loops.scan, step, *arguments))

    return jax.jvp(general, [leaves[i] for i in free], [tangents[i] for i in free])


_forwards.defjvp(_forwards_jvp, symbolic_zeros=True)


def _filter_carry(carry: PyTree) -> Carry | None:
    """The filter's part of a verb's carry, if it has one."""
    parts = jax.tree.leaves(carry, is_leaf=lambda x: isinstance(x, Carry))
    return next((x for x in parts if isinstance(x, Carry)), None)


def _scanned(
    scan: Callable[..., tuple[Tree, PyTree]],
    step: _Step,
    problem: Problem,
    carry: Tree,
    extras: PyTree,
) -> tuple[Tree, PyTree]:
    return scan(lambda *x: step[0](problem, *x, *step[1]), carry, problem.given(extras))


def _checkpointed(step: StepFunction, carry: Tree, given: Given) -> tuple[Tree, PyTree]:
    """`lax.scan` whose gradient stores about sqrt(T) carries, for one more forward pass."""

    def block(carry: Tree, item: tuple[Bool[Array, " length"], Given]) -> tuple[Tree, PyTree]:
        return _skipping(item[0])(step, carry, item[1], reverse=False)

    steps = len(jax.tree.leaves(given)[0])
    lean = jax.checkpoint(block, prevent_cse=False, policy=KEEP_CHOICES)
    carry, rows = loops.scan(lean, carry, _cut(given, steps, math.isqrt(steps)))
    return carry, _joined(rows, steps)


def _block_by_block(
    sweep: Sweep, problem: Problem, carry: PyTree, given: Given, length: int
) -> SweepResult:
    """Both passes are iterations of one loop, so that they run the same code, and round alike."""
    blocks = _cut(given, problem.steps, length)
    last = len(blocks[0]) - 1

    def visit(state: tuple[PyTree, PyTree], number: Int[Array, ""]) -> tuple[PyTree, PyTree]:
        (carries, later), k = state, jnp.minimum(number, 2 * last - number)
        real, own = taken(blocks, k)
        end, rows, back = taped(sweep, problem, taken(carries, k), own, _skipping(real))
        write = functools.partial(lax.dynamic_update_index_in_dim, index=k + 1, axis=0)
        later = _where(number == last, kernel(lambda: sweep.start_backward(problem, end)), later)
        returning = jax.jit(lambda: back(later, _skipping(real)))
        blank = loops.varying_like(jax.tree.map(jnp.zeros_like, returning.eval_shape()[1]), later)
        earlier, rows_back = lax.cond(number >= last, returning, lambda: (later, blank))
        return (jax.tree.map(write, carries, end), earlier), (rows, rows_back)

    carries = jax.tree.map(lambda x: jnp.broadcast_to(x, (last + 2, *x.shape)), carry)
    later = jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep.start_backward, problem, carry))
    (carries, earliest), visits = loops.scan(visit, (carries, later), jnp.arange(2 * last + 1))
    rows, rows_back = _joined(jax.tree.map(lambda x: x[last:][::-1], visits), problem.steps)
    return SweepResult(taken(carries, last + 1), rows, earliest, rows_back)


def _cut(given: Given, steps: int, length: int) -> tuple[Bool[Array, "blocks length"], Given]:
    """Which steps are real, and the blocks. The last step is repeated as padding."""
    count = -(-steps // length)

    def cut(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1:], (count * length - steps, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(count, length, *x.shape[1:])

    return (jnp.arange(count * length) < steps).reshape(count, length), jax.tree.map(cut, given)


def _joined(blocks: Tree, steps: int) -> Tree:
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:steps], blocks)


def _skipping(real: Bool[Array, " length"]) -> Scan:
    """A scan in which padding leaves the carry as it is. One that stops early has no gradient."""

    def scan(step: StepFunction, start: Tree, each: PyTree, *, reverse: bool) -> tuple[Tree, Any]:
        def guarded(carry: Tree, item: tuple[Bool[Array, ""], PyTree]) -> tuple[Tree, PyTree]:
            advanced, row = step(carry, item[1])
            return _where(item[0], advanced, carry), row

        return loops.scan(guarded, start, (real, each), reverse=reverse)

    return scan


def _where(flag: ArrayLike, tree: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(functools.partial(jnp.where, flag), tree, otherwise)


@jax.custom_batching.custom_vmap
def _in_any_run(flag: ArrayLike) -> ArrayLike:
    """One flag for all runs under `vmap`, which would otherwise take both sides of a branch."""
    return flag


_in_any_run.def_vmap(lambda size, batched, flags: (_in_any_run(flags.any()), False))
