"""Static values and pytree structures as plain data, which means the same in another process.

A description names a compiled program on disk, so two values may share one only if no program can
tell them apart. Whatever is not known to be safe is refused: above all a user's function or class,
whose code and globals may have changed since the last process.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib
import json
import sys
import types
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jax.tree_util import PyTreeDef

Description = tuple[Any, ...]
"""A kind, and then strings and further descriptions."""

# The key of every program holds our source, and the versions of the others.
_TRUSTED = ("jaxqgsf", "jax", "equinox")
_SCALARS = {"int": int, "float": float, "str": str, "bool": "True".__eq__}
_BUILTINS = {x.__name__: x for x in (tuple, list, dict, type(None), int, float, bool)}


class UndescribableError(ValueError):
    """The value may mean something else in another process."""


@dataclasses.dataclass(frozen=True)
class Recorded:
    """A base for a user's function that runs as it was once traced, and so can be described."""

    traces: tuple[ClosedJaxpr, ...] = dataclasses.field(compare=False, repr=False)
    digest: str


class Describer:
    """It remembers what it has described, so that it can give back what it could not make anew."""

    def __init__(self) -> None:
        self._seen: dict[Description, object] = {}

    def describe(self, value: object) -> Description:
        description = self._described(value)
        self._seen[description] = value
        return description

    def rebuild(self, description: Description) -> Any:
        """The value again. Unlike unpickling, this calls nothing that a description names."""
        if description in self._seen:
            return self._seen[description]
        kind, *parts = description
        if kind in _SCALARS:
            return _SCALARS[kind](parts[0])
        if kind == "None":
            return None
        if kind == "dtype":
            return np.dtype(parts[0])
        if kind == "builtin":
            return _BUILTINS[parts[0]]
        if kind == "missing":
            return _missing()
        if kind == "name" and _is_trusted(parts[0]):
            importlib.import_module(parts[0])
            if self.describe(value := _look_up(*parts)) == description:
                return value
        if kind in ("tuple", "list"):
            return (tuple if kind == "tuple" else list)(map(self.rebuild, parts))
        if kind == "text":
            return str.__new__(self.rebuild(parts[0]), parts[1])
        if kind == "tree":
            node, *children = map(self.rebuild, parts)
            registry = jax.tree_util.default_registry
            return PyTreeDef.from_node_data_and_children(registry, node, children)
        raise UndescribableError(f"a {kind} cannot be rebuilt")

    def _described(self, x: Any) -> Description:
        kind, each = type(x), functools.partial(map, self.describe)
        if x is None:
            return ("None",)
        if kind in (int, float, str, bool):
            return kind.__name__, str(x)
        if kind in (tuple, list):
            return kind.__name__, *each(x)
        if kind is dict:
            return "dict", *each(x.items())
        if kind is frozenset:
            return "frozenset", *sorted(each(x), key=repr)
        if kind is PyTreeDef:
            return "tree", *each([x.node_data(), *x.children()])
        if x is _missing():
            return ("missing",)
        if isinstance(x, type) and _BUILTINS.get(x.__name__) is x:
            return "builtin", x.__name__
        if isinstance(x, np.dtype) or _is_key_type(x):
            return "dtype", str(x)
        if kind is np.ndarray or isinstance(x, np.generic):
            return "array", kind.__name__, *_array(x)
        if isinstance(x, Recorded):
            return "recorded", self.describe(x.traces)
        if isinstance(x, ClosedJaxpr):
            return "closed", self.describe(x.jaxpr), *map(_array, x.consts)
        if isinstance(x, Jaxpr):
            return "jaxpr", digest(self._equations(x))
        if _is_jax_setting(x):
            return "setting", repr(x)
        if name := _name(x):
            return "name", *name
        if kind is types.FunctionType and _package(x.__globals__.get("__name__")) == "jaxqgsf":
            code, cells = x.__code__, [cell.cell_contents for cell in x.__closure__ or ()]
            place = code.co_qualname, code.co_code.hex(), list(code.co_positions())
            given = cells, x.__defaults__, x.__kwdefaults__
            return "function", x.__globals__["__name__"], digest(place), *each(given)
        if kind is functools.partial:
            return "partial", *each([x.func, x.args, x.keywords])
        if isinstance(x, str):
            return "text", self.describe(kind), str.__str__(x)
        if isinstance(x, tuple):
            return "record", *each([kind, *x])
        if dataclasses.is_dataclass(kind) and hasattr(x, "__dict__"):
            return "object", *each([kind, vars(x)])
        raise UndescribableError(f"{getattr(x, '__qualname__', kind.__qualname__)} is not ours")

    def _equations(self, jaxpr: Jaxpr) -> list[object]:
        """A custom derivative or a callback is a Python function among an equation's parameters."""
        numbers: dict[int, int] = {}

        def atom(x: Any) -> object:
            if isinstance(x, Literal):
                return repr(x.aval), _array(x.val)
            return repr(x.aval), numbers.setdefault(id(x), len(numbers))

        lines: list[object] = [[list(map(atom, x)) for x in (jaxpr.constvars, jaxpr.invars)]]
        for eqn in jaxpr.eqns:
            if eqn.effects or eqn.primitive not in _own_primitives():
                raise UndescribableError(f"{eqn.primitive} is not a pure operation of JAX's")
            atoms = [list(map(atom, x)) for x in (eqn.invars, eqn.outvars)]
            lines.append(
                (eqn.primitive.name, self.describe(dict(eqn.params)), repr(eqn.ctx), atoms)
            )
        return [*lines, list(map(atom, jaxpr.outvars))]


def digest(data: object) -> str:
    """Of descriptions, or of any other data that JSON can hold."""
    return hashlib.sha256(as_bytes(data)).hexdigest()


def as_bytes(data: object) -> bytes:
    """JSON, on one line."""
    return json.dumps(data).encode()


def from_bytes(line: bytes) -> Description:
    def tuples(x: Any) -> Any:
        return tuple(map(tuples, x)) if isinstance(x, list) else x

    return tuples(json.loads(line))


def _array(x: Any) -> Description:
    if _is_key_type(getattr(x, "dtype", None)) or (x := np.asarray(x)).dtype.hasobject:
        raise UndescribableError(f"an array of {x.dtype} holds no plain numbers")
    return str(x.dtype), str(x.shape), hashlib.sha256(x.tobytes()).hexdigest()


def _is_key_type(x: object) -> bool:
    """The generator must be JAX's own, since a user's would be code of theirs."""
    generator = getattr(x, "_impl", None) if type(x).__name__ == "KeyTy" else None
    return generator is not None and _package(generator.random_bits.__module__) == "jax"


def _is_jax_setting(x: Any) -> bool:
    """Whether it is one of the few objects of JAX's whose `repr` says all that there is to say."""
    if _package(type(x).__module__) not in ("jax", "jaxlib"):
        return False
    if isinstance(x, enum.Enum) or type(x).__name__ == "UnspecifiedValue":
        return True
    mesh = x.mesh if isinstance(x, jax.NamedSharding) else x
    return isinstance(mesh, jax.sharding.Mesh | jax.sharding.AbstractMesh) and mesh.empty


def _name(x: Any) -> tuple[str, str] | None:
    """Where a trusted function or class is to be had, unless someone has patched it."""
    module, name = getattr(x, "__module__", None), getattr(x, "__qualname__", None)
    if not (
        callable(x) and module and name and _is_trusted(module) and _look_up(module, name) is x
    ):
        return None
    ours = [base for base in getattr(x, "__mro__", ()) if _package(base.__module__) == "jaxqgsf"]
    members = [x, *(member for base in ours for member in vars(base).values())]
    return None if any(map(_is_foreign_function, members)) else (module, name)


def _is_foreign_function(x: object) -> bool:
    """By its globals, which `functools.wraps` leaves alone. Python adds methods of its own."""
    inner = getattr(x, "__wrapped__", None) or getattr(x, "fget", None)
    home = x.__globals__.get("__name__", "") if isinstance(x, types.FunctionType) else "builtins"
    is_pythons = _package(home) in sys.stdlib_module_names or home.startswith("namedtuple_")
    return not (is_pythons or _is_trusted(home)) or bool(inner and _is_foreign_function(inner))


def _look_up(module: str, name: str) -> object:
    return functools.reduce(
        lambda x, part: getattr(x, part, None), name.split("."), sys.modules.get(module)
    )


def _is_trusted(module: str) -> bool:
    return _package(module) in _TRUSTED


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]


@functools.cache
def _missing() -> object:
    """What Equinox puts among a module's static fields for one that is not set."""
    import equinox as eqx

    node: Any = jax.tree.structure(eqx.nn.Identity()).node_data()
    return node[1][0] if type(node[1]) is tuple and node[1] else object()


@functools.cache
def _own_primitives() -> frozenset[Primitive]:
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("jax._src.")]
    return frozenset(x for m in modules for x in vars(m).values() if issubclass(type(x), Primitive))
