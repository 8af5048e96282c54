"""Filtering a log row by row, as it arrives, in constant memory."""

import dataclasses
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Self

import numpy as np

from jaxqgsf._filters.filtering import FilterResult, run_filter
from jaxqgsf._filters.problem import make_problem
from jaxqgsf._filters.state import FilterState, from_arrays, to_arrays
from jaxqgsf._io.logs.faults import fault
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.read import read_columns, stream_log
from jaxqgsf._io.logs.spacing import StepCounter, even_steps
from jaxqgsf._io.model_files.model_file import ModelFile
from jaxqgsf._io.reports import estimate_header, estimate_rows
from jaxqgsf._io.timeline import failure, readings_at, standing_still, usual_interval
from jaxqgsf._model.cells import Cells
from jaxqgsf._model.continuous import discretize
from jaxqgsf._model.model import Model, sizes
from jaxqgsf._model.sensors import missing_reading
from jaxqgsf._storage.output import Report
from jaxqgsf._storage.versions import load_arrays, save_arrays

_NOT_LATER = "its time is not after the last one filtered"


def open_rows(file: ModelFile, source: Path | IO[bytes]) -> tuple[ModelFile, Iterator[Log]]:
    """The model file and a log's rows. If the log is a file, its period is filled in from it."""
    file.check_constant("which needs a whole log")
    if not isinstance(source, Path):
        return file, stream_log(source, file.required_layout())
    log = read_columns(source, file.required_layout())
    timed = log.seconds is not None and log.seconds[-1] > 0
    if timed and not file.continuous and not file.layout.period:
        period = usual_interval(file, log, even_steps(log, file.layout)[0])
        file = dataclasses.replace(file, layout=dataclasses.replace(file.layout, period=period))
    return file, log._rows()


@dataclasses.dataclass(frozen=True)
class LiveFilter:
    """A filter between two rows. `counter` has the last row's time and inputs.

    `model` is None if each row needs its own, discretised over the time since the last row.
    `previous` is the last row and the state before it, which are needed if its time repeats.
    """

    file: ModelFile
    model: Model | None
    state: FilterState
    counter: StepCounter
    rows: int = 0
    previous: tuple[FilterState, Log] | None = None

    @classmethod
    def start(cls, file: ModelFile, saved: Path | None) -> Self:
        timed = file.continuous and file.layout.time is not None
        model, state, counter = file.model if timed else file.at_even_steps(), None, StepCounter()
        if saved is not None:
            arrays = load_arrays(saved, "filter state")
            state = from_arrays(arrays)
            counter = StepCounter(**json.loads(str(arrays.get("log", "{}"))))
        # Filtering no rows gives a state its final shape, so that one program serves every row.
        y, u = (np.empty((0, sizes(model).get(axis, 0))) for axis in "pm")
        state = run_filter(make_problem(model, y, u, file.method, state)).final
        return cls(file, None if timed else model, state, counter)

    def save(self, path: Path) -> None:
        place = {"log": json.dumps(dataclasses.asdict(self.counter))}
        save_arrays(path, "filter state", to_arrays(self.state) | place)

    def advance(self, row: Log, note: Callable[..., None]) -> tuple[Self, Report]:
        """The filter after this row, and its estimate, under a header if it is the first."""
        if not self.rows:
            self.file.check_columns(row)
        note(*(f"{row.source}: {text}" for text in row.notes))
        if not self.rows and row.seconds is not None and row._last_time == self.counter.time:
            raise fault(row.source, _NOT_LATER, row.lines[0])
        before = self.state
        if self.model is None:
            result, counter = self._over_interval(row)
        else:
            before, counter = self._up_to(self.model, row, note)
            result = self._filter(self.model, before, row, self._readings(row, 1), row.inputs)
        header = None if self.rows else estimate_header(row, self.file)
        time = [str(int(result.final.steps) - 1)] if row.seconds is None else row.time_text
        after = dataclasses.replace(
            self, state=result.final, counter=counter, rows=self.rows + 1, previous=(before, row)
        )
        return after, Report(header, time, estimate_rows(result)[-1:])

    def _up_to(
        self, model: Model, row: Log, note: Callable[..., None]
    ) -> tuple[FilterState, StepCounter]:
        """The state at this row's step, before its readings."""
        counter, state = dataclasses.replace(self.counter), self.state
        count, notes = counter.advance(row, self.file.layout)
        note(*notes)
        if not count and self.previous is not None:
            state, last = self.previous
            still = standing_still(model, np.array(True))
            state = self._filter(still, state, last, self._readings(last, 1), last.inputs).final
        for _ in range(count - 1):
            held = np.array([self.counter.inputs])
            state = self._filter(model, state, row, np.nan * row.outputs, held).final
        return state, counter

    def _readings(self, row: Log, steps: int) -> np.ndarray | Cells:
        """A series of `steps` steps, of which only the last has readings: this row's."""
        return readings_at(row, self.file, np.array([steps - 1]), steps)

    def _over_interval(self, row: Log) -> tuple[FilterResult, StepCounter]:
        """Filter a row in continuous time, where the interval to the next row is not known yet.

        It takes two steps. The first has no reading, and predicts from the last row's time to this
        one's. The second has the readings and takes no time, so the state waits at this row.
        """
        last, time = self.counter, row._last_time
        interval = 0.0 if last.time is None or time is None else time - last.time
        if last.time is not None and interval < 0:
            raise fault(row.source, _NOT_LATER, row.lines[0])
        y = self._readings(row, 2)
        if not isinstance(y, Cells):
            y[0] = missing_reading(self.file.model.quantizer)
        u = np.vstack([row.inputs if last.time is None else last.inputs, row.inputs])
        result = self._filter(discretize(self.file.model, [interval, 0.0]), self.state, row, y, u)
        return result, StepCounter(time, row.inputs[0].tolist())

    def _filter(
        self, model: Model, state: FilterState, row: Log, y: np.ndarray | Cells, u: np.ndarray
    ) -> FilterResult:
        result = run_filter(make_problem(model, y, u, self.file.method, state))
        if not result.ok:
            raise failure(result.status, row, 0, model)
        return result
