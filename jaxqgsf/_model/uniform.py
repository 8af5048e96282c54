"""The quantizer with even steps, which may saturate or wrap."""

import math
from types import ModuleType
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqgsf._arrays import AnyArray, Numbers, as_floats, is_real, with_fields
from jaxqgsf._gaussian.arithmetic import epsilon
from jaxqgsf._model.cells import Bounds, make_bounds
from jaxqgsf._model.quantizers import SLACK, Quantizer, Rules, change_of, for_each, glitch_rule

# If nothing gives the outliers' range, an outlier is any word of 16 bits.
_WORDS = 2**16


class UniformQuantizer(Quantizer):
    r"""Even steps, with saturation if need be: a converter, an encoder or a rounded display.

    With step $\Delta$ and offset $o$, the reading is

    $$y = o + \Delta \left\lfloor \frac{z - o}{\Delta} + \frac{1}{2} \right\rfloor,$$

    clipped to `low` and `high`. Each number is a scalar, or (p,) with one a channel. Since logs
    are printed rounded, a reading may lie up to a quarter of a step from its level.

    With a period $P$ the readings wrap, as a heading or a counter does, and lie in $[o, o + P)$.
    The state does not wrap: each reading is taken in the period nearest to its prediction.

    With the probability `glitch`, a reading is an outlier: it is drawn evenly from a range, and
    says nothing of z. Filters and smoothers then give each reading's `glitch_probability`.

    Args:
        step: $\Delta$. A channel with 0 is not quantized; with limits it is the Tobit model.
        offset: $o$, any one of the readings; with a period, the least. For a known dither, it may
            be (T, p), with a row for each step of the whole log.
        low: The smallest reading. Its cell is open below.
        high: The largest reading. Its cell is open above.
        rounding: "nearest", or "floor" to truncate, which leaves out the half.
        period: $P$, or 0 for a channel that does not wrap.
        glitch: The probability that a reading is an outlier.
        junk: (2,) or (p, 2), the least and the greatest outlier. By default it is the sensor's own
            range, or 65,536 steps if that is open. An outlier outside it is recognised too.

    Raises:
        ValueError: If `step` is negative, `low` is not below `high`, a limit is not a reading, a
            channel has both a period and a limit, or `glitch` is no probability or has no range.

    Example:
        ```python
        adc = qg.UniformQuantizer(step=0.5, low=0.0, high=5.0)
        assert adc([-3.0, 1.3, 9.0]).tolist() == [0.0, 1.5, 5.0]
        assert adc.cells(5.0).upper == np.inf
        assert qg.UniformQuantizer(1.0, period=360)([-1.2, 359.7]).tolist() == [359, 0]
        ```
    """

    step: Float[Array, " *p"]
    offset: Float[Array, " *p"]
    low: Float[Array, " *p"]
    high: Float[Array, " *p"]
    rounding: Literal["nearest", "floor"] = eqx.field(static=True)
    period: Float[Array, " *p"] | None
    glitch: Float[Array, " *p"] | None
    junk: Float[Array, "*p 2"] | None

    def __init__(
        self,
        step: Numbers,
        offset: Numbers = 0.0,
        low: Numbers = -math.inf,
        high: Numbers = math.inf,
        rounding: Literal["nearest", "floor"] = "nearest",
        *,
        period: Numbers = None,
        glitch: Numbers = None,
        junk: Numbers = None,
    ) -> None:
        if rounding not in ("nearest", "floor"):
            raise ValueError(f'rounding must be "nearest" or "floor"; got {rounding!r}')
        self.step, self.offset = as_floats(step, "step"), as_floats(offset, "offset")
        self.low, self.high = as_floats(low, "low"), as_floats(high, "high")
        self.rounding = rounding
        self.period = None if period is None else as_floats(period, "period")
        self.glitch = None if glitch is None else as_floats(glitch, "glitch")
        self.junk = None if junk is None else as_floats(junk, "junk")
        if self.junk is not None and (glitch is None or self.junk.shape[-1:] != (2,)):
            raise ValueError("junk goes with glitch, and is its least and its greatest reading")
        self._channels()
        self._check()

    def _channels(self) -> int | None:
        fields, names = vars(self), ("step", "offset", "low", "high", "period", "glitch", "junk")
        shapes = {name: np.shape(fields[name]) for name in names if fields[name] is not None}
        shapes |= {"junk": shapes["junk"][:-1]} if "junk" in shapes else {}
        shapes |= {"offset": shapes["offset"][1:]} if self._rows() is not None else {}
        vectors = {shape for shape in shapes.values() if shape}
        if len(vectors) > 1 or any(len(shape) > 1 for shape in vectors):
            raise ValueError(f"the quantizer's numbers are scalars or one a channel; got {shapes}")
        return vectors.pop()[0] if vectors else None

    def _rows(self) -> int | None:
        return len(self.offset) if np.ndim(self.offset) == 2 else None

    def _at(self, number: Array | int) -> "UniformQuantizer":
        if self._rows() is None:
            return self
        return with_fields(self, offset=jax.lax.dynamic_index_in_dim(self.offset, number, 0, False))

    def _held(self, z: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
        (step, _, low, high), (y, _) = self._numbers(z), super()._held(z, mean, sd)
        z, lower, upper, centre, scale = jax.lax.stop_gradient((z, low, high, mean, sd))
        below, above = jnp.isfinite(lower), jnp.isfinite(upper)
        # Between limits it stretches with them. With none it follows its prediction, which leaves
        # the log-likelihood next to nothing to change by, and the gradient next to no noise.
        width = jnp.where(below & above, upper - lower, jnp.inf)
        anchor = jnp.where(below, lower, jnp.where(above, upper, centre))
        shift = change_of(jnp.where(below, low, jnp.where(above, high, mean)))
        stretch = (change_of(high) - change_of(low)) / width
        if self.period is None and self.glitch is None:
            stretch += change_of(sd) / jnp.where(below | above | (scale == 0), jnp.inf, scale)
        moves = (step == 0) & (lower < z) & (z < upper) & (below | above | (self.glitch is None))
        y += jnp.where(moves, shift + stretch * (z - anchor), 0)
        return y, jnp.where(moves, jnp.log1p(stretch), 0).sum()

    def _rules(self, xp: ModuleType) -> Rules:
        if self._rows() is not None:
            rules = with_fields(self, offset=self.offset[0])._rules(xp)
            free = xp.isinf(self.low) & xp.isinf(self.high)
            return rules | {
                "offset must be finite": xp.isfinite(self.offset),
                "low and high cannot be readings at every step, if offset varies": free,
            }
        step, offset, low, high = self.step, self.offset, self.low, self.high

        def is_level(limit: AnyArray) -> AnyArray:
            gap = xp.abs(limit - offset - step * xp.round((limit - offset) / step))
            return (step == 0) | xp.isinf(limit) | (gap <= self._slack(limit, step, offset))

        rules = {
            "step must be finite and not negative": xp.isfinite(step) & (step >= 0),
            "offset must be finite": xp.isfinite(offset),
            "low must be below its high": low < high,
            "low and high must be readings, offset + k * step": is_level(low) & is_level(high),
        }
        if (period := self.period) is not None:
            roomy = xp.isfinite(period) & (period > 1.5 * step)
            rules["period must be two steps or more, or 0 for none"] = (period == 0) | roomy
            free = xp.isinf(low) & xp.isinf(high)
            rule = "period leaves no room for low and high; offset is the least reading"
            rules[rule] = (period == 0) | free
        if self.glitch is not None:
            least, width = self._outlier_range(xp)
            ranged = xp.isfinite(least) & xp.isfinite(width) & (width > 0)
            rule = "glitch needs a range: give junk as two finite readings, the least first"
            rules |= glitch_rule(self.glitch) | {rule: (self.glitch == 0) | ranged}
        return rules

    def _outlier_range(self, xp: ModuleType) -> tuple[Array, Array]:
        """The least outlier, and the width of all their cells together."""
        step, offset, low, high = self.step, self.offset, self.low, self.high
        if self.junk is not None:
            low, high, unit = self.junk[..., 0], self.junk[..., 1], xp.where(step > 0, step, 1)
            first = xp.ceil((low - offset) / unit - SLACK)
            count = xp.floor((high - offset) / unit + SLACK) - first + 1
            least = xp.where(step > 0, offset + step * first, low)
            return least, xp.where(step > 0, step * count, high - low)
        below, above = xp.isfinite(low), xp.isfinite(high)
        low, high = xp.where(below, low, 0), xp.where(above, high, 0)
        width = xp.where(below & above, high - low + step, _WORDS * step)
        least = xp.where(below, low, xp.where(above, high + step - width, offset - width / 2))
        period = 0 if self.period is None else self.period
        return xp.where(period > 0, offset, least), xp.where(period > 0, period, width)

    def _glitch(self) -> Array | None:
        return self.glitch

    def _outlier_likelihood(self, bounds: Bounds) -> Array:
        step, width = (for_each(x, bounds.seen) for x in (self.step, self._outlier_range(jnp)[1]))
        own = jnp.where(bounds.open_below | bounds.open_above, step, bounds.width)
        # An unquantized reading has a density, and so has one that lies beyond its limits.
        own = jnp.where((bounds.width == 0) | (bounds.invalid & (step == 0)), 1, own)
        return own / jnp.where(width > 0, width, 1)

    def _outlier_readings(self, quantiles: Array) -> Array:
        step = for_each(self.step, quantiles)
        least, width = (for_each(x, quantiles) for x in self._outlier_range(jnp))
        level = step * jnp.floor(quantiles * width / jnp.where(step > 0, step, 1))
        return least + jnp.where(step > 0, level, quantiles * width)

    def _period(self) -> Array | None:
        return self.period

    def _unwrapped(self) -> Quantizer:
        return with_fields(self, period=None)

    @staticmethod
    def _slack(y: AnyArray, step: Array, offset: Array) -> AnyArray:
        return SLACK * step + 4 * epsilon(y) * (abs(y) + abs(offset))

    def _numbers(self, like: Array) -> tuple[Array, ...]:
        numbers = self.step, self.offset, self.low, self.high
        return tuple(for_each(x, like) for x in numbers)

    def _restored(self, y: Array) -> Array:
        # The reading and the limit are compared in the narrower of their types.
        step, _, *limits = jax.lax.stop_gradient(self._at(0)._numbers(y))
        wide = jnp.promote_types(y.dtype if is_real(y) else float, limits[0].dtype)
        restored = given = y.astype(wide)
        for limit in limits:
            narrow = min(y.dtype, limit.dtype, key=lambda x: x.itemsize)
            limit = limit.astype(wide)
            at_limit = _rounded(given, narrow) == _rounded(limit, narrow)
            # Data often pass through float32 on their way, and then show it only by their value.
            at_limit |= (step == 0) & (given == _rounded(limit, np.dtype(np.float32)))
            at_limit &= jnp.isfinite(given) & jnp.isfinite(limit) & (given != limit)
            restored = jnp.where(at_limit, limit, restored)
        return restored

    def quantize(self, z: Array) -> Array:
        step, offset, low, high = self._numbers(z)
        shift = 0.5 if self.rounding == "nearest" else 0.0
        if self.period is not None:
            period = for_each(self.period, z)
            z -= period * jnp.floor((z - offset + shift * step) / jnp.where(period > 0, period, 1))
        level = offset + step * jnp.floor((z - offset) / jnp.where(step > 0, step, 1) + shift)
        # A limit may be written rounded, and the level that it stands for must still give it.
        level = jnp.where(step > 0, level, z)
        level = jnp.where(level <= low + 0.5 * step, low, level)
        return jnp.where(level >= high - 0.5 * step, high, level)

    def _bounds(self, y: Array) -> Bounds:
        step, offset, low, high = self._numbers(y)
        seen, infinite = jnp.isfinite(y), jnp.isinf(y)
        given, y = y, jnp.where(seen, y, 0)
        level = offset + step * jnp.round((y - offset) / jnp.where(step > 0, step, 1))
        level = jnp.where(step > 0, level, y)
        slack = self._slack(y, step, offset)
        if self.glitch is not None:
            # An outlier need not keep to the levels, so a reading between them has its own cell.
            level = jnp.where(jnp.abs(y - level) > slack, y, level)
        reach = jnp.where(step > 0, 0.5 * step, slack)
        wrong = (jnp.abs(y - level) > slack) | (level < low - reach) | (level > high + reach)
        centre = level if self.rounding == "nearest" else level + 0.5 * step
        bounds = make_bounds(
            centre - 0.5 * step,
            centre + 0.5 * step,
            open_below=level <= low + reach,
            open_above=level >= high - reach,
            seen=seen,
            invalid=infinite | (seen & wrong),
            width=step,
            nominal=(centre, step),
        )
        return self._completed(bounds, given)


def _rounded(x: Array, dtype: np.dtype) -> Array:
    """XLA may skip a conversion there and back, but not this."""
    if dtype.itemsize >= x.dtype.itemsize:
        return x
    info, x = jnp.finfo(dtype), jax.lax.stop_gradient(x)
    spacing = float(info.smallest_normal) * float(info.eps)
    normal = jax.lax.reduce_precision(x, info.nexp, info.nmant)
    if dtype != np.float16:
        return normal
    subnormal = jnp.abs(x) < float(info.smallest_normal)
    return jnp.where(subnormal, jnp.round(x / spacing) * spacing, normal)
