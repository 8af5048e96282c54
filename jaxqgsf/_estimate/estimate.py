"""From a log to an estimate of the signal behind each sensor, in one call."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqgsf._estimate.arguments import PerSensor, check_parts, check_seasons, for_each, sensors_of
from jaxqgsf._estimate.bounds import Bounds, bounds_of
from jaxqgsf._estimate.detectors.sensor import Sensor, last_digit, quantizer_of
from jaxqgsf._estimate.detectors.wrapping import ANGLES
from jaxqgsf._estimate.notes import describe
from jaxqgsf._estimate.recovery import recover
from jaxqgsf._estimate.search.readings import Signal, readings_of
from jaxqgsf._estimate.search.search import search
from jaxqgsf._io.bands import Band
from jaxqgsf._io.logs.layout import Key
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.reader import read_log
from jaxqgsf._io.model_files.writing import parts_text
from jaxqgsf._model.continuous import discretize
from jaxqgsf._model.model import Model
from jaxqgsf._model.structural.kinds import Inputs, Level, Part, Trend
from jaxqgsf._model.structural.parts import Parts, kind_of
from jaxqgsf._plots import Names, draw_cells, thinned, time_axis
from jaxqgsf._progress import progress_bar
from jaxqgsf._storage.output import PathLike, Report, atomic, to_deviation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_Edges = tuple[Float[np.ndarray, "T p"], Float[np.ndarray, "T p"]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The result of `estimate`. There is a row for each of the log's S distinct times.

    Attributes:
        mean: (S, p), the signal behind each sensor, in its units. An angle that wraps is given in
            the sensor's own range, and anything else that wraps keeps counting. It is NaN before a
            sensor's first reading and after its last.
        sd: (S, p), its standard deviation.
        names: The p sensors' names.
        parts: The best model without jumps, with its parameters by name. Each sensor has its own.
        log: The log as it was read. `log.distinct` has the rows that are estimated.
        notes: A line on each thing that was inferred or assumed.
        glitches: (T, p), which of the log's readings were set aside as outliers.

    Example:
        ```python
        result = qg.estimate(y)
        assert result.mean.shape == (100, 1) and "step of 1" in result.notes[-1]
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
    _bounds: Sequence[Bounds]
    _edges: _Edges
    _source: "pd.DataFrame | pd.Series | None"

    def __repr__(self) -> str:
        return "\n".join([f"Estimate of {self.log.source}, {len(self.mean):,} rows", *self.notes])

    @property
    def model(self) -> Model:
        """The best model: for one of the log's even steps, or else with a step for each row."""
        model = self.parts.model
        return discretize(model, times=self.log.seconds) if self.parts.continuous else model

    def to_frame(self) -> "pd.DataFrame":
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

        header, time, numbers = self._report(rounded=False)[:3]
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
        rows, (low, high) = log.distinct[shown], np.transpose([x[:2] for x in self._bounds])
        label, time = time_axis(log.time_name, log.time_text, log.seconds)
        mean, reach = self.mean[shown], 1.96 * self.sd[shown]
        ends = (np.clip(x, low, high) for x in (mean - reach, mean + reach))
        band, names = Band("estimate", time[rows], mean, *ends), Names(label, self.names, ())
        lower, upper = (np.clip(x[rows], low, high) for x in self._edges)
        return draw_cells(lower, upper, [band], names, circles=list(map(_circle, self._sensors)))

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

    def _report(self, rounded: bool = True) -> Report:
        header = [self.log.time_name, *(x for name in self.names for x in (name, f"{name}_sd"))]
        numbers = np.stack([self.mean, self.sd], axis=2)
        numbers = to_deviation(numbers, self.sd[..., None]) if rounded else numbers
        time = [self.log.time_text[row] for row in self.log.distinct]
        return Report(header, time, numbers.reshape(len(time), -1), self.notes, missing="")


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

    It reads the log, finds each sensor's quantizer, fits sums of a level, a trend, a cycle,
    seasons, the inputs and jumps, and smooths with the best by penalised likelihood. Unless a
    reading is an outlier, the estimate lies in its cell, widened by four deviations of any noise
    that was removed; if no model does, the readings are given back. It computes in float64. Each
    argument but the first overrides something that it would infer and state in the `notes`.

    Args:
        log: A path, a DataFrame, a Series or an array, as for `read_log`; or a `Log`.
        inputs: The columns that drive the signals, or [] for none.
        step: The quantizer's, or 0 for none: a number for every sensor, or a dict by their names.
        offset: Any one of the readings, in the same forms.
        low: The reading at which a sensor saturates below, or -inf for none. Without it, a rest at
            0 is a bound of the signal, as a rest at 100 is without `high`.
        high: The reading at which it saturates above, or inf for none.
        wrap: The period at which its readings wrap, or 0 for none.
        glitch: The probability that a reading is an outlier, for the model. With 0 every reading is
            believed, and with more, smaller outliers are set aside than by default.
        parts: The model's, from "level", "trend", "cycle", "season", "inputs" and "jumps".
        seasons: Their periods, in steps, or in seconds if the times are uneven.
        denoise: If True, white noise ahead of the quantizer is the sensor's, and is removed. If
            False it is part of the signal: the estimate is what the sensor would have read without
            its quantizer. By default it is removed, where it can be told from the signal.
        progress: Show a progress bar once the work has taken a few seconds.
        **settings: Those of `read_log`, such as `time`, `outputs` and `missing`.

    Returns:
        An `Estimate`.

    Raises:
        ValueError: If the log is faulty, a sensor has no reading, or an argument does not fit it.
        OSError: If the file cannot be read.

    Example:
        ```python
        signal = 20 + 2 * np.sin(np.arange(300) / 10)
        result = qg.estimate(np.round(signal))
        assert np.std(result.mean[:, 0] - signal) < 0.05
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
        told = zip(*(for_each(log, x, levels[x]) for x in ("low", "high", "step")), strict=True)
        bounds = [
            bounds_of(x, y, *own) for x, y, own in zip(sensors, log.outputs.T, told, strict=True)
        ]
        sensors = list(map(_without_bounds, sensors, bounds))
        lower, upper = _edges(log, sensors, bounds)

    results, layout = [], "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    shown = None if progress else False
    with progress_bar(
        shown, desc="estimate", total=len(sensors), bar_format=layout, leave=False
    ) as bar:

        def advance() -> None:
            # How many passes a sensor needs is not known, so each is a twentieth of what is left.
            bar.update((len(results) + 1 - bar.n) / 20)

        fit = functools.partial(
            search, kinds=kinds, periods=periods, driven=inputs is not None, on_fit=advance
        )
        for at, own in enumerate(bounds):
            cells = readings_of(lower[:, at], upper[:, at], log.steps, log.seconds, log.inputs)
            results.append(recover(cells, own, fit, kinds, denoise, advance))
            bar.update(len(results) - bar.n)

    notes = [*log.notes, *describe(log, list(zip(sensors, bounds, results, strict=True)))]
    signals = [_from_first_reading(x.saved, own) for x, own in zip(results, sensors, strict=True)]
    if log.input_names and not any(isinstance(x, Inputs) for s in signals for x in s.parts):
        notes.append("The inputs are not used.")
    whole = Parts(
        *(x for at, signal in enumerate(signals) for x in _named(signal, at, log.output_names)),
        R=np.array([signal.R for signal in signals]),
        quantizer=quantizer_of(sensors),
        continuous=log.steps is None,
    )
    read = ~np.isnan(log.outputs)
    # Of rows with one time, the last is reported, and it knows what the others read.
    begun, ended = np.cumsum(read, 0) > 0, np.cumsum(read[::-1], 0)[::-1] == 0
    known = begun[log.distinct] & ~ended[np.append(0, log.distinct[:-1] + 1)]
    mean, sd = np.where(
        known, np.array([x[:2] for x in results]).transpose(1, 2, 0)[:, log.distinct], np.nan
    )
    for at, (sensor, own, result) in enumerate(zip(sensors, bounds, results, strict=True)):
        if not (sensor.step or result.denoised):
            # Digits too fine to be modelled as a step have been rounded all the same.
            digit = last_digit(sensor.path[~np.isnan(sensor.path)])
            sd[:, at] = np.hypot(sd[:, at], digit / 12**0.5)
        # The signal itself may have stopped where the sensor seems to, so the band reaches back.
        ends = np.where(own.guessed, [sensor.low, sensor.high], [-np.inf, np.inf])
        sd[:, at] = np.hypot(sd[:, at], (mean[:, at] - mean[:, at].clip(*ends)) / 1.96)
        start, period = _circle(sensor)
        if period:
            mean[:, at] = (mean[:, at] - start) % period + start
    aside = np.column_stack([x.aside for x in sensors])
    public = mean, sd, log.output_names, whole, log, tuple(notes), aside
    return Estimate(*public, sensors, bounds, (lower, upper), source)


def _without_bounds(sensor: Sensor, bounds: Bounds) -> Sensor:
    """A sensor does not saturate at its signal's bound, and a switch's values are no steps."""
    if bounds.switch:
        digit = last_digit(sensor.path[~np.isnan(sensor.path)])
        return sensor._replace(step=digit, offset=0.0, low=-np.inf, high=np.inf)
    if sensor.high - sensor.low < 1.5 * sensor.step:
        return sensor
    low = -np.inf if bounds.low >= sensor.low else sensor.low
    return sensor._replace(low=low, high=np.inf if np.isfinite(bounds.high) else sensor.high)


def _edges(log: Log, sensors: Sequence[Sensor], bounds: Sequence[Bounds]) -> _Edges:
    """The cells, unwrapped. An outlier has none, and that of `<0.05` ends at a bound."""
    aside = np.column_stack([x.aside for x in sensors])
    kept = dataclasses.replace(log, outputs=np.where(aside, np.nan, log.outputs))
    quantizer = quantizer_of([x._replace(glitch=0) for x in sensors])
    lower, upper = kept._edges(quantizer, kept._between(quantizer))
    low = np.array([x.low for x in bounds])
    lower = np.where((log.censored < 0) & (upper > low), low, lower)
    periods = np.nan_to_num(np.column_stack([x.path for x in sensors]) - kept.outputs)
    return lower + periods, upper + periods


def _from_first_reading(signal: Signal, sensor: Sensor) -> Signal:
    """A filter unwraps a reading towards its prior, which must then be the first reading."""
    (base, *rest), first = signal.parts, sensor.path[~np.isnan(sensor.path)][:1]
    if not (sensor.period and first.size and isinstance(base, Level | Trend)):
        return signal
    return Signal((dataclasses.replace(base, initial_mean=float(first[0])), *rest), signal.R)


def _circle(sensor: Sensor) -> tuple[float, float]:
    """Where an angle's range starts, and its period. For anything else that is 0."""
    if not np.isclose(sensor.period, ANGLES, rtol=1e-3).any():
        return 0.0, 0.0
    return sensor.period / 2 * round(2 * sensor.offset / sensor.period), sensor.period


def _check_names(log: Log) -> None:
    for name, readings in zip(log.output_names, log.outputs.T, strict=True):
        if np.isnan(readings).all():
            raise ValueError(f"{log.source}: {name!r} has no readings; leave it out of the outputs")
        if f"{name}_sd" in log.output_names:
            raise ValueError(
                f"{log.source}: the column {name + '_sd'!r} has the name of {name!r}'s deviation; "
                "rename it, or leave it out of the outputs"
            )


def _named(signal: Signal, output: int, sensors: Sequence[str]) -> list[Part]:
    prefix, kinds = f"{sensors[output]}_" * (len(sensors) > 1), [kind_of(x) for x in signal.parts]
    names = [f"{prefix}{x}{kinds[:at].count(x) + 1}" for at, x in enumerate(kinds)]
    return [
        dataclasses.replace(part, name=name.removesuffix("1"), output=output)
        for part, name in zip(signal.parts, names, strict=True)
    ]
