"""What all quantizers share: from z to a reading, and from a reading back to its cell."""

import abc
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxqgsf._arrays import AnyArray, Numbers, as_floats, host_readings, is_real, is_traced
from jaxqgsf._model.cells import Bounds, Cells, OutlierModel, bounds_of
from jaxqgsf._xla.boundary import standard_arithmetic

# Readings are printed rounded, so one may lie this fraction of a step from its level.
SLACK = 0.25

Rules = dict[str, ArrayLike]
"""What a quantizer's numbers must satisfy, in words, and whether they do."""


class Quantizer(eqx.Module):
    """What a model's sensors do to z: the base class of all that `quantizer=` takes.

    $$y = q(z) \\iff \\text{lower}(y) \\le z < \\text{upper}(y)$$

    The last axis of z and of readings is the channel. To write a quantizer, subclass this and give
    it `quantize` and `edges`, which JAX traces. It is an Equinox module, so arrays among its fields
    can be learnt through the filter. A model refuses one whose two hooks disagree.

    Example:
        ```python
        class Floor(qg.Quantizer):
            def quantize(self, z):
                return jnp.floor(z)

            def edges(self, y):
                return y, y + 1


        assert Floor()([2.7]) == 2 and Floor().cells([2.0]).upper == 3
        ```
    """

    @abc.abstractmethod
    def quantize(self, z: Float[Array, "... p"]) -> Float[Array, "... p"]:
        """The hook from outputs to readings.

        Args:
            z: The outputs, with their noise.

        Returns:
            The readings.
        """

    def edges(self, y: Float[Array, "... p"]) -> tuple[Array, Array]:
        """The hook from readings to cells.

        Args:
            y: Readings, none of them missing.

        Returns:
            The least and the greatest z that give each. An open end is infinite, and equal edges
                are an exact reading. NaN refuses a reading that this quantizer cannot give.
        """
        cells = self._bounds(y).cells()
        return cells.lower, cells.upper

    def __check_init__(self) -> None:
        own = type(self)
        if own._bounds is Quantizer._bounds and own.edges is Quantizer.edges:
            raise TypeError(f"{own.__name__} must define edges(self, y)")
        if own._bounds is not Quantizer._bounds and own.edges is not Quantizer.edges:
            raise TypeError(f"{own.__name__} would never have edges called; subclass Quantizer")

    @standard_arithmetic()
    def __call__(self, z: Numbers) -> Float[Array, "... p"]:
        """Quantize: $y = q(z)$.

        Args:
            z: (..., p), the outputs.

        Returns:
            (..., p), the readings.

        Raises:
            ValueError: If the last axis is not the quantizer's number of channels.

        Example:
            ```python
            assert qg.UniformQuantizer(0.5)([0.2, 1.3]).tolist() == [0.0, 1.5]
            ```
        """
        return self.quantize(self._channels_last(as_floats(z, "z"), "z"))

    @standard_arithmetic()
    def cells(self, y: Numbers) -> Cells:
        r"""The values of z that give each reading: the paper's region $\mathcal{J}_i$ (equation 5).

        Args:
            y: (..., p), the readings, with NaN for a missing one.

        Returns:
            The cells' edges, each of the shape of `y`.

        Raises:
            ValueError: If a reading is not one that this quantizer gives.

        Example:
            ```python
            cell = qg.UniformQuantizer(0.5).cells(1.5)
            assert (cell.lower, cell.upper) == (1.25, 1.75)
            ```
        """
        with jax.ensure_compile_time_eval():
            given = self._channels_last(jnp.asarray(host_readings(y, "y")), "y")
        bounds = self._bounds(self._restored(given))
        if not is_traced(bounds) and bounds.invalid.any():
            reading = np.asarray(y)[np.asarray(bounds.invalid)].flat[0]
            raise ValueError(f"{reading} is not a reading that this quantizer gives")
        return bounds.cells()

    def _channels_last(self, x: Array, name: str) -> Array:
        channels = self._channels()
        if channels not in (None, 1) and x.shape[-1:] != (channels,):
            raise ValueError(f"{name} must have shape (..., {channels}); got {x.shape}")
        return x

    def _restored(self, y: Array) -> Array:
        """Readings in a type to compute in. One that stands for a limit is that limit exactly."""
        return y if is_real(y) else y.astype(float)

    def _bounds(self, y: Array) -> Bounds:
        """The library's own quantizers replace this, to keep a narrow cell's width exact."""
        seen = ~jnp.isnan(y)
        # A NaN must not reach `edges`, or its derivative would be one too.
        given = jnp.where(seen, y, jax.lax.stop_gradient(self.quantize(jnp.zeros_like(y))))
        lower, upper = (jnp.where(seen, x, jnp.nan).astype(y.dtype) for x in self.edges(given))
        bounds = bounds_of(Cells(lower, upper))
        return bounds._replace(invalid=bounds.invalid | (seen & jnp.isnan(lower)) | jnp.isinf(y))

    def _completed(self, bounds: Bounds, y: Array | None = None) -> Bounds:
        """Add the period and the outlier model. `y` has the cells' readings, if there are any."""
        if (period := self._period()) is not None:
            closed = ~(bounds.open_below | bounds.open_above)
            bounds = bounds._replace(period=jnp.where(closed, for_each(period, closed), 0))
        if (glitch := self._glitch()) is None:
            return bounds
        glitch = for_each(glitch, bounds.seen).astype(bounds.lower.dtype)
        likelihood = jnp.where(bounds.seen, self._outlier_likelihood(bounds), 0)
        model = OutlierModel(glitch, likelihood.astype(glitch.dtype))
        # A reading that no z gives can only be an outlier.
        outlier = bounds.invalid & (glitch > 0) & (False if y is None else jnp.isfinite(y))
        return bounds.without(outlier)._replace(invalid=bounds.invalid & ~outlier, outlier=model)

    def _rows(self) -> int | None:
        """T, if its numbers have a row for each step."""
        return None

    def _at(self, number: Int[Array, ""] | int) -> "Quantizer":
        """With that step's row alone."""
        return self

    def _memoryless(self) -> "Quantizer":
        """One that gives a reading's cell with no regard to the step or to other readings."""
        if self._rows() is not None:
            raise ValueError("this quantizer varies by step, so a reading alone has no cell")
        return self

    def _held(
        self, z: Float[Array, " p"], mean: Float[Array, " p"], sd: Float[Array, " p"]
    ) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """The reading of z, for a gradient that holds the outcome fixed while parameters move.

        A level moves with the quantizer's numbers. An unquantized reading may be moved in any way
        that keeps it in its range, if the log of that map's slope is given too. `mean` and `sd` are
        roughly those of its prediction.
        """
        return self.quantize(jax.lax.stop_gradient(z)), jnp.zeros((), z.dtype)

    def _glitch(self) -> Float[Array, " *p"] | None:
        return None

    def _outlier_likelihood(self, bounds: Bounds) -> Array:
        """The probability, or the density, with which an outlier gives each of these readings."""
        raise NotImplementedError

    def _outlier_readings(self, quantiles: Float[Array, "... p"]) -> Float[Array, "... p"]:
        """Outliers drawn from their distribution, given uniform numbers."""
        raise NotImplementedError

    def _period(self) -> Float[Array, " *p"] | None:
        return None

    def _unwrapped(self) -> "Quantizer":
        """The same quantizer without its period."""
        return self

    def _with_own_edges(self) -> "Quantizer | None":
        """The part that a user wrote, if any, whose `edges` may disagree with its `quantize`."""
        return None if type(self).edges is Quantizer.edges else self

    def _channels(self) -> int | None:
        """How many channels it describes, or None if it treats any number alike."""
        return None

    def _rules(self, xp: ModuleType) -> Rules:
        numbers = jax.tree.leaves(self)
        return {"numbers must not be NaN": ~xp.asarray([xp.isnan(x).any() for x in numbers], bool)}

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.stack([jnp.all(holds) for holds in self._rules(jnp).values()]).all()

    def _check(self) -> None:
        if is_traced(self):
            return
        with np.errstate(all="ignore"):
            rules = jax.tree.map(np.asarray, self)._rules(np)
        for rule, holds in rules.items():
            if not np.all(holds):
                raise ValueError(f"the quantizer's {rule}")


def glitch_rule(glitch: AnyArray) -> Rules:
    return {"glitch must be a probability, from 0 to below 1": (glitch >= 0) & (glitch < 1)}


def for_each(numbers: Array, like: Array) -> Array:
    """A scalar, or one number a channel, for each of `like`."""
    return jnp.broadcast_to(numbers if jnp.ndim(numbers) > 1 else jnp.squeeze(numbers), like.shape)


def change_of(x: Array) -> Array:
    """Zero, with the derivative of x where that is finite."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    return x - jax.lax.stop_gradient(x)
