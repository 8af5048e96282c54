"""Whether readings wrap, by the likelihood of their leaps across the range.

If they wrap, a leap is an ordinary move the short way round. If not, it is a jump, and ordinary
moves never cross the end of the range. So a reading that sits by that end and does not cross it
speaks against wrapping, which tells a switch from a heading.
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
)

ANGLES = (360.0, 2 * math.pi)
# Binary and decimal counters, and 16 bits of tenths, hundredths or thousandths.
_COUNTERS = (
    *(2.0**k for k in range(8, 33)),
    *(10.0**k for k in range(3, 10)),
    *(2**16 / 10**k for k in range(1, 4)),
)
# The share of the readings that may lie outside a period's range, as outliers.
_OUTSIDE = 0.1
# Few sensors wrap, and a missed period costs only a jump in the estimate. So these odds are needed.
_LOG_ODDS = math.log(50)
# A vane with eight points is the coarsest. Larger moves do not show which way round they went.
_FEWEST_MOVES_A_PERIOD = 7.5


def infer_period(y: Series, times: Series) -> float:
    """The period of an angle or a counter, if the readings pass through its end; else 0."""
    farthest, odds = np.abs(np.diff(y)).max(initial=0), {0.0: _LOG_ODDS}
    for period in (x for x in (*ANGLES, *_COUNTERS) if x < 2 * farthest):
        if (start := start_of(y, period)) is not None:
            inside = _beyond(y, start, period) <= 0
            odds[period] = _log_odds(y[inside] - start, times[inside], period)
    return max(odds, key=odds.__getitem__)


def start_of(y: Series, period: float) -> float | None:
    """Where the range begins, if the readings keep to one from 0 or from half a period below it."""
    for start in (0.0, -period / 2):
        beyond = _beyond(y, start, period)
        if (outside := beyond > 0).mean() <= _OUTSIDE:
            # Outliers are brief, and seldom just miss the range.
            lasting = running(np.median, outside, WINDOW).mean() if outside.any() else 0
            if max(lasting, np.mean(outside & (beyond < 0.1))) < 0.01:
                return start
    return None


def _beyond(y: Series, start: float, period: float) -> Series:
    """How far outside the range, in periods. Both ends count, and pi may be printed rounded."""
    return np.abs((y - start) / period - 0.5) - 0.5 - (0.003 if period == 2 * math.pi else 1e-12)


def _log_odds(y: Series, times: Series, period: float) -> float:
    """Of wrapping against jumping, for readings from 0 to `period`."""
    leaps, moves = np.abs(np.diff(y)) > period / 2, nearest(np.diff(y), period)
    one_way = bool(abs(np.sign(moves).sum()) > max(0.9 * np.count_nonzero(moves), 3))
    if not leaps.any() or not (period in ANGLES or _is_counter(y, moves, period, one_way)):
        return -math.inf
    # Where nothing else moves, a heading may still do so by three degrees.
    least = least_move(moves[~leaps]) or np.abs(moves[~leaps]).max(initial=0) or period / 120
    residual, scale = residuals(moves, times, least)
    if np.median(scale) > period / _FEWEST_MOVES_A_PERIOD:
        return -math.inf
    # A leap's density is that of the other moves near it, and of one more with Laplace's. Those
    # of nearly half a period may be the same jump as the leap, and do not count.
    own, others = residual[leaps] / scale[leaps], (residual / scale)[~leaps]
    near = _count_within(others[np.abs(moves[~leaps]) < period / 3], own, 0.75)
    density = (near / 1.5 + np.exp(-np.abs(own)) / 2) / (len(others) + 1) / scale[leaps]
    # What wraps may jump too, as often as another move is far from ordinary.
    jumps = (np.sum(np.abs(others) > 5) + 0.5) / len(moves)
    # A vane has a direction that prevails, and reads 0 in a calm, so its landings prove nothing.
    is_vane = period in ANGLES and not one_way
    landing = 1 / period if is_vane else _density_of_landing(y, leaps, scale, period)
    gains = np.log((density + min(jumps, leaps.mean()) / period) / (leaps.mean() * landing))
    stayed, moves = y[:-1][~leaps], np.sort(moves)
    within = np.searchsorted(moves, period - stayed, "right") - np.searchsorted(moves, -stayed)
    return float(gains.sum() + np.log(np.maximum(within, 1) / len(moves)).sum())


def _density_of_landing(
    y: Series, leaps: Bool[np.ndarray, " T"], scale: Series, period: float
) -> Series:
    """Of where each leap ends, if it is a jump: anywhere, near the end of another, or just on it.

    A switch returns to its levels, and a meter is reset to 0, which counts as one more such end.
    """
    ends, step = y[1:][leaps], np.diff(np.unique(y)).min()
    width = np.maximum(2 * scale[leaps], step)
    same = (_count_within(np.append(ends, 0), ends, step / 2) - 1) / step
    near = (_count_within(ends, ends, width / 2) - 1) / width
    return (1 / period + (same + near) / len(ends)) / 3


def _count_within(values: Series, centres: Series, reach: Series | float) -> Series:
    values = np.sort(values)
    return np.searchsorted(values, centres + reach, "right") - np.searchsorted(
        values, centres - reach
    )


def _is_counter(y: Series, moves: Series, period: float, one_way: bool) -> bool:
    """A counter counts one way. An encoder goes both ways, but far, and in whole numbers."""
    if one_way:
        return len(np.unique(y)) > 4
    # A switch between the ends of a converter's range stays within a few moves of them.
    reach = 8 * np.quantile(np.abs(moves), 0.8) + 16 * least_move(np.cumsum(moves))
    return bool(np.ptp(np.cumsum(moves)) > reach and (period % 1 or not (y % 1).any()))
