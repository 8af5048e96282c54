"""Our pytrees in `jax.export`, which can serialise only the types that it has been told of.

JAX's public way to tell it needs each class at hand before anything is deserialised, but ours are
imported only as they are used. So they share one entry, which imports the class that a file names.
"""

import contextlib
import functools
import sys
from collections.abc import Sequence

_NAME = "jaxqgsf"


def register_for_export() -> None:
    """Tell JAX of the classes that have been imported."""
    export = sys.modules.get("jax._src.export._export")
    with contextlib.suppress(AttributeError):
        export.deserialization_registry[_NAME] = object, bytes, _deserialise  # pyright: ignore
        modules = [x for name, x in list(sys.modules.items()) if name.startswith("jaxqgsf.")]
        for kind in [x for module in modules for x in list(vars(module).values())]:
            if isinstance(kind, type) and kind.__module__.startswith("jaxqgsf."):
                entry = _NAME, functools.partial(_serialise, kind)
                export.serialization_registry.setdefault(kind, entry)  # pyright: ignore


def _serialise(kind: type, static: object) -> bytes:
    from jaxqgsf._xla.description import Describer, as_bytes

    return as_bytes(Describer().describe((kind, static)))


def _deserialise(data: bytes, children: Sequence[object]) -> object:
    import jax

    from jaxqgsf._xla.description import Describer, from_bytes

    node, leaves = Describer().rebuild(from_bytes(data)), [jax.tree.structure(0)] * len(children)
    make = jax.tree_util.PyTreeDef.from_node_data_and_children
    return make(jax.tree_util.default_registry, node, leaves).unflatten(children)
