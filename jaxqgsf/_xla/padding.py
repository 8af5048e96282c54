"""Rows of padding, so that series of many lengths share one compiled program."""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

_Tree = TypeVar("_Tree")

# Padding a cheap program to eight times its length costs far less than compiling it again.
_LEAST_ROOM, _GROWTH = 4096, 8
# With more than this, running takes about as long as compiling, and memory counts for more.
_MOST_NUMBERS = 2**24


def room_for(steps: int, numbers: int) -> int:
    """The length to pad to, for a cheap program that takes all steps at once, of `numbers` each."""
    room = _LEAST_ROOM
    while room < steps:
        room *= _GROWTH
    return room if room * numbers <= _MOST_NUMBERS else steps


def padded(tree: _Tree, length: int, filler: float = 0) -> _Tree:
    """The first `length` rows of each array, in NumPy, filled up if there are fewer."""

    def pad(x: ArrayLike) -> np.ndarray:
        x = np.asarray(x)
        if len(x) >= length:
            return x[:length]
        rows = np.full((length, *x.shape[1:]), filler, x.dtype)
        rows[: len(x)] = x
        return rows

    return jax.tree.map(pad, tree)


def draws_by_position(key: PRNGKeyArray) -> bool:
    """Whether the first of many random numbers are the same as those of fewer."""
    partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
    return partitionable and str(jax.random.key_impl(key)) == "threefry2x32"
