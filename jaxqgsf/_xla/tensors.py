"""Arrays with their short axes written out, and the operations that rearrange them.

A loop over two numbers is too short to vectorise. So a (2, 2, M) array is four nodes of
shape (M,), and a product of small matrices is plain arithmetic on those.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxqgsf._xla.graph import Graph
from jaxqgsf._xla.nodes import BOOL, INDEX, LANES, Index, Node, Read, fixed, whole
from jaxqgsf._xla.sizes import SHORT

At = tuple[Index, ...]

# An array with this many rows is taken to have one for each step, and not for each state.
_MANY_ROWS = 16


class Tensor(NamedTuple):
    """`at` takes an index for each axis. Along short axes it must be fixed, unless `in_one`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    at: Callable[[At], Read]
    in_one: bool

    def view(self, shape: Sequence[int], index: Callable[[At], Sequence[Index]]) -> "Tensor":
        return self._replace(shape=tuple(shape), at=lambda at: self.at(tuple(index(at))))


def pieces(shape: Sequence[int]) -> Iterator[At]:
    """The index of each piece: fixed along short axes, and running along the others."""
    choices = (
        [Index(axis, size)] if size > SHORT else map(fixed, range(size))
        for axis, size in enumerate(shape)
    )
    return itertools.product(*choices)


def is_stack(shape: Sequence[int]) -> bool:
    """Whether these are rows that a loop fills one by one, and so are best kept in one array."""
    return len(shape) > 1 and shape[0] >= _MANY_ROWS and all(shape)


def everywhere(shape: Sequence[int]) -> At:
    return tuple(Index(axis, size) if size > 1 else fixed(0) for axis, size in enumerate(shape))


def long_axes(at: At) -> At:
    return tuple(i for i in at if i.axis is not None)


def lanes_of(*reads: Read) -> At:
    """The axis of runs, if any of `reads` varies along it."""
    return tuple({Index(LANES, i.size) for x in reads for i in x.at if i.axis == LANES})


def over(node: Node, shape: Sequence[int], lanes: At = ()) -> Tensor:
    """A node as a tensor. It has just the axes that are longer than 1, and then `lanes`."""

    def at(index: At) -> Read:
        return Read(node, (*(i for i, size in zip(index, shape, strict=True) if size > 1), *lanes))

    return Tensor(tuple(shape), node.dtype, at, True)


class Tensors(Graph):
    def filled(self, value: object, shape: Sequence[int], dtype: np.dtype) -> Tensor:
        read = self.constant(value, dtype)
        return Tensor(tuple(shape), dtype, lambda _: read, True)

    def pieced(self, shape: Sequence[int], dtype: np.dtype, piece: Callable[[At], Read]) -> Tensor:
        """The tensor whose pieces are `piece(index)`."""
        short = [axis for axis, size in enumerate(shape) if size <= SHORT]
        table = {tuple(at[axis].start for axis in short): piece(at) for at in pieces(shape)}

        def look_up(index: At) -> Read:
            for axis in short:
                if offset := index[axis].offset:
                    return choose(index, axis, offset)
            read = table[tuple(index[axis].start for axis in short)]
            return self.moved(read, dict(enumerate(index)))

        def choose(index: At, axis: int, offset: Node) -> Read:
            start = index[axis].start
            chosen = look_up(_with(index, axis, fixed(start)))
            for k in range(start + 1, shape[axis]):
                there = self.apply("eq", BOOL, Read(offset), self.constant(k - start, INDEX))
                other = look_up(_with(index, axis, fixed(k)))
                chosen = self.apply("select", dtype, there, other, chosen)
            return chosen

        return Tensor(tuple(shape), dtype, look_up, all(shape[axis] == 1 for axis in short))

    def elementwise(self, op: str, dtype: np.dtype, *operands: Tensor) -> Tensor:
        def piece(at: At) -> Read:
            return self.apply(op, dtype, *(x.at(_broadcast(at, x.shape)) for x in operands))

        return self.pieced(np.broadcast_shapes(*(x.shape for x in operands)), dtype, piece)

    def iota(self, shape: Sequence[int], axis: int, dtype: np.dtype) -> Tensor:
        def piece(at: At) -> Read:
            if at[axis].axis is None:
                return self.constant(at[axis].start, dtype)
            return Read(self.shared("IOTA", (), [shape[axis]], dtype), (at[axis],))

        return self.pieced(shape, dtype, piece)

    def window(self, x: Tensor, corner: At, shape: Sequence[int]) -> Tensor:
        return x.view(shape, lambda at: list(map(self.within, corner, at)))

    def parts(self, x: Tensor) -> list[tuple[At, Read]]:
        """`x` in as few reads as can be, each with its index."""
        indices = [everywhere(x.shape)] if x.in_one and all(x.shape) else pieces(x.shape)
        return [(at, x.at(at)) for at in indices]

    def joined(self, x: Tensor, lanes: At = ()) -> Node:
        """`x` as one node, in the form that `over` takes."""
        parts, along = self.parts(x), long_axes(everywhere(x.shape)) + lanes
        if len(parts) == 1:
            return self.array(parts[0][1], along)
        node = self.blank(x.shape, x.dtype, lanes)
        for at, read in parts:
            node = self.updated(node, x.shape, at, read, lanes)
        return node

    def blank(self, shape: Sequence[int], dtype: np.dtype, lanes: At) -> Node:
        return self.here("BLANK", (), [i.size for i in long_axes(everywhere(shape)) + lanes], dtype)

    def updated(self, node: Node, shape: Sequence[int], at: At, read: Read, lanes: At) -> Node:
        """`over(node, shape, lanes)` with `read` written at `at`."""
        where = over(node, shape, lanes).at(at).at
        local = {i.axis: Index(k, i.size) for k, i in enumerate(where) if i.axis is not None}
        operands = whole(node), self.moved(read, local)
        return self.here("UPDATE", operands, node.shape, node.dtype, where)

    def written(self, base: Tensor, patches: Sequence[tuple[At, Tensor]]) -> Tensor:
        """`base` with each tensor written at its corner, which is known along short axes."""
        shape = tuple(size if size > SHORT else 1 for size in base.shape)

        def piece(at: At) -> Read:
            read, writes = base.at(at), []
            for corner, patch in patches:
                own = list(zip(at, corner, patch.shape, strict=True))
                if any(i.axis is None and not 0 <= i.start - c.start < n for i, c, n in own):
                    continue
                sizes = [1 if i.axis is None else n for i, _, n in own]
                for inside in pieces(sizes):
                    source, target = zip(*map(_paired, at, corner, inside), strict=True)
                    writes.append((target, patch.at(source)))
                if tuple(sizes) == shape:
                    read, writes = writes[-1][1], []
            if not writes:
                return read
            lanes = lanes_of(read, *(x for _, x in writes))
            node = self.array(read, long_axes(at) + lanes)
            for target, value in writes:
                node = self.updated(node, shape, target, value, lanes)
            return over(node, shape, lanes).at(at)

        return self.pieced(base.shape, base.dtype, piece) if base.shape else patches[-1][1]


def _with(index: At, axis: int, value: Index) -> At:
    return (*index[:axis], value, *index[axis + 1 :])


def _broadcast(at: At, shape: Sequence[int]) -> At:
    return tuple(i if size > 1 else fixed(0) for i, size in zip(at, shape, strict=False))


def _paired(piece: Index, corner: Index, inside: Index) -> tuple[Index, Index]:
    """Along one axis: where a patch is read, and where that goes in a piece."""
    if piece.axis is None:
        return fixed(piece.start - corner.start), fixed(0)
    return inside, inside._replace(start=inside.start + corner.start, offset=corner.offset)
