"""Reading a model file. docs/files.md describes the format."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxqgsf._arrays import MOST_OUTPUTS, MOST_STATES, check_count
from jaxqgsf._filters.method import Method
from jaxqgsf._io.logs.layout import NO_OUTPUTS, Layout
from jaxqgsf._io.logs.lines import decode_text
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.model_files.methods import make_method
from jaxqgsf._io.model_files.parts import read_parts
from jaxqgsf._io.model_files.tables import (
    Toml,
    as_table,
    check_keys,
    nearest,
    numbers,
    parse,
    shaped,
)
from jaxqgsf._model.adaptive import SendOnDelta
from jaxqgsf._model.continuous import discretize
from jaxqgsf._model.model import AXES, Model, check_covariance, sizes, varying_arrays
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.structural.parts import Parts, state_names, usually_free
from jaxqgsf._model.thresholds import ThresholdQuantizer
from jaxqgsf._model.uniform import UniformQuantizer
from jaxqgsf._storage.output import PathLike
from jaxqgsf._storage.versions import check_version

# This has room for long time-varying arrays, and refuses a large log that is given by mistake.
_MOST_BYTES = 2**26
_REQUIRED = ("A", "C", "Q", "R", "initial_mean", "initial_cov")
_USUALLY_FREE = ("A", "B", "Q", "R", "state_offset")
_UNIFORM = ("step", "offset", "low", "high", "rounding", "period", "glitch", "junk")
_KEYS = {
    "model": (*AXES, "continuous", "dt"),
    "quantizer": (*_UNIFORM, "thresholds", "levels", "delta"),
    "fit": ("free",),
    "simulation": ("steps", "runs", "seed", "input_mean", "input_cov"),
}
_TABLES = (*_KEYS, "parts", "columns", "filter", "methods")


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The [simulation] table. Inputs are drawn at each step from N(input_mean, input_cov)."""

    input_mean: np.ndarray
    input_cov: np.ndarray
    steps: int = 100
    runs: int = 100
    seed: int = 0


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """The checked contents of a model file.

    If it is `continuous`, `model` holds rates, as `discretize` takes them. If the file has `parts`,
    `free` names their parameters. `sources` lists the file and the indicator files that it names.
    """

    path: Path
    text: str
    model: Model
    continuous: bool
    dt: float | None
    layout: Layout
    states: tuple[str, ...]
    method: Method
    methods: dict[str, Method]
    free: tuple[str, ...]
    simulation: Simulation
    sources: tuple[Path, ...]
    parts: Parts | None = None

    def at_even_steps(self) -> Model:
        """The model in discrete time. One in continuous time is discretised at `dt`."""
        if not self.continuous:
            return self.model
        if self.dt is None:
            raise ValueError(f"{self.path}: with no times to go by, [model] needs dt, in seconds")
        return discretize(self.model, self.dt)

    def named_method(self, name: str) -> Method:
        """One of [methods], or a kind of method with its default settings."""
        return self.methods.get(name) or make_method({"method": name}, "filter", self.path.parent)

    def required_layout(self) -> Layout:
        if not self.layout.outputs:
            raise ValueError(f"{self.path}: {NO_OUTPUTS}")
        return self.layout

    def check_columns(self, log: Log) -> None:
        if log.time_name in self.states:
            raise ValueError(f"{self.path}: a state has the time column's name, {log.time_name!r}")
        lengths = sizes(self.model)
        for kind, names, size, owner in (
            ("outputs", log.output_names, lengths["p"], "C has"),
            ("inputs", log.input_names, lengths.get("m", 0), "B and D take"),
        ):
            if len(names) != size:
                raise ValueError(
                    f"{self.path}: [columns] names {len(names)} {kind}, but {owner} {size}"
                )

    def check_constant(self, why: str) -> None:
        for name in varying_arrays(self.model):
            raise ValueError(f"{self.path}: {name} varies in time, {why}")


def load_model(path: PathLike) -> Model:
    r"""Read the model in a TOML model file.

    Args:
        path: The file. It needs the tables `[model]` and `[quantizer]`.

    Returns:
        Its model. One in continuous time is discretised at the file's `dt`.

    Raises:
        ValueError: If the file is not a valid model file. The message names the key at fault.
        OSError: If it cannot be read.

    Example:
        ```python
        from pathlib import Path

        Path("model.toml").write_text(
            "model = { A = 0.9, C = 1, Q = 0.05, R = 0.01, initial_mean = 0, initial_cov = 1 }\n"
            "quantizer = { step = 0.5 }"
        )
        assert qg.load_model("model.toml").quantizer.step == 0.5
        ```
    """
    return read_model_file(path).at_even_steps()


def read_model_file(path: PathLike) -> ModelFile:
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise ValueError(f"a model file may have at most {_MOST_BYTES >> 20} MiB")
        # Text that was pasted from a web page may have no-break spaces, which TOML refuses.
        text = decode_text(content).replace("\xa0", " ")
        return _build(Path(path), text, parse(text))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _build(path: Path, text: str, tables: dict[str, Any]) -> ModelFile:
    check_version(tables.pop("version", 1), "model")
    _check_layout(tables)
    model, quantizer, fit, simulation = (
        check_keys(tables.get(name, {}), name, keys) for name, keys in _KEYS.items()
    )
    layout, states = _columns(tables.get("columns"))
    parts = None
    if "parts" in tables:
        parts = read_parts(tables["parts"], model, _quantizer(quantizer))
        built, usual = parts.model, usually_free(parts)
        states = states or _states_of(parts, layout)
    else:
        built = Model(**_arrays(model, layout, states), quantizer=_quantizer(quantizer))
        usual = [f"{name}[nonzero]" for name in _USUALLY_FREE if name in model]
    lengths = sizes(built)
    states = states or tuple(f"x{i + 1}" for i in range(lengths["n"]))
    if len(set(states)) != len(states) or len(states) != lengths["n"]:
        raise ValueError(f"[columns] states must be {lengths['n']} different names, one a state")

    methods = as_table(tables.get("methods", {}), "methods")
    each = {"filter": tables.get("filter", {})} | {f"methods.{k}": x for k, x in methods.items()}
    method, *others = (make_method(table, name, path.parent) for name, table in each.items())
    indicators = (
        path.parent / table["indicator"] for table in each.values() if "indicator" in table
    )
    return ModelFile(
        path,
        text,
        built,
        *_time_base(model),
        layout=layout,
        states=states,
        method=method,
        methods=dict(zip(methods, others, strict=True)),
        free=_texts(fit.get("free", usual), "[fit] free"),
        simulation=_simulation(simulation, lengths.get("m", 0)),
        sources=(path, *indicators),
        parts=parts,
    )


def _states_of(parts: Parts, layout: Layout) -> tuple[str, ...]:
    """Each sensor's sum is named after its column. A part of that same name gets a suffix."""
    signals = [key for key in layout.outputs if isinstance(key, str)]
    if len(signals) != len(parts.model.C):
        return parts.states
    others = state_names(parts, [""] * len(signals))
    return tuple(
        f"{name}_part" if name == other and name in signals else name
        for name, other in zip(state_names(parts, signals), others, strict=True)
    )


def _check_layout(tables: Toml) -> None:
    """Refuse unknown or missing tables, and say where a misplaced key belongs."""
    homes = {key: name for name, keys in _KEYS.items() for key in keys}
    homes |= dict.fromkeys(("time", "inputs", "outputs", "states"), "columns")
    for name, table in tables.items():
        if name in homes:
            raise ValueError(f"{name} belongs under [{homes[name]}]")
        if name not in _TABLES:
            raise ValueError(f"there is no table {name[:40]!r}; {nearest(name, _TABLES)}")
        for key in table if isinstance(table, Mapping) and name in ("model", "quantizer") else ():
            if homes.get(key, name) != name and key != "offset":
                raise ValueError(f"{key} is under [{name}], but belongs under [{homes[key]}]")
    for name, hint in (("model", ""), ("quantizer", "; use step = 0 if there is none")):
        if name not in tables:
            raise ValueError(f"there is no [{name}] table{hint}")


def _texts(value: object, name: str) -> tuple[str, ...]:
    items: list[Any] = value if isinstance(value, list) else [value]
    if not all(isinstance(x, str) and x.strip() for x in items):
        raise ValueError(f"{name} must be a list of names in quotes")
    return tuple(items)


def _columns(table: object) -> tuple[Layout, tuple[str, ...]]:
    if table is None:
        return Layout(), ()
    settings = dict(as_table(table, "columns"))
    states = _texts(settings.pop("states", []), "[columns] states")
    return Layout.from_table(settings), states


def _arrays(table: Toml, layout: Layout, states: tuple[str, ...]) -> dict[str, np.ndarray]:
    if missing := [name for name in _REQUIRED if name not in table]:
        raise ValueError(f"[model] needs {', '.join(missing)}")
    given = {name: numbers(table[name], name) for name in AXES if name in table}

    # The sizes come from arrays written in full, or else from diagonals, or else from [columns].
    lengths: dict[str, int] = {}
    for name, x in given.items():
        if x.ndim >= len(AXES[name]):
            lengths = dict(zip(AXES[name], x.shape[-len(AXES[name]) :], strict=True)) | lengths
    for name, x in given.items():
        if x.ndim == 1 and len(set(AXES[name])) == 1:
            lengths.setdefault(AXES[name][0], len(x))
    for axis, names in (("n", states), ("p", layout.outputs), ("m", layout.inputs)):
        lengths.setdefault(axis, len(names) or 1)
    check_count(lengths["n"], "the number of states, n,", most=MOST_STATES)
    check_count(lengths["p"], "the number of outputs, p,", most=MOST_OUTPUTS)
    return {k: shaped(x, k, tuple(lengths[axis] for axis in AXES[k])) for k, x in given.items()}


def _quantizer(table: Toml) -> Quantizer:
    if "step" in table and table.keys() <= set(_UNIFORM):
        given: Toml = {k: x if k == "rounding" else numbers(x, k) for k, x in table.items()}
        return _fixed(UniformQuantizer(**given))
    if table.keys() - {"glitch"} == {"thresholds", "levels"}:

        def rows(name: str) -> np.ndarray | list[np.ndarray]:
            x = table[name]
            ragged = isinstance(x, list) and x and all(isinstance(row, list) for row in x)
            return [numbers(row, name) for row in x] if ragged else numbers(x, name)

        glitch = numbers(table["glitch"], "glitch") if "glitch" in table else None
        return _fixed(ThresholdQuantizer(rows("thresholds"), rows("levels"), glitch=glitch))
    if table.keys() == {"delta"}:
        return SendOnDelta(numbers(table["delta"], "delta"))
    raise ValueError("[quantizer] needs either step, or thresholds and levels, or delta alone")


def _fixed(quantizer: Quantizer) -> Quantizer:
    if quantizer._rows() is not None:
        raise ValueError("the numbers in [quantizer] are scalars or one a channel")
    return quantizer


def _time_base(table: Toml) -> tuple[bool, float | None]:
    continuous, dt = table.get("continuous", False), table.get("dt")
    if not isinstance(continuous, bool):
        raise ValueError("[model] continuous must be true or false, without quotes")
    if dt is None:
        return continuous, None
    if not continuous:
        raise ValueError("[model] dt goes with continuous = true")
    if (dt := numbers(dt, "dt")).ndim or not 0 < dt < np.inf:
        raise ValueError("[model] dt must be a positive number of seconds")
    return continuous, float(dt)


def _simulation(table: Toml, m: int) -> Simulation:
    mean = shaped(numbers(table.get("input_mean", 0), "input_mean"), "input_mean", (m,))
    cov = shaped(numbers(table.get("input_cov", 1), "input_cov"), "input_cov", (m, m))
    if (mean.shape, cov.shape) != ((m,), (m, m)) or not np.isfinite(mean.sum() + cov.sum()):
        raise ValueError(f"input_mean and input_cov must be finite, and for the model's {m} inputs")
    check_covariance("input_cov", cov)
    counts = {
        key: check_count(table[key], f"[simulation] {key}", int(key != "seed"), 2**31 - 1)
        for key in table.keys() & {"steps", "runs", "seed"}
    }
    return Simulation(mean, cov, **counts)
