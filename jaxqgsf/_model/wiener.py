"""Wiener models: a sensor's curve between z and the quantizer."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxqgsf._arrays import with_fields
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._model.adaptive import AdaptiveQuantizer
from jaxqgsf._model.cells import Bounds, make_bounds
from jaxqgsf._model.quantizers import Quantizer, Rules

Curve = Callable[[Array], Array]


class WienerQuantizer(Quantizer):
    r"""A known curve in front of a quantizer, as in a Wiener model: $y = q(g(z))$.

    The curve strictly rises or falls, so it only moves the cells' edges, and nothing is
    approximated. For a rising one,

    $$a \le g(z) < b \iff g^{-1}(a) \le z < g^{-1}(b).$$

    An edge that the curve never reaches becomes an open end. Give both functions as Equinox
    modules to differentiate with respect to their parameters.

    Args:
        quantizer: $q$.
        curve: $g$, a JAX function from (..., p) to (..., p) that acts on each channel alone. It
            must be defined wherever z may lie.
        inverse: $g^{-1}$, likewise.

    Raises:
        TypeError: If `quantizer` is not a `Quantizer`, or a function is not callable.
        ValueError: If `quantizer` has a period.

    Example:
        ```python
        sensor = qg.WienerQuantizer(qg.UniformQuantizer(1.0), jnp.exp, jnp.log)
        assert sensor(2.0) == 7
        assert np.isclose(sensor.cells(7.0).upper, np.log(7.5))
        ```
    """

    quantizer: Quantizer
    curve: Curve
    inverse: Curve

    def __init__(self, quantizer: Quantizer, curve: Curve, inverse: Curve) -> None:
        if not isinstance(quantizer, Quantizer):
            raise TypeError(f"quantizer must be a quantizer; got {type(quantizer).__name__}")
        if not (callable(curve) and callable(inverse)):
            raise TypeError("curve and inverse must be functions")
        if isinstance(quantizer, AdaptiveQuantizer):
            raise ValueError("a quantizer with a memory cannot go behind a curve")
        if quantizer._period() is not None:
            raise ValueError("behind a curve, a quantizer cannot have a period")
        self.quantizer = quantizer
        self.curve, self.inverse = _as_pytree(curve), _as_pytree(inverse)

    def _channels(self) -> int | None:
        return self.quantizer._channels()

    def _rows(self) -> int | None:
        return self.quantizer._rows()

    def _at(self, number: Array | int) -> Quantizer:
        return with_fields(self, quantizer=self.quantizer._at(number))

    def _held(self, z: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
        return self.quantizer._held(self.curve(z), jnp.zeros_like(mean), jnp.ones_like(sd))

    def _rules(self, xp: ModuleType) -> Rules:
        return self.quantizer._rules(xp)

    def _with_own_edges(self) -> Quantizer | None:
        return self.quantizer._with_own_edges()

    def _glitch(self) -> Array | None:
        return self.quantizer._glitch()

    def _outlier_likelihood(self, bounds: Bounds) -> Array:
        raise ValueError("behind a curve, a quantizer with glitch needs readings, not Cells")

    def _outlier_readings(self, quantiles: Array) -> Array:
        return self.quantizer._outlier_readings(quantiles)

    def _restored(self, y: Array) -> Array:
        return self.quantizer._restored(y)

    def quantize(self, z: Array) -> Array:
        return self.quantizer.quantize(self.curve(z))

    def _bounds(self, y: Array) -> Bounds:
        inner = self.quantizer._bounds(y)
        has_lower = ~inner.open_below & self._reaches(inner.lower, inner.span)
        has_upper = ~inner.open_above & self._reaches(inner.upper, inner.span)
        seen = has_lower | has_upper
        # Edges that are not used must not reach the inverse, or its derivative would be NaN.
        known = jnp.where(has_lower, inner.lower, inner.upper)
        known = lax.stop_gradient(jnp.where(seen, known, self._some_value(known)))

        def invert(edge: Array, usable: Array) -> Array:
            return self.inverse(jnp.where(usable, edge, known)).astype(edge.dtype)

        first, second = invert(inner.lower, has_lower), invert(inner.upper, has_upper)
        at = jnp.where(has_lower, inner.lower, known)
        slope = jax.jvp(self.inverse, (at,), (jnp.ones_like(at),))[1].astype(at.dtype)
        rising, exact = slope > 0, seen & (inner.width == 0)
        bounds = make_bounds(
            jnp.where(rising, first, second),
            jnp.where(rising, second, first),
            open_below=~jnp.where(rising, has_lower, has_upper),
            open_above=~jnp.where(rising, has_upper, has_lower),
            seen=seen,
            invalid=inner.invalid | (inner.seen & ~seen),
        )
        invalid = bounds.invalid | (bounds.width < 0)
        if inner.outlier is not None:
            # An outlier may lie where the curve never goes.
            invalid &= inner.invalid | seen | (inner.outlier.probability == 0)
        bounds = bounds._replace(log_slope=inner.log_slope, invalid=invalid, outlier=inner.outlier)
        return bounds.scaled(jnp.log(jnp.abs(jnp.where(exact, slope, 1))))

    def _reaches(self, edge: Array, span: Array) -> Array:
        """Whether the curve takes this value. Beyond its range an inverse may give anything."""
        curve, inverse, edge, span = lax.stop_gradient((self.curve, self.inverse, edge, span))
        z = inverse(edge)
        near = jnp.abs(curve(z) - edge) <= epsilon(edge) ** 0.5 * jnp.abs(edge) + 0.01 * span
        return jnp.isfinite(z) & near

    def _some_value(self, like: Array) -> Array:
        """A value within the curve's range, to stand in for a missing reading."""
        value = jnp.zeros_like(like)
        for z in (-1e3, 1e3, -0.5, 0.5):
            trial = lax.stop_gradient(self.curve)(jnp.full_like(like, z)).astype(like.dtype)
            value = jnp.where(self._reaches(trial, jnp.zeros_like(like)), trial, value)
        return value


def _as_pytree(function: Curve) -> Curve:
    """A model must pass through `jax.jit`, where every leaf is an array."""
    leaves = jax.tree.leaves(function)
    if all(map(eqx.is_array_like, leaves)):
        return function
    if leaves == [function]:
        return jax.tree_util.Partial(function)
    return _Split(*eqx.partition(function, eqx.is_array))


class _Split(eqx.Module):
    arrays: PyTree
    rest: PyTree = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return eqx.combine(self.arrays, self.rest)(x)
