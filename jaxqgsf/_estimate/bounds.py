"""What a signal cannot do, whatever a model says: pass its bounds, or leave its readings' cells."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxqgsf._estimate.detectors.moves import Series, run_edges
from jaxqgsf._estimate.detectors.sensor import Sensor
from jaxqgsf._estimate.search.readings import Readings

# A cell is widened by this many deviations of the noise. One reading in 16,000 has more by chance.
REACH = 4


class Bounds(NamedTuple):
    """The least and the greatest value of a signal. A `switch` is only ever at one of a few.

    `guessed` says for each end whether the sensor is taken to saturate there without being said to.
    """

    low: float
    high: float
    switch: bool
    guessed: tuple[bool, bool] = (False, False)


def bounds_of(sensor: Sensor, y: Series, low: float, high: float, step: float) -> Bounds:
    """For readings or their limits, `y`. The other numbers are the user's, or else NaN.

    Readings that rest at 0, or at 100 from below, show a bound, and so 0 bounds any that stay above
    it. That is the signal's own, unless the user says what the sensor does at that end.
    """
    y = y[~np.isnan(y) & ~sensor.aside]
    if sensor.period or not y.size:
        return Bounds(-math.inf, math.inf, False)
    least, most = y.min(), y.max()
    binary = sensor.high - sensor.low < 1.5 * sensor.step
    floored = least > 0 or (least == 0 and np.sum(y == 0) > 1)
    full = most == 0 or (most == 100 and least >= 0) or (binary and floored)
    capped = full and least < most and np.sum(y == most) > 1
    # A floor just above 0 is a device's idle load, and no sensor's limit.
    floor = sensor.low if 0 < sensor.low < most / 10 else 0.0
    return Bounds(
        floor if floored and math.isnan(low) else -math.inf,
        float(most) if capped and math.isnan(high) else math.inf,
        bool(np.isnan([low, high, step]).all()) and _is_switch(y, sensor.step),
        (math.isnan(low) and not binary, math.isnan(high) and not binary),
    )


def _is_switch(y: Series, step: float) -> bool:
    """Two values far apart, or up to five among which it often skips one.

    A one-bit sensor or a coarse one is told apart by its chatter, that is by runs of one reading.
    """
    levels, starts = np.unique(y), run_edges(y)
    single, skips = np.diff(starts) == 1, np.abs(np.diff(y[starts[:-1]])) > 1.5 * step
    if len(levels) == 2:
        far = np.ptp(levels) > np.abs(levels).max() / 4
        return bool(far and min(single[::2].mean(), single[1::2].mean()) < 0.25)
    few = 2 < len(levels) <= 5 and step > np.abs(levels).max() / 5
    return bool(few and single.mean() < 0.25 and skips.mean() > 0.15)


def at_bounds(readings: Readings, bounds: Bounds) -> Bool[np.ndarray, "2 T"]:
    """Which readings are at the lower bound, and which at the upper."""
    distances = np.array([readings.centres - bounds.low, bounds.high - readings.centres])
    return distances <= 1e-6 * readings.step


def as_read(readings: Readings, bounds: Bounds) -> tuple[Series, Series]:
    """The readings, with their cells' own deviation. Each holds until the next."""
    lower, upper, seen = readings.lower, readings.upper, readings.seen
    values = readings.centres.clip(*bounds[:2])
    widths = np.where(at_bounds(readings, bounds).any(0), readings.step, upper - lower)
    # An open cell says nothing of how far beyond its edge the signal is.
    sd = np.where(np.isinf(widths), np.nanstd(values) + readings.step, widths / math.sqrt(12))
    rows, before = np.flatnonzero(seen), np.maximum(np.cumsum(seen) - 1, 0)
    change = np.diff(values[rows], append=values[rows[-1]])[before] * ~seen
    return values[rows][before], np.hypot(sd[rows][before], change / 2)


def confined(
    mean: Series, sd: Series, readings: Readings, bounds: Bounds, noise: float
) -> tuple[Series, Series, Series]:
    """The estimate within its bounds and its widened cells; and by how much it missed the cells.

    A model knows no bounds, so what it puts beyond one is at the bound.
    """
    ends, mean = np.clip(mean + np.outer([-2, 2], sd), *bounds[:2]), np.clip(mean, *bounds[:2])
    # The model may be unsure how far beyond it is, but a reading at the bound says where the signal
    # is: in that cell, give or take the noise.
    resting = at_bounds(readings, bounds).any(0)
    sd, half = np.abs(ends - mean).max(0) / 2, readings.step / 2
    sd = np.where(resting, sd.clip(half / 2, math.hypot(half / 2, noise)), sd)
    within = np.fmin(np.fmax(mean, readings.lower - REACH * noise), readings.upper + REACH * noise)
    return within, np.hypot(sd, within - mean), np.abs(within - mean)
