"""A kernel as a graph of arrays, in which slices, transposes and broadcasts are only indices.

Equal nodes are made once, and each belongs to the outermost block in which its operands are known,
so repeats are shared and what a loop does not change is computed before it.
"""

import contextlib
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxqgsf._xla.loop_order import better_axes, loop_order
from jaxqgsf._xla.nodes import INDEX, Block, Index, Node, Read, whole

_COMMUTING = frozenset({"add", "and", "eq", "max", "min", "mul", "ne", "or", "xor"})
_FOLDED: dict[str, Callable[..., object]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
}
_NEUTRAL = {"add": 0, "mul": 1, "or": 0}


class Graph:
    def __init__(self) -> None:
        self.top = self.block = Block(0)
        self._known: dict[Hashable, Node] = {}
        self._numbers = itertools.count()

    @contextlib.contextmanager
    def nested(self) -> Iterator[Block]:
        outer, self.block = self.block, Block(self.block.depth + 1)
        try:
            yield self.block
        finally:
            self.block = outer

    def here(
        self,
        op: str,
        operands: Sequence[Read],
        shape: Sequence[int],
        dtype: np.dtype,
        detail: object = None,
    ) -> Node:
        """A new node, which stays in the current block."""
        number = next(self._numbers)
        return Node(op, tuple(operands), tuple(shape), dtype, detail, self.block, number)

    def shared(
        self, op: str, operands: Sequence[Read], shape: Sequence[int], dtype: np.dtype
    ) -> Node:
        key = op, tuple(operands), tuple(shape), dtype
        if key not in self._known:
            node = self._known[key] = self.here(*key)
            blocks = (x.block for read in operands for x in read.needs())
            node.block = max(blocks, key=lambda block: block.depth, default=self.top)
        return self._known[key]

    def constant(self, value: object, dtype: np.dtype) -> Read:
        value = np.asarray(value).astype(dtype)
        key = value.tobytes(), value.shape, dtype
        if key not in self._known:
            self._known[key] = self.here("CONSTANT", (), value.shape, dtype, value)
            self._known[key].block = self.top
        return whole(self._known[key])

    def apply(self, op: str, dtype: np.dtype, *operands: Read) -> Read:
        """An elementwise operation, computed along just those axes on which it depends."""
        if simpler := self._simplified(op, dtype, operands):
            return simpler
        along = loop_order(operands)
        if len(along) > 1 and not op.startswith("fold"):
            operands = tuple(self._lined_up(x, along) for x in operands)
        return self.in_order(op, dtype, operands, along)

    def in_order(
        self, op: str, dtype: np.dtype, operands: Sequence[Read], along: tuple[Index, ...]
    ) -> Read:
        """The same, with its axes in the order `along`."""
        local = [self._relative(x, along) for x in operands]
        if op in _COMMUTING:
            local.sort(key=lambda x: (x.node.number, [i.start for i in x.at]))
        return Read(self.shared(op, local, [i.size for i in along], dtype), along)

    def array(self, read: Read, along: Sequence[Index]) -> Node:
        """`read` as an array of its own, with the axes `along`."""
        local, shape = self._relative(read, along), tuple(i.size for i in along)
        if local.is_whole(shape):
            return read.node
        return self.shared("copy", [local], shape, read.node.dtype)

    def _lined_up(self, read: Read, loop: Sequence[Index]) -> Read:
        if (along := better_axes(read, loop)) is None:
            return read
        local, shape = self._relative(read, along), [i.size for i in along]
        return Read(self.shared("spread", [local], shape, read.node.dtype), along)

    def moved(self, read: Read, to: Mapping[Any, Index]) -> Read:
        """`read` with other indices put in for some of its axes."""
        index = (i if (j := to.get(i.axis)) is None else self.within(i, j) for i in read.at)
        return Read(read.node, tuple(index))

    def within(self, outer: Index, inner: Index) -> Index:
        """Position `inner` of a range that begins at `outer`."""
        offset = outer.offset or inner.offset
        if outer.offset and inner.offset:
            offset = self.apply("add", INDEX, Read(outer.offset), Read(inner.offset)).node
        return Index(inner.axis, inner.size, outer.start + inner.start, offset)

    @staticmethod
    def _relative(read: Read, along: Sequence[Index]) -> Read:
        """With axes numbered by their position in `along`."""
        position: dict[int | None, int | None] = {i.axis: k for k, i in enumerate(along)}
        position[None] = None
        return Read(read.node, tuple(Index(position[i.axis], *i[1:]) for i in read.at))

    def _simplified(self, op: str, dtype: np.dtype, operands: Sequence[Read]) -> Read | None:
        """A constant zero is taken to be exact: times anything, even NaN, it is zero."""
        values = [x.node.detail if x.node.is_scalar_constant else None for x in operands]
        if op == "select":
            if values[0] is not None:
                return operands[1 if values[0] else 2]
            return operands[1] if operands[1] == operands[2] else None
        if op == "convert" and operands[0].node.dtype == dtype:
            return operands[0]
        if all(x is not None for x in values):
            with np.errstate(all="ignore"):
                if op == "convert" and (dtype.kind == "f" or operands[0].node.dtype.kind != "f"):
                    return self.constant(values[0], dtype)
                if op in _FOLDED:
                    return self.constant(_FOLDED[op](*values), dtype)
        if op == "mul" and any(x is not None and x == 0 for x in values):
            return self.constant(0, dtype)
        if op in _NEUTRAL:
            for value, other in zip(values, operands[::-1], strict=True):
                if value is not None and value == _NEUTRAL[op]:
                    return other
        return None
