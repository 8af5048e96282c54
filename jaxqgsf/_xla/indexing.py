"""Gathers and scatters of any form, restated as those of whole rows, which a kernel can hold.

A gather of rows is `table[places]`, and a scatter of rows is `table.at[places].add(rows)` or its
like. The table has one or two axes, and every place lies within it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Int

from jaxqgsf._xla.nodes import aval_of

# The operation that combines a table's row with a new one.
SCATTERS = {"scatter": None} | {f"scatter-{x}": x for x in ("add", "max", "min", "mul", "sub")}
# A scatter's loop runs over the last axis of `places`. It writes out a first one up to this long.
_MOST_UNROLLED = 16

_WITHIN = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def is_of_rows(eqn: JaxprEqn) -> bool:
    """Whether a gather or a scatter has the form that a kernel takes as it is."""
    table, indices = map(aval_of, eqn.invars[:2])
    rows = aval_of(eqn.outvars[0] if eqn.primitive.name == "gather" else eqn.invars[2])
    windows, dropped, indexed, batched, _ = eqn.params["dimension_numbers"]
    batch = indices.shape[:-1]
    return (
        eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        and (dropped, indexed, batched) == ((0,), (0,), ())
        and windows == tuple(range(len(batch), rows.ndim))
        and rows.shape == (*batch, *table.shape[1:])
        and indices.dtype == np.int32
        and table.ndim <= 2
        and (len(batch) == 1 or (len(batch) == 2 and batch[0] <= _MOST_UNROLLED))
        and min(*table.shape, *batch) > 0
    )


class _Layout(NamedTuple):
    """How a table and the array of its windows, `rows`, are both brought to two axes.

    `table_order` and `rows_order` put last the axes along which a window takes all of the table.
    """

    table_order: list[int]
    rows_order: list[int]
    width: int
    places: Int[Array, " N"]
    inside: Bool[Array, " N"]


def _layout(
    table: Sequence[int],
    sizes: Sequence[int],
    rows: Sequence[int],
    indices: Array,
    numbers: lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers,
) -> _Layout:
    """`numbers` are a gather's or a scatter's dimension numbers, whose fields correspond."""
    windows, dropped, indexed, table_batch, index_batch = numbers
    kept = (k for k in range(len(table)) if k not in (*dropped, *table_batch))
    in_rows = dict(zip(kept, windows, strict=True))
    whole = [k for k in in_rows if k not in indexed and sizes[k] == table[k]]
    batch = [k for k in range(len(rows)) if k not in windows]
    outer = batch + [at for k, at in in_rows.items() if k not in whole]
    shape = [rows[k] for k in outer]

    places, inside = jnp.zeros(shape, jnp.int32), jnp.ones(shape, bool)
    others = [k for k in range(len(table)) if k not in whole]
    for k in others:
        places *= table[k]
        if k in indexed:
            start = lax.broadcast_in_dim(indices[..., indexed.index(k)], shape, range(len(batch)))
            clipped = jnp.clip(start, 0, table[k] - sizes[k])
            places, inside = places + clipped.astype(jnp.int32), inside & (start == clipped)
        if k in table_batch:
            places += lax.broadcasted_iota(jnp.int32, shape, index_batch[table_batch.index(k)])
        elif k in in_rows:
            places += lax.broadcasted_iota(jnp.int32, shape, outer.index(in_rows[k]))
    orders = others + whole, outer + [in_rows[k] for k in whole]
    return _Layout(*orders, math.prod(table[k] for k in whole), places.ravel(), inside.ravel())


def _restored(x: Array, shape: Sequence[int], order: Sequence[int]) -> Array:
    return x.reshape([shape[k] for k in order]).transpose(np.argsort(order))


def _gather(table: Array, indices: Array, **params: Any) -> list[Array]:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    shape = list(indices.shape[:-1])
    kept = (size for k, size in enumerate(sizes) if k not in dropped)
    for axis, size in zip(numbers.offset_dims, kept, strict=True):
        shape.insert(axis, size)
    if not all(shape):
        return [jnp.zeros(shape, table.dtype)]
    layout = _layout(table.shape, sizes, shape, indices, numbers)
    flat = table.transpose(layout.table_order).reshape(-1, layout.width)
    rows = flat.at[layout.places].get(**_WITHIN)
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        rows = jnp.where(layout.inside[:, None], rows, np.array(params["fill_value"], rows.dtype))
    return [_restored(rows, shape, layout.rows_order)]


def _scatter(
    op: str | None, table: Array, indices: Array, rows: Array, **params: Any
) -> list[Array]:
    if not (table.size and rows.size):
        return [table]
    numbers = params["dimension_numbers"]
    dropped = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    kept = iter(rows.shape[k] for k in numbers.update_window_dims)
    sizes = [1 if k in dropped else next(kept) for k in range(table.ndim)]
    layout = _layout(table.shape, sizes, rows.shape, indices, numbers)
    flat = table.transpose(layout.table_order).reshape(-1, layout.width)
    count, places = len(flat), layout.places
    if params["mode"] != lax.GatherScatterMode.CLIP:
        # What lies outside goes to a spare row.
        flat, places = jnp.pad(flat, ((0, 1), (0, 0))), jnp.where(layout.inside, places, count)
    combine = {None: "set", "mul": "multiply", "sub": "subtract"}.get(op, op)
    rows = rows.transpose(layout.rows_order).reshape(-1, layout.width)
    flat = getattr(flat.at[places], str(combine))(rows, **_WITHIN)
    return [_restored(flat[:count], table.shape, layout.table_order)]


AS_ROWS: dict[str, Callable[..., list[Array]]] = {"gather": _gather} | {
    name: functools.partial(_scatter, op) for name, op in SCATTERS.items()
}
