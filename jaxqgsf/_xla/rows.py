"""Gathers and scatters of whole rows, as nodes of the graph.

XLA's own scatter needs its runtime, so ours is a loop. It takes the rows in a fixed order, and works
each out where it is added, so that the rows need never be stored.
"""

import math
from typing import Any, NamedTuple

from jaxqgsf._xla.nodes import COSTLY, UNSIGNED, Index, Node, Read, UnsupportedError, whole
from jaxqgsf._xla.tensors import Tensor, Tensors, everywhere, lanes_of, long_axes, over

# A row is worked out in the loop by operations up to this depth.
_DEEPEST = 4


class Formula(NamedTuple):
    """The operation of `node`. An operand is a formula, or the number of one of the scatter's."""

    node: Node
    operands: tuple["Formula | int", ...]


class Scatter(NamedTuple):
    """The reads of a SCATTER have the axes of its rows: those of `batch`, and then the row's own."""

    op: str | None
    batch: tuple[int, ...]
    width: int
    row: Formula | int


def gather(graph: Tensors, out: Any, table: Tensor, indices: Tensor) -> Tensor:
    shape = [n for n in out.shape if n > 1]
    operands = (whole(graph.joined(_alike(graph, x))) for x in (table, indices))
    return over(graph.shared(f"GATHER {table.shape[0]}", list(operands), shape, out.dtype), out.shape)


def scatter(op: str | None, graph: Tensors, table: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    batch, target = indices.shape[:-1], graph.joined(_alike(graph, table))
    axes = long_axes(everywhere(rows.shape))
    # XLA keeps a place within the table by one comparison if it has no sign, and else by two.
    unsigned = graph.elementwise("convert", UNSIGNED, indices)
    reads = [whole(target), _in_one(graph, unsigned)]

    def formula(read: Read, depth: int) -> Formula | int:
        node = read.node
        if node.op == "spread" or (
            depth < _DEEPEST and len(read.axes) == len(axes) and _is_light(node)
        ):
            moved = (graph.moved(x, dict(enumerate(read.at))) for x in node.operands)
            return Formula(node, tuple(formula(x, depth + 1) for x in moved))
        if len(batch) in read.axes and read.at[-1].axis != len(batch):
            # A row is added as a vector only if its numbers lie side by side.
            along = tuple(i for i in axes if i.axis in read.axes)
            read = _laid_out(graph, read, along)
        reads.append(read)
        return len(reads) - 1

    detail = Scatter(op, batch, math.prod(table.shape[1:]), formula(_in_one(graph, rows), 0))
    return over(graph.here("SCATTER", reads, target.shape, target.dtype, detail), table.shape)


def _laid_out(graph: Tensors, read: Read, along: tuple[Index, ...]) -> Read:
    """`read` as an array with the axes `along`. A choice among columns is made in that order too."""
    node = read.node
    if node.op not in ("select", "spread") or len(read.axes) < len(along):
        return Read(graph.array(read, along), along)
    operands = [graph.moved(x, dict(enumerate(read.at))) for x in node.operands]
    if node.op == "spread":
        return operands[0]
    operands = [_laid_out(graph, x, along) if len(x.axes) == len(along) else x for x in operands]
    return graph.in_order(node.op, node.dtype, operands, along)


def _is_light(node: Node) -> bool:
    return node.elementwise and not node.is_fold and node.op not in COSTLY


def _alike(graph: Tensors, x: Tensor) -> Tensor:
    if lanes_of(*(read for _, read in graph.parts(x))):
        raise UnsupportedError("a gather or scatter that differs between runs")
    return x


def _in_one(graph: Tensors, x: Tensor) -> Read:
    parts = graph.parts(_alike(graph, x))
    at: tuple[Index, ...] = everywhere(x.shape)
    return parts[0][1] if len(parts) == 1 else over(graph.joined(x), x.shape).at(at)
