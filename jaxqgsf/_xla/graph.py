"""A kernel as a graph of arrays, in which slices, transposes and broadcasts are only indices.

Equal nodes are made once, and each belongs to the outermost block in which its operands are known,
so repeats are shared and what a loop does not change is computed before it.
"""

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
# The axis of independent runs. No tensor's shape shows it, and in a node it comes last.
LANES = 100
# LLVM unrolls a shorter loop, if its body is small, and then cannot vectorise it.
_LONG = 64
# An axis no longer than this is taken to be one of states, and not of components.
FEW_STATES = 4

# fmt: off
COSTLY = frozenset({
    "div", "erf", "erf_inv", "erfc", "exp", "expm1", "log", "log1p", "logistic", "pow", "rem",
    "rsqrt", "sqrt", "tanh",
})
# fmt: on
_COMMUTING = frozenset({"add", "and", "eq", "max", "min", "mul", "ne", "or", "xor"})
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
}
_NEUTRAL = {"add": 0, "mul": 1, "or": 0}


class UnsupportedError(Exception):
    """The program needs something that a kernel cannot hold."""


class Index(NamedTuple):
    """`start + offset + i`, where i runs over `size` values along `axis`, or is 0 without one."""

    axis: int | None
    size: int = 1
    start: int = 0
    offset: "Node | None" = None


def fixed(position: int, offset: "Node | None" = None) -> Index:
    return Index(None, 1, position, offset)


def running(shape: Sequence[int]) -> tuple[Index, ...]:
    return tuple(Index(axis, size) for axis, size in enumerate(shape))


class Read(NamedTuple):
    """Elements of a node: one index for each of its axes."""

    node: "Node"
    at: tuple[Index, ...] = ()

    @property
    def axes(self) -> list[int]:
        return [i.axis for i in self.at if i.axis is not None]

    def is_whole(self, shape: tuple[int, ...]) -> bool:
        return self.node.shape == shape and self.at == running(shape)

    def needs(self) -> Iterator["Node"]:
        yield self.node
        yield from (i.offset for i in self.at if i.offset)


def whole(node: "Node") -> Read:
    return Read(node, running(node.shape))


@dataclasses.dataclass(eq=False, repr=False)
class Block:
    """The kernel itself, a branch, or a loop's body, whose `outputs` are the next carry."""

    depth: int
    parameters: Sequence["Node"] = ()
    outputs: Sequence["Node"] = ()


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Node:
    """An array. `op` names an elementwise operation. "fold add" and its like take any number of
    operands, and "spread" is a copy that must be stored. In capitals, it is one of these:

    INPUT     the kernel's operand number `detail`
    CONSTANT  the scalar or array `detail`
    IOTA      0, 1, 2, ...
    RESHAPE   its operand in another shape
    BLANK     zeros, for UPDATE to fill in
    UPDATE    its first operand, with the second written in place at the indices `detail`
    LOOP      the block `detail[0]`, repeated on its operands while the first of them is true
    BRANCH    the block in `detail` that its operand numbers
    CARRY     a loop's operand number `detail`, as its body sees it
    RESULT    result number `detail` of its operand, a LOOP or a BRANCH
    """

    op: str
    operands: tuple[Read, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    detail: Any
    block: Block
    number: int

    @property
    def elementwise(self) -> bool:
        return self.op.islower()

    @property
    def is_fold(self) -> bool:
        return self.op.startswith("fold")

    @property
    def is_scalar_constant(self) -> bool:
        return self.op == "CONSTANT" and not self.shape


class Graph:
    def __init__(self) -> None:
        self.top = self.block = Block(0)
        self._known: dict[Any, Node] = {}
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
        dtype: Any,
        detail: Any = None,
    ) -> Node:
        """A new node, which stays in the current block."""
        number = next(self._numbers)
        return Node(op, tuple(operands), tuple(shape), dtype, detail, self.block, number)

    def shared(self, op: str, operands: Sequence[Read], shape: Sequence[int], dtype: Any) -> Node:
        key = op, tuple(operands), tuple(shape), dtype
        if key not in self._known:
            node = self._known[key] = self.here(*key)
            blocks = (x.block for read in operands for x in read.needs())
            node.block = max(blocks, key=lambda block: block.depth, default=self.top)
        return self._known[key]

    def constant(self, value: Any, dtype: np.dtype) -> Read:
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
        along = _loop_order(operands)
        if len(along) > 1 and not op.startswith("fold"):
            operands = tuple(self._lined_up(x, along) for x in operands)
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

    def _lined_up(self, read: Read, along: tuple[Index, ...]) -> Read:
        """An operand that is broadcast, stored again if that makes for a better loop."""
        axes, (*others, outer, inner) = read.axes, along
        if inner.axis not in axes or len(axes) == len(along):
            return read
        if (
            outer.axis not in axes
            and inner.size < _LONG
            and (inner.axis == LANES or (others and outer.size > FEW_STATES))
        ):
            # With this axis too, the last two can be one loop, and a long one.
            axes = [*axes, outer.axis]
        elif axes[-1] == inner.axis:
            return read
        along = tuple(i for i in along if i.axis in axes)
        local, shape = self._relative(read, along), [i.size for i in along]
        return Read(self.shared("spread", [local], shape, read.node.dtype), along)

    def moved(self, read: Read, to: Mapping[Any, Index]) -> Read:
        """`read` with other indices put in for some of its axes."""
        index = (self.within(i, to[i.axis]) if i.axis in to else i for i in read.at)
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


def _loop_order(operands: Sequence[Read]) -> tuple[Index, ...]:
    """The axes of a result: in an operand's order if one has them all, and else the long last."""
    each = [[Index(i.axis, i.size) for i in x.at if i.axis is not None] for x in operands]
    axes = sorted({i for along in each for i in along})
    if axes and axes[-1].axis == LANES:
        # Parents go next to the runs, after their children and the states.
        axes = [*sorted(axes[-2::-1], key=lambda i: i.size > FEW_STATES), axes[-1]]
        each = [along for along in each if along[-1:] == axes[-1:]]
    else:
        axes.sort(key=lambda i: i.size >= _LONG)
    return tuple(next((along for along in each[::-1] if len(along) == len(axes)), axes))
