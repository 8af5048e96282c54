"""Compile a whole loop as one CPU kernel, under any JAX transformation.

XLA's CPU runtime launches every fused operation on its own, and a filter's step is a hundred
operations on a few dozen numbers each, so launching costs more than arithmetic. XLA can emit a
call as a single function instead, but by itself does so only for the smallest loops, and the
threshold is a process-wide flag that `jit(compiler_options=...)` rejects. So the call is marked
here with the attribute that XLA's own pass would give it.

The mark must be made on the final program, after `grad` and `vmap` have rewritten it, since an
operation that the single-function emitter lacks is a hard error. Hence a primitive: every
transformation of a kernel is again a kernel, and only the CPU lowering is special. There the
body is rewritten as loops that LLVM can vectorise. On other platforms, and in a program that is
exported or partitioned over devices, a kernel is its plain body.

JAX's internals are imported by name, so that one that has moved is missed while `kernel.py` can
still do without this module.
"""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
from jax.interpreters.batching import fancy_primitive_batchers
from jax.interpreters.mlir import LoweringRuleContext, ir_constant, lower_fun, register_lowering
from jax.tree_util import Partial
from jaxtyping import Array

from jaxqgsf._xla.collector import without_garbage_collection
from jaxqgsf._xla.decompose import BY_DESIGN
from jaxqgsf._xla.emit import emit_call
from jaxqgsf._xla.fallback import log_fallback
from jaxqgsf._xla.nodes import UnsupportedError
from jaxqgsf._xla.stage import Value
from jaxqgsf._xla.translate import translate, without_rule

_Out = TypeVar("_Out")

_kernel_p = Primitive("jaxqgsf_kernel")
_kernel_p.multiple_results = True
# A constant that is known only at lowering. XLA then drops the branch that is not taken.
_on_one_cpu_p = Primitive("jaxqgsf_on_one_cpu")


def as_kernel(body: Callable[[], _Out]) -> _Out:
    """Return `body()`, which takes its arrays from its closure, computed as one kernel."""
    if getattr(jax.config, "jax_disable_jit", False):
        return body()
    closed, shapes = jax.make_jaxpr(body, return_shape=True)()
    jaxpr = closed.jaxpr
    if _can_translate(jaxpr):
        opened = jaxpr.replace(
            constvars=[], invars=jaxpr.constvars, debug_info=jaxpr.debug_info.with_unknown_names()
        )
        results = _kernel_p.bind(*closed.consts, jaxpr=opened)
        # What only passes through stays as it is. `vmap` would give a constant an axis of runs,
        # which cannot be sharded, since a constant lies on no mesh.
        given = dict(zip(map(id, jaxpr.constvars), closed.consts, strict=True))
        results = [given.get(id(at), x) for at, x in zip(jaxpr.outvars, results, strict=True)]
    else:
        results = eval_jaxpr(jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _can_translate(jaxpr: Jaxpr) -> bool:
    missing = dict.fromkeys(without_rule(jaxpr))
    expected = any(name.startswith(BY_DESIGN) for name in missing)
    for name in missing:
        cause = f"a loop holds {name}, for which the kernel compiler has no rule"
        log_fallback(cause, logging.INFO if expected else logging.WARNING)
    if jaxpr.effects and not missing:
        log_fallback("a loop has side effects")
    return not missing and not jaxpr.effects


def _evaluate(*operands: Array, jaxpr: Jaxpr) -> list[Array]:
    return eval_jaxpr(jaxpr, [], *operands)


def _partial(
    jaxpr: Jaxpr, operands: Sequence[Array], free: Sequence[int]
) -> Callable[..., list[Array]]:
    """The kernel's body as a function of the operands at positions `free` alone."""

    def body(*values: Array) -> list[Array]:
        given = dict(zip(free, values, strict=True))
        return _evaluate(*(given.get(i, x) for i, x in enumerate(operands)), jaxpr=jaxpr)

    return body


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | Zero], *, jaxpr: Jaxpr
) -> tuple[list[Array], list[Array | Zero]]:
    # Two kernels, so that reverse mode finds the linear half ready to transpose.
    free = [i for i, tangent in enumerate(tangents) if type(tangent) is not Zero]
    body = _partial(jaxpr, primals, free)
    moving = [tangents[i] for i in free]
    if any(eqn.primitive.name == "name" for eqn in jaxpr.eqns):
        # A `jax.checkpoint` around this must see what it is to keep. Inner kernels stay.
        results, pushed = jax.jvp(body, [primals[i] for i in free], moving)
        return results, [
            x if _is_dense(x) else Zero(jax.typeof(y).to_tangent_aval())
            for x, y in zip(pushed, results, strict=True)
        ]

    def linearized() -> tuple[list[Array], Partial]:
        results, linear = jax.linearize(body, *(primals[i] for i in free))
        # In jax 0.10.0 `linear` hides its zeros from `jax.tree`, and they would leak as tracers.
        closed = jax.make_jaxpr(lambda *x: list(filter(_is_dense, linear(*x))))(*moving)
        return results, Partial(functools.partial(eval_jaxpr, closed.jaxpr), closed.consts)

    results, linear = as_kernel(linearized)
    pushed = iter(as_kernel(lambda: linear(*moving)))
    avals = (jax.typeof(x).to_tangent_aval() for x in results)
    return results, [next(pushed) if _is_dense(aval) else Zero(aval) for aval in avals]


def _is_dense(tangent: Array | ShapedArray) -> bool:
    return tangent.dtype != jax.dtypes.float0


def _transpose(
    cotangents: Sequence[Array | Zero], *operands: Any, jaxpr: Jaxpr
) -> list[Array | None]:
    free = [i for i, x in enumerate(operands) if is_undefined_primal(x)]
    used = [i for i, x in enumerate(cotangents) if type(x) is not Zero]
    body = _partial(jaxpr, operands, free)

    def linear(*values: Array) -> list[Array]:
        results = body(*values)
        return [results[i] for i in used]

    transposed = jax.linear_transpose(linear, *(operands[i].aval for i in free))
    results = iter(as_kernel(lambda: transposed([cotangents[i] for i in used])))
    return [next(results) if i in free else None for i in range(len(operands))]


def _batch(
    axis: Any, operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr
) -> tuple[Sequence[Array], Sequence[int | None]]:
    free = [i for i, at in enumerate(axes) if at is not None]
    if not free:
        results = _kernel_p.bind(*operands, jaxpr=jaxpr)
        return results, [None] * len(results)
    body = _partial(jaxpr, operands, free)

    def in_turn(*batch: Array) -> list[Array]:
        # A few runs at a time stay in a core's cache. How many is for `translate` to say. Several
        # kernels would not use more cores, since XLA runs them in turn.
        return as_kernel(lambda: lax.map(lambda run: body(*run), batch))

    batch = [jnp.moveaxis(x, at, 0) for x, at in zip(operands, axes, strict=True) if at is not None]
    if axis.explicit_mesh_axis:
        results = jax.vmap(body)(*batch)
    else:
        results = lax.cond(_on_one_cpu_p.bind(), in_turn, jax.vmap(body), *batch)
    return results, [0] * len(results)


def _is_on_one_cpu(ctx: LoweringRuleContext) -> bool:
    """XLA may put collectives anywhere in a program that it partitions, and a kernel has none.

    An exported program must outlive this jaxlib, so it has no kernels either.
    """
    module = ctx.module_context
    context: Any = module.axis_context
    if module.lowering_parameters.for_export:
        return False
    if hasattr(context, "manual_axes"):
        return set(context.mesh.axis_names) == set(context.manual_axes)
    return getattr(context, "num_devices", 1) == 1


@without_garbage_collection()
def _lower_kernel(ctx: LoweringRuleContext, *operands: Value, jaxpr: Jaxpr) -> Sequence[Value]:
    try:
        if _is_on_one_cpu(ctx):
            return emit_call(ctx.module_context, translate(jaxpr), operands, ctx.avals_out)
        log_fallback("the program is exported, or partitioned over devices")
    except UnsupportedError as error:
        log_fallback(f"a loop holds {error}")
    return lower_fun(_evaluate)(ctx, *operands, jaxpr=jaxpr)


# JAX expands some operations just before it lowers a program. In a kernel, lowering itself does.
_kernel_p.is_high = lambda *_, **__: False  # pyright: ignore[reportAttributeAccessIssue]
_kernel_p.def_impl(_evaluate)
_kernel_p.def_abstract_eval(lambda *_, jaxpr: [result.aval for result in jaxpr.outvars])
primitive_jvps[_kernel_p] = _jvp
primitive_transposes[_kernel_p] = _transpose
fancy_primitive_batchers[_kernel_p] = _batch
register_lowering(_kernel_p, lower_fun(_evaluate))
register_lowering(_kernel_p, _lower_kernel, platform="cpu")

_on_one_cpu_p.def_impl(lambda: lax.full((), False))
_on_one_cpu_p.def_abstract_eval(lambda: jax.typeof(np.True_))
register_lowering(_on_one_cpu_p, lambda _: [ir_constant(np.False_)])
register_lowering(
    _on_one_cpu_p, lambda ctx: [ir_constant(np.bool_(_is_on_one_cpu(ctx)))], platform="cpu"
)
