"""The rows after which a signal jumps.

A jump is a rare large step of the level's noise. One pass of the smoother gives, for every row at
once, what the likelihood would gain by a jump there (de Jong and Penzer's shock statistic). Jumps
that pay for their prior are added, the others are dropped, the model is fitted again, and so on.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqgsf._estimate.detectors.moves import WINDOW, Series, running
from jaxqgsf._estimate.search.likelihood import Likelihood, Posterior
from jaxqgsf._estimate.search.optimise import Fitted
from jaxqgsf._estimate.search.readings import Readings
from jaxqgsf._estimate.search.search import search

# Each round finds the jumps that larger ones hid, and few logs have more layers than this.
_MOST_ROUNDS = 8
# A jump's variance is this many times its square, so that its prior hardly shrinks it.
_ROOM = 4
# That prior is then about this much denser, in nats, than one that did not know the size.
_COST_OF_A_SIZE = 0.5
# A jump is taken as certain, which it is not unless it leads by this much.
_LEAD = 4
# So many rows give the size of their noise to about a fifth.
_STRETCH = 32


class Choice(NamedTuple):
    """Readings with their jumps, the candidates for them, and the best one on the whole log."""

    readings: Readings
    fits: list[Fitted]
    posterior: Posterior
    score: float


Search = Callable[[Readings], list[Fitted]]


def choice_for(readings: Readings, fit: Search) -> Choice | None:
    """None if no model can be fitted."""
    fits = fit(readings)
    if not fits or (posterior := Likelihood(readings).posterior(fits[0].signal)) is None:
        return None
    rows = np.flatnonzero(readings.seen)
    count, places = np.count_nonzero(readings.at(rows).jumps), len(rows) - 1
    # Any k places are alike, and k has a prior that falls as 1 / k**2.
    ways = math.lgamma(places + 1) - math.lgamma(count + 1) - math.lgamma(places - count + 1)
    cost = fits[0].penalty + ways + 2 * math.log(count + 1) + _COST_OF_A_SIZE * count
    return Choice(readings, fits, posterior, posterior.log_likelihood.sum() - cost)


def with_jumps(readings: Readings, smooth: Choice | None, fit: Search) -> Choice | None:
    """The better of `smooth`, which has no jumps, and what `fit` gives with the likeliest ones."""
    rows = np.flatnonzero(readings.seen)
    own = readings.at(rows)
    if len(rows) < 3:
        return smooth
    # A model that was fitted without jumps takes many large ones for noise, so those come first:
    # moves of seven deviations, by the median move or, if most may be jumps, by a lower quantile.
    moves = np.append(np.diff(own.centres), 0)
    sizes = np.abs(moves - running(np.median, moves, WINDOW))
    large = sizes > 1.5 * own.step + 7 * np.median(sizes)
    smaller = sizes > 1.5 * own.step + 15 * np.quantile(sizes, 0.25)
    if smaller.sum() > np.count_nonzero(moves) / 3:
        # What often skips levels, and otherwise holds still, may jump to the next level too.
        smaller = np.abs(moves) > own.step / 2 + 15 * np.quantile(sizes, 0.25)
    starts = [_ROOM * moves**2 * large]
    if smooth is not None and not large.any():
        starts = [_revised(own, *(x[rows] for x in smooth.posterior.shifts))]
    if smaller.sum() > 1.1 * large.sum():
        starts.append(_ROOM * moves**2 * smaller)
    tried = [choice for start in starts for choice in _rounds(own, start)]
    if not tried:
        return smooth
    jumps = _between(max(tried, key=lambda x: x.score).readings.jumps, rows, readings)
    choice = choice_for(dataclasses.replace(readings, jumps=jumps), fit)
    if smooth is None or choice is None:
        return smooth or choice
    lead = choice.score - smooth.score - _gain_by_uneven_noise(smooth, choice)
    return choice if lead > _LEAD else smooth


def _gain_by_uneven_noise(smooth: Choice, choice: Choice) -> float:
    """What `smooth` would gain if each stretch had its own noise, which runs of jumps can mimic."""
    closed = np.isfinite(smooth.readings.upper - smooth.readings.lower)
    jumps, R = choice.readings.jumps[closed] > 0, smooth.fits[0].signal.R
    noise = (smooth.posterior.output[0] - smooth.posterior.signal[0])[closed]
    runs = np.sum(jumps[1:] & jumps[:-1]) > jumps.sum() / 3
    # Noise that is five times the other model's hides jumps.
    if not runs or len(noise) < 2 * _STRETCH or R / choice.fits[0].signal.R > 25:
        return 0.0
    # By the median, so that the few readings beside a true jump do not count.
    sizes = np.median(noise[: len(noise) // _STRETCH * _STRETCH].reshape(-1, _STRETCH) ** 2, 1)
    sizes = np.maximum(sizes, R / 100)
    return max(-_STRETCH / 2 * np.log(sizes / sizes.mean()).sum() - 3 * len(sizes), 0.0)


def _rounds(own: Readings, jumps: Series) -> Iterator[Choice]:
    """A trend stands for every model here, until the jumps stay where they are."""
    seen: set[bytes] = set()
    while jumps.any() and len(seen) < _MOST_ROUNDS and (key := (jumps > 0).tobytes()) not in seen:
        seen.add(key)
        own = dataclasses.replace(own, jumps=jumps)
        if (choice := choice_for(own, lambda x: search(x, ["trend"]))) is None:
            return
        yield choice
        jumps = _revised(own, *choice.posterior.shifts)


def _revised(own: Readings, slope: Series, curvature: Series) -> Series:
    """The jumps' variances, after one round. Of neighbours that compete, only one changes."""
    present, curvature = own.jumps > 0, np.maximum(curvature, 1e-300)
    # The square of each shift over its standard error, if the row itself had no jump. Beside a jump
    # of a million deviations the difference is rounding error, and the floor keeps the jump.
    squares = np.maximum(slope**2 / curvature / np.maximum(1 - curvature * own.jumps, 1e-4), 1)
    gain = (squares - np.log(_ROOM * squares) - 1 / _ROOM) / 2 - _COST_OF_A_SIZE
    gain -= math.log(max(len(slope) / (present.sum() + 1) - 1, 1))
    added = ~present & (gain > 0) & (gain >= running(np.max, np.where(present, 0, gain), 7))
    dropped = present & (gain < 0) & (gain <= running(np.min, np.where(present, gain, 0), 7))
    size = np.minimum(np.abs(slope) / curvature, np.ptp(own.centres) + own.step)
    jumps = np.where(added | (present & ~dropped), _ROOM * size**2, 0)
    return np.append(jumps[:-1], 0)


def _between(jumps: Series, rows: np.ndarray, readings: Readings) -> Series:
    """Jumps between a sensor's own rows, on all of the log's.

    With even times a jump may lie anywhere in a gap. With uneven ones the log is taken to report on
    change, so that the jump comes just before the reading that shows it.
    """
    every, lengths = np.zeros(len(readings.jumps)), np.diff(rows)
    if readings.tick is None:
        every[rows[0] : rows[-1]] = np.repeat(jumps[:-1] / lengths, lengths)
    else:
        every[rows[1:] - 1] = jumps[:-1]
    return every
