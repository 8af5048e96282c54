"""Turning what users pass into arrays, and refusing what is too large before it is allocated."""

import numbers
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, PyTree

# Scalars, nested lists, NumPy and JAX arrays, and pandas objects.
Numbers = Any
# For code that runs on NumPy when it is called eagerly, and on JAX under a transformation.
AnyArray = np.ndarray | Array
_REAL = frozenset({np.dtype(np.float32), np.dtype(np.float64)})
_HALF = frozenset({np.dtype(np.float16), np.dtype(jnp.bfloat16)})
_Tree = TypeVar("_Tree")

# These limits turn a slip, such as a transposed array, into an error before memory runs out.
MOST_STATES = 512
MOST_OUTPUTS = 512
MOST_COMPONENTS = 2**16
# A greedy merge compares all pairs, so its limit is lower.
MOST_GREEDY_COMPONENTS = 2**15
MOST_POINTS = 10**7
# In float64, these are 2 GiB for the arrays of one step and 8 GiB for a result.
MOST_WORKING_NUMBERS = 2**28
MOST_RESULT_NUMBERS = 2**30


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_real(x: Array | np.ndarray) -> bool:
    return x.dtype in _REAL


def host_floats(value: Numbers, name: str) -> Numbers:
    """An array of floats, in NumPy unless it came from JAX. Masked entries and NA become NaN."""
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


def host_readings(value: Numbers, name: str) -> Numbers:
    """`host_floats`, but half precision is kept: it says how a saturation limit was rounded."""
    if isinstance(value, jax.Array | np.ndarray) and not np.ma.isMaskedArray(value):
        return value if value.dtype in _HALF else host_floats(value, name)
    floats = host_floats(value, name)
    table: Numbers = value
    parts = value if isinstance(value, list | tuple) else [value]
    parts = [x for _, x in table.items()] if hasattr(value, "columns") else parts
    half = len(parts) and all(str(getattr(x, "dtype", "")) == "float16" for x in parts)
    return floats.astype(np.float16) if half else floats


def _from_pandas(table: Numbers) -> np.ndarray:
    """NumPy cannot convert pandas' missing value, NA, to a float by itself."""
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
    """A JAX key from a key or a seed, even a seed that `jit` or `vmap` has made an array of."""
    if isinstance(key, int) and not isinstance(key, bool):
        return jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray | np.integer):
        array: Numbers = key
        if not array.ndim and jnp.issubdtype(array.dtype, jnp.integer):
            return jax.random.key(array)
        # uint32 is the type of `jax.random.PRNGKey`'s keys.
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) or array.dtype == np.uint32:
            return array
    raise TypeError(f"key must be a whole number or come from jax.random.key(seed); got {key!r}")


def cast(tree: _Tree, dtype: DTypeLike) -> _Tree:
    """The tree, with every floating-point leaf in this precision."""

    def convert(x: object) -> object:
        return jnp.asarray(x, dtype) if isinstance(x, float) or eqx.is_inexact_array(x) else x

    return jax.tree.map(convert, tree)


def with_fields(module: _Tree, **changes: object) -> _Tree:
    """A copy of an Equinox module. Unlike `dataclasses.replace`, it skips the constructor."""
    copied = object.__new__(type(module))
    vars(copied).update(vars(module), **changes)
    return copied


def check_count(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """The value as an int. This raises unless it is a whole number within the limits."""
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
