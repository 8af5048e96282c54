"""The sensors at one step, for any kind of quantizer: from z to y, and to a cell."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxqgsf._arrays import cast
from jaxqgsf._model.adaptive import AdaptiveQuantizer
from jaxqgsf._model.cells import Bounds, Cells, bounds_of
from jaxqgsf._model.quantizers import Quantizer, change_of

Memory = Float[Array, "..."] | None
_Outputs = Float[Array, " p"]


class Sensors(NamedTuple):
    """This step's `quantizer` has no memory. `adaptive` chose it, if the model's has one."""

    quantizer: Quantizer
    adaptive: AdaptiveQuantizer | None = None
    memory: Memory = None
    silence: tuple[_Outputs, _Outputs] | None = None

    def read(self, z: _Outputs, y: _Outputs, draws: Float[Array, "2 p"] | None) -> _Outputs:
        """What is sent for z, whose reading is y. Uniform `draws` turn some into outliers."""
        if draws is not None and (glitch := self.quantizer._glitch()) is not None:
            wild = (draws[0] < glitch.reshape(-1)) & jnp.isfinite(y)
            y = jnp.where(wild, self.quantizer._outlier_readings(draws[1]), y)
        if self.silence is None:
            return y
        return jnp.where((self.silence[0] <= z) & (z <= self.silence[1]), jnp.nan, y)

    def held(self, z: _Outputs, mean: _Outputs, sd: _Outputs) -> tuple[_Outputs, Float[Array, ""]]:
        """`Quantizer._held`. A value that is sent keeps its distance from the edge of silence."""
        if self.silence is None:
            return self.quantizer._held(z, mean, sd)
        lower, upper = self.silence
        edge = change_of(jnp.where(z > upper, upper, lower))
        return self.quantizer._held(z, edge, jnp.ones_like(z))

    def bounds(self, y: _Outputs) -> Bounds:
        if self.adaptive is not None and self.memory is not None:
            y = self.adaptive._received(self.memory, y)
        sent = self.quantizer._bounds(self.as_sent(y))
        if self.adaptive is not None:
            # A quantizer that was made as the program runs has not been checked yet.
            sent = sent._replace(invalid=sent.invalid | ~self.quantizer._is_valid())
        if self.silence is None:
            return sent
        quiet = bounds_of(Cells(*self.silence))
        # What was sent lies outside the silence, which may take a part of its cell.
        overlaps = quiet.seen & (sent.lower < quiet.upper) & (quiet.lower < sent.upper)
        above, below = sent.upper > quiet.upper, sent.lower < quiet.lower
        lower = jnp.where(overlaps & above & ~below, quiet.upper, sent.lower)
        upper = jnp.where(overlaps & below & ~above, quiet.lower, sent.upper)
        width = jnp.where(overlaps & (above != below), upper - lower, sent.width)
        sent = sent._replace(lower=lower, upper=upper, width=width)
        silent = jnp.isnan(y) & quiet.seen
        return jax.tree.map(functools.partial(jnp.where, silent), quiet, sent)

    def as_sent(self, y: _Outputs) -> _Outputs:
        """With NaN for a missing reading too."""
        return y if self.adaptive is None else jnp.where(y == -jnp.inf, jnp.nan, y)

    def remembered(self, y: _Outputs) -> Memory:
        if self.adaptive is None or self.memory is None:
            return None
        memory = jnp.asarray(self.adaptive.remember(self.memory, self.as_sent(y)), y.dtype)
        if memory.shape != self.memory.shape:
            raise ValueError(
                f"{type(self.adaptive).__name__}.remember must return the shape that start gave, "
                f"{self.memory.shape}; it returns {memory.shape}"
            )
        return memory


def sensors_at(
    quantizer: Quantizer,
    memory: Memory,
    number: Int[Array, ""],
    predict: Callable[[], tuple[_Outputs, _Outputs]] | None = None,
) -> Sensors:
    """`predict` gives the predicted outputs' means and deviations, if the quantizer uses them."""
    if not isinstance(quantizer, AdaptiveQuantizer):
        return Sensors(quantizer._at(number))
    assert memory is not None
    mean, sd = predict() if predict and quantizer.uses_prediction else (None, None)
    arguments: Any = memory, number, mean, sd
    name = type(quantizer).__name__
    chosen, silence = quantizer.at(*arguments), quantizer.silence(*arguments)
    if not isinstance(chosen, Quantizer) or not is_fixed(chosen):
        raise TypeError(f"{name}.at must return a quantizer with no memory; got {chosen!r}")
    if chosen._glitch() is not None or chosen._period() is not None:
        raise ValueError(f"{name}.at must return a quantizer with no glitch and no period")
    return Sensors(cast(chosen, memory.dtype), quantizer, memory, cast(silence, memory.dtype))


def first_memory(quantizer: Quantizer, R: Float[Array, "*T p p"], earlier: Memory = None) -> Memory:
    """That of an `earlier` run, if it had a quantizer of this kind."""
    if not isinstance(quantizer, AdaptiveQuantizer):
        return None
    memory = jnp.asarray(quantizer.start(R.shape[-1]), R.dtype)
    return memory if earlier is None or earlier.shape != memory.shape else earlier


def is_fixed(quantizer: Quantizer) -> bool:
    """Whether a reading has the same cell at every step."""
    return not isinstance(quantizer, AdaptiveQuantizer) and quantizer._rows() is None


def uses_prediction(quantizer: Quantizer) -> bool:
    return isinstance(quantizer, AdaptiveQuantizer) and quantizer.uses_prediction


def missing_reading(quantizer: Quantizer) -> float:
    return -jnp.inf if isinstance(quantizer, AdaptiveQuantizer) else jnp.nan
