"""Gathers and scatters of whole rows, as nodes of the graph. `row_loops.py` writes their loops."""

import math
from typing import NamedTuple

from jaxqgsf._xla.nodes import COSTLY, UNSIGNED, Node, Read, UnsupportedError, whole
from jaxqgsf._xla.sizes import LONG
from jaxqgsf._xla.tensors import At, Tensor, Tensors, everywhere, lanes_of, long_axes, over

# A scatter works out each row where it is added, which saves storing the rows. Operations are
# written out for each row that a pass takes, so only those up to this depth are.
_DEEPEST = 4


class Formula(NamedTuple):
    """The operation of `node`. An operand is a formula, or the number of one of the scatter's."""

    node: Node
    operands: tuple["Formula | int", ...]


class Rows(NamedTuple):
    """The detail of a GATHER or a SCATTER. The places have the shape `batch`.

    The operands are the table, the places, and then what a scatter's `formula` reads. A read's axes
    are those of `batch`, and last the one along a row. `op` combines an old row with a new one.
    """

    batch: tuple[int, ...]
    width: int
    op: str | None = None
    formula: Formula | int | None = None


def gather(graph: Tensors, table: Tensor, indices: Tensor) -> Tensor:
    reads, detail = _table_and_places(graph, table, indices)
    shape = (*detail.batch, *table.shape[1:])
    node = graph.here("GATHER", reads, [n for n in shape if n > 1], table.dtype, detail)
    return _long_last(graph, over(node, shape))


def scatter(op: str | None, graph: Tensors, table: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    reads, detail = _table_and_places(graph, table, indices)
    axes, along_row = long_axes(everywhere(rows.shape)), len(detail.batch)

    def formula(read: Read, depth: int) -> Formula | int:
        node = read.node
        light = node.elementwise and not node.is_fold and node.op not in COSTLY
        if node.op == "spread" or (light and depth < _DEEPEST and len(read.axes) == len(axes)):
            return Formula(node, tuple(formula(x, depth + 1) for x in _operands(graph, read)))
        if along_row in read.axes and read.at[-1].axis != along_row:
            # A row is added as a vector only if its numbers lie side by side.
            read = _laid_out(graph, read, tuple(i for i in axes if i.axis in read.axes))
        reads.append(read)
        return len(reads) - 1

    detail = detail._replace(op=op, formula=formula(_in_one(graph, rows), 0))
    node = graph.here("SCATTER", reads, reads[0].node.shape, table.dtype, detail)
    return _long_last(graph, over(node, table.shape))


def _table_and_places(graph: Tensors, table: Tensor, indices: Tensor) -> tuple[list[Read], Rows]:
    # XLA keeps a place within the table by one comparison if it has no sign, and else by two.
    places = _in_one(graph, graph.elementwise("convert", UNSIGNED, indices))
    rows = graph.array(_in_one(graph, table), long_axes(everywhere(table.shape)))
    return [whole(rows), places], Rows(indices.shape[:-1], math.prod(table.shape[1:]))


def _in_one(graph: Tensors, x: Tensor) -> Read:
    reads = [read for _, read in graph.parts(x)]
    if lanes_of(*reads):
        raise UnsupportedError("a gather or scatter that differs between runs")
    return reads[0] if len(reads) == 1 else over(graph.joined(x), x.shape).at(everywhere(x.shape))


def _operands(graph: Tensors, read: Read) -> list[Read]:
    return [graph.moved(x, dict(enumerate(read.at))) for x in read.node.operands]


def _laid_out(graph: Tensors, read: Read, along: At) -> Read:
    """`read` as an array with the axes `along`. A choice of columns is made in that order too."""
    node = read.node
    if node.op not in ("select", "spread") or len(read.axes) < len(along):
        return Read(graph.array(read, along), along)
    operands = [
        _laid_out(graph, x, along) if len(x.axes) == len(along) else x
        for x in _operands(graph, read)
    ]
    return graph.in_order("copy" if node.op == "spread" else node.op, node.dtype, operands, along)


def _long_last(graph: Tensors, x: Tensor) -> Tensor:
    """If rows are short and many, the loops that use them are better run across them."""
    at = everywhere(x.shape)
    axes = long_axes(at)
    if len(axes) < 2 or axes[-1].size >= min(axes[-2].size, LONG):
        return x
    turned = axes[-1], *axes[:-1]
    read = Read(graph.array(x.at(at), turned), turned)
    return x._replace(at=lambda index: graph.moved(read, dict(enumerate(index))))
