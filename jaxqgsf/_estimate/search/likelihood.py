"""The likelihood of one sensor's cells under a model from parts, and the smoothed signal.

Both are those of expectation propagation, which respects the cells as a Kalman filter cannot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxqgsf._estimate.detectors.moves import Series
from jaxqgsf._estimate.search.readings import Readings, Signal
from jaxqgsf._estimate.search.sweeps import STEPS, Cavity, Moves, backward, forward
from jaxqgsf._estimate.search.transitions import Models, models_over
from jaxqgsf._gaussian.sites import Site

# Stands for an infinite edge, and can still be squared.
_OPEN = 1e150
# Sweeps settle in two to ten. Those that take more than this go round in a cycle.
_MOST_SWEEPS = 40


class Posterior(NamedTuple):
    """Means and variances: of the signal, and of the output, which has the noise too.

    `shifts` has the likelihood's slope and curvature for a shift of the level after each row.
    """

    signal: tuple[Series, Series]
    output: tuple[Series, Series]
    log_likelihood: Series
    shifts: tuple[Series, Series]


class _Sweep(NamedTuple):
    cavity: Cavity
    gradient: Moves
    start: tuple[np.ndarray, np.ndarray]


class Likelihood:
    """Scores models on one sensor's readings. Each starts from the sites that the last one left."""

    def __init__(self, readings: Readings) -> None:
        self.readings, seen = readings, readings.seen
        self.padding = -len(seen) % STEPS
        centres = np.where(seen, readings.centres, np.nanmean(readings.centres))
        edges = np.where(seen, [readings.lower - centres, readings.upper - centres], [[-1], [1]])
        cells = np.clip([*edges, edges[1] - edges[0], seen], -_OPEN, _OPEN).T
        self.cells = np.vstack([cells, np.tile([-1, 1, 2, 0], (self.padding, 1))])
        self.centres, self.jumps = self._padded(centres), self._padded(readings.jumps)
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
        models = models_over(signals, self.intervals, self.readings)
        if (sweep := self._settle(models, tolerance, slice(None))) is None:
            return np.nan, np.full(len(signals) - 1, np.nan)
        cavity, gradient, (r, N) = sweep
        order = np.argsort(self.which, kind="stable")
        firsts = np.searchsorted(self.which[order], np.arange(len(self.intervals)))
        by_row = *gradient[:2], gradient.drift[:, :, None] * self.held[:, None]
        curvature = (1 - cavity.left) / (cavity.variance + models.R[0])
        slopes = (
            *(np.add.reduceat(x[order], firsts) for x in by_row),
            cavity.score @ self.inputs,
            0.5 * np.sum(cavity.score**2 - curvature),
            r,
            0.5 * (np.outer(r, r) - N),
        )
        gains = sum(
            (x[1:] - x[0]).reshape(len(x) - 1, np.size(slope)) @ np.ravel(slope)
            for x, slope in zip(models, slopes, strict=False)
        )
        return float(cavity.log_likelihood.sum()), np.asarray(gains)

    def posterior(self, signal: Signal) -> Posterior | None:
        """None if the sweeps fail."""
        models = models_over([signal], self.intervals, self.readings)
        if (sweep := self._settle(models, 0.03, slice(1))) is None:
            return None
        real, R = slice(len(self.readings.ticks)), signal.R
        mean, variance, score, left, each = (np.asarray(x)[real] for x in sweep.cavity)
        mean, total = mean + self.centres[real], variance + R
        r, of_Q = (
            np.asarray(x) for x in (sweep.gradient.drift[real, 0], sweep.gradient.Q[real, 0, 0])
        )
        own = mean + variance * score, variance * (R + variance * left) / total
        return Posterior(own, (mean + total * score, total * left), each, (r, r * r - 2 * of_Q))

    def _settle(self, models: Models, tolerance: float, states: slice) -> _Sweep | None:
        """Sweep until the signal moves by under `tolerance` deviations. The gradient is kept for
        these `states`. After a failure the sites are as they were."""
        sites, sweep, largest = self.sites, None, np.inf
        if sites is None:
            # Kalman's view of the cells.
            width = np.where(self.cells[:, 2] < _OPEN, self.cells[:, 2], self.readings.step)
            sites = Site._make(
                np.outer([0, 0, 1], self.cells[:, 3] / (models.R[0] + width**2 / 12))
            )
        for _ in range(_MOST_SWEEPS):
            with jax.enable_x64(True):
                sites, largest, sweep = self._sweep(models, sites, states)
            if not largest > tolerance:
                break
        if sweep is None or not largest < 1 or not np.isfinite(sweep.cavity.log_likelihood).all():
            return None
        self.sites = sites
        return sweep

    def moves(self, models: Models, rows: slice) -> Moves:
        """The first model's."""
        A, Q, driven = (x[0][self.which[rows]] for x in models[:3])
        Q[:, 0, 0] += self.jumps[rows]
        return Moves(A, Q, np.einsum("tim,tm->ti", driven, self.held[rows]))

    def _sweep(self, models: Models, sites: Site, states: slice) -> tuple[Site, float, _Sweep]:
        offsets = self.inputs @ models.direct[0] - self.centres
        belief, kept = (models.mean[0], models.cov[0]), []
        for block in (slice(at, at + STEPS) for at in range(0, len(offsets), STEPS)):
            moves, own = self.moves(models, block), Site(*(x[block] for x in sites))
            belief, filtered = forward(belief, models.loading, moves, offsets[block], own)
            kept.append((moves.A, self.cells[block], filtered))
        later, results = (np.zeros_like(models.mean[0]), np.zeros_like(models.cov[0])), []
        while kept:
            later, rows = backward(later, models.loading, models.R[0], *kept.pop())
            *rows, gradient = jax.tree.map(np.asarray, rows)
            results.append((*rows, Moves(*(x[..., states].copy() for x in gradient))))
        sites, moved, cavity, gradient = jax.tree.map(lambda *x: np.concatenate(x), *results[::-1])
        return (
            sites,
            moved.max(),
            _Sweep(cavity, gradient, (np.asarray(later[0]), np.asarray(later[1]))),
        )
