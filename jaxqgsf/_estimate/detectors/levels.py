"""Recovering a quantizer from its readings, which were rounded again when they were printed."""

import math

import numpy as np
from jaxtyping import Bool, Float

from jaxqgsf._estimate.detectors.moves import run_edges

# The two closest readings may be this many steps apart.
_DIVISORS = range(1, 9)
# One column in a thousand may show a lattice by chance.
_LOG_ODDS = math.log(1e3)
# The share of the readings that must lie on a lattice for the rest to be strays.
_USUAL = 0.75
# In steps: a little under the quarter step beyond which a reading is rejected.
_WITHIN = 0.24


def infer_quantizer(
    values: Float[np.ndarray, " T"], *, strays: bool = False
) -> tuple[float, float, float, float]:
    """The step, offset, low and high of a uniform quantizer that gives `values`, in time order.

    The step is 0 if they lie on no lattice, and a limit is infinite unless they clearly saturate.
    Step and offset belong together: neither should be rounded further. With `strays`, a few values
    may lie off the lattice. A binary sensor saturates at both of its readings.
    """
    values = np.asarray(values, dtype=np.float64).reshape(-1)
    values = values[np.isfinite(values)]
    levels = np.unique(values)
    if len(levels) < 2 or not 1e-100 < np.abs(levels).max() < 1e100:
        return 0.0, 0.0, -math.inf, math.inf
    if len(levels) == 2 and levels[1] >= 1 and (levels[0] == 0 or levels.tolist() == [-1, 1]):
        low, high = levels.tolist()
        return high - low, low, low, high
    step, offset = _lattice(levels, len(values))
    if strays and (usual := _usual_lattice(values)):
        step, offset, _ = usual

    def snapped(level: float) -> float:
        if not step:
            return float(level)
        return float(f"{offset + round((level - offset) / step) * step:.15g}")

    low = snapped(levels[0]) if _saturates(values - levels[0], step) else -math.inf
    high = snapped(levels[-1]) if _saturates(levels[-1] - values, step) else math.inf
    return step, offset, low, high


def stray_readings(values: Float[np.ndarray, " T"]) -> Bool[np.ndarray, " T"]:
    """The few values that lie off the lattice of all the others."""
    seen, strays = np.isfinite(values), np.zeros(len(values), bool)
    if seen.any() and (usual := _usual_lattice(values[seen])):
        strays[seen] = usual[2]
    return strays


def _usual_lattice(
    values: Float[np.ndarray, " T"],
) -> tuple[float, float, Bool[np.ndarray, " T"]] | None:
    """A step and an offset that most values keep to, but not all; and those that do not."""
    levels, counts = np.unique(values, return_counts=True)
    if not 2 < len(levels) < _USUAL * len(values) or not 1e-100 < np.abs(levels).max() < 1e100:
        return None
    finest, _ = _lattice(levels, len(values))
    crowded = finest and len(levels) > 0.8 * (np.ptp(levels) / finest + 1)
    by_count = np.argsort(-counts, kind="stable")
    shares = np.cumsum(counts[by_count]) / len(values)
    # The lattice shows in the commonest levels, or in those with the fewest decimals.
    cores = [np.sort(by_count[: np.searchsorted(shares, x) + 1]) for x in (_USUAL, 0.95)]
    cores += [np.flatnonzero(np.isclose(levels.round(d), levels, 2e-7, 0)) for d in range(4)]
    best = None
    for core in cores:
        if not 1 < len(core) < len(levels) or counts[core].sum() < _USUAL * len(values):
            continue
        step, offset = _lattice(levels[core], int(counts[core].sum()))
        # Any two levels lie on a lattice, which counts only if it is that of the decimals.
        if step <= 1.5 * (best[0] if best else finest) or (len(core) == 2 and step not in (1, 0.1)):
            continue
        position = (values - offset) / step
        misfit = np.abs(position - np.rint(position))
        off = misfit > min(1.5 * misfit[np.isin(values, levels[core])].max() + 1e-3, _WITHIN)
        # A finer sensor that rests at round values passes through the others on its way.
        direct = np.sum(~off[1:] & ~off[:-1] & (np.abs(np.rint(np.diff(position))) == 1))
        visits = np.sum(off[1:] & ~off[:-1])
        # Or it flickers by one of its own steps about levels that happen to be evenly spaced.
        flickers = visits > 2 and step > 2.5 * finest > 2 * step * misfit.max()
        passing = flickers or direct < max(2, visits / 2) or (crowded and off.mean() > 0.05)
        if off.any() and not passing:
            best = step, offset, off
    return best


def between_levels(
    values: Float[np.ndarray, "T *p"], step: Float[np.ndarray, " *p"], offset: np.ndarray
) -> Bool[np.ndarray, "T *p"]:
    """Which values are too far from every level for a quantizer to take them."""
    position = (values - offset) / np.where(step > 0, step, np.inf)
    return np.abs(position - np.rint(position)) > _WITHIN


def _lattice(levels: Float[np.ndarray, " L"], count: int) -> tuple[float, float]:
    levels = _before_float32(levels)
    decimals, error = _print_precision(levels)
    gaps = np.diff(levels)
    printed = 0.0, 0.0
    if decimals is not None:
        whole = np.rint(levels * 10.0**decimals).astype(np.int64)
        unit = int(np.gcd.reduce(np.diff(whole)))
        # Digits so fine that neighbouring levels hardly occur are no quantizer worth modelling.
        if unit and np.mean(np.diff(whole) == unit) >= 0.2 and (count > len(levels) or count > 3):
            printed = unit / 10**decimals, int(whole[0]) % unit / 10**decimals
            if unit > 2:
                return printed
    # Readings that differ only by arithmetic noise are one level.
    gaps = gaps[gaps > 1e-12 * np.abs(levels).max()]
    if not gaps.size:
        return printed
    closest = float(gaps[gaps <= gaps.min() + 2.02 * error].mean())
    for divisor in _DIVISORS:
        guess = closest / divisor
        if guess < 4.4 * error:
            break
        # A value falls within `error` of a lattice by chance with odds 2 * error / step, and two
        # are spent on the fit. Readings that keep recurring speak for their spacing too.
        log_odds = (len(levels) - 2) * math.log(guess / (2 * error)) - math.log(divisor)
        recurring = divisor == 1 and count >= 3 * len(levels) and not printed[0]
        if (log_odds > _LOG_ODDS or recurring) and (fitted := _fit(levels, guess, error)):
            return fitted
    return printed


def _before_float32(levels: Float[np.ndarray, " L"]) -> Float[np.ndarray, " L"]:
    """Short decimals, if these are their float32 values printed with more digits: 21.299999."""
    printed, error = _print_precision(levels)
    # Six digits always survive float32, and two more must have been printed for it to show.
    most = min(5 - math.floor(math.log10(np.abs(levels).max())), (printed or 14) - 2)
    for decimals in range(1, most + 1) if printed != 0 else ():
        short = levels.round(decimals)
        # A conversion in float32, such as a product with 0.1, may be a further unit off.
        if (np.abs(short - levels) <= error + 1.2e-7 * np.abs(levels).max()).all():
            return np.unique(short) if np.ptp(short) else levels
    return levels


def _print_precision(levels: Float[np.ndarray, " L"]) -> tuple[int | None, float]:
    """The decimals that were printed, if few, and the largest error that printing made."""
    largest = float(np.abs(levels).max())
    top = math.floor(math.log10(largest))
    with np.errstate(over="ignore"):
        single = bool((levels.astype(np.float32) == levels).all())

    def are_whole(scaled: np.ndarray) -> bool:
        slack = 2e-7 if single and np.abs(scaled).max() < 1e5 else 1e-14
        return bool((np.abs(scaled - np.rint(scaled)) <= slack * np.abs(scaled) + 1e-12).all())

    choices = range(max(0, -top), max(12 - top, 1) if top < 15 else 0)
    decimals = next((d for d in choices if are_whole(levels * 10.0**d)), None)
    error = largest * (1e-7 if single else 1e-13) if decimals is None else 0.5 * 10.0**-decimals
    # With a fixed count of significant digits, the largest readings have the fewest decimals.
    sizeable = levels[np.abs(levels) > 1e-12 * largest]
    mantissas = sizeable / 10.0 ** np.floor(np.log10(np.abs(sizeable)))
    if np.sum(np.abs(levels) >= 10.0**top) >= 5:
        digits = next((d for d in range(2, 12) if are_whole(mantissas * 10.0**d)), None)
        if digits is not None:
            error = max(error, 0.5 * 10.0 ** (top - digits))
    return decimals, error


def _fit(levels: Float[np.ndarray, " L"], step: float, error: float) -> tuple[float, float] | None:
    gaps = np.diff(levels)
    # Short gaps are counted safely with a rough step, and sharpen it for the longer ones.
    for reach in 2.0 ** np.arange(25):
        counts = np.rint(gaps / step)
        short = counts <= reach
        if counts[short].sum():
            step = gaps[short].sum() / counts[short].sum()
        if short.all():
            break
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
    centred = index - index.mean()
    if not centred.any():
        return None
    step = float(centred @ (levels - levels.mean()) / (centred @ centred))
    spread = np.ptp(levels - index * step) / 2
    if spread > 1.5 * error:
        return None
    # The shortest numbers that fit nearly as well as the best ones.
    allowed = min(max(1.02 * error, 1.1 * spread), _WITHIN * step)
    for digits in range(1, 18):
        short_step = float(f"{step:.{digits}g}")
        rest = levels - index * short_step
        middle = float(rest.max() + rest.min()) / 2
        places = digits - math.floor(math.log10(step))
        for offset in (0.0, round(middle, places)):
            nearest = offset + np.rint((middle - offset) / short_step) * short_step
            if np.abs(rest - nearest).max() <= allowed:
                return short_step, offset
    return None


def _saturates(distance: Float[np.ndarray, " T"], step: float) -> bool:
    """Whether readings pile up at distance 0 from an extreme, having run into it at speed.

    A signal that comes to rest, or turns round, slows down first, and so also crowds the levels
    next to the extreme. One that merely starts from rest never arrives. One visit is enough where
    there are many levels, if the signal leaves again or its noise stops.
    """
    band = max(step, distance.max() / 50)
    at_limit = distance <= step / 2
    arrivals = np.sum(at_limit[1:] & ~at_limit[:-1])
    if not arrivals or distance.max() < (4.5 if arrivals > 1 else 8.5) * band:
        return False
    # What jumps between levels rests at the outermost too.
    moves = np.abs(np.diff(distance))
    if moves.max() > max(distance.max() / 4, 5 * np.median(moves[~at_limit[:-1]]) + 2 * step):
        return False
    if _halts_on_the_way(distance, step):
        return False
    if arrivals == 1 and not (at_limit[:-1] & ~at_limit[1:]).any():
        bends = np.abs(np.diff(distance[~at_limit], 2))
        if not bends.size or np.median(bends) <= max(1.5 * step, band / 100):
            return False
    # A fine sensor that came to rest by itself would linger at the last levels before that one.
    last = np.unique(distance[~at_limit & (distance <= band)], return_counts=True)[1]
    if len(last) >= 3 and band > 10 * step and at_limit.sum() >= 10 * last.max():
        return True
    edge = step / 2
    near = np.sum(~at_limit & (distance <= edge + 2 * band)) / 2
    reach = min(6, int(distance.max() / band) - 3)
    far = np.sum((distance > edge + 2 * band) & (distance <= edge + (2 + reach) * band)) / reach
    return bool(at_limit.sum() >= max(10, 4 * near, 4 * far) and 0 < near <= 1.7 * far)


def _halts_on_the_way(distance: Float[np.ndarray, " T"], step: float) -> bool:
    """Whether it also stops dead between its extremes, as a set point that ramps and holds does."""
    edges = run_edges(distance)
    long = np.diff(edges) >= 12
    starts, lengths = edges[:-1][long], np.diff(edges)[long]
    held, before = distance[starts], distance[np.maximum(starts - lengths // 4, 0)]
    # A signal that turns round within a cell moves by under three steps in that time.
    abrupt = np.abs(held - before) > 4 * step
    return bool((abrupt & (held > step / 2) & (held < distance.max() - step / 2)).any())
