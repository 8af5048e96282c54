"""Writing model files: a first one from a log, one with fitted values, and one of parts."""

import json
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxqgsf._estimate.detectors.guess import model_for
from jaxqgsf._estimate.detectors.sensor import Sensor, numbers_of
from jaxqgsf._fitting.fit import FitResult
from jaxqgsf._io.logs.log import Log
from jaxqgsf._io.model_files.model_file import ModelFile
from jaxqgsf._io.model_files.parts import part_table
from jaxqgsf._model.structural.kinds import Inputs
from jaxqgsf._model.structural.parts import Parts
from jaxqgsf._storage.versions import VERSIONS

_FITTED = "# Fitted: "
_REMARKS = {
    "low": "The sensor saturates here.",
    "high": "The sensor saturates here.",
    "period": "Readings wrap, back to the offset.",
    "glitch": "The probability that a reading is an outlier,",
    "junk": "which falls evenly between these.",
}


def fitted_text(source: ModelFile, result: FitResult, folder: Path) -> str:
    """The source file, comments and all, with new values. It is to be saved in `folder`."""
    # Deferred: only this writer needs it.
    import tomlkit
    from tomlkit.items import Item, Table

    kept = (line for line in source.text.splitlines(True) if not line.startswith(_FITTED))
    document: Any = tomlkit.parse("".join(kept))
    for name, value in result.parameters.items():
        part, _, key = name.rpartition(".")
        table = document["parts"][part] if part else document["model"]
        table[key] = np.asarray(value).tolist()
        # A comment would swallow the rest of a table that is written on one line.
        if result.standard_errors is not None and isinstance(table, Table):
            errors = _toml(result.standard_errors[name], digits=2)
            cast(Item, table.item(key)).comment(f"standard errors {errors}")
    for table in (document.get("filter", {}), *document.get("methods", {}).values()):
        if "indicator" in table and not Path(table["indicator"]).is_absolute():
            moved = os.path.relpath(source.path.parent / table["indicator"], folder)
            table["indicator"] = Path(moved).as_posix()
    note = f"{_FITTED}log-likelihood {result.log_likelihood:.3f}, {result.message}.\n"
    version = "" if "version" in document else f"version = {VERSIONS['model']}\n"
    return note + version + tomlkit.dumps(document)


def first_text(log: Log, sensors: Sequence[Sensor], notes: Sequence[str]) -> str:
    """A first model file for a log, with a random walk behind each sensor."""
    even = log.steps is not None and bool((np.diff(log.steps) == 1).all())
    # A limit is the nearest that a censored reading comes to a value.
    limits = np.where(log.censored == 0, np.nan, log.outputs).T
    filled = [
        x._replace(path=np.where(np.isnan(x.path), limit, x.path))
        for x, limit in zip(sensors, limits, strict=True)
    ]
    model = model_for(filled, log.inputs, None if even else log.seconds)
    Q, R, spread = (np.diagonal(x) for x in (model.Q, model.R, model.initial_cov))
    # A binary sensor's readings have no scale, which one of its variances must then set.
    noises = [f"R[{i},{i}]" for i in np.flatnonzero(~log.binary)]
    free = ["Q[diagonal]", *(noises if log.binary.any() else ["R[diagonal]"])]
    lines = [
        *_comment(f"A first model for {Path(log.source).name}, with a state behind each output."),
        *_comment(
            "`jaxqgsf fit` estimates what [fit] lists, and `jaxqgsf smooth` uses the result."
        ),
        *(line for note in notes for line in _comment(note)),
        f"version = {VERSIONS['model']}",
        "",
        "[model]",
    ]
    if even:
        lines += ["# x[t+1] = A x[t] + B u[t] + state_offset + noise of covariance Q", "A = 1.0"]
    else:
        lines += [
            "# The times are uneven, so these are rates a second:",
            "# dx/dt = A x + B u + state_offset + noise of covariance Q",
            "continuous = true",
            "A = 0.0",
        ]
    if model.B is not None:
        free = ["A[diagonal]", "B", "state_offset", *free]
        lines += [f"B = {_toml(model.B)}", "state_offset = 0.0"]
    lines += [
        f"Q = {_toml(Q, 2)}  # One number, or one list, is a diagonal.",
        "# A reading is C x + noise of covariance R, quantized.",
        "C = 1.0",
        f"R = {_toml(R, 2)}",
        f"initial_mean = {_toml(model.initial_mean)}",
        f"initial_cov = {_toml(spread, 2)}",
        "",
        "[quantizer]",
        "# Readings are offset + k * step; a step of 0 is no quantizer. Inferred from the log.",
    ]
    lines += [*_quantizer_lines(sensors), "", "[columns]", *_lines(log.settings)]
    lines += [f"states = {_toml(log.output_names)}", "", "[fit]", f"free = {_toml(free)}"]
    return "\n".join(lines + _filter_lines(log)) + "\n"


def parts_text(parts: Parts, sensors: Sequence[Sensor], log: Log, notes: Sequence[str]) -> str:
    """A model file for parts that were fitted to a log."""
    lines = [
        *_comment(f"The model that `jaxqgsf estimate` chose for {Path(log.source).name}."),
        *(line for note in notes for line in _comment(note)),
        f"version = {VERSIONS['model']}",
        "",
        "[model]",
        f"R = {_toml(parts.R)}",
    ]
    columns = log.settings
    if parts.continuous and log.seconds is not None:
        usual = float(np.median(np.diff(log.seconds[log.distinct])))
        lines += ["continuous = true  # Times count in seconds.", f"dt = {_toml(usual, 6)}"]
    elif log.period is not None:
        # The parameters count in steps, so another log must have steps of this length.
        columns = {"period": log.period} | columns
    for part in parts.parts:
        plain = part.name.isascii() and part.name.isidentifier()
        lines += [
            "",
            f"[parts.{part.name if plain else _toml(part.name)}]",
            *_lines(part_table(part)),
        ]
    if not any(isinstance(part, Inputs) for part in parts.parts):
        columns = {key: x for key, x in columns.items() if key != "inputs"}
    lines += ["", "[quantizer]", *_quantizer_lines(sensors), "", "[columns]", *_lines(columns)]
    return "\n".join(lines + _filter_lines(log)) + "\n"


def _filter_lines(log: Log) -> list[str]:
    if len(log.output_names) <= 2:
        return []
    comment = "# Enough while each sensor has states of its own."
    return ["", "[filter]", comment, "capacity = 32"]


def _quantizer_lines(sensors: Sequence[Sensor]) -> list[str]:
    return [
        f"{name} = {_toml(x)}" + (f"  # {_REMARKS[name]}" if name in _REMARKS else "")
        for name, x in numbers_of(sensors).items()
        if np.isfinite(x).any()
    ]


def _lines(table: Mapping[str, object]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _comment(text: str) -> list[str]:
    printable = "".join(x if x.isprintable() else " " for x in text)
    return textwrap.wrap(printable, 100, initial_indent="# ", subsequent_indent="# ")


def _toml(value: Any, digits: int | None = None) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(_toml(x, digits) for x in value)}]"
    if isinstance(value, float):
        return repr(float(value if digits is None else f"{value:.{digits}g}"))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
