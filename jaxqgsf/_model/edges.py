"""Whether the `edges` of a user's quantizer agree with its `quantize`.

Just inside a reading's cell, `quantize` must give that reading, and just outside it another. Only
readings that `quantize` itself gave are tried, so a fault is never the data's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._arrays import Numbers
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._xla.boundary import compiled, is_eager, standard_arithmetic

# How many cells of each channel are tried at once. It is fixed, so that one program serves.
_CELLS = 128
# How far an edge may be out, as a share of its cell.
_MARGIN = 0.04
# The same for a cell with an open end, as a share of the edge.
_OPEN_MARGIN = 1e-3

Table = Float[np.ndarray, "cells p"]


class _Trial(NamedTuple):
    """Readings and their cells, and for each a point `z` that gives the reading `other`."""

    y: Table
    lower: Table
    upper: Table
    z: Table
    other: Table
    judged: Bool[np.ndarray, "cells p"]
    wrong: Bool[np.ndarray, "cells p"]

    def message(self, name: str, wrong: Bool[np.ndarray, "cells p"]) -> str:
        """The error message for the wrong reading that is nearest to zero."""
        at = np.unravel_index(np.where(wrong, np.abs(self.y), np.inf).argmin(), wrong.shape)
        y, lower, upper, z, other = (f"{x[at]:.7g}" for x in self[:5])
        where = f" on channel {at[1]}" if wrong.shape[1] > 1 else ""
        return (
            f"the quantizer {name} disagrees with itself{where}: edges({y}) is ({lower}, {upper}), "
            f"but quantize({z}) is {other}. edges must return the least and the greatest z that "
            "give a reading, with an infinite one for an open end"
        )


def check_edges(quantizer: Quantizer, p: int, y: Numbers = None) -> None:
    """Raise if most cells are wrong, or that of a reading in `y`. Traced values are passed over."""
    own = quantizer._with_own_edges() if isinstance(quantizer, Quantizer) else None
    if own is None or not is_eager((own, y)):
        return
    leaves, structure = jax.tree.flatten(own)
    numbers = tuple((x.dtype, x.shape, x.tobytes()) for x in map(np.asarray, leaves))
    dtype = jax.dtypes.canonicalize_dtype(float)
    with standard_arithmetic(), np.errstate(all="ignore"):
        fault = _fault_anywhere(structure, numbers, p, dtype)
        is_series = hasattr(y, "shape") and y.size and (y.shape[1:] or (1,)) == (p,)
        if fault is None and is_series:
            fault = _fault_in(own, np.asarray(y).astype(dtype).reshape(-1, p))
    if fault is not None:
        raise ValueError(fault)


@functools.lru_cache(64)
def _fault_anywhere(structure: Any, numbers: PyTree, p: int, dtype: np.dtype) -> str | None:
    """The units are not known, so z takes all sizes, and may leave the range that was meant."""
    leaves = (np.frombuffer(data, kind).reshape(shape) for kind, shape, data in numbers)
    quantizer, sizes = jax.tree.unflatten(structure, leaves), np.geomspace(1e-7, 1e7, _CELLS // 2)
    trial = _try(quantizer, np.tile(np.r_[-sizes, sizes][:, None], p).astype(dtype))
    judged = trial.judged & ~np.isnan(trial.lower + trial.upper)
    for k in range(p):
        wrong = judged & trial.wrong & (np.arange(p) == k)
        if 2 * len(np.unique(trial.y[wrong])) > len(np.unique(trial.y[judged[:, k], k])):
            return trial.message(type(quantizer).__name__, wrong)
    return None


def _fault_in(quantizer: Quantizer, y: Float[np.ndarray, "T p"]) -> str | None:
    """Tries each channel's least and greatest reading, and others evenly between them."""

    def spread(column: np.ndarray) -> np.ndarray:
        distinct = np.unique(column[np.isfinite(column)])
        picks = np.linspace(0, len(distinct) - 1, _CELLS).round().astype(int)
        return distinct[picks] if len(distinct) else np.full(_CELLS, np.nan, column.dtype)

    readings = np.stack([spread(x) for x in y.T], 1)
    lower, upper, margin = _cells(quantizer, readings)
    inside = np.where(np.isinf(lower), upper - margin, lower + margin)
    inside = np.where(np.isfinite(upper - lower), (lower + upper) / 2, inside)
    trial = _try(quantizer, np.where(np.isfinite(inside), inside, readings))
    # If `edges` refuses a reading that is not in the log, that does no harm.
    wrong = trial.wrong & np.isfinite(readings)
    wrong &= (trial.y == readings) | ~np.isnan(trial.lower + trial.upper)
    return trial.message(type(quantizer).__name__, wrong) if wrong.any() else None


def _try(quantizer: Quantizer, z: Table) -> _Trial:
    """The cells of the readings that these z give. One that rounding blurs is not judged."""
    y = np.asarray(_quantize(quantizer, z)).astype(z.dtype)
    lower, upper, margin = _cells(quantizer, y)
    points = np.stack([lower + margin, upper - margin, lower - margin, upper + margin])
    usable = np.isfinite(points)
    given = np.stack([_quantize(quantizer, x) for x in np.where(usable, points, z)]).astype(z.dtype)
    inside = np.array([True, True, False, False])[:, None, None]
    faults = usable & ~np.isnan(given) & ((given == y) != inside)
    # Edges that are NaN or the wrong way round hold no z at all.
    empty = ~(lower <= upper)
    judged = np.isfinite(y) & (empty | (usable.any(0) & (upper - lower > 4 * margin)))
    point, other = (np.take_along_axis(x, faults.argmax(0)[None], 0)[0] for x in (points, given))
    point, other = np.where(empty, z, point), np.where(empty, y, other)
    return _Trial(y, lower, upper, point, other, judged, judged & (empty | faults.any(0)))


def _cells(quantizer: Quantizer, y: Table) -> tuple[Table, Table, Table]:
    """The edges, and how far from them rounding and the choice of a closed side cannot matter."""
    lower, upper = np.asarray(_edges(quantizer, np.where(np.isfinite(y), y, 0)), y.dtype)
    width = upper - lower
    size = np.maximum(*(np.where(np.isfinite(x), np.abs(x), 0) for x in (lower, upper)))
    # An open cell borrows the narrowest width. With none, it has only its edge's size to go by.
    narrowest = np.where(width > 0, width, np.inf).min(0)
    borrowed = np.where(np.isinf(narrowest), _OPEN_MARGIN**2, _MARGIN * narrowest)
    margin = np.where(np.isinf(width), borrowed + _OPEN_MARGIN * size, _MARGIN * np.abs(width))
    return lower, upper, (margin + 8 * np.finfo(y.dtype).eps * size).astype(y.dtype)


@compiled()
def _quantize(quantizer: Quantizer, z: Table) -> Array:
    """A row at a time, as the filter calls the hooks."""
    return jax.vmap(lambda row: quantizer.quantize(row))(z)


@compiled()
def _edges(quantizer: Quantizer, y: Table) -> tuple[Array, ...]:
    return jax.vmap(lambda x: tuple(jnp.broadcast_to(e, x.shape) for e in quantizer.edges(x)))(y)
