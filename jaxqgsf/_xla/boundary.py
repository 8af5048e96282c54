"""The boundary between the caller's way of setting JAX up and this library's arithmetic."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from jaxqgsf._xla.kernel import CPU_OPTIONS
from jaxqgsf._xla.loops import varying_like

try:
    from jaxqgsf._xla.persistent import persistent, pinned
    from jaxqgsf._xla.recording import recorded
except (ImportError, AttributeError):
    # A part of JAX has moved. Programs are then compiled in each process.
    persistent = pinned = recorded = None

# LLVM's higher levels take a fifth longer, and gain nothing on these programs. Level 0 would halve
# the wait, and make a step six times slower. No other option of XLA's saves a tenth.
OPTIONS = CPU_OPTIONS | {"xla_backend_optimization_level": 1}
# In seconds: about what it takes to be woken, so spinning for longer would gain nothing.
_LONGEST_SPIN = 1e-4

_Function = TypeVar("_Function", bound=Callable[..., PyTree])


@contextlib.contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Types are promoted in the standard way, and NaN may mark a gap or a branch not taken."""
    with jax.numpy_dtype_promotion("standard"), jax.debug_nans(False):
        yield


def compiled(*static: int, **settings: PyTree) -> Callable[[_Function], _Function]:
    """`jax.jit` for the core of a public function, with the arguments at `static` held fixed.

    Inside it, whatever the caller has set:

    - `standard_arithmetic` holds, and `debug_nans` sees only the results;
    - a mesh has no explicit axes, so no operation needs to be told how its result is sharded;
    - under `shard_map` all arguments vary alike, so a derivative is summed over devices only once.

    Called from Python, it is `kept`.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def bounded(*arguments: PyTree) -> PyTree:
            def core(arrays: dict[int, PyTree]) -> PyTree:
                arrays = varying_like(arrays, arrays)
                return function(*(arrays.get(i, x) for i, x in enumerate(arguments)))

            with standard_arithmetic():
                # Under `disable_jit`, NumPy's arrays arrive as they are.
                arrays = {i: x for i, x in enumerate(arguments) if i not in static}
                results = _with_automatic_axes(core, jax.tree.map(_as_array, arrays))
            if jax.debug_nans.value:
                _raise_for_nans(results, function.__name__)
            return results

        return kept(*static, **settings)(cast(_Function, bounded))

    return decorate


def kept(*static: int, **settings: PyTree) -> Callable[[_Function], _Function]:
    """`jax.jit`, whose programs are kept on disk for later processes if it is called from Python.

    The function may read no global that changes, since only its source is part of the key.
    """

    def decorate(function: _Function) -> _Function:
        jitted = jax.jit(function, static_argnums=static, **settings)
        with contextlib.suppress(AttributeError, TypeError):
            jitted = persistent(jitted, static, settings) if persistent else jitted
        return cast(_Function, jitted)

    return decorate


def for_threads(
    function: Callable[..., PyTree], *arguments: PyTree
) -> Callable[..., PyTree] | None:
    """A `kept` function's program for arguments like these, under this thread's settings.

    It is run with them at once. There is none unless they are eager.
    """
    with contextlib.suppress(AttributeError):
        return pinned(function, *arguments) if pinned and is_eager(arguments) else None


def as_static(function: Callable[..., Array], *shapes: PyTree) -> Callable[..., Array]:
    """A user's function, in a form that lets a program which holds it be loaded without tracing.

    It may then be called only with arguments of these shapes.
    """
    return recorded(function, *shapes) if recorded else function


def program(*static: int) -> Callable[[_Function], _Function]:
    """`compiled`, for a function that is only ever called from Python, and so may have options."""

    def decorate(function: _Function) -> _Function:
        versions = [compiled(*static, compiler_options=x)(function) for x in (None, OPTIONS)]

        @functools.wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            return versions[takes_options()](*arguments)

        return cast(_Function, call)

    return decorate


def partitioned_program(function: _Function) -> _Function:
    """`program`, where each leaf of the arguments and results that is no array is held fixed."""

    @program()
    @functools.wraps(function)
    def partitioned(arguments: Partitioned) -> Partitioned:
        return Partitioned.of(function(*arguments.joined()))

    return cast(_Function, lambda *arguments: partitioned(Partitioned.of(arguments)).joined())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partitioned:
    """A pytree's arrays, and its other leaves. Each has None in the places of the other."""

    arrays: list[Array | None]
    others: tuple[object, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Partitioned":
        leaves, structure = jax.tree.flatten(tree)
        is_array = [isinstance(x, jax.Array | np.ndarray | np.generic) for x in leaves]
        arrays = [x if kind else None for x, kind in zip(leaves, is_array, strict=True)]
        others = (None if kind else x for x, kind in zip(leaves, is_array, strict=True))
        return cls(arrays, tuple(others), structure)

    def joined(self) -> PyTree:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten(x if other is None else other for x, other in pairs)


def takes_options() -> bool:
    """Whether `OPTIONS` apply. They are for CPU, and must not undo a wish for no optimisation."""
    return jax.default_backend() == "cpu" and not jax.config.read("jax_disable_most_optimizations")


def awaited(x: ArrayLike) -> np.ndarray:
    """The value of a result that is about to come. Being woken takes longer than a step."""
    if (is_ready := getattr(x, "is_ready", None)) and not is_ready():
        end = time.perf_counter() + _LONGEST_SPIN
        while not is_ready() and time.perf_counter() < end:
            pass
    return np.asarray(x)


def at_once(x: Array) -> Array:
    """`x`, in a program that is then run by the caller's own thread, on CPU.

    JAX hands all but the smallest programs to another thread, which takes several times as long as
    a step. It cannot do that with one that may call back into Python. This callback is never
    reached, and XLA drops it.
    """
    if jax.default_backend() != "cpu":
        return x
    call_back = functools.partial(jax.pure_callback, np.asarray, x, x, vmap_method="expand_dims")
    return lax.cond(False, call_back, lambda: x)


def is_eager(arguments: PyTree) -> bool:
    """Whether a call with these comes straight from Python, with JAX as it is by default.

    Its arrays may then be cut and joined in NumPy.
    """
    for x in jax.tree.leaves(arguments):
        if isinstance(x, Tracer) or getattr(x, "committed", False):
            return False
    if jax.debug_nans.value or getattr(jax.config, "jax_disable_jit", False):
        return False
    return jax.sharding.get_abstract_mesh().empty and not isinstance(_constant(), Tracer)


@kept()
def _constant() -> Array:
    """Inside a caller's `jit`, even this is traced."""
    return jnp.zeros((), bool)


def _as_array(x: ArrayLike) -> Array:
    return x if isinstance(x, jax.Array) else jnp.asarray(x)


def _with_automatic_axes(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """The results are replicated, but for any axis that the caller's `vmap` adds."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))
        mesh = next((x for x in meshes if x.explicit_axes), mesh)
    if not mesh.explicit_axes:
        return function(arrays)
    automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(jax.tree.map(_on_the_mesh, arrays))


def _on_the_mesh(x: Array) -> Array:
    """JAX would reshard a derivative back to no mesh at all, which fails under `vmap`."""
    adrift = jax.typeof(x).sharding.mesh.empty and _is_float(x)
    return x * jnp.ones(x.shape, x.dtype) if adrift else x


def _raise_for_nans(results: PyTree, name: str) -> None:
    for path, x in jax.tree.leaves_with_path(results):
        if not isinstance(x, Tracer) and _is_float(x) and np.isnan(x).any():
            where = jax.tree_util.keystr(path)
            raise FloatingPointError(f"invalid value (nan) in the result{where} of {name}")


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
