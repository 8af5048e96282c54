"""A log laid on a model's steps."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqgsf._filters.filtering import FilterResult, run_filter
from jaxqgsf._filters.method import Method
from jaxqgsf._filters.problem import Problem, bad_reading, make_problem
from jaxqgsf._filters.state import FilterState
from jaxqgsf._filters.status import Status, message
from jaxqgsf._gaussian.mixture import Mixture
from jaxqgsf._io.bands import Band, make_band, mixtures_at
from jaxqgsf._io.logs.faults import fault
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.read import read_columns
from jaxqgsf._io.logs.spacing import even_steps
from jaxqgsf._io.model_files.model_file import ModelFile, read_model_file
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.continuous import discretize
from jaxqgsf._model.model import AXES, Model, arrays, replace, sizes, varying_arrays, with_arrays
from jaxqgsf._model.sensors import is_fixed
from jaxqgsf._plots import Names, check_result, draw_estimates, thinned
from jaxqgsf._smoothing.smoother import SmoothResult
from jaxqgsf._storage.output import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Timeline:
    """A sensor log laid on a model's steps, as the command line does it. `load` makes one.

    Where the logger skipped a row, there is a step with no reading and the last input held. A model
    in continuous time has a step for each row, and is discretised at the log's times. A row that
    repeats the time of the one before it is a step of no length, so that both readings count.

    Attributes:
        model: The model to filter with.
        y: The readings, (T, p), with NaN for a missing one. They are `Cells` if the log has limits,
            such as `<0.05`, or readings that `between_levels` keeps.
        u: The inputs, (T, m), or None.
        method: The method of the model file's `[filter]` table.
        rows: The step of each of the log's rows, so that `result.mean[rows]` lines up with it.
        time: Each row's seconds since the first, or its number if the log has no time column.
        notes: A line on each thing that was assumed, such as rows that the logger skipped.

    Example:
        ```python
        from pathlib import Path

        Path("room.csv").write_text("time,T\\n0,20\\n60,20\\n120,21\\n240,21\\n300,22\\n")
        Path("room.toml").write_text(
            "model = {A = 1, C = 1, Q = 0.1, R = 0.01, initial_mean = 20, initial_cov = 1}\\n"
            "quantizer = {step = 1}\\n"
            "columns = {time = 'time', outputs = 'T'}\\n"
        )
        room = qg.Timeline.load("room.toml", "room.csv")
        assert room.rows.tolist() == [0, 1, 2, 4, 5]
        result = qg.filter(room.model, room.y, room.u, method=room.method)
        ```
    """

    model: Model
    y: Float[Any, "T p"]
    u: Float[np.ndarray, "T m"] | None
    method: Method
    rows: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    notes: list[str]
    _file: ModelFile
    _log: Log
    # Which steps take no time, because the next row has the same time.
    _instants: Bool[np.ndarray, " T"]

    @classmethod
    def load(cls, model_file: PathLike, log: PathLike) -> "Timeline":
        """Read a model file, and the columns of a log that its `[columns]` table names.

        Args:
            model_file: The path of a TOML model file.
            log: The path of a log: CSV or other text, xlsx, npz or mat.

        Returns:
            The timeline.

        Raises:
            ValueError: If a file is faulty, or the two do not fit each other. The message names
                the file, and in a log the row and the column.
            OSError: If a file cannot be read.

        Example:
            ```python
            from pathlib import Path

            Path("room.csv").write_text("T\\n20\\nNA\\n21\\n")
            Path("room.toml").write_text(
                "model = {A = 1, C = 1, Q = 0.1, R = 0.01, initial_mean = 20, initial_cov = 1}\\n"
                "quantizer = {step = 1}\\n"
                "columns = {outputs = 'T'}\\n"
            )
            room = qg.Timeline.load("room.toml", "room.csv")
            assert room.y[0] == 20 and np.isnan(room.y[1])
            ```
        """
        return read_timeline(read_model_file(model_file), log)

    def plot(self, result: FilterResult | SmoothResult) -> "Figure":
        """Draw what `plot_estimates` does, with the log's times and names.

        Args:
            result: What `filter` or `smooth` gave for this `model`, `y` and `u`.

        Returns:
            A Matplotlib figure.

        Raises:
            ValueError: If the result has another shape, or its run failed.

        Example:
            ```python
            from pathlib import Path

            Path("room.csv").write_text("T\\n20\\n20\\n21\\n21\\n22\\n")
            Path("room.toml").write_text(
                "model = {A = 1, C = 1, Q = 0.1, R = 0.01, initial_mean = 20, initial_cov = 1}\\n"
                "quantizer = {step = 1}\\n"
                "columns = {outputs = 'T'}\\n"
            )
            room = qg.Timeline.load("room.toml", "room.csv")
            room.plot(qg.filter(room.model, room.y, keep_mixtures=True)).savefig("room.png")
            ```
        """
        check_result(result, self.model, self._length)
        return self._draw(self._band(*mixtures_at(result, self._plotted_steps())))

    @property
    def _length(self) -> int:
        return int(self.rows[-1]) + 1

    def _problem(self, steps: slice = slice(None), start: FilterState | None = None) -> Problem:
        """The problem of filtering these steps."""
        whole = self.y, self.u, varying_arrays(self.model)
        y, u, varying = jax.tree.map(lambda x: np.asarray(x)[steps], whole)
        return make_problem(with_arrays(self.model, varying), y, u, self.method, start)

    def _plotted_steps(self) -> Int[np.ndarray, " S"]:
        return self.rows[thinned(len(self.rows))]

    def _band(self, label: str, states: Mixture) -> Band:
        """The credible band of `states`, which has a mixture for each plotted step."""
        time = self.time[thinned(len(self.rows))]
        return make_band(label, states, self.model, self.u, self._plotted_steps(), time)

    def _draw(self, *bands: Band) -> "Figure":
        log, axis = self._log, self._log.time_name
        if log.seconds is not None:
            axis = f"seconds from {axis} = {log.time_text[0]}"
        names = Names(axis, log.output_names, self._file.states)
        y = self.y
        if not is_fixed(self.model.quantizer):
            y = run_filter(make_problem(self.model, y, self.u, self.method)).cells
        y = jax.tree.map(lambda x: np.asarray(x)[self._plotted_steps()], y)
        return draw_estimates(self.model, y, bands, names)

    def _check(self, status: Status) -> None:
        """If the filter failed, raise an error that names the log's row."""
        if not status.ok:
            step = int(status.step)
            row = max(int(np.searchsorted(self.rows, step, "right")) - 1, 0)
            raise failure(status, self._log, row, self.model)


def failure(status: Status, log: Log, row: int, model: Model) -> ValueError:
    """The error for a filter that failed at this row of the log."""
    channel, text = int(status.channel), message(status)
    if status.reason == "reading":
        text = bad_reading(model.quantizer, log.outputs, row, channel)
    column = log.output_names[channel] if channel >= 0 else None
    return fault(log.source, text, log.lines[row], column)


def read_timeline(file: ModelFile, path: PathLike) -> Timeline:
    log = read_columns(path, file.required_layout())
    file.check_columns(log)
    steps, notes = np.arange(len(log.lines)), []
    if not file.continuous:
        steps, notes = even_steps(log, file.layout)
    repeats = np.diff(steps, prepend=-1) == 0
    rows = steps + np.cumsum(repeats)
    instants = np.isin(np.arange(rows[-1] + 1), rows[repeats] - 1)
    if file.continuous and log.seconds is not None:
        intervals = np.append(np.diff(log.seconds), usual_interval(file, log, rows))
        model = discretize(file.model, intervals)
    else:
        model = file.at_even_steps()
    for name, x in varying_arrays(model).items():
        if len(x) != len(instants):
            raise ValueError(
                f"{file.path}: {name} has {len(x)} steps, but {path} has {len(instants)}"
            )

    latest = np.searchsorted(rows, np.arange(len(instants)), "right") - 1
    u = log.inputs[latest] if log.input_names else None
    y = readings_at(log, file, rows, len(instants))
    time = rows.astype(float) if log.seconds is None else log.seconds
    if not is_fixed(model.quantizer):
        notes.append(
            "With delta, any step with no value counts as silence, even in an outage; cut the log "
            "where the logger was down."
        )
    notes = [f"{log.source}: {note}" for note in (*notes, *log.notes)]
    return Timeline(
        standing_still(model, instants), y, u, file.method, rows, time, notes, file, log, instants
    )


def readings_at(
    log: Log, file: ModelFile, rows: Int[np.ndarray, " rows"], steps: int
) -> Float[np.ndarray, "T p"] | Cells:
    """A series of `steps` steps, with the log's readings at `rows` and NaN elsewhere.

    It is `Cells` if a reading is censored, or lies between the quantizer's levels and is kept.
    """

    def placed(values: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "T p"]:
        y = np.full((steps, values.shape[1]), np.nan)
        y[rows] = values
        return y

    between = log._between(file.model.quantizer) & (file.layout.between_levels == "keep")
    # If over a third lie between levels, the quantizer is wrong, and the filter should say so.
    between &= between.sum(0) <= np.maximum(np.isfinite(log.outputs).sum(0) / 3, 1)
    if not (between.any() or log.censored.any()):
        return placed(log.outputs)
    return Cells(*map(placed, log._edges(file.model.quantizer._memoryless(), between)))


def standing_still(model: Model, instants: Bool[np.ndarray, " *T"]) -> Model:
    """A discrete-time model whose state stands still from each of `instants` to the next step."""
    if not instants.any():
        return model
    still = {"A": np.eye(sizes(model)["n"]), "B": 0, "Q": 0, "state_offset": 0}
    changed = {}
    for name, x in arrays(model).items():
        if name in still:
            mask = instants.reshape(instants.shape + (1,) * len(AXES[name]))
            each = jnp.broadcast_arrays(mask, np.asarray(still[name], x.dtype), x)
            changed[name] = jnp.where(*each)
    return replace(model, **changed)


def fit_preparation(timelines: Sequence[Timeline]) -> Callable[[Model], Model] | None:
    """What `fit` must do to the model file's model before it filters these logs."""
    repeated = [each for each in timelines if each._instants.any()]
    if not repeated:
        return None
    if len(timelines) > 1:
        text = "a time repeats; fit this log alone, or use a continuous-time model"
        raise fault(repeated[0]._log.source, text)
    return lambda model: standing_still(model, repeated[0]._instants)


def usual_interval(file: ModelFile, log: Log, rows: Int[np.ndarray, " rows"]) -> float:
    """The length of a step in seconds, as the model file gives it or else as the log shows it."""
    given = file.dt or file.layout.period
    if given or log.seconds is None or not log.seconds[-1]:
        return given or 1.0
    intervals = np.diff(log.seconds)
    if file.continuous:
        return float(np.median(intervals[intervals > 0]))
    return float(log.seconds[-1] / np.diff(rows)[intervals > 0].sum())
