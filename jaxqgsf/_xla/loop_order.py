"""The order of a node's axes, and of its operands', so that the innermost loop is a long one."""

from collections.abc import Sequence

from jaxqgsf._xla.nodes import LANES, Index, Read
from jaxqgsf._xla.sizes import FEW_STATES, LONG


def loop_order(operands: Sequence[Read]) -> tuple[Index, ...]:
    """The axes of a result: in an operand's order if one has them all, and else the long last."""
    each = [[Index(i.axis, i.size) for i in x.at if i.axis is not None] for x in operands]
    axes = sorted({i for along in each for i in along})
    if axes and axes[-1].axis == LANES:
        # Parents go next to the runs, after their children and the states.
        axes = [*sorted(axes[-2::-1], key=lambda i: i.size > FEW_STATES), axes[-1]]
        each = [along for along in each if along[-1:] == axes[-1:]]
    else:
        axes.sort(key=lambda i: i.size >= LONG)
    return tuple(next((along for along in each[::-1] if len(along) == len(axes)), axes))


def better_axes(read: Read, along: Sequence[Index]) -> tuple[Index, ...] | None:
    """The axes with which to store a broadcast operand again, if that makes for a better loop."""
    axes, (*others, outer, inner) = read.axes, along
    if inner.axis not in axes or len(axes) == len(along):
        return None
    if (
        outer.axis not in axes
        and inner.size < LONG
        and (inner.axis == LANES or (others and outer.size > FEW_STATES))
    ):
        # With this axis too, the last two can be one loop, and a long one.
        axes = [*axes, outer.axis]
    elif axes[-1] == inner.axis:
        return None
    return tuple(i for i in along if i.axis in axes)
