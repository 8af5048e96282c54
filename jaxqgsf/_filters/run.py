"""The choice of a driver for a call."""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxqgsf._filters.blocks import InBlocks
from jaxqgsf._filters.driver import Tree
from jaxqgsf._filters.problem import Problem, validated
from jaxqgsf._filters.traced import Traced
from jaxqgsf._xla.boundary import compiled, is_eager


def driven(
    verb: Callable[..., Tree], problem: Problem, *settings: Hashable, arrays: PyTree = ()
) -> Tree:
    """`verb(driver, *settings, *arrays)`, where the settings are fixed while it is traced."""
    shape = jax.tree.leaves(problem.y)[0].shape
    # One reading after another is quicker as a single program, whose results need no cut.
    long = bool(shape) and isinstance(shape[0], int) and shape[0] > (problem.start is not None)
    if not (long and is_eager((problem, arrays))):
        return traced(verb, settings, problem, arrays)
    leaves, structure = jax.tree.flatten(verb(InBlocks.of(problem), *settings, *arrays))
    on_host = [k for k, x in enumerate(leaves) if isinstance(x, np.ndarray | np.generic)]
    moved = dict(zip(on_host, jax.device_put([leaves[k] for k in on_host]), strict=True))
    return jax.tree.unflatten(structure, [moved.get(k, x) for k, x in enumerate(leaves)])


@compiled(0, 1)
def traced(
    verb: Callable[..., Tree], settings: tuple[Hashable, ...], problem: Problem, arrays: PyTree
) -> Tree:
    """`driven` as one compiled program, which JAX can transform."""
    return verb(Traced(validated(problem)), *settings, *arrays)
