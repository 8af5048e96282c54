"""Give a tensor another shape, moving as few numbers as can be."""

import functools
import itertools
import operator
from collections.abc import Sequence

from jaxqgsf._xla.nodes import LANES, Index, Read, fixed, whole
from jaxqgsf._xla.sizes import SHORT
from jaxqgsf._xla.tensors import At, Tensor, Tensors, lanes_of, over


def reshape(graph: Tensors, x: Tensor, shape: Sequence[int]) -> Tensor:
    if not all(shape):
        return graph.filled(0, shape, x.dtype)
    old, new = ([n for n in sizes if n > 1] for sizes in (x.shape, shape))
    x = _with_ones(x, old)
    if old == new:
        return _with_ones(x, shape)
    # Short axes that lead both shapes stay written out.
    kept = next(k for k, size in enumerate(old) if size != new[k] or size > SHORT)

    @functools.cache
    def rest(head: At) -> Tensor:
        part = x.view(old[kept:], lambda at: head + at)
        reads = [read for _, read in graph.parts(part)]
        if len(reads) == 1 and (read := _regrouped(graph, reads[0], old[kept:], new[kept:])):
            return part._replace(
                shape=tuple(new[kept:]), at=lambda at: graph.moved(read, dict(enumerate(at)))
            )
        lanes = lanes_of(*reads)
        sizes = new[kept:] + [i.size for i in lanes]
        node = graph.shared("RESHAPE", [whole(graph.joined(part, lanes))], sizes, x.dtype)
        return over(node, new[kept:], lanes)

    return _with_ones(graph.pieced(new, x.dtype, lambda at: rest(at[:kept]).at(at[kept:])), shape)


def _with_ones(x: Tensor, shape: Sequence[int]) -> Tensor:
    """`x` with axes of length 1 added or taken away."""

    def index(at: At) -> list[Index]:
        real = (i for i, size in zip(at, shape, strict=True) if size > 1)
        return [next(real) if size > 1 else fixed(0) for size in x.shape]

    return x.view(shape, index)


def _regrouped(graph: Tensors, read: Read, old: Sequence[int], new: Sequence[int]) -> Read | None:
    """`read` with no number moved, if the axes that are split or merged lie together in memory."""
    ends = [list(itertools.accumulate(sizes, operator.mul)) for sizes in (old, new)]
    marks = [0, 0], *([x.index(n) + 1 for x in ends] for n in ends[0] if n in ends[1])
    # The runs of old and new axes that hold the same elements, by the first old axis.
    runs: dict[int | None, tuple[list[Index], list[Index]]] = {
        a: ([Index(k, old[k]) for k in range(a, c)], [Index(k, new[k]) for k in range(b, d)])
        for (a, b), (c, d) in itertools.pairwise(marks)
    }
    node, index, shape, k = read.node, [], [], 0
    while k < len(read.at):
        here = read.at[k]
        before, after = runs.get(here.axis, ([], []))
        if here.axis in (None, LANES) or len(before) == len(after) == 1:
            index.append(here._replace(axis=after[0].axis) if after else here)
            shape.append(node.shape[k])
            k += 1
            continue
        span, sizes = slice(k, k + len(before)), tuple(i.size for i in before)
        if not before or list(read.at[span]) != before or node.shape[span] != sizes:
            return None
        index, shape, k = index + after, shape + [i.size for i in after], span.stop
    if tuple(shape) != node.shape:
        node = graph.shared("RESHAPE", [whole(node)], shape, node.dtype)
    return Read(node, tuple(index))
