"""Finding glitches with no model given: readings that leave their neighbours and come right back.

A running median picks candidates. Each is then held against the line through the other readings,
and is junk only if those run on past it as though nothing had happened. So a jump, a corner and a
peak that dies away are all left alone.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxqgsf._estimate.detectors.wrapping import (
    Series,
    least_move,
    nearest,
    running_median,
    unwrapped,
    windows,
)

_WINDOW, _BLOCK, _FEWEST = 11, 16, 5
_LONGEST_BURST = 3
# How far a spike must go: in usual second differences, each 1.65 deviations of noise, and in steps.
_UNASKED, _EXPECTED = (4.5, 4.5), (3.0, 2.5)
# Unasked, it must also be this share of what the signal itself does nearby.
_SHARE = 0.15
# Spikes that recur this often, and evenly, are a season.
_LONGEST_SEASON = 31


def find_spikes(y: Series, times: Series, period: float, expected: bool) -> Bool[np.ndarray, " T"]:
    """If glitches are `expected`, smaller ones count, and so do those that could well be signal."""
    none = np.zeros(len(y), bool)
    if len(y) < _FEWEST:
        return none
    moves = nearest(np.diff(y), period)
    slope = running_median(moves, _WINDOW)
    slope, rows = np.append(slope, slope[-1]), windows(len(y), _WINDOW)
    along = slope[:, None] * (rows - np.arange(len(y))[:, None])
    departure = np.median(np.abs(nearest(y[:, None] - y[rows] + along, period)), axis=1)
    bends, steps = _EXPECTED if expected else _UNASKED
    path = unwrapped(y, times, period)
    calm = running_median(path, min(_WINDOW, len(y) - 1 + len(y) % 2))
    # Where the spikes are all that moves, they must be about as large as the reading itself.
    floor = steps * min(least_move(path), least_move(calm) or max(abs(calm[0]) / 5, 1.0))
    if not expected:
        floor = np.maximum(floor, _SHARE * _nearby(np.ptp, calm))

    spikes = none
    # The second time, the spikes do not count towards what is usual.
    for _ in range(2):
        kept = np.flatnonzero(~spikes)
        rough = np.interp(np.arange(len(y)), kept[1:-1], _roughness(y[kept], period))
        least = np.maximum(bends * rough, floor)
        spikes = _confirmed(departure > least, y, times, slope, least, period)
        if not spikes.any():
            return none
    return spikes if expected or not _are_signal(y, spikes) else none


def _nearby(statistic: Callable[..., np.ndarray], x: Series) -> Series:
    around = windows(len(x), 3 * _BLOCK)[
        np.minimum(np.arange(0, len(x), _BLOCK) + _BLOCK // 2, len(x) - 1)
    ]
    return np.repeat(statistic(x[around], axis=1), _BLOCK)[: len(x)]


def _roughness(y: Series, period: float) -> Series:
    """The usual size of a second difference: nearby, or in the whole log if that is more."""
    middle = functools.partial(np.quantile, q=0.5, method="lower")
    sizes = np.abs(nearest(np.diff(y, 2), period))
    if len(sizes) < 8:
        # One spike is in half of so few.
        return np.full(len(sizes), 2 * middle(np.abs(nearest(np.diff(y), period))))
    return np.maximum(_nearby(middle, sizes), middle(sizes))


def _confirmed(
    spikes: np.ndarray, y: Series, times: Series, slope: Series, least: Series, period: float
) -> Bool[np.ndarray, " T"]:
    """Candidates that fail join the others, until all that are left pass."""
    rows = np.arange(len(y))
    while spikes.any() and (~spikes).sum() > 2:
        kept = rows[~spikes]
        line = unwrapped(y[kept], times[kept], period)
        beyond = rows - np.clip(rows, kept[0], kept[-1])
        size = np.abs(nearest(y - np.interp(rows, kept, line) - slope * beyond, period))
        # At an end nothing comes back, so it takes far more.
        passes = size > np.where(
            beyond == 0, least, 3 * least + min(np.ptp(line), period or np.inf) / 4
        )
        if passes[spikes].all():
            # The move across each gap, and the ones before and after it.
            gap = np.searchsorted(kept, rows)
            around = np.clip(gap[:, None] + np.arange(-2, 1), 0, len(kept) - 2)
            unrest = np.abs(np.diff(line)[around] - slope[:, None] * np.diff(kept)[around]).max(1)
            lengths = np.diff(kept, prepend=-1, append=len(y))[gap] - 1
            brief = (lengths <= _LONGEST_BURST) | (size > 3 * np.ptp(line) + 3 * least)
            passes = brief & (unrest < 0.25 * size + 0.3 * least)
        if passes[spikes].all():
            return spikes
        spikes = spikes & passes
    return np.zeros_like(spikes)


def _are_signal(y: Series, spikes: Bool[np.ndarray, " T"]) -> bool:
    """A coarse sensor's next levels, events that rise from zero as rain does, or a short season."""
    rest, values, apart = y[~spikes], y[spikes], np.diff(np.unique(y))
    if len(apart) == 1 and spikes.sum() > max(len(y) / 10, 1):
        return True
    if 1 < len(apart) < 12 and apart.max() < 2.1 * apart.min():
        return True
    if y.min() == 0 and np.mean(rest == 0) > 0.5:
        return True
    gaps = np.diff(np.flatnonzero(spikes))
    if len(gaps) < 3 or np.ptp(values) == 0 or np.ptp(y) > 10 * np.ptp(rest):
        return False
    return 2 < gaps.min() <= _LONGEST_SEASON and not (gaps % gaps.min()).any()
