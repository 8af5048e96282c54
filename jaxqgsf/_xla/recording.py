"""A user's function as the operations that it was seen to perform.

Its code, globals and closure cannot be compared with those of an earlier process, but its trace
can. A program that replays the trace, and never calls the function, depends on nothing else. So it
can be looked up on disk after tracing only this function, which takes milliseconds.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from jaxqgsf._xla.description import Describer, Recorded, digest
from jaxqgsf._xla.persistent import cached_like_a_trace


@dataclasses.dataclass(frozen=True)
class _Replay(Recorded):
    """Two functions with the same traces are equal, and so share their programs in memory too."""

    function: Callable[..., Array] = dataclasses.field(compare=False)

    def __call__(self, *arguments: PyTree) -> Array:
        # No program is kept in either case. A mesh changes the types, and a debugger needs code.
        is_debugged = getattr(jax.config, "jax_disable_jit", False)
        if is_debugged or not jax.sharding.get_abstract_mesh().empty:
            return self.function(*arguments)
        leaves = jax.tree.leaves(arguments)
        traced: Any = self.traces[0 if all(x.dtype != np.float64 for x in leaves) else -1]
        leaves = [x.astype(like.dtype) for x, like in zip(leaves, traced.in_avals, strict=True)]
        return eval_jaxpr(traced.jaxpr, traced.consts, *leaves)[0]


def recorded(function: Callable[..., Array], *shapes: PyTree) -> Callable[..., Array]:
    """`function`, of arguments with these shapes, as a replay if its trace says all about it."""
    leaves, structure = jax.tree.flatten(shapes)
    return _recorded(function, structure, tuple((x.shape, jax.typeof(x).dtype) for x in leaves))


@cached_like_a_trace
def _recorded(
    function: Callable[..., Array],
    structure: Hashable,
    types: tuple[tuple[tuple[int, ...], np.dtype], ...],
) -> Callable[..., Array]:
    def trace(precision: np.dtype) -> ClosedJaxpr:
        leaves = [
            jax.ShapeDtypeStruct(shape, precision if jnp.issubdtype(dtype, jnp.floating) else dtype)
            for shape, dtype in types
        ]
        with jax.numpy_dtype_promotion("standard"):
            closed = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x)))(
                *jax.tree.unflatten(structure, leaves)
            )
        # The user may yet write to an array that the function closes over.
        return ClosedJaxpr(closed.jaxpr, [np.array(x) for x in closed.consts])

    # Readings in float64 make a model in float32 run in float64.
    precisions = [np.dtype(np.float32)] * all(dtype != np.float64 for _, dtype in types)
    precisions += [np.dtype(np.float64)] * bool(jax.config.read("jax_enable_x64"))
    try:
        traces = tuple(map(trace, precisions))
        return _Replay(traces, digest(Describer().describe(traces)), function)
    except Exception:
        # It has a custom derivative, say, or takes only one precision. It is then called as it is.
        return function
