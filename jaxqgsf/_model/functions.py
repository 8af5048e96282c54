"""A user's function, such as the dynamics, taken apart into its arrays and a fixed program."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxqgsf._arrays import Numbers
from jaxqgsf._xla.boundary import as_static, compiled, standard_arithmetic
from jaxqgsf._xla.kernel import kernel

# Models must load even if this part of JAX moves.
if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr

# Operations that are affine in all their operands together, and those that are in one at a time.
_SUMS = {
    *("add", "add_any", "cumsum", "neg", "reduce_sum", "scatter-add", "scatter-sub", "sub"),
    *("broadcast_in_dim", "convert_element_type", "copy", "reshape", "rev", "squeeze", "transpose"),
    *("concatenate", "dynamic_update_slice", "pad", "scatter", "select_n", "stack"),
    *("dynamic_slice", "gather", "slice", "split", "unstack"),
}
_PRODUCTS = {"mul", "dot_general", "div"}
# Operations by which a function may jump. Those whose results are not real numbers may too.
_JUMPS = {"atan", "atan2", "ceil", "floor", "rem", "round", "sign", "pure_callback"}
_Made = TypeVar("_Made")
_NO_INPUTS = "u=None, since no inputs were given (as u, or to an OnlineFilter as inputs=)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """`program(arrays, x, ..., u)` is the user's function. A matrix that it returns is flattened.

    `is_affine` is in all arguments together. `reads_state`, `reads_input` and `may_jump` are False
    only where the program plainly does not depend on x, or on u, or is plainly continuous in x.
    """

    arrays: tuple[ArrayLike, ...]
    program: Callable[..., Numbers] = dataclasses.field(metadata={"static": True})
    is_affine: bool = dataclasses.field(metadata={"static": True})
    reads_state: bool = dataclasses.field(metadata={"static": True})
    reads_input: bool = dataclasses.field(metadata={"static": True})
    may_jump: bool = dataclasses.field(metadata={"static": True})

    def __call__(
        self, x: Float[Array, "n *batch"], *others: Array | None
    ) -> Float[Array, "e *batch"]:
        def one(x: Array) -> Array:
            return jnp.asarray(self.program(self.arrays, x, *others)).ravel().astype(x.dtype)

        if x.ndim == 1:
            return one(x)
        return jax.vmap(one, 1, 1)(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


class BoundFunction(NamedTuple):
    """A function at one step's input: a pytree that is called with states alone."""

    function: Function
    u: Float[Array, " m"] | None

    def __call__(self, x: Float[Array, "n *batch"]) -> Float[Array, "e *batch"]:
        # A kernel of its own, since what a network holds may be no part of one.
        return kernel(lambda: self.function(x, self.u)) if x.ndim > 1 else self.function(x, self.u)


class Signature(NamedTuple):
    """A function's name, its arguments' names and shapes (None for no array), and its result.

    `results` is None for a vector of any length, and `meaning` says where its shape comes from.
    """

    name: str
    parameters: tuple[tuple[str, tuple[int, ...] | None], ...]
    results: tuple[int, ...] | None
    meaning: str
    dtype: DTypeLike

    def __str__(self) -> str:
        return f"{self.name}({', '.join(name for name, _ in self.parameters)})"

    def arguments(self, make: Callable[..., _Made]) -> list[_Made | None]:
        return [None if x is None else make(x, self.dtype) for _, x in self.parameters]


class _Rebuilt(NamedTuple):
    """A module without its arrays, which go where `rest` has None."""

    structure: Any
    rest: tuple[object, ...]

    def __call__(self, arrays: Sequence[ArrayLike], *arguments: Array | None) -> Numbers:
        given = iter(arrays)
        leaves = (next(given) if leaf is None else leaf for leaf in self.rest)
        return jax.tree.unflatten(self.structure, leaves)(*arguments)


class _Replayed(NamedTuple):
    """A function as it was traced. The values that it closed over come first among its arrays."""

    jaxpr: "Jaxpr"

    def __call__(self, arrays: Sequence[ArrayLike], *arguments: Array | None) -> Numbers:
        given, count = jax.tree.leaves((arrays, arguments)), len(self.jaxpr.constvars)
        wanted: list[Any] = [*self.jaxpr.constvars, *self.jaxpr.invars]
        given = [
            x.astype(like.aval.dtype) if eqx.is_inexact_array(x) else x
            for x, like in zip(given, wanted, strict=True)
        ]
        return eval_jaxpr(self.jaxpr, given[:count], *given[count:])[0]


def as_function(given: Callable[..., Numbers], signature: Signature) -> Function:
    """Raises unless it can be traced, and its result has the right shape."""
    leaves, structure = jax.tree.flatten(given)
    arrays = tuple(x for x in leaves if eqx.is_array(x))
    program = _Rebuilt(structure, tuple(None if eqx.is_array(x) else x for x in leaves))
    shapes = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype, True)) for x in arrays)
    known = _examined(program, shapes, signature)
    if known:
        return Function(arrays, as_static(program, arrays, *signature.arguments(np.zeros)), *known)
    traced = _traced(program, shapes, signature)
    count, inputs = len(arrays), signature.parameters[-1][1] is not None
    traits = (
        _moving_results(traced.jaxpr, range(count, len(traced.jaxpr.invars))) is not None,
        _moving_results(traced.jaxpr, [count]) != [False],
        inputs and _moving_results(traced.jaxpr, [len(traced.jaxpr.invars) - 1]) != [False],
        _may_jump(traced.jaxpr, [count]),
    )
    if any(isinstance(x, Tracer) for x in traced.consts):
        # A caller's `grad` or `vmap` reaches these only if they are arguments.
        arrays = (*traced.consts, *arrays)
        replayed = as_static(_Replayed(traced.jaxpr), arrays, *signature.arguments(np.zeros))
        return Function(arrays, replayed, *traits)
    known[:] = traits
    return as_function(given, signature)


@functools.lru_cache(256)
def _examined(*key: object) -> list[bool]:
    """A place to note a function's traits, so that it is traced only once."""
    return []


def _traced(program: _Rebuilt, shapes: PyTree, signature: Signature) -> "ClosedJaxpr":
    arrays = [jax.ShapeDtypeStruct(*x) for x in shapes]
    try:
        with standard_arithmetic():
            traced = jax.make_jaxpr(lambda *x: jnp.asarray(program(*x)))(
                arrays, *signature.arguments(jax.ShapeDtypeStruct)
            )
    except Exception as error:
        given = (f"{k} of shape {x}" if x else _NO_INPUTS for k, x in signature.parameters)
        cause = f"{type(error).__name__}: {error}"
        if isinstance(error, jax.errors.JAXTypeError):
            # JAX's own text points into this file, and the traceback still has it.
            cause = (
                f"{cause.splitlines()[0].rstrip('.')}. Write it with jax.numpy in place of numpy "
                "or math, and jnp.where in place of if"
            )
        raise ValueError(
            f"{signature} failed for a traced {' and '.join(given)}: {cause}"
        ) from error
    _check_indices(traced.jaxpr, len(arrays), signature)
    result: Any = traced.out_avals[0]
    shape = signature.results or (result.size,)
    if result.shape not in ((shape, shape[1:], ()) if shape[0] == 1 else (shape,)):
        returned = f"it returns {result.shape}, from step 0 on"
        raise ValueError(f"{signature} must return {signature.meaning}; {returned}")
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{signature} must return real numbers; it returns {result.dtype}")
    return traced


def _check_indices(jaxpr: "Jaxpr", first: int, signature: Signature) -> None:
    """JAX takes x[2] of two states for x[1]. The user's arguments are those from `first` on."""
    named = zip(jaxpr.invars[first:], signature.parameters, strict=False)
    arguments = {id(x): name for x, (name, shape) in named if shape and len(shape) == 1}
    written: dict[int, int] = {}
    for step in jaxpr.eqns:
        operands: list[Any] = step.invars
        # An index out of range goes through a choice between itself and itself plus the length.
        if step.primitive.name == "select_n" and hasattr(operands[1], "val"):
            written[id(step.outvars[0])] = operands[1].val
        elif step.primitive.name == "dynamic_slice" and id(operands[0]) in arguments:
            which, (size,) = arguments[id(operands[0])], operands[0].aval.shape
            if not -size <= (index := written.get(id(operands[1]), 0)) < size:
                raise ValueError(
                    f"{signature} reads {which}[{int(index)}], but {which} has shape ({size},)"
                )


def _moving_results(jaxpr: "Jaxpr", arguments: Sequence[int]) -> list[bool] | None:
    """Which results depend on these arguments; or None, unless each step is plainly affine."""
    moving = {id(jaxpr.invars[i]) for i in arguments}
    for step in jaxpr.eqns:
        name = step.primitive.name
        moved = [i for i, x in enumerate(step.invars) if id(x) in moving]
        if not moved:
            continue
        results: list[bool] | None = [True] * len(step.outvars)
        if name == "jit":
            results = _moving_results(step.params["jaxpr"].jaxpr, moved)
        elif name in _PRODUCTS:
            results = results if moved == [0] or (moved == [1] and name != "div") else None
        elif name not in _SUMS or not _is_real(step.outvars[0]):
            results = None
        if results is None:
            return None
        moving |= {id(x) for x, moves in zip(step.outvars, results, strict=True) if moves}
    return [id(x) in moving for x in jaxpr.outvars]


def _may_jump(jaxpr: "Jaxpr", arguments: Sequence[int]) -> bool:
    """Whether anything that depends on these arguments is compared, rounded or made an angle."""
    moving = {id(jaxpr.invars[i]) for i in arguments}
    for step in jaxpr.eqns:
        if not any(id(x) in moving for x in step.invars):
            continue
        inner = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(step.params))
        if (
            step.primitive.name in _JUMPS
            or not all(map(_is_real, step.outvars))
            or any(_may_jump(x, range(len(x.invars))) for x in inner if hasattr(x, "eqns"))
        ):
            return True
        moving |= set(map(id, step.outvars))
    return False


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


@compiled(1)
def affine_parts(
    function: Function, signature: Signature
) -> tuple[Float[Array, "e n"], Float[Array, "e m"] | None, Float[Array, " e"]]:
    """The matrices of x and of u, and the offset."""
    zeros: Any = signature.arguments(jnp.zeros)
    return *jax.jacfwd(function, (0, 1))(*zeros), function(*zeros)
