"""The public reader, which finds for itself whatever it is not told."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxqgsf._estimate.detectors.levels import infer_quantizer, stray_readings
from jaxqgsf._io.logs.detection import choose_layout
from jaxqgsf._io.logs.faults import LogError, listed, rows_at
from jaxqgsf._io.logs.files import open_log
from jaxqgsf._io.logs.layout import YEAR, Key
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.logs.read import Reader
from jaxqgsf._io.logs.spacing import duration, even_steps
from jaxqgsf._io.logs.tables import is_table
from jaxqgsf._io.logs.text import release_memory


def read_log(
    source: object,
    *,
    time: Key | Sequence[Key] | None = None,
    outputs: Key | Sequence[Key] | None = None,
    inputs: Key | Sequence[Key] | None = None,
    **settings: object,
) -> Log:
    """Read a sensor log as it was saved, and find its times, its sensors and their quantizers.

    Columns are given by name, or by position counted from 1. Those that are not given are found,
    and the log's `notes` say what was assumed.

    Args:
        source: The path of a log (CSV or other text, xlsx, npz or mat), a table or a column
            from pandas, polars, pyarrow or xarray, or an array of readings, (T, p) or (T,).
        time: The time column, or several that make up the time, or "" for none.
        outputs: The sensors' columns. In a log with a row for each reading, the sensors' names.
        inputs: The columns that drive the system, or [] for none.
        **settings: Any other setting of a model file's `[columns]` table, such as `missing=[-1]`
            or `day_first=True`.

    Returns:
        The log.

    Raises:
        ValueError: If the log is faulty, or could mean two things. The message names the row, the
            column and the setting that decides.
        OSError: If the file cannot be read.

    Example:
        ```python
        from pathlib import Path

        Path("room.csv").write_text("time,T\\n0,20.5\\n60,NA\\n120,21\\n240,21.5\\n300,21\\n")
        room = qg.read_log("room.csv")
        assert room.output_names == ("T",) and room.quantizer.step == 0.5
        assert room.steps.tolist() == [0, 1, 2, 4, 5] and room.period == 60
        ```
    """
    roles = {"time": time, "outputs": outputs, "inputs": inputs}
    settings = {k: x for k, x in (roles | settings).items() if x is not None}
    if _is_plain_array(source):
        # With no names to go by, every column is a sensor until one is said to be something else.
        settings = (
            {"time": "", "inputs": ()}
            | ({} if settings.keys() & roles else {"outputs": "y"})
            | settings
        )
    with open_log(source) as read:
        layout, left_out = choose_layout(read, settings)
        reader = Reader(layout, may_decide=True)
        log = reader.log(read(layout))
    release_memory()
    log, spacing = _on_grid(log, dated=bool(reader.time and reader.time.dated))
    roles = (
        f"Outputs: {', '.join(log.output_names)}. Inputs: {', '.join(log.input_names) or 'none'}."
    )
    notes = roles, *spacing, *left_out, *log.notes, *_sensor_notes(log)
    return log._with(notes=tuple(" ".join(note.split()) for note in notes))


def _is_plain_array(source: object) -> bool:
    if isinstance(source, str | os.PathLike | Mapping) or is_table(source):
        return False
    return not getattr(getattr(source, "dtype", None), "names", None)


def _on_grid(log: Log, dated: bool) -> tuple[Log, list[str]]:
    """With its `steps` and `period`, and notes on its times."""
    layout = log._layout
    if log.seconds is None:
        steps = np.arange(len(log.lines))
        return log._with(steps=steps), ["There is no time column; each row is a step."]
    time = f"Time: {log.time_name}" + ", as hours and minutes" * (layout.time_format == "%H:%M")
    try:
        steps, notes = even_steps(
            log, dataclasses.replace(layout, skipped=layout.skipped or "hold")
        )
    except LogError:
        return log, [f"{time}, at uneven intervals."]
    if not steps[-1]:
        return log._with(steps=steps), [f"{time}, which has one value."]
    period = float(log.seconds[-1] / steps[-1])
    if dated and round(12 * period / YEAR):
        # Months differ in length, but each is one step.
        months = (log.origin + log.seconds + 86400).astype("M8[s]").astype("M8[M]").astype(int)
        if (months - months[0] == (count := round(12 * period / YEAR)) * steps).all():
            period = count * YEAR / 12
    gaps = np.diff(steps) > 1
    if layout.skipped is None and (log.inputs[1:] != log.inputs[:-1])[gaps].any():
        log = log._with(_layout=dataclasses.replace(layout, skipped="hold"))
        notes.append("An input that changed during a gap is held until the gap's end.")
    # Numbers have no unit but the one that they were given.
    known = dated or layout.time_unit or ":" in next(iter(vars(log)["time_text"]))
    every = f"{time}, in steps of {duration(period) if known else f'{period:.4g}'}."
    return log._with(steps=steps, period=layout.period or period), [every, *notes]


def _sensor_notes(log: Log) -> Iterator[str]:
    """From the levels alone. Finding outliers and wrapping takes far more memory than reading."""
    binary = []
    for at, name in enumerate(log.output_names):
        values = np.where(log.censored[:, at] == 0, log.outputs[:, at], np.nan)
        step, _, low, high = infer_quantizer(values, strays=True)
        binary += [name] * (step > 0 and high - low < 1.5 * step)
        if (strays := stray_readings(values)).any():
            yield (
                f"{name!r} has a step of {step:g}, though {values[strays][0]:g} and the like lie "
                f"between its levels ({rows_at(log.lines[strays])}); they count as no finer."
            )
    if binary:
        yield f"Binary, so that a reading tells only the side of a threshold: {listed(binary)}."
