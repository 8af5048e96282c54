"""Readings that wrap, with no model given: their period, and the turn that each is on."""

import math

import numpy as np
from jaxtyping import Float

ANGLES = (360.0, 2 * math.pi)
# Binary and decimal counters, and 16 bits of tenths, hundredths or thousandths.
_COUNTERS = (
    *(2.0**k for k in range(8, 33)),
    *(10.0**k for k in range(3, 10)),
    65.536,
    655.36,
    6553.6,
)
# The share of the readings that may lie outside a period's range, as junk.
_OUTSIDE = 0.1

Series = Float[np.ndarray, " T"]


def nearest(x: np.ndarray, period: float) -> np.ndarray:
    """Differences, the short way round. A period of 0 is none."""
    return x - period * np.rint(x / period) if period else x


def least_move(y: Series) -> float:
    """About the step of a coarse sensor, whatever a few stray readings are; 0 if it never moves."""
    moves = np.abs(np.diff(y))
    moves = moves[moves > 1e-9 * np.abs(y[1:])]
    return float(np.quantile(moves, 0.2, method="lower")) if moves.size else 0.0


def running_median(x: Series, width: int) -> Series:
    return np.median(x[windows(len(x), width)], axis=1)


def windows(count: int, width: int) -> np.ndarray:
    """The rows around each row. Near an end they lie to one side of it."""
    width = min(width, count)
    return np.clip(np.arange(count) - width // 2, 0, count - width)[:, None] + np.arange(width)


def unwrapped(y: Series, times: Series, period: float) -> Series:
    """From the first reading's turn. What only ever moves one way keeps its pace through a gap."""
    if not period or len(y) < 2:
        return y
    moves, intervals = nearest(np.diff(y), period), np.diff(times)
    expected = np.zeros_like(moves)
    if abs(np.sign(moves).sum()) > 0.8 * len(moves):
        expected = intervals * running_median(
            moves / np.where(intervals > 0, intervals, np.inf), 21
        )
    return y - period * np.cumsum(np.append(0, np.rint((np.diff(y) - expected) / period)))


def start_of(y: Series, period: float) -> float | None:
    """Where a turn begins, if the readings keep to one from 0 or from half a period below it."""
    for start in (0.0, -period / 2):
        beyond = _beyond(y, start, period)
        outside = beyond > 0
        # Junk is brief, and seldom just misses the range.
        lasting = running_median(outside.astype(float), 11).mean() if outside.any() else 0
        if outside.mean() <= _OUTSIDE and max(lasting, np.mean(outside & (beyond < 0.1))) < 0.01:
            return start
    return None


def infer_period(y: Series, times: Series) -> float:
    """The period of an angle or a counter, if the readings pass through its end; else 0."""
    farthest = np.abs(np.diff(y)).max(initial=0)
    for period in sorted(x for x in (*ANGLES, *_COUNTERS) if x < 2 * farthest):
        if (start := start_of(y, period)) is None:
            continue
        inside = _beyond(y, start, period) <= 0
        if _wraps(y[inside], times[inside], period):
            return period
    return 0.0


def _beyond(y: Series, start: float, period: float) -> Series:
    """How far outside a turn, in periods. Both of its ends count, and pi may be printed rounded."""
    return np.abs((y - start) / period - 0.5) - 0.5 - (0.003 if period == 2 * math.pi else 1e-12)


def _wraps(y: Series, times: Series, period: float) -> bool:
    """Whether the leaps across the range are ordinary moves, if they are taken the short way."""
    leaps = np.abs(np.diff(y)) > period / 2
    if not leaps.any():
        return False
    moves = nearest(np.diff(y), period)
    nearby = moves[windows(len(moves), 21)[leaps]]
    pace = np.median(nearby, axis=1)
    usual = 4 * np.quantile(np.abs(nearby - pace[:, None]), 0.7, axis=1, method="lower")
    # Where nothing else moves, a heading may still do so by a few degrees.
    step = least_move(np.cumsum(np.append(0, moves[~leaps]))) or 3.0 * (period == 360)
    stretch = np.diff(times)[leaps] / (np.median(np.diff(times)) or math.inf)
    surprise = np.abs(nearest(moves[leaps] - pace * np.maximum(stretch, 1), period))
    allowed = usual + 2 * step
    ordinary = surprise <= np.minimum(allowed, period / 3)
    # A glitch leaps there and back, and speaks neither way. Nor does a leap across a gap.
    lasting = nearest((moves[windows(len(moves), 7)[leaps]] - pace[:, None]).sum(1), period)
    glitches = (surprise > 5 * allowed) & (np.abs(lasting) < surprise / 4)
    if ordinary.sum() <= 1.5 * np.sum(~ordinary & ~glitches & (stretch < 3)):
        return False
    path = np.cumsum(np.append(0, moves))
    if period in ANGLES:
        # A few coarse levels that happen to fill the range do not divide it evenly.
        parts = period / (least_move(path) or math.inf)
        return parts > 30 or (parts > 7 and abs(parts - round(parts)) < 0.01)
    # A switch between the ends of a converter's range never travels.
    travels = np.ptp(path) > 8 * np.quantile(np.abs(moves), 0.8) + 16 * step
    counts = len(y) > 4 and (moves > 0).all()
    return bool(counts or (travels and len(np.unique(y)) > 8))
