"""Simulated runs of a model file: their inputs, read or drawn, and the log that they make."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqgsf._arrays import Numbers, check_count
from jaxqgsf._control.simulation import simulate
from jaxqgsf._gaussian import linalg
from jaxqgsf._io.logs.faults import fault
from jaxqgsf._io.logs.files import open_log
from jaxqgsf._io.logs.names import matches
from jaxqgsf._io.logs.read import Reader
from jaxqgsf._io.logs.spacing import even_steps
from jaxqgsf._io.model_files.model_file import ModelFile
from jaxqgsf._storage.output import Report
from jaxqgsf._xla.boundary import kept

_PLAIN_CSV = "This is plain CSV: to read it, leave out [columns]' settings for other formats."
# A column's position, if [columns] gives one, and its name and values.
_Column = tuple[int | None, str, np.ndarray]


def inputs_and_steps(
    file: ModelFile, path: Path | None, steps: int | None, usual: int
) -> tuple[Float[np.ndarray, "T m"] | None, int]:
    """What --inputs and --steps ask for. With neither, there are the `usual` number of steps."""
    u = None if path is None else _read_inputs(file, path, steps)
    return u, (steps or usual) if u is None else len(u)


def _read_inputs(file: ModelFile, path: Path, steps: int | None) -> Float[np.ndarray, "T m"]:
    """Read the input columns of a log with one row for each step. It needs no other columns."""
    layout = file.required_layout()
    if not layout.inputs:
        raise ValueError(f"{file.path}: --inputs is given, but [columns] names no inputs")
    layout = dataclasses.replace(layout, inputs=(), outputs=layout.inputs, sentinels="keep")
    with open_log(path) as read:
        names = read(dataclasses.replace(layout, time=None, outputs=(), entity=(), value=())).names
        if any(isinstance(key, str) and not matches(key, names) for key in layout.time_keys):
            layout = dataclasses.replace(layout, time=None)
        log = Reader(layout).log(read(layout))
    counts = np.diff(even_steps(log, layout)[0])
    for row in np.flatnonzero(counts != 1):
        text = "rows of inputs are missing before it" if counts[row] else "its time repeats"
        raise fault(log.source, text, int(log.lines[row + 1]))
    for row, column in np.argwhere((np.isnan(log.outputs) | (log.censored != 0))[:steps]):
        raise fault(log.source, f"{log.output_names[column]!r} is missing", int(log.lines[row]))
    if steps is not None and len(log.outputs) < steps:
        raise ValueError(f"{path} has {len(log.outputs)} rows, too few for {steps} steps")
    return log.outputs[:steps]


def draw_inputs(file: ModelFile, steps: int, key: PRNGKeyArray) -> Float[Array, "T m"] | None:
    """Random inputs as [simulation] describes them, or None if the model takes none."""
    mean, cov = file.simulation.input_mean, file.simulation.input_cov
    return _normal_rows(key, mean, cov, steps) if len(mean) else None


@kept(3)
def _normal_rows(
    key: PRNGKeyArray, mean: Float[np.ndarray, " m"], cov: Float[np.ndarray, "m m"], steps: int
) -> Float[Array, "T m"]:
    white = jax.random.normal(key, (len(mean), steps))
    return linalg.apply(linalg.factor(jnp.asarray(cov)).root, white).T + mean[None]


def simulate_run(
    file: ModelFile, key: PRNGKeyArray, steps: int, u: Numbers = None
) -> tuple[Numbers, Array, Array]:
    """The inputs, states and readings of run 0 of a Monte Carlo study with this key."""
    simulating, driving, _ = jax.random.split(jax.random.fold_in(key, 0), 3)
    u = draw_inputs(file, steps, driving) if u is None else u
    return u, *simulate(simulating, file.at_even_steps(), u, steps=steps)


def simulate_runs(file: ModelFile, keys: PRNGKeyArray) -> tuple[np.ndarray, np.ndarray | None]:
    """The readings and inputs of one run for each key, with the runs on the first axis."""
    runs = [simulate_run(file, key, file.simulation.steps) for key in keys]
    u, _, y = jax.tree.map(lambda *each: np.stack(each), *runs)
    return y, u


def simulated_log(file: ModelFile, u: Numbers, states: Array, y: Array) -> Report:
    """A run with its columns where the model file reads them, and then the true states."""
    layout, unit = file.layout, file.layout.unit_seconds
    times = np.round(np.arange(len(y)) * (file.dt or layout.period or unit) / unit, 9)
    columns = [
        *_named(layout.time_keys[:1] or ["time"], "time", times[:, None]),
        *_named(layout.inputs, "u", np.empty((len(y), 0)) if u is None else u),
        *_named(layout.outputs, "y", y),
    ]
    taken = {name for _, name, _ in columns}
    true = [f"{name}_true" if name in taken else name for name in file.states]
    names, (first, *rest) = _placed(columns + _named(true, "x", states))
    summary = []
    formats = layout.delimiter, layout.decimal, layout.time_format, layout.entity
    if any(formats) or layout.time_keys[1:] or layout.header_row is not None:
        summary = [_PLAIN_CSV]
    return Report(names, [f"{x:.15g}" for x in first], np.column_stack(rest), summary)


def _named(keys: Sequence[str | int], letter: str, values: Numbers) -> list[_Column]:
    """The columns of `values`. One that [columns] does not name is called `letter` and a number."""
    values = np.asarray(values).T
    given = keys if len(keys) == len(values) else [None] * len(values)
    return [
        (None, key, x) if isinstance(key, str) else (key, f"{letter}{i + 1}", x)
        for i, (key, x) in enumerate(zip(given, values, strict=True))
    ]


def _placed(columns: list[_Column]) -> tuple[list[str], list[np.ndarray]]:
    """Names and values in file order. Columns with no position fill the gaps, and then zeros do."""
    fixed = {at: (name, x) for at, name, x in columns if at is not None}
    loose = [(name, x) for at, name, x in columns if at is None]
    count = check_count(max(len(columns), *fixed, 0), "a column's position", most=10_000)
    blank = np.zeros(len(columns[0][2]))
    placed = [
        fixed.get(at) or (loose.pop(0) if loose else (f"unused{at}", blank))
        for at in range(1, count + 1)
    ]
    return [name for name, _ in placed], [x for _, x in placed]
