"""What an ordinary move from one reading to the next looks like, with no model given.

Outliers and wrapping are both judged against it. Every log that is read passes through here, so
nothing is made that is many times the size of a column.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

Series = Float[np.ndarray, " T"]

# A median over this many rows is not moved by a burst of five outliers.
WINDOW = 11
# The size of the noise is taken over this many rows, which gives it to about a fifth.
_NOISE_WINDOW = 48
_WINDOWS_AT_ONCE = 2**16


def nearest(x: np.ndarray, period: float) -> np.ndarray:
    """Differences, the short way round. A period of 0 is none."""
    return x - period * np.rint(x / period) if period else x


def least_move(y: Series) -> float:
    """About the step of a coarse sensor, whatever a few stray readings are; 0 if it never moves."""
    sizes = np.abs(np.diff(y))
    sizes = sizes[sizes > 1e-9 * np.abs(y[1:])]
    return float(np.quantile(sizes, 0.2, method="lower")) if sizes.size else 0.0


def running(statistic: Callable[..., Series], x: Series, width: int, stride: int = 1) -> Series:
    """A statistic of the rows around each row. Near an end they lie to one side of it."""
    windows = sliding_window_view(x, min(width, len(x)))[::stride]
    starts = range(0, len(windows), _WINDOWS_AT_ONCE)
    values = np.concatenate([statistic(windows[at:][:_WINDOWS_AT_ONCE], axis=1) for at in starts])
    return values[
        np.clip((np.arange(len(x)) - (width - stride) // 2) // stride, 0, len(values) - 1)
    ]


def run_edges(x: Series) -> Int[np.ndarray, " runs+1"]:
    """The row at which each run of equal values starts, and then the end of the last run."""
    return np.flatnonzero(np.concatenate([[True], x[1:] != x[:-1], [True]]))


def residuals(moves: Series, times: Series, resolution: float) -> tuple[Series, Series]:
    """Each move less the pace around it, and the scale of a Laplace distribution of those.

    Both allow for a gap in the times. The scale is at least `resolution`.
    """
    intervals = np.diff(times)
    stretch = np.maximum(intervals / (np.median(intervals) or np.inf), 1)
    residual = moves - stretch * running(np.median, moves / stretch, WINDOW)
    sizes = np.abs(residual) / stretch
    usual = np.maximum(
        running(np.median, sizes, _NOISE_WINDOW, _NOISE_WINDOW // 3), np.median(sizes)
    )
    if len(moves) < WINDOW:
        # One outlier may be in half of so few moves.
        usual = np.full_like(sizes, np.quantile(sizes, 0.5, method="lower"))
    return residual, stretch * np.maximum(usual / np.log(2), resolution)


def unwrapped(y: Series, times: Series, period: float) -> Series:
    """From the first reading on. What only ever moves one way keeps its pace through a gap."""
    if not period or len(y) < 2:
        return y
    moves, intervals, expected = nearest(np.diff(y), period), np.diff(times), 0.0
    if abs(np.sign(moves).sum()) > 0.8 * len(moves):
        rates = moves / np.where(intervals > 0, intervals, np.inf)
        expected = intervals * running(np.median, rates, 2 * WINDOW - 1)
    return y - period * np.cumsum(np.append(0, np.rint((np.diff(y) - expected) / period)))
