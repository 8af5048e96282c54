"""Cells: what a reading says about z. This is all that a filter knows of a quantizer."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxqgsf._arrays import Numbers, as_floats
from jaxqgsf._gaussian.arithmetic import at_most, divide, fast_exp, fast_log
from jaxqgsf._gaussian.truncated import Decay, Truncated, truncate


class Cells(eqx.Module):
    r"""Bounds on the outputs, to give in place of `y`: $\text{lower}_t \le z_t \le \text{upper}_t$.

    They may change with time, or mix kinds of sensor. Of the model's quantizer, only the period and
    `glitch` then count. An infinite bound is an open end, equal bounds are an exact reading,
    and NaN in both is a missing one.

    Args:
        lower: (T, p), or (T,) for one channel.
        upper: Of the same shape.

    Raises:
        ValueError: If the shapes differ.

    Example:
        ```python
        known = qg.Cells(lower=[0.0, -np.inf, np.nan], upper=[1.0, 0.5, np.nan])
        assert qg.filter(model, known).mean.shape == (3, 1)
        ```
    """

    lower: Float[Array, "T p"]
    upper: Float[Array, "T p"]

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower, self.upper = as_floats(lower, "lower"), as_floats(upper, "upper")
        if self.lower.shape != self.upper.shape:
            raise ValueError(
                f"lower and upper differ in shape: {self.lower.shape} and {self.upper.shape}"
            )


class OutlierModel(NamedTuple):
    """A reading's likelihood is (1 - probability) P(z in its cell) + probability * likelihood.

    `likelihood` is 0 for a missing reading. A certain outlier has one, but is not `seen`.
    """

    probability: Float[Array, "*shape"]
    likelihood: Float[Array, "*shape"]

    def mixed(self, log_true: Float[Array, "..."]) -> tuple[Array, Array, Array]:
        """The reading's log-likelihood, and the probabilities that it is an outlier and is not."""
        possible, outlier = self._log_weight()
        true = log_true + fast_log(1 - self.probability)
        top = lax.stop_gradient(jnp.where(possible & (outlier > true), outlier, true))
        outlier = jnp.where(possible, fast_exp(at_most(outlier - top, 0)), 0)
        true = fast_exp(true - top)
        total = outlier + true
        return top + fast_log(total), outlier / total, true / total

    def share_of(self, log_likelihood: Float[Array, "..."]) -> Float[Array, "..."]:
        """The probability of an outlier, given a reading with this log-likelihood."""
        possible, outlier = self._log_weight()
        return jnp.where(possible, fast_exp(at_most(outlier - log_likelihood, 0)), 0)

    def _log_weight(self) -> tuple[Array, Array]:
        weight = self.probability * self.likelihood
        return weight > 0, fast_log(jnp.where(weight > 0, weight, 1))


class Bounds(NamedTuple):
    """Cells made safe for arithmetic: everything is finite.

    An open end lies at `open_end`, and a missing reading is open at both. `width` is kept apart
    because `upper - lower` rounds a narrow cell away. `centre` and `span` stand in for the cell
    where a method needs a point, open ends or not. `log_slope` turns a density of z into one of
    the reading, and `invalid` marks readings that the quantizer cannot give. With a `decay`, the
    likelihood is not level within the cell, but falls as exp(-decay * z). Where `period` is not
    zero, the cell repeats at that distance. With an `outlier` model, a reading may say nothing of
    z, and any decay is zero.
    """

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    width: Float[Array, "*shape"]
    centre: Float[Array, "*shape"]
    span: Float[Array, "*shape"]
    log_slope: Float[Array, "*shape"]
    seen: Bool[Array, "*shape"]
    invalid: Bool[Array, "*shape"]
    decay: Float[Array, "*shape"] | None = None
    period: Float[Array, "*shape"] | None = None
    outlier: OutlierModel | None = None

    @property
    def open_below(self) -> Bool[Array, "*shape"]:
        return self.lower <= -0.5 * open_end(self.lower)

    @property
    def open_above(self) -> Bool[Array, "*shape"]:
        return self.upper >= 0.5 * open_end(self.upper)

    def shifted(self, shift: Float[Array, "*shape"]) -> "Bounds":
        return self._replace(
            lower=self.lower + shift, upper=self.upper + shift, centre=self.centre + shift
        )

    def scaled(self, log_factor: Float[Array, "*shape"]) -> "Bounds":
        """The bounds with the cell's probability multiplied, and an outlier's as it was."""
        if (outlier := self.outlier) is not None:
            outlier = outlier._replace(likelihood=outlier.likelihood * fast_exp(-log_factor))
        return self._replace(log_slope=self.log_slope + log_factor, outlier=outlier)

    def without(self, missing: Bool[Array, "*shape"]) -> "Bounds":
        end = open_end(self.lower)
        blank = {"lower": -end, "upper": end, "width": end, "centre": 0}
        edges: PyTree = {
            name: jnp.where(missing, x, getattr(self, name)) for name, x in blank.items()
        }
        return self._replace(seen=self.seen & ~missing, **edges)

    def unwrapping_shift(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The shift, by whole periods, that brings the cell nearest to z."""
        if self.period is None:
            return jnp.zeros_like(self.centre)
        periods = (z - self.centre) / jnp.where(self.period > 0, self.period, 1)
        return self.period * jnp.round(lax.stop_gradient(periods))

    def truncate(self, mean: Float[Array, "..."], inverse_sd: Float[Array, "..."]) -> Truncated:
        """A Gaussian z within the cell, in its own deviations from its own mean."""
        lower, upper = ((edge - mean) * inverse_sd for edge in (self.lower, self.upper))
        width, decay = jnp.broadcast_to(self.width * inverse_sd, lower.shape), None
        if self.decay is not None:
            # The factor is 1 at the edge where it is largest, so that exponents stay small.
            edge = jnp.where(
                self.open_above | ((self.decay > 0) & ~self.open_below), self.lower, self.upper
            )
            anchor = jnp.where(self.seen, edge, 0) - mean
            decay = Decay(divide(self.decay, inverse_sd), anchor * inverse_sd)
        return truncate(lower, upper, width, decay)

    def cells(self) -> Cells:
        lower = jnp.where(self.open_below, -jnp.inf, self.lower)
        upper = jnp.where(self.open_above, jnp.inf, self.upper)
        return Cells(jnp.where(self.seen, lower, jnp.nan), jnp.where(self.seen, upper, jnp.nan))


def open_end(x: Array) -> float:
    """Infinity would make gradients NaN as soon as it was multiplied by anything."""
    return float(jnp.finfo(x.dtype).max) / 16


def make_bounds(
    lower: Array,
    upper: Array,
    *,
    open_below: Array,
    open_above: Array,
    seen: Array,
    invalid: Array,
    width: Array | None = None,
    nominal: tuple[Array, Array] | None = None,
) -> Bounds:
    """From edges that may hold anything where they are open. `nominal` is (centre, span)."""
    open_below, open_above = open_below | ~seen, open_above | ~seen
    closed = ~(open_below | open_above)
    lower, upper = jnp.where(open_below, 0, lower), jnp.where(open_above, 0, upper)
    width = upper - lower if width is None else width
    centre, span = nominal or (jnp.where(closed, 0.5, 1) * (lower + upper), width * closed)
    end = open_end(lower)
    return Bounds(
        jnp.where(open_below, -end, lower),
        jnp.where(open_above, end, upper),
        jnp.where(closed, width, end),
        centre,
        span,
        jnp.zeros_like(lower),
        seen,
        invalid,
    )


def bounds_of(cells: Cells) -> Bounds:
    lower, upper = cells.lower, cells.upper
    missing = jnp.isnan(lower) & jnp.isnan(upper)
    valid = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
    below, above = lower == -jnp.inf, upper == jnp.inf
    seen = valid & ~(below & above)
    return make_bounds(
        lower, upper, open_below=below, open_above=above, seen=seen, invalid=~(valid | missing)
    )
