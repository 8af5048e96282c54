"""Elementwise operations whose derivatives stay finite, and cheap, where JAX's do not."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxqgsf._arrays import AnyArray

# log(2) in two parts, for Cody and Waite's range reduction.
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06


def epsilon(x: AnyArray) -> float:
    """The relative rounding error of `x`'s type."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: AnyArray) -> float:
    """A positive number that adds nothing to any other, and whose inverse square is finite."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.45


def at_least(x: Array, floor: ArrayLike) -> Array:
    """`maximum` with all of the derivative on one side at a tie. A NaN in `x` stays."""
    return jnp.where(x < floor, floor, x)


def at_most(x: Array, ceiling: ArrayLike) -> Array:
    """`minimum` with all of the derivative on one side at a tie. A NaN in `x` stays."""
    return jnp.where(x > ceiling, ceiling, x)


def clip(x: Array, floor: ArrayLike, ceiling: ArrayLike) -> Array:
    return at_most(at_least(x, floor), ceiling)


@jax.custom_jvp
def held_fixed(x: Float[Array, "*rest M"], where: Bool[Array, " M"]) -> Float[Array, "*rest M"]:
    """`stop_gradient` for some places on the last axis. It costs nothing until differentiated."""
    return x


held_fixed.defjvps(lambda dx, _, x, where: jnp.where(jnp.broadcast_to(where, x.shape), 0, dx), None)


@jax.custom_jvp
def divide(x: Float[Array, "..."], y: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x / y`, with a derivative that never forms `y**2`, which underflows for small weights."""
    return x * (1 / y)


@divide.defjvp
def _divide_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    ratio = divide(x, y)
    return ratio, (dx - ratio * dy) * (1 / y)


@jax.custom_jvp
def rsqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x**-0.5`, with a derivative that never forms `x**-1.5`, which overflows for small `x`."""
    # XLA's own is a call that LLVM cannot see through. This is for finite, positive x.
    return lax.sqrt(x) * (1 / x)


@rsqrt.defjvp
def _rsqrt_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    root = rsqrt(*primals)
    return root, tangents[0] * (root * root) * (-0.5 * root)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Constant term first. Estrin's scheme, in which few operations wait for one another."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
def fast_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of positive normal numbers. On CPU, XLA's own is not vectorised."""
    info = jnp.finfo(x.dtype)
    whole = f"int{info.bits}"
    bits = lax.bitcast_convert_type(x, whole)
    # Split x into 2**exponent times a mantissa between sqrt(1/2) and sqrt(2).
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(whole)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / (2 * k + 1) for k in range(info.nmant // 5)], s * s)
    return jnp.where(x < jnp.inf, exponent.astype(x.dtype) * math.log(2) + s * series, x)


@fast_log.defjvp
def _fast_log_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return fast_log(*primals), tangents[0] / primals[0]


@jax.custom_jvp
def fast_exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The exponential, to rounding. XLA's own takes twice as long, and hinders LLVM."""
    info = jnp.finfo(x.dtype)
    x = clip(x, info.minexp * math.log(2), info.maxexp * math.log(2) + 0.1)
    twos = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    # The first part of log(2) has so few digits that its product is exact.
    rest = (x - twos * _LOG_2[0]) - twos * _LOG_2[1]
    series = polynomial([2 / math.factorial(k) for k in range(13 if info.bits == 64 else 8)], rest)
    # Half of 2**twos: the sum leaves its exponent in the lowest bits.
    bits = lax.bitcast_convert_type(twos + (2.0**info.nmant - info.minexp), f"int{info.bits}")
    return series * lax.bitcast_convert_type(bits << info.nmant, x.dtype)


@fast_exp.defjvp
def _fast_exp_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value = fast_exp(*primals)
    return value, value * tangents[0]
