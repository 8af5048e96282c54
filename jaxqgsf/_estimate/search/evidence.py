"""The likelihood of one sensor's cells under a model from parts, and the smoothed signal.

Both are those of expectation propagation, which respects the cells as a Kalman filter cannot.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqgsf._estimate.search.sweeps import PAIRS, STEPS, Moves, Site, Smoothed, backward, forward
from jaxqgsf._estimate.search.transitions import Pairs, as_pairs, over
from jaxqgsf._model.structural.kinds import Part

# Uneven times count in this many ticks to the usual interval.
TICKS = 1024
_OPEN = 1e150
_MOST_SWEEPS = 40


class Signal(NamedTuple):
    """One sensor's model."""

    parts: tuple[Part, ...]
    R: float


@dataclasses.dataclass(frozen=True)
class Readings:
    """One sensor's cells, with NaN for none, and the inputs.

    Times are whole numbers of ticks. `tick` is one's length, or None if the model counts in steps.
    `held` are the inputs from each time to the next.
    """

    lower: Float[np.ndarray, " T"]
    upper: Float[np.ndarray, " T"]
    ticks: Int[np.ndarray, " T"]
    tick: float | None
    inputs: Float[np.ndarray, "T m"]
    held: Float[np.ndarray, "T m"]

    @property
    def seen(self) -> Bool[np.ndarray, " T"]:
        return ~np.isnan(self.lower)

    @property
    def times(self) -> Float[np.ndarray, " T"]:
        return self.ticks * (self.tick or 1.0)

    @property
    def step(self) -> float:
        """The usual width of a closed cell."""
        widths = self.upper - self.lower
        return float(np.median(widths[np.isfinite(widths)])) if np.isfinite(widths).any() else 0.0

    @property
    def centres(self) -> Float[np.ndarray, " T"]:
        """An open cell's lies half a step inside it, or half a unit if all are open."""
        half = self.step / 2 if np.isfinite(self.upper - self.lower).any() else 0.5
        lower = np.where(np.isinf(self.lower), self.upper - 2 * half, self.lower)
        return (lower + np.where(np.isinf(self.upper), lower + 2 * half, self.upper)) / 2

    def at(self, rows: Int[np.ndarray, " S"]) -> "Readings":
        """Between the rows that are kept, each input is held at its mean."""
        lengths = np.diff(self.ticks, append=self.ticks[-1] + 1)[:, None] + 1e-9
        held = np.add.reduceat(self.held * lengths, rows) / np.add.reduceat(lengths, rows)
        return Readings(
            self.lower[rows], self.upper[rows], self.ticks[rows], self.tick, self.inputs[rows], held
        )


def readings_of(
    lower: Float[np.ndarray, " T"],
    upper: Float[np.ndarray, " T"],
    steps: Int[np.ndarray, " T"] | None,
    seconds: Float[np.ndarray, " T"] | None,
    inputs: Float[np.ndarray, "T m"],
) -> Readings:
    """At even `steps` if there are any, and else at `seconds`."""
    if steps is not None or seconds is None:
        steps = np.arange(len(lower)) if steps is None else steps
        return Readings(lower, upper, steps, None, inputs, inputs)
    intervals = np.diff(np.unique(seconds[~np.isnan(lower)]))
    tick = float(np.median(intervals) if intervals.size else seconds[-1]) / TICKS
    return Readings(lower, upper, np.rint(seconds / tick).astype(np.int64), tick, inputs, inputs)


class Posterior(NamedTuple):
    """Means and variances: of the signal, and of the output, which has the noise too."""

    signal: tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]
    output: tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]
    log_likelihood: Float[np.ndarray, " T"]


class _Pass(NamedTuple):
    smoothed: Smoothed
    gradient: Moves | None
    start: tuple[np.ndarray, np.ndarray]


class Evidence:
    """Scores models on one sensor's readings. Each starts from the sites that the last one left."""

    def __init__(self, readings: Readings) -> None:
        self.readings, seen = readings, readings.seen
        self.padding = -len(seen) % STEPS
        centres = np.where(seen, readings.centres, np.nanmean(readings.centres))
        edges = np.where(seen, [readings.lower - centres, readings.upper - centres], [[-1], [1]])
        cells = np.clip([*edges, edges[1] - edges[0], seen], -_OPEN, _OPEN).T
        self.cells = np.vstack([cells, np.tile([-1, 1, 2, 0], (self.padding, 1))])
        self.centres = self._padded(centres)
        intervals = self._padded(np.diff(readings.ticks, append=readings.ticks[-1]))
        self.intervals, self.which = np.unique(intervals, return_inverse=True)
        self.held, self.inputs = (
            self._padded(np.column_stack([u, np.ones(len(u))]))
            for u in (readings.held, readings.inputs)
        )
        self.sites: Site | None = None

    def _padded(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.zeros((self.padding, *x.shape[1:]), x.dtype)])

    def slopes(
        self, signals: Sequence[Signal], tolerance: float = 0.1
    ) -> tuple[float, Float[np.ndarray, " P"]]:
        """The first model's log-likelihood, and to first order how much more each other one has.

        They must have the same parts. It is NaN if the sweeps fail.
        """
        pairs = as_pairs([x.parts for x in signals], self.readings.tick is not None, self._m)
        A, Q, driven = over(pairs, self.intervals, self.readings.tick)
        R = np.array([x.R for x in signals])
        found = self._settle(pairs, A[0], Q[0], driven[0], R[0], tolerance, True)
        if found is None or found.gradient is None:
            return np.nan, np.full(len(signals) - 1, np.nan)
        (r, N), smoothed = found.start, found.smoothed
        order = np.argsort(self.which, kind="stable")
        firsts = np.searchsorted(self.which[order], np.arange(len(self.intervals)))
        of_A, of_Q, of_driven = (
            np.add.reduceat(x[order], firsts)
            for x in (*found.gradient[:2], found.gradient.drift[:, :, None] * self.held[:, None])
        )
        terms = [
            (A, of_A),
            (Q, of_Q),
            (driven, of_driven),
            (pairs.direct, smoothed.pull @ self.inputs),
            (R, 0.5 * np.sum(smoothed.pull**2 - smoothed.squeeze)),
            (pairs.mean, r),
            (pairs.cov, 0.5 * (np.outer(r, r) - N)),
        ]
        gains = sum(
            ((x[1:] - x[0]) * slope).reshape(len(x) - 1, np.size(slope)).sum(1)
            for x, slope in terms
        )
        return float(smoothed.log_likelihood.sum()), np.asarray(gains)

    def posterior(self, signal: Signal) -> Posterior | None:
        """None if the sweeps fail."""
        pairs = as_pairs([signal.parts], self.readings.tick is not None, self._m)
        A, Q, driven = (x[0] for x in over(pairs, self.intervals, self.readings.tick))
        found = self._settle(pairs, A, Q, driven, signal.R, 0.03, False)
        if found is None:
            return None
        real = slice(len(self.readings.ticks))
        mean, variance, pull, squeeze, each, _ = (x[real] for x in found.smoothed)
        mean = mean + self.centres[real]
        signal_, output = (
            (mean + v * pull, v * np.maximum(1 - v * squeeze, 0))
            for v in (variance, variance + signal.R)
        )
        return Posterior(signal_, output, each)

    @property
    def _m(self) -> int:
        return self.readings.inputs.shape[1]

    def _settle(
        self,
        pairs: Pairs,
        A: np.ndarray,
        Q: np.ndarray,
        driven: np.ndarray,
        R: float,
        tolerance: float,
        gradient: bool,
    ) -> _Pass | None:
        """Sweep until the signal stays where it is. After a failure the sites are as they were."""
        sites = self.sites
        if sites is None:
            # Kalman's view of the cells.
            width = np.where(self.cells[:, 2] < _OPEN, self.cells[:, 2], self.readings.step)
            sites = Site(0 * width, self.cells[:, 3] / (R + width**2 / 12))
        offsets = self.inputs @ pairs.direct[0] - self.centres
        blocks = [slice(at, at + STEPS) for at in range(0, len(offsets), STEPS)]

        def moves(block: slice) -> Moves:
            which = self.which[block]
            return Moves(
                A[which], Q[which], np.einsum("tim,tm->ti", driven[which], self.held[block])
            )

        found, largest = None, np.inf
        for _ in range(_MOST_SWEEPS):
            with jax.enable_x64(True):
                sites, found = self._sweep(pairs, moves, offsets, R, sites, blocks, gradient)
            largest = found.smoothed.move.max()
            if not largest > tolerance:
                break
        if found is None or not largest < 1 or not np.isfinite(found.smoothed.log_likelihood).all():
            return None
        self.sites = sites
        return found

    def _sweep(
        self,
        pairs: Pairs,
        moves: Callable[[slice], Moves],
        offsets: np.ndarray,
        R: float,
        sites: Site,
        blocks: list[slice],
        gradient: bool,
    ) -> tuple[Site, _Pass]:
        belief, kept = (pairs.mean[0], pairs.cov[0]), []
        for block in blocks:
            given = moves(block), Site(*(x[block] for x in sites))
            belief, filtered = forward(belief, pairs.loading, given[0], offsets[block], given[1])
            kept.append((given[0].A, self.cells[block], given[1], filtered))
        later, results = (np.zeros(2 * PAIRS), np.zeros((2 * PAIRS, 2 * PAIRS))), []
        while kept:
            later, (site, smoothed, slopes) = backward(
                later, pairs.loading, np.float64(R), *kept.pop()
            )
            results.append((site, smoothed, slopes if gradient else None))
        sites, smoothed, slopes = jax.tree.map(lambda *x: np.concatenate(x), *results[::-1])
        return sites, _Pass(smoothed, slopes, (np.asarray(later[0]), np.asarray(later[1])))
