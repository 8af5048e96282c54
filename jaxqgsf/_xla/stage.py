"""One stage as StableHLO: reads of stored arrays, and elementwise operations on those."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import chlo, stablehlo
from jax.interpreters.mlir import dtype_to_ir_type

from jaxqgsf._xla.graph import Graph
from jaxqgsf._xla.nodes import BOOL, COSTLY, INDEX, Index, Node, Read, whole

# MLIR's bindings come without usable types.
hlo: Any = stablehlo
Value = Any
Homes = dict[Node, tuple[Value, tuple[Index, ...]]]
"""The array that holds each stored node and, in a bundle, the node's place along its last axis."""

_NAMES = {
    "and": "and_",
    "cos": "cosine",
    "div": "divide",
    "exp": "exponential",
    "expm1": "exponential_minus_one",
    "log1p": "log_plus_one",
    "max": "maximum",
    "min": "minimum",
    "mul": "multiply",
    "neg": "negate",
    "not": "not_",
    "or": "or_",
    "pow": "power",
    "rem": "remainder",
    "round_away": "round_nearest_afz",
    "round_to_even": "round_nearest_even",
    "sin": "sine",
    "sub": "subtract",
}
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})


class Stage:
    """`compute(*arrays)` gives `nodes`, in the shape `shape`, which may have two axes as one."""

    def __init__(self, graph: Graph, homes: Homes, nodes: Sequence[Node]) -> None:
        self._graph, self._homes, self._nodes = graph, homes, nodes
        self._steps = self._planned()
        self.shape = nodes[0].shape + (len(nodes),) * (len(nodes) > 1)
        self._loads = {x: x for x in self._steps if x.node in homes}
        if len(nodes) == 1 and len(self.shape) > 1:
            self._flatten()
        # A scalar constant is written where it is used. As an operand it would cost every call.
        reads = [x for x in self._loads.values() if not x.node.is_scalar_constant]
        self.arrays = list(dict.fromkeys(homes[x][0] for read in reads for x in read.needs()))
        self.operations = len(self._steps)

    def _planned(self) -> dict[Read, Sequence[Read]]:
        """Every read, after its operands. A recursion would go too deep."""
        steps: dict[Read, Sequence[Read]] = {}
        waiting: list[tuple[Read, Sequence[Read] | None]] = [
            (whole(x), None) for x in self._nodes[::-1]
        ]
        while waiting:
            read, operands = waiting.pop()
            if read in steps:
                continue
            if operands is not None or read.node in self._homes:
                steps[read] = operands or ()
                continue
            operands = read.node.operands
            if not read.is_whole(self._nodes[0].shape):
                operands = [self._graph.moved(x, dict(enumerate(read.at))) for x in operands]
            waiting += [(read, operands), *((x, None) for x in operands[::-1])]
        return steps

    def _flatten(self) -> None:
        """Make one long loop of the last two axes, if all that is read has both or neither."""
        *outer, rows, width = self.shape
        axes = len(outer), len(outer) + 1
        along = [x for x in self._loads if not set(axes).isdisjoint(x.axes)]
        if not all(
            [(i.axis, i.offset) for i in x.at[-2:]] == [(axis, None) for axis in axes]
            and x.node.shape[-1] == width
            and not self._homes[x.node][1]
            for x in along
        ):
            return
        self.shape = (*outer, rows * width)
        for read in along:
            node, start = read.node, read.at[-2].start * width
            shape = (*node.shape[:-2], node.shape[-2] * width)
            flat = self._graph.here("RESHAPE", [whole(node)], shape, node.dtype)
            self._homes[flat] = reshaped(self._homes[node][0], shape), ()
            self._loads[read] = Read(flat, (*read.at[:-2], Index(axes[0], rows * width, start)))

    def compute(self, *arrays: Value) -> list[Value]:
        inside, shape = dict(zip(self.arrays, arrays, strict=True)), self.shape
        results = list(map(whole, self._nodes))
        uses = collections.Counter([*results, *(x for each in self._steps.values() for x in each)])
        values: dict[Read, Value] = {}
        for read, operands in self._steps.items():
            if read in self._loads:
                value = load(self._homes, self._loads[read], shape, inside)
                # XLA would move a bundle's last axis to the end, and cut its loop in pieces.
                values[read] = _hidden(value) if len(results) > 1 and read.axes else value
                continue
            value = applied(read.node, [values[x] for x in operands], shape)
            # It would also cut the loop at a costly operation that has several users.
            costly = read.node.op in COSTLY and read.node.dtype.kind == "f" and uses[read] > 1
            values[read] = hlo.negate(_hidden(hlo.negate(value))) if costly else value

        # LLVM lifts the work out of the last loop, unrolls that, and is left with a store for each.
        result = values[results[0]]
        for k, other in enumerate(results[1:], 1):
            place = hlo.iota(array_type(shape, INDEX), len(shape) - 1)
            result = hlo.select(
                compare("eq", place, filled(k, INDEX, shape)), values[other], result
            )
        return [result]


def array_type(shape: Sequence[int], dtype: np.dtype) -> ir.RankedTensorType:
    return ir.RankedTensorType.get(shape, dtype_to_ir_type(dtype))


def reshaped(value: Value, shape: Sequence[int]) -> Value:
    if list(shape) == value.type.shape:
        return value
    return hlo.reshape(ir.RankedTensorType.get(shape, value.type.element_type), value)


def filled(value: object, dtype: np.dtype, shape: Sequence[int] = ()) -> Value:
    kind = array_type(shape, dtype)
    number = np.asarray(value, dtype).item()
    element = (ir.FloatAttr if dtype.kind == "f" else ir.IntegerAttr).get(kind.element_type, number)
    return hlo.constant(ir.DenseElementsAttr.get_splat(kind, element))


def load(homes: Homes, read: Read, shape: Sequence[int], inside: dict[Value, Value]) -> Value:
    """`read`, broadcast to `shape`. Within a call, `inside` has the parameter for each array."""
    node = read.node
    if node.is_scalar_constant:
        return filled(node.detail, node.dtype, shape)
    value, place = homes[node]
    value, index = inside.get(value, value), read.at + place
    sizes = [i.size for i in index]
    if any(i.offset for i in index):
        value = hlo.dynamic_slice(value, [beginning(homes, i, inside) for i in index], sizes)
    elif place or tuple(sizes) != node.shape:
        starts = [i.start for i in index]
        value = hlo.slice(value, starts, [i.start + i.size for i in index], [1] * len(index))
    axes = read.axes
    if len(axes) < len(index):
        value = reshaped(value, [i.size for i in index if i.axis is not None])
    if axes != sorted(axes):
        value = hlo.transpose(value, sorted(range(len(axes)), key=axes.__getitem__))
    if len(axes) == len(shape):
        return value
    return hlo.broadcast_in_dim(array_type(shape, node.dtype), value, sorted(axes))


def beginning(homes: Homes, index: Index, inside: dict[Value, Value]) -> Value:
    if not index.offset:
        return filled(index.start, INDEX)
    offset = load(homes, Read(index.offset), (), inside)
    return hlo.add(offset, filled(index.start, INDEX)) if index.start else offset


def _hidden(value: Value) -> Value:
    """XLA drops the barrier after its simplifications, and before it fuses."""
    return hlo.OptimizationBarrierOp([value]).results[0]


def applied(node: Node, operands: Sequence[Value], shape: Sequence[int]) -> Value:
    op = node.op
    if op == "CONSTANT":
        return filled(node.detail, node.dtype, shape)
    if op in ("copy", "spread"):
        return operands[0]
    if op == "convert" and node.dtype == BOOL:
        return compare("ne", operands[0], filled(0, node.operands[0].node.dtype, shape))
    if op in ("convert", "bitcast"):
        cast = hlo.convert if op == "convert" else hlo.bitcast_convert
        return cast(array_type(shape, node.dtype), *operands)
    if op in _COMPARISONS:
        return compare(op, *operands)
    if op.removesuffix("_to") in _COMPARISONS:
        return compare(op[:2], *operands, total=node.operands[0].node.dtype.kind == "f")
    if op.startswith("reduce_precision"):
        return hlo.reduce_precision(*operands, *map(int, op.split()[1:]))
    if node.is_fold:
        return functools.reduce(operation(op.split()[1]), operands)
    return operation(op)(*operands)


@functools.cache
def operation(op: str) -> Callable[..., Value]:
    name = _NAMES.get(op, op)
    return getattr(hlo, name, None) or getattr(chlo, name)


def compare(op: str, a: Value, b: Value, total: bool = False) -> Value:
    """In the `total` order of floats, NaN is the greatest."""
    kind = hlo.ComparisonTypeAttr.get("TOTALORDER") if total else None
    return hlo.compare(a, b, hlo.ComparisonDirectionAttr.get(op.upper()), compare_type=kind)
