"""JAX's loops, with a length that may be known only as they run, and carries for `shard_map`.

There an array's type says over which axes of the mesh it varies, and a carry must keep its type. A
constant varies over none, so it is cast to vary as the loop's other arrays do. Outside `shard_map`
these are the plain loops.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

_Tree = TypeVar("_Tree")


def varying_like(tree: _Tree, like: PyTree) -> _Tree:
    """With each leaf varying over every axis of the mesh over which any leaf of `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(x: Array) -> frozenset[Hashable]:
        return jax.typeof(x).manual_axis_type.varying

    wanted = frozenset().union(*map(axes, jax.tree.leaves(like)))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(wanted - axes(x)), to="varying"), tree)


def scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    start: PyTree,
    each: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    count: Int[Array, ""] | None = None,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`. What `step` closes over may vary only as `start` or `each` does.

    With a `count`, only that many of the first items are taken, and the other results are zero. JAX
    cannot take the gradient of such a scan.
    """
    if count is not None:
        return _counted(step, start, each, reverse, count)

    def steady(carry: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        following, result = step(carry, item)
        return varying_like(following, carry), result

    start = varying_like(start, (start, each))
    if any(x.shape[0] == 0 for x in jax.tree.leaves(each)):
        # Only tracing can tell the shapes of no results.
        with jax.disable_jit(False):
            return lax.scan(steady, start, each, length, reverse)
    return lax.scan(steady, start, each, length, reverse)


def _counted(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    start: PyTree,
    each: PyTree,
    reverse: bool,
    count: Array,
) -> tuple[PyTree, PyTree]:
    # `jit` keeps the trace that finds the results' shapes.
    step, length = jax.jit(step), len(jax.tree.leaves(each)[0])

    def item(at: Array | int) -> PyTree:
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, at, 0, False, allow_negative_indices=False), each
        )

    def advance(state: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        done, carry, rows = state
        at = count - 1 - done if reverse else done
        carry, row = step(carry, item(at))
        write = functools.partial(lax.dynamic_update_index_in_dim, index=at, axis=0)
        return done + 1, carry, jax.tree.map(write, rows, row)

    shapes = step.eval_shape(start, item(0))[1]
    rows = jax.tree.map(lambda x: lax.full((length, *x.shape), 0, x.dtype), shapes)
    return lax.while_loop(lambda x: x[0] < count, advance, (jnp.zeros_like(count), start, rows))[1:]


def while_loop(
    go_on: Callable[[_Tree], ArrayLike], step: Callable[[_Tree], _Tree], start: _Tree
) -> _Tree:
    """`lax.while_loop`. What `step` closes over may vary only as `start` does."""
    return lax.while_loop(go_on, lambda x: varying_like(step(x), x), varying_like(start, start))
