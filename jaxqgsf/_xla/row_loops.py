"""A gather or a scatter of rows as a loop in StableHLO, since XLA's own scatter needs its runtime.

The rows are taken in a fixed order, so sums are the same in every run. Every array of rows is given
a last axis of length 1. XLA lets LLVM unroll only the loop over the last axis, and a short loop
that is unrolled is not vectorised.
"""

import itertools
import math
from collections.abc import Callable, Sequence

from jax.extend.mlir import ir

from jaxqgsf._xla.nodes import UNSIGNED, Index, Node, Read
from jaxqgsf._xla.rows import Formula
from jaxqgsf._xla.sizes import LONG
from jaxqgsf._xla.stage import (
    Homes,
    Value,
    applied,
    array_type,
    beginning,
    compare,
    filled,
    hlo,
    operation,
    reshaped,
)

# A pass of the loop costs as much as a row or two, so each takes several rows, from a few parts of
# the batch that lie far apart. More would only make the code longer.
_ROWS_A_PASS, _MOST_PARTS = 12, 4


def emit_rows(homes: Homes, node: Node) -> Value:
    """The result of a GATHER or a SCATTER."""
    (batch, width, op, formula), (source, places, *_) = node.detail, node.operands
    row, zero = (1, width, 1), filled(0, UNSIGNED)
    table = reshaped(homes[source.node][0], (math.prod(source.node.shape) // width, width, 1))

    def part(read: Read, k: int, count: Value, shape: Sequence[int]) -> Value:
        """`read` at place `count` along the last axis of the batch, and k along any before it."""

        def begin(i: Index) -> Value:
            at = hlo.convert(array_type((), UNSIGNED), beginning(homes, i, {}))
            if i.axis in (None, len(batch)):
                return at
            return hlo.add(at, count if i.axis == len(batch) - 1 else filled(k, UNSIGNED))

        value, sizes = homes[read.node][0], [i.size if i.axis == len(batch) else 1 for i in read.at]
        value = hlo.dynamic_slice(value, list(map(begin, read.at)), sizes) if sizes else value
        if len(batch) in read.axes or not shape:
            return reshaped(value, shape)
        return hlo.broadcast_in_dim(array_type(shape, read.node.dtype), reshaped(value, ()), [])

    def gather(rows: Value, k: int, count: Value) -> Value:
        taken = hlo.dynamic_slice(table, [part(places, k, count, ()), zero, zero], row)
        place = hlo.add(count, filled(k * batch[-1], UNSIGNED))
        return hlo.dynamic_update_slice(rows, taken, [place, zero, zero])

    def scatter(table: Value, k: int, count: Value) -> Value:
        def computed(x: Formula | int) -> Value:
            if isinstance(x, int):
                return part(node.operands[x], k, count, row)
            return applied(x.node, list(map(computed, x.operands)), row)

        corner, new = [part(places, k, count, ()), zero, zero], computed(formula)
        if op is not None:
            new = operation(op)(hlo.dynamic_slice(table, corner, row), new)
        return hlo.dynamic_update_slice(table, new, corner)

    if node.op == "SCATTER":
        return reshaped(_for_each(scatter, table, batch), node.shape)
    blank = filled(0, node.dtype, (math.prod(batch), width, 1))
    return reshaped(_for_each(gather, blank, batch), node.shape)


def _for_each(
    step: Callable[[Value, int, Value], Value], start: Value, batch: Sequence[int]
) -> Value:
    """A loop over the last axis, with any before it written out.

    Along the last lie the parents. Neighbouring ones often add to the same bin, where each sum
    would have to wait for the one before.
    """
    *others, length = batch
    spare = min(_ROWS_A_PASS // math.prod(others), _MOST_PARTS) if length >= LONG else 1
    parts = next(k for k in range(max(spare, 1), 0, -1) if length % k == 0)
    kinds = [array_type((), UNSIGNED), start.type]
    loop = hlo.WhileOp(kinds, [filled(0, UNSIGNED), start])
    test, body = loop.cond.blocks.append(*kinds), loop.body.blocks.append(*kinds)
    with ir.InsertionPoint(test):
        hlo.return_([compare("lt", test.arguments[0], filled(length // parts, UNSIGNED))])
    with ir.InsertionPoint(body):
        count, array = body.arguments
        for first, k in itertools.product(
            range(0, length, length // parts), range(math.prod(others))
        ):
            array = step(array, k, hlo.add(count, filled(first, UNSIGNED)))
        hlo.return_([hlo.add(count, filled(1, UNSIGNED)), array])
    return loop.results[1]
