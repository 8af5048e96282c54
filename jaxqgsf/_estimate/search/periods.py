"""A first look at a sensor's readings: their scales, and the periods that stand out."""

import math

import numpy as np
from jaxtyping import Float

from jaxqgsf._estimate.search.candidates import Scales
from jaxqgsf._estimate.search.evidence import Readings

_MOST_POINTS = 2**18
_PADDING = 8
_FEWEST_TURNS = 2.5
_FEWEST_READINGS = 8


def scales_of(readings: Readings) -> Scales:
    centres, times = readings.centres[readings.seen], readings.times[readings.seen]
    intervals = np.diff(np.unique(times))
    interval = float(np.median(intervals)) if intervals.size else readings.tick or 1.0
    spread = max(float(centres.std()), readings.step / 2) or abs(float(centres[0])) / 1e3 or 1.0
    x, spacing = _evenly(readings, interval)
    likeness = np.fft.irfft(np.abs(np.fft.rfft(x - x.mean(), 2 * len(x))) ** 2)[: len(x)]
    # From the first lag on, so that white noise does not count.
    fallen = np.flatnonzero(likeness[1:] < likeness[1:2] / 2)
    memory = spacing * (1 + fallen[0] if fallen.size else len(x))
    span = max(float(np.ptp(times)), interval)
    return Scales(
        mean=float(centres.mean()),
        spread=spread,
        step=readings.step,
        roughness=math.sqrt(np.sum(np.diff(centres, 2) ** 2) / (6 * len(centres))),
        interval=interval,
        memory=memory,
        span=span,
        continuous=readings.tick is not None,
    )


def _evenly(readings: Readings, interval: float) -> tuple[Float[np.ndarray, " N"], float]:
    """The cells' centres on an even grid, and its spacing."""
    times = readings.times[readings.seen]
    spacing = max(interval, np.ptp(times) / _MOST_POINTS)
    grid = times[0] + spacing * np.arange(round(np.ptp(times) / spacing) + 1)
    return np.interp(grid, times, readings.centres[readings.seen]), float(spacing)


def _spectrum(readings: Readings, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, `_PADDING` to a turn over the log, and the power at each."""
    x, spacing = _evenly(readings, scales.interval)
    place = np.linspace(-1, 1, len(x))
    x = x - x.mean()
    x = x - place * (place @ x) / (place @ place)
    taper = np.sin(np.minimum((1 - np.abs(place)) * 4, 1) * np.pi / 2) ** 2
    size = _PADDING * 2 ** math.ceil(math.log2(len(x)))
    return np.fft.rfftfreq(size, spacing), np.abs(np.fft.rfft(x * taper, size)) ** 2


def strongest_period(readings: Readings, scales: Scales) -> float:
    """Where most of the movement is, sharp peak or not."""
    if readings.seen.sum() < _FEWEST_READINGS or scales.span < 4 * scales.interval:
        return 4 * scales.interval
    frequencies, power = _spectrum(readings, scales)
    weight = (power * np.sqrt(frequencies))[1:]
    return min(float(1 / frequencies[1 + weight.argmax()]), 2 * scales.span)


def sharp_periods(readings: Readings, scales: Scales) -> list[float]:
    """Periods whose peaks stand clear of the spectrum around them, the strongest first.

    A peak that is a harmonic of another gives way to it.
    """
    if readings.seen.sum() < _FEWEST_READINGS or scales.span < 4 * scales.interval:
        return []
    frequencies, power = _spectrum(readings, scales)
    turns = frequencies * scales.span
    edges = [1.0]
    while edges[-1] < turns[-1]:
        edges.append(max(edges[-1] * 1.2, edges[-1] + 2))
    middles = np.array(edges)
    reach = np.maximum(0.3 * middles, np.minimum(middles - 0.5, 8))
    bands = np.searchsorted(turns, [np.minimum(middles - reach, turns[-2]), middles + reach]).T
    floor = np.interp(turns, middles, [np.median(power[a:b]) for a, b in bands]) / math.log(2)
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    tops = tops[turns[tops] >= _FEWEST_TURNS]
    clear = tops[power[tops] > floor[tops] * (1 + np.log(turns[tops] + 10))]
    clear = clear[np.argsort(-power[clear])][:12]
    found: list[float] = []
    for top in turns[clear]:
        bases = [x for x in turns[clear] if _is_harmonic(top, x, 4)]
        base = min(bases)
        if not any(_is_harmonic(base, x, 6) or abs(base - x) < 2 + 0.03 * x for x in found):
            found.append(top / round(top / base))
    return [float(scales.span / x) for x in found]


def _is_harmonic(turns: float, base: float, most: int) -> bool:
    order = round(turns / base)
    return 1 <= order <= most and abs(turns / order - base) < min(0.3, 0.02 * base)
