"""A model file's [parts] tables, read and written."""

import dataclasses

import numpy as np

from jaxqgsf._io.model_files.tables import Toml, as_table, check_keys, nearest, numbers
from jaxqgsf._model.quantizers import Quantizer
from jaxqgsf._model.structural.kinds import KINDS, Part
from jaxqgsf._model.structural.parts import Parts, kind_of

_BESIDE_PARTS = ("R", "continuous", "dt")


def read_parts(tables: object, model: Toml, quantizer: Quantizer) -> Parts:
    """The parts in a file's [parts] tables. `model` is its [model] table."""
    for key in model:
        if key not in _BESIDE_PARTS:
            raise ValueError(f"[parts] make {key}; with them, [model] takes only R, continuous, dt")
    if "R" not in model:
        raise ValueError("[model] needs R")
    parts = [_part(name, table) for name, table in as_table(tables, "parts").items()]
    if not parts:
        raise ValueError("[parts] is empty; give it a table such as [parts.level]")
    continuous = model.get("continuous") is True
    return Parts(*parts, R=numbers(model["R"], "R"), quantizer=quantizer, continuous=continuous)


def _part(name: str, table: object) -> Part:
    kind, place = as_table(table, f"parts.{name}").get("kind", name), f"parts.{name}"
    if not isinstance(kind, str) or kind not in KINDS:
        hint = nearest(str(kind), KINDS)
        raise ValueError(f"[{place}] needs a kind of part as its name, or under kind; {hint}")
    fields = {x.name: x for x in dataclasses.fields(KINDS[kind]) if x.name != "name"}
    given = {k: x for k, x in check_keys(table, place, ("kind", *fields)).items() if k != "kind"}
    required = [k for k, x in fields.items() if x.default is dataclasses.MISSING]
    if missing := [key for key in required if key not in given]:
        raise ValueError(f"[{place}] needs {', '.join(missing)}")
    for key, x in given.items():
        if not fields[key].metadata.get("static") and x != []:
            given[key] = numbers(x, f"[{place}] {key}")
    return KINDS[kind](**given | {"name": name})


def part_table(part: Part) -> dict[str, object]:
    """The table that describes a part. Keys that have their default values are left out."""
    table: dict[str, object] = {} if part.name == kind_of(part) else {"kind": kind_of(part)}
    for field in dataclasses.fields(part):
        value = np.asarray(getattr(part, field.name)).tolist()
        if field.name != "name" and value not in (field.default, []):
            table[field.name] = value
    return table
