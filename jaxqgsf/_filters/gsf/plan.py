"""What `GSF` does where the user has chosen nothing. It depends on shapes alone."""

import math
from typing import NamedTuple

from jaxqgsf._filters.gsf.reduction import Reduction
from jaxqgsf._gaussian.lattice import FOR_MODES, in_passes
from jaxqgsf._indicator.indicator import Indicator
from jaxqgsf._model.cells import Bounds

# The most components that a shipped indicator has, and the usual number.
_MOST_SHIPPED, _USUAL = 16, 8
# Below these capacities, for one state and for more, a lattice is slower than grouping and follows
# a slow state no better.
_FEWEST_BINS = 16, 32
# Above this many states a component is so costly that the default capacity is lowered.
_MANY_STATES = 16


class Plan(NamedTuple):
    """`used` components are in use, and the rest of the capacity is padding.

    `given` is the user's indicator, or the size of a shipped one, which is loaded only to trace.
    `passes` has the bins in each pass of the lattice, and is empty for any other reduction.
    `groups` is the number of mixtures in the bank, or 0 for a single mixture and no bank.
    """

    reduction: str | Reduction
    given: Indicator | int
    capacity: int
    used: int
    passes: tuple[int, ...] = ()
    groups: int = 0

    @property
    def slices(self) -> int:
        """K, the number of the indicator's components."""
        return self.given if isinstance(self.given, int) else self.given.components

    @property
    def indicator(self) -> Indicator:
        return Indicator.pretrained(self.given) if isinstance(self.given, int) else self.given

    def passes_for(self, cell: Bounds) -> tuple[int, ...]:
        """A reading that may be an outlier leaves a second mode, which is wide and light."""
        if cell.outlier is None or len(self.passes) > 1:
            return self.passes
        return in_passes(self.used, FOR_MODES)


def make_plan(
    reduction: str | Reduction, indicator: Indicator | None, capacity: int | None, n: int, p: int
) -> Plan:
    if reduction == "auto" and n <= _USUAL and capacity and capacity < _FEWEST_BINS[n > 1]:
        reduction = "group"
    if reduction in ("auto", "tree"):
        return _for_the_lattice(reduction, indicator, capacity, n, p)
    grouped = reduction in ("group", "kl")
    if capacity is None:
        indices = _USUAL if indicator is None else indicator.components
        capacity = max(_MOST_SHIPPED, indices) if n == 1 else _USUAL * indices
    # With one state, z is all there is to know. With more, groups keep the shape that earlier
    # outputs gave to other directions, once z has enough components of its own.
    groups = 1 if n == 1 else max(1, min(capacity // _USUAL, math.isqrt(capacity)))
    indices = capacity // groups if grouped else _USUAL
    indices -= indices % 2 if reduction == "kl" and indices > 1 else 0
    plan = Plan(reduction, indicator or min(indices, _MOST_SHIPPED), capacity, capacity)
    spare = capacity % plan.slices if grouped and capacity >= plan.slices else 0
    return plan._replace(used=capacity - spare)


def for_functions(
    reduction: str | Reduction,
    indicator: Indicator | None,
    capacity: int | None,
    n: int,
    nonlinear_output: bool,
) -> Plan:
    """The plan for a nonlinear model, whose modes grouping by index would not keep apart."""
    if not isinstance(reduction, Reduction) and reduction not in ("auto", "tree"):
        raise ValueError(
            f'reduction="{reduction}" is for linear models; for a nonlinear one use "auto", '
            '"tree" or a Reduction'
        )
    capacity = capacity or (32 if n == 1 and nonlinear_output else 64 if n <= 4 else 128)
    # The pieces of a nonlinear sensor slice the cell already.
    indices = (3 if nonlinear_output else _USUAL) + 2 * (capacity > 256)
    if isinstance(reduction, Reduction):
        return Plan(reduction, indicator or indices, capacity, capacity)
    passes = in_passes(capacity, capacity if reduction == "tree" else FOR_MODES)
    return Plan(reduction, indicator or indices, capacity, math.prod(passes), passes)


def _for_the_lattice(
    reduction: str | Reduction, indicator: Indicator | None, capacity: int | None, n: int, p: int
) -> Plan:
    capacity = capacity or _capacity(n, p)
    # Edges must be sharper where the cell is all of the posterior's shape, as with one state, and
    # where many sensors leave thin slivers of two states.
    indices = _USUAL if capacity > 256 or n == 1 or p > n == 2 else 6
    passes = in_passes(capacity, capacity if reduction == "tree" else 1)
    groups = min(n, p)
    if reduction == "auto" and n <= 2:
        # One lattice resolves two states. A single mixture carries a dense R's noises as further
        # states, which is exact, but too slow for more than two sensors.
        groups = int(p > 2)
    return Plan(reduction, indicator or indices, capacity, math.prod(passes), passes, groups)


def _capacity(n: int, p: int) -> int:
    """The default capacity. It grows with the number of directions that the sensors cut.

    With many sensors on as many states or more, each has a mixture of its own, in few directions.
    """
    if n > _MANY_STATES:
        return 16 if p >= 3 else 64
    if n == 1:
        return 64
    if n == p == 2:
        # The paper's example has this size, and with more it would lose too much time to grouping.
        return 96
    return 256 if p > n or (p <= 3 and n + p > 4 and n < _USUAL) else 128


def shaped_directions(capacity: int, n: int, p: int) -> int:
    """In how many directions a mixture of the bank has a shape: all, if there are few."""
    if p <= 2 or capacity > 128:
        return min(n, _USUAL)
    return min(n, 6) if n <= _MANY_STATES or capacity > 32 else 3
