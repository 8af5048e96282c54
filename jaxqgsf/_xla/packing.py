"""A pytree packed into one array.

A call into JAX costs a few microseconds for every array that goes in or comes out: in all, more
than a filter's step. The array is one of integers, which hold floats and counts alike exactly.
"""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxqgsf._arrays import AnyArray


class Packing(NamedTuple):
    """`kinds` has the shape and type of each leaf that is packed, and None for the others."""

    structure: Any
    kinds: tuple[tuple[tuple[int, ...], np.dtype] | None, ...]
    bits: np.dtype

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype) -> tuple["Packing", np.ndarray, list[object]]:
        """The packing, the array as floats of `dtype`, and the leaves of other types."""
        leaves, structure = jax.tree.flatten(tree)
        fits = [
            isinstance(x, np.ndarray | jax.Array) and x.dtype in (dtype, np.int32) for x in leaves
        ]
        kinds = tuple(
            (x.shape, x.dtype) if fit else None for x, fit in zip(leaves, fits, strict=True)
        )
        packing = cls(structure, kinds, np.dtype(f"int{8 * dtype.itemsize}"))
        rows = [packing.as_bits(np.asarray(x)) for x in itertools.compress(leaves, fits)]
        others = [x for x, fit in zip(leaves, fits, strict=True) if not fit]
        return packing, np.concatenate(rows, axis=None).view(dtype), others

    def as_bits(self, x: AnyArray) -> AnyArray:
        if x.dtype == np.int32:
            return x.astype(self.bits)
        return (
            x.view(self.bits) if type(x) is np.ndarray else lax.bitcast_convert_type(x, self.bits)
        )

    def unpacked(self, buffer: AnyArray, others: Sequence[object], xp: ModuleType) -> PyTree:
        structure, kinds, _ = self
        starts = itertools.accumulate((math.prod(x[0]) if x else 0 for x in kinds), initial=0)
        rest = iter(others)

        def leaf(start: int, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
            part = buffer[start : start + math.prod(shape)].reshape(shape)
            if dtype == np.int32:
                return part.astype(dtype)
            return part.view(dtype) if xp is np else lax.bitcast_convert_type(part, dtype)

        leaves = (leaf(at, *x) if x else next(rest) for at, x in zip(starts, kinds, strict=False))
        return jax.tree.unflatten(structure, leaves)

    def rewritten(self, buffer: Array, head: PyTree) -> Array:
        """The array with new values for its first leaves."""
        rows = [self.as_bits(x).ravel() for x in jax.tree.leaves(head) if x.size]
        return jnp.concatenate([*rows, buffer[sum(map(len, rows)) :]])
