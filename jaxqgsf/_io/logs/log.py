"""What the readers return."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxqgsf._estimate.detectors.levels import between_levels
from jaxqgsf._estimate.detectors.sensor import Sensor, infer_sensor, quantizer_of
from jaxqgsf._io.logs.faults import fault
from jaxqgsf._io.logs.layout import Layout
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.uniform import UniformQuantizer
from jaxqgsf._xla.boundary import compiled
from jaxqgsf._xla.padding import padded, room_for


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A sensor log as arrays, in the order of time. `read_log` makes one.

    Sensors that were read at the same time share a row. Where one sensor was read twice at the same
    time, two rows have that time.

    Attributes:
        source: The file's name, or the kind of object that was read.
        time_name: The name of the time column, or "row" if there is none.
        time_text: Each row's time as it was written, or its number from 0.
        seconds: (T,), the time since the first row, or None if there is no time column.
        origin: The first row's own time in seconds: since 1970 for a date, since midnight for a
            time of day, and otherwise the number itself.
        inputs: (T, m), the driving signals.
        outputs: (T, p), the readings, with NaN for a missing one and the limit for a censored one.
        input_names: The m names.
        output_names: The p sensors' names.
        lines: (T,), each row's number in the source, counted from 1.
        censored: (T, p), -1 where the value is below the one in `outputs`, as in `<0.05`, 1 where
            it is above, and 0 elsewhere.
        notes: A line on each thing that was assumed.
        steps: (T,), each row's place on an even grid from 0, or None if the times fit none.
        period: The seconds between two steps of that grid, or None without it or without times.

    Example:
        ```python
        from pathlib import Path

        Path("well.csv").write_text("month,nitrate\\n1998-10,0.3\\n1998-11,<0.2\\n1999-01,0.4\\n")
        well = qg.read_log("well.csv")
        assert well.output_names == ("nitrate",) and well.steps.tolist() == [0, 1, 3]
        assert well.cells.lower[1] == -np.inf and well.cells.upper[1] == 0.2
        ```
    """

    source: str
    time_name: str
    time_text: list[str]
    seconds: Float[np.ndarray, " T"] | None
    origin: float
    inputs: Float[np.ndarray, "T m"]
    outputs: Float[np.ndarray, "T p"]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    lines: Int[np.ndarray, " T"]
    censored: Int[np.ndarray, "T p"]
    notes: tuple[str, ...] = ()
    steps: Int[np.ndarray, " T"] | None = None
    period: float | None = None
    _layout: Layout = dataclasses.field(default_factory=Layout)

    def __repr__(self) -> str:
        return f"Log({self.source!r}, {len(self.lines):,} rows, outputs={self.output_names})"

    @property
    def quantizer(self) -> UniformQuantizer:
        """The step, saturation, period and outliers that each sensor shows; see `guess_model`."""
        return quantizer_of(self._sensors)

    @property
    def binary(self) -> Bool[np.ndarray, " p"]:
        """(p,), which sensors have two readings alone, each with an open cell."""
        step, _, low, high = self._levels
        return (step > 0) & (high - low < 1.5 * step)

    @property
    def cells(self) -> Cells:
        """(T, p), what each reading says under `quantizer`, to give a filter in place of `y`."""
        return Cells(*self._edges(self.quantizer, self._between(self.quantizer)))

    @property
    def distinct(self) -> Int[np.ndarray, " times"]:
        """The last row at each distinct time."""
        if self.seconds is None:
            return np.arange(len(self.lines))
        return np.flatnonzero(np.diff(self.seconds, append=np.inf))

    @property
    def settings(self) -> dict[str, Any]:
        """The `[columns]` table with which a model file reads the log in the same way."""
        layout, (step, offset, _, _) = self._layout, self._levels
        if layout.between_levels is None and between_levels(self._measured, step, offset).any():
            layout = dataclasses.replace(layout, between_levels="keep")
        return layout.to_table()

    @functools.cached_property
    def _sensors(self) -> tuple[Sensor, ...]:
        """With the quantizer's numbers in double precision, whatever JAX's is."""
        return tuple(infer_sensor(x, self.seconds, strays=True) for x in self._measured.T)

    @property
    def _levels(self) -> Float[np.ndarray, "4 p"]:
        """Step, offset, low and high."""
        return np.array([x[:4] for x in self._sensors]).T

    @property
    def _measured(self) -> Float[np.ndarray, "T p"]:
        return np.where(self.censored == 0, self.outputs, np.nan)

    def _between(self, quantizer: Quantizer) -> Bool[np.ndarray, "T p"]:
        """The readings that lie between a quantizer's levels."""
        if not isinstance(quantizer, UniformQuantizer):
            return np.zeros(self.outputs.shape, bool)
        step, offset = np.asarray(quantizer.step, float), np.asarray(quantizer.offset, float)
        return between_levels(self._measured, step, offset)

    def _edges(
        self, quantizer: Quantizer, between: Bool[np.ndarray, "T p"]
    ) -> tuple[Float[np.ndarray, "T p"], Float[np.ndarray, "T p"]]:
        """A limit gives an open cell, and a reading `between` levels one of a step about it."""
        # Padded, so that a log of another length needs no new program.
        y = padded(np.where(between, np.nan, self._measured), room_for(*between.shape), np.nan)
        cells, invalid = padded(_cells(quantizer, y), len(between))
        for row, at in np.argwhere(np.asarray(invalid)):
            text = f"{self.outputs[row, at]:g} is not a reading that the quantizer gives"
            text += "; check its step, offset and limits"
            raise fault(self.source, text, self.lines[row], self.output_names[at])
        half = np.asarray(getattr(quantizer, "step", 0.0), float) / 2
        cases = [self.censored < 0, self.censored > 0, between]
        y = self.outputs
        lower = np.select(cases, [-np.inf, y, y - half], np.asarray(cells.lower, float))
        upper = np.select(cases, [y, np.inf, y + half], np.asarray(cells.upper, float))
        return lower, upper

    @property
    def _last_time(self) -> float | None:
        """That of the last row, on the scale of `origin`."""
        return None if self.seconds is None else self.origin + float(self.seconds[-1])

    def _with(self, **changes: object) -> "Log":
        """`dataclasses.replace`, without making a list of the stamps."""
        return dataclasses.replace(self, **{"time_text": vars(self)["time_text"]} | changes)

    def _take(self, rows: Int[np.ndarray, " S"]) -> "Log":
        return dataclasses.replace(
            self,
            time_text=[self.time_text[at] for at in rows],
            seconds=None if self.seconds is None else self.seconds[rows],
            inputs=self.inputs[rows],
            outputs=self.outputs[rows],
            lines=self.lines[rows],
            censored=self.censored[rows],
            notes=self.notes if rows[0] == 0 else (),
        )

    def _rows(self) -> Iterator["Log"]:
        """Each row as a log of its own."""
        return map(self._take, np.arange(len(self.lines))[:, None])


def _time_text(log: Log) -> list[str]:
    if not isinstance(stamps := vars(log)["time_text"], list):
        stamps = vars(log)["time_text"] = list(map(str, stamps))
    return stamps


# As Python strings, a long log's stamps take more memory than all the rest of it. The reader
# therefore gives a compact sequence, which becomes a list when the field is first read.
Log.time_text = property(_time_text, lambda log, x: vars(log).update(time_text=x))  # pyright: ignore[reportAttributeAccessIssue]


@compiled()
def _cells(quantizer: Quantizer, y: Float[ArrayLike, "T p"]) -> tuple[Cells, Bool[Array, "T p"]]:
    bounds = quantizer._bounds(quantizer._restored(jnp.asarray(y)))
    return bounds.cells(), bounds.invalid
