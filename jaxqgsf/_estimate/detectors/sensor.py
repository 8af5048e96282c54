"""All that one column of readings shows of its sensor, and the quantizer that stands for that."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqgsf._estimate.detectors.levels import infer_quantizer
from jaxqgsf._estimate.detectors.moves import Series, unwrapped
from jaxqgsf._estimate.detectors.outliers import find_outliers
from jaxqgsf._estimate.detectors.wrapping import infer_period, start_of
from jaxqgsf._model.uniform import UniformQuantizer

# With more outliers than this, a filter could take them for the signal and the rest for outliers.
_MOST_OUTLIERS = 0.3
# Squares of readings, and sums of them, must not overflow.
LARGEST = 1e150


class Sensor(NamedTuple):
    """The numbers of a `UniformQuantizer`, and what they make of the readings.

    `aside` marks the outliers. `path` is the readings without them, and unwrapped.
    """

    step: float
    offset: float
    low: float
    high: float
    period: float
    glitch: float
    junk: tuple[float, float]
    aside: Bool[np.ndarray, " T"]
    path: Float[np.ndarray, " T"]


def infer_sensor(
    y: Float[np.ndarray, " T"],
    times: Float[np.ndarray, " T"] | None = None,
    *,
    period: float = math.nan,
    glitch: float = math.nan,
    strays: bool = False,
) -> Sensor:
    """NaN is a missing reading, and a period or a probability that is to be inferred."""
    rows = np.flatnonzero(np.isfinite(y))
    times = np.arange(len(y), dtype=float) if times is None else times
    bounded = np.clip(y, -LARGEST, LARGEST)
    period = infer_period(bounded[rows], times[rows]) if math.isnan(period) else period
    aside, path = np.zeros(len(y), bool), np.full(len(y), np.nan)
    if glitch != 0:
        aside[rows] = find_outliers(bounded[rows], times[rows], period, glitch)
    kept = rows[~aside[rows]]
    path[kept] = unwrapped(y[kept], times[kept], period)

    if period and kept.size:
        step, offset = _lattice_on_a_circle(y[kept], path[kept], period, strays)
        low, high = -math.inf, math.inf
    else:
        step, offset, low, high = infer_quantizer(y[kept], strays=strays)
        # A level that only ever jumps to one other and back shows just its last digit.
        levels, moves = np.unique(y[kept]), np.count_nonzero(np.diff(y[kept]))
        if len(levels) <= 2 < len(kept) and moves <= 2 and math.isinf(low):
            digit = last_digit(levels)
            if digit and (step > 2.5 * digit if moves else aside.any()):
                step, offset = digit, 0.0
    if math.isnan(glitch):
        glitch = min(float(f"{aside.sum() / max(len(rows), 1):.2g}"), _MOST_OUTLIERS)
    least, most = (float(f(bounded[rows])) if rows.size else 0.0 for f in (np.min, np.max))
    # An outlier that has not been seen yet must be able to fall clear of the signal.
    margin = 0.0 if aside.any() else 10 * (most - least or abs(most) or 1.0)
    junk = (offset, offset + period - step) if period else (least - margin, most + margin)
    return Sensor(step, offset, low, high, period, glitch, junk, aside, path)


def last_digit(y: Series) -> float:
    """1, 0.1 or 0.01, if the readings are whole numbers of that, and else 0."""
    return next((10.0**-k for k in range(3) if (y.round(k) == y).all()), 0.0)


def first_level(start: float, step: float, offset: float) -> float:
    """The least reading from `start` on."""
    if not step:
        return start
    return float(f"{offset + step * math.ceil((start - offset) / step - 0.25):.15g}")


def _lattice_on_a_circle(
    y: Series, path: Series, period: float, strays: bool
) -> tuple[float, float]:
    """The step, and the least reading. Levels may show unwrapped, or else only within the range."""
    step, offset, _, _ = infer_quantizer(path, strays=strays)
    whole = round(period, 6) == period
    if not (step and whole):
        step, offset, _, _ = infer_quantizer(y, strays=strays)
    # 2 pi is no whole number of printed steps, but any other period must be.
    if step > period / 2 or (whole and step and abs((period / step + 0.5) % 1 - 0.5) > 0.1):
        step = 0.0
    start = start_of(y, period)
    return step, first_level(float(y.min()) if start is None else start, step, offset)


def numbers_of(sensors: Sequence[Sensor]) -> dict[str, np.ndarray]:
    """The arguments of their `UniformQuantizer`, without those that none of them needs."""
    names = ["step", "offset", "low", "high"]
    names += ["period"] * any(x.period for x in sensors)
    names += ["glitch", "junk"] * any(x.glitch for x in sensors)
    return {name: np.array([getattr(x, name) for x in sensors], float) for name in names}


def quantizer_of(sensors: Sequence[Sensor]) -> UniformQuantizer:
    return UniformQuantizer(rounding="nearest", **numbers_of(sensors))
