"""Turning what users pass into arrays, and refusing what is too large before it is allocated."""

import numbers
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray

# Scalars, nested lists, NumPy and JAX arrays, and pandas objects.
Numbers = Any
# For code that runs on NumPy when it is called eagerly, and on JAX under a transformation.
AnyArray = np.ndarray | Array
_REAL = frozenset({np.dtype(np.float32), np.dtype(np.float64)})
_HALF = frozenset({np.dtype(np.float16), np.dtype(jnp.bfloat16)})
_Tree = TypeVar("_Tree")

MOST_STATES = 512
MOST_OUTPUTS = 512
MOST_COMPONENTS = 2**16
MOST_GREEDY_COMPONENTS = 2**15
MOST_POINTS = 10**7
MOST_WORKING_NUMBERS = 2**28
MOST_RESULT_NUMBERS = 2**30


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_real(x: Any) -> bool:
    return x.dtype in _REAL


def host_floats(value: Numbers, name: str) -> Any:
    """Floats, left in NumPy unless they came from JAX. Masked and missing entries become NaN."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        if is_real(value):
            return value.astype(value.dtype) if value.weak_type else value
        if jnp.iscomplexobj(value):
            raise ValueError(f"{name} must be an array of real numbers: its type is {value.dtype}")
        return value.astype(float)
    if type(value) is np.ndarray and is_real(value):
        return value
    try:
        value = _from_pandas(value) if hasattr(value, "to_numpy") else value
        masked = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
        array = np.ma.stack(value) if masked else np.asanyarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError(f"its type is {'None' if value is None else array.dtype}")
        array = array if is_real(array) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    return np.asarray(np.ma.filled(array, np.nan))


def host_readings(value: Numbers, name: str) -> Any:
    """`host_floats`, but half precision is kept: it says how a saturation limit was rounded."""
    if isinstance(value, jax.Array | np.ndarray) and not np.ma.isMaskedArray(value):
        return value if value.dtype in _HALF else host_floats(value, name)
    floats = host_floats(value, name)
    table: Any = value
    parts = value if isinstance(value, list | tuple) else [value]
    parts = [x for _, x in table.items()] if hasattr(value, "columns") else parts
    half = len(parts) and all(str(getattr(x, "dtype", "")) == "float16" for x in parts)
    return floats.astype(np.float16) if half else floats


def _from_pandas(table: Any) -> np.ndarray:
    """Its own missing value, NA, is no float."""
    array = np.asarray(table)
    if array.dtype.kind != "O":
        return array
    return table.astype("Float64").to_numpy(dtype=float, na_value=np.nan)


def as_floats(value: Numbers, name: str) -> Array:
    """A JAX array of floats, which stays concrete under `jit` if the value was."""
    array = host_floats(value, name)
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """A seed will do for a key, even once `jit` or `vmap` has made an array of it."""
    given: Any = key
    if isinstance(given, int) and not isinstance(given, bool):
        return jax.random.key(given)
    if isinstance(given, jax.Array | np.ndarray | np.integer):
        array: Any = given
        if not array.ndim and jnp.issubdtype(array.dtype, jnp.integer):
            return jax.random.key(array)
        # uint32 is the type of `jax.random.PRNGKey`'s keys.
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) or array.dtype == np.uint32:
            return array
    raise TypeError(f"key must be a whole number or come from jax.random.key(seed); got {key!r}")


def cast(tree: _Tree, dtype: Any) -> _Tree:
    """With every floating-point leaf in one precision."""

    def convert(x: Any) -> Any:
        return jnp.asarray(x, dtype) if isinstance(x, float) or eqx.is_inexact_array(x) else x

    return jax.tree.map(convert, tree)


def with_fields(module: _Tree, **changes: Any) -> _Tree:
    """A copy of an Equinox module. Unlike `dataclasses.replace`, it skips the constructor."""
    copied = object.__new__(type(module))
    vars(copied).update(vars(module), **changes)
    return copied


def check_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, above the limit of {most:,}")
    return int(value)


def check_size(size: int, most: int, what: str, remedy: str) -> None:
    # A program that is exported for any length has no size to check.
    if not jax.export.is_symbolic_dim(size) and size > most:
        raise ValueError(
            f"{what} would take {size:,} numbers, above the limit of {most:,}; {remedy}"
        )
