"""One sensor's cells with their times, as the search takes them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqgsf._estimate.detectors.moves import Series
from jaxqgsf._model.structural.kinds import Part

# Uneven times count in this many ticks to the usual interval, which no estimate can notice.
TICKS = 1024


class Signal(NamedTuple):
    """One sensor's model."""

    parts: tuple[Part, ...]
    R: float


@dataclasses.dataclass(frozen=True)
class Readings:
    """One sensor's cells, with NaN for none, and the inputs.

    Times are whole numbers of ticks. `tick` is one's length, or None if the model counts in steps.
    From each time to the next, `held` are the inputs, and `jumps` is added to the level's variance.
    """

    lower: Series
    upper: Series
    ticks: Int[np.ndarray, " T"]
    tick: float | None
    inputs: Float[np.ndarray, "T m"]
    held: Float[np.ndarray, "T m"]
    jumps: Series

    @property
    def seen(self) -> Bool[np.ndarray, " T"]:
        return ~np.isnan(self.lower)

    @property
    def times(self) -> Series:
        return self.ticks * (self.tick or 1.0)

    @property
    def step(self) -> float:
        """The usual width of a closed cell."""
        widths = self.upper - self.lower
        return float(np.median(widths[np.isfinite(widths)])) if np.isfinite(widths).any() else 0.0

    @property
    def centres(self) -> Series:
        """An open cell's lies half a step inside it, or half a unit if all are open."""
        half = self.step / 2 if np.isfinite(self.upper - self.lower).any() else 0.5
        lower = np.where(np.isinf(self.lower), self.upper - 2 * half, self.lower)
        return (lower + np.where(np.isinf(self.upper), lower + 2 * half, self.upper)) / 2

    def at(self, rows: Int[np.ndarray, " S"]) -> "Readings":
        """Between the rows that are kept, each input is held at its mean."""
        lengths = np.diff(self.ticks, append=self.ticks[-1] + 1)[:, None] + 1e-9
        held = np.add.reduceat(self.held * lengths, rows) / np.add.reduceat(lengths, rows)
        cells, jumps = (self.lower[rows], self.upper[rows]), np.add.reduceat(self.jumps, rows)
        return Readings(*cells, self.ticks[rows], self.tick, self.inputs[rows], held, jumps)


def readings_of(
    lower: Series,
    upper: Series,
    steps: Int[np.ndarray, " T"] | None,
    seconds: Series | None,
    inputs: Float[np.ndarray, "T m"],
) -> Readings:
    """At even `steps` if there are any, and else at `seconds`."""
    ticks, tick = np.arange(len(lower)) if steps is None else steps, None
    if steps is None and seconds is not None:
        intervals = np.diff(np.unique(seconds[~np.isnan(lower)]))
        tick = float(np.median(intervals) if intervals.size else seconds[-1]) / TICKS
        ticks = np.rint(seconds / tick).astype(np.int64)
    return Readings(lower, upper, ticks, tick, inputs, inputs, np.zeros(len(lower)))
