"""One sensor's signal: choose a model, smooth, decide what is noise, and check the result."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqgsf._estimate.bounds import Bounds, as_read, at_bounds, confined
from jaxqgsf._estimate.detectors.moves import Series, running
from jaxqgsf._estimate.search import candidates
from jaxqgsf._estimate.search.averaging import average
from jaxqgsf._estimate.search.jumps import Choice, Search, choice_for, with_jumps
from jaxqgsf._estimate.search.readings import Readings, Signal
from jaxqgsf._estimate.search.scales import scales_of
from jaxqgsf._estimate.search.search import gain_by_noise

# A sensor is coarse if the readings' deviation is at most this many steps.
_COARSE = 4
# Noise stands apart from a signal that is known this many times better, in variance. What is
# switched seldom has quick movements of its own, so less will do there.
_APART, _APART_BETWEEN_JUMPS = 30, 3
# In nats. A signal with no noise gains this much by being given some in under 1% of logs.
_EVIDENT = 3
# A model fails if it misses more than one reading and this share of them, 150 times chance's.
_MOST_MISSED = 0.01
# So many readings give the size of their noise to about an eighth.
_STRETCH = 32


class Recovered(NamedTuple):
    """`signal` is the model behind the estimate, or None if the readings are given back.

    `saved` is the best model without jumps, which parts cannot hold. `missed` counts the estimates
    that had to be moved to their readings.
    """

    mean: Series
    sd: Series
    saved: Signal
    signal: Signal | None = None
    jumps: int = 0
    denoised: bool = False
    missed: int = 0


def recover(
    cells: Readings,
    bounds: Bounds,
    fit: Search,
    kinds: list[str] | None,
    denoise: bool | None,
    on_pass: Callable[[], object],
) -> Recovered:
    """`cells` are closed at the bounds, and `kinds` are the parts that the user asked for."""
    # A signal stays at its bound for as long as the model's goes beyond it, noise and all.
    edges = np.where(at_bounds(cells, bounds), [[-np.inf], [np.inf]], [cells.lower, cells.upper])
    readings = dataclasses.replace(cells, lower=edges[0], upper=edges[1])
    choice = smooth = choice_for(readings, fit)
    saved = smooth.fits[0].signal if smooth else candidates.first_guess(scales_of(cells))
    if not bounds.switch and (kinds is None or "jumps" in kinds):
        choice = with_jumps(readings, smooth, fit)
    if choice is None or (bounds.switch and kinds is None and denoise is None):
        return Recovered(*as_read(cells, bounds), saved)

    best, (signal, output) = choice.fits[0].signal, average(choice, kinds is None, on_pass)
    denoise = _is_sensors_noise(cells, bounds, choice) if denoise is None else denoise
    mean, variance = signal if denoise else output
    mean, sd, misses = confined(mean, np.sqrt(variance), cells, bounds, denoise * best.R**0.5)
    missed = np.count_nonzero(misses > np.maximum(sd, cells.step) / 2 + 1e-9 * np.abs(mean))
    if missed > max(1, _MOST_MISSED * cells.seen.sum()) or not np.isfinite(mean + sd).all():
        return Recovered(*as_read(cells, bounds), saved)
    jumps = np.count_nonzero(choice.readings.at(np.flatnonzero(cells.seen)).jumps)
    return Recovered(mean, sd, saved, best, int(jumps), denoise, int(missed))


def _is_sensors_noise(cells: Readings, bounds: Bounds, choice: Choice) -> bool:
    """Whether the white part of the output is the sensor's, and not the signal's own unrest."""
    y, step, noise = cells.centres[cells.seen], cells.step, choice.fits[0].signal.R ** 0.5
    if not np.isfinite(cells.upper - cells.lower).any():
        return True
    # A meter counts up, but for when it is set back to about 0.
    if (y[1:] > y[:-1]).any() and ((y[1:] >= y[:-1]) | (np.abs(y[1:]) < y[:-1] / 10)).all():
        return False
    resting = np.logical_or(*at_bounds(cells, bounds))
    active = y[~resting[cells.seen]]
    width = 3 + len(str(len(y)))
    # A sensor's noise is everywhere. By chance, no log has so many readings so close together.
    if len(active) <= width or (running(np.ptp, active, width) + step < noise / 10).any():
        return False
    # What is absent at a bound is rain or a motor's load if it is as large as the way from there,
    # and flicker, as of sunlight, if it is uneven. Jumps can hide it from the model, but not from
    # the second differences.
    unrest = max(noise, np.median(np.abs(np.diff(active, 2))) / 1.65)
    away = np.median(np.minimum(active - bounds.low, bounds.high - active))
    if len(active) < 0.98 * len(y):
        signal = choice.posterior.signal[0]
        free = cells.seen & ~resting & (bounds.low < signal) & (signal < bounds.high)
        if 4 * unrest > away or _is_uneven(cells.centres[free], signal[free], step):
            return False
    # A log that reports on change spends much of its time in long holds, and each row is a change.
    intervals, jumps = np.diff(cells.ticks[cells.seen]), choice.readings.jumps.any()
    holds = intervals[intervals > 5 * np.median(intervals)]
    if jumps and len(holds) > 2 and holds.sum() > intervals.sum() / 3:
        return False
    # Through a coarse sensor it can seldom be told from quick movements of the signal, and leaving
    # those out would do worse than the readings themselves.
    variance = np.median(choice.posterior.signal[1][cells.seen])
    if noise**2 > variance * (_APART_BETWEEN_JUMPS if jumps else _APART):
        return True
    # Through a fine one, removing even a little noise that is not there does worse than they do.
    fine = y.std() > _COARSE * step
    return bool(fine and (jumps or gain_by_noise(choice.readings, choice.fits[0]) > _EVIDENT))


def _is_uneven(y: Series, signal: Series, step: float) -> bool:
    """Whether a tenth of the readings, by time or by level, have a third of the noise's power."""
    squares, width = (y - signal) ** 2, min(_STRETCH, len(y) // 4)
    if width < _STRETCH // 3:
        return False
    local = (running(np.mean, x, width) for x in (squares, squares[np.argsort(signal)]))
    return bool(min(np.quantile(x, 0.1) for x in local) + step**2 / 4 < squares.mean() / 3)
