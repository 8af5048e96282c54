"""Operations that have no rule of their own, written in terms of those that have one."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.interpreters import mlir
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxqgsf._xla.indexing import AS_ROWS
from jaxqgsf._xla.nodes import aval_of
from jaxqgsf._xla.sizes import SMALL

# The library's own loops hold these where they are large, or sort or draw. XLA's runtime does them
# better than a kernel would.
BY_DESIGN = ("cum", "dot_general", "fft", "random_", "sort", "top_k")


def decomposed(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """A closed jaxpr that computes what `eqn` does, or None if none is known."""
    if (function := _function(eqn)) is None:
        return None
    operands = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(aval_of, eqn.invars))
    with jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(functools.partial(function, **eqn.params))(*operands)


def is_indexing(eqn: JaxprEqn) -> bool:
    """Whether it is a gather or a scatter that a kernel can hold."""
    # `x.at[i].apply(f)` is a plain scatter that carries a function of its own.
    applies = eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None
    return eqn.primitive.name in AS_ROWS and not applies


def _function(eqn: JaxprEqn) -> Callable[..., Any] | None:
    primitive = eqn.primitive
    if is_indexing(eqn):
        return AS_ROWS[primitive.name]
    if primitive.name == "dot_general":
        summed = (aval_of(eqn.invars[0]).shape[k] for k in eqn.params["dimension_numbers"][0][0])
        return _written_out if math.prod(summed) <= SMALL else None
    if primitive.name.startswith(BY_DESIGN):
        return None
    if primitive.name.startswith("call_hi_primitive"):
        return getattr(primitive, "to_lojax", None)
    # JAX lowers some operations by tracing a function, which only its lowering rule holds.
    if primitive in getattr(mlir, "_platform_specific_lowerings", {}).get("cpu", ()):
        return None
    rule: Any = getattr(getattr(mlir, "_lowerings", {}).get(primitive), "rule", None)
    if getattr(rule, "__qualname__", "").startswith("lower_fun."):
        return inspect.getclosurevars(rule).nonlocals.get("fun")
    return None


def _written_out(
    a: Array, b: Array, *, dimension_numbers: lax.DotDimensionNumbers, **params: DTypeLike | None
) -> Array:
    """A matrix product as a sum of products."""
    summed, batch = dimension_numbers
    dtype = params["preferred_element_type"] or jnp.result_type(a, b)

    def ordered(side: int, x: Array) -> Array:
        free = [k for k in range(x.ndim) if k not in (*summed[side], *batch[side])]
        return x.astype(dtype).transpose(*summed[side], *batch[side], *free)

    (a, b), shared = (ordered(0, a), ordered(1, b)), len(summed[0]) + len(batch[0])
    a, b = a[..., *[None] * (b.ndim - shared)], jnp.expand_dims(b, tuple(range(shared, a.ndim)))
    return (a * b).sum(tuple(range(len(summed[0]))), dtype)
