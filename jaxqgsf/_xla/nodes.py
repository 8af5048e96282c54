"""What a kernel's graph is made of: arrays, and reads of them by index."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Literal, Var

Atom = Var | Literal

BOOL, INDEX, UNSIGNED = np.dtype(bool), np.dtype(np.int32), np.dtype(np.uint32)
# The axis of independent runs. No tensor's shape shows it, and in a node it comes last.
LANES = 100

# Operations that are worth storing, rather than working out again for each of their users.
# fmt: off
COSTLY = frozenset({
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "div", "erf",
    "erf_inv", "erfc", "exp", "expm1", "log", "log1p", "logistic", "pow", "rem", "rsqrt", "sin",
    "sinh", "sqrt", "tan", "tanh",
})
# fmt: on


class UnsupportedError(Exception):
    """The program needs something that a kernel cannot hold."""


def aval_of(atom: Atom) -> ShapedArray:
    """The type of a jaxpr's variable or literal, which in a kernel is always an array's."""
    return cast(ShapedArray, atom.aval)


class Index(NamedTuple):
    """`start + offset + i`, where i runs over `size` values along `axis`, or is 0 without one."""

    axis: int | None
    size: int = 1
    start: int = 0
    offset: "Node | None" = None


def fixed(position: int, offset: "Node | None" = None) -> Index:
    return Index(None, 1, position, offset)


@functools.lru_cache(1024)
def running(shape: tuple[int, ...]) -> tuple[Index, ...]:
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
    GATHER    the rows of its first operand at the places in its second
    SCATTER   its first operand, with rows put in at the places in its second: see `rows.py`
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
