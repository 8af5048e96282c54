"""A first look at a sensor's readings: their scales, and the periods that stand out."""

import math
from typing import NamedTuple

import numpy as np

from jaxqgsf._estimate.detectors.moves import Series
from jaxqgsf._estimate.search.readings import Readings

# A longer log's spectrum is taken on a coarser grid, to bound the time.
_MOST_POINTS = 2**18
# This places a peak to an eighth of a cycle over the log, from where a fit finds the top.
_PADDING = 8
# Fewer cycles than this cannot be told from a trend.
_FEWEST_CYCLES = 2.5


class Scales(NamedTuple):
    """What a log's readings look like.

    `extent` is their deviation, and all that follows it leaves their jumps out. `memory` is how
    long they take to lose their likeness, and `roughness` is the deviation of the white noise that
    would bend them as much. `even` has them on an even grid of this `spacing`.
    """

    mean: float
    extent: float
    spread: float
    step: float
    roughness: float
    interval: float
    memory: float
    span: float
    continuous: bool
    even: Series
    spacing: float


def scales_of(readings: Readings) -> Scales:
    own = readings.at(np.flatnonzero(readings.seen))
    centres, times, intervals = own.centres, own.times, np.diff(np.unique(own.times))
    interval = float(np.median(intervals)) if intervals.size else own.tick or 1.0
    extent = max(float(centres.std()), own.step / 2) or abs(float(centres[0])) / 1e3 or 1.0
    steady = centres - np.cumsum(np.append(0, np.diff(centres) * (own.jumps[:-1] > 0)))
    spacing = float(max(interval, np.ptp(times) / _MOST_POINTS))
    x = np.interp(times[0] + spacing * np.arange(round(np.ptp(times) / spacing) + 1), times, steady)
    likeness = np.fft.irfft(np.abs(np.fft.rfft(x - x.mean(), 2 * len(x))) ** 2)[: len(x)]
    # From the first lag on, so that white noise does not count.
    fallen = np.flatnonzero(likeness[1:] < likeness[1:2] / 2)
    return Scales(
        mean=float(steady.mean()),
        extent=extent,
        spread=max(float(steady.std()), own.step / 2, extent / 1e4),
        step=own.step,
        roughness=math.sqrt(np.sum(np.diff(steady, 2) ** 2) / (6 * len(steady))),
        interval=interval,
        memory=spacing * (1 + fallen[0] if fallen.size else len(x)),
        span=max(float(np.ptp(times)), interval),
        continuous=own.tick is not None,
        even=x,
        spacing=spacing,
    )


def _spectrum(scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, `_PADDING` to a cycle over the log, and the power at each."""
    x, place = scales.even - scales.even.mean(), np.linspace(-1, 1, len(scales.even))
    x = x - place * (place @ x) / (place @ place)
    taper = np.sin(np.minimum((1 - np.abs(place)) * 4, 1) * np.pi / 2) ** 2
    size = _PADDING * 2 ** math.ceil(math.log2(len(x)))
    return np.fft.rfftfreq(size, scales.spacing), np.abs(np.fft.rfft(x * taper, size)) ** 2


def strongest_period(scales: Scales) -> float:
    """Where most of the movement is, sharp peak or not."""
    if len(scales.even) < 3 * _FEWEST_CYCLES:
        return 4 * scales.interval
    frequencies, power = _spectrum(scales)
    weight = (power * np.sqrt(frequencies))[1:]
    return min(float(1 / frequencies[1 + weight.argmax()]), 2 * scales.span)


def sharp_periods(scales: Scales) -> list[float]:
    """Periods whose peaks stand clear of the spectrum around them, the strongest first.

    A peak that is a harmonic of another gives way to it.
    """
    if len(scales.even) < 3 * _FEWEST_CYCLES:
        return []
    frequencies, power = _spectrum(scales)
    cycles = frequencies * scales.span
    edges = [1.0]
    while edges[-1] < cycles[-1]:
        edges.append(max(edges[-1] * 1.2, edges[-1] + 2))
    middles = np.array(edges)
    reach = np.maximum(0.3 * middles, np.minimum(middles - 0.5, 8))
    bands = np.searchsorted(cycles, [np.minimum(middles - reach, cycles[-2]), middles + reach]).T
    floor = np.interp(cycles, middles, [np.median(power[a:b]) for a, b in bands]) / math.log(2)
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    tops = tops[cycles[tops] >= _FEWEST_CYCLES]
    clear = tops[power[tops] > floor[tops] * (1 + np.log(cycles[tops] + 10))]
    clear = clear[np.argsort(-power[clear])][:12]
    chosen: list[float] = []
    for top in cycles[clear]:
        bases = [x for x in cycles[clear] if _is_harmonic(top, x, 4)]
        base = min(bases)
        if not any(_is_harmonic(base, x, 6) or abs(base - x) < 2 + 0.03 * x for x in chosen):
            chosen.append(top / round(top / base))
    return [float(scales.span / x) for x in chosen]


def _is_harmonic(cycles: float, base: float, most: int) -> bool:
    order = round(cycles / base)
    return 1 <= order <= most and abs(cycles / order - base) < min(0.3, 0.02 * base)
