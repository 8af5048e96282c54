"""From a log to an estimate of the signal behind each sensor, in one call."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqgsf._estimate.assumptions import (
    PerSensor,
    check_parts,
    check_seasons,
    describe,
    sensors_of,
)
from jaxqgsf._estimate.detectors.sensor import Sensor, quantizer_of
from jaxqgsf._estimate.detectors.wrapping import ANGLES
from jaxqgsf._estimate.search.averaging import Smoothed, average
from jaxqgsf._estimate.search.evidence import Readings, Signal, readings_of
from jaxqgsf._estimate.search.search import search
from jaxqgsf._io.bands import Band
from jaxqgsf._io.logs.layout import Key
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.reader import read_log
from jaxqgsf._io.model_files.writing import parts_text
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.continuous import discretize
from jaxqgsf._model.model import Model
from jaxqgsf._model.structural.kinds import Inputs, Level, Part, Trend
from jaxqgsf._model.structural.parts import Parts, kind_of
from jaxqgsf._plots import Names, draw_estimates, thinned, time_axis
from jaxqgsf._progress import progress_bar
from jaxqgsf._storage.output import PathLike, Report, atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer readings than this, the work is over before a progress bar would be of use.
_QUICK = 5000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What `estimate` found. There is a row for each of the log's S distinct times.

    Attributes:
        mean: (S, p), the signal behind each sensor, in its units. An angle that wraps is given in
            the sensor's own range, and anything else that wraps keeps counting.
        sd: (S, p), its standard deviation.
        names: The p sensors' names.
        parts: The best model, with its parameters by name. Each sensor has parts of its own.
        log: The log as it was read. `log.distinct` has the rows that are estimated.
        notes: A line on each thing that was found or assumed.
        glitches: (T, p), which of the log's readings were set aside.

    Example:
        ```python
        found = qg.estimate(y)
        assert found.mean.shape == (100, 1) and "step of 1" in found.notes[-1]
        ```
    """

    mean: Float[np.ndarray, "S p"]
    sd: Float[np.ndarray, "S p"]
    names: tuple[str, ...]
    parts: Parts
    log: Log
    notes: tuple[str, ...]
    glitches: Bool[np.ndarray, "T p"]
    _sensors: Sequence[Sensor]
    _unwrapped: Float[np.ndarray, "S p"]
    _edges: tuple[Float[np.ndarray, "T p"], Float[np.ndarray, "T p"]]
    _source: Any

    def __repr__(self) -> str:
        return "\n".join([f"Estimate of {self.log.source}, {len(self.mean):,} rows", *self.notes])

    @property
    def model(self) -> Model:
        """The best model: for one of the log's even steps, or else with a step for each row."""
        model = self.parts.model
        return discretize(model, times=self.log.seconds) if self.parts.continuous else model

    def to_frame(self) -> Any:
        """The estimate as a table. This needs pandas.

        Returns:
            A DataFrame of the time, and then `NAME` and `NAME_sd` for each sensor. If the log was a
                DataFrame or a Series, the rows keep its index.

        Example:
            ```python
            assert list(qg.estimate(y).to_frame()) == ["row", "y", "y_sd"]
            ```
        """
        import pandas as pd

        header, time, numbers = self._report()[:3]
        frame = pd.DataFrame(numbers, columns=list(header or ())[1:])
        times: Any = pd.Series(time)
        numeric: Any = pd.to_numeric(times, errors="coerce")
        times = numeric if numeric.notna().all() else times
        if self._source is not None:
            rows = self._source.iloc[self.log.lines[self.log.distinct] - 1]
            frame.index = times.index = rows.index.set_names([None] * rows.index.nlevels)
            if self.log.time_name in getattr(rows, "columns", ()):
                times = rows[self.log.time_name]
            elif self.log.seconds is not None and rows.index.nlevels == 1:
                times = rows.index
        frame.insert(0, self.log.time_name, times.array)
        return frame

    def plot(self) -> "Figure":
        """Draw each estimate with its 95% band, over the readings' cells.

        Returns:
            A Matplotlib figure, with a panel for each of the first twelve sensors.

        Example:
            ```python
            qg.estimate(y).plot().savefig("estimate.png")
            ```
        """
        log, shown = self.log, thinned(len(self.mean))
        rows = log.distinct[shown]
        label, time = time_axis(log.time_name, log.time_text, log.seconds)
        mean, reach = self._unwrapped[shown], 1.96 * self.sd[shown]
        band = Band("estimate", time[rows], mean, mean - reach, mean + reach)
        with jax.enable_x64(True):
            cells = Cells(*(x[rows] for x in self._edges))
            return draw_estimates(None, cells, [band], Names(label, self.names, ()))

    def save_model(self, path: PathLike) -> None:
        """Write the best model as a model file, which the other commands and `load_model` take.

        Args:
            path: Where to write it.

        Raises:
            OSError: If it cannot be written.

        Example:
            ```python
            qg.estimate(y).save_model("model.toml")
            assert qg.load_model("model.toml").quantizer.step == 1
            ```
        """
        with atomic(path) as file:
            file.write(self._model_text())

    def _model_text(self) -> str:
        return parts_text(self.parts, self._sensors, self.log, self.notes)

    def _report(self) -> Report:
        header = [self.log.time_name, *(x for name in self.names for x in (name, f"{name}_sd"))]
        numbers = np.stack([self.mean, self.sd], axis=2).reshape(len(self.mean), -1)
        time = [self.log.time_text[row] for row in self.log.distinct]
        return Report(header, time, numbers, self.notes)


def estimate(
    log: Any,
    *,
    inputs: Key | Sequence[Key] | None = None,
    step: PerSensor = None,
    offset: PerSensor = None,
    low: PerSensor = None,
    high: PerSensor = None,
    wrap: PerSensor = None,
    glitch: PerSensor = None,
    parts: str | Sequence[str] | None = None,
    seasons: float | Sequence[float] = (),
    denoise: bool | None = None,
    progress: bool = False,
    **settings: Any,
) -> Estimate:
    """Estimate the signal behind each sensor of a log, with no model given.

    It reads the log, finds each sensor's quantizer, fits sums of a level, a trend, a cycle, seasons
    and the inputs, and smooths with those that have the best penalised likelihood. It computes in
    float64, whatever JAX's setting. Each argument but the first overrides something that it would
    find, and the result's `notes` say what it found.

    Args:
        log: A path, a DataFrame, a Series or an array, as for `read_log`; or a `Log`.
        inputs: The columns that drive the signals, or [] for none.
        step: The quantizer's, or 0 for none: a number for every sensor, or a dict by their names.
        offset: Any one of the readings, in the same forms.
        low: The reading at which a sensor saturates below, or -inf for none.
        high: The reading at which it saturates above, or inf for none.
        wrap: The period at which its readings wrap, or 0 for none.
        glitch: The probability that a reading is junk, for the model. With 0 every reading is
            believed, and with more, smaller spikes are set aside than by default.
        parts: The model's, from "level", "trend", "cycle", "season" and "inputs".
        seasons: Their periods, in steps, or in seconds if the times are uneven.
        denoise: If True, white noise ahead of the quantizer is the sensor's, and is removed. If
            False it is part of the signal: the estimate is what the sensor would have read without
            its quantizer. By default it is removed, unless the sensor is coarse and the noise
            cannot be told from the signal.
        progress: Show a progress bar for a long log.
        **settings: Those of `read_log`, such as `time`, `outputs` and `missing`.

    Returns:
        An `Estimate`.

    Raises:
        ValueError: If the log is faulty, a sensor has no reading, or an argument does not fit it.
        FloatingPointError: If no model can be fitted to a sensor's readings.
        OSError: If the file cannot be read.

    Example:
        ```python
        signal = 20 + 2 * np.sin(np.arange(300) / 10)
        found = qg.estimate(np.round(signal))
        assert np.std(found.mean[:, 0] - signal) < 0.05
        ```
    """
    source = log if hasattr(log, "iloc") else None
    if isinstance(log, Log) and (settings or inputs is not None):
        raise ValueError("this Log is read already; give inputs and other settings to read_log")
    with jax.enable_x64(True):
        log = log if isinstance(log, Log) else read_log(log, inputs=inputs, **settings)
        _check_names(log)
        kinds, periods = check_parts(parts, log), check_seasons(seasons, log)
        levels = {"step": step, "offset": offset, "low": low, "high": high}
        sensors = sensors_of(log, levels | {"wrap": wrap, "glitch": glitch})
        edges = _edges(log, sensors)

    notes, signals, results = list(log.notes), [], []
    shown = None if progress and log.outputs.size > _QUICK else False
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with progress_bar(shown, desc="estimate", total=1, bar_format=layout, leave=False) as bar:
        for at, name in enumerate(log.output_names):
            lower, upper = (x[:, at] for x in edges)
            readings = readings_of(lower, upper, log.steps, log.seconds, log.inputs)

            def advance(share: float, at: int = at) -> None:
                bar.update(max((at + share) / len(log.output_names) - bar.n, 0))

            try:
                signal, result = _one(
                    readings, kinds, periods, inputs is not None, denoise, advance
                )
            except FloatingPointError as error:
                raise FloatingPointError(f"{log.source}, column {name!r}: {error}") from None
            notes += describe(log, at, sensors[at], signal, result.denoised)
            signals.append(_on_first_turn(signal, sensors[at]))
            results.append(result)

    if log.input_names and not any(isinstance(x, Inputs) for s in signals for x in s.parts):
        notes.append("The inputs are not used.")
    whole = Parts(
        *(x for at, signal in enumerate(signals) for x in _named(signal, at, log.output_names)),
        R=np.array([signal.R for signal in signals]),
        quantizer=quantizer_of(sensors),
        continuous=log.steps is None,
    )
    mean, sd = np.array([x[:2] for x in results]).transpose(1, 2, 0)[:, log.distinct]
    folded = np.column_stack([_as_read(*x) for x in zip(mean.T, sensors, strict=True)])
    found = folded, sd, log.output_names, whole, log, tuple(notes)
    aside = np.column_stack([x.aside for x in sensors])
    return Estimate(*found, aside, sensors, mean, edges, source)


def _edges(log: Log, sensors: Sequence[Sensor]) -> tuple[np.ndarray, np.ndarray]:
    """The cells, unwrapped. A glitch has none."""
    aside, paths = (
        np.column_stack([getattr(x, name) for x in sensors]) for name in ("aside", "path")
    )
    kept = dataclasses.replace(log, outputs=np.where(aside, np.nan, log.outputs))
    quantizer = quantizer_of([x._replace(glitch=0) for x in sensors])
    lower, upper = kept._edges(quantizer, kept._between(quantizer))
    turns = np.nan_to_num(paths - kept.outputs)
    return lower + turns, upper + turns


def _on_first_turn(signal: Signal, sensor: Sensor) -> Signal:
    """A filter takes the turn nearest to its prior, which must then be the first reading's."""
    (base, *rest), first = signal.parts, sensor.path[~np.isnan(sensor.path)][:1]
    if not (sensor.period and first.size and isinstance(base, Level | Trend)):
        return signal
    return Signal((dataclasses.replace(base, initial_mean=float(first[0])), *rest), signal.R)


def _as_read(mean: Float[np.ndarray, " S"], sensor: Sensor) -> Float[np.ndarray, " S"]:
    """An angle, on the turn that the sensor reads."""
    if not np.isclose(sensor.period, ANGLES, rtol=1e-3).any():
        return mean
    start = sensor.period / 2 * round(2 * sensor.offset / sensor.period)
    return (mean - start) % sensor.period + start


def _check_names(log: Log) -> None:
    for name, readings in zip(log.output_names, log.outputs.T, strict=True):
        if np.isnan(readings).all():
            raise ValueError(f"{log.source}: {name!r} has no readings; leave it out of the outputs")
        if f"{name}_sd" in log.output_names:
            raise ValueError(
                f"{log.source}: the column {name + '_sd'!r} has the name of {name!r}'s deviation; "
                "rename it, or leave it out of the outputs"
            )


def _one(
    readings: Readings,
    kinds: Sequence[str] | None,
    periods: Sequence[float],
    driven: bool,
    denoise: bool | None,
    advance: Callable[[float], None],
) -> tuple[Signal, Smoothed]:
    """`advance` is told what share of the work is done. The search is taken for half of it."""
    found = search(readings, kinds, periods, driven, lambda count: advance(count / (count + 4) / 2))
    smoothed = average(readings, found, denoise, kinds is None, lambda x: advance((1 + x) / 2))
    return found[0].signal, smoothed


def _named(signal: Signal, output: int, sensors: Sequence[str]) -> list[Part]:
    prefix, kinds = f"{sensors[output]}_" * (len(sensors) > 1), [kind_of(x) for x in signal.parts]
    names = [f"{prefix}{x}{kinds[:at].count(x) + 1}" for at, x in enumerate(kinds)]
    return [
        dataclasses.replace(part, name=name.removesuffix("1"), output=output)
        for part, name in zip(signal.parts, names, strict=True)
    ]
