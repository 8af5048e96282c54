"""JAX's primitives, other than control flow, as operations on tensors."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jax.core import ShapedArray
from jax.lax import RoundingMethod

from jaxqgsf._xla.nodes import BOOL, COSTLY, INDEX, Index, UnsupportedError, fixed
from jaxqgsf._xla.reduce import reduce
from jaxqgsf._xla.reshape import reshape
from jaxqgsf._xla.sizes import SHORT
from jaxqgsf._xla.tensors import At, Tensor, Tensors, everywhere, is_stack, lanes_of, over

Rule = Callable[..., Tensor | Sequence[Tensor]]
"""It takes the graph, the first result's type, the operands and the primitive's parameters."""

# fmt: off
_ELEMENTWISE = {name: name for name in (
    *(COSTLY - {"pow"}), "abs", "add", "and", "ceil", "eq", "floor", "ge", "gt", "is_finite", "le",
    "lt", "max", "min", "mul", "ne", "neg", "not", "or", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sub", "xor", "eq_to", "le_to", "lt_to",
)} | {"add_any": "add", "convert_element_type": "convert"}
# fmt: on


def _elementwise(
    op: str, graph: Tensors, out: ShapedArray, *operands: Tensor, **_: object
) -> Tensor:
    if op == "mul" and any(x.dtype != out.dtype for x in operands):
        raise UnsupportedError("a product of mixed types")
    return graph.elementwise(op, out.dtype, *operands)


def _same(graph: Tensors, out: ShapedArray, *operands: Tensor, **_: object) -> Sequence[Tensor]:
    return operands


def _barrier(graph: Tensors, out: ShapedArray, *operands: Tensor) -> Sequence[Tensor]:
    """XLA does not simplify across stages, and a stored copy ends one."""
    return [graph.elementwise("spread", x.dtype, x) for x in operands]


def cpu_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    """Which branch of `lax.platform_dependent` a CPU takes. None stands for the default."""
    return next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)


def _platform(
    graph: Tensors, out: ShapedArray, *, platforms: Sequence[Sequence[str] | None]
) -> Tensor:
    return graph.filled(cpu_branch(platforms), (), out.dtype)


def _zeros(graph: Tensors, out: ShapedArray, **_: object) -> Tensor:
    return graph.filled(0, out.shape, out.dtype)


def _bitcast(graph: Tensors, out: ShapedArray, x: Tensor, **_: object) -> Tensor:
    if x.dtype.itemsize != out.dtype.itemsize:
        raise UnsupportedError("a cast between widths")
    return graph.elementwise("bitcast", out.dtype, x)


def _reduce_precision(graph: Tensors, out: ShapedArray, x: Tensor, **bits: int) -> Tensor:
    """`jax.checkpoint` passes what it saves through this, with all of its bits."""
    own = np.finfo(x.dtype)
    exponent, mantissa = bits["exponent_bits"], bits["mantissa_bits"]
    if exponent >= own.nexp and mantissa >= own.nmant:
        return x
    return graph.elementwise(f"reduce_precision {exponent} {mantissa}", out.dtype, x)


def _round(
    graph: Tensors, out: ShapedArray, x: Tensor, *, rounding_method: RoundingMethod
) -> Tensor:
    op = "round_to_even" if rounding_method == RoundingMethod.TO_NEAREST_EVEN else "round_away"
    return graph.elementwise(op, out.dtype, x)


def _power(graph: Tensors, out: ShapedArray, x: Tensor, *, y: int) -> Tensor:
    if y < 0:
        one = graph.filled(1, (), out.dtype)
        return graph.elementwise("div", out.dtype, one, _power(graph, out, x, y=-y))
    if y == 0:
        return graph.filled(1, out.shape, out.dtype)
    half = _power(graph, out, x, y=y // 2)
    square = graph.elementwise("mul", out.dtype, half, half)
    return graph.elementwise("mul", out.dtype, square, x) if y % 2 else square


def _real_power(graph: Tensors, out: ShapedArray, x: Tensor, y: Tensor) -> Tensor:
    return graph.elementwise("pow", out.dtype, x, graph.elementwise("convert", out.dtype, y))


def _exp2(graph: Tensors, out: ShapedArray, x: Tensor, **_: object) -> Tensor:
    return _real_power(graph, out, graph.filled(2, (), out.dtype), x)


def _log2(graph: Tensors, out: ShapedArray, x: Tensor, **_: object) -> Tensor:
    log_2 = graph.filled(np.log(2), (), out.dtype)
    return graph.elementwise("div", out.dtype, graph.elementwise("log", out.dtype, x), log_2)


def _clamp(graph: Tensors, out: ShapedArray, low: Tensor, x: Tensor, high: Tensor) -> Tensor:
    return graph.elementwise("min", out.dtype, graph.elementwise("max", out.dtype, x, low), high)


def _select(
    graph: Tensors, out: ShapedArray, which: Tensor, chosen: Tensor, *cases: Tensor
) -> Tensor:
    for k, case in enumerate(cases, 1):
        there = which
        if which.dtype != BOOL:
            there = graph.elementwise("ge", BOOL, which, graph.filled(k, (), which.dtype))
        chosen = graph.elementwise("select", out.dtype, there, case, chosen)
    return chosen


def _broadcast(
    graph: Tensors, out: ShapedArray, x: Tensor, *, broadcast_dimensions: Sequence[int], **_: object
) -> Tensor:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return x.view(out.shape, lambda at: [at[axis] if size > 1 else fixed(0) for axis, size in axes])


def _transpose(
    graph: Tensors, out: ShapedArray, x: Tensor, *, permutation: Sequence[int]
) -> Tensor:
    sources = np.argsort(permutation).tolist()
    return x.view(out.shape, lambda at: [at[axis] for axis in sources])


def _reshape(
    graph: Tensors, out: ShapedArray, x: Tensor, *, dimensions: object = None, **_: object
) -> Tensor:
    if dimensions is not None:
        raise UnsupportedError("a reshape that transposes")
    return reshape(graph, x, out.shape)


def _slice(graph: Tensors, out: ShapedArray, x: Tensor, **params: Sequence[int]) -> Tensor:
    if any(stride != 1 for stride in params["strides"] or ()):
        raise UnsupportedError("a slice with gaps")
    return graph.window(x, tuple(fixed(int(k)) for k in params["start_indices"]), out.shape)


def _along(axis: int, position: int, ndim: int) -> At:
    return tuple(fixed(position if k == axis else 0) for k in range(ndim))


def _split(
    graph: Tensors, out: ShapedArray, x: Tensor, *, sizes: Sequence[int], axis: int
) -> list[Tensor]:
    sizes = [int(size) for size in sizes]
    return [
        graph.window(
            x, _along(axis, start, len(x.shape)), (*x.shape[:axis], size, *x.shape[axis + 1 :])
        )
        for start, size in zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
    ]


def _unstack(graph: Tensors, out: ShapedArray, x: Tensor, *, axis: int) -> list[Tensor]:
    slices = _split(graph, out, x, sizes=[1] * x.shape[axis], axis=axis)
    return [reshape(graph, one, out.shape) for one in slices]


def _concatenate(graph: Tensors, out: ShapedArray, *parts: Tensor, dimension: int) -> Tensor:
    starts = itertools.accumulate((x.shape[dimension] for x in parts), initial=0)
    corners = (_along(dimension, start, out.ndim) for start in starts)
    patches = list(zip(corners, parts, strict=False))
    return graph.written(graph.filled(0, out.shape, out.dtype), patches)


def _stack(graph: Tensors, out: ShapedArray, *parts: Tensor, axis: int) -> Tensor:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return _concatenate(graph, out, *(reshape(graph, x, shape) for x in parts), dimension=axis)


def _pad(
    graph: Tensors,
    out: ShapedArray,
    x: Tensor,
    filler: Tensor,
    *,
    padding_config: Sequence[Sequence[int]],
) -> Tensor:
    edges = [(int(low), int(high)) for low, high, _ in padding_config]
    if any(between for _, _, between in padding_config):
        raise UnsupportedError("padding between elements")
    sizes = [size + min(a, 0) + min(b, 0) for size, (a, b) in zip(x.shape, edges, strict=True)]
    kept = graph.window(x, tuple(fixed(max(-low, 0)) for low, _ in edges), sizes)
    corner = tuple(fixed(max(low, 0)) for low, _ in edges)
    return graph.written(filler.view(out.shape, lambda _: ()), [(corner, kept)])


def _corner(
    graph: Tensors, starts: Sequence[Tensor], outer: Sequence[int], inner: Sequence[int]
) -> At:
    """Where a window of shape `inner` begins, moved if need be so that it lies within `outer`."""

    def begin(start: Tensor, room: int) -> Index:
        read, dtype = start.at(()), start.dtype
        if read.node.is_scalar_constant or not room:
            return fixed(min(max(int(read.node.detail), 0), room) if room else 0)
        if lanes_of(read):
            raise UnsupportedError("an index that differs between runs")
        read = graph.apply("max", dtype, read, graph.constant(0, dtype))
        read = graph.apply("min", dtype, read, graph.constant(room, dtype))
        return fixed(0, graph.apply("convert", INDEX, read).node)

    return tuple(begin(x, a - b) for x, a, b in zip(starts, outer, inner, strict=True))


def _dynamic_slice(
    graph: Tensors, out: ShapedArray, x: Tensor, *starts: Tensor, **_: object
) -> Tensor:
    return graph.window(x, _corner(graph, starts, x.shape, out.shape), out.shape)


def _dynamic_update(
    graph: Tensors, out: ShapedArray, x: Tensor, patch: Tensor, *starts: Tensor
) -> Tensor:
    def write(corner: At) -> Tensor:
        for axis, (index, size) in enumerate(zip(corner, x.shape, strict=True)):
            if index.offset and size <= SHORT:
                places = range(size - patch.shape[axis] + 1)
                cases = (write((*corner[:axis], fixed(k), *corner[axis + 1 :])) for k in places)
                return _select(graph, out, over(index.offset, ()), *cases)
        return graph.written(x, [(corner, patch)])

    corner = _corner(graph, starts, x.shape, patch.shape)
    if not (x.in_one and is_stack(x.shape) and corner[0].offset):
        return write(corner)
    parts = graph.parts(patch)
    lanes = lanes_of(x.at(everywhere(x.shape)), *(read for _, read in parts))
    node = graph.joined(x, lanes)
    for at, read in parts:
        node = graph.updated(node, x.shape, tuple(map(graph.within, corner, at)), read, lanes)
    return over(node, x.shape, lanes)


def _reduce(
    op: str, graph: Tensors, out: ShapedArray, x: Tensor, *, axes: Sequence[int], **_: object
) -> Tensor:
    return reduce(graph, op, x, [int(axis) for axis in axes])


def _position(
    op: str, graph: Tensors, out: ShapedArray, x: Tensor, *, axes: Sequence[int], **_: object
) -> Tensor:
    """The first extreme along an axis or, as in JAX, the first NaN."""
    (axis,) = axes
    best = reshape(graph, reduce(graph, op, x, axes), (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
    same, undefined = graph.elementwise("eq", BOOL, x, best), graph.elementwise("ne", BOOL, x, x)
    beyond = graph.filled(x.shape[axis], (), out.dtype)
    there = graph.elementwise("or", BOOL, same, undefined)
    positions = _select(graph, out, there, beyond, graph.iota(x.shape, axis, out.dtype))
    return reduce(graph, "min", positions, axes)


RULES: dict[str, Rule] = {
    **{name: functools.partial(_elementwise, op) for name, op in _ELEMENTWISE.items()},
    **dict.fromkeys(("copy", "name", "pvary", "reshard", "stop_gradient"), _same),
    **{f"reduce_{op}": functools.partial(_reduce, op) for op in ("max", "min", "and", "or")},
    **{f"arg{op}": functools.partial(_position, op) for op in ("max", "min")},
    **dict.fromkeys(("empty", "empty2"), _zeros),
    "reduce_sum": functools.partial(_reduce, "add"),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "clamp": _clamp,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "exp2": _exp2,
    "integer_pow": _power,
    "iota": lambda graph, out, *, dimension, **_: graph.iota(out.shape, dimension, out.dtype),
    "log2": _log2,
    "optimization_barrier": _barrier,
    "pad": _pad,
    "platform_index": _platform,
    "pow": _real_power,
    "reduce_precision": _reduce_precision,
    "reshape": _reshape,
    "round": _round,
    "select_n": _select,
    "slice": _slice,
    "split": _split,
    "square": functools.partial(_power, y=2),
    "squeeze": lambda graph, out, x, **_: reshape(graph, x, out.shape),
    "stack": _stack,
    "transpose": _transpose,
    "unstack": _unstack,
}
