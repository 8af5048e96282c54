"""Sums and their like, written out as folds of a few terms.

LLVM vectorises across a sum that is written out, and not across one that is a loop. And XLA hands a
large reduction to a library, which a kernel cannot call.
"""

import functools
from collections.abc import Sequence

from jaxqgsf._xla.nodes import Index, Read, fixed
from jaxqgsf._xla.sizes import SHORT
from jaxqgsf._xla.tensors import At, Tensor, Tensors, pieces

# The code grows with the number of terms. So a sum of more than _MOST_TERMS first adds up to _TERMS
# slices of itself, in a loop, and then sums what that gives.
_TERMS, _MOST_TERMS = 8, 16


def reduce(graph: Tensors, op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    others = [axis for axis in range(len(x.shape)) if axis not in axes]

    def term(at: At) -> Read:
        """`at` indexes the axes that stay, and then those that go."""
        given = dict(zip([*others, *axes], at, strict=True))
        index = (given[k] if size <= SHORT else Index(k, size) for k, size in enumerate(x.shape))
        read = x.at(tuple(index))
        for axis in sorted(axes):
            if x.shape[axis] > SHORT:
                read = _folded(graph, op, read, axis, x.shape[axis])
        return read

    def piece(at: At) -> Read:
        terms = [term(at + inside) for inside in pieces([x.shape[axis] for axis in axes])]
        if not terms:
            # Of nothing there is a sum, an "and" and an "or", but JAX allows no least or greatest.
            return graph.constant(op == "and", x.dtype)
        return graph.moved(_combined(graph, op, terms), dict(zip(others, at, strict=True)))

    return graph.pieced([x.shape[axis] for axis in others], x.dtype, piece)


def _folded(graph: Tensors, op: str, read: Read, axis: int, size: int) -> Read:
    def fold(parts: Sequence[Index]) -> Read:
        terms = [graph.moved(read, {axis: part}) for part in parts]
        return terms[0] if len(terms) == 1 else graph.apply(f"fold {op}", read.node.dtype, *terms)

    if size <= _MOST_TERMS:
        return fold([fixed(k) for k in range(size)])
    count = min(_TERMS, size // _TERMS)
    length = size // count
    shorter = fold([Index(axis, length, k * length) for k in range(count)])
    terms = [_folded(graph, op, shorter, axis, length)]
    if size % count:
        terms.append(fold([fixed(k) for k in range(count * length, size)]))
    return _combined(graph, op, terms)


def _combined(graph: Tensors, op: str, terms: Sequence[Read]) -> Read:
    return functools.reduce(functools.partial(graph.apply, op, terms[0].node.dtype), terms)
