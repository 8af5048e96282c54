"""What `GSF` does where the user has chosen nothing. It depends on shapes alone."""

import math
import os
from typing import NamedTuple

from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._gaussian.lattice import in_passes
from jaxqgsf._indicator.indicator import Indicator

_MOST_SHIPPED = 16
_USUAL = 8
# With fewer components than this, a lattice is too coarse to follow a slow state any better than
# grouping does, and grouping is faster.
_FEWEST_BINS = 32
_MANY_STATES = 16


class Plan(NamedTuple):
    """`used` components are in use, and the rest of the capacity is padding.

    `passes` has the bins in each pass of the lattice, and is empty for any other reduction.
    """

    reduction: str | Reduction
    indicator: Indicator
    capacity: int
    used: int
    passes: tuple[int, ...] = ()
    banked: bool = False


def chosen(reduction: str | Reduction, capacity: int | None, n: int) -> str | Reduction:
    """The reduction that "auto" stands for, in a linear model."""
    if reduction != "auto":
        return reduction
    few = capacity is not None and capacity < _FEWEST_BINS and n <= _USUAL
    return "group" if few else "lattice"


def make_plan(
    reduction: str | Reduction, indicator: Indicator | None, capacity: int | None, n: int, p: int
) -> Plan:
    reduction = chosen(reduction, capacity, n)
    if reduction in ("lattice", "tree"):
        return _for_the_lattice(reduction, indicator, capacity, n, p)
    grouped = reduction in ("group", "kl")
    if capacity is None:
        indices = _USUAL if indicator is None else indicator.components
        capacity = max(_MOST_SHIPPED, indices) if n == 1 else _USUAL * indices
    if indicator is None:
        # With one state, z is all there is to know. With more, groups keep the shape that
        # earlier outputs gave to other directions, once z has enough components of its own.
        groups = 1 if n == 1 else max(1, min(capacity // _USUAL, math.isqrt(capacity)))
        indices = capacity // groups if grouped else _USUAL
        indices -= indices % 2 if reduction == "kl" and indices > 1 else 0
        indicator = Indicator.pretrained(min(indices, _MOST_SHIPPED))
    spare = capacity % indicator.components if grouped and capacity >= indicator.components else 0
    return Plan(reduction, indicator, capacity, capacity - spare)


def for_curves(
    reduction: str | Reduction,
    indicator: Indicator | None,
    capacity: int | None,
    n: int,
    curved_output: bool,
) -> Plan:
    """For a nonlinear model, where pieces multiply the children, and no index marks a mode."""
    if not isinstance(reduction, Reduction) and reduction not in ("auto", "lattice", "tree"):
        raise ValueError(
            f'reduction="{reduction}" is for linear models; for a nonlinear one use "auto", '
            '"tree" or a Reduction'
        )
    capacity = capacity or (32 if n == 1 else 64 if n <= 4 else 128)
    # The pieces of a curved sensor slice the cell already.
    indices = (3 if curved_output else _USUAL) + 2 * (capacity > 256)
    indicator = indicator or Indicator.pretrained(indices)
    if isinstance(reduction, Reduction):
        return Plan(reduction, indicator, capacity, capacity)
    return _in_passes(reduction, indicator, capacity, capacity, False)


def _for_the_lattice(
    reduction: str | Reduction, indicator: Indicator | None, capacity: int | None, n: int, p: int
) -> Plan:
    """Many sensors on few states cut one posterior from all sides, and need the most components.

    On many states they rarely do, and each has a mixture of its own.
    """
    if capacity is None and n > _MANY_STATES:
        capacity = 16 if p >= 3 else 64
    capacity = capacity or (32 if n == 1 else 256 if p > n > 2 else 128)
    banked = max(n, p) > 2
    used = 2 ** (capacity.bit_length() - 1) if banked else capacity
    indices = 6 + 2 * (used > 256)
    return _in_passes(reduction, indicator or Indicator.pretrained(indices), capacity, used, banked)


def _in_passes(
    reduction: str | Reduction, indicator: Indicator, capacity: int, used: int, banked: bool
) -> Plan:
    passes = in_passes(used, used if reduction == "tree" else int(os.environ.get("PASSES", 1)))
    return Plan(reduction, indicator, capacity, math.prod(passes), passes, banked)


def shaped_directions(capacity: int, n: int, p: int) -> int:
    """In how many directions a mixture of the bank has a shape: all, if there are few."""
    if p <= 2 or capacity > 128:
        return min(n, _USUAL)
    return min(n, 6) if n <= _MANY_STATES or capacity > 32 else 3
