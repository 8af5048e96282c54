"""The optimiser of `fit` and `estimate`: limited-memory BFGS in a trust region, within bounds.

Our likelihoods have small jumps, where a line search such as SciPy's spends many evaluations and
then gives up. Here each trial is one evaluation, and even one that fails tells the curvature.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxqgsf._fitting.uncertainty import Vector

# The number of trials whose curvature is remembered. A search of a few parameters takes fewer.
_MEMORY = 40
# In standard errors. A quadratic seldom holds for longer.
_FIRST_REACH = 3.0


class Point(NamedTuple):
    """`promise` is what a Newton step from here would gain."""

    x: Vector
    value: float
    slope: Vector
    promise: float = np.inf


def ascend(
    evaluate: Callable[[Vector], tuple[float, Vector]],
    point: Point,
    *,
    least_gain: float,
    jump: float = 0.0,
    bounds: tuple[Vector | float, Vector | float] = (-np.inf, np.inf),
) -> Iterator[Point]:
    """The point reached before each trial, until a trial could not gain even `least_gain`.

    x is in units of about a standard error. `evaluate` gives the value and its gradient, or NaN
    where there is none. A loss of less than `jump` is not believed if the slopes show a gain.
    """
    pairs: collections.deque[tuple[Vector, Vector]] = collections.deque(maxlen=_MEMORY)
    reach, stretch, highest = _FIRST_REACH, 1.0, point.value
    while True:
        x, slope = point.x, point.slope
        room = bounds[0] - x, bounds[1] - x
        free = np.where(slope > 0, room[1], -room[0]) > 1e-9
        move = stretch * free * _newton_step(pairs, free * slope)
        yield point._replace(promise=float(move @ slope) / 2)
        size = np.abs(move).max()
        move = move * reach / max(size, reach)
        if not move @ slope > least_gain:
            return
        move = np.clip(move, *room)
        value, there = evaluate(x + move)
        valid, bend = np.isfinite(value + there.sum()), slope - there
        concave = valid and bend @ move > 1e-9
        if concave:
            pairs.append((move, bend))
        if valid and value > highest - jump * ((slope + there) @ move > 0):
            point, highest = Point(x + move, value, there), max(highest, value)
            # Where the slope has not fallen, as on a plateau, the top is much further on.
            reach, stretch = 2 * reach, 1.0 if concave else 4 * stretch
        else:
            reach, stretch = min(reach, size) / 2, 1.0


def _newton_step(pairs: Sequence[tuple[Vector, Vector]], slope: Vector) -> Vector:
    """The two-loop recursion. Each pair is a move, and what the slope lost over it."""
    step, shares = slope, []
    for move, bend in reversed(pairs):
        shares.append(move @ step / (move @ bend))
        step = step - shares[-1] * bend
    for (move, bend), share in zip(pairs, reversed(shares), strict=True):
        step = step + (share - bend @ step / (move @ bend)) * move
    return step
