"""Outliers, by the likelihood of each brief excursion from the readings around it.

An excursion is either outliers, which fall anywhere, soon end and leave the signal where it was; or
it is the signal's own, as ordinary moves or as an event. An event is rare unless the signal is seen
to jump as far at other times. Costs are minus log-likelihoods, over that of no move at all.
"""

import math

import numpy as np
from jaxtyping import Bool

from jaxqgsf._estimate.detectors.moves import (
    WINDOW,
    Series,
    least_move,
    nearest,
    residuals,
    running,
    unwrapped,
)

# Until a log shows more. An outlier must then be about 7 deviations of the noise or 5 steps away.
_OUTLIER_RATE = 1e-4
# A brief event of a new size is taken to be rarer, by enough for one odd move beside an outlier.
_EVENT_RATE = _OUTLIER_RATE / 55
# In scales. Gaussian noise never moves so far, and keeps 98% of its moves within the second.
_JUMP, _GAUSSIAN_TAIL = 10, 2.5
# The chance that a fault lasts another reading. Four equal outliers are then the most in a row.
_PERSISTENCE = 0.29
# In a log that reports on change, a sensor is taken to be asked at least this often, in seconds.
_SLOWEST_POLL = 15.0
# Peaks that recur evenly within this many rows are a season: a day of the month, at most.
_LONGEST_SEASON = 31
# A longer log is taken in pieces, to bound the memory.
_MOST_ROWS = 2**16


def find_outliers(y: Series, times: Series, period: float, rate: float) -> Bool[np.ndarray, " T"]:
    """`rate` is the probability of an outlier, if the user gave one, and else NaN."""
    if len(y) > _MOST_ROWS:
        # The halves overlap, so that no row is judged at a false end.
        middle = len(y) // 2
        halves = slice(middle + WINDOW), slice(middle - WINDOW, None)
        first, second = (find_outliers(y[x], times[x], period, rate) for x in halves)
        return np.append(first[:middle], second[WINDOW:])
    outliers, moves, expected = np.zeros(len(y), bool), nearest(np.diff(y), period), rate > 0
    if len(y) < WINDOW // 2 or not moves.any():
        return outliers
    path = unwrapped(y, times, period)
    calm = running(np.median, path, min(WINDOW, (len(y) - 1) | 1))
    # Where the outliers are all that moves, they must be about as large as the reading itself.
    step = min(least_move(path), least_move(calm) or max(abs(calm[0]) / 5, 1.0))
    residual, scale = residuals(moves, times, step)
    held, jumps = _readings_held(times), np.empty(0)
    # The first round shows how common outliers are, how far the signal itself jumps, and
    # whether its other moves have heavy tails, of which the outliers would be only the end.
    for _ in range(2):
        chance = max(rate if expected else _OUTLIER_RATE, outliers.mean())
        excursions = _excursions(y, period, residual, scale, held, jumps, chance, expected)
        outliers = _without_shoulders(_best_apart(excursions, len(y)), residual, scale)
        if not outliers.any():
            return outliers
        if not (expected or period) and _are_signal(y, outliers, len(jumps) > 1):
            return np.zeros(len(y), bool)
        sizes = np.where(outliers[1:] | outliers[:-1], 0, np.abs(residual) / scale)
        lasting = running(np.ptp, calm, 4)[:-1] > np.abs(residual) / 2
        jumps = np.sort(np.abs(residual)[lasting & (sizes > _JUMP / 2)])
        scale = scale * max(np.quantile(sizes * (sizes < _JUMP), 0.98) / _GAUSSIAN_TAIL, 1) ** 2
    return outliers


def _readings_held(times: Series) -> Series:
    """How many readings each row stands for: one, unless the log reports on change."""
    intervals = np.append(np.diff(times), 0)
    usual = np.median(intervals[:-1])
    regular = (intervals < 1.5 * usual) & (usual < 1.5 * intervals)
    polled = regular & np.append(True, regular[:-1]) & (regular.mean() > 0.6)
    poll = min(np.quantile(intervals[:-1], 0.2), _SLOWEST_POLL) or usual or np.inf
    return np.where(polled, 1, np.maximum(intervals / poll, 1))


def _excursions(
    y: Series,
    period: float,
    residual: Series,
    scale: Series,
    held: Series,
    jumps: Series,
    rate: float,
    expected: bool,
) -> list[tuple[int, int, float]]:
    """The end, the start and the log-odds of each run of rows that is likelier to be outliers.

    `jumps` has the sizes of the lasting jumps, in order. A last row is in no run,
    since nothing shows that the signal came back.
    """
    runs, large = [], np.flatnonzero(np.abs(residual) > 2 * scale)
    for length in range(1, WINDOW // 2 + 1):
        # A sensor may be wrong as it starts, but 0 is what is read before a device is on.
        start = large[large + 1 >= length + (y[0] == 0)] + 1 - length
        rows = start[:, None] + np.arange(length)
        moves = np.column_stack([np.where(start, residual[start - 1], 0), residual[rows]])
        unit = scale[rows].min(1)
        costs, size = np.abs(moves) / unit[:, None], np.abs(moves[:, -1])
        anywhere = np.log(np.maximum(np.ptp(y) / (2 * unit), 1))
        across = np.where(start, np.abs(nearest(moves.sum(1), period)) / unit, 0)
        # A lasting jump of a third to three times the size counts as two events of this kind.
        alike = np.searchsorted(jumps, 3 * size) - np.searchsorted(jumps, size / 3)
        events = _EVENT_RATE + 2 * alike / len(y)
        event = anywhere - np.log(events * (_OUTLIER_RATE if expected else 1))
        event += np.minimum(np.column_stack([costs[:, 1:-1], across]), anywhere[:, None]).sum(1)
        # The first row has one neighbour, and may be the end of something, so it needs more.
        signal = np.minimum(costs.sum(1) / np.where(start, 1, 2), event)
        changes = np.count_nonzero(np.diff(y[rows]), axis=1)
        faulty = (1 + changes) * anywhere - math.log(rate)
        faulty -= (held[rows].sum(1) - 1 + changes) * math.log(_PERSISTENCE)
        odds = signal - faulty - across
        start, odds = start[odds > 0], odds[odds > 0]
        runs += zip((start + length).tolist(), start.tolist(), odds.tolist(), strict=True)
    return sorted(runs)


def _best_apart(runs: list[tuple[int, int, float]], count: int) -> Bool[np.ndarray, " T"]:
    """The runs, in the order of their ends, that do not touch and have the greatest sum of odds."""
    chosen, best = np.zeros(count, bool), [0.0]
    before = np.searchsorted([x[0] for x in runs], [x[1] for x in runs])
    for (_, _, odds), earlier in zip(runs, before, strict=True):
        best.append(max(best[-1], best[earlier] + odds))
    at = len(runs)
    while at:
        if taken := best[at] > best[at - 1]:
            chosen[runs[at - 1][1] : runs[at - 1][0]] = True
        at = before[at - 1] if taken else at - 1
    return chosen


def _without_shoulders(outliers: np.ndarray, residual: Series, scale: Series) -> np.ndarray:
    """A run whose neighbours are on their way up to it, or down from it, is the top of a peak."""
    edges = np.flatnonzero(np.diff(outliers, prepend=False, append=False)).reshape(-1, 2)
    beside = np.where(outliers[1:] | outliers[:-1], 0, np.abs(residual) - 2 * scale)
    shoulders = beside[np.clip(edges + np.array([-2, 0]), 0, len(beside) - 1)].max(1)
    for start, end in edges[shoulders > np.abs(residual[edges[:, 1] - 1]) / 4]:
        outliers[start:end] = False
    return outliers


def _are_signal(y: Series, outliers: Bool[np.ndarray, " T"], switched: bool) -> bool:
    """What only the excursions together can show. A `switched` signal has lasting jumps."""
    rest, values, apart = y[~outliers], y[outliers], np.diff(np.unique(y))
    idle = np.mean(rest == y.min())
    if (idle > 0.5 and y.min() == 0) or (idle > 0.25 and values.max() <= rest.max()):
        return True  # They rise from nothing, as rain does, or from idle to where it often is.
    if len(apart) < 12 and apart.max() < 2.1 * apart.min():
        # They are a coarse sensor's next levels.
        return len(apart) > 1 or len(values) > max(len(y) / 10, 1)
    if np.ptp(values) == 0:
        return False  # They are one code.
    moves, own = np.abs(np.diff(y)), outliers[1:] | outliers[:-1]
    usual, rivals = np.median(rest), moves[~own] > np.median(moves[own]) * 0.7
    if rivals.sum() > 2 * own.sum() + 4:
        return True  # The signal itself moves as far, and more often.
    alike = np.quantile(np.abs(values - np.median(values)), 0.7) < abs(values.mean() - usual) / 10
    if y.min() >= 0 and values.min() > 3 * usual and (alike or switched):
        return True  # They are loads that are briefly on.
    if len(values) > len(y) / (20 if alike else 4):
        return True  # They are too many to be faults.
    gaps = np.diff(np.flatnonzero(outliers))
    even = len(gaps) > 2 and 2 < gaps.min() <= _LONGEST_SEASON and not (gaps % gaps.min()).any()
    return bool(even and np.ptp(y) <= 10 * np.ptp(rest))
